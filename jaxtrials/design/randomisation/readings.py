"""Reading a file that a spreadsheet has saved, whatever its format, encoding and delimiter."""

import contextlib
import csv
import dataclasses
import datetime
import io
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from jaxtrials.data.cells import marked_encoding
from jaxtrials.design.randomisation import errors, files, storage
from jaxtrials.design.randomisation.sheets import Sheet

_OTHER_DELIMITERS = {";": "semicolons", "\t": "tabs", "|": "bars"}
_WESTERN_CODE_PAGES = ("cp1252", "mac-roman")
_DOS_CODE_PAGES = ("cp850", "cp437")
_WINDOWS_CODE_PAGES = ("cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257")
_RARER_CODE_PAGES = ("cp874", "cp852", "cp866", "cp932", "gbk", "cp949", "cp950")
# They are tried in this order.
_CODE_PAGES = _WESTERN_CODE_PAGES + _DOS_CODE_PAGES + _WINDOWS_CODE_PAGES + _RARER_CODE_PAGES

# The first bytes of a zip archive, such as .xlsx or .ods, and of an .xls file.
_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_DOS_END_OF_FILE = "\x1a"
# The header of every list and log has these names.
_COMMON_HEADINGS = {"arm", *storage.PROVENANCE}


class _Line(NamedTuple):
    number: int
    cells: list[str]


def readings(path: Path) -> Iterator[Sheet]:
    """Yield the ways to read a file, likeliest first. Only a recovery can choose between them."""
    content = files.read_bytes(path)
    if content.startswith(_WORKBOOK_SIGNATURES):
        sheet = _workbook_sheet(path, content)
        if sheet is not None:
            yield from _with_repairs(sheet)
        return

    for text, encoding in _decodings(content):
        sheet = _text_sheet(path, text, encoding)
        if sheet is None:
            continue
        if encoding in _CODE_PAGES:
            yield dataclasses.replace(sheet, code_page_guessed=True)
        else:
            yield from _with_repairs(sheet)


def _workbook_sheet(path: Path, content: bytes) -> Sheet | None:
    """Return the one worksheet that holds allocations, if there is one."""
    sheets = []
    for lines in _worksheets(content):
        sheet = _find_table(path, lines, changes=["saved as a workbook"])
        if sheet is not None:
            sheets.append(sheet)
    if len(sheets) > 1:
        raise errors.edited(path, "several sheets hold allocations", remedy="Keep only the latest")
    return sheets[0] if sheets else None


def _worksheets(content: bytes) -> list[list[_Line]]:
    import python_calamine as calamine

    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        grids = [
            book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            for name in book.sheet_names
        ]
    except (calamine.CalamineError, zipfile.BadZipFile):
        return []

    worksheets = []
    for grid in grids:
        rows = [[_cell_text(cell) for cell in row] for row in grid]
        worksheets.append([_Line(number=n, cells=row) for n, row in enumerate(rows, start=1)])
    return worksheets


def _cell_text(cell: object) -> str:
    if isinstance(cell, datetime.datetime):
        # Formatting cuts off a fraction of a second, so adding a half rounds to the nearest.
        return f"{cell + datetime.timedelta(seconds=0.5):%Y-%m-%d %H:%M:%S}"
    if isinstance(cell, float):
        return f"{cell:.15g}" if abs(cell) < 1e15 else f"{cell:.14E}"
    return str(cell)


def _decodings(content: bytes) -> list[tuple[str, str]]:
    """Return each text that the bytes may be, with its encoding."""
    encoding = marked_encoding(content) or _unmarked_encoding(content)
    with contextlib.suppress(UnicodeError):
        return [(content.decode(encoding), encoding)]

    pages_by_text: dict[str, str] = {}
    for page in _CODE_PAGES:
        with contextlib.suppress(UnicodeError):
            pages_by_text.setdefault(content.decode(page), page)
    return list(pages_by_text.items())


def _unmarked_encoding(content: bytes) -> str:
    # The file starts with an ASCII character, one of whose two bytes is zero in UTF-16.
    if content[:1] == b"\0":
        return "utf-16-be"
    if content[1:2] == b"\0":
        return "utf-16-le"
    return "utf-8-sig"


def _text_sheet(path: Path, text: str, encoding: str) -> Sheet | None:
    """Return the table in a text, under the first delimiter that gives one."""
    changes = [] if encoding == "utf-8-sig" else [f"the encoding changed to {encoding}"]

    delimiters = [",", *_OTHER_DELIMITERS]
    # Headings that end in a semicolon or a tab were not divided at their commas.
    if re.match(r"[^\r\n]*[;\t][\r\n]", text):
        delimiters.remove(",")

    for delimiter in delimiters:
        sheet = _find_table(path, _split(text, delimiter), changes=changes, delimiter=delimiter)
        if sheet is not None:
            return sheet
    return None


