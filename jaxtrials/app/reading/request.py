"""What the caller asked for, the size limits, and what each format's reader hands back."""

import dataclasses
import decimal
import shlex
import unicodedata
from collections.abc import Mapping, Sequence

from jaxtrials.data.errors import InputError

MAX_BYTES = 500_000_000
MAX_ROWS = 5_000_000
MAX_CELLS = 50_000_000

# A number stored as a number stays one, so no decimal mark can change it. A blank is "".
Cell = str | float

_INVISIBLE = dict.fromkeys(map(ord, "\x00\x1a\u00ad\u200b\u200e\u200f\u2060\ufeff"))


@dataclasses.dataclass(frozen=True)
class Options:
    """The arguments of `read_table`, checked. `columns` includes the id column."""

    columns: tuple[str, ...] | None
    id: str | None
    sheet: str | None
    encoding: str | None
    delimiter: str | None
    decimal: str | None
    header_line: int | None
    skip_lines: frozenset[int]
    missing: tuple[str, ...]
    recode: Mapping[str, str]
    labels: tuple[str, ...]
    rename: Mapping[int, str]


@dataclasses.dataclass(frozen=True)
class RawTable:
    """The needed columns of a file, not yet interpreted."""

    columns: Mapping[str, Sequence[Cell]]
    names: Sequence[str]  # of all the file's columns
    lines: Sequence[int]
    unit: str = "line"
    delimiter: str | None = None
    sample: Sequence[Cell] = ()  # from every column, as evidence of the decimal mark
    value_labels: Mapping[str, Mapping[Cell, str]] = dataclasses.field(default_factory=dict)


def as_cell(value: object) -> Cell:
    """Return a stored value as a cell. Dates and integers that a float would round become text."""
    if isinstance(value, str):
        return value
    if isinstance(value, float):
        return value if value == value else ""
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


def option(name: str, python: object, *flags: object) -> str:
    """Spell an option both ways, for messages: "sheet='A' (--sheet A)"."""
    flag = "--" + {"skip_lines": "skip-line"}.get(name, name.replace("_", "-"))
    typed = " ".join(f"{flag} {shlex.quote(str(value))}" for value in flags or [python])
    return f"{name}={python!r} ({typed})"


def skipping(*lines: int) -> str:
    """Spell the option that leaves out these lines."""
    return option("skip_lines", list(lines), *lines)


def require_size(*, size: int = 0, rows: int = 0, columns: int = 0) -> None:
    """Raise an `InputError` if a table is past one of the limits."""
    for amount, limit, unit in [
        (size, MAX_BYTES, "bytes"),
        (rows, MAX_ROWS, "rows"),
        (rows * columns, MAX_CELLS, "cells"),
    ]:
        if amount > limit:
            raise InputError(
                f"The table is past the limit of {limit:,} {unit}. "
                "Save a copy with only the rows and columns that the analysis needs."
            )
