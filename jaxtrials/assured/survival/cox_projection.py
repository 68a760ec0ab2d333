"""Projecting a Cox fit of the standard arm onto other patients (FLR Eq 20, 22)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtrials.engine.model import Weights
from jaxtrials.engine.numerics.linalg import combined
from jaxtrials.regression import kaplan_meier
from jaxtrials.regression.cox import Cox
from jaxtrials.regression.glm import Coefficients
from jaxtrials.regression.risk_sets import RiskSets


class Patients(NamedTuple):
    """Whom to project onto: their standardised columns, and shares that sum to 1."""

    columns: Float[Array, "m q"]
    shares: Float[Array, " m"]


class CoxData(NamedTuple):
    """The standard arm's regression, the treated arm, and the units of the columns."""

    cox: Cox
    new: RiskSets
    new_columns: Float[Array, "m q"]
    centre: Float[Array, " q"]
    scale: Float[Array, " q"]
    basis_scale: Float[Array, " b"]

    def treated(self, weights: Weights) -> Patients:
        """Return the treated patients."""
        own = self.new.weights(weights)
        return Patients(self.new_columns, own / jnp.sum(own))

    def alphas(self, coefficients: Coefficients, weights: Weights) -> Float[Array, " K"]:
        """Return the reference log odds at these coefficients."""
        return self.cox.alphas(self.cox.slopes(coefficients), weights)

    def alpha_variances(self, coefficients: Coefficients, weights: Weights) -> Float[Array, " K"]:
        """Return 1 / W_k, the variance of each alpha at fixed coefficients (Eq 27)."""
        alphas = self.alphas(coefficients, weights)
        return self.cox.spread(self.cox.slopes(coefficients), weights, alphas)[0]

    def survives(self, weights: Weights) -> tuple[Array, Array]:
        """Return the times that have an alpha, and those before any whole risk set has failed."""
        failing, _ = self.cox.sets.counts(weights)
        mixed, _ = self.cox.informative(weights)
        return mixed, jnp.cumsum((failing > 0) & ~mixed) == 0

    def projected(
        self, coefficients: Coefficients, alphas: Array, weights: Weights, patients: Patients
    ) -> Float[Array, " K"]:
        """Return the patients' mean survival on the standard treatment after each event time."""
        mixed, alive = self.survives(weights)
        slopes, varies = self.cox.slopes(coefficients), self.cox.basis is not None
        constant = jnp.exp(combined(patients.columns, slopes[0]))

        def step(survival: Array, time: Any) -> tuple[Array, Array]:
            reference, own_slopes = time
            ratios = jnp.exp(combined(patients.columns, own_slopes)) if varies else constant
            survival = survival / (1 + reference * ratios)
            return survival, patients.shares @ survival

        times = mixed * jnp.exp(alphas), slopes if varies else None
        return alive * jax.lax.scan(step, jnp.ones_like(patients.shares), times)[1]

    def curves(self, coefficients: Coefficients, weights: Weights) -> tuple[Array, Array]:
        """Return the treated's observed and counterfactual curves, each on its own times."""
        alphas = self.alphas(coefficients, weights)
        observed = kaplan_meier.product_limit(kaplan_meier.hazards(self.new, weights))
        return observed, self.projected(coefficients, alphas, weights, self.treated(weights))
