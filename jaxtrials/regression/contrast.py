"""What two randomised arms, or an untreated cohort, say of a model's effect without the model."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Array

from jaxtrials.data import SMALLEST_ARM, Allocation, AnyArray, Trial, enforce, unchecked
from jaxtrials.data.errors import EstimationError, InputError
from jaxtrials.engine import Compiled, Estimate, Model, PerRow, number, quiet_fit
from jaxtrials.engine.estimand import Estimand, checked_estimand, estimand_of, scale_of
from jaxtrials.regression.kaplan_meier import hazards, product_limit, risk_sets, with_tolerance

# A summary of the outcome, such as a mean, a rate or a survival. It takes a weight for each row,
# and returns its value and its derivative in each of those weights.
Level: TypeAlias = Callable[[AnyArray], tuple[float, AnyArray]]


class Contrast(NamedTuple):
    """The new treatment against the standard one.

    Attributes:
        quantity: What is compared, in words.
        standard, new: Its value on each treatment, or NaN where only the effect is known.
        effect: Their difference, or their ratio.
    """

    quantity: str
    standard: float
    new: float
    effect: Estimate


def in_arm(level: Level, trial: Trial, arm: AnyArray) -> Estimate:
    """Return the level among the patients in the mask `arm`, with its influence values."""
    value, derivative = level(trial.analysis_weights * arm)
    shares = 1 if trial.shares is None else trial.shares
    return Estimate.of(value, derivative * arm * shares, trial)


def contrast(model: Model, trial: Trial) -> Contrast:
    """Compare the arms of a randomised trial on the scale of the model's effect."""
    quantity, level = arm_level(model, trial)
    standard = in_arm(level, trial, ~trial.treated)
    new = in_arm(level, trial, trial.treated)
    effect = _ratio(new, standard) if scale_of(model) == "ratio" else new - standard
    return Contrast(quantity=quantity, standard=standard.value, new=new.value, effect=effect)


def _ratio(new: Estimate, standard: Estimate) -> Estimate:
    """Return the ratio of two arms' levels, by the delta method."""
    if standard.value <= 0:
        raise EstimationError(
            "No standard patient beyond the cutoff had an event, so there is no randomised ratio. "
            "Move the cutoff."
        )
    ratio = new.value / standard.value
    influence = (new.influence - ratio * standard.influence) / standard.value
    return Estimate.of(ratio, influence, new.trial, scale="log")


def within_band(model: Model, trial: Trial) -> tuple[float, float] | None:
    """Return the contrast among the patients whom a band randomised, and its standard error.

    It is None where they are too few, or were not followed for long enough, to give one.
    """
    chance = trial.allocation.probability(trial.x)
    inside = (chance > 0) & (chance < 1) & trial.current & (trial.analysis_weights > 0)
    counts = trial.frequencies * inside
    if min(counts @ trial.treated, counts @ ~trial.treated) < SMALLEST_ARM:
        return None

    band = trial.subset(inside)
    try:
        effect = contrast(model, band).effect
    except EstimationError:
        return None

    estimand = estimand_of(model, trial)
    if estimand.quantity == "survival":
        follow_up = min(band.y[band.treated].max(), band.y[~band.treated].max())
        if with_tolerance(follow_up) < estimand.horizon:
            return None

    if not effect.se > 0:
        return None
    return float(effect.value), float(effect.se)


def arm_level(model: Model, trial: Trial) -> tuple[str, Level]:
    """Return what is compared between the arms, in words and as a function."""
    estimand = checked_estimand(model, trial)
    quantity = estimand.quantity
    if quantity == "survival":
        level = functools.partial(survival_at, trial, horizon=estimand.horizon)
        return f"survival to time {number(estimand.horizon)}", level
    if quantity is None and trial.event is not None and "event" in model.uses:
        raise InputError(
            f"What {type(model).__name__} estimates from censored times is not known. Declare its "
            "estimand, or give randomised=, a model that compares two arms on the same scale."
        )

    y_name = trial.source.name("y")
    ones = np.ones_like(trial.y)
    if quantity == "risk":
        return f"risk of {y_name}", mean_of(trial.y, ones)
    if quantity in ("rate", None) and trial.exposure is not None and "exposure" in model.uses:
        return f"rate of {y_name}", mean_of(trial.y, trial.exposure)

    # Between randomised arms, y and y - x have the same expected difference. So a difference in
    # means uses whichever varies less.
    change = trial.y - trial.x
    change_varies_less = _within_arm_squares(change, trial) < _within_arm_squares(trial.y, trial)
    if quantity == "change" or (change_varies_less and not estimand.is_ratio):
        return f"mean change from {trial.source.name('x')} to {y_name}", mean_of(change, ones)
    return f"mean {y_name}", mean_of(trial.y, ones)


