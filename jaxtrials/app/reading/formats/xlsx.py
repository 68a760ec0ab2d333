"""Reading from an xlsx sheet's XML what calamine does not report.

That is its errors, its formulas without values, its units of time and its hidden rows.
"""

import io
import re
import zipfile
from collections.abc import Iterator
from typing import NamedTuple
from xml.etree import ElementTree

from jaxtrials.app.reading.limits import require_size
from jaxtrials.data.cells import Cell

_UNCALCULATED = "#UNCALCULATED"


class _TimeUnit(NamedTuple):
    name: str
    per_day: int


_TIME_UNITS = {
    "h": _TimeUnit(name="hours", per_day=24),
    "m": _TimeUnit(name="minutes", per_day=1440),
    "s": _TimeUnit(name="seconds", per_day=86400),
}


class Correction(NamedTuple):
    """A value to use in place of the one that calamine gives."""

    row: int  # Counted from 0, as is the column.
    column: int
    value: Cell
    remark: str = ""  # What to tell the user about the column.


def sheet_xml(archive: zipfile.ZipFile, name: str) -> bytes | None:
    """Return the XML of a sheet, or None if the workbook is of another kind."""
    if "xl/workbook.xml" not in archive.namelist():
        return None

    workbook = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    sheet = next(sheet for sheet in workbook.iterfind(".//{*}sheet") if sheet.get("name") == name)
    link_id = next(value for key, value in sheet.items() if key.endswith("}id"))

    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(link.attrib["Target"] for link in links if link.get("Id") == link_id)
    return archive.read(target[1:] if target.startswith("/") else f"xl/{target}")


def require_small_area(xml: bytes) -> None:
    """Refuse a sheet with a far-flung cell, since calamine would allot memory to all between."""
    declares_small_area = re.search(rb'<(?:\w+:)?dimension ref="\w+:[A-Z]{1,2}\d{1,4}"', xml[:4096])
    if declares_small_area:
        return

    last_row = 0
    column_letters = {b"A"}
    for cell in re.finditer(rb'<(?:\w+:)?c r="([A-Z]+)(\d+)"[^>/]*>', xml):
        column_letters.add(cell[1])
        last_row = int(cell[2])
    last_column = max(_column_number(letters.decode()) for letters in column_letters)
    require_size(rows=last_row, columns=last_column)


def hidden_lines(xml: bytes) -> set[int]:
    """Return the numbers of the rows that are hidden or filtered out."""
    return {int(line) for line in re.findall(rb'row r="(\d+)"[^>]* hidden="(?:1|true)"', xml)}


def unreadable_cells(xml: bytes, archive: zipfile.ZipFile) -> list[Correction]:
    """Return a text such as "#DIV/0!" for each error, and for each formula that has no value."""
    has_errors_or_formulas = re.search(rb"""t=["']e["']|[<:]f[ >/]""", xml)
    if not has_errors_or_formulas:
        return []

    unreadable = []
    zeros = []
    any_calculated = False
    for row, column, cell in _cells(xml):
        value = cell.findtext("{*}v")
        if cell.get("t") == "e":
            unreadable.append(Correction(row=row, column=column, value=value or "#VALUE!"))
        elif cell.find("{*}f") is None:
            continue
        elif value == "0":
            zeros.append(Correction(row=row, column=column, value=_UNCALCULATED))
        elif value or (value == "" and cell.get("t") == "str"):  # A formula may well give "".
            any_calculated = True
        else:
            unreadable.append(Correction(row=row, column=column, value=_UNCALCULATED))

    # A program that writes a workbook may leave its formulas for Excel to work out.
    # XlsxWriter, which pandas uses, then stores 0 as the value of every formula.
    awaits_excel = re.search(rb'fullCalcOnLoad="(?:1|true)"', archive.read("xl/workbook.xml"))
    if awaits_excel and not any_calculated:
        return unreadable + zeros
    return unreadable


def elapsed_times(xml: bytes, archive: zipfile.ZipFile) -> list[Correction]:
    """Return the amount in each cell that has a format such as [m].

    Excel stores days. The amount is in the unit in brackets, which is the one that it shows.
    """
    time_styles = _elapsed_time_styles(archive)
    if not time_styles:
        return []

    corrections = []
    unit_of_column: dict[int, _TimeUnit] = {}
    for row, column, cell in _cells(xml):
        days = cell.findtext("{*}v")
        style = cell.get("s", "0")
        is_number = cell.get("t", "n") == "n"
        if not days or not is_number or style not in time_styles:
            continue

        # One column has one unit, whatever the formats of its later cells.
        own_unit, format_code = time_styles[style]
        unit = unit_of_column.setdefault(column, own_unit)
        amount = float(f"{float(days) * unit.per_day:.13g}")  # Without the error of rounding.

        remark = ""
        if ":" in format_code or own_unit != unit:
            remark = f"holds elapsed times ({format_code}), which are read as {unit.name}"
        corrections.append(Correction(row=row, column=column, value=amount, remark=remark))
    return corrections


def _elapsed_time_styles(archive: zipfile.ZipFile) -> dict[str, tuple[_TimeUnit, str]]:
    """Return the unit and format code of each style that shows elapsed time, by its number."""
    if "xl/styles.xml" not in archive.namelist():
        return {}

    styles = ElementTree.fromstring(archive.read("xl/styles.xml"))
    format_codes = {"46": "[h]:mm:ss"}  # The only one that is built in.
    for number_format in styles.iterfind("{*}numFmts/*"):
        format_codes[number_format.get("numFmtId", "")] = number_format.get("formatCode", "")

    time_styles = {}
    for number, style in enumerate(styles.iterfind("{*}cellXfs/*")):
        format_code = format_codes.get(style.get("numFmtId", ""), "")
        without_literals = re.sub(r'"[^"]*"', "", format_code).lower()
        bracketed = re.search(r"\[([hms])\1*\]", without_literals)
        if bracketed:
            time_styles[str(number)] = (_TIME_UNITS[bracketed[1]], without_literals)
    return time_styles


def _cells(xml: bytes) -> Iterator[tuple[int, int, ElementTree.Element]]:
    """Yield each cell's row and column, counted from 0, and its element."""
    row_number = 0
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        if not element.tag.endswith("}row"):
            continue

        # A row or a cell without a reference follows the one before it.
        row_number = int(element.get("r", row_number + 1))
        column_number = 0
        for cell in element:
            reference = cell.get("r")
            if reference:
                column_number = _column_number(reference.rstrip("0123456789"))
            else:
                column_number += 1
            yield row_number - 1, column_number - 1, cell
        element.clear()


def _column_number(letters: str) -> int:
    """Return 1 for "A", and 27 for "AA"."""
    number = 0
    for letter in letters:
        number = 26 * number + ord(letter) - ord("A") + 1
    return number
