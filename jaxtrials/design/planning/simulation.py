"""Fitting a model to many simulated trials."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from jaxtrials.data import SMALLEST_ARM, Allocation, AnyArray
from jaxtrials.data.errors import EstimationError, ordered, require_choice, warn, whole
from jaxtrials.design.planning.expected import EffectAlone
from jaxtrials.design.planning.outcomes import SurvivalPopulation
from jaxtrials.design.planning.population import Population, ReferenceSample, require_model
from jaxtrials.design.sample_size.power import common_options
from jaxtrials.engine import Model, Result, picked, seed_of, with_functions_frozen
from jaxtrials.engine.bootstrap import bootstrap
from jaxtrials.engine.display import Block, Bullets, Table, number
from jaxtrials.engine.fit import VARIANCES, fit
from jaxtrials.engine.resampling.draws import key_from
from jaxtrials.engine.resampling.replicates import run_replicates, with_retries
from jaxtrials.engine.results.bootstrap import METHODS
from jaxtrials.engine.runtime.tuning import batch_size
from jaxtrials.engine.status import Status, tally

_COLUMNS = ("interval", "coverage", "coverage_se", "power", "power_se", "median_width", "missing")
_NOTABLE_FAILURES = 0.01


class Simulation(Result, kind="simulation"):
    """One model's fits to many simulated trials. A name that ends in _se is a Monte Carlo error.

    Bias and coverage are taken over the trials that have an estimate or an interval, and power
    over all trials. `coverage`, `power` and `missing` are dicts by the name of the interval.

    Attributes:
        truth: The true effect among the treated.
        effects, errors: Each trial's estimate and sandwich standard error; NaN where it failed.
        status, n_new: Each trial's `Status`, and its number of treated patients.
        limits: For each interval, one row (low, high) a trial; NaN where there is none.
        failed_refits: Each trial's bootstrap replicates without an estimate.
    """

    model: str
    rule: str
    n: int
    alpha: float
    truth: float
    truth_se: float
    is_ratio: bool
    bootstrap_replicates: int
    effects: np.ndarray
    errors: np.ndarray
    status: np.ndarray
    n_new: np.ndarray
    failed_refits: np.ndarray
    limits: dict[str, np.ndarray]
    n_earlier: int = 0

    @property
    def replicates(self) -> int:
        """The number of trials."""
        return len(self.status)

    @property
    def ok(self) -> np.ndarray:
        """For each trial, whether it has an estimate."""
        return self.status == Status.OK

    @property
    def n_failed(self) -> int:
        """The number of trials without an estimate."""
        return int((~self.ok).sum())

    @property
    def bias(self) -> float:
        """The mean estimate less the truth."""
        return float(self.effects[self.ok].mean() - self.truth)

    @property
    def bias_se(self) -> float:
        """The Monte Carlo error of the bias, that of the truth included."""
        return float(np.hypot(self.sd / np.sqrt(self.ok.sum()), self.truth_se))

    @property
    def median_bias(self) -> float:
        """The median estimate less the truth, which heavy tails do not upset."""
        return float(np.median(self.effects[self.ok]) - self.truth)

    @property
    def sd(self) -> float:
        """The standard deviation of the estimates."""
        return float(self.effects[self.ok].std(ddof=1))

    @property
    def missing(self) -> dict[str, int]:
        """The number of trials without the interval, failed fits included."""
        return {name: int(np.isnan(ends).any(axis=1).sum()) for name, ends in self.limits.items()}

    @property
    def coverage(self) -> dict[str, float]:
        """The share of the intervals that hold the truth."""
        held = {
            name: int(np.sum((ends[:, 0] <= self.truth) & (self.truth <= ends[:, 1])))
            for name, ends in self.limits.items()
        }
        return {name: held[name] / count for name, count in self._formed().items()}

    @property
    def coverage_se(self) -> dict[str, float]:
        """The Monte Carlo errors of the coverage."""
        formed = self._formed()
        return {name: _binomial_se(share, formed[name]) for name, share in self.coverage.items()}

    @property
    def power(self) -> dict[str, float]:
        """The share of all trials whose interval excludes no effect, on either side."""
        null = float(self.is_ratio)
        return {
            name: float(np.mean(ends.min(axis=1) > null) + np.mean(ends.max(axis=1) < null))
            for name, ends in self.limits.items()
        }

    @property
    def power_se(self) -> dict[str, float]:
        """The Monte Carlo errors of the power."""
        return {name: _binomial_se(share, self.replicates) for name, share in self.power.items()}

    def failures(self) -> str:
        """Say how many trials have no estimate, and why."""
        if not self.n_failed:
            return f"All {self.replicates} simulated trials have an estimate."
        why = tally(self.status)
        return f"{self.n_failed} of {self.replicates} simulated trials have no estimate ({why})."

    def notes(self) -> list[str]:
        """Return what should make a reader doubt the power."""
        notes, level = [], 1 - self.alpha
        for name, formed in self._formed().items():
            if self.coverage[name] < level - max(0.02, 3 * _binomial_se(level, formed)):
                notes.append(
                    f"The {name} interval covers {self.coverage[name]:.1%} of the time, not "
                    f"{100 * level:g}%, so its power is not that of a valid test."
                )
        if failed := int(self.failed_refits[self.ok].sum()):
            share = failed / (self.bootstrap_replicates * self.ok.sum())
            notes.append(f"{failed} bootstrap replicates ({100 * share:.2g}%) had no estimate.")
        return notes

    def table(self) -> Table:
        widths = {}
        for name, ends in self.limits.items():
            formed = ends[~np.isnan(ends).any(axis=1)]
            widths[name] = float(np.median(np.diff(formed))) if len(formed) else np.nan
        columns = self.coverage, self.coverage_se, self.power, self.power_se, widths, self.missing
        rows = [(name, *(column[name] for column in columns)) for name in self.limits]
        return Table(_COLUMNS, rows, f"{100 * (1 - self.alpha):g}% intervals")

    def blocks(self) -> list[Block]:
        size = f"{self.n} patients" + f" and {self.n_earlier} earlier ones" * bool(self.n_earlier)
        return [
            f"{self.model} on {self.replicates} simulated trials of {size}, treating "
            f"{self.rule} ({number(self.n_new.mean())} patients on average). The true effect "
            f"among the treated is {number(self.truth)}. The bias is {number(self.bias)} (Monte "
            f"Carlo error {number(self.bias_se)}), the median bias {number(self.median_bias)}, "
            f"and the estimates' sd {number(self.sd)}. {self.failures()}",
            self.table(),
            Bullets("Notes", self.notes()),
        ]

    def headline(self) -> dict[str, Any]:
        counts = picked(self, "model", "n", "replicates", "n_failed")
        errors = picked(self, "truth", "bias", "bias_se", "median_bias", "sd")
        rates = picked(self, "coverage", "coverage_se", "power", "power_se", "missing")
        return counts | errors | rates | {"notes": self.notes()}

    def _formed(self) -> dict[str, float]:
        return {name: self.replicates - count or np.nan for name, count in self.missing.items()}


def _binomial_se(share: float, count: float) -> float:
    return float(np.sqrt(share * (1 - share) / count))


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
    result = run_study(ReferenceSample.of(population, model), allocation, study, seed, mesh)
    if result.n_failed > _NOTABLE_FAILURES * study.replicates:
        warn(f"{result.failures()} Bias and coverage describe the rest.")
    return result


def run_study(
    everyone: ReferenceSample,
    allocation: Allocation,
    study: Study,
    seed: AnyArray,
    mesh: Mesh | None,
) -> Simulation:
    """Simulate, given the population's reference sample for a model."""
    truth, truth_se = everyone.truth(allocation)
    model, population = with_functions_frozen(everyone.model), everyone.population
    resamples = study.bootstrap_replicates
    everyone.require_fit(allocation, study.earlier)
    typical = everyone.trial(allocation, study.n, study.earlier)
    cost = model.sized(typical, resampling=True).cost(study.n + study.earlier)
    batch = -(-resamples // -(-resamples // batch_size(cost))) if resamples else 1
    refits = batch_size(cost) if "jackknife" in study.intervals else batch
    work = "replicates" if resamples else "trials"

    def run(model: Model, indices: np.ndarray) -> tuple[dict[str, Any], AnyArray]:
        job = _Job(model, population, allocation, seed, study, batch)
        cells = cost * refits
        found = run_replicates(_replicate, job, indices, cells, "Simulating", mesh=mesh, work=work)
        return found, found["status"]

    times = population.follow_up if isinstance(population, SurvivalPopulation) else None
    found, _ = with_retries(run, model.bounded(typical, times), study.replicates)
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
        # The bootstrap has its own generator, so its draws owe the trial's nothing.
        resamples, batch = study.bootstrap_replicates, job.bootstrap_batch
        boot = bootstrap(job.model, trial, key=key, replicates=resamples, batch_size=batch)
        limits = {method: boot.conf_int(level, method=method) for method in methods}
        failed_refits = boot.n_failed
    lean = EffectAlone(job.model) if job.model.unlisted else job.model
    plain = boot.fit if methods else fit(lean, trial)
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
