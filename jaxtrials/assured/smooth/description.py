"""What Smooth declares to the verbs: its options, its estimand, its checks and its words."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, ClassVar, Self

import equinox as eqx
import numpy as np

from jaxtrials.assured.parts import outcomes
from jaxtrials.assured.parts.published import HORIZON
from jaxtrials.assured.smooth import checks, failures, rules
from jaxtrials.assured.smooth.kinds import KINDS
from jaxtrials.assured.smooth.priors import LOG_RATE, MEASUREMENT
from jaxtrials.data import AnyArray, Trial, as_scalar, replaced
from jaxtrials.data.rules import Rule
from jaxtrials.engine import Fitted, Model, Params, Status, number
from jaxtrials.engine.check import Check
from jaxtrials.engine.description import Diagnostics, Flag, Variation
from jaxtrials.regression import contrast

# The two prior sds that a user may fix, and what each means.
_SCALES = {
    "bend": "the prior sd of the change in the curve's slope",
    "heterogeneity": "the prior sd of the effect's slope in {x}",
}


class DescribedSmooth(Model):
    """All of `Smooth` but its equations."""

    needs_allocation: ClassVar[bool] = True
    whole_cohort: ClassVar[bool] = False
    reciprocals: ClassVar[tuple[str, ...]] = ("nnt",)
    designs: ClassVar[tuple[str, ...]] = ("band", "earlier")
    unlisted: ClassVar[tuple[str, ...]] = ("coefficients", "uptake_coefficients")
    flags: ClassVar[tuple[Flag, ...]] = (
        Flag(name="outcome", type=str, help=f"One of {', '.join(KINDS)}; by default, inferred."),
        HORIZON,
        Flag(name="bend", type=float, help=f"{_SCALES['bend'].capitalize()}."),
        Flag(name="heterogeneity", type=float, help="The prior sd of the effect's slope in x."),
    )

    outcome: eqx.AbstractVar[str | None]
    horizon: eqx.AbstractVar[AnyArray]
    is_inferred: eqx.AbstractVar[bool]

    @classmethod
    def candidates(cls, trial: Trial, options: Mapping[str, Any]) -> Iterator[Self]:
        yield cls.from_flags(horizon=options["horizon"])

    def settled(self, trial: Trial) -> Self:
        outcome = self._outcome_on(trial)
        rules.require_matching_times(trial, outcome, self.horizon)
        return self if self.outcome else replaced(self, outcome=outcome)

    def rules(self, trial: Trial) -> Iterator[Rule]:
        for name, sd in self._given_scales().items():
            yield Rule(
                field=name, broken=sd <= 0, problem="is not positive", remedy="Give a prior sd."
            )
        yield from rules.design_rules(trial)
        if self.is_inferred and self.outcome == "measurement":
            yield rules.not_binary_rule(trial)
        yield from rules.outcome_rules(trial, self.outcome, self.horizon)

    @property
    def ratios(self) -> tuple[str, ...]:  # type: ignore[override]
        return KINDS[self.outcome].ratios if self.outcome else ()

    @property
    def probabilities(self) -> tuple[str, ...]:  # type: ignore[override]
        return KINDS[self.outcome].probabilities if self.outcome else ()

    difference_of = probabilities

    @property
    def uses(self) -> tuple[str, ...]:  # type: ignore[override]
        of_outcome = KINDS[self.outcome].columns if self.outcome else ("exposure", "event")
        return ("auxiliary", "covariates", *of_outcome)

    def estimand(self, trial: Trial) -> str:
        return KINDS[self._outcome_on(trial)].quantity

    def explain(self, status: Status, trial: Trial) -> str:
        cause = None
        if status == Status.COLLINEAR:
            cause = failures.repeated_term(trial)
        elif self.outcome == "measurement" and status != Status.INVALID_DATA:
            cause = failures.exact_fit(trial)
        return cause or status.message

    def checks(self, fit: Fitted) -> Iterator[Check]:
        yield checks.curve_fit(fit)
        if self.outcome == "survival":
            yield from outcomes.survival_checks(fit, self.horizon)
        elif self.outcome == "binary":
            yield from checks.uniform_arms(fit.trial)

    def diagnostics(self, trial: Trial, fit: Fitted | None) -> Diagnostics:
        if fit is None or trial.earlier is None:
            return {}  # The check of its curve and the placebo cutoffs test all that it assumes.
        return {"earlier_agrees": partial(checks.earlier_agrees, fit)}

    def scales(self) -> Params:
        constants = MEASUREMENT if self.outcome == "measurement" else LOG_RATE
        # Where the data set them, `calibrate` starts from values that are typical of real trials.
        typical = {"bend": constants.pilot_bend, "heterogeneity": constants.typical_heterogeneity}
        return typical | self._given_scales()

    def variations(self, fit: Fitted) -> Iterator[Variation]:
        source = fit.trial.source
        x = source.name("x")
        slope_unit = float(fit.statistics["slope_unit"])
        scale = KINDS[self._outcome_on(fit.trial)].linear_scale.format(source.name("y"))

        for name, meaning in _SCALES.items():
            used = float(fit.statistics[name])
            slope = f"{used * slope_unit:.2g} in {scale} for each unit of {x}"
            yield Variation(
                name=name,
                meaning=f"{meaning.format(x=x)} ({used:.2g} is {slope})",
                fitted=used,
                values=used * 2.0 ** np.arange(-2, 7),
                assuming=partial(self._with_scale, name),
            )

    def meaning(self, trial: Trial) -> str:
        return outcomes.effect_in_words(self.estimand(trial), trial.source, self.horizon)

    def remarks(self, trial: Trial) -> list[str]:
        if not self.is_inferred:
            return []
        reason = KINDS[self._outcome_on(trial)].reason
        return [
            f"The outcome, {trial.source.name('y')}, is taken {reason}. "
            "outcome= (--outcome) chooses otherwise."
        ]

    def assumptions(self, trial: Trial) -> list[str]:
        x = trial.source.name("x")
        limits = {
            "bend": "in real trials, or as these data suggest if that is more",
            "heterogeneity": "real effects of its size do",
        }
        for name, sd in self._given_scales().items():
            limits[name] = f"{name} = {number(sd)} allows"

        assumptions = [
            f"On the standard treatment the curve in {x} has no jump at the cutoff, and bends by "
            f"about as much as {limits['bend']}.",
            f"The effect changes along {x} by about as much as {limits['heterogeneity']}. So the "
            "coverage is an average over real trials, and no guarantee for this one.",
        ]
        if trial.earlier is not None:
            assumptions.append(
                "The earlier cohort's curve has the trial's shape and nearly its slope, at any "
                "level."
            )
        if self.outcome == "survival":
            assumptions.append("Censoring says nothing about when the event would have come.")
        return assumptions

    def within_band(self, trial: Trial) -> tuple[float, float] | None:
        return contrast.within_band(self, trial)

    def naive(self, trial: Trial) -> tuple[str, float] | None:
        if self.outcome == "survival":
            return outcomes.crude_survival_gain(trial, self.horizon)
        if self.outcome == "count":
            return outcomes.crude_rate_ratio(trial)
        return outcomes.crude_difference(trial)

    def _outcome_on(self, trial: Trial) -> str:
        """Return the kind of outcome: the one that was given, or else the trial's."""
        return self.outcome or outcomes.outcome_of(trial, is_binary=trial.source.is_binary)

    def _given_scales(self) -> Params:
        """Return those of `bend` and `heterogeneity` that the user fixed."""
        scales = {name: getattr(self, name) for name in _SCALES}
        return {name: sd for name, sd in scales.items() if sd is not None}

    def _with_scale(self, name: str, sd: float) -> Self:
        return replaced(self, **{name: as_scalar(sd, name, positive=True)})
