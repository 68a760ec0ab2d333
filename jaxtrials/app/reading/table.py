"""One file in, one clean data frame out.

The format is told from the file's first bytes, since names such as .xls often mislead.
"""

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxtrials.app.reading import binary
from jaxtrials.app.reading.request import MAX_BYTES, Options, RawTable, require_size
from jaxtrials.app.reading.text import read_text
from jaxtrials.app.reading.where import Condition
from jaxtrials.data import InputError, collected, is_among, option, require_choice

if TYPE_CHECKING:
    import pandas as pd

_SIGNATURES = {
    "workbook": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
    "parquet": rb"PAR1[\x00-\x08\x15]",
    "sav": rb"\$FL[23]",
    "dta": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01",
    "xport": rb"HEADER RECORD\*{7}LIB",
    "sas7bdat": rb"\x00{12}\xc2\xea\x81\x60",
}
_UNREADABLE = {
    rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|\x28\xb5\x2f\xfd": "compressed, or an R data file",
    rb"(?i)(?:\xef\xbb\xbf)?\s*<(?:\?xml|!doctype|html|table)": "HTML or XML",
    rb'\s*(?:\[\s*)?\{\s*"': "JSON",
    rb"(?s).{40}ASCII SPSS PORT FILE": "an SPSS portable file",
    rb"%PDF|\{\\rtf": "a document",
    rb"\*\*COMPRESSED\*\*": "made by SAS's PROC CPORT, which only SAS reads",
}
_APPLIES_TO = {"sheet": {"workbook"}, "delimiter": {"text"}, "header_line": {"text", "workbook"}}


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: Iterable[str] | None = None,
    id: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header_line: int | None = None,
    skip_lines: Iterable[int] = (),
    missing: Iterable[str | float] = (),
    recode: Mapping[Any, str | float] | None = None,
    labels: Iterable[str] = (),
    rename: Mapping[int, str] | None = None,
    where: Iterable[str] = (),
    visit: str | None = None,
    fill_down: Iterable[str] = (),
    _if_present: tuple[str, ...] = (),
) -> "pd.DataFrame":
    r"""Read a CSV, TSV, Excel, OpenDocument, Parquet, SAS, Stata or SPSS file.

    The format, encoding, delimiter, decimal mark, sheet and header are found from the file.
    Whatever is ambiguous raises an `InputError` with the column, the line and the option that
    settles it. The limits are 500 MB, 5 million rows and 50 million cells.

    Args:
        path: The file.
        columns: The columns needed, by default all. Letter case and stray spaces are ignored, they
            come back under these names, and no other column can be ambiguous.
        id: The column of patient ids. It is returned as text; none may repeat or be missing.
            Columns on several sheets are joined by it.
        sheet: The name of the workbook's sheet.
        encoding: The text encoding, such as "cp1250".
        delimiter: The character between cells, or "tab" or "space".
        decimal: The decimal mark, "." or ",". The other one may then separate thousands.
        header_line: The line of column names, counted from 1.
        skip_lines: Lines to leave out, such as units, totals and footnotes.
        missing: Codes for missing, besides a blank, NA, N/A, NaN, NULL, #N/A and ".".
            "999" applies to every column, and "weight:999" to one.
        recode: Values to replace, as in {"<50": 25}, or {"crp:<50": 25} for one column.
            {"* kg": "*"} takes off a unit. A value label stands for its code, as in `missing`.
        labels: Columns to keep as text, as typed. Stata and SPSS files give their value labels.
        rename: New names for columns by position from 1, as in {4: "weight_after"}.
        where: Conditions that a row must meet, such as "visit=Week 12" or "age>=65". Several with
            "=" on one column are alternatives.
        visit: The column of visits, in a file with a row for each. They are paired by `id` into
            a row for each patient, where the column "sbp.Week12" is sbp at the visit "Week 12".
            Where they are REDCap's events, "week_12" serves for all arms, and the column of visits
            becomes each patient's arm.
        fill_down: Columns whose blank cells take the value above them. Where patients have
            several rows, a value never passes from one patient to another.

    Returns:
        A pandas data frame of numbers (NaN where missing), nullable booleans (from yes/no and
        TRUE/FALSE) and text, whose commonest spelling stands for those in another letter case.
        Its index, "line", holds the file's own line or spreadsheet row numbers; for Parquet, SAS,
        Stata and SPSS it is "row", from 1. Paired visits and joined sheets have "patient id".

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "trial.csv")
        ...     _ = path.write_text("Pilot study\nArm;SBP\nDrug;141,5\n\ndrug ;N/A\n")
        ...     frame = read_table(path, columns=["arm", "sbp"])
        >>> frame.to_dict()
        {'arm': {3: 'Drug', 5: 'Drug'}, 'sbp': {3: 141.5, 5: nan}}
    """
    from jaxtrials.app.reading.assembly import assemble

    if isinstance(where, Mapping):
        where = [f"{column}={each}" for column, value in where.items() for each in _texts(value)]
    conditions = [Condition.parse(text) for text in _texts(where)]
    if visit is not None and id is None:
        raise InputError(f"{option('visit', visit)} pairs the rows by patient. Give id= (--id).")
    returned = needed = None if columns is None else _texts(columns)
    if returned is not None:
        if id is not None and not is_among(id, returned):
            returned += (id,)
        others = [each.column for each in conditions] + ([visit] if visit else [])
        needed = tuple(dict.fromkeys([*returned, *others]))
        returned += _if_present
    if decimal is not None:
        require_choice("decimal (--decimal)", decimal, ".,")
    options = Options(
        columns=needed,
        id=id,
        sheet=sheet,
        encoding=encoding,
        delimiter=_delimiter(delimiter),
        decimal=decimal,
        header_line=None if header_line is None else _count("header_line", header_line),
        skip_lines=frozenset(_count("skip_lines", line) for line in _texts(skip_lines)),
        missing=_texts(missing),
        recode={str(k): "" if v is None else str(v).strip() for k, v in (recode or {}).items()},
        labels=_texts(labels),
        rename={_count("rename", position): name for position, name in (rename or {}).items()},
        visit=visit,
        fill_down=_texts(fill_down),
        if_present=_if_present,
    )
    with collected() as doubts:
        tables = _read_raw(Path(path).expanduser(), options)
        frame, origin = assemble(tables, options, conditions, returned)
    # The others are kept by column, and matter only to an analysis that has the fault.
    origin.warnings = [list(doubt) for doubt in doubts if doubt.name == "reading"]
    origin.attach(frame)
    return frame


