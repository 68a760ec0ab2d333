"""From the rows of a text file or a sheet to the line of names, and the needed columns."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence

from jaxtrials.app.reading.codes import tidied
from jaxtrials.app.reading.request import Options, RawTable, require_size, skipping, stem
from jaxtrials.data import InputError, find_column, listing, option
from jaxtrials.data.cells import Cell, is_among, normalised, shown
from jaxtrials.data.doubts import looks_like_id
from jaxtrials.data.numerals import is_number, readings

Row = Sequence[Cell]
# A line number and the cells on that line.
Record = tuple[int, Row]

SAMPLE_ROWS = 200
_TOTAL = (
    r"(?:grand |sub-? ?)?(?:totals?|totale|totaal|sum|summe|somme|gesamt|overall|"
    r"means?|average|avg|median|mittelwert|moyenne)"
)
_is_total = re.compile(rf"\s*(?:{_TOTAL}\b.*|.*\stotal:?\s*)", re.IGNORECASE).fullmatch
# These are also people's names and initials, so they count only beside a total.
_is_statistic = re.compile(r"(?i)\s*(?:n|count|s\.?d\.?|se|stdev|min|max):?\s*").fullmatch


def is_blank(cells: Row) -> bool:
    """Say whether a row holds nothing."""
    return not any(map(shown, cells))


def find_header(sample: Sequence[Record], options: Options) -> int:
    """Return the position of the header among the first rows that are not blank."""
    if not sample:
        raise InputError("The file holds no table. Check that it was saved completely.")
    if options.header_line is not None:
        if sample[0][0] != options.header_line:
            raise InputError(
                f"Line {options.header_line} holds no column names. The next line with anything "
                f"on it is {option('header_line', sample[0][0])}."
            )
        return 0
    position = _likeliest(sample, options)
    line, names = sample[position]
    width = sum(bool(shown(name)) for name in names)
    for above, cells in sample[:position]:
        filled = [text for text in map(shown, cells) if text]
        full = len(filled) >= min(width, max(3, width / 2)) and not filled[0].endswith(":")
        if full and any(map(is_number, filled)):
            raise InputError(
                f"Line {above} looks like data, but it is above the column names on line {line}. "
                f"Move the names to the top, or leave out all above them with "
                f"{option('header_line', line)}."
            )
    return position


def _likeliest(sample: Sequence[Record], options: Options) -> int:
    rows = [cells for _, cells in sample]
    guess = _first_full_row(rows)
    if options.columns:
        if guess and _is_lower_of_two(rows[guess], rows[guess - 1], options):
            return guess
        # One name alone could be a label in a row of data, so it cannot move the header down.
        reach = len(rows) if len(options.columns) > 1 else guess
        for position in (guess, *range(reach)):
            if has_columns(rows[position], options):
                return position
    if _is_data(rows[guess], rows[guess + 1 :]):
        line = sample[guess][0]
        raise InputError(
            f"Line {line} ({listing(map(shown, rows[guess]))}) looks like data, not column names. "
            f"Add a line of names above it, or give the layout, as in "
            f"{option('header_line', line)} or {option('delimiter', 'space')}."
        )
    return guess


def _is_lower_of_two(cells: Row, above: Row, options: Options) -> bool:
    """Say whether a row has the needed names, once its blanks take the headings above them."""
    names = [shown(cell) or upper for cell, upper in zip(cells, above, strict=False)]
    return not any(map(is_number, cells)) and has_columns(names, options)


def _is_data(cells: Row, below: Sequence[Row]) -> bool:
    """A header may hold numbers, such as years, but it also has a word above a number."""
    if all(shown(cell)[:1].isdigit() for cell in cells):
        return True
    words = [k for k, cell in enumerate(cells) if tidied(cell, {}) and not is_number(cell)]
    return any(map(is_number, cells)) and not any(
        is_number(row[k]) for row in below[:5] for k in words if k < len(row)
    )


def _first_full_row(rows: Sequence[Row]) -> int:
    """Pass over titles, export details and group headings, which leave most columns empty."""
    filled = [{k for k, cell in enumerate(cells) if shown(cell)} for cells in rows]
    counts = Counter(k for row in filled[len(rows) // 2 :] for k in row)
    used = {k for k, count in counts.items() if 4 * count > len(rows)} or set(counts)
    for position, row in enumerate(filled[:-1]):
        # R and pandas leave their column of row names unnamed, so the first gap does not count.
        gaps = used - row - {min(used)}
        if gaps and 2 * len(row & used) <= len(used):
            continue
        first = shown(rows[position][min(row)])
        if len(row) <= 2 and first.endswith(":"):
            continue
        next_has_numbers = any(map(is_number, rows[position + 1]))
        if not gaps & filled[position + 1] or next_has_numbers or not any(map(is_number, rows[-1])):
            return position
    return 0


def has_columns(cells: Row, options: Options) -> bool:
    """Say whether a row names every needed column."""
    names = {normalised(name) for name in (*map(shown, cells), *options.rename.values())}
    return all(
        normalised(name) in names or (options.visit and stem(name, names))
        for name in options.columns or ()
    )


def squeezed(label: object) -> str:
    """Return a visit's or a sheet's name as it is matched: "Week 12" and "week_12" are alike."""
    return re.sub(r"[ _]", "", normalised(label))


def id_columns(names: Sequence[str], options: Options) -> dict[str, int]:
    """Return the position of each column that looks like patient ids, unless one was named."""
    return {} if options.id else {n: k for k, n in enumerate(names) if looks_like_id(n)}


def column_names(cells: Row, options: Options) -> list[str]:
    """Return the header's names, with those of `rename`. An unnamed column is "column 3"."""
    for position in options.rename:
        if not 1 <= position <= len(cells):
            raise InputError(
                f"rename (--rename) names column {position}, but the columns are numbered "
                f"from 1 to {len(cells)}."
            )
    return [options.rename.get(k, shown(cell) or f"column {k}") for k, cell in enumerate(cells, 1)]


