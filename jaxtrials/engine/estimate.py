"""An estimate's intervals, its p-value, and its gap from another. Concrete or traced alike."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxtrials.data import AnyArray, Trial
from jaxtrials.engine.numerics.algebra import divided, square_root
from jaxtrials.engine.numerics.distributions import (
    Interval,
    array_module,
    critical_value,
    two_sided_p,
)
from jaxtrials.engine.runtime.gradients import where_finite
from jaxtrials.engine.variance import degrees_of_freedom, sandwich

MISS = 1.96  # An estimate misses a reference value if their gap exceeds so many standard errors.
_ELLIPSE_POINTS = 720


class Estimate(NamedTuple):
    """A value with its errors, all in its own units.

    Attributes:
        se: The total standard error, which includes the `allowance` for extrapolation.
        scale: The scale on which the value is taken to be normal: "linear", "log" or "logit".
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
        return cls(
            value=value,
            se=square_root(variance + allowance**2),
            allowance=allowance,
            scale=scale,
            df=degrees_of_freedom(trial),
            influence=influence,
            trial=trial,
        )

    def among(self, whole: Trial, rows: AnyArray) -> "Estimate":
        """Restate a concrete estimate from some `rows` of a trial as one from the `whole` of it.

        The other rows have no influence on it.
        """
        influence = np.zeros(len(whole.y))
        influence[rows] = self.influence
        return self.of(self.value, influence, whole, allowance=self.allowance, scale=self.scale)

    def on_normal_scale(self) -> "Estimate":
        """Return the logarithm or the log odds, by the delta method, where that is the scale."""
        if self.scale == "linear":
            return self
        # The derivative of `back`, at this value.
        slope = self.value if self.scale == "log" else self.value * (1 - self.value)

        def rescaled(error: AnyArray) -> AnyArray:
            return None if error is None else divided(error, slope)

        return self._replace(
            value=self.forward(self.value),
            se=rescaled(self.se),
            allowance=rescaled(self.allowance),
            influence=rescaled(self.influence),
            scale="linear",
        )

    def forward(self, values: AnyArray) -> AnyArray:
        """Take values to the scale on which they are normal."""
        if self.scale == "linear":
            return values
        xp = array_module(values)
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = values if self.scale == "log" else divided(values, 1 - values)
            return where_finite(xp.log, ratios)

    def back(self, values: AnyArray) -> AnyArray:
        """Undo `forward`."""
        if self.scale == "linear":
            return values
        xp = array_module(values)
        with np.errstate(over="ignore"):
            logs = values if self.scale == "log" else -xp.logaddexp(0, -values)
            return where_finite(xp.exp, logs)

    def __sub__(self, other: "Estimate") -> "Estimate":
        """Return the difference on the normal scale.

        The two come from the same patients, but their allowances are taken to be independent.
        """
        first = self.on_normal_scale()
        second = other.on_normal_scale()
        return self.of(
            value=first.value - second.value,
            influence=first.influence - second.influence,
            trial=first.trial,
            allowance=square_root(first.allowance**2 + second.allowance**2),
        )

    @property
    def z(self) -> AnyArray:
        """How many standard errors it lies from 0 on the normal scale, as from a ratio of 1."""
        normal = self.on_normal_scale()
        return divided(normal.value, normal.se)

    @property
    def p_value(self) -> AnyArray:
        """The two-sided p-value of `z`."""
        return two_sided_p(self.z, self.df)

    def conf_int(self, level: float = 0.95) -> Interval:
        """Return the limits, which are symmetric on the normal scale."""
        normal = self.on_normal_scale()
        margin = critical_value(level, self.df) * normal.se
        with np.errstate(invalid="ignore"):
            return self.back(normal.value - margin), self.back(normal.value + margin)

    def widened(self, low: AnyArray, high: AnyArray, level: float) -> Interval:
        """Add the allowance, in quadrature, to each half of an interval for sampling error."""
        xp = array_module(self.value, self.allowance, low, high)
        normal = self.on_normal_scale()
        margin = critical_value(level, self.df) * normal.allowance
        centre = xp.clip(normal.value, self.forward(low), self.forward(high))

        def moved_out(limit: AnyArray, direction: int) -> AnyArray:
            with np.errstate(invalid="ignore"):
                half_width = where_finite(xp.hypot, self.forward(limit) - centre, margin)
                moved = self.back(centre + direction * half_width)
                # A limit at the edge of the scale, or beyond it, stays as it is.
                can_move = (margin > 0) & (half_width > 0)
                return xp.where(can_move, moved, limit)[()]

        return moved_out(low, direction=-1), moved_out(high, direction=1)


