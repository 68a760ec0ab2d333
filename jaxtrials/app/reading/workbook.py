"""Excel and OpenDocument workbooks, through calamine."""

import dataclasses
import io
import itertools
import zipfile
import zlib
from xml.etree import ElementTree

import python_calamine as calamine

from jaxtrials.app.reading import xlsx
from jaxtrials.app.reading.grid import gather
from jaxtrials.app.reading.header import SAMPLE_ROWS, find_header, is_blank
from jaxtrials.app.reading.request import Options, RawTable, require_size
from jaxtrials.app.reading.sheets import Sheet, choose
from jaxtrials.data.cells import as_cell, is_among, normalised, shown
from jaxtrials.data.errors import InputError, listing, warn
from jaxtrials.data.labels import find_column

_DAMAGED = (calamine.CalamineError, zipfile.BadZipFile, zlib.error, ElementTree.ParseError)


def read_workbook(content: bytes, options: Options) -> list[RawTable]:
    """Return the needed columns of the sheet or sheets that hold the data."""
    try:
        shares = choose(_sheets(content, options), options)
    except calamine.PasswordError:
        raise InputError("The workbook has a password. Save a copy without one.") from None
    except _DAMAGED as error:
        raise InputError(
            f"The file cannot be read as a workbook ({error}). If it is a zip archive, unpack it; "
            "otherwise save it again as .xlsx or CSV."
        ) from None
    if not shares[0][1]:
        return [_table(shares[0][0], options)]
    names = [name for sheet, _ in shares for name in sheet.header(options)[1] if name]
    for name in (*options.labels, *options.fill_down):
        find_column(name, set(map(normalised, names)))
    tables = []
    for sheet, local in shares:
        has_visits = options.visit in local
        own = dataclasses.replace(
            options,
            columns=tuple(dict.fromkeys(local.values())),
            visit=options.visit if has_visits else None,
            labels=tuple(n for n in options.labels if is_among(n, local.values())),
            fill_down=(),
        )
        try:
            table = _table(sheet, own)
        except InputError as error:
            raise InputError(f"On sheet {sheet.name!r}: {error}") from None
        tables.append(dataclasses.replace(table, names=names, sheet=sheet.name, local_names=local))
    return tables


def _table(sheet: Sheet, options: Options) -> RawTable:
    position = find_header(sheet.sample, options)
    line, names = sheet.sample[position]
    spread = []
    for (top, left), (bottom, right) in sheet.merged:
        if line <= top < len(sheet.rows) and left < len(names) and shown(sheet.rows[top][left]):
            for row in sheet.rows[top : bottom + 1]:
                row[left + 1 : right + 1] = ["#MERGED"] * len(row[left + 1 : right + 1])
            if bottom > top:
                spread.append((top + 1, shown(names[left])))
    body = enumerate(sheet.rows[line:], line + 1)
    above = sheet.sample[position - 1][1] if position else ()
    table = gather((line, names), above, body, len(sheet.rows) - line, options, None)
    needed = {normalised(name) for name in table.columns}
    if places := [f"{name!r} on line {k}" for k, name in spread if normalised(name) in needed]:
        warn(f"Merged cells give their value to each row that they span: {listing(places)}.")
    for k, remark in sheet.remarks.items():
        if normalised(name := options.rename.get(k + 1, shown(names[k]))) in needed:
            warn(f"Column {name!r} {remark}.")
    return table


def _sheets(content: bytes, options: Options) -> list[Sheet]:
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
) -> Sheet:
    unreadable, elapsed = [], []
    if archive and (xml := xlsx.sheet_xml(archive, name)):
        xlsx.require_small_area(xml)
        unreadable = xlsx.unreadable_cells(xml, awaiting=xlsx.awaits_calculation(archive))
        elapsed = xlsx.elapsed_times(xml, archive)
    sheet = book.get_sheet_by_name(name)
    if sheet.end:
        require_size(rows=sheet.end[0], columns=sheet.end[1] + 1)
    rows = [list(map(as_cell, row)) for row in sheet.to_python(skip_empty_area=False)]
    remarks: dict[int, str] = {}
    for line, column, amount, remark in elapsed:
        rows[line - 1][column - 1] = amount
        remarks |= {column - 1: remark} if remark else {}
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
    return Sheet(name, rows, list(itertools.islice(filled, SAMPLE_ROWS)), merged, remarks)
