"""Refusing rows of totals and means, which would otherwise pass for patients."""

import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jaxtrials.app.reading.messages import labels_option, skip_option
from jaxtrials.app.reading.options import Options
from jaxtrials.data import InputError
from jaxtrials.data.cells import Cell, is_among, shown
from jaxtrials.data.numerals import readings

_TOTAL = (
    r"(?:grand |sub-? ?)?(?:totals?|totale|totaal|sum|summe|somme|gesamt|overall|"
    r"means?|average|avg|median|mittelwert|moyenne)"
)
_is_total = re.compile(rf"\s*(?:{_TOTAL}\b.*|.*\stotal:?\s*)", re.IGNORECASE).fullmatch
# These are also people's names and initials, so they count only after a total.
_is_statistic = re.compile(r"(?i)\s*(?:n|count|s\.?d\.?|se|stdev|min|max):?\s*").fullmatch


class SummaryRow(NamedTuple):
    """A row that begins with a word such as "Total"."""

    line: int
    column: int  # The word's position.
    word: str


def is_summary_word(cell: Cell, earlier: Sequence[SummaryRow]) -> bool:
    """Say whether a row's first cell names a summary, given the summaries above it."""
    if not isinstance(cell, str) or cell.isdigit():
        return False
    return bool(_is_total(cell) or (earlier and _is_statistic(cell)))


def refuse_named_totals(
    summaries: Sequence[SummaryRow], names: Sequence[str], options: Options, *, n_rows: int
) -> None:
    """Refuse a row that is named as a summary, even in a column that is not needed."""
    totals_by_column = Counter(row.column for row in summaries if _is_total(row.word))

    def is_label(column: int) -> bool:
        # A word that starts a fifth of the rows is a label, as in a total hip replacement.
        is_common = totals_by_column[column] > max(3, n_rows / 5)
        return is_common or is_among(names[column], options.labels)

    refused = [row for row in summaries if not is_label(row.column)]
    if refused:
        first = refused[0]
        name = names[first.column]
        lines = [row.line for row in refused[:20]]
        raise InputError(
            f"Line {first.line} has {first.word!r} in column {name!r}, so it looks like a summary "
            f"and not a patient. Leave it out with {skip_option(*lines)}, or keep it "
            f"with {labels_option(name)}."
        )


def refuse_unnamed_total(
    columns: Mapping[str, Sequence[Cell]],
    *,
    first_rows: Sequence[Sequence[Cell]],
    last_row: Sequence[Cell],
    last_line: int,
) -> None:
    """Refuse a last row that alone has no first cell, and holds the sum of a needed column."""
    first_column = next(k for k, cell in enumerate(first_rows[0]) if shown(cell))
    if shown(last_row[first_column]):
        return
    if not all(shown(cells[first_column]) for cells in first_rows[:-1]):
        return

    for name, cells in columns.items():
        by_point, by_comma = zip(*(readings(shown(cell)) for cell in cells), strict=True)
        if _ends_with_sum(by_point) or _ends_with_sum(by_comma):
            raise InputError(
                f"Line {last_line} holds the sum of column {name!r}, so it looks like a "
                f"summary and not a patient. Leave it out with {skip_option(last_line)}, or fill "
                "in its first cell."
            )


def _ends_with_sum(numbers: Sequence[float | None]) -> bool:
    total = numbers[-1]
    terms = [number for number in numbers[:-1] if number]
    if not total or len(terms) <= 2:
        return False
    return math.isclose(total, sum(terms), rel_tol=1e-4)
