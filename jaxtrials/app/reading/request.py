"""What the caller asked for, with their `missing` and `recode`, and what a reader hands back."""

import contextlib
import dataclasses
import re
from collections.abc import Iterator, Mapping, Sequence

from jaxtrials.data.cells import Cell, is_number, is_plain, means_missing, normalised, shown
from jaxtrials.data.errors import InputError, listing, option, warn
from jaxtrials.data.labels import find_column

MAX_BYTES = 500_000_000
MAX_ROWS = 5_000_000
MAX_CELLS = 50_000_000
# What to put in place of a cell, by the cell's `code_key`. None is missing.
Rules = dict[Cell, Cell | None]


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
    precisions: Mapping[str, str] = dataclasses.field(default_factory=dict)  # if less than double
    factors: Sequence[str] = ()  # the columns that the file stores as categories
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


@dataclasses.dataclass(frozen=True)
class _Code:
    """One entry of `missing` or `recode`."""

    typed: str  # The option that gave it, for messages.
    column: str | None
    old: str
    new: str | None

    def reaches(self, name: str, options: Options) -> bool:
        if self.column is None:
            return not options.is_id(name)
        return normalised(self.column) == normalised(name)

    def rules(self, name: str, table: RawTable) -> Rules:
        if self.new == "*" and "*" in self.old:
            return dict(self._numbers_within(table.columns[name]))
        labels, new = table.value_labels.get(name, {}), self.new or None
        value: Cell | None = float(new) if new and is_plain(new) and len(new) < 16 else new
        if isinstance(value, str):
            value = next(iter(_codes_labelled(value, labels)), value)
        return dict.fromkeys(map(code_key, _codes_labelled(self.old, labels) or [self.old]), value)

    def _numbers_within(self, cells: Sequence[Cell]) -> Iterator[tuple[Cell, Cell]]:
        before, _, after = (re.escape(part.strip()) for part in self.old.partition("*"))
        for cell in set(cells):
            found = re.fullmatch(rf"{before} ?(.+?) ?{after}", shown(cell), re.IGNORECASE)
            if found and is_number(found[1]):
                yield code_key(cell), found[1]


def code_key(cell: Cell) -> Cell:
    """Return what a cell is matched by, so that the code -99 also finds -99.0 and -99,0."""
    if not isinstance(cell, str):
        return cell
    text = re.sub(r"(?<=\d),00?$", "", normalised(shown(cell)))
    return float(text) if is_plain(text) and len(text) < 16 else text


def _codes_labelled(typed: str, labels: Mapping[Cell, str]) -> list[Cell]:
    """Return the codes whose label was typed, unless what was typed is itself a code."""
    if code_key(typed) in map(code_key, labels):
        return []
    return [code for code, label in labels.items() if code_key(label) == code_key(typed)]


def _codes(options: Options, names: Sequence[str]) -> list[_Code]:
    missing = [_Code(option("missing", [c], c), *_scope(c, names), None) for c in options.missing]
    return missing + [
        _Code(option("recode", {old: new}, f"{old}={new}"), *_scope(old, names), new)
        for old, new in options.recode.items()
    ]


def rules_for(name: str, table: RawTable, options: Options) -> Rules:
    """Return the rules for a column: those for all columns, and those written "column:code"."""
    rules: Rules = {}
    for code in sorted(_codes(options, table.names), key=lambda code: code.column is not None):
        if code.reaches(name, options):
            rules |= code.rules(name, table)
    return rules


def speak_of_idle_codes(tables: Sequence[RawTable], options: Options) -> None:
    """Warn of a code that matches nothing. Refuse "agee:99", which would leave 99 as an age."""
    for code in _codes(options, tables[0].names):
        reached = [(n, t) for t in tables for n in t.columns if code.reaches(n, options)]
        if any(code.rules(n, t).keys() & set(map(code_key, set(t.columns[n]))) for n, t in reached):
            continue
        if code.column is None and re.match(r"[^:]*[^\d:]+[^:]*:", code.old):
            try:
                find_column(code.old.partition(":")[0], tables[0].names)
            except InputError as error:
                advice = "Before the colon, name a column as the file does, without visit or sheet."
                raise InputError(f"{code.typed}: {error} {advice}") from None
        if not reached and code.column is not None:
            leaving = option("where", f"{code.column}!={code.old}")
            warn(
                f"{code.typed} matched nothing, since column {code.column!r} is not used. To "
                f"leave those rows out, give {leaving}."
            )
            continue
        if code.column is None:
            cause = f" in the columns {listing((repr(name) for name, _ in reached), 8)}"
        else:
            name, table = reached[0]
            labels = table.value_labels.get(name, {})
            cells = dict.fromkeys(cell for cell in table.columns[name] if shown(cell))
            held = (f"{shown(c)} = {labels[c]!r}" if c in labels else repr(shown(c)) for c in cells)
            cause = f": column {name!r} holds {listing(held, 8)}"
        warn(f"{code.typed} matched nothing{cause}. Correct it, or leave it out.")


def _scope(code: str, names: Sequence[str]) -> tuple[str | None, str]:
    known = set(map(normalised, names))
    for colon in reversed(list(re.finditer(":", code))):
        if normalised(code[: colon.start()]) in known:
            return code[: colon.start()], code[colon.end() :]
    return None, code


def tidied(cell: Cell, rules: Rules) -> Cell | None:
    """Return a cell without stray spaces and after the rules, or None if it is missing."""
    if rules and (found := code_key(cell)) in rules:
        return rules[found]
    if not isinstance(cell, str) or is_plain(cell):
        return cell
    text = shown(cell)
    return None if means_missing(text) else text
