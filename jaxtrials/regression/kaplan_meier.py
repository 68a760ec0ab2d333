"""The product-limit estimate of survival (Kaplan and Meier 1958)."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrials.data.arrays import AnyArray
from jaxtrials.data.trial import Trial
from jaxtrials.engine.model import Weights
from jaxtrials.engine.numerics.scaling import quotient
from jaxtrials.engine.runtime.padding import padded
from jaxtrials.engine.runtime.precision import compiled, delivered, working_precision
from jaxtrials.regression.risk_sets import RiskSets, risk_sets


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


def survival_at(trial: Trial, weights: AnyArray, horizon: float) -> tuple[float, AnyArray]:
    """Return concrete patients' survival, and the influence values that give Greenwood's."""
    rows = padded(Trial(y=trial.y, event=trial.event, weights=weights, treated=weights > 0))
    with working_precision():
        survival, influence = delivered(_survival_at(rows, np.float64(horizon)))
    return float(survival), influence[: len(weights)]


@compiled
def _survival_at(trial: Trial, horizon: Array) -> tuple[Array, Array]:
    sets = risk_sets(trial, trial.treated, len(trial.y), len(trial.y))
    survival = jax.value_and_grad(lambda w: sets.step_at(product_limit(hazards(sets, w)), horizon))
    return survival(trial.weights)
