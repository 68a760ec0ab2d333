"""The standard error that a design can expect."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from jaxtrials.data import SMALLEST_ARM, AnyArray, as_scalar, is_traced, replaced
from jaxtrials.data.allocation import Allocation, require_allocation
from jaxtrials.data.errors import EstimationError, InputError, whole
from jaxtrials.design.planning.effect_alone import EffectWithoutInterval
from jaxtrials.design.planning.error_curve import ErrorCurve  # noqa: F401  Pickles name it here.
from jaxtrials.design.planning.population import Population, require_population
from jaxtrials.design.planning.population_trial import Setting, population_trial
from jaxtrials.design.planning.reference import ReferenceSample
from jaxtrials.design.planning.requirements import require_model, require_traceable
from jaxtrials.engine import Compiled, Model, seed_of, square_root, traits_of, transforming
from jaxtrials.engine.adapter.binding import bind
from jaxtrials.engine.core import SolveOptions, held_to_rules, solve
from jaxtrials.engine.fit import quiet_fit
from jaxtrials.engine.resampling.draws import key_from
from jaxtrials.engine.resampling.replicates import on_all_cores
from jaxtrials.engine.runtime.functions import with_functions_frozen
from jaxtrials.engine.runtime.gradients import masking_gradients, nan_unless
from jaxtrials.engine.status import Status, first_failure

PATIENTS = 2**17
SEED = np.array([0x65787065, 0x63746564], np.uint32)
_WHOLE_TRIAL_SIZE = 4096


class Errors(NamedTuple):
    """The whole standard error, its allowance for extrapolation, and the estimate's limit."""

    se: AnyArray
    allowance: AnyArray
    effect: AnyArray


def expected_se(
    model: Model,
    population: Population,
    allocation: Allocation,
    *,
    n: float = 1000,
    earlier: float = 0,
    patients: int = PATIENTS,
    key: Array | None = None,
) -> AnyArray:
    """Return the `se` that `fit` can be expected to report for a trial of `n` patients (ours).

        se^2 = n E[p(x) influence(new)^2 + (1 - p(x)) influence(standard)^2] + allowance^2

    Each simulated patient counts in both arms, weighted by the chance p of the new treatment,
    whose steps are slightly blurred. So it runs under `jit`, `vmap` and `grad`, with derivatives in
    the cutoff, a band's edges and share, `n`, `earlier`, and the numbers of the population and the
    model. There it is NaN where a fit would fail. It is a large-sample figure, and says nothing of
    bias: `plan` checks both.

    Where x is a count nothing is blurred, and the se moves in steps with the cutoff. A model that
    takes whole patients, as `DiscreteCox` does, is fitted to whole trials and cannot be traced.

    Args:
        earlier: The patients of an earlier cohort from the same population.
        patients: How many to simulate. The Monte Carlo error falls with its root.
        key: Draws them. By default they are the same at every call.

    >>> import jaxtrials as jt
    >>> levels = jt.design.NormalMixture(135, 15)
    >>> population = jt.design.MeasurementPopulation(levels, sigma=8, effect=-5)
    >>> round(float(expected_se(jt.NormalUV(sigma=8), population, jt.above(145), n=500)), 1)
    1.5
    """
    require_model(model)
    require_population(population)
    require_allocation(allocation)
    n = as_scalar(n, "n", positive=True)
    earlier = as_scalar(earlier, "earlier")
    if not is_traced(earlier) and earlier < 0:
        raise InputError(f"earlier is {earlier:g}. Give the earlier cohort's number of patients.")

    has_cohort = is_traced(earlier) or earlier != 0
    setting = Setting(
        model=model,
        population=population,
        allocation=allocation,
        earlier=earlier if has_cohort else None,
        seed=SEED if key is None else seed_of(key),
        patients=whole("patients", patients, 1000, 10**7),
    )
    if transforming():
        return _traced_se(setting, n)

    reference = ReferenceSample.of(population, model)
    reference.require_fit(allocation, math.ceil(earlier))
    share = reference.share_treated(allocation)
    if n * min(share, 1 - share) < SMALLEST_ARM:
        raise InputError(f"With n = {n:g}, an arm has under {SMALLEST_ARM} patients. Raise n.")

    settled = setting._replace(model=reference.model)
    return errors_at(settled, sizes=[n]).se[0]


