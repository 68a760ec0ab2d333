"""The sandwich, the jackknife, and the allowance for extrapolation."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrials.data.arrays import AnyArray, is_traced
from jaxtrials.data.trial import Trial
from jaxtrials.engine.estimate import Influence, point_estimates
from jaxtrials.engine.model import Model, Weights
from jaxtrials.engine.numerics.layout import Params, flatten
from jaxtrials.engine.numerics.scaling import quotient
from jaxtrials.engine.resampling.replicates import batch_size
from jaxtrials.engine.runtime.slopes import where_finite
from jaxtrials.engine.status import Status, first_failure
from jaxtrials.engine.weighting import Sampled, by_cluster, recounted

_FEW_PARAMETERS = 6


def independent_units(
    influence: Float[Array, "p n"], weights: Weights, cluster: AnyArray, *, centre: bool = True
) -> tuple[Float[Array, "p n"], Weights]:
    """Return the centred influence of each patient or cluster, and how often each occurs."""
    if isinstance(cluster, Sampled):
        influence, weights = influence * cluster.shares[None], quotient(weights, cluster.shares, 0)
    elif cluster is not None:
        occupied = by_cluster(weights, cluster) > 0
        influence = by_cluster((influence * weights[None]).T, cluster).T
        weights = occupied.astype(weights.dtype)
    # The mean is zero already, but for reported totals such as a count of events.
    return influence - (influence @ weights / weights.sum())[
        :, None
    ] if centre else influence, weights


def sandwich(
    influence: Float[Array, "p n"], weights: Weights, cluster: AnyArray, *, centre: bool = True
) -> Float[Array, "p p"]:
    """Return the sum of squared influence values over patients or clusters, in NumPy or JAX."""
    values, counts = independent_units(influence, weights, cluster, centre=centre)
    if len(values) > _FEW_PARAMETERS or not is_traced(values):
        return (values * counts[None]) @ values.T
    # XLA's matrix product is slow where the result is tiny and the sum is long.
    return jax.lax.map(lambda row: values @ (row * counts), values)


def second_moments(terms: AnyArray, trial: Trial) -> AnyArray:
    """Return the sandwich about zero of terms that have a row for each patient."""
    values = terms.reshape(len(terms), -1).T * (1 if trial.shares is None else trial.shares[None])
    return sandwich(values, trial.frequencies, trial.cluster, centre=False)


def standard_error(influence: AnyArray, trial: Trial) -> float:
    """Return the sandwich standard error of one estimate, from its influence values."""
    return float(np.sqrt(sandwich(influence[None], trial.frequencies, trial.cluster)[0, 0]))


def degrees_of_freedom(trial: Trial) -> AnyArray:
    """Return one less than the number of clusters, or None without clusters."""
    if trial.cluster is None:
        return None
    count = (by_cluster(trial.frequencies, trial.cluster) > 0).sum() - 1.0
    return count if is_traced(count) else float(count)


def extrapolation_cov(model: Model, trial: Trial, data: Any, slopes: Influence) -> AnyArray:
    """Return the covariance of the errors that the data cannot settle, if the model counts any.

    A penalty P pulls the estimates by sensitivity P coefficients. Were the true coefficients
    drawn from its prior, that error would have the covariance sensitivity P sensitivity'.
    """
    precision, sd = model.penalty(data), model.allowance(slopes.report, trial)
    if precision is None and sd is None:
        return None
    moved = jax.tree.map(jnp.zeros_like, slopes.report)
    moved["effect"] += 0.0 if sd is None else sd
    if {"uptake", "complier_effect"} <= moved.keys():
        moved["complier_effect"] = quotient(moved["effect"], slopes.report["uptake"], 0)
    cov = jnp.outer(flatten(moved), flatten(moved))
    return cov if precision is None else cov + slopes.sensitivity @ precision @ slopes.sensitivity.T


def jackknife(
    model: Model, trial: Trial, root: Params, whole: Array, *, units: int, differentiable: bool
) -> tuple[Float[Array, "p p"], Array]:
    """Refit without each of `units` patients or clusters; return the covariance and a status.

    `whole` is the estimates from all of them.
    """
    weights, rows = trial.frequencies, len(trial.weights)

    def without(unit: Array) -> tuple[Array, Array, Array]:
        if trial.cluster is None:
            removed = jnp.where(jnp.arange(rows) == unit, jnp.minimum(weights, 1), 0)
            # A row of weight 3 is three patients, each left out in turn.
            count = weights[unit]
        else:
            removed = jnp.where(trial.cluster == unit, weights, 0)
            count = (jnp.sum(removed) > 0).astype(weights.dtype)
        rest = recounted(trial, weights - removed)
        given = model, model.prepare(rest), rest.weights, root, rest
        estimates, found = point_estimates(*given, differentiable=differentiable)
        # Leaving out a quarter of a patient has a quarter of the effect.
        share = jnp.minimum(count, 1)
        shift = where_finite(lambda moved, by: quotient(moved, by, 0), estimates - whole, share)
        return shift, count, found.status

    batch = min(units, batch_size(model.cost(rows)))
    shifts, counts, statuses = jax.lax.map(without, jnp.arange(units), batch_size=batch)
    # A parameter at infinity, such as a number needed to treat, must not spoil the others.
    known = jnp.all(jnp.isfinite(shifts), axis=0)
    total = jnp.sum(counts)
    failed = jnp.any((statuses != Status.OK) & (counts > 0))
    cov = (total - 1) / total * sandwich(jnp.where(known[None], shifts, 0).T, counts, None)
    cov = jnp.where(jnp.outer(known, known), cov, jnp.nan)
    return cov, first_failure((failed, Status.JACKKNIFE_FAILED))
