"""The plan for one allocation rule, from the model's variance and bias in large samples."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh
from numpy.typing import ArrayLike

from jaxtrials.data import SMALLEST_ARM, Allocation, EstimationError, InputError
from jaxtrials.design.planning.allowances import allowances_of
from jaxtrials.design.planning.error_curve import ErrorCurve
from jaxtrials.design.planning.expected import PATIENTS, SEED, Errors, errors_at
from jaxtrials.design.planning.outcomes import SurvivalPopulation
from jaxtrials.design.planning.plan_result import LARGEST, Plan, number_to_recruit
from jaxtrials.design.planning.population_trial import Setting
from jaxtrials.design.planning.randomised import randomised_variance
from jaxtrials.design.planning.reference import ReferenceSample
from jaxtrials.design.planning.simulation import Study, run_study
from jaxtrials.design.sample_size.power import PlannedTest
from jaxtrials.design.sample_size.solving import solve_size
from jaxtrials.engine import traits_of
from jaxtrials.engine.resampling.replicates import on_all_cores

# A model's bias is judged on this many patients, in trials of one of these sizes. Smaller survival
# trials keep their ties within reach of the fast likelihood.
_LARGE_PATIENTS = 2**18
_LARGE_SIZE = 16_384
_LARGE_SURVIVAL_SIZE = 4096
_LARGE_SEED = np.array([0x6C617267, 0x65000000], np.uint32)

# An error curve is computed at a few sizes, and stored at more.
_CURVE_PATIENTS = 2**16
_COMPUTED_SIZES = 12
_STORED_SIZES = 67
_CHANCE_ERRORS = 2  # A curve counts a bias only beyond this many Monte Carlo errors.


class Request(NamedTuple):
    """What the plans of all the rules share. One of `power` and `n` is None."""

    reference: ReferenceSample
    test: PlannedTest
    power: float | None
    n: int | None
    earlier: int
    mesh: Mesh | None

    @property
    def large_size(self) -> int:
        """The size of the trials that judge the model's bias."""
        is_survival = isinstance(self.reference.population, SurvivalPopulation)
        return _LARGE_SURVIVAL_SIZE if is_survival else _LARGE_SIZE


class _Bias(NamedTuple):
    """A model's bias in large samples, its Monte Carlo error, and the trials with no variance."""

    mean: float
    se: float
    n_failed: int


class _Variance(NamedTuple):
    """n se^2, on the log scale for a ratio, and its Monte Carlo error as a share of it."""

    value: float
    relative_error: float


def plan_by_formula(request: Request, allocation: Allocation) -> Plan:
    """Return the plan of one rule, which no simulation at its size has checked."""
    reference = request.reference
    effect = reference.truth(allocation).effect
    # From no effect, on the scale of the test.
    distance = float(np.log(effect)) if reference.is_ratio else effect
    if request.n is None and distance == 0:
        raise InputError(
            "No sample size can detect an effect of zero. Give the population the smallest effect "
            "that would matter, or give n to see the false-alarm rate."
        )

    allowances = allowances_of(reference, allocation, request.earlier)
    is_flexible = traits_of(reference.model).flexible_curve
    is_penalised = allowances.from_penalty or is_flexible
    curve = None
    if is_penalised or request.earlier:
        curve = _error_curve(request, allocation, distance, patients=_CURVE_PATIENTS)
    elif allowances.stated:
        curve = _error_curve(request, allocation, distance, patients=PATIENTS)

    if curve is None:
        return _plan_without_curve(request, allocation, effect, distance)
    if is_penalised:
        return _plan_with_penalty(request, allocation, effect, distance, curve)
    return _plan_with_curve(request, allocation, effect, curve)


def _plan_without_curve(
    request: Request, allocation: Allocation, effect: float, distance: float
) -> Plan:
    """Plan for a standard error that falls as 1 / sqrt(n)."""
    bias, variance = _simulate_large_trials(request, allocation)
    # For a model that takes whole patients, those trials have already given the expected se.
    if not traits_of(request.reference.model).whole_patients:
        se = _errors(request, allocation, [request.large_size], patients=PATIENTS).se[0]
        variance = _Variance(
            value=float(request.large_size * se**2),
            relative_error=variance.relative_error * math.sqrt(_LARGE_PATIENTS / PATIENTS),
        )

    n_total = request.n or _size_for_power(request, variance.value, distance)
    plan = _as_plan(
        request, allocation, effect=effect, bias=bias, variance=variance.value, n_total=n_total
    )
    if not plan.is_reachable:
        plan = plan.sized()
    return _with_variance_se(plan, variance.relative_error)


