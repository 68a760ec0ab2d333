"""Refitting a model under each replicate's weights."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from jaxtrials.data import AnyArray, Trial
from jaxtrials.data.rules import any_broken
from jaxtrials.engine.compiled import Compiled, for_compiling, working_precision
from jaxtrials.engine.equations import Params, Weights
from jaxtrials.engine.fitted import Fitted
from jaxtrials.engine.influence import find_root, influence, point_estimates, prepared_anew
from jaxtrials.engine.model import Model
from jaxtrials.engine.numerics.algebra import square_root
from jaxtrials.engine.resampling.draws import Urn, fill_urn, resample, resampling_rules
from jaxtrials.engine.resampling.replicates import run_replicates, with_retries
from jaxtrials.engine.runtime.functions import require_unchanged
from jaxtrials.engine.runtime.gradients import masking_gradients, nan_unless
from jaxtrials.engine.runtime.tracing import transforming
from jaxtrials.engine.status import Status, first_failure
from jaxtrials.engine.variance import sandwich
from jaxtrials.engine.weighting import recounted


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Resampling:
    """The options of a bootstrap, kept so that the same replicates can be run again."""

    replicates: int
    within_arms: bool
    batch_size: int | None
    mesh: Mesh | None


class Refit(NamedTuple):
    """One solved replicate, from which a statistic is taken."""

    model: Model
    trial: Trial
    data: Any
    weights: Weights
    root: Params
    counts: Any = None


Statistic = Callable[[Refit], Any]


class _Job(NamedTuple):
    model: Model
    trial: Any  # Only where a statistic, the shares or the uptake need it.
    data: Any
    urn: Urn
    root: Params
    seed: Array
    status: AnyArray
    statistic: Statistic | None
    traced: bool


def refit(
    fit: Fitted, seed: Array, resampling: Resampling, statistic: Statistic | None, held: Any = None
) -> tuple[Any, AnyArray]:
    """Return each replicate's estimates, or `statistic`, with NaN on failure, and its status.

    `held` is what the fit prepared, if that is at hand.
    """
    traced, trial = transforming(), fit.trial
    if statistic:  # These replicates are run on demand, perhaps long after the first.
        require_unchanged(fit.model)
    with working_precision():
        rows, status = for_compiling(trial), None
        is_plain = trial.received is None and trial.sampling_weights is None and trial.seen is None
        if traced:
            invalid = any_broken(resampling_rules(trial, resampling.within_arms))
            status = first_failure(fit.status, (invalid, Status.INVALID_DATA))

        urn = _fill_urn(rows, trial.weights is not None, resampling.within_arms)

        def run(model: Model, indices: np.ndarray) -> tuple[Any, AnyArray]:
            data = held.open() if held else _prepared(model, rows)
            job = _Job(model, rows, data, urn, fit.live().root, seed, status, statistic, traced)
            job = job if statistic or not is_plain else job._replace(trial=None)
            cost, batch, mesh = model.cost(len(rows.y)), resampling.batch_size, resampling.mesh
            return run_replicates(_replicate, job, indices, cost, "Bootstrap", batch, mesh)

        sized = fit.model.sized(trial, resampling=True)
        forms = filter(None, [sized, None if traced else sized.fallback()])
        run_all = partial(with_retries, run, forms, resampling.replicates)
        return masking_gradients(lambda: (fit.ok, run_all()))[1]


def standard_errors(refit: Refit) -> Array:
    """Return a replicate's own sandwich standard errors."""
    model, trial, data, _, root, weights = refit
    drawn, given = recounted(trial, weights), trial.frequencies
    # `influence` prepares the replicate afresh, in its own units, so it needs its own root.
    data = prepared_anew(model, drawn, data)
    root, _ = find_root(model, data, drawn.weights, root, traced=True)
    values = influence(model, drawn, root, data).values
    if trial.cluster is None:
        return square_root(jnp.diag(sandwich(values, weights, None)))
    # A cluster drawn twice is two clusters, not one of twice the size.
    draws = jnp.where(weights > 0, weights / jnp.where(weights > 0, given, 1), 0)
    sums = jax.ops.segment_sum((values * given[None]).T, trial.cluster, len(weights))
    counts = jnp.zeros_like(weights).at[trial.cluster].max(draws)
    return square_root(jnp.diag(sandwich(sums.T, counts, None)))


_fill_urn = Compiled(fill_urn)


@Compiled
def _prepared(model: Model, trial: Trial) -> Any:
    return model.prepare(trial)


def _replicate(job: _Job, index: Array) -> tuple[Any, Array]:
    counts = resample(job.urn, job.seed, index)

    def attempt() -> tuple[Array, tuple[Any, Array]]:
        weights = counts if job.trial is None else recounted(job.trial, counts).weights
        given = job.model, job.data, weights, job.root, job.trial, job.traced
        values, (root, status) = point_estimates(*given)
        if job.statistic:
            values = job.statistic(Refit(job.model, job.trial, job.data, weights, root, counts))
        if job.status is not None:
            status = first_failure(job.status, status)
        return status == Status.OK, (nan_unless(status == Status.OK, values), status)

    return (masking_gradients(attempt) if job.traced else attempt())[1]
