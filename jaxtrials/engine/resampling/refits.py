"""Refitting a model under each replicate's weights."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from jaxtrials.data import AnyArray, Trial, replaced
from jaxtrials.data.rules import any_broken
from jaxtrials.engine.adapter.binding import ModelProblem, bind
from jaxtrials.engine.compiled import Compiled, for_compiling, working_precision
from jaxtrials.engine.fitted import Fitted
from jaxtrials.engine.influence import influence
from jaxtrials.engine.model import Model
from jaxtrials.engine.numerics.algebra import square_root
from jaxtrials.engine.parameters import Params, Weights
from jaxtrials.engine.problem import Data, Problem
from jaxtrials.engine.resampling.draws import Urn, fill_urn, resample, resampling_rules
from jaxtrials.engine.resampling.replicates import run_replicates, with_retries
from jaxtrials.engine.roots import data_at_counts, find_root, point_estimates
from jaxtrials.engine.runtime.functions import require_unchanged
from jaxtrials.engine.runtime.gradients import masking_gradients, nan_unless
from jaxtrials.engine.runtime.partitioned import Partitioned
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
    """One solved replicate, from which a statistic is taken.

    Attributes:
        counts: How often each row was drawn.
        weights: Those counts, times any weights for sampling and for loss.
    """

    problem: ModelProblem
    trial: Trial
    data: Data
    counts: Weights
    weights: Weights
    root: Params

    @property
    def model(self) -> Model:
        """The sized model that was solved."""
        return self.problem.model


Statistic: TypeAlias = Callable[[Refit], Any]


class _Job(NamedTuple):
    """All that the compiled replicates read.

    Attributes:
        trial: None unless a statistic, the weights for sampling or loss, or the uptake need it.
        root: That of the whole trial.
        status: Under a transformation, the status of the whole fit, and otherwise None.
    """

    problem: ModelProblem
    trial: Any
    data: Data
    urn: Urn
    root: Params
    seed: Array
    status: AnyArray
    statistic: Statistic | None


def refit(
    fit: Fitted,
    seed: Array,
    resampling: Resampling,
    statistic: Statistic | None = None,
    *,
    prepared: Partitioned | None = None,
) -> tuple[Any, AnyArray]:
    """Return each replicate's estimates, or `statistic`, with NaN on failure, and its status.

    `prepared` is the data that `fit.model` prepared for the fit, if they were kept.
    """
    model = fit.model
    trial = fit.trial
    root = fit.live().root
    if statistic is not None:  # These replicates are run on demand, perhaps long after the first.
        require_unchanged(model)
    is_plain = trial.received is None and trial.sampling_weights is None and trial.seen is None
    needs_trial = statistic is not None or not is_plain

    with working_precision():
        rows = for_compiling(trial)
        status = _status_of_whole(fit, resampling) if transforming() else None
        urn = _fill_urn(rows, trial.weights is not None, resampling.within_arms)

        def run(problem: ModelProblem, indices: np.ndarray) -> tuple[Any, AnyArray]:
            if prepared is not None and problem.model is model:
                data = prepared.open()
            else:
                data = _prepare(problem, rows)
            job = _Job(
                problem=problem,
                trial=rows if needs_trial else None,
                data=data,
                urn=urn,
                root=root,
                seed=seed,
                status=status,
                statistic=statistic,
            )
            cost = problem.cost(len(rows.y))
            return run_replicates(
                _replicate,
                job,
                indices,
                cost,
                "Bootstrap",
                batch=resampling.batch_size,
                mesh=resampling.mesh,
            )

        problem = bind(model, trial, "resampling")
        surer = None if transforming() else problem.retry()
        problems = [problem] if surer is None else [problem, surer]
        _, replicates = masking_gradients(
            lambda: (fit.ok, with_retries(run, problems, resampling.replicates))
        )
        return replicates


def standard_errors(refit: Refit) -> Array:
    """Return a replicate's own sandwich standard errors."""
    trial = refit.trial
    drawn = recounted(trial, refit.counts)
    # `influence` prepares the replicate afresh, in its own units, so it needs its own root.
    problem = replaced(refit.problem, differentiable=True)
    data = data_at_counts(problem, drawn, refit.data)
    root, _ = find_root(problem, data, drawn.weights, refit.root)
    values = influence(problem, drawn, root, data).values
    if trial.cluster is None:
        return square_root(jnp.diag(sandwich(values, refit.counts, None)))

    # A cluster drawn twice is two clusters, not one of twice the size.
    is_drawn = refit.counts > 0
    draws_of_row = jnp.where(is_drawn, refit.counts / jnp.where(is_drawn, trial.frequencies, 1), 0)
    draws_of_cluster = jnp.zeros_like(refit.counts).at[trial.cluster].max(draws_of_row)
    counted = values * trial.frequencies[None]
    of_cluster = jax.ops.segment_sum(counted.T, trial.cluster, len(refit.counts)).T
    return square_root(jnp.diag(sandwich(of_cluster, draws_of_cluster, None)))


def _status_of_whole(fit: Fitted, resampling: Resampling) -> Array:
    """Return the status of a traced fit, whose data may also be unfit for resampling."""
    is_invalid = any_broken(resampling_rules(fit.trial, resampling.within_arms))
    return first_failure(fit.status, (is_invalid, Status.INVALID_DATA))


_fill_urn = Compiled(fill_urn)


@Compiled
def _prepare(problem: Problem, trial: Trial) -> Data:
    return problem.prepare(trial)


def _replicate(job: _Job, index: Array) -> tuple[Any, Array]:
    counts = resample(job.urn, job.seed, index)

    def attempt() -> tuple[Array, tuple[Any, Array]]:
        values, status = _solve_replicate(job, counts)
        ok = status == Status.OK
        return ok, (nan_unless(ok, values), status)

    _, replicate = masking_gradients(attempt) if job.problem.differentiable else attempt()
    return replicate


def _solve_replicate(job: _Job, counts: Weights) -> tuple[Any, Array]:
    weights = counts if job.trial is None else recounted(job.trial, counts).weights
    values, root = point_estimates(job.problem, job.data, weights, near=job.root, trial=job.trial)
    if job.statistic is not None:
        solved = Refit(
            problem=job.problem,
            trial=job.trial,
            data=job.data,
            counts=counts,
            weights=weights,
            root=root.params,
        )
        values = job.statistic(solved)

    status = root.status if job.status is None else first_failure(job.status, root.status)
    return values, status
