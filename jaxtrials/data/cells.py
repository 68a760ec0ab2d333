"""What one typed value means, under either decimal mark. Files, frames and arrays go by this."""

import codecs
import dataclasses
import decimal
import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np

# A number stored as a number stays one, so no decimal mark can change it. A blank is "".
Cell = str | float

WORDS = {"yes": True, "true": True, "no": False, "false": False}
_ANSWERS = WORDS | {"y": True, "t": True, "1": True, "n": False, "f": False, "0": False}
_INVISIBLE = dict.fromkeys(map(ord, "\x00\x1a\u00ad\u200b\u200e\u200f\u2060\ufeff"))

# "None" is absent on purpose: it is a grade of severity. ".a" is SAS's and Stata's.
means_missing = re.compile(r"|na|n/a|nan|null|#n/a|#null!|<na>|\.[a-z_]?", re.IGNORECASE).fullmatch
is_spreadsheet_error = re.compile(r"#(?:[A-Z/0]+[!?]|#+|MERGED|UNCALCULATED)|Err:\d+").fullmatch
# A cell's value if the decimal mark is a point, and if it is a comma. None: not a number that way.
Readings = tuple[float | None, float | None]

_MINUS_AND_APOSTROPHE = str.maketrans("\u2212\u2013\u2019", "--'")
_is_bound = re.compile(r"[<>≤≥]=? ?[+-]?[\d.,]+").fullmatch
is_plain = re.compile(r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?").fullmatch


def marked_encoding(content: bytes) -> str | None:
    """Return "utf-32" or "utf-16" for a text that begins with the byte-order mark of one."""
    # UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    return "utf-16" if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else None


def as_cell(value: object) -> Cell:
    """Return a stored value as a cell. Dates and integers that a float would round become text."""
    if isinstance(value, str):
        return value
    if isinstance(value, float):
        return float(value) if value == value else ""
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
    return " ".join(unicodedata.normalize("NFC", cell).translate(_INVISIBLE).split())


def normalised(text: object) -> str:
    """Return text without its letter case and stray spaces."""
    return " ".join(unicodedata.normalize("NFC", str(text)).split()).casefold()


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
        words.append(spelling(shown(cell)))
        if words[-1] not in _ANSWERS:
            return None
    return [_ANSWERS[word] for word in words] if WORDS.keys() & words else None


def commonest(texts: Sequence[str], counts: Iterable[int]) -> list[int]:
    """Return, for each text, the position of the commonest spelling of the same label."""
    keys: Sequence[object] = answers(texts) or list(map(spelling, texts))
    totals = dict.fromkeys(texts, 0)
    for text, count in zip(texts, counts, strict=True):
        totals[text] += count
    ranks = [(-totals[text], text.casefold() != spelling(text)) for text in texts]
    first: dict[object, int] = {}
    for k in sorted(range(len(texts)), key=ranks.__getitem__):
        first.setdefault(keys[k], k)
    return [first[key] for key in keys]


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<mark>[{thousands} '])\d{{3}}(?:(?P=mark)\d{{3}})*"
    mantissa = rf"(?:\d+(?:[{decimal}]\d*)?|[{decimal}]\d+)"
    return re.compile(
        rf"[+-]?(?:{mantissa}(?:[eE][+-]?\d+)?|{grouped}(?:[{decimal}]\d*)?)", re.ASCII
    )


_POINT, _COMMA = _pattern(".", ","), _pattern(",", ".")
_FROM_POINT, _FROM_COMMA = str.maketrans("", "", ", '"), str.maketrans(",", ".", ". '")


def readings(cell: Cell) -> Readings:
    """Return what a tidied cell means under each decimal mark."""
    if not isinstance(cell, str):
        return cell, cell
    if is_plain(cell):
        number = float(cell)
        if "." not in cell:
            return number, number
        if cell[-4:-3] != ".":
            return number, None
    elif not cell.isascii():
        # Only full-width forms are narrowed: NFKC on the whole would turn 10² into 102.
        cell = "".join(
            unicodedata.normalize("NFKC", c) if "\uff01" <= c <= "\uff5e" else c for c in cell
        ).translate(_MINUS_AND_APOSTROPHE)
    return (
        float(cell.translate(_FROM_POINT)) if _POINT.fullmatch(cell) else None,
        float(cell.translate(_FROM_COMMA)) if _COMMA.fullmatch(cell) else None,
    )


def evident_numbers(cells: Sequence[Cell], decimal: str | None) -> np.ndarray | None:
    """Return a whole column's numbers if nothing about them is in doubt, and otherwise None.

    This is a shortcut for long files: judging the cells one by one gives the same values.
    """
    values = np.array(cells, dtype=object)
    values[(values == "") | (values == "NA") | (values == ".")] = np.nan
    text = "\n".join([cell for cell in values.tolist() if isinstance(cell, str)])
    mark = decimal or ("," if "," in text else ".")
    if text.encode().translate(None, f"0123456789eE+-\n{mark}".encode()):
        return None
    if mark in text:
        if not re.search(rf"[{mark}](?!\d{{3}}$)", text, re.MULTILINE):
            return None  # All are like 1,234.
    elif re.search(r"^[+-]?0\d|\d{16}", text, re.MULTILINE):
        return None  # They may be ids.
    if mark == ",":
        values[:] = [cell.replace(",", ".") if isinstance(cell, str) else cell for cell in values]
    try:
        numbers = values.astype(float)
    except ValueError:
        return None
    return None if np.isinf(numbers).any() else numbers


def is_number(cell: Cell) -> bool:
    """Say whether a cell is a number under either decimal mark."""
    return readings(shown(cell)) != (None, None)


def mostly_numbers(cells: Sequence[Cell], counts: Sequence[int] | np.ndarray) -> bool:
    """Say whether a column's distinct cells are a measurement, even if some are like "<50"."""
    numbers = np.array(list(map(is_number, cells)), bool)
    if not numbers.any():
        return False
    numeric = numbers | [bool(_is_bound(shown(cell))) for cell in cells]
    return bool(max(numeric.mean(), np.average(numeric, weights=counts)) >= 0.5)


@dataclasses.dataclass(frozen=True)
class Notation:
    """The decimal marks that a file's unambiguous numbers use, and its delimiter."""

    marks: frozenset[str]
    delimiter: str | None

    @classmethod
    def of(cls, cells: Iterable[Cell], delimiter: str | None) -> "Notation":
        """Gather the evidence of a sample of cells."""
        marked = {c for c in cells if isinstance(c, str) and ("." in c or "," in c)}
        pairs = (readings(shown(cell)) for cell in marked)
        marks = {"," if p is None else "." for p, c in pairs if (p is None) != (c is None)}
        return cls(frozenset(marks), delimiter)

    def decimal_mark(self, cells: Sequence[Cell], pairs: Sequence[Readings]) -> str | int:
        """Return a column's decimal mark, or else the position of a cell that is ambiguous."""
        either: dict[str, int] = {}  # the first value with each mark that could be read both ways
        for k, (point, comma) in enumerate(pairs):
            if point is not None and comma is not None and point != comma:
                either.setdefault("," if abs(point) > abs(comma) else ".", k)
        settled = {self._settles(mark, cells, pairs): k for mark, k in either.items()}
        if None in settled or len(settled) > 1:
            return settled.get(None, min(settled.values()))
        if settled:
            return next(iter(settled)) or "."
        points = sum(comma is None for _, comma in pairs)
        return "," if sum(point is None for point, _ in pairs) > points else "."

    def _settles(self, mark: str, cells: Sequence[Cell], pairs: Sequence[Readings]) -> str | None:
        """Return the decimal mark of a column that holds "1,234" or "1.234", if it is certain.

        `mark` is the one in those cells. It separates thousands only on the evidence of a cell
        such as "1,234.5" in the same column: among 0.9 and 1.1, "1,234" may well be a slip.
        """
        other = "," if mark == "." else "."
        own = 0 if mark == "." else 1
        against = [cell for cell, pair in zip(cells, pairs, strict=True) if pair[own] is None]
        if against:
            return other if any(mark in str(cell) for cell in against) else None
        if any(pair[1 - own] is None for pair in pairs):
            return mark
        if mark == ",":
            return mark if self.marks == {","} and self.delimiter != "," else None
        if self.marks == {"."} or (self.delimiter == "," and self.marks != {","}):
            return mark
        hundreds = any(p is not None and p == c and abs(p) >= 100 for p, c in pairs)
        return None if self.marks or self.delimiter == ";" or hundreds else mark
