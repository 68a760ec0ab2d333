"""Bootstrap confidence intervals (Efron and Tibshirani 1993, chapters 12-14).

Replicates are NaN where they failed. All functions take concrete or traced values.
"""

import numpy as np

from jaxtrials.data.arrays import AnyArray
from jaxtrials.engine.numerics.distributions import (
    array_module,
    critical_value,
    normal_cdf,
    normal_quantile,
)

Interval = tuple[AnyArray, AnyArray]


def reciprocal(low: AnyArray, high: AnyArray) -> Interval:
    """Return the smallest interval that holds 1 / value for every value from low to high."""
    xp, spans_zero = array_module(low, high), low * high <= 0
    with np.errstate(divide="ignore"):
        return xp.where(spans_zero, -xp.inf, 1 / high)[()], xp.where(spans_zero, xp.inf, 1 / low)[
            ()
        ]


def on_logit_scale(probability: AnyArray, margin: AnyArray) -> Interval:
    """Return probability +- margin, as it is by the delta method for the log odds."""
    xp, rest = array_module(probability, margin), 1 - probability
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        factor = xp.exp(margin / (probability * rest))
        return probability / (probability + rest * factor), probability / (
            probability + rest / factor
        )


def widened(estimate: AnyArray, low: AnyArray, high: AnyArray, margin: AnyArray) -> Interval:
    """Return the limits with an independent error's margin added to each half, in quadrature."""
    xp = array_module(estimate, low, high, margin)
    centre = xp.clip(estimate, low, high)
    return centre - xp.hypot(centre - low, margin), centre + xp.hypot(high - centre, margin)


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
    pivots = (replicates - estimate) / xp.where(xp.isnan(errors), 0, errors)
    low, high = percentile(xp.clip(pivots, -1e30, 1e30), level)
    return estimate - se * high, estimate - se * low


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
    stretch = 1 - acceleration * shifted
    defined = xp.isfinite(bias) & xp.all(stretch > 0) & (xp.nanstd(replicates) > close)
    plain = xp.array([1 - level, 1 + level]) / 2
    adjusted = normal_cdf(xp.where(defined, bias + shifted / stretch, 0))
    low, high = xp.nanquantile(replicates, xp.where(defined, adjusted, plain))
    return (low, high), defined
