"""The product-limit estimate of survival (Kaplan and Meier 1958)."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtrials.engine.model import Weights
from jaxtrials.engine.numerics.scaling import quotient
from jaxtrials.regression.risk_sets import RiskSets


def hazards(sets: RiskSets, weights: Weights) -> Float[Array, " K"]:
    """Return the share of each risk set that fails."""
    return quotient(*sets.counts(weights), 0)


def hazard_variances(sets: RiskSets, weights: Weights) -> Float[Array, " K"]:
    """Return the binomial variances, from which the delta method gives Greenwood's formula."""
    failing, at_risk = sets.counts(weights)
    return quotient(failing * (at_risk - failing), at_risk**3, 0)


def product_limit(hazards: Float[Array, " K"]) -> Float[Array, " K"]:
    """Return survival just after each event time. It is 0 once a whole risk set has failed."""
    all_fail = hazards >= 1
    log_survival = jnp.cumsum(jnp.log1p(-jnp.where(all_fail, 0, hazards)))
    return jnp.where(jnp.cumsum(all_fail) > 0, 0, jnp.exp(log_survival))
