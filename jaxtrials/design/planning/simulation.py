"""Fitting a model to many simulated trials."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from jaxtrials.data.allocation import Allocation
from jaxtrials.data.arguments import ordered, whole
from jaxtrials.data.arrays import AnyArray
from jaxtrials.data.errors import EstimationError, require_choice, warn
from jaxtrials.data.rules import SMALLEST_ARM
from jaxtrials.design.planning.outcomes import SurvivalPopulation
from jaxtrials.design.planning.population import Census, Population, census, key_from, require_model
from jaxtrials.design.planning.simulation_result import Simulation
from jaxtrials.design.sample_size.sizing import common_options
from jaxtrials.engine.fit import VARIANCES, fit
from jaxtrials.engine.model import Model
from jaxtrials.engine.resampling.bootstrap import bootstrap
from jaxtrials.engine.resampling.draws import seed_of
from jaxtrials.engine.resampling.replicates import batch_size, run_replicates
from jaxtrials.engine.results.bootstrap import METHODS
from jaxtrials.engine.runtime.functions import refreshed
from jaxtrials.engine.runtime.precision import working_precision
from jaxtrials.engine.status import WORTH_RETRYING, Status

_NOTABLE_FAILURES = 0.01


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Study:
    """The checked options of a simulation."""

    n: int
    replicates: int = dataclasses.field(compare=False)  # Any number shares one compilation.
    alpha: float
    intervals: tuple[str, ...] = ("sandwich",)
    bootstrap_replicates: int = 0
    earlier: int = 0


class _Job(NamedTuple):
    model: Model
    population: Population
    allocation: Allocation
    seed: AnyArray
    study: Study
    bootstrap_batch: int


def simulate(
    model: Model,
    population: Population,
    *,
    n: int,
    allocation: Allocation,
    key: Array,
    earlier: int = 0,
    replicates: int = 2000,
    alpha: float = 0.05,
    intervals: str | Sequence[str] = "sandwich",
    bootstrap_replicates: int = 199,
    mesh: Mesh | None = None,
) -> Simulation:
    """Fit the model to simulated trials, for its bias, coverage, power and failure rate.

    Trial i depends on `key` and i only, so models that are given the same key meet the same
    trials. Every figure comes with its Monte Carlo error.
    A trial without an estimate is counted, and is a miss for the power. Each new `n` compiles anew.

    Args:
        n: The patients in each trial, over both arms.
        earlier: The further patients of an earlier cohort, on the standard treatment.
        replicates: The number of trials.
        alpha: Intervals have level 1 - alpha, and reject where they exclude no effect.
        intervals: Any of the variances "sandwich", "corrected", "model" and "jackknife",
            and the bootstrap's "normal", "percentile", "basic", "bca" and "studentized".
        bootstrap_replicates: The size of each trial's bootstrap.
        mesh: Devices to spread the trials over.

    >>> import jax, jaxtrials as jt
    >>> levels = jt.design.NormalMixture(135, 15)
    >>> patients = jt.design.MeasurementPopulation(levels, sigma=8, effect=-5)
    >>> trials = simulate(
    ...     jt.NormalUV(sigma=8), patients, n=200, allocation=jt.above(145), key=jax.random.key(0)
    ... )
    >>> round(trials.coverage["sandwich"], 1), trials.n_failed
    (0.9, 0)
    """
    names = (intervals,) if isinstance(intervals, str) else ordered("intervals", intervals)
    names = tuple("studentized" if name == "studentised" else name for name in names)
    for name in names or [None]:
        require_choice("An interval", name, (*VARIANCES, *METHODS))
    resamples = whole("bootstrap_replicates", bootstrap_replicates, 19, 10**6)
    study = Study(
        whole("n", n, 2 * SMALLEST_ARM, 10**7),
        whole("replicates", replicates, 2, 10**7),
        common_options(alpha, 2, 0)[0],
        tuple(dict.fromkeys(names)),
        resamples if set(names) & set(METHODS) else 0,
        whole("earlier", earlier, 0, 10**7),
    )
    require_model(model)
    seed = seed_of(key)
    result = run_study(population, census(population, model), allocation, study, seed, mesh)
    if result.n_failed > _NOTABLE_FAILURES * study.replicates:
        warn(f"{result.failures()} Bias and coverage describe the rest.")
    return result


def run_study(
    population: Population,
    everyone: Census,
    allocation: Allocation,
    study: Study,
    seed: AnyArray,
    mesh: Mesh | None,
) -> Simulation:
    """Simulate, given the population's census for a model."""
    truth, truth_se = everyone.truth(allocation)
    model, population = refreshed((everyone.model, population))
    resamples = study.bootstrap_replicates
    everyone.require_fit(allocation, study.earlier)
    with working_precision():
        typical = everyone.trial(allocation, study.n, study.earlier)
        cost = model.sized(typical, resampling=True).cost(study.n + study.earlier)
        batch = -(-resamples // -(-resamples // batch_size(cost))) if resamples else 1
        refits = batch_size(cost) if "jackknife" in study.intervals else batch

        def run(model: Model, indices: np.ndarray) -> dict[str, Any]:
            job = _Job(model, population, allocation, seed, study, batch)
            label = "Simulating"
            return run_replicates(
                _replicate, job, indices, cost=cost * refits, label=label, mesh=mesh
            )

        times = population.follow_up if isinstance(population, SurvivalPopulation) else None
        fast, *surer = model.bounded(typical, times)
        found = run(fast, np.arange(study.replicates))
        again = np.flatnonzero(np.isin(found["status"], WORTH_RETRYING))
        for sure in surer if again.size else ():
            retried = jax.tree.leaves(run(sure, again))
            for array, values in zip(jax.tree.leaves(found), retried, strict=True):
                array[again] = values
    result = Simulation(
        model=type(model).__name__,
        rule=allocation.describe(),
        n=study.n,
        n_earlier=study.earlier,
        alpha=study.alpha,
        truth=truth,
        truth_se=truth_se,
        is_ratio=everyone.is_ratio,
        bootstrap_replicates=resamples,
        limits={name: found["limits"][name] for name in study.intervals},
        **{name: values for name, values in found.items() if name != "limits"},
    )
    if result.n_failed > study.replicates - 2:
        commonest = Status(int(np.bincount(result.status[~result.ok]).argmax()))
        reason = commonest.message
        if commonest == Status.INVALID_DATA:
            reason = "An arm may be too small: raise n, or fit one simulated trial to see why."
        raise EstimationError(f"{result.failures()} {reason}")
    return result


def _replicate(job: _Job, index: Array) -> dict[str, Any]:
    study, level = job.study, 1 - job.study.alpha
    key = jax.random.fold_in(key_from(job.seed), index)
    trial = job.population.trial(key, n=study.n, allocation=job.allocation, earlier=study.earlier)
    methods = [name for name in study.intervals if name in METHODS]
    limits, failed_refits = {}, jnp.zeros((), int)
    if methods:
        boot = bootstrap(
            job.model,
            trial,
            key=key,  # The bootstrap has its own generator, so its draws owe the trial's nothing.
            replicates=study.bootstrap_replicates,
            batch_size=job.bootstrap_batch,
        )
        limits = {method: boot.conf_int(level, method=method) for method in methods}
        failed_refits = boot.n_failed
    plain = boot.fit if methods else fit(job.model, trial)
    for name in study.intervals:
        if name in VARIANCES:
            fitted = plain if name == "sandwich" else fit(job.model, trial, variance=name)
            limits[name] = fitted.conf_int(level)
    return {
        "effects": plain.effect,
        "errors": plain.se,
        "status": plain.status,
        "n_new": trial.n_new,
        "failed_refits": failed_refits,
        "limits": {name: jnp.where(plain.ok, jnp.stack(v), jnp.nan) for name, v in limits.items()},
    }
