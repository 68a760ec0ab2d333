"""Confidence intervals: on other scales, and from a bootstrap (Efron and Tibshirani 1993).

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
_ANGLES = 720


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
    margins = xp.asarray(critical)[..., None, None] * errors[..., None] * xp.cos(turns)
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
    a, spread = xp.where(bounded, a, 1), xp.sqrt(xp.where(bounded, abs(b**2 - a * c), 1))
    low, high = (b - spread) / a, (b + spread) / a
    return xp.where(bounded, low, -xp.inf)[()], xp.where(bounded, high, xp.inf)[()]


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
