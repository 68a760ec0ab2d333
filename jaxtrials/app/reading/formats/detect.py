"""Telling a file's format, and passing the file to that format's reader.

The format is told from the file's first bytes, since names such as .xls often mislead.
"""

import re
from pathlib import Path

from jaxtrials.app.reading.formats import binary
from jaxtrials.app.reading.formats.text import read_text
from jaxtrials.app.reading.limits import MAX_BYTES, require_size
from jaxtrials.app.reading.options import Options
from jaxtrials.app.reading.raw import RawTable
from jaxtrials.data import InputError, option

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
# The options that only some formats take.
_APPLIES_TO = {"sheet": {"workbook"}, "delimiter": {"text"}, "header_line": {"text", "workbook"}}


def read_raw(path: Path, options: Options) -> list[RawTable]:
    """Return the needed columns of a file of any format: a table, or one for each sheet."""
    content = _content(path)
    kind = _format_of(content)
    for name, kinds in _APPLIES_TO.items():
        value = getattr(options, name)
        if value is not None and kind not in kinds:
            raise InputError(f"{option(name, value)} does not apply to {path.name}. Leave it out.")

    if kind == "text":
        _refuse_unreadable(path, content)
        return [read_text(content, options)]
    if kind == "workbook":
        from jaxtrials.app.reading.formats.workbook import read_workbook

        return read_workbook(content, options)
    if kind == "parquet":
        return [binary.read_parquet(path, options)]
    if kind == "xport":
        binary.require_one_whole_member(content)
    return [binary.read_statistical(path, kind, options)]


def _format_of(content: bytes) -> str:
    for kind, signature in _SIGNATURES.items():
        if re.match(signature, content):
            return kind
    return "text"


def _refuse_unreadable(path: Path, content: bytes) -> None:
    for signature, description in _UNREADABLE.items():
        if re.match(signature, content):
            raise InputError(f"{path.name} is {description}. Save the table as CSV or .xlsx.")


def _content(path: Path) -> bytes:
    try:
        require_size(size=path.stat().st_size)
        with path.open("rb") as stream:
            content = stream.read(MAX_BYTES + 1)  # A pipe has no size until it is read.
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the file's name.") from None
    require_size(size=len(content))
    return content
