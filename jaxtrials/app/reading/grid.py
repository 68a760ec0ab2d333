"""From the rows of a text file or a sheet to the needed columns."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence

from jaxtrials.app.reading.header import (
    SAMPLE_ROWS,
    Record,
    column_names,
    id_columns,
    is_blank,
    select,
)
from jaxtrials.app.reading.request import Options, RawTable, require_size, skipping
from jaxtrials.data.cells import Cell, normalised, readings, shown
from jaxtrials.data.errors import InputError, option

_TOTAL = (
    r"(?:grand |sub-? ?)?(?:totals?|totale|totaal|sum|summe|somme|gesamt|overall|"
    r"means?|average|avg|median|mittelwert|moyenne)"
)
_is_total = re.compile(rf"\s*(?:{_TOTAL}\b.*|.*\stotal:?\s*)", re.IGNORECASE).fullmatch
# These are also people's names and initials, so they count only beside a total.
_is_statistic = re.compile(
    r"\s*(?:n|count|s\.?d\.?|se|stdev|min|max):?\s*", re.IGNORECASE
).fullmatch


def gather(
    header: Record,
    above: Sequence[Cell],
    body: Iterable[Record],
    rows: int,
    options: Options,
    delimiter: str | None,
) -> RawTable:
    """Collect the needed columns of `body`: at most `rows` records, as wide as the header.

    `above` is the row over the header, where a header of two rows has its other names.
    """
    needed = set(map(normalised, options.columns or ())) - set(map(normalised, header[1]))
    upper = {k: cell for k, cell in enumerate(above) if normalised(cell) in needed}
    names = column_names([shown(c) or upper.get(k, c) for k, c in enumerate(header[1])], options)
    chosen = select(names, options, f" on line {header[0]}", above)
    require_size(rows=rows, columns=len(chosen))
    columns: dict[str, list[Cell]] = {name: [] for name in chosen}
    appends = [(columns[name].append, k) for name, k in chosen.items()]
    ids: dict[str, list[Cell]] = {name: [] for name in id_columns(names, options)}
    appends += [(ids[name].append, k) for name, k in id_columns(names, options).items()]
    lines: list[int] = []
    sample: list[Sequence[Cell]] = []
    totals: list[tuple[int, int, str]] = []
    last: Sequence[Cell] = ()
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
    return RawTable(columns, names, lines, delimiter=delimiter, sample=evidence, ids=ids)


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
    columns: dict[str, list[Cell]],
    lines: Sequence[int],
    last: Sequence[Cell],
    sample: Sequence[Sequence[Cell]],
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
