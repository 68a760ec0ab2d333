"""Numbers written with either decimal mark, and the evidence that tells which is meant."""

import dataclasses
import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np

from jaxtrials.data.cells import Cell, shown

# A cell's value if the decimal mark is a point, and if it is a comma. None: not a number that way.
Readings = tuple[float | None, float | None]

_MINUS_AND_APOSTROPHE = str.maketrans("\u2212\u2013\u2019", "--'")
_is_bound = re.compile(r"[<>≤≥]=? ?[+-]?[\d.,]+").fullmatch
is_plain = re.compile(r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?").fullmatch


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
