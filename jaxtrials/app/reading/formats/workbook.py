"""Excel and OpenDocument workbooks, and which sheets hold the columns.

Calamine reads the cells. An xlsx sheet's errors, unworked formulas and units of time, which it does
not tell, come from the XML.
"""

import contextlib
import dataclasses
import io
import itertools
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from xml.etree import ElementTree

import python_calamine as calamine

from jaxtrials.app.reading import grid
from jaxtrials.app.reading.request import Options, RawTable, naming_sheet, require_size, stem
from jaxtrials.data import Doubt, InputError, find_column, listing, option, warn
from jaxtrials.data.cells import Cell, as_cell, is_among, normalised, shown
from jaxtrials.data.doubts import looks_like_id

_DAMAGED = (calamine.CalamineError, zipfile.BadZipFile, zlib.error, ElementTree.ParseError)
_UNCALCULATED = "#UNCALCULATED"
_IN_A_DAY = {"h": ("hours", 24), "m": ("minutes", 1440), "s": ("seconds", 86400)}


@dataclasses.dataclass(frozen=True)
class Sheet:
    """A sheet's cells, and its first rows that are not blank."""

    name: str
    rows: list[list[Cell]]
    sample: Sequence[grid.Record]
    merged: Sequence[tuple[tuple[int, int], tuple[int, int]]]  # corners, counted from 0
    remarks: dict[int, str]  # on how the cells of a column were read, by its position
    hidden: set[int]  # lines

    def header(self, options: Options) -> tuple[int, list[str]]:
        """Return the line of column names and the names, as far as they can be told."""
        if options.id is not None:
            for line, cells in self.sample:
                if any(options.is_id(shown(cell)) for cell in cells):
                    return line, list(map(shown, cells))
        with contextlib.suppress(InputError):
            line, cells = self.sample[grid.find_header(self.sample, options)]
            return line, list(map(shown, cells))
        return 0, []


# A sheet, and what it calls each needed column that it has. With one sheet that is left empty.
Share = tuple[Sheet, dict[str, str]]


def _choose(sheets: list[Sheet], options: Options) -> list[Share]:
    """Return the only sheet that can be meant, or those to join. Notes do not compete."""
    filled = [sheet for sheet in sheets if sheet.sample]
    if not filled:
        raise InputError("The workbook holds no table on the sheets that were read.")
    wide = [sum(sum(bool(shown(c)) for c in row) > 1 for _, row in each.sample) for each in filled]
    tables = [sheet for sheet, rows in zip(filled, wide, strict=True) if rows > 1]
    searched = filled if options.columns else tables
    matching = [s for s in searched if any(grid.has_columns(row, options) for _, row in s.sample)]
    candidates = matching or tables or filled
    if len(candidates) == 1:
        _speak_of_rivals(candidates[0], tables, options)
        return [(candidates[0], {})]
    if options.columns and not matching:
        return _shares(candidates, options)
    named = "" if options.id else f", with {option('id', 'COLUMN')}"
    raise InputError(
        f"The data could be on any of the sheets {listing(repr(s.name) for s in candidates)}. "
        f"Choose one, as in {option('sheet', candidates[0].name)}. If each is a visit, name a "
        f"column's sheet, as in COLUMN.{candidates[-1].name.replace(' ', '')}{named}."
    )


