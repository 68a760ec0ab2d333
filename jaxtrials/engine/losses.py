"""Patients with no outcome: their chance of being seen, and what dropping them does."""

from collections.abc import Callable

import numpy as np

from jaxtrials.data.arrays import AnyArray
from jaxtrials.data.errors import EstimationError, JaxtrialsError
from jaxtrials.data.source import Source
from jaxtrials.data.trial import Trial, unchecked
from jaxtrials.engine.check import Check
from jaxtrials.engine.model import Model
from jaxtrials.engine.results.display import number
from jaxtrials.engine.results.fit import Fit
from jaxtrials.engine.runtime.padding import extended
from jaxtrials.engine.runtime.precision import compiled, delivered, transforming, working_precision
from jaxtrials.engine.runtime.slopes import shielded
from jaxtrials.engine.weighting import chances

_MATERIAL_SHIFT = 0.6  # In standard errors.
_chances = compiled(chances)


def with_chances(trial: Trial) -> Trial:
    """Return the trial with each patient's chance of being seen, if any were lost."""
    if trial.seen is None:
        return trial
    with working_precision():
        rows = unchecked(trial, source=Source()) if transforming() else extended(trial)

        def attempt() -> tuple[AnyArray, AnyArray]:
            chance = delivered(_chances(unchecked(rows, chance=None)))[: len(trial.y)]
            return (chance > 0).all(), chance

        chance = shielded(attempt)[1]
    if not transforming() and np.isnan(chance).any():
        raise EstimationError("The chance of being seen has no estimate. Use fewer covariates.")
    return unchecked(trial, chance=chance)


def uneven_loss(fit: Fit, refit: Callable[[Model, Trial], Fit]) -> Check | None:
    """Say how far weighting for the dropped patients would move the effect, if the model can."""
    whole = fit.trial.source.with_lost
    if whole.seen is None or not fit.se > 0:
        return None
    try:
        # The influence values tell nearly as much as a second fit, which is slow to compile.
        extra = (1 / with_chances(whole).chance[whole.seen] - 1) * fit.trial.frequencies
        shift = float((extra - extra.mean()) @ fit.influence["effect"] / (1 + extra.mean()))
        if abs(shift) > _MATERIAL_SHIFT * fit.se / 2:
            shift = float(refit(fit.model, whole).effect - fit.effect)
    except JaxtrialsError:
        return None
    return Check(
        "uneven_loss",
        float(fit.effect + shift),
        bool(abs(shift) > _MATERIAL_SHIFT * fit.se),
        f"Weighting for the patients with no outcome would move the effect by about "
        f"{abs(shift) / fit.se:.1f} standard errors, to {number(fit.effect + shift)}.",
        'Dropping them biases this model. Use incomplete="weight" (--incomplete weight).',
        urgent=True,
    )
