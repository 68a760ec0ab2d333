"""What two randomised arms, or an untreated cohort, say of a model's effect without the model."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxtrials.data import SMALLEST_ARM, Allocation, AnyArray, Trial, enforce, unchecked
from jaxtrials.data.errors import EstimationError, InputError
from jaxtrials.engine import Compiled, Estimate, Model, PerRow, number, quiet_fit
from jaxtrials.engine.estimand import checked_estimand
from jaxtrials.regression.kaplan_meier import hazards, product_limit, risk_sets, with_tolerance

# From weights to an arm's figure, and that figure's derivative in each row's weight.
Level = Callable[[AnyArray], tuple[float, AnyArray]]


class Contrast(NamedTuple):
    """New against standard in some `quantity`."""

    quantity: str
    standard: float
    new: float
    effect: Estimate


def in_arm(level: Level, trial: Trial, arm: AnyArray) -> Estimate:
    """Return the level of those patients."""
    value, on_value = level(trial.analysis_weights * arm)
    return Estimate.of(value, on_value * arm * (1 if trial.shares is None else trial.shares), trial)


def contrast(model: Model, trial: Trial) -> Contrast:
    """Compare the arms of a randomised trial on the scale of the model's effect."""
    quantity, level = arm_level(model, trial)
    standard, new = (in_arm(level, trial, arm) for arm in (~trial.treated, trial.treated))
    if "effect" not in model.ratios:
        return Contrast(quantity, standard.value, new.value, new - standard)
    if standard.value <= 0:
        raise EstimationError(
            "No standard patient beyond the cutoff had an event, so there is no randomised ratio. "
            "Move the cutoff."
        )
    ratio = new.value / standard.value
    on_ratio = (new.influence - ratio * standard.influence) / standard.value
    effect = Estimate.of(ratio, on_ratio, trial, scale="log")
    return Contrast(quantity, standard.value, new.value, effect)


def within_band(model: Model, trial: Trial) -> tuple[float, float] | None:
    """Return the contrast among the patients whom a band randomised, and its standard error."""
    chance = trial.allocation.probability(trial.x)
    inside = (chance > 0) & (chance < 1) & trial.current & (trial.analysis_weights > 0)
    counts = trial.frequencies * inside
    if min(counts @ trial.treated, counts @ ~trial.treated) < SMALLEST_ARM:
        return None
    band = trial.subset(inside)
    followed = [band.y[arm].max() for arm in (band.treated, ~band.treated)]
    try:
        found = contrast(model, band).effect
    except EstimationError:
        return None
    if model.estimand(trial) == "survival" and with_tolerance(min(followed)) < model.compared_at:
        return None
    return (float(found.value), float(found.se)) if found.se > 0 else None


def arm_level(model: Model, trial: Trial) -> tuple[str, Level]:
    """Return what is compared between the arms, in words and as a function."""
    estimand, y, ones = (
        checked_estimand(model, trial).quantity,
        trial.source.name("y"),
        np.ones_like(trial.y),
    )
    if estimand == "survival":
        level = functools.partial(survival_at, trial, horizon=model.compared_at)
        return f"survival to time {number(model.compared_at)}", level
    if estimand is None and trial.event is not None and "event" in model.uses:
        raise InputError(
            f"What {type(model).__name__} estimates from censored times is not known. Declare its "
            "estimand, or give randomised=, a model that compares two arms on the same scale."
        )
    if estimand == "risk":
        return f"risk of {y}", mean_of(trial.y, ones)
    if estimand in ("rate", None) and trial.exposure is not None and "exposure" in model.uses:
        return f"rate of {y}", mean_of(trial.y, trial.exposure)
    change = trial.y - trial.x
    steadier = _spread(change, trial) < _spread(trial.y, trial)
    if estimand == "change" or (steadier and "effect" not in model.ratios):
        return f"mean change from {trial.source.name('x')} to {y}", mean_of(change, ones)
    return f"mean {y}", mean_of(trial.y, ones)


def _spread(values: AnyArray, trial: Trial) -> float:
    """Return the sum of squares within arms, which says nothing of the effect."""
    arms = (trial.analysis_weights * arm for arm in (trial.treated, ~trial.treated))
    return sum(w @ (values - w @ values / w.sum()) ** 2 for w in arms if w.any())


def mean_of(above: AnyArray, below: AnyArray) -> Level:
    """Return the level that is one weighted sum over another."""

    def level(weights: AnyArray) -> tuple[float, AnyArray]:
        if (total := weights @ below) <= 0:
            raise EstimationError("One arm has no exposure beyond the cutoff. Move the cutoff.")
        value = float(weights @ above / total)
        return value, (above - value * below) / total

    return level


def survival_at(trial: Trial, weights: AnyArray, horizon: float) -> tuple[float, AnyArray]:
    """Return concrete patients' survival, and the influence values that give Greenwood's."""
    patients = Trial(y=trial.y, event=trial.event, weights=weights, treated=weights > 0)
    survival, influence = _survival_at(patients, np.float64(horizon))
    return float(survival), influence


@Compiled
def _survival_at(trial: Trial, horizon: Array) -> tuple[Array, PerRow]:
    sets = risk_sets(trial, trial.treated, len(trial.y), len(trial.y))
    survival = jax.value_and_grad(lambda w: sets.step_at(product_limit(hazards(sets, w)), horizon))
    value, influence = survival(trial.weights)
    return value, PerRow(influence)


def known_answer(
    model: Model, side: Trial, rule: Allocation, is_cohort: bool, randomised: Model | None = None
) -> Contrast:
    """Return what the patients beyond the cutoff say without any model."""
    estimand = checked_estimand(model, side).quantity
    if is_cohort:
        is_ratio, nothing = "effect" in model.ratios, np.zeros(len(side.y))
        null = Estimate.of(float(is_ratio), nothing, side, scale="log" if is_ratio else "linear")
        if side.event is not None and estimand != "survival":
            return Contrast("the model's effect", np.nan, np.nan, null)
        quantity, level = arm_level(model, side.replace(allocation=None, treated=nothing + 1))
        seen, _ = level(side.analysis_weights * rule.probability(side.x))
        return Contrast(quantity, seen, seen, null)
    if side.n_standard < SMALLEST_ARM:
        raise InputError(
            f"Only {side.n_standard:g} standard patients lie beyond the cutoff, so there is no "
            "randomised answer. Move the cutoff; or, if the rule gave out the treatments, use "
            "analyze."
        )
    if estimand in ("rate", "risk", "survival"):  # The fit saw only some of these patients.
        enforce(model.rules(unchecked(side, allocation=rule)), side.source)
    if rule.is_band:  # Each patient counts by their chance of being among the treated.
        given = 1 if side.sampling_weights is None else side.sampling_weights
        side = side.replace(sampling_weights=given * rule.probability(side.x))
    if randomised is None:
        return contrast(model, side)
    if ("effect" in randomised.ratios) != ("effect" in model.ratios):
        raise InputError("The model and randomised= must both give ratios, or both differences.")
    found = quiet_fit(randomised, side).estimate(with_influence=True)
    return Contrast(f"the effect of {type(randomised).__name__}", np.nan, np.nan, found)


def balanced(trial: Trial, arm_ratio: float) -> Trial:
    """Weight the arms of a trial that was cut down, so that both are the same share of theirs."""
    if arm_ratio == 1:
        return trial
    given = 1 if trial.sampling_weights is None else trial.sampling_weights
    return trial.replace(sampling_weights=given * np.where(trial.treated, 1, arm_ratio))
