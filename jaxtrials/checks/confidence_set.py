"""A confidence set that keeps its level however weakly the effect is identified."""

from typing import Any

import numpy as np

from jaxtrials.checks.anderson_rubin import profile_statistic
from jaxtrials.data import EstimationError, InputError, Trial, require_fraction
from jaxtrials.engine import Fit, Model, Params, Result, picked, quiet_fit, require_methods
from jaxtrials.engine.display import Block, Table, number
from jaxtrials.engine.runtime.tracing import require_concrete

# The effect is estimate + se tan(angle), so that infinity is a point like any other.
_ANGLES = np.linspace(-np.pi / 2, np.pi / 2, 181)


class ConfidenceSet(Result, kind="confidence_set"):
    """The effects that the data do not reject. Test a value with `value in result`.

    Attributes:
        intervals: Its pieces, as (low, high) in order. A limit may be infinite, and where the
            model itself is rejected there are no pieces.
        wald: The usual interval at the same level, for contrast.
    """

    intervals: tuple[tuple[float, float], ...]
    level: float
    effect: float
    wald: tuple[float, float]

    @property
    def bounded(self) -> bool:
        """Whether every limit is finite."""
        return bool(np.isfinite(self.intervals).all())

    def __contains__(self, effect: float) -> bool:
        return any(low <= effect <= high for low, high in self.intervals)

    def table(self) -> Table:
        return Table(("low", "high"), self.intervals)

    def headline(self) -> dict[str, Any]:
        return picked(self, "effect", "level", "intervals", "bounded", "wald")

    def blocks(self) -> list[Block]:
        pieces = ", and ".join(map(_in_words, self.intervals))
        if not self.intervals:
            finding = "is empty: the equations disagree at every effect, so the model is rejected"
        elif self.bounded:
            finding = f"is {pieces}"
        else:
            finding = f"is unbounded: {pieces}. These data cannot confine the effect"
        return [
            f"The {100 * self.level:g}% confidence set by test inversion, which holds under weak "
            f"identification, {finding}. The usual interval is {_in_words(self.wald)}."
        ]


def confidence_set(model: Model, trial: Trial, *, level: float = 0.95) -> ConfidenceSet:
    """Return every effect at which the model's equations pass a test that they have mean zero.

    With g the m sums and V their sandwich, both at the values being tested, an effect is kept if

        the least g' V^-1 g over the k other parameters  <=  the chi-squared quantile on m - k df

    This is Anderson and Rubin's (1949) test, in the form of Stock and Wright (2000). It does not
    divide by an estimated Jacobian, so it holds where that is near zero. It needs the model to be
    right; with spare u functions that disagree, the set shrinks and may be empty.

    Args:
        model: `NormalUV`, `PoissonUV` or `AuxiliaryRegression`, or `CrossFitted` of one.

    >>> import numpy as np, jaxtrials as jt
    >>> level, noise, later_noise = np.random.default_rng(0).normal(size=(3, 250))
    >>> x = 2 * level + noise
    >>> y = 2 * level + later_noise - 3 * (x > 1)  # Simulated, with an effect of -3.
    >>> found = jt.confidence_set(jt.NormalUV(), jt.Trial(x=x, y=y, allocation=jt.above(1)))
    >>> -3 in found, found.bounded
    (True, True)
    """
    require_concrete("confidence_set")
    require_fraction("level", level)
    fit = quiet_fit(model, trial)

    require_methods(model, "nonlinear")
    grid = fit.model.nonlinear(fit)
    if grid is None:
        raise InputError(
            "confidence_set takes NormalUV, PoissonUV, AuxiliaryRegression and any model that "
            f"declares `nonlinear`, not {type(model).__name__}. Use conf_int, or the bootstrap."
        )
    return fit.pass_findings_to(confidence_set_of(fit, level=level, grid=grid))


def confidence_set_of(fit: Fit, *, level: float, grid: Params) -> ConfidenceSet:
    """Return the confidence set of a fit. `grid` is what its model's `nonlinear` returns."""
    if any(check.name == "no_variation" for check in fit.account.checks):
        raise EstimationError(
            "The model fits every patient exactly, so there is no test to invert."
        )

    # The test allows for chance alone, so any allowance for extrapolation is added afterwards.
    intervals = []
    for chance_low, chance_high in _accepted_intervals(fit, level, grid):
        low, high = fit.estimate().widened(chance_low, chance_high, level)
        intervals.append((float(low), float(high)))

    wald_low, wald_high = fit.conf_int(level)
    return ConfidenceSet(
        intervals=tuple(intervals),
        level=float(level),
        effect=float(fit.effect),
        wald=(float(wald_low), float(wald_high)),
    )


def _accepted_intervals(fit: Fit, level: float, grid: Params) -> np.ndarray:
    """Return a row (low, high) for each range of effects that the test does not reject."""
    from scipy.optimize import brentq
    from scipy.special import chdtri

    statistic, df = profile_statistic(fit, grid)
    critical = chdtri(df, 1 - level)
    accepted = statistic(_ANGLES) <= critical

    def excess(angle: float) -> float:
        return statistic(np.array([angle]))[0] - critical

    limits = []
    if accepted[0]:
        limits.append(-np.inf)
    for i in np.flatnonzero(accepted[:-1] != accepted[1:]):
        angle = brentq(excess, _ANGLES[i], _ANGLES[i + 1], xtol=1e-10)
        limits.append(float(fit.effect) + float(fit.sampling_se) * float(np.tan(angle)))
    if accepted[-1]:
        limits.append(np.inf)
    return np.reshape(limits, (-1, 2))


def _in_words(interval: tuple[float, float]) -> str:
    low, high = interval
    if np.isinf(low) and np.isinf(high):
        return "every value"
    if np.isinf(low):
        return f"{number(high)} or less"
    if np.isinf(high):
        return f"{number(low)} or more"
    return f"{number(low)} to {number(high)}"
