"""Where a trial's numbers came from, and who was left out, in which arm and why."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np

from jaxtrials.data.arrays import AnyArray
from jaxtrials.data.errors import Doubt, listing
from jaxtrials.data.patients import (
    GROUPS,
    OTHER,
    Patients,
    has_weight,
    plain_counts,
)

# A `Trial`. The modules that check one as it is built cannot import it.
AnyTrial: TypeAlias = Any

# One step of a trial's flow: its name, its reason, and then its number of patients in each group.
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
    # Of the standard and the new arm's patients, those who were left out for a missing value, and
    # those of them who miss the outcome.
    n_incomplete: tuple[float, ...] = (0, 0)
    n_no_outcome: tuple[float, ...] = (0, 0)
    rows_are_visits: bool = False  # Whether the clusters are patients, some with several rows.
    precision: str | None = None  # Of x as it was given, if that was less than double.
    row_word: str = "row"  # What messages call a row, such as "line".
    # False for a user-defined model, which might count rows of weight zero.
    may_be_padded: bool = dataclasses.field(default=True, compare=False)
    row_labels: AnyArray = dataclasses.field(default=None, compare=False, repr=False)
    formula: Any = dataclasses.field(default=None, compare=False, repr=False)
    # The place in `GROUPS` of each row of the frame, and then of each patient absent from it.
    groups: AnyArray = dataclasses.field(default=None, compare=False, repr=False)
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
        return dataclasses.replace(
            self,
            row_labels=labels[keep],
            with_lost=None,
            groups=None,
            n_incomplete=(0, 0),
            n_no_outcome=(0, 0),
        )


def uncounted(name: str, reason: str, count: int) -> Step:
    """Return a step whose patients have no known arm."""
    counts = [0] * len(GROUPS)
    counts[OTHER] = int(count)
    return name, reason, *counts


class Tally:
    """A count of the patients who are set aside, each under the reason that takes their last row.

    `steps` has the counts, and `left` marks the rows that remain.
    """

    def __init__(self, patients: Patients, steps: Iterable[Step] = ()) -> None:
        self.patients = patients
        self.steps = list(steps)
        self.left = np.ones(len(patients.groups), bool)

    def set_aside(self, name: str, reason: str, rows: AnyArray) -> None:
        """Take out those of `rows` that are still left, and count the patients who go with them."""
        if not (rows & self.left).any():
            return
        before = self.patients.count(self.left)
        self.left = self.left & ~rows
        gone = before - self.patients.count(self.left)
        self.steps.append((name, reason, *plain_counts(gone)))


def flow_of(trial: AnyTrial) -> tuple[Step, ...]:
    """Return the steps from the patients who were read to those of a concrete trial's estimate."""
    tally = Tally(Patients.of(trial), trial.source.left_out)
    tally.set_aside("filtered", "a weight of 0", ~has_weight(trial))
    if trial.seen is not None:
        tally.set_aside("lost", "no outcome; others are weighted for them", ~trial.seen)
    tally.set_aside("analysed", "", tally.left)

    totals = np.sum([_counts_of(step) for step in tally.steps], axis=0)
    everyone = ("read", "", *plain_counts(totals))
    return everyone, *tally.steps


def named_steps(steps: Sequence[Step]) -> list[dict[str, Any]]:
    """Return each step's values by name, with the total of its patients."""
    names = ("step", "reason", *GROUPS)
    return [dict(zip(names, step, strict=True), total=sum(_counts_of(step))) for step in steps]


def _counts_of(step: Step) -> Sequence[int]:
    """Return a step's number of patients in each of `GROUPS`."""
    return step[2:]
