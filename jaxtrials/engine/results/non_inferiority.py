"""Whether the new treatment is worse than the standard by less than a margin."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxtrials.data.errors import InputError, collected, real, require_choice, warn
from jaxtrials.engine.check import Check, Finding
from jaxtrials.engine.display import PLAIN, Block, Rounding, Table, p_text
from jaxtrials.engine.estimate import Estimate, boundary
from jaxtrials.engine.numerics.distributions import Interval, normal_cdf, normal_quantile
from jaxtrials.engine.record import picked
from jaxtrials.engine.result import Result
from jaxtrials.engine.results.margin_scales import Measure
from jaxtrials.engine.runtime.tracing import require_concrete

_FARTHEST_Z = 8.0  # Beyond this normal quantile, a confidence level rounds to 1.
_LIKE_A_RATIO = 0.5  # A margin of this much, in a difference of risks, was probably a ratio.
_LIKE_A_DIFFERENCE = 0.4  # A ratio's margin as small as this was probably meant as a difference.
_LIKE_POINTS = 3  # So was a round one as large as this, such as 7.5 or 10, in percentage points.


class NonInferiority(Result, kind="non_inferiority"):
    """A one-sided test that the effect lies on the better side of a margin.

    Attributes:
        bound: The effect at the margin: the margin itself, or minus it for a difference of which
            higher is better.
        conf_int: The result's own interval at the level 1 - 2 `alpha`.
        holds: Whether all of that interval is better than `bound`, and so `p_value` < `alpha`.
        scale: That of the margin, the effect and the interval: "difference", "ratio" or
            "odds-ratio". It is None in a result that was stored without one.
        measure: What is tested, in words, such as "standardised risk difference".
        is_main_effect: Whether that is the effect which heads the analysis.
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
    scale: str | None = None
    measure: str = ""
    is_risk: bool = False
    is_main_effect: bool = True
    checks: tuple[Check, ...] = ()

    def table(self) -> Table:
        low, high = self.conf_int
        row = {"effect": self.effect, "low": low, "high": high}
        row |= picked(self, "bound", "p_value", "holds", "scale")
        return Table(columns=tuple(row), rows=[tuple(row.values())])

    def headline(self) -> dict[str, Any]:
        test = ("margin", "scale", "measure", "better", "alpha", "bound")
        answer = ("effect", "conf_int", "p_value", "holds", "is_ratio")
        return picked(self, *test, *answer)

    def blocks(self, show: Rounding = PLAIN) -> list[Block]:
        show = self.rounding(show)
        verdict = "shown" if self.holds else "not shown"
        confidence = 100 - 200 * self.alpha
        lies = "lies" if self.holds else "does not lie"
        side = "below" if self.better == "lower" else "above"
        measure = self.measure or ("ratio" if self.is_ratio else "difference")

        text = (
            f"Non-inferiority is {verdict}, where {self.better} is better. The {measure} is "
            f"{show.amount(self.effect)}, and its {confidence:g}% interval, "
            f"{show.span(*self.conf_int)}, {lies} wholly {side} {self.describe_margin(show)} "
            f"(one-sided {p_text(self.p_value)})."
        )
        if not self.holds:
            text += " That does not show the new treatment to be inferior."
        return [text, *(check.advice for check in self.checks)]

    def rounding(self, show: Rounding) -> Rounding:
        """Return how to write what was tested, given how the analysis's effect is written."""
        if self.is_main_effect or show.se is None:
            return show
        low, high = self.conf_int
        return Rounding(se=(high - low) / 4, in_points=self.is_risk)

    def describe_margin(self, show: Rounding = PLAIN) -> str:
        """Return a phrase such as "the margin of -10 percentage points"."""
        in_points = f"{100 * self.bound:g} percentage points"
        if show.in_points:
            return f"the margin of {in_points}"
        if self.is_risk:
            return f"the margin of {self.bound:g}, or {in_points}"
        return f"the margin of {self.bound:g}"

    def doubting_scale(self, sentence: str, remedy: str) -> "NonInferiority":
        """Warn that the margin may be meant for another scale, and return the test with that."""
        finding = Finding(flag="margin_scale", finding=sentence, remedy=remedy)
        warn(finding.advice)
        return dataclasses.replace(self, checks=(*self.checks, finding.as_check(urgent=True)))


