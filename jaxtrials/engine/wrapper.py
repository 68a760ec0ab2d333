"""Models that pass all else on to another, and the one that adds an allowance to any."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxtrials.data.arrays import AnyArray, as_scalar
from jaxtrials.data.errors import InputError
from jaxtrials.data.trial import Trial
from jaxtrials.data.value import replaced
from jaxtrials.engine.declarations import Counterfactual, Variation
from jaxtrials.engine.model import Model
from jaxtrials.engine.numerics.layout import Params
from jaxtrials.engine.numerics.scaling import variance
from jaxtrials.engine.results.display import number
from jaxtrials.engine.results.fit import Fit
from jaxtrials.engine.runtime.precision import Boxed


def _passed_on(name: str) -> Any:
    """Return the method, or the property, that asks the inner model."""
    if not callable(declared := getattr(Model, name)):
        return property(lambda self: getattr(self.model, name))

    @functools.wraps(declared, updated=())
    def method(self: "Wrapper", *given: Any, **named: Any) -> Any:
        given = tuple(self.inner_fit(each) if isinstance(each, Fit) else each for each in given)
        return getattr(self.model, name)(*given, **named)

    return method


class Wrapper(Model):
    """A model that is its field `model`, but for what a subclass changes."""

    model: eqx.AbstractVar[Model]

    ratios, reciprocals, aliases = map(_passed_on, ("ratios", "reciprocals", "aliases"))
    probabilities, unlisted, uses = map(_passed_on, ("probabilities", "unlisted", "uses"))
    needs_allocation, whole_cohort = map(_passed_on, ("needs_allocation", "whole_cohort"))
    start, equations, total, solve = map(_passed_on, ("start", "equations", "total", "solve"))
    prepare, patient_terms, report = map(_passed_on, ("prepare", "patient_terms", "report"))
    model_cov, penalty, statistics = map(_passed_on, ("model_cov", "penalty", "statistics"))
    rules, validate, explain, cost = map(_passed_on, ("rules", "validate", "explain", "cost"))
    estimand, compared_at, naive = map(_passed_on, ("estimand", "compared_at", "naive"))
    meaning, assumptions, remarks = map(_passed_on, ("meaning", "assumptions", "remarks"))
    checks, diagnostics, variations = map(_passed_on, ("checks", "diagnostics", "variations"))
    for_placebo, nonlinear = map(_passed_on, ("for_placebo", "nonlinear"))
    designs, within_band = map(_passed_on, ("designs", "within_band"))
    degrees_of_freedom, is_local = map(_passed_on, ("degrees_of_freedom", "is_local"))

    def inner_fit(self, fit: Fit) -> Fit:
        """Return a fit as the inner model is to see it."""
        return fit


class WithAllowance(Wrapper):
    """Any model, with an allowance for extrapolation in its standard error and intervals (ours).

        se^2 = sampling_se^2 + (sd unit)^2

    The unit is the sd of y for a difference in means, the effect itself for a ratio, so that `sd`
    is on the log scale, and 1 for a risk or a survival. It assumes that the model's errors vary
    between trials by that much, about zero. `calibrate` finds `sd` from earlier trials. The
    allowance is for the effect alone, so there are no curves over time.

    >>> import jaxtrials as jt
    >>> trial = jt.Trial(x=range(60), y=[1, 3, 5] * 20, allocation=jt.above(29))
    >>> fit = jt.fit(jt.WithAllowance(jt.NaiveChange(), sd=0.5), trial)
    >>> round(float(fit.extrapolation_sd / trial.y.std()), 6)
    0.5
    """

    model: Model
    sd: AnyArray

    def __init__(self, model: Model, sd: float) -> None:
        if not isinstance(model, Model):
            raise InputError(f"model is {model!r}. Give one such as jt.NormalUV().")
        self.model = model.model if isinstance(model, WithAllowance) else model
        self.sd = as_scalar(sd, "sd", positive=True)

    def allowance(self, report: Params, trial: Trial) -> Array:
        unit = jnp.sqrt(variance(trial.y, trial.weights))
        if "effect" in self.ratios:
            unit = report["effect"]
        elif self.estimand(trial) in ("risk", "survival"):
            unit = jnp.ones(())
        own = self.model.allowance(report, trial)
        return self.sd * unit if own is None else jnp.hypot(self.sd * unit, own)

    def settled(self, trial: Trial) -> Self:
        return self._about(self.model.settled(trial))

    def sized(self, trial: Trial, *, resampling: bool) -> Self:
        return self._about(self.model.sized(trial, resampling=resampling))

    def fallback(self) -> Self | None:
        return None if (surer := self.model.fallback()) is None else self._about(surer)

    def bounded(self, typical: Trial, times: int | None) -> Sequence[Self]:
        return [*map(self._about, self.model.bounded(typical, times))]

    def for_placebo(self, moved: Trial) -> Self:
        return self._about(self.model.for_placebo(moved))

    def nonlinear(self, fit: Fit) -> None:
        return None  # A test of the equations would leave out the allowance.

    def counterfactual(self, fit: Fit) -> Counterfactual | None:
        curve = self.model.counterfactual(self.inner_fit(fit))
        return curve and curve._replace(has_band=False)

    def variations(self, fit: Fit) -> list[Variation] | None:
        def allowing(each: Variation) -> Variation:
            return each._replace(assuming=lambda value: self._about(each.assuming(value)))

        declared = self.model.variations(self.inner_fit(fit))
        return None if declared is None else [*map(allowing, declared)]

    def remarks(self, trial: Trial) -> list[str]:
        return [f"This is {type(self.model).__name__}, with an allowance of {number(self.sd)}."]

    def inner_fit(self, fit: Fit) -> Fit:
        inputs = fit.live()
        inner = inputs._replace(model=Boxed(self.model), sized=Boxed(inputs.sized.open().model))
        return dataclasses.replace(fit, inputs=inner)

    def _about(self, model: Model) -> Self:
        return replaced(self, model=model)
