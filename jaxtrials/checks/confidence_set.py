"""A confidence set that keeps its level however weakly the effect is identified."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxtrials.data import AnyArray, EstimationError, InputError, Trial, require_fraction
from jaxtrials.engine import Fit, Model, Params, Result, picked, quiet_fit, second_moments
from jaxtrials.engine.display import Block, Table, number
from jaxtrials.engine.moment_tests import linearised
from jaxtrials.engine.runtime.tracing import require_concrete

# The effect is estimate + se tan(angle), so that infinity is a point like any other.
_ANGLES = np.linspace(-np.pi / 2, np.pi / 2, 181)
_PLAIN_STEPS, _STEPS = 2, 10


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

    With g the m sums and V their sandwich, both at the parameters on trial, an effect is kept if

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
    if (nonlinear := model.nonlinear(fit)) is None:
        raise InputError(
            "confidence_set takes NormalUV, PoissonUV, AuxiliaryRegression and any model that "
            f"declares `nonlinear`, not {type(model).__name__}. Use conf_int, or the bootstrap."
        )
    return inverted(fit, level, nonlinear)


def inverted(fit: Fit, level: float, nonlinear: Params) -> ConfidenceSet:
    """Return the confidence set of a fit."""
    from scipy.optimize import brentq
    from scipy.special import chdtri

    effect, se = float(fit.effect), float(fit.sampling_se)
    if "no_variation" in {check.name for check in fit.account.checks}:
        raise EstimationError(
            "The model fits every patient exactly, so there is no test to invert."
        )
    statistic, df = _profile(fit, nonlinear)
    critical = chdtri(df, 1 - level)

    def excess(angle: float) -> float:
        return statistic(np.array([angle]))[0] - critical

    kept = statistic(_ANGLES) <= critical
    crossings = [
        effect + se * float(np.tan(brentq(excess, *_ANGLES[i : i + 2], xtol=1e-10)))
        for i in np.flatnonzero(kept[:-1] != kept[1:])
    ]
    limits = [-np.inf] * int(kept[0]) + crossings + [np.inf] * int(kept[-1])
    low, high = fit.conf_int(level)
    # A test of the equations knows nothing of an allowance.
    ends = (fit.estimate().widened(a, b, level) for a, b in np.reshape(limits, (-1, 2)))
    pieces = tuple((float(least), float(most)) for least, most in ends)
    return ConfidenceSet(pieces, float(level), effect, (float(low), float(high)))


def _profile(fit: Fit, nonlinear: Params) -> tuple[Callable[[AnyArray], AnyArray], int]:
    """Return the statistic as a function of the angle, and its degrees of freedom."""
    model, trial, root = fit.live().sized, fit.trial, fit.live().root
    names = np.array([name for name in sorted(root) for _ in range(np.size(root[name]))])
    sums, squares = [], []
    for at in [root | {name: v} for name, grid in nonlinear.items() for v in grid] or [root]:
        terms, slopes = linearised(model, trial, at)
        # But for that one the equations are linear, so they are these columns times a vector.
        on_effect, on_others = names == "effect", ~np.isin(names, ("effect", *nonlinear))
        parts = [terms[..., None], fit.sampling_se * slopes[..., on_effect], slopes[..., on_others]]
        if np.isfinite(columns := np.concatenate(parts, axis=2)).all():
            sums.append(np.tensordot(trial.frequencies, columns, 1))
            squares.append(second_moments(columns, trial).reshape(columns.shape[1:] * 2))
    stacked = np.stack(sums), np.stack(squares)
    df = terms.shape[1] - len(names) + 1
    return lambda angles: _least_on_grid(_least(*stacked, angles)), df


def _least(sums: AnyArray, squares: AnyArray, angles: AnyArray) -> AnyArray:
    """Minimise g' V^-1 g over the linear parameters by Gauss-Newton, at each point and angle."""
    count, m, k = sums.shape
    at = np.zeros((count, len(angles), k))
    at[..., 0], at[..., 1] = np.cos(angles), np.sin(angles)
    weighting = np.broadcast_to(np.eye(k)[0], at.shape)  # To begin with, V at the estimate.
    squares, least = squares.transpose(0, 4, 1, 2, 3).reshape(count, k, -1), np.inf
    for step in range(_STEPS):
        crossed = (weighting @ squares).reshape(*at.shape[:2], m, k, m).swapaxes(2, 3)
        variance = np.einsum("bakmn,bak->bamn", crossed, weighting)
        g, slopes = (at @ sums.swapaxes(1, 2))[..., None], sums[:, None, :, 2:]
        inverse = _inverse(variance)
        if step:
            least = np.fmin(least, np.sum(g * (inverse @ g), axis=(2, 3)))
        if step >= _PLAIN_STEPS:  # V moves with the parameters too.
            slopes = slopes - (crossed[:, :, 2:] @ (inverse @ g)[:, :, None])[..., 0].swapaxes(2, 3)
        weighted = slopes.swapaxes(2, 3) @ inverse
        at[..., 2:] -= (_inverse(weighted @ slopes) @ weighted @ g)[..., 0]
        weighting = at
    return least


def _inverse(matrices: AnyArray) -> AnyArray:
    """Invert positive matrices in any units. A trace of ridge keeps a singular one harmless."""
    scale = np.sqrt(np.maximum(np.diagonal(matrices, axis1=-2, axis2=-1), 1e-150))
    units = scale[..., :, None] * scale[..., None, :]
    return np.linalg.inv(matrices / units + 1e-13 * np.eye(scale.shape[-1])) / units


def _least_on_grid(values: AnyArray) -> AnyArray:
    """Return the least along the first axis, refined by a parabola through its neighbours."""
    best, least = values.argmin(0), values.min(0)
    inside, columns = (best > 0) & (best < len(values) - 1), np.arange(values.shape[1])
    before, after = values[best - inside, columns], values[best + inside, columns]
    return least - (after - before) ** 2 / (8 * np.maximum(before + after - 2 * least, 1e-12))


def _in_words(interval: tuple[float, float]) -> str:
    low, high = interval
    if np.isinf(low):
        return "every value" if np.isinf(high) else f"{number(high)} or less"
    return f"{number(low)} or more" if np.isinf(high) else f"{number(low)} to {number(high)}"
