"""What Smooth reports from its coefficients, and the model-based covariance of that."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array

from jaxtrials.assured.smooth.data import SmoothData
from jaxtrials.assured.smooth.survival import Hazards
from jaxtrials.assured.smooth.terms import without_treatment
from jaxtrials.engine.numerics.algebra import mean, quotient
from jaxtrials.engine.parameters import Params, Weights, flatten
from jaxtrials.regression.glm import Penalised

# From the root, the data, the weights and any hazards of the two arms, to estimates by name.
Report = Callable[[Params, SmoothData, Weights, Hazards], Params]


def report(root: Params, data: SmoothData, weights: Weights, hazards: Hazards | None) -> Params:
    """Return the coefficients, the effect among the treated, and what goes with it."""
    beta = root["coefficients"]
    new, standard = _among_treated(data.regression, beta, data, weights)

    if data.follow_up is None:
        estimates = _compare_means(new, standard, data)
    else:
        assert hazards is not None
        r = relative_hazards(root, data, data.regression.columns)
        estimates = {"hazard_ratio": new / standard} | data.follow_up.compared(hazards, r, weights)
        estimates["effect"] = estimates["observed"] - estimates["counterfactual"]

    if "uptake_coefficients" in data.regressions:
        received = data.regressions["uptake_coefficients"]
        took, would_anyway = _among_treated(received, root["uptake_coefficients"], data, weights)
        estimates["uptake"] = took - would_anyway

    uncentred = beta.at[data.terms.blocks.place("level")].add(data.y_centre)
    return root | estimates | {"coefficients": uncentred}


def relative_hazards(root: Params, data: SmoothData, columns: Array) -> Array:
    """Return the first period's hazard on the standard treatment, at these rows of terms."""
    return data.regression.response(without_treatment(root["coefficients"]), columns)[0]


def model_cov(
    report: Report, root: Params, data: SmoothData, weights: Weights, sensitivity: Array
) -> Array:
    """Return the covariance from the regressions' information, and any binomial hazards."""
    informations = [
        regression.information(root[name], weights) for name, regression in data.regressions.items()
    ]
    cov = sensitivity @ block_diag(*informations) @ sensitivity.T
    if data.follow_up is None:
        return cov

    def estimates_at(hazards: Hazards) -> Array:
        return flatten(report(root, data, weights, hazards))

    slopes = jax.jacrev(estimates_at)(data.follow_up.hazards(weights))
    variances = data.follow_up.hazard_variances(weights)
    return cov + jnp.einsum("pak,ak,qak->pq", slopes, variances, slopes)


def _compare_means(new: Array, standard: Array, data: SmoothData) -> Params:
    """Return the effect on a measurement, a risk or a rate."""
    link = data.regression.link
    estimates = {
        "observed": new + data.y_centre,
        "counterfactual": standard + data.y_centre,
        "effect": new / standard if link == "log" else new - standard,
    }
    if link == "logit":
        estimates["risk_ratio"] = new / standard
        estimates["nnt"] = quotient(jnp.ones(()), new - standard)
    return estimates


def _among_treated(
    regression: Penalised, beta: Array, data: SmoothData, weights: Weights
) -> tuple[Array, Array]:
    """Return the treated patients' mean outcome or rate, on the new and the standard treatment."""
    columns = regression.columns
    treated = columns[:, data.terms.blocks.place("jump")]
    shares = regression.exposure * (weights * treated)[None]

    def mean_at(coefficients: Array) -> Array:
        if regression.link == "identity":
            return mean(columns, shares[0]) @ coefficients
        return jnp.sum(shares * regression.response(coefficients, columns)) / jnp.sum(shares)

    return mean_at(beta), mean_at(without_treatment(beta))
