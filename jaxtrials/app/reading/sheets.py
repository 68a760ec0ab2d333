"""Which of a workbook's sheets hold the needed columns."""

import contextlib
import dataclasses
from collections.abc import Sequence

from jaxtrials.app.reading.header import Record, find_header, has_columns, squeezed, stem
from jaxtrials.app.reading.request import Options
from jaxtrials.data.cells import Cell, is_among, normalised, shown
from jaxtrials.data.doubts import looks_like_id
from jaxtrials.data.errors import InputError, listing, option, warn
from jaxtrials.data.labels import find_column


@dataclasses.dataclass(frozen=True)
class Sheet:
    """A sheet's cells, and its first rows that are not blank."""

    name: str
    rows: list[list[Cell]]
    sample: list[Record]
    merged: Sequence[tuple[tuple[int, int], tuple[int, int]]]  # corners, counted from 0
    remarks: dict[int, str]  # on how the cells of a column were read, by its position

    def header(self, options: Options) -> tuple[int, list[str]]:
        """Return the line of column names and the names, as far as they can be told."""
        if options.id is not None:
            for line, cells in self.sample:
                if any(options.is_id(shown(cell)) for cell in cells):
                    return line, list(map(shown, cells))
        with contextlib.suppress(InputError):
            line, cells = self.sample[find_header(self.sample, options)]
            return line, list(map(shown, cells))
        return 0, []


# A sheet, and what it calls each needed column that it has. With one sheet that is left empty.
Share = tuple[Sheet, dict[str, str]]


def choose(sheets: list[Sheet], options: Options) -> list[Share]:
    """Return the only sheet that can be meant, or those to join. Notes do not compete."""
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
    if column and squeezed(suffix) == squeezed(sheet.name):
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
                warn(
                    f"Column {name!r} was read from the sheet {chosen.name!r}, but {other.name!r} "
                    f"has other values under that name. For those, write {name}."
                    f"{other.name.replace(' ', '')} and give {option('id', options.id or 'COLUMN')}"
                    f"; otherwise give {option('sheet', chosen.name)}."
                )
