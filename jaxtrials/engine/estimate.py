"""An estimate's intervals, its p-value, and its gap from another. Concrete or traced alike.

The bootstrap's intervals are Efron and Tibshirani's (1993). Replicates are NaN where they failed.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxtrials.data import AnyArray, Trial
from jaxtrials.engine.numerics import distributions
from jaxtrials.engine.numerics.algebra import square_root
from jaxtrials.engine.numerics.distributions import array_module, critical_value, normal_cdf
from jaxtrials.engine.runtime.gradients import where_finite
from jaxtrials.engine.variance import degrees_of_freedom, sandwich

Interval = tuple[AnyArray, AnyArray]
MISS = 1.96  # An estimate misses an answer that is more standard errors of their gap away.
_ANGLES = 720


class Estimate(NamedTuple):
    """A value with its errors, all in its own units.

    Attributes:
        se: The whole standard error, which holds the `allowance` for extrapolation.
        scale: "linear", "log" or "logit": that on which the value is taken to be normal.
        df: The degrees of freedom of a t distribution, or None for the normal.
        influence: The value's derivative in the count of each of the rows of `trial`.
    """

    value: AnyArray
    se: AnyArray
    allowance: AnyArray = 0.0
    scale: str = "linear"
    df: AnyArray = None
    influence: AnyArray = None
    trial: Any = None

    @classmethod
    def of(
        cls,
        value: AnyArray,
        influence: AnyArray,
        trial: Trial,
        allowance: AnyArray = 0.0,
        scale: str = "linear",
    ) -> "Estimate":
        """Return the estimate whose sampling error is the sandwich of its influence values."""
        variance = sandwich(influence[None], trial.frequencies, trial.cluster)[0, 0]
        se, df = square_root(variance + allowance**2), degrees_of_freedom(trial)
        return cls(value, se, allowance, scale, df, influence, trial)

    def among(self, whole: Trial, rows: AnyArray) -> "Estimate":
        """Return a concrete estimate from some `rows` of a trial as one from the whole of it."""
        influence = np.zeros(len(whole.y))
        influence[rows] = self.influence
        return self.of(self.value, influence, whole, self.allowance, self.scale)

    def on_normal_scale(self) -> "Estimate":
        """Return the logarithm or the log odds, by the delta method, where that is the scale."""
        if self.scale == "linear":
            return self
        unit = self.value * (1 if self.scale == "log" else 1 - self.value)
        se, allowance, influence = (
            None if part is None else divided(part, unit)
            for part in (self.se, self.allowance, self.influence)
        )
        normal = self._replace(value=self.forward(self.value), scale="linear")
        return normal._replace(se=se, allowance=allowance, influence=influence)

    def forward(self, values: AnyArray) -> AnyArray:
        """Take values to the scale on which they are normal."""
        if self.scale == "linear":
            return values
        with np.errstate(divide="ignore", invalid="ignore"):
            odds = values if self.scale == "log" else divided(values, 1 - values)
            return where_finite(array_module(values).log, odds)

    def back(self, values: AnyArray) -> AnyArray:
        """Undo `forward`."""
        if self.scale == "linear":
            return values
        xp = array_module(values)
        with np.errstate(over="ignore"):
            logs = values if self.scale == "log" else -xp.logaddexp(0, -values)
            return where_finite(xp.exp, logs)

    def __sub__(self, other: "Estimate") -> "Estimate":
        """Return the gap, on the normal scale. They share patients, but not their allowances."""
        a, b = self.on_normal_scale(), other.on_normal_scale()
        allowance = square_root(a.allowance**2 + b.allowance**2)
        return self.of(a.value - b.value, a.influence - b.influence, a.trial, allowance)

    @property
    def z(self) -> AnyArray:
        """How many standard errors it lies from 0 on the normal scale, as from a ratio of 1."""
        normal = self.on_normal_scale()
        return divided(normal.value, normal.se)

    @property
    def p_value(self) -> AnyArray:
        """Two-sided, for `z`."""
        return distributions.two_sided_p(self.z, self.df)

    def conf_int(self, level: float = 0.95) -> Interval:
        """Return the limits, which are symmetric on the normal scale."""
        normal = self.on_normal_scale()
        margin = critical_value(level, self.df) * normal.se
        with np.errstate(invalid="ignore"):
            return self.back(normal.value - margin), self.back(normal.value + margin)

    def widened(self, low: AnyArray, high: AnyArray, level: float) -> Interval:
        """Return limits for chance alone with the allowance added to each half, in quadrature."""
        xp, normal = array_module(self.value, self.allowance, low, high), self.on_normal_scale()
        margin, ends = critical_value(level, self.df) * normal.allowance, (low, high)
        centre, wider = xp.clip(normal.value, self.forward(low), self.forward(high)), []
        for side, end in zip((-1, 1), ends, strict=True):
            with np.errstate(invalid="ignore"):
                half = where_finite(xp.hypot, self.forward(end) - centre, margin)
                moved = self.back(centre + side * half)
                # A limit at the edge of the scale, or beyond it, stays as it is.
                wider.append(xp.where((margin > 0) & (half > 0), moved, end)[()])
        return wider[0], wider[1]


def divided(top: AnyArray, bottom: AnyArray) -> AnyArray:
    """Divide, with no warning and no gradient where the quotient is not finite."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return where_finite(array_module(top, bottom).divide, top, bottom)


