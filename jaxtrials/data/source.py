"""Where a trial's numbers came from, and which rows were left out, in which arm and why."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np

from jaxtrials.data.arrays import AnyArray
from jaxtrials.data.errors import Doubt, listing

# A `Trial`. The modules that check one as it is built cannot import it.
AnyTrial: TypeAlias = Any

# The groups in which rows are counted. "other" is another arm, or an unknown one.
GROUPS = ("standard", "new", "earlier", "other")
STANDARD, NEW, EARLIER, OTHER = range(len(GROUPS))

# One step of a trial's flow: its name, its reason, and then its number of rows in each group.
Step = tuple[Any, ...]


@dataclasses.dataclass(frozen=True)
class Source:
    """Column names, row labels and what was left out."""

    columns: tuple[tuple[str, str], ...] = ()  # Pairs of a field and its column in the frame.
    arms: tuple[str, str] = ("standard", "new")
    covariates: tuple[str, ...] = ()
    terms: tuple[str, ...] = ()  # For each covariate, the term of the formula that made it.
    missing: tuple[tuple[str, int], ...] = ()  # Pairs of a column and how many rows missed it.
    n_dropped: int = 0
    n_other_arms: int = 0
    is_binary: bool = False  # Whether y has two values; kept here to stay known under `jit`.
    notes: tuple[str, ...] = ()  # Sentences for the summary, on how the data were read.
    doubts: tuple[Doubt, ...] = ()  # The warnings that were given as they were read.
    left_out: tuple[Step, ...] = ()
    precision: str | None = None  # Of x as it was given, if that was less than double.
    row_word: str = "row"  # What messages call a row, such as "line".
    # False for a user-defined model, which might count rows of weight zero.
    may_be_padded: bool = dataclasses.field(default=True, compare=False)
    row_labels: AnyArray = dataclasses.field(default=None, compare=False, repr=False)
    formula: Any = dataclasses.field(default=None, compare=False, repr=False)
    # The trial with the patients who were dropped for want of an outcome, if there were any.
    with_lost: AnyTrial = dataclasses.field(default=None, compare=False, repr=False)

    def name(self, field: str) -> str:
        """Return the user's name for a field of the trial."""
        return dict(self.columns).get(field, field)

    def mention(self, field: str) -> str:
        """Return how an error message refers to a field."""
        column = dict(self.columns).get(field)
        return field if column is None else f"Column {column!r} ({field})"

    def noting(self, *notes: str) -> "Source":
        """Return a copy with more sentences for the summary."""
        distinct_notes = dict.fromkeys([*self.notes, *notes])
        return dataclasses.replace(self, notes=tuple(distinct_notes))

    def doubting(self, *doubts: Doubt) -> "Source":
        """Return a copy with more findings, which have been warned of."""
        distinct_doubts = dict.fromkeys([*self.doubts, *doubts])
        return dataclasses.replace(self, doubts=tuple(distinct_doubts))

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
        in_any_column = mask.reshape(len(mask), -1).any(axis=1)
        positions = np.flatnonzero(in_any_column)
        labels = positions if self.row_labels is None else self.row_labels[positions]
        plural = "s" if len(labels) > 1 else ""
        return f"{self.row_word}{plural} {listing(labels)}"

    def subset(self, keep: AnyArray) -> "Source":
        """Return the source of the rows where `keep` holds."""
        labels = np.arange(len(keep)) if self.row_labels is None else self.row_labels
        return dataclasses.replace(self, row_labels=labels[keep], with_lost=None)


def uncounted(name: str, reason: str, count: int) -> Step:
    """Return a step whose rows have no known arm."""
    counts = [0] * len(GROUPS)
    counts[OTHER] = int(count)
    return name, reason, *counts


class Tally:
    """A count of the rows that are set aside, each under the first reason that applies to it.

    `groups` has each row's place in `GROUPS`, `steps` has the counts, and `left` marks the rows
    that remain.
    """

    def __init__(self, groups: AnyArray, steps: Iterable[Step]) -> None:
        self.groups = groups
        self.steps = list(steps)
        self.left = np.ones(len(groups), bool)

    def set_aside(self, name: str, reason: str, rows: AnyArray) -> None:
        """Take out, and count, those of `rows` that are still left."""
        rows = rows & self.left
        if not rows.any():
            return
        counts = np.bincount(self.groups[rows], minlength=len(GROUPS))
        self.steps.append((name, reason, *counts.tolist()))
        self.left = self.left & ~rows


def flow_of(trial: AnyTrial) -> tuple[Step, ...]:
    """Return the steps from the rows that were read to those of a concrete trial's estimate."""
    arms = np.where(trial.treated, NEW, STANDARD)
    groups = np.where(trial.current, arms, EARLIER)
    tally = Tally(groups, trial.source.left_out)

    sampling_weights = 1 if trial.sampling_weights is None else trial.sampling_weights
    tally.set_aside("filtered", "a weight of 0", trial.frequencies * sampling_weights == 0)
    if trial.seen is not None:
        tally.set_aside("lost", "no outcome; others are weighted for them", ~trial.seen)
    tally.set_aside("analysed", "", tally.left)

    counts = [_counts_of(step) for step in tally.steps]
    totals = [sum(in_group) for in_group in zip(*counts, strict=True)]
    all_rows = ("read", "", *totals)
    return all_rows, *tally.steps


def named_steps(steps: Sequence[Step]) -> list[dict[str, Any]]:
    """Return each step's values by name, with the total of its rows."""
    names = ("step", "reason", *GROUPS)
    return [dict(zip(names, step, strict=True), total=sum(_counts_of(step))) for step in steps]


def _counts_of(step: Step) -> Sequence[int]:
    """Return a step's number of rows in each of `GROUPS`."""
    return step[2:]
