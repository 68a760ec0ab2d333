"""`read_table`: one file in, one clean data frame out.

`formats/` finds the needed cells in the file, and `assembly.py` makes them into the frame.
"""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxtrials.app.reading.formats.detect import read_raw
from jaxtrials.app.reading.names import split_name
from jaxtrials.app.reading.options import Options
from jaxtrials.app.reading.raw import RawTable
from jaxtrials.app.reading.where import Condition
from jaxtrials.data import InputError, collected, find_column, is_among, option, require_choice

if TYPE_CHECKING:
    import pandas as pd

_NAMED_DELIMITERS = {"tab": "\t", r"\t": "\t", "space": " "}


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
        labels: Columns to keep as text, as typed, in which NA and NULL are labels. Stata and SPSS
            files give their value labels.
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
        `attrs["variable_labels"]` maps columns to their labels in a SAS, Stata or SPSS file.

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

    conditions = _conditions(where)
    if visit is not None and id is None:
        raise InputError(f"{option('visit', visit)} pairs the rows by patient. Give id= (--id).")
    if decimal is not None:
        require_choice("decimal (--decimal)", decimal, ".,")

    needed = None
    returned = None
    if columns is not None:
        requested = _texts(columns)
        if id is not None and not is_among(id, requested):
            requested += (id,)
        needed = _needed_columns(requested, conditions, visit)
        returned = requested + _if_present

    options = Options(
        columns=needed,
        id=id,
        sheet=sheet,
        encoding=encoding,
        delimiter=_delimiter(delimiter),
        decimal=decimal,
        header_line=None if header_line is None else _position("header_line", header_line),
        skip_lines=frozenset(_position("skip_lines", line) for line in _texts(skip_lines)),
        missing=_texts(missing),
        recode={str(old): _replacement(new) for old, new in (recode or {}).items()},
        labels=_texts(labels),
        rename={_position("rename", number): name for number, name in (rename or {}).items()},
        visit=visit,
        fill_down=_texts(fill_down),
        if_present=_if_present,
    )
    with collected() as doubts:
        tables = read_raw(Path(path).expanduser(), options)
        frame, provenance = assemble(tables, options, conditions, returned)

    # Doubts of a code for missing or a repeated id are stored apart, since they matter only to
    # an analysis that uses that column, or that has no clusters.
    provenance.warnings = [
        list(doubt) for doubt in dict.fromkeys(doubts) if doubt.name == "reading"
    ]
    provenance.columns = list(frame.columns)
    provenance.attach(frame)
    frame.attrs["variable_labels"] = _variable_labels(frame.columns, tables[0])
    return frame


def _variable_labels(names: Iterable[str], table: RawTable) -> dict[str, str]:
    """Return the file's label of each column that has one. That of "sbp.Week12" adds the visit."""
    if not table.variable_labels:
        return {}

    labels = {}
    for name in names:
        split = None if name in table.columns else split_name(name, table.columns)
        column = find_column(split.column, table.columns) if split else name
        label = table.variable_labels.get(column)
        if label:
            labels[name] = f"{label} at {split.suffix}" if split else label
    return labels


def _conditions(where: Iterable[str]) -> list[Condition]:
    """Parse `where`, which may also map each column to a value or to several."""
    if isinstance(where, Mapping):
        where = [f"{column}={value}" for column in where for value in _texts(where[column])]
    return [Condition.parse(text) for text in _texts(where)]


def _needed_columns(
    requested: Sequence[str], conditions: Sequence[Condition], visit: str | None
) -> tuple[str, ...]:
    """Return the requested columns, and those by which rows are chosen and paired."""
    needed = [*requested, *(condition.column for condition in conditions)]
    if visit:
        needed.append(visit)
    return tuple(dict.fromkeys(needed))


def _texts(values: object) -> tuple[str, ...]:
    """Take one value for a list of one, so that missing="999" is not three nines."""
    if isinstance(values, Iterable) and not isinstance(values, str):
        return tuple(map(str, values))
    return (str(values),)


def _replacement(value: str | float | None) -> str:
    """Return a new value of `recode` as text, which is blank for missing."""
    return "" if value is None else str(value).strip()


def _position(name: str, value: object) -> int:
    """Return the number of a line or a column, which the option `name` counts from 1."""
    text = str(value)
    if not text.isdecimal() or int(text) < 1:
        raise InputError(f"{option(name, value)} will not do. Give a whole number, counted from 1.")
    return int(text)


def _delimiter(delimiter: str | None) -> str | None:
    if delimiter is None:
        return None
    delimiter = _NAMED_DELIMITERS.get(delimiter.lower(), delimiter)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        remedy = "Give one character, 'tab' or 'space'."
        raise InputError(f"{option('delimiter', delimiter)} will not do. {remedy}")
    return delimiter
