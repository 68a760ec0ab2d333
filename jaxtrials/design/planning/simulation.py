"""Fitting a model to many simulated trials."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from jaxtrials.data import SMALLEST_ARM, Allocation, AnyArray, Trial
from jaxtrials.data.errors import EstimationError, ordered, require_choice, warn, whole
from jaxtrials.design.planning.effect_alone import EffectAlone
from jaxtrials.design.planning.outcomes import SurvivalPopulation
from jaxtrials.design.planning.population import Population
from jaxtrials.design.planning.reference import ReferenceSample
from jaxtrials.design.planning.requirements import require_model
from jaxtrials.design.planning.simulation_result import Simulation
from jaxtrials.design.sample_size.power import common_options
from jaxtrials.engine import Model, seed_of, with_functions_frozen
from jaxtrials.engine.adapter.binding import bind
from jaxtrials.engine.bootstrap import bootstrap
from jaxtrials.engine.fit import VARIANCES, fit
from jaxtrials.engine.resampling.draws import key_from
from jaxtrials.engine.resampling.replicates import run_replicates, with_retries
from jaxtrials.engine.results.bootstrap import METHODS
from jaxtrials.engine.runtime.tuning import batch_size
from jaxtrials.engine.status import Status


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
    """All that one simulated trial needs, but for its index."""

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
    intervals = _checked_intervals(intervals)
    bootstrap_replicates = whole("bootstrap_replicates", bootstrap_replicates, 19, 10**6)
    needs_bootstrap = any(name in METHODS for name in intervals)
    n = whole("n", n, 2 * SMALLEST_ARM, 10**7)
    replicates = whole("replicates", replicates, 2, 10**7)
    alpha, _, _ = common_options(alpha, sides=2, dropout=0)
    study = Study(
        n=n,
        replicates=replicates,
        alpha=alpha,
        intervals=intervals,
        bootstrap_replicates=bootstrap_replicates if needs_bootstrap else 0,
        earlier=whole("earlier", earlier, 0, 10**7),
    )
    require_model(model)
    seed = seed_of(key)

    reference = ReferenceSample.of(population, model)
    simulation = run_study(reference, allocation, study, seed=seed, mesh=mesh)
    for check in simulation.own_checks():
        if check.flagged:
            warn(check.advice)
    return simulation


def _checked_intervals(intervals: str | Sequence[str]) -> tuple[str, ...]:
    """Return the names of the intervals, once each. There must be at least one."""
    given = (intervals,) if isinstance(intervals, str) else ordered("intervals", intervals)
    names = ["studentized" if name == "studentised" else name for name in given]
    for name in names or [None]:
        require_choice("An interval", name, (*VARIANCES, *METHODS))
    return tuple(dict.fromkeys(names))


def run_study(
    reference: ReferenceSample,
    allocation: Allocation,
    study: Study,
    *,
    seed: AnyArray,
    mesh: Mesh | None,
) -> Simulation:
    """Simulate trials from the reference sample's population, and fit its model to each."""
    truth = reference.truth(allocation)
    reference.require_fit(allocation, study.earlier)
    typical = reference.trial(allocation, n=study.n, earlier=study.earlier)

    model = with_functions_frozen(reference.model)
    cost_of_fit = bind(model, typical, "resampling").cost(study.n + study.earlier)
    bootstrap_batch = _even_batch(study.bootstrap_replicates, most=batch_size(cost_of_fit))
    fits_at_once = batch_size(cost_of_fit) if "jackknife" in study.intervals else bootstrap_batch

    def run(model: Model, indices: np.ndarray) -> tuple[dict[str, Any], AnyArray]:
        job = _Job(
            model=model,
            population=reference.population,
            allocation=allocation,
            seed=seed,
            study=study,
            bootstrap_batch=bootstrap_batch,
        )
        figures = run_replicates(
            _simulate_one_trial,
            job,
            indices,
            cost=cost_of_fit * fits_at_once,
            label="Simulating",
            mesh=mesh,
            work="replicates" if study.bootstrap_replicates else "trials",
        )
        return figures, figures["status"]

    figures, _ = with_retries(run, models_for_simulation(reference, typical), study.replicates)
    simulation = Simulation(
        model=type(model).__name__,
        rule=allocation.describe(),
        n=study.n,
        n_earlier=study.earlier,
        alpha=study.alpha,
        truth=truth.effect,
        truth_se=truth.se,
        is_ratio=reference.is_ratio,
        bootstrap_replicates=study.bootstrap_replicates,
        effects=figures["effects"],
        errors=figures["errors"],
        status=figures["status"],
        n_new=figures["n_new"],
        failed_refits=figures["failed_refits"],
        limits={name: figures["limits"][name] for name in study.intervals},
    )
    _require_estimates(simulation)
    return simulation


def models_for_simulation(reference: ReferenceSample, typical: Trial) -> Sequence[Model]:
    """Return the model for traced trials like this one, and then any to retry with."""
    population = reference.population
    event_times = population.follow_up if isinstance(population, SurvivalPopulation) else None
    return with_functions_frozen(reference.model).bounded(typical, event_times)


def _even_batch(replicates: int, *, most: int) -> int:
    """Return the batch size that shares the replicates evenly among the fewest batches."""
    if replicates == 0:
        return 1
    batches = math.ceil(replicates / most)
    return math.ceil(replicates / batches)


def _require_estimates(simulation: Simulation) -> None:
    """Raise an `EstimationError` unless enough trials have an estimate to give an sd."""
    if simulation.ok.sum() >= 2:
        return
    counts = np.bincount(simulation.status[~simulation.ok])
    commonest = Status(int(counts.argmax()))
    if commonest == Status.INVALID_DATA:
        reason = "An arm may be too small: raise n, or fit one simulated trial to see why."
    else:
        reason = commonest.message
    raise EstimationError(f"{simulation.failures()} {reason}")


def _simulate_one_trial(job: _Job, index: Array) -> dict[str, Any]:
    """Return one trial's row of each array in a `Simulation`."""
    study = job.study
    level = 1 - study.alpha
    key = jax.random.fold_in(key_from(job.seed), index)
    trial = job.population.trial(key, n=study.n, allocation=job.allocation, earlier=study.earlier)

    limits = {}
    bootstrap_methods = [name for name in study.intervals if name in METHODS]
    if bootstrap_methods:
        # The bootstrap has its own generator, so the same key gives it independent draws.
        boot = bootstrap(
            job.model,
            trial,
            key=key,
            replicates=study.bootstrap_replicates,
            batch_size=job.bootstrap_batch,
        )
        limits = {method: boot.conf_int(level, method=method) for method in bootstrap_methods}
        sandwich_fit = boot.fit
        failed_refits = boot.n_failed
    else:
        lean_model = EffectAlone(job.model) if job.model.unlisted else job.model
        sandwich_fit = fit(lean_model, trial)
        failed_refits = jnp.zeros((), int)

    for name in study.intervals:
        if name == "sandwich":
            limits[name] = sandwich_fit.conf_int(level)
        elif name in VARIANCES:
            limits[name] = fit(job.model, trial, variance=name).conf_int(level)

    ok = sandwich_fit.ok
    return {
        "effects": sandwich_fit.effect,
        "errors": sandwich_fit.se,
        "status": sandwich_fit.status,
        "n_new": trial.n_new,
        "failed_refits": failed_refits,
        "limits": {name: jnp.where(ok, jnp.stack(ends), jnp.nan) for name, ends in limits.items()},
    }
