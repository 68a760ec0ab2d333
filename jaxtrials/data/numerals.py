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


def _number_pattern(*, decimal: str, thousands: str) -> re.Pattern[str]:
    """Return the pattern of a number whose thousands may also be set off by spaces or by '."""
    grouped = rf"[1-9]\d{{0,2}}(?P<mark>[{thousands} '])\d{{3}}(?:(?P=mark)\d{{3}})*"
    mantissa = rf"(?:\d+(?:[{decimal}]\d*)?|[{decimal}]\d+)"
    return re.compile(
        rf"[+-]?(?:{mantissa}(?:[eE][+-]?\d+)?|{grouped}(?:[{decimal}]\d*)?)", re.ASCII
    )


_WITH_POINT = _number_pattern(decimal=".", thousands=",")
_WITH_COMMA = _number_pattern(decimal=",", thousands=".")

# These turn a number that matches either pattern into one that Python reads.
_FROM_POINT = str.maketrans("", "", ", '")
_FROM_COMMA = str.maketrans(",", ".", ". '")


def readings(cell: Cell) -> Readings:
    """Return what a tidied cell means under each decimal mark."""
    if not isinstance(cell, str):
        return cell, cell

    if is_plain(cell):
        number = float(cell)
        if "." not in cell:
            return number, number
        may_mark_thousands = cell[-4:-3] == "."
        if not may_mark_thousands:
            return number, None
    elif not cell.isascii():
        cell = _in_ascii(cell)

    by_point = float(cell.translate(_FROM_POINT)) if _WITH_POINT.fullmatch(cell) else None
    by_comma = float(cell.translate(_FROM_COMMA)) if _WITH_COMMA.fullmatch(cell) else None
    return by_point, by_comma


def _in_ascii(text: str) -> str:
    """Return text with plain forms of its full-width characters, minus signs and apostrophes."""
    # Only full-width forms are narrowed: NFKC on the whole would turn 10² into 102.
    characters = [
        unicodedata.normalize("NFKC", character) if "\uff01" <= character <= "\uff5e" else character
        for character in text
    ]
    return "".join(characters).translate(_MINUS_AND_APOSTROPHE)


def evident_numbers(cells: Sequence[Cell], decimal: str | None) -> np.ndarray | None:
    """Return a whole column's numbers if nothing about them is in doubt, and otherwise None.

    This is a shortcut for long files: judging the cells one by one gives the same values.
    """
    values = np.array(cells, dtype=object)
    values[(values == "") | (values == "NA") | (values == ".")] = np.nan

    text = "\n".join([cell for cell in values.tolist() if isinstance(cell, str)])
    mark = decimal or ("," if "," in text else ".")
    if not _is_unambiguous(text, mark):
        return None

    if mark == ",":
        values[:] = [cell.replace(",", ".") if isinstance(cell, str) else cell for cell in values]
    try:
        numbers = values.astype(float)
    except ValueError:
        return None
    return None if np.isinf(numbers).any() else numbers


def _is_unambiguous(lines: str, mark: str) -> bool:
    """Say whether these cells, one to a line, can only be numbers with this decimal mark."""
    other_characters = lines.encode().translate(None, f"0123456789eE+-\n{mark}".encode())
    if other_characters:
        return False
    if mark in lines:
        # If all are like 1,234 the mark may set off thousands.
        return bool(re.search(rf"[{mark}](?!\d{{3}}$)", lines, re.MULTILINE))
    # Whole numbers with a leading zero, or with 16 digits, may be ids.
    return not re.search(r"^[+-]?0\d|\d{16}", lines, re.MULTILINE)


def is_number(cell: Cell) -> bool:
    """Say whether a cell is a number under either decimal mark."""
    return readings(shown(cell)) != (None, None)


