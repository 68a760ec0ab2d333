"""Choosing the sheet of a workbook that holds the needed columns, or the sheets to join."""

from collections.abc import Sequence
from typing import NamedTuple

from jaxtrials.app.reading.formats.sheet import Sheet
from jaxtrials.app.reading.names import has_columns, same_suffix, split_name, suffixed
from jaxtrials.app.reading.options import Options
from jaxtrials.data import Doubt, InputError, find_column, listing, option, warn
from jaxtrials.data.cells import Cell, is_among, normalised, shown
from jaxtrials.data.doubts import looks_like_id


class SheetToJoin(NamedTuple):
    """A sheet that has some of the needed columns."""

    sheet: Sheet
    local_names: dict[str, str]  # What it calls each of them.


def choose_sheets(sheets: Sequence[Sheet], options: Options) -> Sheet | list[SheetToJoin]:
    """Return the only sheet that can be meant, or those to join. Sheets of notes do not count."""
    filled = [sheet for sheet in sheets if sheet.sample]
    if not filled:
        raise InputError("The workbook holds no table on the sheets that were read.")

    tables = [sheet for sheet in filled if _is_table(sheet)]
    searched = filled if options.columns else tables
    matching = [sheet for sheet in searched if _has_all_columns(sheet, options)]
    candidates = matching or tables or filled
    if len(candidates) == 1:
        _warn_of_rivals(candidates[0], tables, options)
        return candidates[0]
    if options.columns and not matching:
        return _sheets_to_join(candidates, options.columns, options)

    names = [sheet.name for sheet in candidates]
    with_id = "" if options.id else f", with {option('id', 'COLUMN')}"
    raise InputError(
        f"The data could be on any of the sheets {listing(map(repr, names))}. "
        f"Choose one, as in {option('sheet', names[0])}. If each is a visit, name a "
        f"column's sheet, as in {suffixed('COLUMN', names[-1])}{with_id}."
    )


def _is_table(sheet: Sheet) -> bool:
    """Say whether a sheet has several rows of several cells each."""
    widths = [sum(bool(shown(cell)) for cell in cells) for _, cells in sheet.sample]
    return sum(width > 1 for width in widths) > 1


def _has_all_columns(sheet: Sheet, options: Options) -> bool:
    return any(has_columns(cells, options) for _, cells in sheet.sample)


def _sheets_to_join(
    sheets: Sequence[Sheet], needed: Sequence[str], options: Options
) -> list[SheetToJoin]:
    """Say which sheet gives which column, where none has them all."""
    sources = []
    for sheet in sheets:
        local_names = _local_names(sheet, needed, options)
        if not all(map(options.is_id, local_names)):
            sources.append(SheetToJoin(sheet=sheet, local_names=local_names))

    for name in needed:
        if not _provides(sources, name):
            known = {
                normalised(column): column
                for sheet in sheets
                for column in sheet.column_names(options)
            }
            find_column(name, [*known.values(), *options.rename.values()])  # Raises if unknown.

    with_ids = [source for source in sources if any(map(options.is_id, source.local_names))]
    if not options.rename and all(_provides(with_ids, name) for name in needed):
        return with_ids
    raise _cannot_join_error(sources, options)


def _provides(sources: Sequence[SheetToJoin], name: str) -> bool:
    return any(name in source.local_names for source in sources)


def _local_names(sheet: Sheet, needed: Sequence[str], options: Options) -> dict[str, str]:
    """Return a sheet's names for columns: "sbp.Week12" is the "sbp" of the sheet "Week 12"."""
    names = sheet.column_names(options)
    has_visits = options.visit and is_among(options.visit, names)
    local_names = {}
    for wanted in filter(None, needed):
        split = split_name(wanted, names)
        if is_among(wanted, names):
            local_names[wanted] = wanted
        elif split and same_suffix(split.suffix, sheet.name):
            local_names[wanted] = split.column
        elif split and has_visits:
            local_names[wanted] = wanted
    return local_names


def _cannot_join_error(sources: Sequence[SheetToJoin], options: Options) -> InputError:
    if options.rename:
        remedy = "rename= (--rename) needs one sheet, so rename the columns in the workbook"
    elif options.id is not None:
        remedy = f"To be joined, each of those sheets needs the column {options.id!r}"
    else:
        id = _likely_id([source.sheet.column_names(options) for source in sources])
        remedy = f"Join them by the column of patient ids, as in {option('id', id)}"

    places = "; ".join(
        f"{listing(map(repr, source.local_names))} on {source.sheet.name!r}" for source in sources
    )
    return InputError(f"The columns are on different sheets: {places}. {remedy}.")


def _likely_id(headers: Sequence[list[str]]) -> str:
    """Return a name that all of the headers have, preferring one that looks like an id."""
    first_header = headers[0] if headers else []
    common = [name for name in first_header if all(is_among(name, names) for names in headers)]
    candidates = [name for name in common if looks_like_id(name)] or common
    return candidates[0] if candidates else "COLUMN"


def _warn_of_rivals(chosen: Sheet, tables: Sequence[Sheet], options: Options) -> None:
    """Warn where another sheet has other measurements under a needed name, as at a later visit."""
    others = [sheet for sheet in tables if sheet is not chosen]
    for name in options.columns or ():
        if options.is_id(name) or looks_like_id(name):
            continue
        for other in others:
            numbers = _numbers_under(name, other, options)
            if len(numbers) <= 2 or numbers <= _numbers_under(name, chosen, options):
                continue
            finding = (
                f"Column {name!r} was read from the sheet {chosen.name!r}, but "
                f"{other.name!r} has other values under that name."
            )
            remedy = (
                f"For those, write {suffixed(name, other.name)} and give "
                f"{option('id', options.id or 'COLUMN')}; otherwise give "
                f"{option('sheet', chosen.name)}."
            )
            warn(Doubt(finding, remedy))


def _numbers_under(name: str, sheet: Sheet, options: Options) -> set[Cell]:
    header_line, names = sheet.header(options)
    positions = [k for k, other in enumerate(names) if normalised(other) == normalised(name)]
    cells = (row[k] for row in sheet.rows[header_line:] for k in positions)
    return {cell for cell in cells if type(cell) is float}
