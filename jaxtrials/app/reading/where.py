"""Choosing rows by conditions such as "visit=Week 12" and "age>=65"."""

import dataclasses
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxtrials.data.cells import normalised, shown
from jaxtrials.data.errors import Doubt, InputError, listing, option, warn
from jaxtrials.data.labels import Label, distinct, exactly_meant_by, meant_by, missing_in
from jaxtrials.data.numerals import is_plain

_ORDER = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_is_date = re.compile(r"\d{4}-\d\d-\d\d").match


@dataclasses.dataclass(frozen=True)
class Condition:
    """A column, a sign and a value."""

    column: str
    sign: str
    value: str

    @classmethod
    def parse(cls, text: str) -> "Condition":
        """Split a condition at its first sign."""
        found = re.fullmatch(r"(.+?)(==?|!=|<>|<=?|>=?)(.*)", text.strip(), re.DOTALL)
        if not found:
            raise InputError(
                f"{option('where', text)} is no condition. Write a column, one of = != < <= > >=, "
                "and a value, as in 'visit=Week 12' or 'age>=65'. The shell needs the quotes."
            )
        value = re.sub(r"""^(['"])(.*)\1$""", r"\2", found[3].strip())
        return cls(found[1].strip(" `"), {"==": "=", "<>": "!="}.get(found[2], found[2]), value)

    def __str__(self) -> str:
        return f"{self.column}{self.sign}{self.value}"

    def holds(self, values: np.ndarray) -> np.ndarray:
        """Return where this is true of a column. A missing value meets only "column="."""
        absent = missing_in(values)
        if self.sign in _ORDER:
            return self._in_order(values) & ~absent
        meant = set(exactly_meant_by(self.value, distinct(values))) if self.value else {None}
        equal = np.array([value in meant for value in values.tolist()], bool)
        if self.value and not equal.any():
            doubt = Doubt(
                f"{option('where', str(self))} names a value that column {self.column!r} does not "
                f"have. It holds {_held(values)}.",
                "For several values or conditions, repeat --where.",
            )
            if self.sign == "=":
                raise InputError(str(doubt))
            warn(doubt)
        return equal if self.sign == "=" else ~equal & ~absent

    def _in_order(self, values: np.ndarray) -> np.ndarray:
        levels = distinct(values)
        ranks = {level: level.code if isinstance(level, Label) else level for level in levels}
        named = [ranks[v] for v in meant_by(self.value, [v for v in levels if type(v) is Label])]
        bound: Any = float(self.value) if is_plain(self.value) else next(iter(named), None)
        if _is_date(self.value) and all(_is_date(str(level)) for level in levels):
            bound = self.value
            ranks = {level: level[: len(bound)] for level in levels}
        elif bound is None or not all(is_plain(str(rank)) for rank in ranks.values()):
            raise InputError(
                f"{option('where', str(self))} needs numbers, or dates such as 2024-02-01, on both "
                f"sides, and column {self.column!r} holds {_held(values)}. Use = or !=; for "
                "several conditions, repeat --where."
            )
        else:
            ranks = {level: float(rank) for level, rank in ranks.items()}
        met = {level for level, rank in ranks.items() if _ORDER[self.sign](rank, bound)}
        return np.array([value in met for value in values.tolist()], bool)


def _held(values: np.ndarray) -> str:
    return listing((shown(v) if type(v) is float else repr(v) for v in distinct(values)), 8)


def chosen(
    conditions: Sequence[Condition],
    columns: Mapping[str, np.ndarray],
    rows: Callable[[np.ndarray], str],
) -> tuple[np.ndarray, str, list[list[Any]]]:
    """Return the rows that meet the conditions, a sentence, and the others' reason and count.

    All must hold, except that several with "=" on one column are alternatives.
    """
    groups: dict[Any, list[Condition]] = {}
    for each in conditions:
        groups.setdefault(normalised(each.column) if each.sign == "=" else each, []).append(each)
    met = [np.any([c.holds(columns[c.column]) for c in g], axis=0) for g in groups.values()]
    keep = np.all(met, axis=0)
    text = " and ".join(" or ".join(map(str, group)) for group in groups.values())
    if not keep.any():
        raise InputError(f"No row has {text}. Check where= (--where).")
    note = f"Only rows with {text} were used: {keep.sum()} of {len(keep)}."
    # These would have been kept, for all that is known of them. A flag is Y or blank by design.
    gaps = [
        missing_in(values := columns[g[0].column])
        & (all(c.value for c in g) and distinct(values) != ["Y"])
        for g in groups.values()
    ]
    if (unknown := np.all(np.array(met) | gaps, axis=0) & ~keep).any():
        finding = f"Rows with no value to judge by {text} were left out: {rows(unknown)}."
        warn(Doubt(finding, "To fill a column down, give fill_down= (--fill-down COLUMN)."))
    return keep, note, [[f"not {text}", int(np.sum(~keep))]] * (not keep.all())
