"""The standard error that a design can expect, from one weighted trial that stands for all.

Each simulated patient has a row in each arm, weighted by the chance of that arm. The rule's steps
are blurred, so that moving a cutoff moves weight between the rows, and the error has a gradient.
"""

import functools
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from jaxtrials.data import SMALLEST_ARM, AnyArray, Trial, as_scalar, is_traced, replaced
from jaxtrials.data.allocation import Allocation, Band, require_allocation
from jaxtrials.data.errors import EstimationError, InputError, whole
from jaxtrials.design.planning.population import (
    Column,
    Fields,
    NormalMixture,
    Population,
    ReferenceSample,
    keys_from,
    require_events,
    require_model,
    require_population,
    screened,
)
from jaxtrials.engine import Compiled, Model, Record, constant, seed_of, square_root, transforming
from jaxtrials.engine.adapter.binding import as_problem
from jaxtrials.engine.core import SolveOptions, held_to_rules, solve
from jaxtrials.engine.fit import quiet_fit
from jaxtrials.engine.parameters import Params, Weights
from jaxtrials.engine.resampling.draws import key_from
from jaxtrials.engine.resampling.replicates import on_all_cores
from jaxtrials.engine.runtime.functions import with_functions_frozen
from jaxtrials.engine.runtime.gradients import masking_gradients, nan_unless, refusing_gradients
from jaxtrials.engine.runtime.tuning import computed_once
from jaxtrials.engine.status import Status, first_failure
from jaxtrials.engine.validation import validate_inputs
from jaxtrials.engine.weighting import WeightedTrial
from jaxtrials.engine.wrapper import Wrapper, writes
from jaxtrials.regression.contrast import survival_at

PATIENTS = 2**17
SEED = np.array([0x65787065, 0x63746564], np.uint32)
_WHOLE_TRIAL = 4096
# In gaps between twentieths of x, which are a sixth of a normal x's sd. A wide blur steadies the
# derivatives, but a penalised curve would learn from it as from a band.
_BLUR, _PENALISED_BLUR = 0.9, 0.45
_PROBED = 2048


class Setting(NamedTuple):
    """A design, its model and its population, and the simulated patients who stand for that."""

    model: Model
    population: Population
    allocation: Any
    earlier: AnyArray  # The size of an earlier cohort, or None.
    seed: AnyArray
    patients: int


class Errors(NamedTuple):
    """The whole standard error, its allowance for extrapolation, and the estimate's limit."""

    se: AnyArray
    allowance: AnyArray
    effect: AnyArray


class ErrorCurve(Record, kind="error_curve"):
    """The standard error, and its allowance for extrapolation, at each number analysed.

    Attributes:
        sampling, bias: The estimate's sd and bias in the population described. Without them it is
            taken to vary about the truth by the whole `se`, which is the cautious reckoning.
        large_size: The size of the trials that judged whether the model is biased.
    """

    sizes: np.ndarray
    se: np.ndarray
    allowance: np.ndarray
    sampling: np.ndarray | None = None
    bias: np.ndarray | None = None
    large_size: int | None = None

    def at(self, analysed: ArrayLike) -> tuple[Any, Any, Any]:
        """Return the se, sd and bias. Below the first size n se^2 is held, and past the last se."""
        place, grid = np.log(analysed), np.log(self.sizes)
        se, sd = (
            np.exp(np.interp(place, grid, np.log(values)) + (grid[0] - place).clip(0) / 2)
            for values in (self.se, self.se if self.sampling is None else self.sampling)
        )
        return se, sd, 0.0 if self.bias is None else np.interp(place, grid, self.bias)


class EffectAlone(Wrapper):
    """The model, reporting only what its interval needs: each figure takes a pass over the rows."""

    model: Model

    def report(self, params: Params, data: Any, weights: Weights) -> Params:
        report = self.model.report(params, data, weights)
        return {name: report[name] for name in ("effect", *self.difference_of)}

    def statistics(self, params: Params, data: Any, weights: Weights) -> Params:
        return {}


