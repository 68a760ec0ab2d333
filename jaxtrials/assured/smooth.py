"""A curve that may bend, with an interval that counts what the data cannot settle."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtrials.assured.parts import outcomes, smooth_curves, smooth_regression
from jaxtrials.assured.parts.earlier_check import earlier_agrees
from jaxtrials.assured.parts.flags import HORIZON
from jaxtrials.assured.parts.smooth_regression import Data, on_both_treatments, response
from jaxtrials.data.arrays import AnyArray, as_scalar
from jaxtrials.data.errors import InputError, require_choice
from jaxtrials.data.rules import Rule, binary_rules, count_up_to_three
from jaxtrials.data.trial import Trial
from jaxtrials.data.value import replaced
from jaxtrials.engine.check import Check
from jaxtrials.engine.declarations import Counterfactual, Flag, Variation
from jaxtrials.engine.model import Diagnostics, Model, Weights
from jaxtrials.engine.numerics.layout import Params
from jaxtrials.engine.numerics.linalg import is_collinear
from jaxtrials.engine.numerics.scaling import mean, quotient
from jaxtrials.engine.numerics.solve import Root
from jaxtrials.engine.results.display import number
from jaxtrials.engine.results.fit import Fit
from jaxtrials.engine.status import Status, first_failure
from jaxtrials.regression import contrast


def equations(scores: Array, phi: Array, P: Array, beta: Array, n: Array) -> list[Array]:
    """`scores` is Z (y - mean(Z beta)). Each of the n patients bears a share of the penalty."""
    return [scores / phi - (P * beta / n)[None]]


_ESTIMANDS = {"measurement": "mean", "binary": "risk", "count": "rate", "survival": "survival"}
_CHOICES = {
    "survival": "as times, since there is an event column",
    "binary": "as binary, since it has two values",
    "count": "as a count, since there is an exposure",
    "measurement": "as a measurement",
}
_EARLIER = "The earlier cohort's curve has the trial's shape and nearly its slope, at any level."
_MEANINGS = {
    "bend": "the prior sd of the change in the curve's slope",
    "heterogeneity": "the prior sd of the effect's slope in x",
}


class Smooth(Model):
    """A penalised regression on both arms, whose interval allows for extrapolation (ours).

    With v the distance of x from the cutoff towards the treated side, and T = 1 for the treated,

        link(mean y) = a + b v + sum_j d_j (v - k_j)+ / sqrt(10) + r m(v) + T (e + g v)

    The knots k are the deciles of v and the cutoff. m, for a measurement only, follows f'/f, by
    which regression to the mean bends the curve (Tweedie's formula; Efron 2011). Each d has the
    prior sd `bend`, and g has `heterogeneity`. The effect compares the treated patients' mean
    fitted outcome, "observed", with their "counterfactual" at T = 0: a difference, or for counts
    a ratio. What the priors leave unsettled is `fit.extrapolation_sd`, and is part of `fit.se`.

    It assumes that the curve bends, and the effect changes with x, by no more than in the real
    trials on which the scales were chosen. So its 95% is an average over such trials, and no
    guarantee for one population. `calibrate` chooses the scales from trials of your own.

    Args:
        outcome: "measurement", "binary", "count" or "survival". By default it is survival where
            there is an event column, binary where y has two values, a count where there is an
            exposure, and otherwise a measurement. Give it where a binary y is traced.
        horizon: For survival, the time of comparison. `fit.curve` has the times up to it.
        bend, heterogeneity: By default 0.25 and 0.2 sds of a measurement, and 0.6 and 0.3 on
            the log or logit scale, where v is the normal score of x's rank.

    Covariates and an auxiliary are further linear terms. With a randomised band, v is measured from
    its middle. An earlier cohort shares the curve, with a free shift and a small change of slope.

    >>> import numpy as np, jaxtrials as jt
    >>> level, noise, later_noise = np.random.default_rng(0).normal(size=(3, 1000))
    >>> x = 2 * level + noise
    >>> y = 2 * level + later_noise - 3 * (x > 1)  # Simulated, with an effect of -3.
    >>> fit = jt.fit(jt.Smooth(), jt.Trial(x=x, y=y, allocation=jt.above(1)))
    >>> round(float(fit.effect)), bool(fit.se > fit.sampling_se)
    (-3, True)
    """

    needs_allocation: ClassVar[bool] = True
    whole_cohort: ClassVar[bool] = False
    reciprocals: ClassVar[tuple[str, ...]] = ("nnt",)
    designs: ClassVar[tuple[str, ...]] = ("band", "earlier")
    unlisted: ClassVar[tuple[str, ...]] = ("coefficients",)
    flags: ClassVar[tuple[Flag, ...]] = (
        Flag("outcome", str, f"One of {', '.join(_ESTIMANDS)}; by default, inferred."),
        HORIZON,
        *(Flag(name, float, f"{meaning.capitalize()}.") for name, meaning in _MEANINGS.items()),
    )

    outcome: Any = eqx.field(static=True)
    horizon: AnyArray
    bend: AnyArray
    heterogeneity: AnyArray
    is_inferred: bool = eqx.field(static=True, repr=False)

    def __init__(
        self,
        outcome: str | None = None,
        horizon: float | None = None,
        *,
        bend: float | None = None,
        heterogeneity: float | None = None,
    ) -> None:
        if outcome is not None:
            require_choice("outcome", outcome, _ESTIMANDS)
        self.outcome, self.is_inferred = outcome, outcome is None
        given = {"horizon": horizon, "bend": bend, "heterogeneity": heterogeneity}
        self.horizon, self.bend, self.heterogeneity = (
            None if value is None else as_scalar(value, name, positive=True)
            for name, value in given.items()
        )

    def prepare(self, trial: Trial) -> Data:
        return smooth_regression.prepared(trial, self.outcome, self.scales(), self.horizon)

    def start(self, data: Data) -> Params:
        return {"coefficients": jnp.zeros_like(data.penalised.precision)}

    def patient_terms(self, params: Params, data: Data, trial: Trial) -> list[Array]:
        (regression, P, phi), beta = data.penalised, params["coefficients"].at[0].add(-data.shift)
        new, standard = (response(self.outcome, beta, rows) for rows in on_both_treatments(data))
        left = new - standard - params["effect"]
        if self.outcome == "count":
            left = regression.exposure * (new - params["effect"] * standard)
        own = equations(regression.terms(beta), phi, P, beta, jnp.sum(trial.weights))
        return [*own, data.treated * left]

    def total(self, params: Params, data: Data, weights: Weights) -> Array:
        return data.penalised.total(params["coefficients"], weights)

    def solve(self, data: Data, weights: Weights, near: Params | None) -> Root:
        root, status = data.penalised.solve(weights, near["coefficients"] if near else None)
        # The priors would share a repeated term's slope out in silence.
        lines = np.delete(np.arange(data.terms.lines - (data.terms.earlier is not None)), 2)
        repeated = near is None and is_collinear(data.columns[:, lines], weights)
        return Root({"coefficients": root}, first_failure((repeated, Status.COLLINEAR), status))

    def report(self, params: Params, data: Data, weights: Weights) -> Params:
        beta = params["coefficients"]
        found = self._compared(beta, data, weights)
        found["coefficients"] = beta.at[0].add(data.shift)
        if self.outcome == "binary":
            found["risk_ratio"] = found["observed"] / found["counterfactual"]
            found["nnt"] = quotient(jnp.ones(()), found["effect"])
        if self.outcome == "survival":
            new, standard = (
                smooth_regression.restricted_mean(beta, rows) for rows in on_both_treatments(data)
            )
            found["rmst_difference"] = self.horizon * mean(new - standard, weights * data.treated)
        return found

    def penalty(self, data: Data) -> Array:
        return jnp.diag(data.penalised.precision)

    def model_cov(self, params: Params, data: Data, weights: Weights, sensitivity: Array) -> Array:
        information = data.penalised.information(params["coefficients"], weights)
        return sensitivity @ information @ sensitivity.T

    def statistics(self, params: Params, data: Data, weights: Weights) -> Params:
        return {"dispersion": data.penalised.dispersion, **self.scales()}

    def cost(self, rows: int) -> int:
        return rows if self.outcome == "measurement" else 16 * rows

    def scales(self) -> Params:
        is_measurement = self.outcome == "measurement"
        usual = smooth_regression.MEASUREMENT if is_measurement else smooth_regression.OTHERWISE
        return {n: usual[n] if (given := vars(self)[n]) is None else given for n in usual}

    def settled(self, trial: Trial) -> Self:
        outcome = self.outcome or _inferred(trial)
        if (outcome == "survival") != (trial.event is not None):
            raise InputError(
                f"The outcome is {outcome}, and there is {'no' if trial.event is None else 'an'} "
                "event column. Censored times need event= (--event), and nothing else takes it."
            )
        if outcome == "survival" and self.horizon is None:
            raise InputError("Censored times need horizon= (--horizon), the time of comparison.")
        if outcome != "survival" and self.horizon is not None:
            raise InputError(
                "A horizon needs censored times. Give event= (--event), or no horizon."
            )
        return self if self.outcome else replaced(self, outcome=outcome)

    def rules(self, trial: Trial) -> Iterator[Rule]:
        for name, scale in self.scales().items():
            yield Rule(name, scale <= 0, "is not positive", "Give a prior sd.")
        present = trial.mass > 0
        few = count_up_to_three(trial.x, standard := present & ~trial.treated) < 3
        remedy = "A curve needs more. Move the cutoff, or record x more finely."
        yield Rule("x", few & standard.any(), "has under 3 distinct standard values", remedy)
        if trial.earlier is not None:
            none = ~(present & trial.earlier).any()
            yield Rule("earlier", none, "marks no patient", "Leave it out.")
        yield from self._outcome_rules(trial, present)

    @property
    def ratios(self) -> tuple[str, ...]:  # type: ignore[override]
        return (
            ("effect", "observed", "counterfactual")
            if self.outcome == "count"
            else ("risk_ratio",) * (self.outcome == "binary")
        )

    @property
    def probabilities(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("observed", "counterfactual") if self.outcome in ("binary", "survival") else ()

    @property
    def uses(self) -> tuple[str, ...]:  # type: ignore[override]
        own = {"count": ["exposure"], "survival": ["event"], None: ["exposure", "event"]}
        return ("auxiliary", "covariates", *own.get(self.outcome, ()))

    def estimand(self, trial: Trial) -> str:
        return _ESTIMANDS[self.outcome or _inferred(trial)]

    def counterfactual(self, fit: Fit) -> Counterfactual:
        return smooth_curves.along_x(fit)

    def curve(self, fit: Fit, replicate: Callable[..., Any] | None) -> Any:
        return smooth_curves.over_time(fit, replicate) if self.outcome == "survival" else None

    def patient_curve(self, curve: Any, patient: Trial) -> dict[str, Any]:
        """Return one patient's times, survival and standard errors, for `Curve.at`."""
        return smooth_curves.of_patient(curve, patient)

    def diagnostics(self, trial: Trial, fit: Fit | None) -> Diagnostics:
        if fit is None or trial.earlier is None:
            return {}  # The placebo cutoffs test all that it assumes.
        return {"earlier_agrees": partial(earlier_agrees, fit)}

    def variations(self, fit: Fit) -> Iterator[Variation]:
        for name, scale in self.scales().items():
            values = scale * 2.0 ** np.arange(-2, 7)
            yield Variation(name, _MEANINGS[name], scale, values, partial(self._with, name))

    def checks(self, fit: Fit) -> Iterator[Check]:
        trial, weights = fit.trial, fit.trial.mass
        if self.outcome == "survival":
            yield outcomes.few_at_risk(trial, self.horizon)
        for arm, members in (("standard", ~trial.treated), ("new", trial.treated)):
            if self.outcome == "binary" and trial.y[members & (weights > 0)].all():
                sentence = (
                    f"Every patient of the {arm} arm had the event, so the interval is too narrow."
                )
                remedy = "Compare the plain risks' exact limits, or choose a finer outcome."
                yield Check("uniform_outcome", 1.0, True, sentence, remedy, urgent=True)

    @classmethod
    def candidates(cls, trial: Trial, options: Mapping[str, Any]) -> Iterator[Self]:
        yield cls(horizon=options["horizon"])

    def meaning(self, trial: Trial) -> str:
        return outcomes.effect_in_words(self.estimand(trial), trial.source, self.horizon)

    def remarks(self, trial: Trial) -> list[str]:
        chosen = f"{trial.source.name('y')} is taken {_CHOICES[self.outcome]}."
        return [f"{chosen} outcome= (--outcome) chooses otherwise."] if self.is_inferred else []

    def assumptions(self, trial: Trial) -> list[str]:
        x, (bend, heterogeneity) = trial.source.name("x"), map(number, self.scales().values())
        censoring = ["Censoring says nothing about when the event would have come."]
        return [
            f"On the standard treatment the curve in {x} has no jump at the cutoff, and bends by "
            f"about as much as bend = {bend} allows.",
            f"The effect changes along {x} by about as much as heterogeneity = {heterogeneity} "
            "allows. So the 95% is an average over real trials, and no guarantee for this one.",
            *([_EARLIER] if trial.earlier is not None else ()),
            *(censoring if self.outcome == "survival" else ()),
        ]

    def within_band(self, trial: Trial) -> tuple[float, float] | None:
        return contrast.within_band(self, trial)

    def naive(self, trial: Trial) -> tuple[str, float] | None:
        if self.outcome == "survival":
            return outcomes.crude_survival_gain(trial, self.horizon)
        return outcomes.crude_rate_ratio(trial) if self.outcome == "count" else super().naive(trial)

    def _compared(self, beta: Array, data: Data, weights: Weights) -> Params:
        regression, treated = data.penalised.regression, weights * data.treated
        shares = treated * regression.exposure if self.outcome == "count" else treated
        new, standard = (
            mean(response(self.outcome, beta, rows), shares) for rows in on_both_treatments(data)
        )
        effect = new / standard if self.outcome == "count" else new - standard
        return {
            "effect": effect,
            "observed": new + data.shift,
            "counterfactual": standard + data.shift,
        }

    def _outcome_rules(self, trial: Trial, present: AnyArray) -> Iterator[Rule]:
        if self.is_inferred and self.outcome in ("measurement", "count"):
            remedy = 'Where y is traced, say which it is: outcome="binary", or another.'
            yield Rule("y", count_up_to_three(trial.y, present) == 2, "has two values", remedy)
        if self.outcome == "measurement":
            same = count_up_to_three(trial.y, present) == 1
            yield Rule("y", same, "is the same for every patient", "Check the column.")
            return
        if self.outcome == "survival":
            yield from outcomes.survival_rules(trial, self.horizon)
        else:
            is_count = self.outcome == "count"
            yield from outcomes.rate_rules(trial) if is_count else binary_rules("y", trial.y)
        field = "y" if trial.event is None else "event"
        for arm, members in (("standard", ~trial.treated), ("new", trial.treated)):
            none = ~(members & present & (getattr(trial, field) > 0.5)).any() & members.any()
            remedy = "Check the coding of the outcome. With none, no curve can be fitted."
            yield Rule(field, none, f"has no events in the {arm} arm", remedy)

    def _with(self, name: str, value: float) -> Self:
        return replaced(self, **{name: as_scalar(value, name, positive=True)})


def _inferred(trial: Trial) -> str:
    if trial.event is not None:
        return "survival"
    if trial.source.is_binary:
        return "binary"
    return "measurement" if trial.exposure is None else "count"
