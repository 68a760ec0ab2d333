"""Warning of a word such as NA, which may be a label or may mean missing."""

import re
from collections.abc import Sequence

from jaxtrials.app.reading import codes
from jaxtrials.app.reading.messages import labels_option
from jaxtrials.app.reading.raw import RawTable
from jaxtrials.data import Doubt, listing, warn
from jaxtrials.data.cells import Cell, are_words, may_be_label, means_missing, shown
from jaxtrials.data.doubts import missing_option
from jaxtrials.data.numerals import is_number

_is_abbreviation = re.compile(r"[A-Z]{2,5}").fullmatch


def warn_of_missing_words(
    name: str, table: RawTable, levels: Sequence[Cell], rules: codes.Rules
) -> None:
    """Warn of how NA or NULL was read among a column's `levels`, unless the file bears it out."""
    cells = table.columns[name]
    texts = {cell.strip() for cell in set(cells) if isinstance(cell, str)}
    words = [text for text in texts if may_be_label(text) and codes.match_key(text) not in rules]
    if not words or not are_words(levels):
        return

    is_like_labels = all(_is_abbreviation(shown(level)) for level in levels)
    for word in sorted(words):
        is_files_code = _occurs_among_numbers(word, table)
        if word in levels and is_files_code:
            how = "a label, though among the file's numbers it means missing"
            remedy = f"If it is missing here too, give {missing_option(name, word)}."
        elif word not in levels and (is_like_labels or not is_files_code):
            how = "missing"
            remedy = (
                f"If it is a label, give {labels_option(name)}; "
                f"if it is missing, say so with {missing_option(name, word)}."
            )
        else:
            continue

        lines = [line for line, cell in zip(table.lines, cells, strict=True) if shown(cell) == word]
        finding = f"Column {name!r} has {word!r} on {table.unit} {listing(lines)}, read as {how}."
        warn(Doubt(finding, remedy))


def _occurs_among_numbers(word: str, table: RawTable) -> bool:
    """Say whether a column of numbers holds the word, as in a file that R wrote."""
    width = len(table.names)
    sampled = [table.sample[position::width] for position in range(width)]
    for cells in (*sampled, *table.columns.values()):
        if word in cells:
            texts = {shown(cell) for cell in set(cells)}
            present = [text for text in texts if not means_missing(text)]
            if present and all(map(is_number, present)):
                return True
    return False
