"""What calamine does not tell of an xlsx sheet: errors, unworked formulas and units of time."""

import io
import re
import zipfile
from collections.abc import Iterator
from xml.etree import ElementTree

from jaxtrials.app.reading.request import require_size

_UNCALCULATED = "#UNCALCULATED"
_IN_A_DAY = {"h": ("hours", 24), "m": ("minutes", 1440), "s": ("seconds", 86400)}


def sheet_xml(archive: zipfile.ZipFile, name: str) -> bytes | None:
    """Return the XML of a sheet, or None if the workbook is of another kind."""
    if "xl/workbook.xml" not in archive.namelist():
        return None
    sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
    sheet = next(sheet for sheet in sheets if sheet.get("name") == name)
    link = next(value for key, value in sheet.items() if key.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(each.attrib["Target"] for each in links if each.get("Id") == link)
    return archive.read(target[1:] if target.startswith("/") else f"xl/{target}")


def require_small_area(xml: bytes) -> None:
    """Refuse a sheet with a far-flung cell, since calamine would allot memory to all between."""
    declared = re.search(rb'<(?:\w+:)?dimension ref="\w+:[A-Z]{1,2}\d{1,4}"', xml[:4096])
    if not declared:
        cells = re.finditer(rb'<(?:\w+:)?c r="([A-Z]+)(\d+)"[^>/]*>', xml)
        rows, letters = 0, {b"A"}
        for cell in cells:
            rows = int(cell[2])
            letters.add(cell[1])
        require_size(rows=rows, columns=max(_column(each.decode()) for each in letters))


def awaits_calculation(archive: zipfile.ZipFile) -> bool:
    """Say whether a program wrote the workbook and left its formulas for Excel to work out."""
    return bool(re.search(rb'fullCalcOnLoad="(?:1|true)"', archive.read("xl/workbook.xml")))


def unreadable_cells(xml: bytes, *, awaiting: bool) -> list[tuple[int, int, str]]:
    """Return the row and column, from 1, and a stand-in text for each cell that has no value."""
    if not re.search(rb"""t=["']e["']|[<:]f[ >/]""", xml):
        return []
    found, zeros, calculated = [], [], False
    for row, column, cell in _cells(xml):
        value = cell.findtext("{*}v")
        if cell.get("t") == "e":
            found.append((row, column, value or "#VALUE!"))
        elif cell.find("{*}f") is None:
            continue
        elif value == "0":
            zeros.append((row, column, _UNCALCULATED))
        elif value or (value == "" and cell.get("t") == "str"):  # A formula may well give "".
            calculated = True
        else:
            found.append((row, column, _UNCALCULATED))
    # XlsxWriter, which pandas uses, stores 0 as the value of every formula.
    return found + zeros if awaiting and not calculated else found


def elapsed_times(xml: bytes, archive: zipfile.ZipFile) -> list[tuple[int, int, float, str]]:
    """Return the row, column and amount of each cell in a format such as [m], and any remark.

    Excel stores days. The amount is in the unit in brackets, which is the one that it shows.
    """
    if "xl/styles.xml" not in archive.namelist():
        return []
    styles = ElementTree.fromstring(archive.read("xl/styles.xml"))
    formats = {"46": "[h]:mm:ss"}  # The only one that is built in.
    formats |= {
        f.get("numFmtId", ""): f.get("formatCode", "") for f in styles.iterfind("{*}numFmts/*")
    }
    units = {}
    for k, style in enumerate(styles.iterfind("{*}cellXfs/*")):
        code = re.sub(r'"[^"]*"', "", formats.get(style.get("numFmtId", ""), "")).lower()
        if found := re.search(r"\[([hms])\1*\]", code):
            units[str(k)] = (*_IN_A_DAY[found[1]], code)
    cells = []
    seen: dict[int, tuple[str, int]] = {}
    for row, column, cell in _cells(xml) if units else ():
        value = cell.findtext("{*}v")
        if value and cell.get("s", "0") in units and cell.get("t", "n") == "n":
            word, factor, code = units[cell.get("s", "0")]
            # One column has one unit, whatever the formats of its later cells.
            first = seen.setdefault(column, (word, factor))
            plain = ":" not in code and word == first[0]
            remark = "" if plain else f"holds elapsed times ({code}), which are read as {first[0]}"
            cells.append((row, column, float(f"{float(value) * first[1]:.13g}"), remark))
    return cells


def _cells(xml: bytes) -> Iterator[tuple[int, int, ElementTree.Element]]:
    row = 0
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        if not element.tag.endswith("}row"):
            continue
        row, column = int(element.get("r", row + 1)), 0
        for cell in element:
            reference = cell.get("r")
            column = _column(reference.rstrip("0123456789")) if reference else column + 1
            yield row, column, cell
        element.clear()


def _column(letters: str) -> int:
    return sum((ord(letter) - 64) * 26**k for k, letter in enumerate(reversed(letters)))
