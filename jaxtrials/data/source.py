"""Where a trial's numbers came from, and which rows were left out, in which arm and why."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np

from jaxtrials.data.arrays import AnyArray
from jaxtrials.data.errors import Doubt, listing

# A `Trial`. It is checked by rules as it is built, so they cannot import it.
AnyTrial: TypeAlias = Any
# A step is its name, its reason, and its rows in each of these. "other" is neither, or not known.
GROUPS = ("standard", "new", "earlier", "other")
STANDARD, NEW, EARLIER, OTHER = range(len(GROUPS))
Step = tuple[Any, ...]


@dataclasses.dataclass(frozen=True)
class Source:
    """Column names, row labels and what was left out."""

    columns: tuple[tuple[str, str], ...] = ()
    arms: tuple[str, str] = ("standard", "new")
    covariates: tuple[str, ...] = ()
    terms: tuple[str, ...] = ()  # For each covariate, the term of the formula that made it.
    missing: tuple[tuple[str, int], ...] = ()
    n_dropped: int = 0
    n_other_arms: int = 0
    is_binary: bool = False  # Whether y has two values; kept here to stay known under `jit`.
    notes: tuple[str, ...] = ()  # Sentences for the summary, on how the data were read.
    doubts: tuple[Doubt, ...] = ()  # What was warned of then.
    left_out: tuple[tuple[Any, ...], ...] = ()  # Each a `Step`.
    precision: str | None = None  # Of x as it was given, if that was less than double.
    row_word: str = "row"
    may_be_padded: bool = dataclasses.field(default=True, compare=False)  # Not for an own model.
    row_labels: Any = dataclasses.field(default=None, compare=False, repr=False)
    formula: Any = dataclasses.field(default=None, compare=False, repr=False)
    # The trial with the patients who were dropped for want of an outcome, if there were any.
    with_lost: Any = dataclasses.field(default=None, compare=False, repr=False)

    def name(self, field: str) -> str:
        """Return the user's name for a field of the trial."""
        return dict(self.columns).get(field, field)

    def mention(self, field: str) -> str:
        """Return how an error message refers to a field."""
        column = dict(self.columns).get(field)
        return field if column is None else f"Column {column!r} ({field})"

    def noting(self, *notes: str) -> "Source":
        """Return a copy with more sentences for the summary."""
        return dataclasses.replace(self, notes=tuple(dict.fromkeys((*self.notes, *notes))))

    def doubting(self, *doubts: Doubt) -> "Source":
        """Return a copy with more findings, which have been warned of."""
        return dataclasses.replace(self, doubts=tuple(dict.fromkeys((*self.doubts, *doubts))))

    def describe_left_out(self) -> str:
        """Return sentences on what was left out and how the data were read, each after a space."""
        text = ""
        if self.n_dropped:
            gaps = listing((f"{count} in {column}" for column, count in self.missing), 10)
            rows = "1 row was" if self.n_dropped == 1 else f"{self.n_dropped} rows were"
            text += f" {rows} dropped for missing values ({gaps})."
        if self.n_other_arms:
            text += f" Rows of other arms were left out: {self.n_other_arms}."
        return " ".join([text, *self.notes])

    def rows(self, mask: AnyArray) -> str:
        """Return "rows 3, 8 and 12 more" for the rows where `mask` holds."""
        mask = np.atleast_1d(mask)
        positions = np.flatnonzero(mask.reshape(len(mask), -1).any(axis=1))
        labels = positions if self.row_labels is None else self.row_labels[positions]
        return f"{self.row_word}{'s' if len(labels) > 1 else ''} {listing(labels)}"

    def subset(self, keep: AnyArray) -> "Source":
        """Return the source of the rows where `keep` holds."""
        labels = np.arange(len(keep)) if self.row_labels is None else self.row_labels
        return dataclasses.replace(self, row_labels=labels[keep], with_lost=None)


def uncounted(name: str, reason: str, count: int) -> Step:
    """Return a step whose rows have no known arm."""
    return name, reason, 0, 0, 0, int(count)


class Tally:
    """The rows that are `left`, and `steps` that count each of the rest under its first reason."""

    def __init__(self, groups: AnyArray, steps: Iterable[Step]) -> None:
        self.groups, self.steps, self.left = groups, list(steps), np.ones(len(groups), bool)

    def set_aside(self, name: str, reason: str, rows: AnyArray) -> None:
        """Take out, and count, those of `rows` that are still left."""
        if (rows := rows & self.left).any():
            self.steps.append((name, reason, *np.bincount(self.groups[rows], minlength=4).tolist()))
            self.left = self.left & ~rows


def flow_of(trial: AnyTrial) -> tuple[Step, ...]:
    """Return the steps from the rows that were read to those of a concrete trial's estimate."""
    tally = Tally(np.where(trial.current, trial.treated, EARLIER), trial.source.left_out)
    sampled = 1 if trial.sampling_weights is None else trial.sampling_weights
    tally.set_aside("filtered", "a weight of 0", trial.frequencies * sampled == 0)
    if trial.seen is not None:
        tally.set_aside("lost", "no outcome; others are weighted for them", ~trial.seen)
    tally.set_aside("analysed", "", tally.left)
    return ("read", "", *(sum(step[2 + k] for step in tally.steps) for k in range(4))), *tally.steps


def named_steps(steps: Sequence[Step]) -> list[dict[str, Any]]:
    """Return each step's values by name, with the total of its rows."""
    names = "step", "reason", *GROUPS, "total"
    return [dict(zip(names, (*step, sum(step[2:])), strict=True)) for step in steps]