def _texts(values: Any) -> tuple[str, ...]:
    """Take one value for a list of one, so that missing="999" is not three nines."""
    many = isinstance(values, Iterable) and not isinstance(values, str)
    return tuple(map(str, values if many else [values]))


def _count(name: str, value: object) -> int:
    if not str(value).isdecimal() or int(str(value)) < 1:
        raise InputError(f"{option(name, value)} will not do. Give a whole number, counted from 1.")
    return int(str(value))


def _delimiter(delimiter: str | None) -> str | None:
    if delimiter is None:
        return None
    delimiter = {"tab": "\t", r"\t": "\t", "space": " "}.get(delimiter.lower(), delimiter)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        remedy = "Give one character, 'tab' or 'space'."
        raise InputError(f"{option('delimiter', delimiter)} will not do. {remedy}")
    return delimiter


def _read_raw(path: Path, options: Options) -> list[RawTable]:
    """Return the needed columns of a file of any format: a table, or one for each sheet."""
    content = _content(path)
    kind = next((k for k, start in _SIGNATURES.items() if re.match(start, content)), "text")
    for name, kinds in _APPLIES_TO.items():
        if (value := getattr(options, name)) is not None and kind not in kinds:
            raise InputError(f"{option(name, value)} does not apply to {path.name}. Leave it out.")
    if kind == "text":
        for start, what in _UNREADABLE.items():
            if re.match(start, content):
                raise InputError(f"{path.name} is {what}. Save the table as CSV or .xlsx.")
        return [read_text(content, options)]
    if kind == "workbook":
        from jaxtrials.app.reading.workbook import read_workbook

        return read_workbook(content, options)
    if kind == "parquet":
        return [binary.read_parquet(path, options)]
    if kind == "xport":
        binary.require_one_whole_member(content)
    return [binary.read_statistical(path, kind, options)]


def _content(path: Path) -> bytes:
    try:
        require_size(size=path.stat().st_size)
        with path.open("rb") as stream:
            content = stream.read(MAX_BYTES + 1)  # A pipe has no size until it is read.
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the file's name.") from None
    require_size(size=len(content))
    return content
