"""The jackknife variance, from refits without each patient or cluster."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtrials.data import Trial
from jaxtrials.engine.numerics.algebra import quotient
from jaxtrials.engine.parameters import Params, Weights
from jaxtrials.engine.problem import Data, Problem
from jaxtrials.engine.roots import data_at_counts, point_estimates
from jaxtrials.engine.runtime.gradients import where_finite
from jaxtrials.engine.runtime.tuning import batch_size
from jaxtrials.engine.status import Status, first_failure
from jaxtrials.engine.variance import Variance, sandwich
from jaxtrials.engine.weighting import recounted


class _LeftOut(NamedTuple):
    """How the estimates move without one unit, and how many such units there are."""

    shift: Array
    n_alike: Array
    status: Array


def jackknife(
    problem: Problem,
    trial: Trial,
    data: Data,
    *,
    root: Params,
    estimates: Float[Array, " p"],
    n_units: int,
) -> Variance:
    """Refit without each of `n_units` patients or clusters, near the whole trial's `root`."""

    def without(unit: Array) -> _LeftOut:
        removed, count = _one_unit(trial, unit)
        rest = recounted(trial, trial.frequencies - removed)
        prepared = data_at_counts(problem, rest, data)
        refitted, solved = point_estimates(problem, prepared, rest.weights, near=root, trial=rest)
        # Leaving out a quarter of a patient has a quarter of the effect.
        share = jnp.minimum(count, 1)
        shift = where_finite(lambda moved, by: quotient(moved, by, 0), refitted - estimates, share)
        return _LeftOut(shift=shift, n_alike=count, status=solved.status)

    batch = min(n_units, batch_size(problem.cost(len(trial.weights))))
    left_out = jax.lax.map(without, jnp.arange(n_units), batch_size=batch)

    # A parameter at infinity, such as a number needed to treat, must not spoil the others.
    is_finite = jnp.all(jnp.isfinite(left_out.shift), axis=0)
    shifts = jnp.where(is_finite[None], left_out.shift, 0)
    n = jnp.sum(left_out.n_alike)
    cov = (n - 1) / n * sandwich(shifts.T, left_out.n_alike, None)

    any_failed = jnp.any((left_out.status != Status.OK) & (left_out.n_alike > 0))
    return Variance(
        cov=jnp.where(jnp.outer(is_finite, is_finite), cov, jnp.nan),
        status=first_failure((any_failed, Status.JACKKNIFE_FAILED)),
    )


def _one_unit(trial: Trial, unit: Array) -> tuple[Weights, Array]:
    """Return the counts that make up one patient or cluster, and how many like it there are."""
    counts = trial.frequencies
    if trial.cluster is None:
        # A row of weight 3 is three patients, each left out in turn.
        is_row = jnp.arange(len(counts)) == unit
        return jnp.where(is_row, jnp.minimum(counts, 1), 0), counts[unit]

    removed = jnp.where(trial.cluster == unit, counts, 0)
    is_occupied = jnp.sum(removed) > 0
    return removed, is_occupied.astype(counts.dtype)