def _shares(sheets: list[Sheet], options: Options) -> list[Share]:
    """Say which sheet gives which column, where none has them all."""
    headers = [[name for name in sheet.header(options)[1] if name] for sheet in sheets]
    shares: list[Share] = []
    for sheet, names in zip(sheets, headers, strict=True):
        local = {n: own for n in options.columns or () if (own := _local(n, sheet, names, options))}
        shares += [(sheet, local)] if not all(map(options.is_id, local)) else []
    for name in options.columns or ():
        if not any(name in local for _, local in shares):
            known = {normalised(each): each for names in headers for each in names}
            find_column(name, [*known.values(), *options.rename.values()])
    keyed = [share for share in shares if any(map(options.is_id, share[1]))]
    if not options.rename and all(any(n in s[1] for s in keyed) for n in options.columns or ()):
        return keyed
    places = "; ".join(f"{listing(map(repr, local))} on {sheet.name!r}" for sheet, local in shares)
    if options.rename:
        remedy = "rename= (--rename) needs one sheet, so rename the columns in the workbook"
    elif options.id is not None:
        remedy = f"To be joined, each of those sheets needs the column {options.id!r}"
    else:
        used = [h for s, h in zip(sheets, headers, strict=True) if any(s is t for t, _ in shares)]
        common = [n for n in (used or [[]])[0] if all(is_among(n, h) for h in used)]
        id = next(filter(looks_like_id, common), next(iter(common), "COLUMN"))
        remedy = f"Join them by the column of patient ids, as in {option('id', id)}"
    raise InputError(f"The columns are on different sheets: {places}. {remedy}.")


def _local(wanted: str, sheet: Sheet, names: list[str], options: Options) -> str | None:
    """Return a sheet's name for a column: "sbp.Week12" is the "sbp" of the sheet "Week 12"."""
    known = set(map(normalised, names))
    if normalised(wanted) in known:
        return wanted
    column, suffix = stem(wanted, names) or (None, "")
    if column and grid.squeezed(suffix) == grid.squeezed(sheet.name):
        return column
    return wanted if column and options.visit and normalised(options.visit) in known else None


def _speak_of_rivals(chosen: Sheet, tables: list[Sheet], options: Options) -> None:
    """Warn where another sheet has other measurements under a needed name, as at a later visit."""

    def numbers(sheet: Sheet, name: str) -> set[Cell]:
        line, names = sheet.header(options)
        places = [k for k, each in enumerate(names) if normalised(each) == normalised(name)]
        return {row[k] for row in sheet.rows[line:] for k in places if type(row[k]) is float}

    for name in options.columns or ():
        if options.is_id(name) or looks_like_id(name):
            continue
        for other in (sheet for sheet in tables if sheet is not chosen):
            if len(theirs := numbers(other, name)) > 2 and not theirs <= numbers(chosen, name):
                finding = f"Column {name!r} was read from the sheet {chosen.name!r}, but "
                finding += f"{other.name!r} has other values under that name."
                remedy = f"For those, write {name}.{other.name.replace(' ', '')} and give "
                remedy += option("id", options.id or "COLUMN")
                warn(Doubt(finding, f"{remedy}; otherwise give {option('sheet', chosen.name)}."))


def read_workbook(content: bytes, options: Options) -> list[RawTable]:
    """Return the needed columns of the sheet or sheets that hold the data."""
    try:
        shares = _choose(_sheets(content, options), options)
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
        columns = tuple(dict.fromkeys(local.values()))
        labels = tuple(name for name in options.labels if is_among(name, columns))
        own = dataclasses.replace(options, columns=columns, labels=labels, fill_down=())
        own = own if options.visit in local else dataclasses.replace(own, visit=None)
        with naming_sheet(sheet.name):
            table = _table(sheet, own)
        tables.append(dataclasses.replace(table, names=names, sheet=sheet.name, local_names=local))
    return tables


def _table(sheet: Sheet, options: Options) -> RawTable:
    position = grid.find_header(sheet.sample, options)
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
    table = grid.gather((line, names), above, body, len(sheet.rows) - line, options)
    needed = {normalised(name) for name in table.columns}
    if places := [f"{name!r} on line {k}" for k, name in spread if normalised(name) in needed]:
        finding = f"Merged cells give their value to each row that they span: {listing(places)}."
        warn(Doubt(finding, "Unmerge them to be sure."))
    if hidden := sorted(sheet.hidden.intersection(table.lines)):
        finding = f"Lines that the sheet hides or filters out were read too: {listing(hidden)}."
        warn(Doubt(finding, "Unhide them if they belong; if not, give where= (--where)."))
    for k, remark in sheet.remarks.items():
        if normalised(name := options.rename.get(k + 1, shown(names[k]))) in needed:
            warn(Doubt(f"Column {name!r} {remark}.", "Write plain numbers to be sure."))
    return table