def select(
    names: Sequence[str], options: Options, where: str = "", above: Row = ()
) -> dict[str, int]:
    """Return the position of each needed column, under the name that the caller used.

    `above` is the row over the names, whose headings may tell two of one name apart.
    """
    counts = Counter(names)
    for name in filter(None, (*options.labels, *options.fill_down, options.id, options.visit)):
        find_column(name, counts)
    chosen = {}
    present = [name for name in options.if_present if is_among(name, counts)]
    for wanted in names if options.columns is None else (*options.columns, *present):
        if options.visit and wanted not in counts and not is_among(wanted, counts):
            wanted = (stem(wanted, counts) or [wanted])[0]
        name = wanted if wanted in counts else _find(wanted, counts, options)
        if counts[name] > 1:
            raise _twins(name, names, where, above)
        chosen[wanted] = names.index(name)
    return chosen


def _find(name: str, columns: Iterable[str], options: Options) -> str:
    try:
        return find_column(name, columns)
    except InputError as error:
        if options.visit:
            raise InputError(f"{error} A column at one visit is written COLUMN.VISIT.") from None
        if "." in name and (parts := stem(name, columns)):
            raise InputError(
                f"{error} If {parts[1]!r} is a visit, pair the rows with id= (--id COLUMN) and "
                "visit= (--visit COLUMN)."
            ) from None
        raise


def _twins(name: str, names: Sequence[str], where: str, above: Row) -> InputError:
    twins = [k for k, other in enumerate(names, 1) if other == name]
    # A heading that spans columns is written over the first of them.
    headings = [next(filter(None, map(shown, reversed(above[:k]))), "") for k in twins]
    new, under = {twins[1]: f"{name}_2"}, ""
    if all(headings) and len(set(headings)) > 1:
        new = {k: f"{name}_{h.replace(' ', '')}" for k, h in zip(twins, headings, strict=True)}
        under = f", under {listing(map(repr, headings))}"
    renaming = option("rename", new, *(f"{k}={each}" for k, each in new.items()))
    return InputError(
        f"Columns {listing(twins)}{where} are each called {name!r}{under}. Tell them apart, as in "
        f"{renaming}."
    )


