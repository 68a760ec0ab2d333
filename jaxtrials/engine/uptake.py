"""Where some patients did not get what the rule said: the uptake, and the complier effect."""

import jax.numpy as jnp

from jaxtrials.data.trial import Trial
from jaxtrials.engine.model import Model, Weights
from jaxtrials.engine.numerics.layout import Params
from jaxtrials.engine.numerics.scaling import centre_and_scale, mean, quotient


def has_uptake(model: Model, trial: Trial) -> bool:
    """Return whether the effect is a difference in means or risks, and `received` is known."""
    if trial.received is None or "effect" in model.ratios:
        return False
    return model.estimand(trial) in ("mean", "change", "risk")


def with_uptake(report: Params, trial: Trial, weights: Weights) -> Params:
    """Add the rule's effect on taking the new treatment, and the effect divided by that (ours).

    The treated patients' share who took it is compared with the share who would have anyway,
    from a line in x through the standard arm. The quotient is the effect among those who follow
    the rule, if it acts only through the treatment and turns nobody away from it (Angrist,
    Imbens and Rubin 1996).
    """
    taken, new, standard = trial.received, weights * trial.treated, weights * trial.controls
    anyway = mean(taken, standard)
    if trial.allocation is not None:
        x = (trial.x - mean(trial.x, standard)) / centre_and_scale(trial.x, standard)[1]
        anyway += quotient(mean(x * taken, standard), mean(x**2, standard), 0) * mean(x, new)
    uptake = mean(taken, new) - jnp.clip(anyway, 0, 1)
    return report | {"uptake": uptake, "complier_effect": quotient(report["effect"], uptake)}