def against_margin(
    effect: Estimate,
    conf_int: Callable[[float], Interval],
    margin: float,
    better: str,
    alpha: float,
    *,
    is_risk: bool,
    least_p: float = 0.0,
    measure: Measure | None = None,
) -> NonInferiority:
    """Test a result by its own `conf_int`, whose p-values are not resolved below `least_p`.

    `measure` names what is tested. Without it, that is just a difference or a ratio.
    """
    require_concrete("non_inferiority")
    if np.ndim(effect.value) or np.isnan(effect.value):
        raise InputError("non_inferiority tests one estimate, and this result has none or several.")
    is_ratio = effect.scale == "log"
    if measure is None:
        scale = "ratio" if is_ratio else "difference"
        measure = Measure(scale=scale, words=scale)
    bound = _bound(margin, better, is_ratio=is_ratio, is_risk=is_risk)
    alpha = _checked_alpha(alpha, least_p)

    level = 1 - 2 * alpha
    low, high = conf_int(level)
    if np.isnan(low) or np.isnan(high):
        raise InputError(
            f"The {measure.words} has no interval on these data, as when all of one arm had the "
            "same outcome, so it cannot be tested. Give a margin on another scale (--margin-scale)."
        )
    holds = bool(high < bound if better == "lower" else low > bound)

    is_wald_interval = (low, high) == effect.conf_int(level)
    if is_wald_interval:
        p_value = _wald_p_value(effect, bound, better)
    else:
        p_value = _p_value_by_inversion(conf_int, bound, better, alpha=alpha, holds=holds)

    test = NonInferiority(
        margin=float(margin),
        better=better,
        alpha=alpha,
        bound=bound,
        effect=float(effect.value),
        conf_int=(float(low), float(high)),
        p_value=max(p_value, least_p),
        holds=holds,
        is_ratio=is_ratio,
        scale=measure.scale,
        measure=measure.words,
        is_risk=is_risk,
        is_main_effect=measure.parameter == "effect",
    )
    return _doubting_implausible_margin(test)


def _doubting_implausible_margin(test: NonInferiority) -> NonInferiority:
    """Return the test, with a doubt if its margin is so wide that it suits another scale."""
    margin = test.margin
    if test.is_risk and margin >= _LIKE_A_RATIO:
        return test.doubting_scale(
            f"The margin of {margin:g} is read as a difference of {100 * margin:g} percentage "
            "points, and not as a ratio. Few results could miss it.",
            'If it is a ratio, give scale="ratio" or "odds-ratio" (--margin-scale).',
        )
    is_like_points = margin >= _LIKE_POINTS and (2 * margin).is_integer()
    if test.is_ratio and (margin <= _LIKE_A_DIFFERENCE or is_like_points):
        return test.doubting_scale(
            f"The margin of {margin:g} is read as the worst acceptable {test.measure}, and not as "
            "a difference. That is unusually wide.",
            'If it is a difference in risk, give scale="difference" (--margin-scale), and 0.1 for '
            "10 percentage points.",
        )
    return test


def _wald_p_value(effect: Estimate, bound: float, better: str) -> float:
    """Return the one-sided p-value of the effect's gap from the bound, on the normal scale."""
    normal = effect.on_normal_scale()
    gap = normal._replace(value=normal.value - effect.forward(np.float64(bound)))
    is_on_better_side = gap.value < 0 if better == "lower" else gap.value > 0
    tail = float(gap.p_value / 2)
    return tail if is_on_better_side else 1 - tail


def _p_value_by_inversion(
    conf_int: Callable[[float], Interval], bound: float, better: str, *, alpha: float, holds: bool
) -> float:
    """Return the one-sided level at which a limit of the interval just reaches the bound."""

    def limit_is_better(z: float) -> bool:
        """Return whether the limit z normal quantiles to the worse side is better than `bound`."""
        level = max(1 - 2 * normal_cdf(-abs(z)), 1e-12)
        low, high = conf_int(level)
        if better == "lower":
            limit = high if z > 0 else low
            return bool(limit < bound)
        limit = high if z < 0 else low
        return bool(limit > bound)

    # The search keeps to one side of alpha, so that the p-value always agrees with `holds`.
    critical_z = -float(normal_quantile(alpha))
    with collected(silent=True):  # The interval at alpha has already given any warning.
        if holds:
            z = boundary(limit_is_better, inside=critical_z, outside=_FARTHEST_Z)
        else:
            z = boundary(limit_is_better, inside=-_FARTHEST_Z, outside=critical_z)
    return float(normal_cdf(-z))


def _checked_alpha(alpha: float, least_p: float) -> float:
    alpha = real("alpha", alpha)
    if not 0 < alpha < 0.5:
        raise InputError(f"alpha is {alpha:g}. Give a one-sided level below 0.5, such as 0.025.")
    if alpha <= least_p:
        raise InputError(f"So few replicates cannot give a p-value below {alpha:g}. Run more.")
    return alpha


def _bound(margin: float, better: str, *, is_ratio: bool, is_risk: bool) -> float:
    """Check the margin, and return the effect that lies on it."""
    require_choice("better", better, ("lower", "higher"))
    margin = real("margin", margin, positive=True)
    if is_ratio:
        _check_ratio_margin(margin, better)
    if is_risk and margin >= 1:
        raise InputError(
            f"margin is {margin:g}, for a difference in risk. Give 0.1 for 10 percentage points, "
            'or for a ratio give scale="ratio" or "odds-ratio" (--margin-scale).'
        )

    if is_ratio or better == "lower":
        return margin
    return -margin


def _check_ratio_margin(margin: float, better: str) -> None:
    is_on_worse_side = margin > 1 if better == "lower" else margin < 1
    if not is_on_worse_side:
        usual = "above 1, such as 1.25" if better == "lower" else "below 1, such as 0.8"
        raise InputError(
            f"margin is {margin:g}, but it is read as a ratio, of which {better} is better. Give "
            f"the worst ratio that is acceptable: one {usual}. For a difference in risk, give "
            'scale="difference" (--margin-scale).'
        )
