"""Finding the cells of a list or log in a file that a spreadsheet has saved."""

import collections
import contextlib
import csv
import dataclasses
import datetime
import io
import itertools
import re
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from jaxtrials.data.cells import marked_encoding
from jaxtrials.data.errors import listing
from jaxtrials.design.randomisation import cells, storage
from jaxtrials.design.randomisation.rule import Scheme

_DELIMITERS = {",": "", ";": "semicolons", "\t": "tabs", "|": "bars"}
_CODE_PAGES = (
    *("cp1252", "mac-roman", "cp850", "cp437", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255"),
    *("cp1256", "cp1257", "cp874", "cp852", "cp866", "cp932", "gbk", "cp949", "cp950"),
)
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_MARKERS = {"arm", *storage.PROVENANCE}

_Lines = list[tuple[int, list[str]]]


@dataclasses.dataclass
class Sheet:
    """One reading of a file: its rows with their line numbers, and how its form has changed."""

    path: Path
    header: list[str]
    rows: storage.Rows
    lines: list[int]
    changes: list[str]
    code_page_guessed: bool = False

    @property
    def kind(self) -> str:
        # A factor may be called position or seal, so the columns after the seed decide.
        if {"seal", "list_length"} <= set(self.header):
            return "log" if "seal" in self.header[self.header.index("seed") :] else "list"
        return "list" if "list_length" in self.header else "log"

    def usual(self, column: str) -> str:
        """Return what most rows have in a column that should be the same in all."""
        index = self.header.index(column)
        return collections.Counter(row[index] for row in self.rows).most_common(1)[0][0].strip()

    def scheme(self, originals: Sequence[str]) -> tuple[Scheme, str]:
        """Return the scheme and its text."""
        text = cells.with_originals(self.usual("scheme"), originals)
        storage.require_version(self.path, cells.whole(self.usual("format_version")) or 0, text)
        if not self.usual("seed"):
            raise storage.edited(self.path, "column 'seed' is empty")
        if (scheme := storage.parse_scheme(text)) is None:
            raise self.lost_labels(text) or storage.unreadable(self.path)
        return scheme, text

    def lost_labels(self, scheme: str) -> storage.AlteredError | None:
        """Return the error for a scheme whose characters the file's code page could not hold."""
        if labels := list(dict.fromkeys(re.findall(r'"([^"]*\?[^"]*)"', scheme))):
            where = f"column 'scheme', on every line, has {listing(map(repr, labels), 8)}"
            return self.lost(cells.CHARACTERS_LOST, where, "label, in the scheme's order,")
        return None

    def lost(self, cause: str, where: str, what: str) -> storage.AlteredError:
        """Return the error for a change that only the user can undo."""
        return storage.AlteredError(
            f"{self.path} seems to have been saved by a spreadsheet, with {cause}: {where}. It is "
            f"left as it is. Give each {what} as first typed, with --check --original TEXT "
            "(restore_file's originals=), or restore the file from a copy."
        )

    def arranged(self, columns: Sequence[str]) -> "Sheet":
        """Return the sheet with these columns, in their order."""
        free, order, changes = dict(enumerate(self.header)), [], list(self.changes)
        for name in columns:
            fitting = [i for i, found in free.items() if found == name] or [
                i for i, found in free.items() if cells.cause(name, found)
            ]
            if not fitting:
                raise storage.edited(self.path, f"it has no column {name!r}")
            if free.pop(fitting[0]) != name:
                changes.append(f"the heading {name!r} changed")
            order.append(fitting[0])
        for index, name in free.items():
            used = [line for line, row in zip(self.lines, self.rows, strict=True) if row[index]]
            if name or used:
                cells_on = f", with cells on {on_lines(used)}" if used else ""
                what = f"column {index + 1} ({name!r}) has been added{cells_on}"
                raise storage.edited(self.path, what, "Move it to another file, and run --check")
        changes += ["empty columns added"] * bool(free)
        changes += ["columns moved"] * (order != sorted(order))
        rows = [[row[index] for index in order] for row in self.rows]
        return Sheet(self.path, list(columns), rows, self.lines, changes)


def on_lines(lines: Sequence[int]) -> str:
    """Return "line 2" or "lines 2, 3, 4"."""
    return f"line{'s' * (len(lines) > 1)} {listing(sorted(lines))}"


def readings(path: Path) -> Iterator[Sheet]:
    """Yield the ways to read a file, likeliest first. Only a recovery can choose between them."""
    content = storage.content(path)
    if content.startswith(_WORKBOOKS):
        sheets = (_sheet(path, lines, ["saved as a workbook"]) for lines in _worksheets(content))
        if len(found := list(filter(None, sheets))) > 1:
            raise storage.edited(path, "several sheets hold allocations", "Keep only the latest")
        for sheet in found:
            yield from _with_repairs(sheet)
        return
    for text, encoding in _decodings(content):
        recoded = [f"the encoding changed to {encoding}"] * (encoding != "utf-8-sig")
        splits = (
            _sheet(path, _split(text, mark), recoded, name)
            for mark, name in _DELIMITERS.items()
            # Headings that end in a semicolon or a tab were not divided at their commas.
            if mark != "," or not re.match(r"[^\r\n]*[;\t][\r\n]", text)
        )
        for sheet in itertools.islice(filter(None, splits), 1):
            sheet.code_page_guessed = encoding in _CODE_PAGES
            yield from [sheet] if sheet.code_page_guessed else _with_repairs(sheet)


def _decodings(content: bytes) -> Iterator[tuple[str, str]]:
    unmarked = "utf-16-le" if content[:1] != b"\0" else "utf-16-be"
    encoding = marked_encoding(content) or (unmarked if 0 in content[:2] else "utf-8-sig")
    try:
        yield content.decode(encoding), encoding
    except UnicodeError:
        texts: dict[str, str] = {}
        for page in _CODE_PAGES:
            with contextlib.suppress(UnicodeError):
                texts.setdefault(content.decode(page), page)
        yield from texts.items()


def _with_repairs(sheet: Sheet) -> Iterator[Sheet]:
    """A spreadsheet may open UTF-8 as a code page, and save the garbled letters as they look."""
    rows = [sheet.header, *sheet.rows]
    repairs = {}
    for page in () if all(cell.isascii() for row in rows for cell in row) else _CODE_PAGES:
        with contextlib.suppress(UnicodeError):
            header, *body = ([_as_bytes(cell, page).decode() for cell in row] for row in rows)
            changes = [*sheet.changes, f"letters garbled by being read as {page}"]
            repairs[page] = Sheet(sheet.path, header, body, sheet.lines, changes)
    # Real words never pass for UTF-8 in the Western code pages. In others they sometimes do.
    yield from (repairs.pop(page) for page in ("cp1252", "mac-roman") if page in repairs)
    yield sheet
    yield from repairs.values()


def _as_bytes(cell: str, page: str) -> bytes:
    if cell.isascii():
        return cell.encode()
    # Windows passes on the bytes that a code page leaves undefined.
    return b"".join(c.encode("latin-1" if "\x80" <= c <= "\x9f" else page) for c in cell)


def _split(text: str, delimiter: str) -> _Lines:
    reader = csv.reader(io.StringIO(text.rstrip("\x1a"), newline=""), delimiter=delimiter)
    try:
        return [(reader.line_num, row) for row in reader]
    except csv.Error:
        return []


def _worksheets(content: bytes) -> list[_Lines]:
    import python_calamine as calamine

    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        grids = [book.get_sheet_by_name(name).to_python(False) for name in book.sheet_names]
    except (calamine.CalamineError, zipfile.BadZipFile):
        return []
    return [[(n, list(map(_text, row))) for n, row in enumerate(grid, 1)] for grid in grids]


def _text(cell: Any) -> str:
    if isinstance(cell, datetime.datetime):
        return f"{cell + datetime.timedelta(seconds=0.5):%Y-%m-%d %H:%M:%S}"
    if isinstance(cell, float):
        return f"{cell:.15g}" if abs(cell) < 1e15 else f"{cell:.14E}"
    return str(cell)


def _sheet(path: Path, lines: _Lines, changes: list[str], delimiters: str = "") -> Sheet | None:
    filled = [(line, row) for line, row in lines if any(map(str.strip, row))]
    # A spreadsheet that expects another delimiter keeps each whole line in its first column.
    packed = [bool(re.search(r",(seed,|\"\{)", row[0])) and not any(row[1:]) for _, row in filled]
    changes = changes + [f"{delimiters} between the cells"] * (bool(delimiters) and not any(packed))
    changes += ["empty rows added"] * (len(filled) < sum(bool(row) for _, row in lines))
    if any(packed):
        changes.append("each line put into one cell")
        filled = [
            (line, _split(row[0], ",")[0][1] if whole else row)
            for (line, row), whole in zip(filled, packed, strict=True)
        ]
    top = next((i for i, (_, row) in enumerate(filled) if {*map(str.strip, row)} >= _MARKERS), None)
    if top is None:
        return None
    # Only a title or Excel's sep= line is passed over. A row sorted above the headings is kept.
    body = [(line, row) for line, row in filled[:top] if any(row[1:])] + filled[top + 1 :]
    changes += ["a line added above the headings"] * (len(body) < len(filled) - 1)
    widths = {len(row) for _, row in (filled[top], *body)}
    changes += ["empty cells dropped or added at the ends of lines"] * (len(widths) > 1)
    header, *rows = (
        [cell.removeprefix("'") for cell in row] + [""] * (max(widths) - len(row))
        for _, row in (filled[top], *body)
    )
    sheet = Sheet(path, [name.strip() for name in header], rows, [n for n, _ in body], changes)
    return sheet if rows and sheet.usual("scheme") else None