def boundary(accepts: Callable[[float], bool], inside: float, outside: float) -> float:
    """Return the last accepted value on the way from `inside` to `outside`, by bisection."""
    for _ in range(100):
        middle = (inside + outside) / 2
        if accepts(middle):
            inside = middle
        else:
            outside = middle
    return inside


def reciprocal(low: AnyArray, high: AnyArray) -> Interval:
    """Return the smallest interval that holds 1 / value for every value from low to high."""
    xp = array_module(low, high)
    spans_zero = low * high <= 0
    least = xp.where(spans_zero, -xp.inf, divided(1.0, high))
    most = xp.where(spans_zero, xp.inf, divided(1.0, low))
    return least[()], most[()]


def difference_of_risks(risks: AnyArray, cov: AnyArray, critical: AnyArray) -> Interval:
    """Return the range of p1 - p0 over the ellipse that their log odds' Wald test accepts.

    So it excludes 0 just where the test that the log odds are equal rejects. The last axis of
    `risks` holds p1 and p0, and any other axes are a batch.
    """
    xp = array_module(risks, cov, critical)
    errors = xp.sqrt(xp.stack([cov[..., 0, 0], cov[..., 1, 1]], axis=-1))
    product_of_errors = errors[..., :1] * errors[..., 1:]
    correlation = cov[..., :1, 1:] / product_of_errors[..., None]
    correlation = xp.clip(correlation, -1 + 1e-12, 1 - 1e-12)

    # The ellipse is critical * (se1 cos(t), se0 cos(t + arccos(correlation))), for all angles t.
    # From here on the axes are (..., arm, angle).
    angles = np.linspace(0, 2 * np.pi, _ELLIPSE_POINTS, endpoint=False)
    angles = np.expand_dims(angles, tuple(range(risks.ndim)))
    phases = xp.concatenate([0 * correlation, xp.arccos(correlation)], axis=-2)
    critical = xp.broadcast_to(critical, risks.shape[:-1])
    offsets = critical[..., None, None] * errors[..., None] * xp.cos(angles + phases)

    # An offset goes to the scale of log odds as a standard error does, by the delta method.
    centre = Estimate(value=risks[..., None], se=offsets, scale="logit")
    log_odds = centre.on_normal_scale()
    risks_on_ellipse = centre.back(log_odds.value + log_odds.se)

    differences = risks_on_ellipse[..., 0, :] - risks_on_ellipse[..., 1, :]
    return differences.min(axis=-1), differences.max(axis=-1)


def fieller(values: AnyArray, cov: AnyArray, critical: AnyArray) -> Interval:
    """Return the quotients r for which top - r bottom passes a Wald test (Fieller 1954).

    Where the bottom might be 0 they are unbounded, and so is this interval.
    """
    xp = array_module(values, cov, critical)
    top = values[..., 0]
    bottom = values[..., 1]

    # The limits are the roots of a r^2 - 2 b r + c.
    a = bottom**2 - critical**2 * cov[..., 1, 1]
    b = top * bottom - critical**2 * cov[..., 0, 1]
    c = top**2 - critical**2 * cov[..., 0, 0]
    is_unbounded = a <= 0

    # Where the roots are not used, 1 stands in, so that gradients stay finite.
    discriminant = xp.where(is_unbounded, 1, abs(b**2 - a * c))
    a = xp.where(is_unbounded, 1, a)
    root = square_root(discriminant)

    low = xp.where(is_unbounded, -xp.inf, (b - root) / a)
    high = xp.where(is_unbounded, xp.inf, (b + root) / a)
    return low[()], high[()]
