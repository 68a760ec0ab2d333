"""The answer that a randomised trial, or an untreated cohort, gives without any model."""

import numpy as np

from jaxtrials.data.allocation import Allocation
from jaxtrials.data.errors import InputError
from jaxtrials.data.rules import SMALLEST_ARM, enforce
from jaxtrials.data.trial import Trial, unchecked
from jaxtrials.engine.description import estimand_of
from jaxtrials.engine.estimate import Estimate
from jaxtrials.engine.fit import quiet_fit
from jaxtrials.engine.model import Model
from jaxtrials.regression.contrast import Contrast, arm_level, contrast


def known_answer(
    model: Model, side: Trial, rule: Allocation, is_cohort: bool, randomised: Model | None = None
) -> Contrast:
    """Return what the patients beyond the cutoff say without any model."""
    estimand = estimand_of(model, side)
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
