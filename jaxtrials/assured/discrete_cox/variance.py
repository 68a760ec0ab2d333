"""The variance of projected survival: the paper's (Eq 24-29), and influence values (ours).

Eq 27 is never formed. The alphas' errors at fixed coefficients are independent of one another and
of the coefficients' errors. So Eq 24 is a diagonal term in the alphas plus a term in the
coefficients, once the derivative in the coefficients lets the alphas respond (Eq 26).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtrials.assured.discrete_cox.data import CoxData, Patients
from jaxtrials.assured.discrete_cox.projection import mean_survival, summaries
from jaxtrials.engine.numerics.inversion import inverse
from jaxtrials.engine.parameters import Weights, flatten
from jaxtrials.regression import kaplan_meier
from jaxtrials.regression.cox import Alphas, Counts
from jaxtrials.regression.glm import Coefficients

Influence = Float[Array, "K n"]  # The derivative of a curve at each time in each row's weight.


def summaries_cov(
    data: CoxData,
    coefficients: Coefficients,
    weights: Weights,
    *,
    sensitivity: Array,
    horizon: Array,
) -> Float[Array, "r r"]:
    """Return the model-based covariance of all that a fit reports: Eq 24 plus Greenwood's formula.

    `sensitivity` is the derivative of what is reported in the score.
    """
    cox = data.cox
    counts = cox.counts(weights)
    alphas = data.alphas(coefficients, counts)
    hazards = kaplan_meier.hazards(data.new, weights)

    def reported(alphas: Alphas, hazards: Array) -> Array:
        named = summaries(data, coefficients, alphas, hazards, weights=weights, horizon=horizon)
        return flatten(named)

    alpha_jacobian, hazard_jacobian = jax.jacrev(reported, argnums=(0, 1))(alphas, hazards)
    alpha_variances = cox.profile(cox.slopes(coefficients), counts, alphas).alpha_variances
    hazard_variances = kaplan_meier.hazard_variances(data.new, weights)

    from_coefficients = sensitivity @ cox.information(coefficients, counts) @ sensitivity.T
    from_alphas = _delta_method(alpha_jacobian, alpha_variances)
    from_hazards = _delta_method(hazard_jacobian, hazard_variances)
    return from_coefficients + from_alphas + from_hazards


def greenwood_cov(arm: kaplan_meier.RiskSets, weights: Weights) -> Float[Array, "K K"]:
    """Return the model-based covariance of an arm's Kaplan-Meier curve."""
    jacobian = jax.jacfwd(kaplan_meier.product_limit)(kaplan_meier.hazards(arm, weights))
    return _delta_method(jacobian, kaplan_meier.hazard_variances(arm, weights))


class ProjectedCurve(NamedTuple):
    """Some patients' projected survival at the standard arm's event times, with its derivatives.

    Attributes:
        by_patient: Each patient's curve (Eq 23).
        mean: Their mean (Eq 22).
        alpha_jacobian: Its derivatives in the alphas (Eq 25).
        coefficient_jacobian: Those in the coefficients, with the alphas responding. For one
            patient, they are minus survival times Eq 29.
        alpha_variances: The diagonal of Eq 27.
        coefficient_cov: V(b) in Eq 27.
    """

    data: CoxData
    coefficients: Coefficients
    weights: Weights
    counts: Counts
    alphas: Alphas

    by_patient: Float[Array, "K m"]
    mean: Float[Array, " K"]
    alpha_jacobian: Float[Array, "K K"]
    coefficient_jacobian: Float[Array, "K p"]
    alpha_variances: Float[Array, " K"]
    coefficient_cov: Float[Array, "p p"]

    def model_cov(self) -> Float[Array, "K K"]:
        """Return Eq 24 for every pair of times. For one patient its two terms are Eq 28's."""
        from_alphas = _delta_method(self.alpha_jacobian, self.alpha_variances)
        jacobian = self.coefficient_jacobian
        return from_alphas + jacobian @ self.coefficient_cov @ jacobian.T

    def influence_of_standard_arm(self, score: Callable[[Weights], Array]) -> Influence:
        """Return the influence through the fit, given its score as a function of the weights."""
        cox, sets = self.data.cox, self.data.cox.sets

        # A patient moves alpha_k by their residual at that time, over W_k.
        hazards = cox.hazards(cox.slopes(self.coefficients), self.counts, self.alphas)
        time_numbers = jnp.arange(1, len(hazards) + 1)
        fails = (sets.reach[None] == time_numbers[:, None]) & sets.event[None]
        on_alphas = (fails - hazards) * self.alpha_variances[:, None]
        through_alphas = (self.alpha_jacobian @ on_alphas) * sets.present[None]

        on_coefficients = self.coefficient_cov @ jax.jacrev(score)(self.weights)
        through_coefficients = self.coefficient_jacobian @ on_coefficients
        return through_coefficients.at[:, sets.rows].add(through_alphas)

    def influence_of_both_arms(self, score: Callable[[Weights], Array]) -> Influence:
        """Return that and, where the patients are the treated, their own on the mean of Eq 22."""
        new = self.data.new
        on_mean = (self.by_patient - self.mean[:, None]) / jnp.sum(new.weights(self.weights))
        influence = self.influence_of_standard_arm(score)
        return influence.at[:, new.rows].add(on_mean * new.present[None])


def projected_curve(
    data: CoxData, coefficients: Coefficients, weights: Weights, patients: Patients
) -> ProjectedCurve:
    """Return the patients' projected curve (Eq 22-23), and its derivatives (Eq 25, 29)."""
    cox = data.cox
    counts = cox.counts(weights)
    slopes = cox.slopes(coefficients)
    alphas = cox.alphas(slopes, counts)
    predictors = slopes @ patients.columns.T

    def log_factors(alphas: Alphas) -> Float[Array, "K m"]:
        """Return the terms of the sum in Eq 23."""
        return -jax.nn.softplus(alphas[:, None] + predictors) * counts.informative[:, None]

    # Term k depends on alpha_k alone, so one pass gives every slope. The chain rule through the
    # running sum is then a matrix product, where `jacfwd` would take K passes.
    terms, term_slopes = jax.jvp(log_factors, (alphas,), (jnp.ones_like(alphas),))
    some_survive = jnp.cumsum(counts.all_fail) == 0
    by_patient = jnp.exp(jnp.cumsum(terms, axis=0)) * some_survive[:, None]
    alpha_jacobian = jnp.tril((by_patient * patients.shares[None]) @ term_slopes.T)

    def mean_at(coefficients: Coefficients) -> Array:
        return mean_survival(data, coefficients, counts, patients)

    return ProjectedCurve(
        data=data,
        coefficients=coefficients,
        weights=weights,
        counts=counts,
        alphas=alphas,
        by_patient=by_patient,
        mean=by_patient @ patients.shares,
        alpha_jacobian=alpha_jacobian,
        coefficient_jacobian=jax.jacfwd(mean_at)(coefficients),
        alpha_variances=cox.profile(slopes, counts, alphas).alpha_variances,
        coefficient_cov=inverse(cox.information(coefficients, counts)),
    )


def _delta_method(jacobian: Float[Array, "r K"], variances: Float[Array, " K"]) -> Array:
    """Return the covariance of a function of independent estimates."""
    return (jacobian * variances[None]) @ jacobian.T
