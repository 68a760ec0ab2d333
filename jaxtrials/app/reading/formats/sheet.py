"""Loading the cells of a workbook's sheets, with calamine."""

import contextlib
import dataclasses
import io
import itertools
import zipfile
from collections.abc import Sequence

import python_calamine as calamine

from jaxtrials.app.reading.formats import ods, xlsx
from jaxtrials.app.reading.formats.grid import SAMPLE_ROWS, NumberedRow, is_blank
from jaxtrials.app.reading.formats.header import find_header
from jaxtrials.app.reading.limits import require_size
from jaxtrials.app.reading.options import Options
from jaxtrials.data import InputError, listing
from jaxtrials.data.cells import Cell, as_cell, normalised, shown

# The row and column of a range's top left and bottom right cells, counted from 0.
MergedRange = tuple[tuple[int, int], tuple[int, int]]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Sheet:
    """One sheet's cells."""

    name: str
    rows: list[list[Cell]]  # All of one width.
    sample: Sequence[NumberedRow]  # The first rows that are not blank.
    merged: Sequence[MergedRange]
    remarks: dict[int, str]  # On how the cells of a column were read, by its position.
    hidden_lines: set[int]

    def header(self, options: Options) -> tuple[int, list[str]]:
        """Return the line of column names and its cells, or line 0 if it cannot be found."""
        if options.id is not None:
            for line, cells in self.sample:
                if any(options.is_id(shown(cell)) for cell in cells):
                    return line, list(map(shown, cells))
        with contextlib.suppress(InputError):
            line, cells = self.sample[find_header(self.sample, options)]
            return line, list(map(shown, cells))
        return 0, []

    def column_names(self, options: Options) -> list[str]:
        """Return the header's names, without its blanks."""
        _, names = self.header(options)
        return [name for name in names if name]


def load_sheets(content: bytes, options: Options) -> list[Sheet]:
    """Load the sheet that was named, or else all that are visible."""
    archive = None
    if content.startswith(b"PK"):
        archive = zipfile.ZipFile(io.BytesIO(content))
        require_size(size=sum(member.file_size for member in archive.infolist()))
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
    except calamine.PasswordError:
        raise
    except calamine.CalamineError:
        if archive:
            ods.require_small_areas(archive)
        raise
    return [_load(book, name, archive, options) for name in _names_to_load(book, options.sheet)]


def _names_to_load(book: calamine.CalamineWorkbook, wanted: str | None) -> list[str]:
    if wanted is None:
        return [
            sheet.name
            for sheet in book.sheets_metadata
            if sheet.visible == calamine.SheetVisibleEnum.Visible
            and sheet.typ == calamine.SheetTypeEnum.WorkSheet
        ]

    names = [name for name in book.sheet_names if normalised(name) == normalised(wanted)]
    if not names:
        sheets = listing(map(repr, book.sheet_names), 12)
        raise InputError(f"There is no sheet {wanted!r}. The sheets are {sheets}.")
    return names


def _load(
    book: calamine.CalamineWorkbook, name: str, archive: zipfile.ZipFile | None, options: Options
) -> Sheet:
    unreadable = []
    times = []
    hidden_lines = set()
    if archive and (xml := xlsx.sheet_xml(archive, name)):
        xlsx.require_small_area(xml)
        unreadable = xlsx.unreadable_cells(xml, archive)
        times = xlsx.elapsed_times(xml, archive)
        hidden_lines = xlsx.hidden_lines(xml)

    sheet = book.get_sheet_by_name(name)
    if sheet.end:
        last_row, last_column = sheet.end
        require_size(rows=last_row, columns=last_column + 1)
    rows = [list(map(as_cell, row)) for row in sheet.to_python(skip_empty_area=False)]
    _apply_corrections(rows, times + unreadable)

    merged = sheet.merged_cell_ranges or []
    _fill_down_merged(rows, merged)
    return Sheet(
        name=name,
        rows=rows,
        sample=_sample(rows, options),
        merged=merged,
        remarks={time.column: time.remark for time in times if time.remark},
        hidden_lines=hidden_lines,
    )


def _apply_corrections(rows: list[list[Cell]], corrections: Sequence[xlsx.Correction]) -> None:
    """Write the corrections into `rows`, which grow to a rectangle that holds them all."""
    for correction in corrections:
        while len(rows) <= correction.row:
            rows.append([])
        row = rows[correction.row]
        _pad(row, correction.column + 1)
        row[correction.column] = correction.value

    width = max(map(len, rows), default=0)
    for row in rows:
        _pad(row, width)


def _pad(row: list[Cell], width: int) -> None:
    row.extend([""] * (width - len(row)))


def _fill_down_merged(rows: list[list[Cell]], merged: Sequence[MergedRange]) -> None:
    """Give the value of a range that is merged within one column to each of its rows."""
    width = len(rows[0]) if rows else 0
    for (top, left), (bottom, right) in merged:
        if left == right and left < width:
            for row in rows[top + 1 : bottom + 1]:
                row[left] = rows[top][left]


def _sample(rows: list[list[Cell]], options: Options) -> list[NumberedRow]:
    first_line = options.header_line or 1
    filled = (
        (line, row)
        for line, row in enumerate(rows, 1)
        if line >= first_line and line not in options.skip_lines and not is_blank(row)
    )
    return list(itertools.islice(filled, SAMPLE_ROWS))