class _WithoutInterval(EffectAlone):
    difference_of: ClassVar[tuple[str, ...]] = ()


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
    n, earlier = as_scalar(n, "n", positive=True), as_scalar(earlier, "earlier")
    if not is_traced(earlier) and earlier < 0:
        raise InputError(f"earlier is {earlier:g}. Give the earlier cohort's number of patients.")
    cohort = earlier if is_traced(earlier) or earlier else None
    seed, patients = SEED if key is None else seed_of(key), whole("patients", patients, 1000, 10**7)
    setting = Setting(model, population, allocation, cohort, seed, patients)
    if transforming():
        require_traceable(model)
        setting = with_functions_frozen(setting)

        def attempt() -> tuple[Array, Array]:
            found, status = errors(setting, n)
            return status == Status.OK, found.se

        return masking_gradients(attempt)[1]
    everyone = ReferenceSample.of(population, model)
    everyone.require_fit(allocation, int(np.ceil(earlier)))
    if n * min(share := everyone.share(allocation), 1 - share) < SMALLEST_ARM:
        raise InputError(f"With n = {n:g}, an arm has under {SMALLEST_ARM} patients. Raise n.")
    return errors_at(setting._replace(model=everyone.model), [n]).se[0]


def takes_whole_patients(model: Model) -> bool:
    """Return whether the model counts ties or deals folds, so that a patient cannot be split."""
    return writes(model, "sized")


def require_traceable(model: Model) -> None:
    """Raise an `InputError` for a model whose expected se has no derivative."""
    if takes_whole_patients(model):
        raise InputError(
            f"{type(model).__name__} takes whole patients, so its expected se has no derivative "
            "and cannot be traced. Call expected_se or compare_cutoffs directly, or use Smooth."
        )


def errors_at(setting: Setting, sizes: Any) -> Errors:
    """Return concrete errors at each of the sizes, for a model that suits the design."""
    setting = with_functions_frozen(setting)
    if takes_whole_patients(setting.model):
        return _of_whole_trials(setting, sizes)
    at = functools.partial(errors.for_loop(), setting)
    first, *later = np.array(sizes, float)
    found, statuses = zip(at(first), *on_all_cores(at, later), strict=True)
    if failure := max(statuses):
        raise EstimationError(
            f"{type(setting.model).__name__} has no estimate in this population when treating "
            f"{setting.allocation.describe()}. {Status(int(failure)).message}"
        )
    return Errors(*np.array(found).T)


@functools.partial(Compiled, work="trials")
def errors(setting: Setting, n: Array) -> tuple[Errors, Array]:
    """Return the errors, which are NaN on failure, and a status."""
    (model, trial), allocation, earlier = both_arms(setting, n), setting.allocation, setting.earlier
    problem = replaced(as_problem(_WithoutInterval(model), trial), differentiable=True)
    solved = held_to_rules(solve(problem, trial, SolveOptions()), trial, problem.rules(trial))
    allowed = 0.0 if solved.extrapolation_cov is None else solved.extrapolation_cov[0, 0]
    found = Errors(jnp.sqrt(solved.cov[0, 0]), square_root(allowed), solved.estimates[0])
    broken = jnp.array(False)
    if allocation.is_band:
        broken |= (allocation.low > allocation.high) | (abs(allocation.share - 0.5) >= 0.5)
    if earlier is not None:
        broken |= earlier < 0
    status = first_failure((broken, Status.INVALID_DATA), solved.status)
    return nan_unless(status == Status.OK, found), status


