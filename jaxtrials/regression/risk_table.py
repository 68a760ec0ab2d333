"""One group's Kaplan-Meier curve as a table of concrete counts, which can be stored."""

import numpy as np

from jaxtrials.data import AnyArray
from jaxtrials.engine.numerics.distributions import critical_value
from jaxtrials.engine.record import Record
from jaxtrials.regression.kaplan_meier import with_tolerance


class RiskTable(Record, kind="risk_table"):
    """One group's counts at each of its distinct times, in NumPy, so with nothing to compile.

    A patient who is censored at the time of an event is still at risk of it.
    """

    time: AnyArray
    events: AnyArray
    censored: AnyArray

    @classmethod
    def of(cls, time: AnyArray, event: AnyArray, weights: AnyArray) -> "RiskTable":
        """Count the rows that have weight."""
        present = weights > 0
        distinct_times, time_index = np.unique(time[present], return_inverse=True)
        events = np.bincount(time_index, (weights * event)[present])
        censored = np.bincount(time_index, (weights * (1 - event))[present])
        return cls(time=distinct_times, events=events, censored=censored)

    @property
    def at_risk(self) -> AnyArray:
        """How many were still followed just before each time."""
        leaving = self.events + self.censored
        return np.cumsum(leaving[::-1])[::-1]

    @property
    def survival(self) -> AnyArray:
        """The product-limit estimate just after each time."""
        return np.cumprod(1 - self.events / self.at_risk)

    @property
    def se(self) -> AnyArray:
        """Greenwood's standard error of `survival`, which is 0 where that is 0 or 1."""
        survivors = self.at_risk - self.events
        terms = self.events / (self.at_risk * np.where(survivors > 0, survivors, np.inf))
        return self.survival * np.sqrt(np.cumsum(terms))

    def band(self, level: float) -> tuple[AnyArray, AnyArray]:
        """Return pointwise limits from the log of survival, as R's survfit does; NaN at 0."""
        survival = self.survival
        se_of_log = self.se / np.where(survival > 0, survival, np.nan)
        factor = np.exp(critical_value(level) * se_of_log)
        return survival / factor, np.minimum(survival * factor, 1)

    def passed(self, time: float) -> int:
        """Return how many of the distinct times have come by `time`."""
        return int(np.sum(self.time <= with_tolerance(np.float64(time))))

    def at_risk_at(self, times: AnyArray) -> AnyArray:
        """Return how many were followed to each of any `times`."""
        n_earlier = np.searchsorted(with_tolerance(self.time), times)
        return np.append(self.at_risk, 0)[n_earlier]


def with_exact_ties(times: AnyArray) -> AnyArray:
    """Give times that differ only by rounding the least of their values."""
    distinct_times, time_index = np.unique(times, return_inverse=True)
    starts_group = np.append(True, distinct_times[1:] > with_tolerance(distinct_times[:-1]))
    group = np.cumsum(starts_group) - 1
    return distinct_times[starts_group][group[time_index]]
