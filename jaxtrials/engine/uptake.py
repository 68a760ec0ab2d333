"""Where some patients did not get what the rule said: the uptake, and the complier effect."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtrials.data.trial import Trial
from jaxtrials.engine.model import Model, Weights
from jaxtrials.engine.numerics.linalg import cross_product, inverse
from jaxtrials.engine.numerics.scaling import centre_and_scale, mean


def has_uptake(model: Model, trial: Trial) -> bool:
    """Return whether the effect is a difference in means or risks, and `received` is known."""
    if trial.received is None or "effect" in model.ratios:
        return False
    return model.estimand(trial) in ("mean", "change", "risk")


def uptake(trial: Trial, terms: Float[Array, "n k"] | None, weights: Weights) -> Array:
    """Return the rule's effect on taking the new treatment (ours).

    The treated patients' share who took it is compared with the share who would have anyway, from
    a regression on `terms` in the standard arm. A model with a curve of its own reports "uptake"
    itself; the others get a line in x. The effect over the uptake is the effect among those who
    follow the rule, if it acts only through the treatment and turns nobody away from it (Angrist,
    Imbens and Rubin 1996).
    """
    taken, new, standard = trial.received, weights * trial.treated, weights * trial.controls
    anyway = mean(taken, standard)
    if terms is not None:
        Z = (terms - mean(terms, standard)[None]) / centre_and_scale(terms, standard)[1][None]
        gram = cross_product(Z, Z, standard)
        gram += jnp.diag(jnp.diag(gram) == 0)  # A constant term has no slope.
        anyway += mean(Z, new) @ inverse(gram) @ ((standard * taken) @ Z)
    return mean(taken, new) - jnp.clip(anyway, 0, 1)