def _of_whole_trials(setting: Setting, sizes: Any) -> Errors:
    model, population, allocation, earlier, seed, patients = setting
    if earlier is not None:
        raise InputError(f"{type(model).__name__} takes whole patients. Use simulate, or Smooth.")
    parts = []
    for index in range(-(-patients // _WHOLE_TRIAL)):
        key = jax.random.fold_in(key_from(seed), index)
        fit = quiet_fit(model, population.trial(key, n=_WHOLE_TRIAL, allocation=allocation))
        parts.append([_WHOLE_TRIAL * fit.sampling_se**2, fit.extrapolation_sd**2, fit.effect])
    sampling, allowed, effect = np.outer(np.mean(parts, axis=0), np.ones(len(sizes)))
    return Errors(np.sqrt(sampling / sizes + allowed), np.sqrt(allowed), effect)


def randomised_variance(
    everyone: ReferenceSample, allocation: Allocation, horizon: float | None
) -> float:
    """Return n Var(effect) when n patients like those who are treated are randomised 1:1.

    The arms are compared by their means, rates or Kaplan-Meier curves, adjusted linearly for x
    and any auxiliary. With r_j the residual of arm j's influence values on those,
    n Var = 2 Var(r_standard) + 2 Var(r_new). For a ratio it is that of the logarithm.
    """
    x = everyone.x[: len(everyone.outcomes[0]["y"])]
    eligible = everyone.treated(allocation, len(x))
    arms = [{f: np.asarray(v, float)[eligible] for f, v in a.items()} for a in everyone.outcomes]
    values = np.array([_influence(arm, everyone.is_ratio, horizon) for arm in arms])
    baseline = np.column_stack([x[eligible], *(v for f, v in arms[0].items() if f == "auxiliary")])
    baseline -= baseline.mean(axis=0)
    residuals = values - baseline @ np.linalg.lstsq(baseline, values.mean(axis=0))[0]
    return float(2 * residuals.var(axis=1).sum())


def _influence(arm: Fields, is_ratio: bool, horizon: float | None) -> np.ndarray:
    y = arm["y"]
    if "event" in arm:
        patients, ones = Trial(y=y, event=arm["event"], treated=y < 0), np.ones(len(y))
        return len(y) * survival_at(patients, ones, np.inf if horizon is None else horizon)[1]
    if not is_ratio:
        return y - y.mean()
    exposure = arm.get("exposure", np.ones_like(y))
    with np.errstate(invalid="ignore"):  # An arm without events has no log rate.
        return y / y.mean() - exposure / exposure.mean()


class _Blurred(Allocation):
    """A cutoff whose probability rises over `width` on either side, or at once where that is 0."""

    width: AnyArray

    def __init__(self, rule: str, cutoff: AnyArray, width: AnyArray) -> None:
        self.rule, self.cutoff, self.width = rule, cutoff, width

    def probability(self, x: AnyArray) -> AnyArray:
        past = self.sign * (x - self.cutoff) / jnp.where(self.width > 0, self.width, 1)
        t = jnp.clip((past + 1) / 2, 0, 1)
        return jnp.where(self.width > 0, t * t * (3 - 2 * t), self.treats(x))


class _BlurredBand(Band):
    width: AnyArray

    def __init__(self, band: Band, width: AnyArray) -> None:
        super().__init__(band.rule, band.near, band.cutoff, band.share)
        self.width = width

    def moved_to(self, cutoff: float) -> Allocation:
        return _Blurred(self.rule, cutoff, self.width)

    def probability(self, x: AnyArray) -> AnyArray:
        reached = _Blurred(f"at_or_{self.rule}", self.near, self.width).probability(x)
        return self.share * reached + (1 - self.share) * self.moved_to(self.cutoff).probability(x)


class _BothArms(WeightedTrial):
    stands_for: AnyArray = None

    @property
    def standing_for(self) -> AnyArray:
        return self.stands_for

    @property
    def missing_sampling_share(self) -> AnyArray:
        return jax.nn.relu(1 - self.weights @ self.weights / jnp.sum(self.weights))


def both_arms(setting: Setting, n: Array) -> tuple[Model, Trial]:
    """Return the settled model, and rows whose weights sum to `n` and any `earlier`."""
    model, population, allocation, earlier, seed, patients = setting
    x, arms = _drawn(population, seed, patients)
    gap = jnp.median(jnp.diff(jnp.quantile(x[:_PROBED], np.arange(1, 20) / 20)))
    width = jnp.where(is_discrete(x), 0, gap) * (
        _PENALISED_BLUR if writes(model, "penalty") else _BLUR
    )
    far = _Blurred(allocation.rule, allocation.cutoff, width)
    rule = _BlurredBand(allocation, width) if allocation.is_band else far
    chance = rule.probability(x)
    groups = [(0, n * (1 - chance)), (1, n * chance)] + [(0, earlier)] * (earlier is not None)
    parts = [arms[arm][0] for arm, _ in groups]
    fields: Fields = {f: jnp.concatenate([part[f] for part in parts]) for f in parts[0]}
    if "event" in fields:
        require_events(model)
    group = jnp.arange(len(groups) * patients) // patients
    fields |= {} if earlier is None else {"earlier": group == 2}
    x_rows = jnp.tile(x, len(groups))
    trial = Trial(x_rows, allocation=constant(allocation), treated=group == 1, **fields)
    model, trial = validate_inputs(model, trial)
    weights = jnp.concatenate([size * arms[arm][1] for arm, size in groups]) / patients
    if any(rule.field.endswith("cutoff") for rule in model.rules(trial)):
        refused = _refused(
            f"{type(model).__name__} has a cutoff of its own, which is not blurred, so it has no "
            "derivative in its numbers or in x. Use NormalUV.",
            (x, jax.tree.leaves(eqx.filter(model, eqx.is_inexact_array))),
        )
        weights *= _one(refused)
    if model.whole_cohort:  # u need not be defined past the cutoff.
        farthest = x[jnp.argmin(far.sign * x)]
        last = jnp.where(width > 0, far.cutoff - far.sign * width / 1000, farthest)
        is_past = jnp.where(width > 0, far.sign * (x_rows - last) > 0, far.treats(x_rows))
        x_rows = jnp.where((group == 0) & is_past, last, x_rows)
    stands_for = (1 - far.probability(x)) / jnp.where(chance < 1, 1 - chance, 1)
    view = object.__new__(_BothArms)
    vars(view).update(vars(trial), x=x_rows, allocation=rule, weights=weights, counts=None)
    stands_for = jnp.where(group == 1, 0, jnp.tile(stands_for, len(groups)))
    return model, replaced(view, stands_for=stands_for)


def is_discrete(x: Column) -> Array:
    """Return whether most patients share their x with another, as counts do."""
    return 2 * jnp.sum(jnp.diff(jnp.sort(x[:_PROBED])) == 0) > len(x[:_PROBED])


def _drawn(
    population: Population, seed: AnyArray, n: int
) -> tuple[Column, list[tuple[Fields, Column]]]:
    """Return x, and for each treatment the outcomes and a weight.

    A discrete draw does not move with the population's numbers, but its chance does. So each weight
    is 1, with the derivative of the log of that chance. Levels and x are then held still too, for
    a model that ranks them would not see them move.
    """
    name, sampler = type(population).__name__, population.levels
    held = _has_chances(type(population))
    levels, x, key = screened(population, seed, n)
    of_levels: AnyArray = jnp.zeros(n)
    if isinstance(sampler, NormalMixture):
        of_levels = sampler._log_chance(keys_from(seed)[0], n, held=held)
    elif held:
        reason = f"A {name} has a derivative in its levels only if they are a NormalMixture."
        of_levels += _refused(reason, levels)
    if held:
        levels, x = constant((levels, x))

    def on(treated: Array) -> tuple[Fields, Column]:
        fields, log_chance = computed_once(population.outcome(key, levels, x, treated)), of_levels
        if held:
            log_chance += population._log_chance(key, levels, x, treated, fields)
        elif not population.is_smooth:
            numbers = eqx.filter((population, levels, x, fields), eqx.is_inexact_array)
            log_chance += _refused(
                f"expected_se has no derivative in the numbers of a {name}. If its draws are "
                "continuous in them, declare is_smooth = True.",
                [population.expected(levels, x, treated), numbers],
            )
        return fields, _one(log_chance)

    return x, [on(jnp.full(n, arm)) for arm in (False, True)]


def _has_chances(kind: type[Population]) -> bool:
    """Return whether `_log_chance` is written, and for the draws that this class makes."""
    author: Any = next(base for base in kind.__mro__ if "_log_chance" in vars(base))
    same = kind.outcome is author.outcome and kind.baseline is author.baseline
    return same and author is not Population


@jax.custom_jvp
def _one(log_chance: Column) -> Column:
    return jnp.ones_like(log_chance)


_one.defjvps(lambda tangent, one, _: one * tangent)


def _refused(message: str, values: Any) -> Array:
    """Return a log chance for `_one` that raises if it is differentiated in these values."""
    guarded = refusing_gradients(values, f"{message} Otherwise take a wide finite difference.")
    return sum(map(jnp.sum, jax.tree.leaves(guarded)), jnp.zeros(()))