def _sheets(content: bytes, options: Options) -> list[Sheet]:
    """Load the sheet that was named, or else all that are visible."""
    archive = zipfile.ZipFile(io.BytesIO(content)) if content.startswith(b"PK") else None
    if archive:
        require_size(size=sum(member.file_size for member in archive.infolist()))
    book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
    if options.sheet is None:
        wanted = calamine.SheetVisibleEnum.Visible, calamine.SheetTypeEnum.WorkSheet
        names = [s.name for s in book.sheets_metadata if (s.visible, s.typ) == wanted]
    else:
        names = [n for n in book.sheet_names if normalised(n) == normalised(options.sheet)]
        if not names:
            sheets = listing(map(repr, book.sheet_names), 12)
            raise InputError(f"There is no sheet {options.sheet!r}. The sheets are {sheets}.")
    return [_load(book, name, archive, options) for name in names]


def _load(
    book: calamine.CalamineWorkbook, name: str, archive: zipfile.ZipFile | None, options: Options
) -> Sheet:
    unreadable, elapsed, hidden = [], [], set()
    if archive and (xml := _sheet_xml(archive, name)):
        _require_small_area(xml)
        unreadable = _unreadable_cells(xml, archive)
        elapsed = _elapsed_times(xml, archive)
        hidden = set(map(int, re.findall(rb'row r="(\d+)"[^>]* hidden="(?:1|true)"', xml)))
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
    first = options.header_line or 1
    read = ((k, row) for k, row in enumerate(rows, 1) if k >= first and k not in options.skip_lines)
    filled = ((line, row) for line, row in read if not grid.is_blank(row))
    sample = list(itertools.islice(filled, grid.SAMPLE_ROWS))
    return Sheet(name, rows, sample, merged, remarks, hidden)


def _sheet_xml(archive: zipfile.ZipFile, name: str) -> bytes | None:
    """Return the XML of a sheet, or None if the workbook is of another kind."""
    if "xl/workbook.xml" not in archive.namelist():
        return None
    sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
    sheet = next(sheet for sheet in sheets if sheet.get("name") == name)
    link = next(value for key, value in sheet.items() if key.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(each.attrib["Target"] for each in links if each.get("Id") == link)
    return archive.read(target[1:] if target.startswith("/") else f"xl/{target}")


def _require_small_area(xml: bytes) -> None:
    """Refuse a sheet with a far-flung cell, since calamine would allot memory to all between."""
    declared = re.search(rb'<(?:\w+:)?dimension ref="\w+:[A-Z]{1,2}\d{1,4}"', xml[:4096])
    if not declared:
        cells = re.finditer(rb'<(?:\w+:)?c r="([A-Z]+)(\d+)"[^>/]*>', xml)
        rows, letters = 0, {b"A"}
        for cell in cells:
            rows = int(cell[2])
            letters.add(cell[1])
        require_size(rows=rows, columns=max(_column(each.decode()) for each in letters))


def _unreadable_cells(xml: bytes, archive: zipfile.ZipFile) -> list[tuple[int, int, str]]:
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
    # A program that writes a workbook may leave its formulas for Excel to work out.
    awaiting = re.search(rb'fullCalcOnLoad="(?:1|true)"', archive.read("xl/workbook.xml"))
    # XlsxWriter, which pandas uses, stores 0 as the value of every formula.
    return found + zeros if awaiting and not calculated else found


def _elapsed_times(xml: bytes, archive: zipfile.ZipFile) -> list[tuple[int, int, float, str]]:
    """Return the row, column and amount of each cell in a format such as [m], and any remark.

    Excel stores days. The amount is in the unit in brackets, which is the one that it shows.
    """
    if "xl/styles.xml" not in archive.namelist():
        return []
    styles = ElementTree.fromstring(archive.read("xl/styles.xml"))
    formats = {"46": "[h]:mm:ss"}  # The only one that is built in.
    for each in styles.iterfind("{*}numFmts/*"):
        formats[each.get("numFmtId", "")] = each.get("formatCode", "")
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
