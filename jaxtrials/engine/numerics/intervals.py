"""Confidence intervals: on other scales, and from a bootstrap (Efron and Tibshirani 1993).

Replicates are NaN where they failed. All functions take concrete or traced values.
"""

import operator

import numpy as np

from jaxtrials.data.arrays import AnyArray
from jaxtrials.engine.numerics.distributions import (
    array_module,
    critical_value,
    normal_cdf,
    normal_quantile,
)
from jaxtrials.engine.numerics.scaling import square_root
from jaxtrials.engine.runtime.slopes import where_finite

Interval = tuple[AnyArray, AnyArray]
_ANGLES = 720
_MOST_LOG_ODDS = 80.0


def reciprocal(low: AnyArray, high: AnyArray) -> Interval:
    """Return the smallest interval that holds 1 / value for every value from low to high."""
    xp, spans_zero = array_module(low, high), low * high <= 0
    with np.errstate(divide="ignore"):
        least, most = (where_finite(operator.truediv, 1, limit) for limit in (high, low))
    return xp.where(spans_zero, -xp.inf, least)[()], xp.where(spans_zero, xp.inf, most)[()]


def on_logit_scale(probability: AnyArray, margin: AnyArray) -> Interval:
    """Return probability +- margin, as it is by the delta method for the log odds."""
    xp = array_module(probability, margin)

    def moved(p: AnyArray, by: AnyArray) -> AnyArray:
        # Beyond this the limit is 0 or 1 to rounding, and the slope would overflow.
        return p / (p + (1 - p) * xp.exp(xp.minimum(by / (p * (1 - p)), _MOST_LOG_ODDS)))

    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return where_finite(moved, probability, margin), where_finite(moved, probability, -margin)


def difference_of_risks(risks: AnyArray, cov: AnyArray, critical: AnyArray) -> Interval:
    """Return the range of p1 - p0 over the ellipse that their log odds' Wald test accepts.

    So it excludes 0 just where the test that the log odds are equal rejects.
    """
    xp = array_module(risks, cov, critical)
    errors = xp.sqrt(xp.stack([cov[..., 0, 0], cov[..., 1, 1]], axis=-1))
    together = xp.clip(
        cov[..., :1, 1:] / (errors[..., :1] * errors[..., 1:])[..., None], -1 + 1e-12, 1 - 1e-12
    )
    angles = np.linspace(0, 2 * np.pi, _ANGLES, endpoint=False).reshape(*[1] * risks.ndim, -1)
    turns = xp.concatenate([angles + 0 * together, angles + xp.arccos(together)], axis=-2)
    critical = xp.broadcast_to(critical, risks.shape[:-1])
    margins = critical[..., None, None] * errors[..., None] * xp.cos(turns)
    moved = on_logit_scale(risks[..., None], margins)[1]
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


def widened(estimate: AnyArray, low: AnyArray, high: AnyArray, margin: AnyArray) -> Interval:
    """Return the limits with an independent error's margin added to each half, in quadrature."""
    xp = array_module(estimate, low, high, margin)
    centre = xp.clip(estimate, low, high)
    below, above = (where_finite(xp.hypot, half, margin) for half in (centre - low, high - centre))
    return centre - below, centre + above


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
    pivots = where_finite(operator.truediv, replicates - estimate, errors)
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
    bias = normal_quantile(below / (2 * xp.sum(~xp.isnan(replicates))))
    shifted = bias + critical_value(level) * xp.array([-1.0, 1.0])
    shifted = xp.where(xp.isfinite(bias), shifted, 0)
    stretch = 1 - acceleration * shifted
    defined = xp.isfinite(bias) & xp.all(stretch > 0) & (xp.nanstd(replicates) > close)
    plain = xp.array([1 - level, 1 + level]) / 2
    adjusted = normal_cdf(xp.where(defined, bias + shifted / stretch, 0))
    low, high = xp.nanquantile(replicates, xp.where(defined, adjusted, plain))
    return (low, high), defined
