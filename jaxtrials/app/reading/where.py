"""Choosing rows by conditions such as "visit=Week 12" and "age>=65"."""

import dataclasses
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxtrials.data.cells import Cell, means_missing, normalised, shown
from jaxtrials.data.doubts import block_doubt
from jaxtrials.data.errors import Doubt, InputError, listing, option, warn
from jaxtrials.data.labels import Label, distinct, exactly_meant_by, meant_by, missing_in
from jaxtrials.data.numerals import is_plain

_INEQUALITIES = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_OTHER_SPELLINGS = {"==": "=", "<>": "!="}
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
        match = re.fullmatch(r"(.+?)(==?|!=|<>|<=?|>=?)(.*)", text.strip(), re.DOTALL)
        if not match:
            raise InputError(
                f"{option('where', text)} is no condition. Write a column, one of = != < <= > >=, "
                "and a value, as in 'visit=Week 12' or 'age>=65'. The shell needs the quotes."
            )
        column, sign, value = match.groups()
        unquoted = re.sub(r"""^(['"])(.*)\1$""", r"\2", value.strip())
        return cls(column=column.strip(" `"), sign=_OTHER_SPELLINGS.get(sign, sign), value=unquoted)

    def __str__(self) -> str:
        return f"{self.column}{self.sign}{self.value}"

    @property
    def is_inequality(self) -> bool:
        """Whether the sign is one of <, <=, > and >=."""
        return self.sign in _INEQUALITIES

    def holds(self, values: np.ndarray) -> np.ndarray:
        """Return where this is true of a column.

        A blank meets "column=". Among text it is also unequal to every value, as in SAS.
        """
        is_present = ~missing_in(values)
        if self.is_inequality:
            return self._meets_inequality(values) & is_present

        levels = set(exactly_meant_by(self.value, distinct(values))) if self.value else {None}
        is_equal = np.array([value in levels for value in values.tolist()], bool)
        if self.sign == "!=" and means_missing(self.value) and not is_equal.any():
            return is_present  # As in "region!=NA", where NA was read as missing.
        if self.value and not is_equal.any():
            doubt = Doubt(
                f"{option('where', str(self))} names a value that column {self.column!r} does not "
                f"have. It holds {_listed_levels(values)}.",
                "For several values or conditions, repeat --where.",
            )
            if self.sign == "=":
                raise InputError(str(doubt))
            warn(doubt)

        if self.sign == "=":
            return is_equal
        return ~is_equal if _is_text(values) else ~is_equal & is_present

    def _meets_inequality(self, values: np.ndarray) -> np.ndarray:
        compare = _INEQUALITIES[self.sign]
        levels = distinct(values)
        if _is_date(self.value) and all(_is_date(str(level)) for level in levels):
            # ISO dates sort as text. A time of day counts only if the bound has one.
            met = {level for level in levels if compare(level[: len(self.value)], self.value)}
        else:
            bound = self._numeric_bound(levels)
            if bound is None or not all(is_plain(str(_code_of(level))) for level in levels):
                raise InputError(
                    f"{option('where', str(self))} needs numbers, or dates such as 2024-02-01, on "
                    f"both sides, and column {self.column!r} holds {_listed_levels(values)}. Use = "
                    "or !=; for several conditions, repeat --where."
                )
            met = {level for level in levels if compare(float(_code_of(level)), bound)}
        return np.array([value in met for value in values.tolist()], bool)

    def _numeric_bound(self, levels: Sequence[Cell]) -> float | None:
        """Return the value as a number, or else the code of the value label that it names."""
        if is_plain(self.value):
            return float(self.value)
        labels = meant_by(self.value, [level for level in levels if type(level) is Label])
        if labels and is_plain(str(labels[0].code)):
            return float(labels[0].code)
        return None


def _is_text(values: np.ndarray) -> bool:
    """Say whether a column holds text, or yes and no, and not numbers or their value labels."""
    return all(isinstance(_code_of(level), str | bool) for level in distinct(values))


def _code_of(level: Cell) -> Cell:
    return level.code if isinstance(level, Label) else level


def _listed_levels(values: np.ndarray) -> str:
    texts = (shown(level) if type(level) is float else repr(level) for level in distinct(values))
    return listing(texts, 8)


class Exclusion(NamedTuple):
    """Why rows or patients were left out, and how many."""

    reason: str
    number: int


class Selection(NamedTuple):
    """The rows that meet the conditions."""

    keep: np.ndarray
    note: str  # A sentence for the summary.
    exclusions: list[Exclusion]  # Empty if every row is kept.


def select_rows(
    conditions: Sequence[Condition],
    columns: Mapping[str, np.ndarray],
    describe_rows: Callable[[np.ndarray], str],
) -> Selection:
    """Return the rows that meet the conditions.

    All must hold, except that several with "=" on one column are alternatives.
    """
    groups = _alternatives(conditions)
    meets_group = [
        np.any([condition.holds(columns[condition.column]) for condition in group], axis=0)
        for group in groups
    ]
    keep = np.all(meets_group, axis=0)
    text = " and ".join(" or ".join(map(str, group)) for group in groups)

    is_undecided = [_undecided(group, columns[group[0].column]) for group in groups]
    might_qualify = np.all(np.array(meets_group) | is_undecided, axis=0) & ~keep
    if not keep.any():
        advice = " To choose the rows in which a column is blank, write COLUMN= alone."
        remedy = "Check where= (--where)." + (advice if might_qualify.any() else "")
        raise InputError(f"No row has {text}. {remedy}")
    if might_qualify.any():
        rows = describe_rows(might_qualify)
        finding = f"Rows with no value to judge by {text} were left out: {rows}."
        remedy = (
            "To give the blanks a value, use recode= (--recode COLUMN:=VALUE) or "
            "fill_down= (--fill-down COLUMN)."
        )
        warn(Doubt(finding, remedy))

    exclusions = []
    if not keep.all():
        exclusions.append(Exclusion(reason=f"not {text}", number=int(np.sum(~keep))))
    note = f"Only rows with {text} were used: {keep.sum()} of {len(keep)}."
    for name in dict.fromkeys(each.column for each in conditions if each.sign == "!="):
        n_blank = np.sum(missing_in(columns[name]) & keep)
        if n_blank:
            note += f" In {n_blank} of them, {name} is blank."
            _warn_of_blocks(name, columns[name], describe_rows)
    return Selection(keep=keep, note=note, exclusions=exclusions)


def _warn_of_blocks(
    name: str, values: np.ndarray, describe_rows: Callable[[np.ndarray], str]
) -> None:
    """Warn where the blanks that "!=" keeps may stand for the value above them."""
    doubt = block_doubt(name, missing_in(values), describe_rows)
    is_flag = len(distinct(values)) == 1
    if doubt and not is_flag:
        warn(doubt)


def _alternatives(conditions: Sequence[Condition]) -> list[list[Condition]]:
    """Group the conditions with "=" by column. Every other is a group of its own."""
    groups: dict[str | Condition, list[Condition]] = {}
    for condition in conditions:
        key = normalised(condition.column) if condition.sign == "=" else condition
        groups.setdefault(key, []).append(condition)
    return list(groups.values())


def _undecided(group: Sequence[Condition], values: np.ndarray) -> np.ndarray:
    """Return where a missing value leaves it unknown whether a row meets the group."""
    asks_about_blanks = any(means_missing(condition.value) for condition in group)
    is_flag = distinct(values) == ["Y"]  # A flag is Y or blank by design.
    if asks_about_blanks or is_flag:
        return np.zeros(len(values), bool)
    return missing_in(values)
