"""Applying the options `missing` and `recode` to a column's cells."""

import dataclasses
import re
from collections.abc import Mapping, Sequence

from jaxtrials.app.reading.names import split_name
from jaxtrials.app.reading.options import Options
from jaxtrials.app.reading.raw import RawTable
from jaxtrials.data import Doubt, InputError, find_column, listing, option, warn
from jaxtrials.data.cells import Cell, may_be_label, means_missing, normalised, shown
from jaxtrials.data.numerals import is_number, is_plain

# What to put in place of a cell, by the cell's `match_key`. None is missing.
Rules = dict[Cell, Cell | None]

# "age:99" begins with a column's name, and the time "12:30" does not.
_has_column_prefix = re.compile(r"[^:]*[^\d:]+[^:]*:").match


@dataclasses.dataclass(frozen=True)
class _Code:
    """One entry of `missing` or `recode`."""

    typed: str  # The option that gave it, for messages.
    column: str | None  # None stands for every column but the ids.
    old: str
    new: str | None

    @classmethod
    def parse(cls, text: str, *, new: str | None, typed: str, names: Sequence[str]) -> "_Code":
        """Read "999" as a code for every column, and "weight:999" as one for that column."""
        split = split_name(text, names, separator=":")
        if split is None:
            return cls(typed=typed, column=None, old=text, new=new)
        return cls(typed=typed, column=split.column, old=split.suffix, new=new)

    def applies_to(self, name: str, options: Options) -> bool:
        if self.column is None:
            return not options.is_id(name)
        return normalised(self.column) == normalised(name)

    def rules(self, name: str, table: RawTable) -> Rules:
        if self.new == "*" and "*" in self.old:
            return self._wildcard_rules(table.columns[name])
        labels = table.value_labels.get(name, {})
        replaced = _codes_labelled(self.old, labels) or [self.old]
        return dict.fromkeys(map(match_key, replaced), self._replacement(labels))

    def matches_a_cell(self, name: str, table: RawTable) -> bool:
        keys = {match_key(cell) for cell in set(table.columns[name])}
        return not keys.isdisjoint(self.rules(name, table))

    def _replacement(self, labels: Mapping[Cell, str]) -> Cell | None:
        """Return the new value: missing, a number, the code of a value label, or else text."""
        if not self.new:
            return None
        if _is_short_number(self.new):
            return float(self.new)
        labelled = _codes_labelled(self.new, labels)
        return labelled[0] if labelled else self.new

    def _wildcard_rules(self, cells: Sequence[Cell]) -> Rules:
        """Return the rules that take the number out of each cell like "* kg"."""
        before, _, after = self.old.partition("*")
        pattern = rf"{re.escape(before.strip())} ?(.+?) ?{re.escape(after.strip())}"
        rules: Rules = {}
        for cell in set(cells):
            match = re.fullmatch(pattern, shown(cell), re.IGNORECASE)
            if match and is_number(match[1]):
                rules[match_key(cell)] = match[1]
        return rules


def rules_for(name: str, table: RawTable, options: Options) -> Rules:
    """Return the rules for a column. Those written "column:code" override those for all columns."""
    general_first = sorted(_codes(options, table.names), key=lambda code: code.column is not None)
    rules: Rules = {}
    for code in general_first:
        if code.applies_to(name, options):
            rules |= code.rules(name, table)
    return rules


def tidied(cell: Cell, rules: Rules, *, is_label: bool = False) -> Cell | None:
    """Return a cell without stray spaces and after the rules, or None if it is missing.

    A word such as NA is not missing if it `is_label`.
    """
    if rules:
        key = match_key(cell)
        if key in rules:
            return rules[key]
    if not isinstance(cell, str) or is_plain(cell):
        return cell
    text = shown(cell)
    if is_label and may_be_label(text):
        return text
    return None if means_missing(text) else text


def match_key(cell: Cell) -> Cell:
    """Return what a cell is matched by, so that the code -99 also finds -99.0 and -99,0."""
    if not isinstance(cell, str):
        return cell
    text = re.sub(r"(?<=\d),00?$", "", normalised(shown(cell)))
    return float(text) if _is_short_number(text) else text


def _is_short_number(text: str) -> bool:
    """Say whether text is a number with so few digits that a float keeps them all."""
    return bool(is_plain(text)) and len(text) < 16


def _codes_labelled(typed: str, labels: Mapping[Cell, str]) -> list[Cell]:
    """Return the codes whose label was typed, unless what was typed is itself a code."""
    key = match_key(typed)
    if key in map(match_key, labels):
        return []
    return [code for code, label in labels.items() if match_key(label) == key]


def _codes(options: Options, names: Sequence[str]) -> list[_Code]:
    codes = []
    for old in options.missing:
        typed = option("missing", [old], old)
        codes.append(_Code.parse(old, new=None, typed=typed, names=names))
    for old, new in options.recode.items():
        typed = option("recode", {old: new}, f"{old}={new}")
        codes.append(_Code.parse(old, new=new, typed=typed, names=names))
    return codes


def warn_of_unmatched_codes(tables: Sequence[RawTable], options: Options) -> None:
    """Warn of each code that matches no cell."""
    names = tables[0].names
    for code in _codes(options, names):
        searched = [
            (name, table)
            for table in tables
            for name in table.columns
            if code.applies_to(name, options)
        ]
        if not any(code.matches_a_cell(name, table) for name, table in searched):
            _refuse_unknown_column(code, names)
            warn(_unmatched_doubt(code, searched))


def _refuse_unknown_column(code: _Code, names: Sequence[str]) -> None:
    """Refuse "agee:99", which would leave 99 as an age."""
    if code.column is not None or not _has_column_prefix(code.old):
        return
    try:
        find_column(code.old.partition(":")[0], names)
    except InputError as error:
        advice = "Before the colon, name a column as the file does, without visit or sheet."
        raise InputError(f"{code.typed}: {error} {advice}") from None


def _unmatched_doubt(code: _Code, searched: Sequence[tuple[str, RawTable]]) -> Doubt:
    remedy = "Correct it, or leave it out."
    if code.column is None:
        columns = listing((repr(name) for name, _ in searched), 8)
        return Doubt(f"{code.typed} matched nothing in the columns {columns}.", remedy)

    if not searched:
        finding = f"{code.typed} matched nothing, since column {code.column!r} is not used."
        condition = option("where", f"{code.column}!={code.old}")
        return Doubt(finding, f"To leave those rows out, give {condition}.")

    name, table = searched[0]
    labels = table.value_labels.get(name, {})
    cells = dict.fromkeys(cell for cell in table.columns[name] if shown(cell))
    values = listing((_with_label(cell, labels) for cell in cells), 8)
    return Doubt(f"{code.typed} matched nothing: column {name!r} holds {values}.", remedy)


def _with_label(cell: Cell, labels: Mapping[Cell, str]) -> str:
    return f"{shown(cell)} = {labels[cell]!r}" if cell in labels else repr(shown(cell))
