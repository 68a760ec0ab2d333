"""A trial as the Cox model sees it: each arm's risk sets, and its columns in standard units."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxtrials.assured.discrete_cox.sizes import Sizes, risk_sets_by_arm
from jaxtrials.data import Trial
from jaxtrials.engine import Params, Weights, centre_and_scale
from jaxtrials.engine.runtime.functions import columns_of
from jaxtrials.regression.cox import Alphas, Counts, Cox
from jaxtrials.regression.glm import Coefficients
from jaxtrials.regression.kaplan_meier import RiskSets

TimeBasis = Callable[[Array], ArrayLike]


class Patients(NamedTuple):
    """Whom to project onto: their standardised columns, and shares that sum to 1."""

    columns: Float[Array, "m q"]
    shares: Float[Array, " m"]


class CoxData(NamedTuple):
    """The standard arm's regression, the treated arm, and the units of the columns.

    The columns are X and then the covariates, less `centre` and over `scale`. The time basis is
    over `basis_scale`. "Coefficients" are in these units, and beta and gamma in the user's.
    """

    cox: Cox
    new: RiskSets
    new_columns: Float[Array, "m q"]
    centre: Float[Array, " q"]
    scale: Float[Array, " q"]
    basis_scale: Float[Array, " b"]

    def treated(self, weights: Weights) -> Patients:
        """Return the treated patients, over whom Eq 22 averages."""
        arm_weights = self.new.weights(weights)
        return Patients(columns=self.new_columns, shares=arm_weights / jnp.sum(arm_weights))

    def alphas(self, coefficients: Coefficients, counts: Counts) -> Alphas:
        """Return the reference log odds at these coefficients: the a_k of Eq 20."""
        return self.cox.alphas(self.cox.slopes(coefficients), counts)

    def standardised(self, terms: Float[Array, "n q"]) -> Float[Array, "n q"]:
        """Return other patients' X and covariates as columns."""
        return (terms - self.centre[None]) / self.scale[None]

    def units(self) -> Float[Array, " p"]:
        """Return the factors that turn beta and gamma, end to end, into coefficients."""
        x_scale, covariate_scale = jnp.split(self.scale, [self.cox.n_varying])
        return jnp.append(jnp.outer(x_scale, self.basis_scale), covariate_scale)

    def beta_and_gamma(self, coefficients: Coefficients) -> Params:
        """Return the beta of Eq 19 and any covariates' gamma, in the user's units."""
        beta, gamma = self.cox.split(coefficients)
        n_varying = self.cox.n_varying
        beta = beta / self.scale[:n_varying, None] / self.basis_scale[None]

        named = {"beta": beta[0] if n_varying == 1 else beta}
        if gamma.size:
            named["gamma"] = gamma / self.scale[n_varying:]
        return named


def cox_data(
    trial: Trial,
    terms: Float[Array, "n q"],
    *,
    n_from_x: int,
    sizes: Sizes,
    time_basis: TimeBasis | None,
    horizon: Array,
) -> CoxData:
    """Return the prepared data. The first `n_from_x` terms are X, and the rest covariates."""
    standard, new = sizes.arms or risk_sets_by_arm(trial, sizes)
    centre, scale = centre_and_scale(terms, trial.weights * ~trial.treated)
    columns = (terms - centre[None]) / scale[None]

    def columns_in(arm: RiskSets) -> Array:
        return jnp.where(arm.present[:, None], arm.select(columns), 0)

    if time_basis is None:
        basis = None
        basis_scale = jnp.ones(1)
    else:
        basis, basis_scale = _scaled_basis(time_basis, standard.times, horizon)

    cox = Cox(
        sets=standard,
        columns=columns_in(standard),
        basis=basis,
        n_varying=n_from_x,
        n_terms=max(sizes.ties, 1),
        n_slots=max(sizes.slots, 1),
        with_fourier=sizes.sure,
    )
    return CoxData(
        cox=cox,
        new=new,
        new_columns=columns_in(new),
        centre=centre,
        scale=scale,
        basis_scale=basis_scale,
    )


def _scaled_basis(
    time_basis: TimeBasis, times: Float[Array, " K"], horizon: Array
) -> tuple[Float[Array, "K b"], Float[Array, " b"]]:
    """Return the basis of Eq 19 at each event time, scaled to at most 1, and its scale."""
    # The times are padded with infinity, at which the user's function need not be finite.
    is_event_time = jnp.isfinite(times)
    basis = columns_of(time_basis, jnp.where(is_event_time, times, horizon))
    basis = jnp.where(is_event_time[:, None], basis, 0)

    largest = jax.lax.stop_gradient(jnp.max(jnp.abs(basis), axis=0))
    scale = jnp.where(largest > 0, largest, 1)
    return basis / scale[None], scale
