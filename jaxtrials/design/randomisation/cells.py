"""Recognising what a spreadsheet has done to a cell.

Here and in the rest of recovery, `original` is a cell as jaxtrials wrote it, and `saved` is the
cell after a spreadsheet has saved the file.
"""

import functools
import itertools
import re
from decimal import Decimal

from jaxtrials.design.randomisation.cell_values import date_parts, numbers, saved_date_parts
from jaxtrials.design.randomisation.storage import GUARDED

ROUNDED = "long numbers rounded"
AS_DATE = "text turned into dates"
AS_FORMULA = "text run as a formula"
CHARACTERS_LOST = "characters replaced by ?"

# A spreadsheet keeps this many significant digits of a number.
DIGITS_KEPT = 15
# What a spreadsheet calls true and false, in several languages.
TRUTH_WORDS = {
    "true": {"true", "wahr", "vrai", "verdadero", "vero", "waar", "verdadeiro"},
    "false": {"false", "falsch", "faux", "falso", "onwaar"},
}


@functools.lru_cache(maxsize=4096)
def cause(original: str, saved: str) -> str | None:
    """Name the way in which a spreadsheet turns one text into the other.

    Return "" if the two are the same, and None if no spreadsheet makes such a change.
    """
    if saved == original:
        return ""
    saved = saved.strip()
    if saved == original:
        return "spaces added"
    if saved.lstrip("'") == original.lstrip("'"):
        return "apostrophes added or dropped"
    if any(original.lower() in words and saved.lower() in words for words in TRUTH_WORDS.values()):
        return "text turned into TRUE or FALSE"
    if numbers(original) and numbers(saved):
        return _cause_between_numbers(original, saved)
    if original.startswith(GUARDED) and re.match(r"#|Err:|=\W", saved):
        return AS_FORMULA
    if "?" in saved and len(saved) == len(original):
        return CHARACTERS_LOST if _lost_only_non_ascii(original, saved) else None
    return AS_DATE if _is_date_of(original, saved) else None


def can_become(original: str, saved: str) -> bool:
    """Say whether a cell is the original, or what a spreadsheet could have made of it."""
    return cause(original, saved) is not None


def suspected_loss(saved: str) -> str | None:
    """Name the change that a cell appears to show, if it is one that guessing may fail to undo."""
    # This is scientific notation, or zeros after the fifteenth digit.
    if re.fullmatch(r"\d[.,]?\d*E\+\d+|\d{15}0+", saved, re.IGNORECASE):
        return ROUNDED
    if saved.startswith(("#", "Err:")):
        return AS_FORMULA
    if "?" in saved:
        return CHARACTERS_LOST
    if date_parts(saved) and _looks_like_date(saved):
        return AS_DATE
    return None


def shows_fewer_digits(original: str, saved: str) -> bool:
    """Say whether a cell is a number as a narrow column or a number format would round it."""
    for before, after in itertools.product(numbers(original), numbers(saved.strip())):
        last_place = Decimal(10) ** int(after.as_tuple().exponent)
        if 2 * abs(before - after) <= last_place:
            return True
    return False


def _cause_between_numbers(original: str, saved: str) -> str | None:
    has_same_value = bool(set(numbers(original)) & set(numbers(saved)))
    if not has_same_value:
        return ROUNDED if _is_rounded(original, saved) else None
    if re.match(r"0\d", original) and original.lstrip("0") == saved.lstrip("0"):
        return "leading zeros lost"
    return "numbers reformatted"


def _is_rounded(original: str, saved: str) -> bool:
    """Say whether two numbers agree in all the digits that a spreadsheet has kept."""
    is_scientific = "e" in saved.lower()
    for before, after in itertools.product(numbers(original), numbers(saved)):
        n_digits = len(after.as_tuple().digits) if is_scientific else DIGITS_KEPT
        last_place = Decimal(10) ** (after.adjusted() + 1 - n_digits)
        if abs(before - after) < last_place:
            return True
    return False


def _lost_only_non_ascii(original: str, saved: str) -> bool:
    """Say whether two texts differ only where a character beyond ASCII has become "?"."""
    return all(
        before == after or (after == "?" and before > "~")
        for before, after in zip(original, saved, strict=True)
    )


def _is_date_of(original: str, saved: str) -> bool:
    """Say whether a cell is a date that holds all the numbers in the original."""
    original_parts = date_parts(original)
    saved_parts = saved_date_parts(saved)
    if not _looks_like_date(saved) or len(original_parts) < 2:
        return False

    # A year may have gained or lost its century.
    short_years = {part % 100 for part in saved_parts if part > 1900}
    long_years = {part + 2000 for part in saved_parts}
    return set(original_parts) <= set(saved_parts) | short_years | long_years


def _looks_like_date(saved: str) -> bool:
    # A date is shown with a month's name or a year; 2-1 for 1-2 is somebody's edit.
    has_name_or_time = re.search(r"[a-zA-Z:]", saved)
    fewest_parts = 2 if has_name_or_time else 3
    return len(saved_date_parts(saved)) >= fewest_parts