def _split(text: str, delimiter: str) -> list[_Line]:
    file = io.StringIO(text.rstrip(_DOS_END_OF_FILE), newline="")
    reader = csv.reader(file, delimiter=delimiter)
    try:
        return [_Line(number=reader.line_num, cells=row) for row in reader]
    except csv.Error:
        return []


def _with_repairs(sheet: Sheet) -> Iterator[Sheet]:
    """Yield a sheet and the ways to repair any garbled letters in it, likeliest first.

    A spreadsheet may open UTF-8 as a code page, and save the garbled letters as they look.
    """
    if all(cell.isascii() for row in [sheet.header, *sheet.rows] for cell in row):
        yield sheet
        return

    repairs = {}
    for page in _CODE_PAGES:
        with contextlib.suppress(UnicodeError):
            repairs[page] = _repaired(sheet, page)

    # Real words never pass for UTF-8 in the Western code pages. In others they sometimes do.
    yield from (repair for page, repair in repairs.items() if page in _WESTERN_CODE_PAGES)
    yield sheet
    yield from (repair for page, repair in repairs.items() if page not in _WESTERN_CODE_PAGES)


def _repaired(sheet: Sheet, page: str) -> Sheet:
    """Undo the reading of UTF-8 as this code page, or raise `UnicodeError`."""
    return dataclasses.replace(
        sheet,
        header=[_repaired_cell(cell, page) for cell in sheet.header],
        rows=[[_repaired_cell(cell, page) for cell in row] for row in sheet.rows],
        changes=[*sheet.changes, f"letters garbled by being read as {page}"],
    )


def _repaired_cell(cell: str, page: str) -> str:
    if cell.isascii():
        return cell
    content = b""
    for character in cell:
        # Windows passes on the bytes that a code page leaves undefined.
        was_passed_on = "\x80" <= character <= "\x9f"
        content += character.encode("latin-1" if was_passed_on else page)
    return content.decode()


def _find_table(
    path: Path, lines: list[_Line], *, changes: list[str], delimiter: str = ","
) -> Sheet | None:
    """Return the list or log in these lines, if there is one. `changes` are those seen so far."""
    changes = list(changes)
    filled = [line for line in lines if any(cell.strip() for cell in line.cells)]
    has_packed_lines = any(_is_packed(line) for line in filled)
    if delimiter != "," and not has_packed_lines:
        changes.append(f"{_OTHER_DELIMITERS[delimiter]} between the cells")
    if len(filled) < len([line for line in lines if line.cells]):
        changes.append("empty rows added")
    if has_packed_lines:
        changes.append("each line put into one cell")
        filled = [_unpacked(line) if _is_packed(line) else line for line in filled]

    header_index = _header_index(filled)
    if header_index is None:
        return None
    header = filled[header_index]
    above = filled[:header_index]
    below = filled[header_index + 1 :]

    # Only a title or Excel's sep= line is passed over. A row sorted above the headings is kept.
    rows_above = [line for line in above if any(line.cells[1:])]
    if len(rows_above) < len(above):
        changes.append("a line added above the headings")
    body = rows_above + below

    widths = {len(line.cells) for line in [header, *body]}
    if len(widths) > 1:
        changes.append("empty cells dropped or added at the ends of lines")

    sheet = Sheet(
        path=path,
        header=[name.strip() for name in _padded(header, max(widths))],
        rows=[_padded(line, max(widths)) for line in body],
        lines=[line.number for line in body],
        changes=changes,
    )
    return sheet if sheet.rows and sheet.most_common("scheme") else None


def _is_packed(line: _Line) -> bool:
    """Say whether a whole line is in its first cell, as when another delimiter was expected."""
    first, *others = line.cells
    has_seed_heading_or_scheme = ",seed," in first or ',"{' in first
    return has_seed_heading_or_scheme and not any(others)


def _unpacked(line: _Line) -> _Line:
    split_lines = _split(line.cells[0], ",")
    return _Line(number=line.number, cells=split_lines[0].cells)


def _header_index(lines: list[_Line]) -> int | None:
    for index, line in enumerate(lines):
        if {cell.strip() for cell in line.cells} >= _COMMON_HEADINGS:
            return index
    return None


def _padded(line: _Line, width: int) -> list[str]:
    """Return a line's cells without their guarding apostrophes, filled out to this width."""
    padding = [""] * (width - len(line.cells))
    return storage.unguarded(line.cells) + padding
