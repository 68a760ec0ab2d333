"""The check of whether dropping the patients with no outcome has moved the effect."""

from collections.abc import Callable

from jaxtrials.data import Trial
from jaxtrials.data.errors import JaxtrialsError
from jaxtrials.engine.check import Check
from jaxtrials.engine.display import number
from jaxtrials.engine.fitted import Fitted
from jaxtrials.engine.model import Model
from jaxtrials.engine.validation import with_chances

_MATERIAL_SHIFT = 0.6  # In standard errors.


def uneven_loss(fit: Fitted, refit: Callable[[Model, Trial], Fitted]) -> Check | None:
    """Say how far weighting for the dropped patients would move the effect, if that can be had."""
    with_lost = fit.trial.source.with_lost
    if with_lost is None or fit.trial.allocation is None:
        return None
    if with_lost.seen is None or not fit.se > 0:
        return None

    try:
        # The influence values tell nearly as much as a second fit, which is slow to compile.
        shift = _first_order_shift(fit, with_lost)
        if abs(shift) > _MATERIAL_SHIFT * fit.se / 2:
            shift = float(refit(fit.model, with_lost).effect - fit.effect)
    except JaxtrialsError:
        return None

    weighted_effect = fit.effect + shift
    return Check(
        name="uneven_loss",
        statistic=float(weighted_effect),
        flagged=bool(abs(shift) > _MATERIAL_SHIFT * fit.se),
        sentence=(
            f"Weighting for the patients with no outcome would move the effect by about "
            f"{abs(shift) / fit.se:.1f} standard errors, to {number(weighted_effect)}."
        ),
        remedy='Dropping them biases this model. Use incomplete="weight" (--incomplete weight).',
        urgent=True,
    )


def _first_order_shift(fit: Fitted, with_lost: Trial) -> float:
    chance = with_chances(with_lost).chance[with_lost.seen]
    extra_weight = (1 / chance - 1) * fit.trial.frequencies
    average = extra_weight.mean()
    return float((extra_weight - average) @ fit.influence["effect"] / (1 + average))