def _within_arm_squares(values: AnyArray, trial: Trial) -> float:
    """Return the sum of squares within arms, which says nothing of the effect."""
    total = 0.0
    for arm in (trial.treated, ~trial.treated):
        weights = trial.analysis_weights * arm
        if weights.any():
            mean = weights @ values / weights.sum()
            total += weights @ (values - mean) ** 2
    return total


def mean_of(numerator: AnyArray, denominator: AnyArray) -> Level:
    """Return the level that is one weighted sum over another: a mean, or a rate."""

    def level(weights: AnyArray) -> tuple[float, AnyArray]:
        total = weights @ denominator
        if total <= 0:
            raise EstimationError("One arm has no exposure beyond the cutoff. Move the cutoff.")
        value = float(weights @ numerator / total)
        return value, (numerator - value * denominator) / total

    return level


def survival_at(trial: Trial, weights: AnyArray, horizon: float) -> tuple[float, AnyArray]:
    """Return Kaplan and Meier's survival at the horizon, and its derivative in each weight.

    The derivatives give Greenwood's variance. The trial must be concrete.
    """
    patients = Trial(y=trial.y, event=trial.event, weights=weights, treated=weights > 0)
    survival, influence = _survival_at(patients, np.float64(horizon))
    return float(survival), influence


@Compiled
def _survival_at(trial: Trial, horizon: Array) -> tuple[Array, PerRow]:
    n_rows = len(trial.y)
    sets = risk_sets(trial, trial.treated, n_rows, n_rows)

    def survival(weights: Array) -> Array:
        return sets.step_at(product_limit(hazards(sets, weights)), horizon)

    value, influence = jax.value_and_grad(survival)(trial.weights)
    return value, PerRow(influence)


def known_answer(
    model: Model,
    beyond: Trial,
    rule: Allocation,
    *,
    is_cohort: bool,
    randomised: Model | None = None,
) -> Contrast:
    """Return the effect among the patients beyond the cutoff, without fitting `model`.

    Args:
        beyond: The patients, of either arm, whom the rule might give the new treatment.
        is_cohort: Whether nobody had the new treatment, so that the true effect is null.
        randomised: A model by which to compare the arms, in place of the plain contrast.
    """
    estimand = checked_estimand(model, beyond)
    if is_cohort:
        return _null_answer(model, estimand, beyond, rule)

    if beyond.n_standard < SMALLEST_ARM:
        raise InputError(
            f"Only {beyond.n_standard:g} standard patients lie beyond the cutoff, so there is no "
            "randomised answer. Move the cutoff; or, if the rule gave out the treatments, use "
            "analyze."
        )
    if estimand.quantity in ("rate", "risk", "survival"):
        # The fit has validated the outcomes of only some of these patients.
        enforce(model.rules(unchecked(beyond, allocation=rule)), beyond.source)
    if rule.is_band:  # Each patient counts by their chance of being among the treated.
        beyond = _reweighted(beyond, rule.probability(beyond.x))
    if randomised is None:
        return contrast(model, beyond)

    if scale_of(randomised) != estimand.scale:
        raise InputError("The model and randomised= must both give ratios, or both differences.")
    return Contrast(
        quantity=f"the effect of {type(randomised).__name__}",
        standard=np.nan,
        new=np.nan,
        effect=quiet_fit(randomised, beyond).estimate(with_influence=True),
    )


def _null_answer(model: Model, estimand: Estimand, cohort: Trial, rule: Allocation) -> Contrast:
    """Return an untreated cohort's answer, in which both treatments have the observed level."""
    n_rows = len(cohort.y)
    scale = "log" if estimand.is_ratio else "linear"
    no_effect = Estimate.of(estimand.null, np.zeros(n_rows), cohort, scale=scale)
    if cohort.event is not None and estimand.quantity != "survival":
        return Contrast(
            quantity="the model's effect", standard=np.nan, new=np.nan, effect=no_effect
        )

    one_arm = cohort.replace(allocation=None, treated=np.ones(n_rows))
    quantity, level = arm_level(model, one_arm)
    observed, _ = level(cohort.analysis_weights * rule.probability(cohort.x))
    return Contrast(quantity=quantity, standard=observed, new=observed, effect=no_effect)


def balanced(trial: Trial, arm_ratio: float) -> Trial:
    """Weight the standard arm of a trial that was cut down, to undo unequal randomisation.

    `arm_ratio` is that of new to standard patients, as they were randomised.
    """
    if arm_ratio == 1:
        return trial
    return _reweighted(trial, np.where(trial.treated, 1, arm_ratio))


def _reweighted(trial: Trial, factors: AnyArray) -> Trial:
    """Return the trial with each patient's sampling weight multiplied by a factor."""
    sampling_weights = 1 if trial.sampling_weights is None else trial.sampling_weights
    return trial.replace(sampling_weights=sampling_weights * factors)