def _plan_with_curve(
    request: Request, allocation: Allocation, effect: float, curve: ErrorCurve
) -> Plan:
    """Plan for a stated allowance or an earlier cohort. Large trials give the bias."""
    bias, variance = _simulate_large_trials(request, allocation)
    plan = _read_from_curve(request, allocation, curve, effect=effect, bias=bias)
    relative_error = variance.relative_error * math.sqrt(_LARGE_PATIENTS / _CURVE_PATIENTS)
    return _with_variance_se(plan, relative_error)


def _plan_with_penalty(
    request: Request, allocation: Allocation, effect: float, distance: float, curve: ErrorCurve
) -> Plan:
    """Plan for a penalised model. Fresh samples of patients give the bias and the variance's error.

    They reuse the program that drew the curve, where whole trials would compile another.
    """
    size = request.large_size
    gap = _errors_in_fresh_samples(request, allocation, size).effect.mean() - distance
    gap_se = curve.at(size).sd * math.sqrt((size + request.earlier) / _LARGE_PATIENTS)
    if request.reference.is_ratio:  # Back from the log scale.
        bias = _Bias(mean=effect * np.expm1(gap), se=effect * gap_se, n_failed=0)
    else:
        bias = _Bias(mean=gap, se=gap_se, n_failed=0)
    plan = _read_from_curve(request, allocation, curve, effect=effect, bias=bias)

    analysed = max(plan.n_total * (1 - request.test.dropout), curve.sizes[0])
    variances = _errors_in_fresh_samples(request, allocation, analysed).se ** 2
    return _with_variance_se(plan, float(variances.std(ddof=1) / variances.mean()))


def _read_from_curve(
    request: Request, allocation: Allocation, curve: ErrorCurve, *, effect: float, bias: _Bias
) -> Plan:
    """Return the plan of the size that was given, or of the least that has the power."""
    n_total = request.n or request.large_size
    analysed = n_total * (1 - request.test.dropout)
    plan = _as_plan(
        request,
        allocation,
        effect=effect,
        bias=bias,
        variance=float(analysed * curve.at(analysed).se ** 2),
        n_total=n_total,
        curve=curve,
    )
    return plan.sized() if request.n is None else plan


def _as_plan(
    request: Request,
    allocation: Allocation,
    *,
    effect: float,
    bias: _Bias,
    variance: float,
    n_total: int,
    curve: ErrorCurve | None = None,
) -> Plan:
    """Return a plan whose `variance_se` is yet to be set, since it depends on the final size."""
    reference = request.reference
    return Plan(
        model=type(reference.model).__name__,
        rule=allocation.describe(),
        cutoff=float(allocation.cutoff),
        test=request.test,
        effect=effect,
        is_ratio=reference.is_ratio,
        share_treated=reference.share_treated(allocation),
        variance=variance,
        variance_se=0.0,
        randomised_variance=randomised_variance(reference, allocation),
        bias=float(bias.mean),
        bias_se=float(bias.se),
        large_failed=bias.n_failed,
        n_total=n_total,
        error_curve=curve,
        n_earlier=request.earlier,
        share_randomised=reference.share_randomised(allocation),
        target_power=None if request.power is None else float(request.power),
    )


def _with_variance_se(plan: Plan, relative_error: float) -> Plan:
    return dataclasses.replace(plan, variance_se=relative_error * plan.variance)


def _size_for_power(request: Request, variance: float, distance: float) -> int:
    """Return the patients to recruit, where n se^2 is the same at every size."""
    assert request.power is not None
    # Two equal arms have n Var = 4 sd^2, so an sd of sqrt(V) / 2 stands for any V.
    test = dataclasses.replace(request.test, sd=math.sqrt(variance) / 2)
    per_arm = solve_size(test, effect=distance, power=request.power, ratio=1.0).n_exact
    analysed = max(2 * per_arm, 2 * SMALLEST_ARM)
    return number_to_recruit(analysed, test.dropout)


