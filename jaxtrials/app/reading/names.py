"""Matching the column names that the caller gave to those in a file."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from jaxtrials.app.reading.options import Options
from jaxtrials.data import InputError, find_column, listing, option
from jaxtrials.data.cells import Cell, is_among, normalised, shown
from jaxtrials.data.doubts import looks_like_id


class SplitName(NamedTuple):
    """A column's name, and what followed it: a visit, a sheet or a code."""

    column: str
    suffix: str


def split_name(
    name: str, columns: Iterable[str], separator: str = r"[._ ](?=.)"
) -> SplitName | None:
    """Split "sbp.Week12" after the longest of `columns` that begins it, if any does."""
    known = set(map(normalised, columns))
    for match in reversed(list(re.finditer(separator, name))):
        column = name[: match.start()]
        if normalised(column) in known:
            return SplitName(column=column, suffix=name[match.end() :])
    return None


def suffixed(column: str, suffix: str) -> str:
    """Return the name of a column at a visit or on a sheet, such as "sbp.Week12"."""
    return f"{column}.{suffix.replace(' ', '')}"


def same_suffix(first: object, second: object) -> bool:
    """Say whether two names of a visit or a sheet match, as "Week 12" and "week_12" do."""
    return re.sub("[ _]", "", normalised(first)) == re.sub("[ _]", "", normalised(second))


def has_columns(cells: Sequence[Cell], options: Options) -> bool:
    """Say whether a row names every needed column."""
    names = {normalised(shown(cell)) for cell in cells}
    names |= {normalised(name) for name in options.rename.values()}
    return all(
        normalised(wanted) in names or (options.visit and split_name(wanted, names))
        for wanted in options.columns or ()
    )


def column_names(header: Sequence[Cell], options: Options) -> list[str]:
    """Return the header's names, with those of `rename`. An unnamed column is "column 3"."""
    names = [shown(cell) or f"column {number}" for number, cell in enumerate(header, 1)]
    for number, name in options.rename.items():
        if not 1 <= number <= len(header):
            raise InputError(
                f"rename (--rename) names column {number}, but the columns are numbered "
                f"from 1 to {len(header)}."
            )
        names[number - 1] = name
    return names


def id_positions(names: Sequence[str], options: Options) -> dict[str, int]:
    """Return the position of each column that looks like patient ids, unless one was named."""
    if options.id:
        return {}
    return {name: position for position, name in enumerate(names) if looks_like_id(name)}


def needed_positions(
    names: Sequence[str], options: Options, *, location: str = "", above: Sequence[Cell] = ()
) -> dict[str, int]:
    """Return the position of each needed column, under the name that the caller used.

    `location` is the header's place, for messages. `above` is the row over the names, whose
    headings may tell two columns of one name apart.
    """
    counts = Counter(names)
    for name in (*options.labels, *options.fill_down, options.id, options.visit):
        if name:
            find_column(name, counts)  # Raises if the file lacks it.

    if options.columns is None:
        needed = list(names)
    else:
        optional = [name for name in options.if_present if is_among(name, counts)]
        needed = [*options.columns, *optional]

    positions = {}
    for wanted in needed:
        if options.visit and wanted not in counts and not is_among(wanted, counts):
            wanted = _without_visit(wanted, counts)
        name = wanted if wanted in counts else _find(wanted, counts, options)
        if counts[name] > 1:
            raise _duplicate_name_error(name, names, location=location, above=above)
        positions[wanted] = names.index(name)
    return positions


def _without_visit(name: str, columns: Iterable[str]) -> str:
    split = split_name(name, columns)
    return split.column if split else name


def _find(name: str, columns: Iterable[str], options: Options) -> str:
    """Return the file's spelling of a column. An error adds how to name a column at a visit."""
    try:
        return find_column(name, columns)
    except InputError as error:
        if options.visit:
            raise InputError(f"{error} A column at one visit is written COLUMN.VISIT.") from None
        split = split_name(name, columns)
        if split and "." in name:
            raise InputError(
                f"{error} If {split.suffix!r} is a visit, pair the rows with id= (--id COLUMN) and "
                "visit= (--visit COLUMN)."
            ) from None
        raise


def _duplicate_name_error(
    name: str, names: Sequence[str], *, location: str, above: Sequence[Cell]
) -> InputError:
    numbers = [number for number, other in enumerate(names, 1) if other == name]
    headings = [_heading_over(number, above) for number in numbers]
    if all(headings) and len(set(headings)) > 1:
        new_names = {
            number: f"{name}_{heading.replace(' ', '')}"
            for number, heading in zip(numbers, headings, strict=True)
        }
        under = f", under {listing(map(repr, headings))}"
    else:
        new_names = {numbers[1]: f"{name}_2"}
        under = ""

    flags = [f"{number}={new_name}" for number, new_name in new_names.items()]
    return InputError(
        f"Columns {listing(numbers)}{location} are each called {name!r}{under}. Tell them apart, "
        f"as in {option('rename', new_names, *flags)}."
    )


def _heading_over(number: int, above: Sequence[Cell]) -> str:
    """Return the heading of a column, counted from 1. One that spans columns is over the first."""
    headings = [shown(cell) for cell in above[:number] if shown(cell)]
    return headings[-1] if headings else ""
