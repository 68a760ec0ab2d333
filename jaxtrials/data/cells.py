"""What one typed value means. Files, frames and arrays all go by these rules."""

import codecs
import decimal
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence

# A number stored as a number stays one, so no decimal mark can change it. A blank is "".
Cell = str | float

WORDS = {"yes": True, "true": True, "no": False, "false": False}
_ANSWERS = WORDS | {"y": True, "t": True, "1": True, "n": False, "f": False, "0": False}
_INVISIBLE = dict.fromkeys(map(ord, "\x00\x1a\u00ad\u200b\u200e\u200f\u2060\ufeff"))

# "None" is absent on purpose: it is a grade of severity. ".a" is SAS's and Stata's.
means_missing = re.compile(r"|na|n/a|nan|null|#n/a|#null!|<na>|\.[a-z_]?", re.IGNORECASE).fullmatch
# These mean missing, but NA is also North America or sodium, and null is a genotype.
may_be_label = re.compile(r"na|null", re.IGNORECASE).fullmatch
is_spreadsheet_error = re.compile(r"#(?:[A-Z/0]+[!?]|#+|MERGED|UNCALCULATED)|Err:\d+").fullmatch


def marked_encoding(content: bytes) -> str | None:
    """Return "utf-32" or "utf-16" for a text that begins with the byte-order mark of one."""
    # UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    return None


def as_cell(value: object) -> Cell:
    """Return a stored value as a cell. Dates and integers that a float would round become text."""
    if isinstance(value, str):
        return value
    if isinstance(value, float):
        return "" if math.isnan(value) else float(value)
    if isinstance(value, bool):
        return "TRUE" if value else "FALSE"
    if isinstance(value, int | decimal.Decimal):
        return float(value) if -(2**53) <= value <= 2**53 else str(value)
    if isinstance(value, bytes):
        return value.decode("utf-8", "backslashreplace")
    return "" if value is None else str(value).removesuffix(" 00:00:00")


def shown(cell: Cell) -> str:
    """Return a cell as text, without stray spaces or invisible characters."""
    if not isinstance(cell, str):
        return repr(cell).removesuffix(".0")
    visible = unicodedata.normalize("NFC", cell).translate(_INVISIBLE)
    return " ".join(visible.split())


def normalised(text: object) -> str:
    """Return text without its letter case and stray spaces."""
    words = unicodedata.normalize("NFC", str(text)).split()
    return " ".join(words).casefold()


def is_among(name: object, names: Iterable[object]) -> bool:
    """Say whether a name is one of these, but for letter case and stray spaces."""
    return normalised(name) in map(normalised, names)


def spelling(text: str) -> str:
    """Return what spellings of one label share: all but letter case and a final full stop."""
    return unicodedata.normalize("NFKC", text).casefold().removesuffix(".")


def answers(cells: Iterable[Cell]) -> list[bool] | None:
    """Return booleans if all cells are yes or no. Letters and digits count only beside words."""
    words = []
    for cell in cells:
        word = spelling(shown(cell))
        if word not in _ANSWERS:
            return None
        words.append(word)

    if WORDS.keys().isdisjoint(words):
        return None
    return [_ANSWERS[word] for word in words]


def are_words(levels: Sequence[Cell]) -> bool:
    """Say whether a column's levels are labels in words, and not numbers, dates, or yes and no."""
    n_words = sum(shown(level)[:1].isalpha() for level in levels)
    return n_words > len(levels) / 2 and answers(levels) is None


def commonest(texts: Sequence[str], counts: Iterable[int]) -> list[int]:
    """Return, for each text, the position of the commonest spelling of the same label."""
    labels: Sequence[object] = answers(texts) or [spelling(text) for text in texts]

    totals: Counter[str] = Counter()
    for text, count in zip(texts, counts, strict=True):
        totals[text] += count

    def rank(position: int) -> tuple[int, bool]:
        text = texts[position]
        is_irregular = text.casefold() != spelling(text)  # Such as "Drug.", which loses a tie.
        return -totals[text], is_irregular

    best_position: dict[object, int] = {}
    for position in sorted(range(len(texts)), key=rank):
        best_position.setdefault(labels[position], position)
    return [best_position[label] for label in labels]
