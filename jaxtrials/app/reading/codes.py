"""The caller's own `missing` and `recode`."""

import dataclasses
import re
from collections.abc import Iterator, Mapping, Sequence

from jaxtrials.app.reading.request import Options, RawTable, stem
from jaxtrials.data import Doubt, InputError, find_column, listing, option, warn
from jaxtrials.data.cells import Cell, means_missing, normalised, shown
from jaxtrials.data.numerals import is_number, is_plain

# What to put in place of a cell, by the cell's `key`. None is missing.
Rules = dict[Cell, Cell | None]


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
        return dict.fromkeys(map(key, _codes_labelled(self.old, labels) or [self.old]), value)

    def _numbers_within(self, cells: Sequence[Cell]) -> Iterator[tuple[Cell, Cell]]:
        before, _, after = (re.escape(part.strip()) for part in self.old.partition("*"))
        for cell in set(cells):
            found = re.fullmatch(rf"{before} ?(.+?) ?{after}", shown(cell), re.IGNORECASE)
            if found and is_number(found[1]):
                yield key(cell), found[1]


def key(cell: Cell) -> Cell:
    """Return what a cell is matched by, so that the code -99 also finds -99.0 and -99,0."""
    if not isinstance(cell, str):
        return cell
    text = re.sub(r"(?<=\d),00?$", "", normalised(shown(cell)))
    return float(text) if is_plain(text) and len(text) < 16 else text


def _codes_labelled(typed: str, labels: Mapping[Cell, str]) -> list[Cell]:
    """Return the codes whose label was typed, unless what was typed is itself a code."""
    if key(typed) in map(key, labels):
        return []
    return [code for code, label in labels.items() if key(label) == key(typed)]


def _codes(options: Options, names: Sequence[str]) -> list[_Code]:
    def code(typed: str, old: str, new: str | None) -> _Code:
        column, value = stem(old, names, ":") or (None, old)
        return _Code(typed, column, value, new)

    missing = [code(option("missing", [old], old), old, None) for old in options.missing]
    pairs = options.recode.items()
    return missing + [code(option("recode", {k: v}, f"{k}={v}"), k, v) for k, v in pairs]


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
        if any(code.rules(n, t).keys() & set(map(key, set(t.columns[n]))) for n, t in reached):
            continue
        if code.column is None and re.match(r"[^:]*[^\d:]+[^:]*:", code.old):
            try:
                find_column(code.old.partition(":")[0], tables[0].names)
            except InputError as error:
                advice = "Before the colon, name a column as the file does, without visit or sheet."
                raise InputError(f"{code.typed}: {error} {advice}") from None
        if not reached and code.column is not None:
            leaving = option("where", f"{code.column}!={code.old}")
            finding = f"{code.typed} matched nothing, since column {code.column!r} is not used."
            warn(Doubt(finding, f"To leave those rows out, give {leaving}."))
            continue
        if code.column is None:
            cause = f" in the columns {listing((repr(name) for name, _ in reached), 8)}"
        else:
            name, table = reached[0]
            labels = table.value_labels.get(name, {})
            cells = dict.fromkeys(cell for cell in table.columns[name] if shown(cell))
            held = (f"{shown(c)} = {labels[c]!r}" if c in labels else repr(shown(c)) for c in cells)
            cause = f": column {name!r} holds {listing(held, 8)}"
        warn(Doubt(f"{code.typed} matched nothing{cause}.", "Correct it, or leave it out."))


def tidied(cell: Cell, rules: Rules) -> Cell | None:
    """Return a cell without stray spaces and after the rules, or None if it is missing."""
    if rules and (found := key(cell)) in rules:
        return rules[found]
    if not isinstance(cell, str) or is_plain(cell):
        return cell
    text = shown(cell)
    return None if means_missing(text) else text
