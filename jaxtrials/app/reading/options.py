"""What the caller asked for, the size limits, and what each format's reader hands back."""

import contextlib
import dataclasses
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from jaxtrials.data import Cell, InputError, Label, normalised, option

MAX_BYTES = 500_000_000
MAX_ROWS = 5_000_000
MAX_CELLS = 50_000_000


@dataclasses.dataclass(frozen=True)
class Options:
    """The arguments of `read_table`, checked. `columns` has all that the options name."""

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
    visit: str | None
    fill_down: tuple[str, ...]
    if_present: tuple[str, ...]  # Further columns, which the file need not have.

    def is_id(self, name: str) -> bool:
        """Say whether a column is the one of patient ids."""
        return self.id is not None and normalised(name) == normalised(self.id)


@dataclasses.dataclass
class Metadata:
    """What is known of a column besides its values. See `Provenance`."""

    labels: dict[Any, Label] = dataclasses.field(default_factory=dict)
    exact: bool = False
    factor: bool = False  # The file stores it as categories.
    precision: str | None = None  # If less than double.
    declared: str | None = None  # Such as "text".
    doubt: str | None = None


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
    about: Mapping[str, Metadata] = dataclasses.field(default_factory=dict)  # by the file's types
    weight: str = ""  # the column by which the file weights its rows
    # Columns that look like patient ids, whether or not they are needed.
    ids: Mapping[str, Sequence[Cell]] = dataclasses.field(default_factory=dict)
    sheet: str | None = None  # only where sheets are joined, with its name for each needed column
    local_names: Mapping[str, str] = dataclasses.field(default_factory=dict)

    def subset(self, rows: Sequence[int]) -> "RawTable":
        """Return the rows at these positions."""
        columns, ids = (
            {name: [cells[k] for k in rows] for name, cells in group.items()}
            for group in (self.columns, self.ids)
        )
        lines = [self.lines[k] for k in rows]
        return dataclasses.replace(self, columns=columns, ids=ids, lines=lines)


@contextlib.contextmanager
def naming_sheet(sheet: str | None) -> Iterator[None]:
    """Say on which sheet an error arose, if there are several."""
    try:
        yield
    except InputError as error:
        if sheet is None:
            raise
        raise InputError(f"On sheet {sheet!r}: {error}") from None


def stem(name: str, columns: Iterable[str], marks: str = r"[._ ](?=.)") -> tuple[str, str] | None:
    """Split "sbp.Week12" into one of `columns` and what follows it: a visit, a sheet or a code."""
    known = set(map(normalised, columns))
    for mark in reversed(list(re.finditer(marks, name))):
        if normalised(name[: mark.start()]) in known:
            return name[: mark.start()], name[mark.end() :]
    return None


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
