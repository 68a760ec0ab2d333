"""What one arm's Kaplan-Meier curve gives: its survival at a horizon, and its median."""

import math
from typing import NamedTuple

import numpy as np

from jaxtrials.data import AnyArray
from jaxtrials.engine.numerics.distributions import critical_value
from jaxtrials.regression.risk_table import RiskTable

_ROUNDING = 1e-9


class AtHorizon(NamedTuple):
    """An arm's survival with Greenwood's standard error, its events so far, and those at risk."""

    survival: float
    se: float
    events: int
    at_risk: int

    @classmethod
    def of(cls, curve: RiskTable, horizon: float) -> "AtHorizon":
        """Read a curve at the horizon. An event at the horizon itself counts."""
        passed = curve.passed(horizon)
        return cls(
            survival=float(np.append(1, curve.survival)[passed]),
            se=float(np.append(0, curve.se)[passed]),
            events=int(curve.events[:passed].sum()),
            at_risk=int(curve.at_risk_at(horizon)),
        )

    @property
    def is_uniform(self) -> bool:
        """Whether survival is 0 or 1, where Greenwood's standard error is 0."""
        return self.survival in (0, 1)

    def conf_int(self, level: float) -> tuple[float, float]:
        """Return limits from the log of survival or, where that is 0 or 1, Wilson's."""
        if self.is_uniform:
            return self.wilson(level)
        factor = math.exp(critical_value(level) * self.se / self.survival)
        return self.survival / factor, min(self.survival * factor, 1.0)

    def wilson(self, level: float) -> tuple[float, float]:
        """Return Wilson's limits, for as many uncensored patients as would be equally precise."""
        survival = self.survival
        size = self._effective_size()
        z = float(critical_value(level))
        centre = (size * survival + z**2 / 2) / (size + z**2)
        margin = z * math.sqrt(size * survival * (1 - survival) + z**2 / 4) / (size + z**2)
        return max(centre - margin, 0.0), min(centre + margin, 1.0)

    def _effective_size(self) -> float:
        if self.survival == 1:
            return self.at_risk
        if self.survival == 0:
            return self.events
        return self.survival * (1 - self.survival) / self.se**2


def newcombe(standard: AtHorizon, new: AtHorizon, level: float) -> tuple[float, float]:
    """Return limits for the difference from the arms' Wilson limits (Newcombe 1998)."""
    low_standard, high_standard = standard.wilson(level)
    low_new, high_new = new.wilson(level)
    difference = new.survival - standard.survival
    below = math.hypot(new.survival - low_new, high_standard - standard.survival)
    above = math.hypot(high_new - new.survival, standard.survival - low_standard)
    return difference - below, difference + above


class Median(NamedTuple):
    """The times at which a curve and its two limits fall to a half; NaN where one does not."""

    time: float
    low: float
    high: float

    @classmethod
    def of(cls, curve: RiskTable, level: float) -> "Median":
        """Read the median and its interval from a curve and its pointwise band."""
        low, high = curve.band(level)
        return cls(
            time=_time_of_half(curve.time, curve.survival),
            low=_time_of_half(curve.time, low),
            high=_time_of_half(curve.time, high),
        )


def _time_of_half(times: AnyArray, survival: AnyArray) -> float:
    """Return when a curve falls to a half, or the middle of a step that is just a half high."""
    reached = times[survival <= 0.5 + _ROUNDING]
    if not len(reached):
        return math.nan
    passed = times[survival < 0.5 - _ROUNDING]
    end = passed[0] if len(passed) else reached[0]
    return float(reached[0] + end) / 2
