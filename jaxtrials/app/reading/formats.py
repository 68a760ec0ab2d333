"""Telling a file's format from its first bytes, since names such as .xls often mislead."""

import re
from pathlib import Path

from jaxtrials.app.reading import binary
from jaxtrials.app.reading.request import MAX_BYTES, Options, RawTable, require_size
from jaxtrials.app.reading.text import read_text
from jaxtrials.data.errors import InputError, option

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
_APPLIES_TO = {
    "sheet": {"workbook"},
    "delimiter": {"text"},
    "header_line": {"text", "workbook"},
}


def read_raw(path: Path, options: Options) -> list[RawTable]:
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