def boundary(accepts: Callable[[float], bool], inside: float, outside: float) -> float:
    """Return the last accepted value on the way from `inside` to `outside`, by halving."""
    for _ in range(100):
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if accepts(middle) else (inside, middle)
    return inside


def reciprocal(low: AnyArray, high: AnyArray) -> Interval:
    """Return the smallest interval that holds 1 / value for every value from low to high."""
    xp, spans_zero = array_module(low, high), low * high <= 0
    least, most = divided(1.0, high), divided(1.0, low)
    return xp.where(spans_zero, -xp.inf, least)[()], xp.where(spans_zero, xp.inf, most)[()]


def difference_of_risks(risks: AnyArray, cov: AnyArray, critical: AnyArray) -> Interval:
    """Return the range of p1 - p0 over the ellipse that their log odds' Wald test accepts.

    So it excludes 0 just where the test that the log odds are equal rejects.
    """
    xp = array_module(risks, cov, critical)
    errors = xp.sqrt(xp.stack([cov[..., 0, 0], cov[..., 1, 1]], axis=-1))
    together = cov[..., :1, 1:] / (errors[..., :1] * errors[..., 1:])[..., None]
    together = xp.clip(together, -1 + 1e-12, 1 - 1e-12)
    angles = np.linspace(0, 2 * np.pi, _ANGLES, endpoint=False).reshape(*[1] * risks.ndim, -1)
    turns = xp.concatenate([angles + 0 * together, angles + xp.arccos(together)], axis=-2)
    critical = xp.broadcast_to(critical, risks.shape[:-1])
    margins = critical[..., None, None] * errors[..., None] * xp.cos(turns)
    each = Estimate(risks[..., None], margins, scale="logit")
    moved = each.back(each.on_normal_scale().value + each.on_normal_scale().se)
    gaps = moved[..., 0, :] - moved[..., 1, :]
    return gaps.min(axis=-1), gaps.max(axis=-1)


def fieller(values: AnyArray, cov: AnyArray, critical: AnyArray) -> Interval:
    """Return the quotients r for which top - r bottom passes a Wald test (Fieller 1954).

    Where the bottom might be 0 they are unbounded, and so is this interval.
    """
    xp, top, bottom = array_module(values, cov, critical), values[..., 0], values[..., 1]
    a = bottom**2 - critical**2 * cov[..., 1, 1]
    b, c = top * bottom - critical**2 * cov[..., 0, 1], top**2 - critical**2 * cov[..., 0, 0]
    bounded = ~(a <= 0)
    a, reach = xp.where(bounded, a, 1), square_root(xp.where(bounded, abs(b**2 - a * c), 1))
    low, high = (b - reach) / a, (b + reach) / a
    return xp.where(bounded, low, -xp.inf)[()], xp.where(bounded, high, xp.inf)[()]


def spread(replicates: AnyArray) -> AnyArray:
    """Return the standard deviation along the last axis, or NaN with under two replicates."""
    xp = array_module(replicates)
    known = ~xp.isnan(replicates)
    count, values = known.sum(axis=-1), xp.where(known, replicates, 0)
    centre = values.sum(axis=-1) / xp.maximum(count, 1)
    squares = (xp.where(known, values - centre[..., None], 0) ** 2).sum(axis=-1)
    return xp.where(count < 2, xp.nan, square_root(squares / xp.maximum(count - 1, 1)))[()]


def percentile(replicates: AnyArray, level: float) -> Interval:
    """Return the central quantiles of the replicates."""
    xp = array_module(replicates)
    low, high = xp.nanquantile(replicates, xp.array([1 - level, 1 + level]) / 2)
    return low, high


def studentized(
    estimate: AnyArray, se: AnyArray, replicates: AnyArray, errors: AnyArray, level: float
) -> Interval:
    """Return estimate - se t, with t the quantiles of (replicate - estimate) / its own error."""
    xp = array_module(estimate, replicates, errors)
    # A replicate with no variance lies at an extreme of t, and still counts.
    errors = xp.where(xp.isnan(errors), 0, errors)
    pivots = divided(replicates - estimate, errors)
    low, high = percentile(xp.clip(pivots, -1e30, 1e30), level)
    below, above = (where_finite(operator.mul, se, t) for t in (high, low))
    return estimate - below, estimate - above


def bias_corrected(
    estimate: AnyArray, replicates: AnyArray, acceleration: AnyArray, level: float
) -> tuple[Interval, AnyArray]:
    """Return the BCa interval and True, or where it is undefined the percentile one and False."""
    xp = array_module(estimate, replicates, acceleration)
    # Ties count half, and a replicate that differs by rounding alone is a tie.
    close = 1e-12 * (abs(estimate) + xp.nanstd(replicates))
    below = xp.sum(replicates < estimate - close) + xp.sum(replicates <= estimate + close)
    bias = distributions.normal_quantile(below / (2 * xp.sum(~xp.isnan(replicates))))
    shifted = bias + critical_value(level) * xp.array([-1.0, 1.0])
    shifted = xp.where(xp.isfinite(bias), shifted, 0)
    stretch = 1 - acceleration * shifted
    defined = xp.isfinite(bias) & xp.all(stretch > 0) & (xp.nanstd(replicates) > close)
    plain = xp.array([1 - level, 1 + level]) / 2
    adjusted = normal_cdf(xp.where(defined, bias + shifted / stretch, 0))
    low, high = xp.nanquantile(replicates, xp.where(defined, adjusted, plain))
    return (low, high), defined
