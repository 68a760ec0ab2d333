"""Standard errors and intervals from bootstrap replicates (Efron and Tibshirani 1993).

A replicate that failed is NaN, and is left out. The values may be concrete or traced.
"""

import operator

from jaxtrials.data import AnyArray
from jaxtrials.engine.numerics.algebra import divided, square_root
from jaxtrials.engine.numerics.distributions import (
    Interval,
    array_module,
    critical_value,
    normal_cdf,
    normal_quantile,
)
from jaxtrials.engine.runtime.gradients import where_finite


def spread(replicates: AnyArray) -> AnyArray:
    """Return the standard deviation along the last axis, or NaN with under two replicates."""
    xp = array_module(replicates)
    succeeded = ~xp.isnan(replicates)
    count = succeeded.sum(axis=-1)

    values = xp.where(succeeded, replicates, 0)
    mean = values.sum(axis=-1) / xp.maximum(count, 1)
    deviations = xp.where(succeeded, values - mean[..., None], 0)
    variance = (deviations**2).sum(axis=-1) / xp.maximum(count - 1, 1)
    return xp.where(count < 2, xp.nan, square_root(variance))[()]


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
    t_low, t_high = percentile(xp.clip(pivots, -1e30, 1e30), level)

    low = estimate - where_finite(operator.mul, se, t_high)
    high = estimate - where_finite(operator.mul, se, t_low)
    return low, high


def bias_corrected(
    estimate: AnyArray, replicates: AnyArray, acceleration: AnyArray, level: float
) -> tuple[Interval, AnyArray]:
    """Return the BCa interval and True, or where it is undefined the percentile one and False."""
    xp = array_module(estimate, replicates, acceleration)
    sd = xp.nanstd(replicates)

    # Ties count half, and a replicate that differs by rounding alone is a tie.
    tolerance = 1e-12 * (abs(estimate) + sd)
    n_below = xp.sum(replicates < estimate - tolerance)
    n_below_or_tied = xp.sum(replicates <= estimate + tolerance)
    n_succeeded = xp.sum(~xp.isnan(replicates))
    z0 = normal_quantile((n_below + n_below_or_tied) / (2 * n_succeeded))

    # The adjusted levels are Phi(z0 + (z0 + z) / (1 - acceleration (z0 + z))).
    z = critical_value(level) * xp.array([-1.0, 1.0])
    shifted_z = xp.where(xp.isfinite(z0), z0 + z, 0)
    denominator = 1 - acceleration * shifted_z
    is_defined = xp.isfinite(z0) & xp.all(denominator > 0) & (sd > tolerance)
    adjusted_levels = normal_cdf(xp.where(is_defined, z0 + shifted_z / denominator, 0))

    percentile_levels = xp.array([1 - level, 1 + level]) / 2
    levels = xp.where(is_defined, adjusted_levels, percentile_levels)
    low, high = xp.nanquantile(replicates, levels)
    return (low, high), is_defined