def mostly_numbers(cells: Sequence[Cell], counts: Sequence[int] | np.ndarray) -> bool:
    """Say whether a column's distinct cells are a measurement, even if some are like "<50"."""
    is_plain_number = np.array([is_number(cell) for cell in cells], bool)
    if not is_plain_number.any():
        return False

    is_numeric = is_plain_number | [bool(_is_bound(shown(cell))) for cell in cells]
    share_of_levels = is_numeric.mean()
    share_of_rows = np.average(is_numeric, weights=counts)
    return bool(max(share_of_levels, share_of_rows) >= 0.5)


@dataclasses.dataclass(frozen=True)
class Notation:
    """The decimal marks that a file's unambiguous numbers use, and its delimiter."""

    marks: frozenset[str]
    delimiter: str | None

    @classmethod
    def of(cls, cells: Iterable[Cell], delimiter: str | None) -> "Notation":
        """Gather the evidence of a sample of cells."""
        with_a_mark = {
            cell for cell in cells if isinstance(cell, str) and ("." in cell or "," in cell)
        }
        marks = set()
        for cell in with_a_mark:
            by_point, by_comma = readings(shown(cell))
            if by_point is not None and by_comma is None:
                marks.add(".")
            elif by_point is None and by_comma is not None:
                marks.add(",")
        return cls(marks=frozenset(marks), delimiter=delimiter)

    def decimal_mark(self, cells: Sequence[Cell], pairs: Sequence[Readings]) -> str | int:
        """Return a column's decimal mark, or else the position of a cell that is ambiguous.

        `pairs` has the `readings` of each cell.
        """
        # For each mark, the position of the first cell that has it and can be read both ways.
        first_ambiguous: dict[str, int] = {}
        for position, (by_point, by_comma) in enumerate(pairs):
            if by_point is not None and by_comma is not None and by_point != by_comma:
                mark = "," if abs(by_point) > abs(by_comma) else "."
                first_ambiguous.setdefault(mark, position)

        if not first_ambiguous:
            n_needing_point = sum(by_comma is None for _, by_comma in pairs)
            n_needing_comma = sum(by_point is None for by_point, _ in pairs)
            return "," if n_needing_comma > n_needing_point else "."

        implied: dict[str, int] = {}  # The decimal marks that those cells imply.
        unresolved = []
        for mark, position in first_ambiguous.items():
            decimal = self._implied_decimal(mark, cells, pairs)
            if decimal is None:
                unresolved.append(position)
            else:
                implied[decimal] = position

        if unresolved:
            return unresolved[-1]
        if len(implied) > 1:
            return min(implied.values())
        return next(iter(implied))

    def _implied_decimal(
        self, mark: str, cells: Sequence[Cell], pairs: Sequence[Readings]
    ) -> str | None:
        """Return the decimal mark of a column that holds "1,234" or "1.234", if it is certain.

        `mark` is the one in those cells. It separates thousands only on the evidence of a cell
        such as "1,234.5" in the same column: among 0.9 and 1.1, "1,234" may well be a slip.
        """
        other = "," if mark == "." else "."
        numbers = {
            ".": [by_point for by_point, _ in pairs],
            ",": [by_comma for _, by_comma in pairs],
        }

        # The column's other cells are the first evidence.
        unreadable = [
            cell for cell, number in zip(cells, numbers[mark], strict=True) if number is None
        ]
        if unreadable:
            return other if any(mark in str(cell) for cell in unreadable) else None
        if None in numbers[other]:
            return mark

        # Failing that, the rest of the file decides.
        is_decimal = self._comma_is_decimal() if mark == "," else self._point_is_decimal(pairs)
        return mark if is_decimal else None

    def _comma_is_decimal(self) -> bool:
        """Say whether the file shows that "1,234" is a little over 1."""
        return self.marks == {","} and self.delimiter != ","

    def _point_is_decimal(self, pairs: Sequence[Readings]) -> bool:
        """Say whether "1.234" is a little over 1, as it is unless something suggests otherwise."""
        if self.marks == {"."} or (self.delimiter == "," and self.marks != {","}):
            return True
        has_hundreds = any(
            by_point is not None and by_point == by_comma and abs(by_point) >= 100
            for by_point, by_comma in pairs
        )
        return not (self.marks or self.delimiter == ";" or has_hundreds)