def gather(
    header: Record, above: Row, body: Iterable[Record], rows: int, options: Options
) -> RawTable:
    """Collect the needed columns of `body`: at most `rows` records, as wide as the header.

    `above` is the row over the header, where a header of two rows has its other names.
    """
    wanted = (*(options.columns or ()), *options.if_present)
    needed = set(map(normalised, wanted)) - set(map(normalised, header[1]))
    upper = {k: cell for k, cell in enumerate(above) if normalised(cell) in needed}
    names = column_names([shown(c) or upper.get(k, c) for k, c in enumerate(header[1])], options)
    chosen = select(names, options, f" on line {header[0]}", above)
    require_size(rows=rows, columns=len(chosen))
    columns: dict[str, list[Cell]] = {name: [] for name in chosen}
    appends = [(columns[name].append, k) for name, k in chosen.items()]
    ids: dict[str, list[Cell]] = {name: [] for name in id_columns(names, options)}
    appends += [(ids[name].append, k) for name, k in id_columns(names, options).items()]
    lines: list[int] = []
    sample: list[Row] = []
    totals: list[tuple[int, int, str]] = []
    last: Row = ()
    for line, cells in body:
        if line in options.skip_lines:
            continue
        k, first = 0, cells[0]
        if not (isinstance(first, str) and first[:1].isalnum()):
            if is_blank(cells):
                continue
            k, first = next((k, cell) for k, cell in enumerate(cells) if shown(cell))
        is_word = isinstance(first, str) and not first.isdigit()
        if is_word and (_is_total(str(first)) or (totals and _is_statistic(str(first)))):
            totals.append((line, k, shown(first)))
        for append, position in appends:
            append(cells[position])
        lines.append(line)
        last = cells
        if len(sample) < SAMPLE_ROWS:
            sample.append(cells)
    if not lines:
        raise InputError(f"There are no rows of data below the column names on line {header[0]}.")
    _refuse_named_totals(totals, names, len(lines), options)
    _refuse_unnamed_total(columns, lines, last, sample)
    if options.columns is None:
        for name, k in chosen.items():
            if not shown(header[1][k]) and is_blank(columns[name]):
                del columns[name]
    evidence = [cell for cells in sample for cell in cells]
    return RawTable(columns, names, lines, sample=evidence, ids=ids)


def _refuse_named_totals(
    totals: Sequence[tuple[int, int, str]], names: Sequence[str], rows: int, options: Options
) -> None:
    """A row of totals would pass for a patient where its word is in a column that is not needed."""
    labels = {normalised(name) for name in options.labels}
    counts = Counter(k for _, k, word in totals if _is_total(word))
    # A word that starts a fifth of the rows is a label, as in a total hip replacement.
    ordinary = {k for k, count in counts.items() if count > max(3, rows / 5)}
    totals = [t for t in totals if t[1] not in ordinary and normalised(names[t[1]]) not in labels]
    if totals:
        line, k, word = totals[0]
        raise InputError(
            f"Line {line} has {word!r} in column {names[k]!r}, so it looks like a summary and not "
            f"a patient. Leave it out with {skipping(*(t[0] for t in totals[:20]))}, or keep it "
            f"with {option('labels', [names[k]], names[k])}."
        )


def _refuse_unnamed_total(
    columns: dict[str, list[Cell]], lines: Sequence[int], last: Row, sample: Sequence[Row]
) -> None:
    """Catch a last row that has no first cell and holds the sum of a needed column."""
    first = next(k for k, cell in enumerate(sample[0]) if shown(cell))
    if shown(last[first]) or not all(shown(cells[first]) for cells in sample[:-1]):
        return
    for name, cells in columns.items():
        pairs = [readings(shown(cell)) for cell in cells]
        for *others, total in zip(*pairs, strict=True):
            terms = [value for value in others if value]
            if total and len(terms) > 2 and math.isclose(total, sum(terms), rel_tol=1e-4):
                raise InputError(
                    f"Line {lines[-1]} holds the sum of column {name!r}, so it looks like a "
                    f"summary and not a patient. Leave it out with {skipping(lines[-1])}, or fill "
                    "in its first cell."
                )
