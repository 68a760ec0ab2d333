"""From counts of patients to weights in the equations: sampling weights, and lost outcomes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrials.data import AnyArray, Trial, is_traced, unchecked
from jaxtrials.engine.numerics.algebra import centre_and_scale, cross_product, quotient, summed
from jaxtrials.engine.numerics.solve import implicit, solve_newton
from jaxtrials.engine.status import Status

_RIDGE = 1e-7  # Gives a group that lost nobody a finite coefficient.


class WeightedTrial(Trial):
    """A trial as compiled code sees it. `weights` is explicit, and is the weight in an estimate.

    Attributes:
        counts: The frequencies, where sampling or loss makes them differ from the weights.
    """

    counts: AnyArray = None

    @property
    def frequencies(self) -> AnyArray:
        return self.weights if self.counts is None else self.counts

    @property
    def shares(self) -> AnyArray:
        return None if self.counts is None else quotient(self.weights, self.counts, 0)

    @property
    def analysis_weights(self) -> AnyArray:
        return self.weights

    @property
    def missing_sampling_share(self) -> AnyArray:
        """The share of a trial's chance error that these rows lack. Real patients lack none."""
        return None


def weighted(trial: Trial) -> Trial:
    """Return the trial with explicit weights, which are those of an estimate."""
    if isinstance(trial, WeightedTrial):
        return trial
    view = object.__new__(WeightedTrial)
    vars(view).update(vars(trial), weights=trial.analysis_weights, chance=None)
    vars(view).update(counts=None if trial.shares is None else trial.frequencies)
    return view


def by_cluster(values: AnyArray, cluster: AnyArray) -> AnyArray:
    """Return the sum over each cluster's rows, perhaps followed by zeros."""
    if is_traced((values, cluster)):
        return jax.ops.segment_sum(values, cluster, len(values))
    np.add.at(sums := np.zeros((cluster.max() + 1, *values.shape[1:])), cluster, values)
    return sums


def recounted(trial: Any, counts: Float[Array, " n"]) -> Trial:
    """Return a `weighted` trial at other counts, with the chances of being seen estimated anew."""
    if trial.counts is None:
        return unchecked(trial, weights=counts)
    plain = object.__new__(Trial)
    vars(plain).update(vars(trial), weights=counts)
    del vars(plain)["counts"]
    return weighted(plain if trial.seen is None else unchecked(plain, chance=chances(plain)))


@jax.jit
def chances(trial: Trial) -> Float[Array, " n"]:
    """Return each P(seen | arm, cohort, x, covariates, auxiliary), by logistic regression."""
    weights = trial.frequencies * (1 if trial.sampling_weights is None else trial.sampling_weights)
    weights = weights * jnp.sum(trial.frequencies) / jnp.sum(weights)
    given = trial.treated, trial.earlier, trial.x, trial.further_terms
    terms = jnp.column_stack([part for part in given if part is not None]).astype(float)
    centre, scale = centre_and_scale(terms, weights)
    Z = jnp.column_stack([jnp.ones_like(weights), (terms - centre[None]) / scale[None]])

    def total(beta: Array, Z: Array = Z, weights: Array = weights) -> Array:
        return summed(weights * (trial.seen - jax.nn.sigmoid(Z @ beta)), Z) - _RIDGE * beta

    def linearised(beta: Array) -> tuple[Array, Array]:
        columns, counts = jax.lax.stop_gradient((Z, weights))
        spread = jax.nn.sigmoid(columns @ beta) * jax.nn.sigmoid(-columns @ beta)
        information = cross_product(columns, columns, counts * spread) + _RIDGE * jnp.eye(len(beta))
        return total(beta, columns, counts), -information

    beta, status = solve_newton(linearised, jnp.zeros(Z.shape[1]), has_jacobian=True)
    # Where some are never seen, their chance of nearly 0 must not divide their share of 0.
    chance = jnp.where(trial.seen, jax.nn.sigmoid(Z @ implicit(total, beta)), 1)
    return jnp.where(status == Status.OK, chance, jnp.nan)


def with_fixed_shares(trial: Trial) -> Trial:
    """Return a concrete trial whose shares stay as they are when its rule or its rows change."""
    if trial.seen is None:
        return trial
    return trial.replace(sampling_weights=trial.shares, seen=None)
