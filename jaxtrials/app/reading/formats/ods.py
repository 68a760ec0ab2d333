"""Measuring an OpenDocument workbook, which calamine refuses without a reason if it is large."""

import zipfile
from xml.etree import ElementTree

from jaxtrials.app.reading.limits import require_size

_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


def require_small_areas(archive: zipfile.ZipFile) -> None:
    """Refuse a workbook in which a far-flung cell takes any sheet past the limits."""
    if "content.xml" not in archive.namelist():
        return

    row_number = 0
    last_column = 0
    with archive.open("content.xml") as xml:
        for _, element in ElementTree.iterparse(xml):
            if element.tag == f"{_TABLE}table":
                row_number = 0
                last_column = 0
            elif element.tag == f"{_TABLE}table-row":
                row_number += _repeats(element, "rows")
                if width := _filled_width(element):
                    last_column = max(last_column, width)
                    require_size(rows=row_number, columns=last_column)
                element.clear()


def _filled_width(row: ElementTree.Element) -> int:
    """Return the number of a row's last column that holds a value, or 0."""
    column_number = 0
    width = 0
    for cell in row:
        column_number += _repeats(cell, "columns")
        if any(key.endswith("}value-type") for key in cell.attrib):
            width = column_number
    return width


def _repeats(element: ElementTree.Element, direction: str) -> int:
    count = element.get(f"{_TABLE}number-{direction}-repeated", "")
    return int(count) if count.isdecimal() else 1
