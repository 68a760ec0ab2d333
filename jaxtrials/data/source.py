"""Where a trial's numbers came from, so that messages can name columns and rows."""

import dataclasses
from typing import Any

import numpy as np

from jaxtrials.data.arrays import AnyArray
from jaxtrials.data.errors import Doubt, listing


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
    left_out: tuple[tuple[Any, ...], ...] = ()  # Steps of the flow: see `data/flow.py`.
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
