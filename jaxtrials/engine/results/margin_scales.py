"""The scales that a margin may be on, and the figure of a fit that lies on each."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from jaxtrials.data import AnyArray, InputError, require_choice
from jaxtrials.engine.fitted import Fitted
from jaxtrials.engine.parameters import Params
from jaxtrials.engine.results.summary import is_risk

SCALES = ("difference", "ratio", "odds-ratio")


class _HasDerive(Protocol):
    """A fit or a bootstrap."""

    def derive(self, function: Callable[[Params], Any], *, ratio: bool = False) -> Self: ...


Derivable = TypeVar("Derivable", bound=_HasDerive)

_DIFFERENCES = {
    "mean": "difference in means",
    "change": "difference in means",
    "rate": "difference in rates",
    "survival": "difference in survival",
}
_RATIOS = {"rate": "rate ratio", "risk": "risk ratio"}


class Measure(NamedTuple):
    """A comparison of the treatments, on one of `SCALES`.

    Attributes:
        words: What a sentence calls it, such as "risk ratio".
        parameter: Its name in the result, or None for the odds ratio of the two `risks`.
        is_risk: Whether it is a difference of two probabilities.
    """

    scale: str
    words: str
    parameter: str | None = "effect"
    is_risk: bool = False
    risks: tuple[str, ...] = ()

    def value(self, params: Params) -> AnyArray:
        """Return it, given a fit's parameters."""
        if self.parameter is not None:
            return params[self.parameter]
        new, standard = (params[name] for name in self.risks)
        return new * (1 - standard) / (standard * (1 - new))

    def within(self, result: Derivable) -> tuple[Derivable, str]:
        """Return a result that has it as a parameter, and that parameter's name."""
        if self.parameter is not None:
            return result, self.parameter
        return result.derive(self.value, ratio=True), "effect"


def measure_on(scale: str | None, fit: Fitted) -> Measure:
    """Return a fit's comparison of the treatments on a scale: by default, its effect."""
    return chosen(scale, _measures_of(fit))


def chosen(scale: str | None, measures: list[Measure]) -> Measure:
    """Return the measure on a scale, or by default the first, which is the result's effect."""
    if scale is None:
        return measures[0]
    require_choice("scale", scale, SCALES)
    for measure in measures:
        if measure.scale == scale:
            return measure

    offered = " or ".join(measure.scale for measure in measures)
    raise InputError(
        f"This analysis estimates the {measures[0].words}, and has no interval on the scale "
        f"{scale!r}. Give a margin on the scale {offered} (--margin-scale), or use an analysis "
        "that estimates what the margin is for."
    )


def _measures_of(fit: Fitted) -> list[Measure]:
    """Return the effect, and then any other comparisons that the fit has an interval for."""
    if "log_odds_ratio" in fit.names and fit.estimand.is_ratio:
        return _of_logistic_regression(fit)

    measures = [_effect_of(fit)]
    if fit.estimand.is_ratio or "risk_ratio" not in fit.ratios:
        return measures
    measures.append(Measure(scale="ratio", words="risk ratio", parameter="risk_ratio"))
    if fit.difference_of:
        measures.append(
            Measure(scale="odds-ratio", words="odds ratio", parameter=None, risks=fit.difference_of)
        )
    return measures


def _of_logistic_regression(fit: Fitted) -> list[Measure]:
    standardised = [
        Measure(
            scale="difference",
            words="standardised risk difference",
            parameter="risk_difference",
            is_risk=True,
        ),
        Measure(scale="ratio", words="standardised risk ratio", parameter="risk_ratio"),
    ]
    reported = [measure for measure in standardised if measure.parameter in fit.names]
    return [Measure(scale="odds-ratio", words="odds ratio"), *reported]


def _effect_of(fit: Fitted) -> Measure:
    quantity = str(fit.estimand.quantity)
    if fit.estimand.is_ratio:
        return Measure(scale="ratio", words=_RATIOS.get(quantity, "ratio"))

    compares_risks = is_risk(fit)
    if "mean_standard" in fit.names:  # A t test or an analysis of covariance.
        quantity = "mean"
        compares_risks = fit.is_live and bool(np.isin(fit.trial.y, (0, 1)).all())

    words = _DIFFERENCES.get(quantity, "difference")
    if compares_risks and quantity in ("risk", "mean"):
        words = "risk difference"
    return Measure(scale="difference", words=words, is_risk=compares_risks)
