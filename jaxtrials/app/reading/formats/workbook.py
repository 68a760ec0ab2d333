"""Reading Excel and OpenDocument workbooks."""

import dataclasses
import zipfile
import zlib
from collections.abc import Sequence
from xml.etree import ElementTree

import python_calamine as calamine

from jaxtrials.app.reading.formats.grid import gather
from jaxtrials.app.reading.formats.header import find_header
from jaxtrials.app.reading.formats.sheet import MergedRange, Sheet, load_sheets
from jaxtrials.app.reading.formats.sheet_choice import SheetToJoin, choose_sheets
from jaxtrials.app.reading.messages import naming_sheet
from jaxtrials.app.reading.options import Options
from jaxtrials.app.reading.raw import RawTable
from jaxtrials.data import Doubt, InputError, find_column, listing, warn
from jaxtrials.data.cells import is_among, normalised, shown

_DAMAGED = (calamine.CalamineError, zipfile.BadZipFile, zlib.error, ElementTree.ParseError)


def read_workbook(content: bytes, options: Options) -> list[RawTable]:
    """Return the needed columns of the sheet or sheets that hold the data."""
    try:
        chosen = choose_sheets(load_sheets(content, options), options)
    except calamine.PasswordError:
        raise InputError("The workbook has a password. Save a copy without one.") from None
    except _DAMAGED as error:
        raise InputError(
            f"The file cannot be read as a workbook ({error}). If it is a zip archive, unpack it; "
            "otherwise save it again as .xlsx or CSV."
        ) from None

    if isinstance(chosen, Sheet):
        return [_table(chosen, options)]
    return _tables_to_join(chosen, options)


def _tables_to_join(sources: Sequence[SheetToJoin], options: Options) -> list[RawTable]:
    """Return each sheet's share of the needed columns."""
    names = [name for source in sources for name in source.sheet.column_names(options)]
    for name in (*options.labels, *options.fill_down):
        find_column(name, set(map(normalised, names)))  # Raises if no sheet has it.

    tables = []
    for sheet, local_names in sources:
        columns = tuple(dict.fromkeys(local_names.values()))
        sheet_options = dataclasses.replace(
            options,
            columns=columns,
            labels=tuple(name for name in options.labels if is_among(name, columns)),
            fill_down=(),
            visit=options.visit if options.visit in local_names else None,
        )
        with naming_sheet(sheet.name):
            table = _table(sheet, sheet_options)
        table = dataclasses.replace(table, names=names, sheet=sheet.name, local_names=local_names)
        tables.append(table)
    return tables


def _table(sheet: Sheet, options: Options) -> RawTable:
    """Return the needed columns of one sheet."""
    position = find_header(sheet.sample, options)
    header = sheet.sample[position]
    header_line, names = header
    merged = _mark_merged_cells(sheet, header_line)

    rows = sheet.rows[header_line:]
    body = enumerate(rows, header_line + 1)
    above = sheet.sample[position - 1][1] if position else ()
    table = gather(header, body, options, above=above, max_rows=len(rows))

    _warn_of_merged_rows(merged, table)
    _warn_of_hidden_lines(sheet, table)
    for column, remark in sheet.remarks.items():
        name = options.rename.get(column + 1, shown(names[column]))
        if is_among(name, table.columns):
            warn(Doubt(f"Column {name!r} {remark}.", "Write plain numbers to be sure."))
    return table


def _mark_merged_cells(sheet: Sheet, header_line: int) -> list[MergedRange]:
    """Write "#MERGED" in each cell of data that is merged with a value to its left.

    A block's first column takes its value. Return the ranges below the header that hold a value.
    """
    ranges = []
    for merged_range in sheet.merged:
        (top, left), (bottom, right) = merged_range
        is_in_body = header_line <= top < len(sheet.rows) and left < len(sheet.rows[top])
        if not is_in_body or not shown(sheet.rows[top][left]):
            continue
        for row in sheet.rows[top : bottom + 1]:
            row[left] = sheet.rows[top][left]
            for column in range(left + 1, min(right + 1, len(row))):
                row[column] = "#MERGED"
        ranges.append(merged_range)
    return ranges


def _warn_of_merged_rows(merged: Sequence[MergedRange], table: RawTable) -> None:
    needed = set(map(normalised, table.columns))
    places = []
    for (top, left), (bottom, _) in merged:
        name = table.names[left]
        if bottom > top and normalised(name) in needed:
            places.append(f"{name!r} on line {top + 1}")
    if places:
        finding = f"Merged cells give their value to each row that they span: {listing(places)}."
        warn(Doubt(finding, "Unmerge them to be sure."))


def _warn_of_hidden_lines(sheet: Sheet, table: RawTable) -> None:
    hidden = sorted(sheet.hidden_lines.intersection(table.lines))
    if hidden:
        finding = f"Lines that the sheet hides or filters out were read too: {listing(hidden)}."
        warn(Doubt(finding, "Unhide them if they belong; if not, give where= (--where)."))