def _traced_se(setting: Setting, n: Array) -> Array:
    """Return the se under a transformation. On failure it is NaN, and has no gradient."""
    require_traceable(setting.model)
    setting = with_functions_frozen(setting)

    def attempt() -> tuple[Array, Array]:
        errors, status = errors_and_status(setting, n)
        return status == Status.OK, errors.se

    _, se = masking_gradients(attempt)
    return se


def errors_at(setting: Setting, sizes: ArrayLike) -> Errors:
    """Return concrete errors at each of the sizes, for a model that suits the design."""
    setting = with_functions_frozen(setting)
    sizes = np.array(sizes, float)
    if traits_of(setting.model).whole_patients:
        return _errors_of_whole_trials(setting, sizes)

    at_size = functools.partial(errors_and_status.for_loop(), setting)
    first = at_size(sizes[0])  # It compiles the program that the threads then share.
    results = [first, *on_all_cores(at_size, sizes[1:])]

    worst_status = Status(int(max(status for _, status in results)))
    if worst_status != Status.OK:
        raise EstimationError(
            f"{type(setting.model).__name__} has no estimate in this population when treating "
            f"{setting.allocation.describe()}. {worst_status.message}"
        )
    se, allowance, effect = np.transpose([errors for errors, _ in results])
    return Errors(se=se, allowance=allowance, effect=effect)


@functools.partial(Compiled, work="trials")
def errors_and_status(setting: Setting, n: Array) -> tuple[Errors, Array]:
    """Return the errors at one size, which are NaN on failure, and a status."""
    model, trial = population_trial(setting, n)
    problem = bind(EffectWithoutInterval(model), trial, "fit")
    problem = replaced(problem, differentiable=True)
    solution = solve(problem, trial, SolveOptions())
    solution = held_to_rules(solution, trial, problem.rules(trial))

    extrapolation_cov = solution.extrapolation_cov
    errors = Errors(
        se=jnp.sqrt(solution.cov[0, 0]),
        allowance=square_root(0.0 if extrapolation_cov is None else extrapolation_cov[0, 0]),
        effect=solution.estimates[0],
    )
    status = first_failure((_is_invalid_design(setting), Status.INVALID_DATA), solution.status)
    return nan_unless(status == Status.OK, errors), status


def _is_invalid_design(setting: Setting) -> Array:
    """Return whether a traced design, which nothing could validate, is impossible."""
    allocation = setting.allocation
    is_invalid = jnp.array(False)
    if allocation.is_band:
        is_invalid |= allocation.low > allocation.high
        is_invalid |= (allocation.share <= 0) | (allocation.share >= 1)
    if setting.earlier is not None:
        is_invalid |= setting.earlier < 0
    return is_invalid


def _errors_of_whole_trials(setting: Setting, sizes: np.ndarray) -> Errors:
    """Average the fits to trials of one size, and scale their sampling variance to each size."""
    if setting.earlier is not None:
        name = type(setting.model).__name__
        raise InputError(f"{name} takes whole patients. Use simulate, or Smooth.")

    figures = []
    for index in range(math.ceil(setting.patients / _WHOLE_TRIAL_SIZE)):
        key = jax.random.fold_in(key_from(setting.seed), index)
        trial = setting.population.trial(key, n=_WHOLE_TRIAL_SIZE, allocation=setting.allocation)
        fit = quiet_fit(setting.model, trial)
        figures.append([fit.sampling_se**2, fit.extrapolation_sd**2, fit.effect])
    sampling_variance, extrapolation_variance, effect = np.mean(figures, axis=0)

    return Errors(
        se=np.sqrt(sampling_variance * _WHOLE_TRIAL_SIZE / sizes + extrapolation_variance),
        allowance=np.full(len(sizes), np.sqrt(extrapolation_variance)),
        effect=np.full(len(sizes), effect),
    )
