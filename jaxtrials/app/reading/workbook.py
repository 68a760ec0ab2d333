"""Excel and OpenDocument workbooks, through calamine."""

import contextlib
import dataclasses
import io
import itertools
import zipfile
import zlib
from collections.abc import Sequence
from xml.etree import ElementTree

import python_calamine as calamine

from jaxtrials.app.reading import xlsx
from jaxtrials.app.reading.grid import gather
from jaxtrials.app.reading.header import SAMPLE_ROWS, Record, find_header, has_columns, is_blank
from jaxtrials.app.reading.request import (
    Cell,
    Options,
    RawTable,
    as_cell,
    option,
    require_size,
    shown,
)
from jaxtrials.data.errors import InputError, listing, warn
from jaxtrials.data.names import find_column, normalised

_DAMAGED = (calamine.CalamineError, zipfile.BadZipFile, zlib.error, ElementTree.ParseError)


@dataclasses.dataclass(frozen=True)
class _Sheet:
    name: str
    rows: list[list[Cell]]
    sample: list[Record]
    merged: Sequence[tuple[tuple[int, int], tuple[int, int]]]  # corners, counted from 0


def read_workbook(content: bytes, options: Options) -> RawTable:
    """Return the needed columns of the sheet that holds the data."""
    try:
        sheet = _choose(_sheets(content, options), options)
    except calamine.PasswordError:
        raise InputError("The workbook has a password. Save a copy without one.") from None
    except _DAMAGED as error:
        raise InputError(
            f"The file cannot be read as a workbook ({error}). If it is a zip archive, unpack it; "
            "otherwise save it again as .xlsx or CSV."
        ) from None
    line, names = sheet.sample[find_header(sheet.sample, options)]
    spread = []
    for (top, left), (bottom, right) in sheet.merged:
        if line <= top < len(sheet.rows) and left < len(names) and shown(sheet.rows[top][left]):
            for row in sheet.rows[top : bottom + 1]:
                row[left + 1 : right + 1] = ["#MERGED"] * len(row[left + 1 : right + 1])
            if bottom > top:
                spread.append((top + 1, shown(names[left])))
    body = enumerate(sheet.rows[line:], line + 1)
    table = gather((line, names), body, len(sheet.rows) - line, options, None)
    needed = {normalised(name) for name in table.columns}
    if places := [f"{name!r} on line {k}" for k, name in spread if normalised(name) in needed]:
        warn(f"Merged cells give their value to each row that they span: {listing(places)}.")
    return table


def _sheets(content: bytes, options: Options) -> list[_Sheet]:
    """Load the sheet that was named, or else all that are visible."""
    archive = zipfile.ZipFile(io.BytesIO(content)) if content.startswith(b"PK") else None
    if archive:
        require_size(size=sum(member.file_size for member in archive.infolist()))
    book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
    if options.sheet is None:
        names = [
            sheet.name
            for sheet in book.sheets_metadata
            if sheet.visible == calamine.SheetVisibleEnum.Visible
            and sheet.typ == calamine.SheetTypeEnum.WorkSheet
        ]
    else:
        names = [n for n in book.sheet_names if normalised(n) == normalised(options.sheet)]
        if not names:
            raise InputError(
                f"There is no sheet {options.sheet!r}. "
                f"The sheets are {listing(map(repr, book.sheet_names), 12)}."
            )
    return [_load(book, name, archive, options) for name in names]


def _load(
    book: calamine.CalamineWorkbook, name: str, archive: zipfile.ZipFile | None, options: Options
) -> _Sheet:
    unreadable = []
    if archive and (xml := xlsx.sheet_xml(archive, name)):
        xlsx.require_small_area(xml)
        unreadable = xlsx.unreadable_cells(xml, awaiting=xlsx.awaits_calculation(archive))
    sheet = book.get_sheet_by_name(name)
    if sheet.end:
        require_size(rows=sheet.end[0], columns=sheet.end[1] + 1)
    rows = [list(map(as_cell, row)) for row in sheet.to_python(skip_empty_area=False)]
    for line, column, text in unreadable:
        rows.extend([] for _ in range(line - len(rows)))
        rows[line - 1].extend([""] * (column - len(rows[line - 1])))
        rows[line - 1][column - 1] = text
    merged = sheet.merged_cell_ranges or []
    width = max(map(len, rows), default=0)
    for row in rows:
        row.extend([""] * (width - len(row)))
    for (top, left), (bottom, right) in merged:
        if left == right < width:
            for row in rows[top + 1 : bottom + 1]:
                row[left] = rows[top][left]
    filled = (
        (line, row)
        for line, row in enumerate(rows, 1)
        if line >= (options.header_line or 1) and line not in options.skip_lines
        if not is_blank(row)
    )
    return _Sheet(name, rows, list(itertools.islice(filled, SAMPLE_ROWS)), merged)


def _choose(sheets: list[_Sheet], options: Options) -> _Sheet:
    """Return the only sheet that can be meant: notes and empty sheets do not compete."""
    filled = [sheet for sheet in sheets if sheet.sample]
    if not filled:
        raise InputError("The workbook holds no table on the sheets that were read.")
    tables = [
        sheet
        for sheet in filled
        if sum(sum(bool(shown(cell)) for cell in row) > 1 for _, row in sheet.sample) > 1
    ]
    matching = [
        sheet
        for sheet in (filled if options.columns else tables)
        if any(has_columns(row, options) for _, row in sheet.sample)
    ]
    candidates = matching or tables or filled
    if len(candidates) == 1:
        return candidates[0]
    if options.columns and not matching:
        names: dict[str, str] = {}
        for sheet in candidates:
            with contextlib.suppress(InputError):
                header = sheet.sample[find_header(sheet.sample, options)][1]
                names |= {normalised(shown(cell)): shown(cell) for cell in header if shown(cell)}
        for name in options.columns:
            find_column(name, [*names.values(), *options.rename.values()])
    raise InputError(
        f"The data could be on any of the sheets {listing(repr(s.name) for s in candidates)}. "
        f"Choose one, as in {option('sheet', candidates[0].name)}."
    )