def _simulate_large_trials(request: Request, allocation: Allocation) -> tuple[_Bias, _Variance]:
    """Return the model's bias and its mean variance, over a few large trials."""
    size = request.large_size
    study = Study(
        n=size,
        replicates=_LARGE_PATIENTS // size,
        alpha=request.test.alpha,
        earlier=min(request.earlier, size),
    )
    trials = run_study(request.reference, allocation, study, seed=_LARGE_SEED, mesh=request.mesh)

    errors = trials.errors
    if request.reference.is_ratio:
        errors = errors / trials.effects.clip(1e-300)
    variances = size * errors[np.isfinite(errors)] ** 2
    if len(variances) <= study.replicates / 2 or not variances.mean() > 0:
        raise EstimationError(
            f"Trials of {size} patients that treat {allocation.describe()} mostly give no "
            f"variance to plan from. {trials.failures()} Try another model or cutoff, or use "
            "simulate."
        )

    bias = _Bias(mean=trials.bias, se=trials.bias_se, n_failed=study.replicates - len(variances))
    variance = float(variances.mean())
    variance_se = float(variances.std(ddof=1) / np.sqrt(len(variances)))
    return bias, _Variance(value=variance, relative_error=variance_se / variance)


def _error_curve(
    request: Request, allocation: Allocation, distance: float, *, patients: int
) -> ErrorCurve | None:
    """Return `expected_se` at each size, or None if after all it falls as 1 / sqrt(n)."""
    from scipy.interpolate import CubicSpline

    share = request.reference.share_treated(allocation)
    fewest = 2 * SMALLEST_ARM / min(share, 1 - share)
    computed_sizes = np.geomspace(fewest, LARGEST, _COMPUTED_SIZES)
    errors = _errors(request, allocation, computed_sizes, patients=patients)

    has_allowance = errors.allowance.any()
    is_flexible = traits_of(request.reference.model).flexible_curve
    if not (has_allowance or is_flexible or request.earlier):
        return None

    sizes = np.geomspace(fewest, LARGEST, _STORED_SIZES)

    def interpolated(values: np.ndarray) -> np.ndarray:
        return CubicSpline(np.log(computed_sizes), values)(np.log(sizes))

    curve = ErrorCurve(
        sizes=sizes,
        se=np.exp(interpolated(np.log(errors.se))),
        allowance=interpolated(errors.allowance).clip(0),
        large_size=request.large_size,
    )
    if not has_allowance:
        return curve

    # The floor keeps the logarithm finite where y has no noise.
    sampling_variance = (errors.se**2 - errors.allowance**2).clip(1e-12 * errors.se**2)
    sampling = np.exp(interpolated(np.log(np.sqrt(sampling_variance))))

    # The limit's Monte Carlo error can outgrow the sampling se, so only a bias beyond it counts.
    gap = interpolated(errors.effect - distance)
    by_chance = _CHANCE_ERRORS * sampling * np.sqrt((sizes + request.earlier) / patients)
    shrinkage = 1 - (by_chance / np.maximum(abs(gap), by_chance)) ** 2
    return dataclasses.replace(curve, sampling=sampling, bias=gap * shrinkage)


def _errors_in_fresh_samples(request: Request, allocation: Allocation, size: float) -> Errors:
    """Return the errors at one size, from each of several samples of simulated patients."""

    def in_sample(index: int) -> Errors:
        seed = _LARGE_SEED + np.uint32(index)
        return _errors(request, allocation, [size], patients=_CURVE_PATIENTS, seed=seed)

    samples = list(on_all_cores(in_sample, range(_LARGE_PATIENTS // _CURVE_PATIENTS)))
    se, allowance, effect = np.hstack(samples)
    return Errors(se=se, allowance=allowance, effect=effect)


def _errors(
    request: Request,
    allocation: Allocation,
    sizes: ArrayLike,
    *,
    patients: int,
    seed: np.ndarray = SEED,
) -> Errors:
    """Return the errors at each size; for a ratio, on the log scale."""
    setting = Setting(
        model=request.reference.model,
        population=request.reference.population,
        allocation=allocation,
        earlier=np.float64(request.earlier) if request.earlier else None,
        seed=seed,
        patients=patients,
    )
    errors = errors_at(setting, sizes)
    if not request.reference.is_ratio:
        return errors
    return Errors(
        se=errors.se / errors.effect,
        allowance=errors.allowance / errors.effect,
        effect=np.log(errors.effect),
    )
