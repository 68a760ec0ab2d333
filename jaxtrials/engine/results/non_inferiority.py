"""Whether the new treatment is worse than the standard by less than a margin."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxtrials.data.errors import InputError, collected, real, require_choice, warn
from jaxtrials.engine.display import PLAIN, Block, Rounding, Table, p_text
from jaxtrials.engine.estimate import Estimate, Interval, boundary
from jaxtrials.engine.numerics.distributions import normal_cdf, normal_quantile
from jaxtrials.engine.records import Result
from jaxtrials.engine.runtime.tracing import require_concrete

_FARTHEST = 8.0  # In normal quantiles. Beyond it a confidence level rounds to 1.
_LIKE_A_DIFFERENCE = 0.4


class NonInferiority(Result, kind="non_inferiority"):
    """A one-sided test that the effect lies on the better side of a margin.

    Attributes:
        bound: The effect at the margin: the margin itself, or minus it for a difference of which
            higher is better.
        conf_int: The result's own interval at the level 1 - 2 `alpha`.
        holds: Whether all of that interval is better than `bound`, and so `p_value` < `alpha`.
    """

    margin: float
    better: str
    alpha: float
    bound: float
    effect: float
    conf_int: tuple[float, float]
    p_value: float
    holds: bool
    is_ratio: bool

    def table(self) -> Table:
        row = self.effect, *self.conf_int, self.bound, self.p_value, self.holds
        return Table(("effect", "low", "high", "bound", "p_value", "holds"), [row])

    def headline(self) -> dict[str, Any]:
        return dict(vars(self))

    def blocks(self, show: Rounding = PLAIN) -> list[Block]:
        side = "below" if self.better == "lower" else "above"
        caution = "" if self.holds else " That does not show the new treatment to be inferior."
        return [
            f"Non-inferiority is {'shown' if self.holds else 'not shown'}, where {self.better} is "
            f"better: the {100 - 200 * self.alpha:g}% interval, {show.span(*self.conf_int)}, "
            f"{'lies' if self.holds else 'does not lie'} wholly {side} the margin of "
            f"{self.bound * show.factor:g}{' for the ratio' * self.is_ratio} "
            f"(one-sided {p_text(self.p_value)}).{caution}"
        ]


def against_margin(
    effect: Estimate,
    conf_int: Callable[[float], Interval],
    margin: float,
    better: str,
    alpha: float,
    *,
    is_risk: bool,
    least_p: float = 0.0,
) -> NonInferiority:
    """Test a result by its own `conf_int`, whose p-values are not resolved below `least_p`."""
    require_concrete("non_inferiority")
    if np.ndim(effect.value) or np.isnan(effect.value):
        raise InputError("non_inferiority tests one estimate, and this result has none or several.")
    is_ratio = effect.scale == "log"
    bound, alpha = _bound(margin, better, is_ratio, is_risk), real("alpha", alpha)
    if not 0 < alpha < 0.5:
        raise InputError(f"alpha is {alpha:g}. Give a one-sided level below 0.5, such as 0.025.")
    if alpha <= least_p:
        raise InputError(f"So few replicates cannot give a p-value below {alpha:g}. Run more.")
    (low, high), sign = conf_int(1 - 2 * alpha), 1 if better == "lower" else -1
    holds = bool(high < bound if sign > 0 else low > bound)

    def clears(z: float) -> bool:
        """Return whether the limit that lies z normal quantiles to the worse side is better."""
        limits = conf_int(max(1 - 2 * normal_cdf(-abs(z)), 1e-12))
        return bool(sign * (limits[int(sign * z > 0)] - bound) < 0)

    if (low, high) == effect.conf_int(1 - 2 * alpha):
        normal = effect.on_normal_scale()
        gap = normal._replace(value=normal.value - effect.forward(np.float64(bound)))
        p_value = gap.p_value / 2 if sign * gap.value < 0 else 1 - gap.p_value / 2
    else:
        critical = -float(normal_quantile(alpha))
        ends = (critical, _FARTHEST) if holds else (-_FARTHEST, critical)
        with collected(silent=True):  # The interval above has given any warning.
            p_value = normal_cdf(-boundary(clears, *ends))
    figures = float(effect.value), (float(low), float(high)), max(float(p_value), least_p)
    return NonInferiority(float(margin), better, alpha, bound, *figures, holds, is_ratio)


def _bound(margin: float, better: str, is_ratio: bool, is_risk: bool) -> float:
    require_choice("better", better, ("lower", "higher"))
    margin = real("margin", margin, positive=True)
    if is_ratio and (margin <= 1 if better == "lower" else margin >= 1):
        usual = "above 1, such as 1.25" if better == "lower" else "below 1, such as 0.8"
        raise InputError(
            f"margin is {margin:g}, but the effect is a ratio of which {better} is better. Give "
            f"the worst ratio that is acceptable: one {usual}."
        )
    if is_ratio and margin <= _LIKE_A_DIFFERENCE:
        warn(
            f"The effect is a ratio, so margin {margin:g} is read as one, and not as a difference."
        )
    if is_risk and margin >= 1:
        raise InputError(f"margin is {margin:g}, for a risk. Give 0.1 for 10 percentage points.")
    return margin if is_ratio or better == "lower" else -margin
