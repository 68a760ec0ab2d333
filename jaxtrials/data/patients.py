"""How many patients a trial's rows stand for in each arm."""

import dataclasses
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxtrials.data.arrays import AnyArray

# The groups in which patients are counted. "other" is another arm, or an unknown one.
GROUPS = ("standard", "new", "earlier", "other")
STANDARD, NEW, EARLIER, OTHER = range(len(GROUPS))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Patients:
    """Whom each row stands for. Every count of patients comes from here.

    Attributes:
        groups: Each row's place in `GROUPS`.
        weights: How many patients each row stands for, if not one.
        ids: If the rows are visits, a number for each row's patient. Each then counts once.
    """

    groups: AnyArray
    weights: AnyArray = None
    ids: AnyArray = None

    @classmethod
    def of(cls, trial: Any) -> "Patients":
        """Return the patients of a concrete trial."""
        arms = np.where(trial.treated, NEW, STANDARD)
        return cls(
            groups=np.where(trial.current, arms, EARLIER),
            weights=trial.weights,
            ids=trial.cluster if trial.source.rows_are_visits else None,
        )

    def in_each_row(self, rows: AnyArray) -> AnyArray:
        """Return how many patients each of `rows` adds, and 0 for the other rows."""
        if self.ids is not None:
            return 1.0 * self._first_visits(rows)
        if not self.are_tabulated:
            return 1.0 * rows
        # A row whose weight is unknown is at least one patient.
        return np.where(np.isfinite(self.weights), self.weights, 1) * rows

    @property
    def are_tabulated(self) -> bool:
        """Whether weights count the patients. Weights of only 0 and 1 just choose among them."""
        if self.weights is None or self.ids is not None:
            return False
        known = np.asarray(self.weights)[np.isfinite(self.weights)]
        return not np.isin(known, (0, 1)).all()

    def count(self, rows: AnyArray) -> AnyArray:
        """Return the number of patients who have any of `rows`, in each of `GROUPS`."""
        return np.bincount(self.groups, self.in_each_row(rows), minlength=len(GROUPS))

    def _first_visits(self, rows: AnyArray) -> AnyArray:
        """Mark each patient's first of `rows` in each arm. In a crossover they are in both."""
        ids = np.asarray(self.ids)
        has_arm = self.groups != OTHER
        is_counted_elsewhere = ~has_arm & np.isin(ids, ids[has_arm])
        positions = np.flatnonzero(rows & ~is_counted_elsewhere)

        keys = ids.astype(np.int64) * len(GROUPS) + self.groups
        _, firsts = np.unique(keys[positions], return_index=True)
        is_first = np.zeros(len(ids), bool)
        is_first[positions[firsts]] = True
        return is_first


def plain_counts(counts: Iterable[float]) -> tuple[float, ...]:
    """Return counts as Python's numbers, which are integers where they are whole."""
    rounded = [round(float(count), 9) for count in counts]
    return tuple(int(count) if count.is_integer() else count for count in rounded)


class Arm(NamedTuple):
    """The numbers of an arm's patients.

    Attributes:
        allocated: All but those who were left out on request.
        no_outcome: Those who lack the outcome, whether or not they lack anything else.
        weighted_for: Those without an outcome for whom the analysed are weighted.
    """

    allocated: float
    analysed: float
    no_outcome: float
    weighted_for: float


def arms_of(trial: Any) -> tuple[Arm, Arm]:
    """Return the numbers of patients in a concrete trial's standard arm and its new one."""
    patients = Patients.of(trial)
    seen = True if trial.seen is None else trial.seen
    in_trial = patients.count(has_weight(trial))
    analysed = patients.count(has_weight(trial) & seen)
    weighted_for = in_trial - analysed

    standard, new = (
        Arm(
            allocated=float(in_trial[group] + trial.source.n_incomplete[group]),
            analysed=float(analysed[group]),
            no_outcome=float(weighted_for[group] + trial.source.n_no_outcome[group]),
            weighted_for=float(weighted_for[group]),
        )
        for group in (STANDARD, NEW)
    )
    return standard, new


def has_weight(trial: Any) -> AnyArray:
    """Return the rows of a concrete trial that have no weight of 0."""
    sampling_weights = 1 if trial.sampling_weights is None else trial.sampling_weights
    return np.asarray(trial.frequencies * sampling_weights != 0)
