"""The size, power and cutoff of an assured design, from the asymptotic variance."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from jaxtrials.data import SMALLEST_ARM, EstimationError, InputError, warn, whole
from jaxtrials.data.allocation import Allocation, as_rules, require_allocation
from jaxtrials.design.planning import expected
from jaxtrials.design.planning.expected import PATIENTS, SEED, Errors, Setting, takes_whole_patients
from jaxtrials.design.planning.outcomes import SurvivalPopulation
from jaxtrials.design.planning.plan_result import FIGURES, LARGEST, Plan
from jaxtrials.design.planning.population import Population, ReferenceSample, require_model
from jaxtrials.design.planning.simulation import Study, run_study
from jaxtrials.design.sample_size.power import PlannedTest, common_options
from jaxtrials.design.sample_size.solving import solve_size
from jaxtrials.engine import Block, Bullets, Model, Result, Table, seed_of, writes
from jaxtrials.engine.resampling.replicates import on_all_cores

# (patients, trials). Smaller survival trials keep their ties within reach of the fast likelihood.
_LARGE = (16_384, 16)
_LARGE_SURVIVAL = (4096, 64)
_LARGE_SEED = np.array([0x6C617267, 0x65000000], np.uint32)
_CURVE_PATIENTS = 2**16
_MOST_SIMULATED = 200_000
_CHANCE_ERRORS = 2


class _Request(NamedTuple):
    everyone: ReferenceSample
    test: PlannedTest
    power: float | None
    n: int | None
    mesh: Mesh | None
    earlier: int


class CutoffComparison(Result, kind="cutoff_comparison"):
    """The `plans` of several allocation rules, and the `best` of them."""

    plans: tuple[Plan, ...]

    @property
    def best_index(self) -> int:
        """The place of `best` among the plans."""

        def rank(found: Plan) -> tuple[bool, bool, int, float, float]:
            strength = found.strength
            return found.is_biased, not found.is_reachable, found.n_total, -strength, found.variance

        return min(range(len(self.plans)), key=lambda index: rank(self.plans[index]))

    @property
    def best(self) -> Plan:
        """The plan with the fewest patients, or the most power. No advice, unless `has_best`."""
        return self.plans[self.best_index]

    @property
    def has_best(self) -> bool:
        """Whether any plan has a valid test, and reaches the power if one was asked for."""
        return self.best.is_reachable and not self.best.is_biased

    def table(self) -> Table:
        names: tuple[str, ...] = (*FIGURES, "is_biased")
        if not all(found.is_cautious for found in self.plans):
            names += ("cautious_power" if self.best.target_power is None else "n_cautious",)
        withheld = dict.fromkeys(("n_total", "power", "variance", "variance_se"))
        rows = [found.headline() | ({} if found.is_reachable else withheld) for found in self.plans]
        return Table(names, [[row[name] for name in names] for row in rows])

    def blocks(self) -> list[Block]:
        notes = []
        for found in self.plans:
            if found is not self.best or not self.has_best:
                said = [] if found.is_reachable or found.is_biased else [found.shortfall()]
                notes += [f"{found.rule}: {note}" for note in said + found.notes()]
        if not self.has_best:
            return ["None of these rules can be advised.", self.table(), Bullets("Notes", notes)]
        return [
            self.table(),
            Bullets("Notes", notes),
            "Who must be assured the new treatment is a clinical question. On precision alone, "
            f"the best of these is {self.best.rule}.",
            *self.best.blocks(),
        ]

    def headline(self) -> dict[str, Any]:
        plans = [found.headline() for found in self.plans]
        return {"has_best": self.has_best, "best": plans[self.best_index], "plans": plans}


def plan(
    model: Model,
    population: Population,
    *,
    allocation: Allocation,
    power: float | None = None,
    n: int | None = None,
    alpha: float = 0.05,
    dropout: float = 0.0,
    key: Array | None = None,
    replicates: int = 2000,
    mesh: Mesh | None = None,
    earlier: int = 0,
    before_simulating: Callable[[Plan], None] | None = None,
) -> Plan:
    """Return the patients that an assured design needs, or with `n` the power that it has.

        n = V (z_{alpha/2} + z_{1-power})^2 / effect^2 / (1 - dropout)

    V is n Var(effect), from `expected_se`. A ratio is taken on the log scale. Where large simulated
    trials show that the model is biased in this population, no size is advised. The method is
    ours. The result also sizes the randomised trial of equal power.

    With an allowance for extrapolation, as in `Smooth`, the test uses the whole se, while in this
    population the estimate varies only by its sampling se, about its own limit. So `n_total` solves

        |effect + bias| = z_{alpha/2} se + z_{1-power} sampling_se

    and `n_cautious`, which allows for the doubt, has the whole se in both places and no bias. The
    se has a floor, so no size may reach the power: see `is_reachable` and `detectable_effect`.

    Args:
        power: The power wanted of a two-sided test, 0.8 by default.
        n: The patients recruited, over both arms.
        dropout: The fraction lost at random.
        key: With a key, `replicates` simulated trials of the planned size check the answer.
        mesh: Devices to spread the simulated trials over.
        earlier: The patients of an earlier cohort, whose number does not grow with `n`.
        before_simulating: Is called with the formula's plan, which the simulation then checks.

    >>> import jaxtrials as jt
    >>> levels = jt.design.NormalMixture(135, 15)
    >>> patients = jt.design.MeasurementPopulation(levels, sigma=8, effect=-5)
    >>> found = plan(jt.NormalUV(sigma=8), patients, allocation=jt.above(145), power=0.9)
    >>> round(found.n_total, -2), round(found.n_randomised, -2)
    (500, 200)
    """
    given = locals()
    require_allocation(allocation)
    return compare_cutoffs(**given).plans[0]


def compare_cutoffs(
    model: Model,
    population: Population,
    *,
    allocation: Sequence[Allocation] | None = None,
    allocations: Sequence[Allocation] | None = None,
    power: float | None = None,
    n: int | None = None,
    alpha: float = 0.05,
    dropout: float = 0.0,
    key: Array | None = None,
    replicates: int = 2000,
    mesh: Mesh | None = None,
    earlier: int = 0,
    before_simulating: Callable[[Plan], None] | None = None,
) -> CutoffComparison:
    """Return the `plan` of each allocation, all made from the same simulated patients.

    The best needs the fewest patients, or with `n` has the most power. With a `key`, simulation
    checks that one. Where none can be advised, `has_best` is false. Each cutoff treats other
    patients, so the effect may differ between them. `allocations` is another name for `allocation`.

    >>> import jaxtrials as jt
    >>> levels = jt.design.NormalMixture(135, 15)
    >>> patients = jt.design.MeasurementPopulation(levels, sigma=8, effect=-5)
    >>> rules = [jt.above(cutoff) for cutoff in (110, 140, 170)]
    >>> compare_cutoffs(jt.NormalUV(sigma=8), patients, allocation=rules).best.rule
    'x > 140'
    """
    if (allocation is None) == (allocations is None):
        raise InputError("Give the rules once, as allocation=[jt.above(140), jt.above(150)].")
    rules = as_rules(allocations if allocation is None else allocation)
    # Two equal arms with an sd of 1 have n Var = 4, so an sd of sqrt(V) / 2 stands for any V.
    test = PlannedTest("normal", *common_options(alpha, 2, dropout), sd=1.0)
    if n is None:
        power = 0.8 if power is None else power
        solve_size(test, 1.0, power, 1.0)  # Checks the power before anything is compiled.
    elif power is not None:
        raise InputError("Give power to find the size, or n to find the power, but not both.")
    else:
        n = whole("n", n, 2 * SMALLEST_ARM)
    require_model(model)
    replicates = whole("replicates", replicates, 2, 10**7)
    seed = None if key is None else seed_of(key)
    earlier, everyone = whole("earlier", earlier, 0, 10**7), ReferenceSample.of(population, model)
    request = _Request(everyone, test, power, n, mesh, earlier)
    for rule in rules:
        everyone.require_fit(rule, earlier)
    plans = [_asymptotic(request, rule) for rule in rules]
    _warn_of_doubts(plans)
    best = CutoffComparison(tuple(plans)).best_index
    analysed = round(plans[best].n_total * (1 - test.dropout))
    is_checked = seed is not None and plans[best].is_reachable
    if is_checked and (rows := analysed + earlier) > _MOST_SIMULATED:
        warn(f"Trials of {rows} patients were not simulated, for the time it would take.")
    elif is_checked:
        if before_simulating:
            before_simulating(plans[best])
        study = Study(max(1, analysed), replicates, test.alpha, earlier=earlier)
        simulation = run_study(everyone, rules[best], study, seed, mesh)
        plans[best] = dataclasses.replace(plans[best], simulation=simulation)
    return CutoffComparison(tuple(plans))


def _asymptotic(request: _Request, allocation: Allocation) -> Plan:
    everyone, test, power, n, *_ = request
    model, population = everyone.model, everyone.population
    effect = everyone.truth(allocation)[0]
    distance = float(np.log(effect)) if everyone.is_ratio else effect
    if n is None and distance == 0:
        raise InputError(
            "No sample size can detect an effect of zero. Give the population the smallest effect "
            "that would matter, or give n to see the false-alarm rate."
        )
    size, trials = _LARGE_SURVIVAL if isinstance(population, SurvivalPopulation) else _LARGE
    curve, rough = _error_curve(request, allocation, distance, size), 0.0
    is_penalised = writes(model, "penalty")
    if curve is not None and is_penalised:
        # The program that drew the curve serves again, where whole trials would compile another.
        bias, failed = _redrawn(request, allocation, size).effect.mean() - distance, 0
        bias_se = curve.at(size)[1] * ((size + request.earlier) / (size * trials)) ** 0.5
        if everyone.is_ratio:
            bias, bias_se = effect * np.expm1(bias), effect * bias_se
    else:
        study = Study(size, trials, test.alpha, earlier=min(request.earlier, size))
        large = run_study(everyone, allocation, study, _LARGE_SEED, request.mesh)
        errors = large.errors / large.effects.clip(1e-300) if everyone.is_ratio else large.errors
        variances = size * errors[np.isfinite(errors)] ** 2
        if len(variances) <= trials / 2 or not variances.mean() > 0:
            raise EstimationError(
                f"Trials of {size} patients that treat {allocation.describe()} mostly give no "
                f"variance to plan from. {large.failures()} Try another model or cutoff, or use "
                "simulate."
            )
        bias, bias_se, failed = large.bias, large.bias_se, trials - len(variances)
        variance = float(variances.mean())
        rough = float(variances.std(ddof=1) / np.sqrt(len(variances))) / variance
    if curve is not None:
        rough *= (size * trials / _CURVE_PATIENTS) ** 0.5
        analysed = (n or size) * (1 - test.dropout)
        variance = float(analysed * curve.at(analysed)[0] ** 2)
    elif not takes_whole_patients(model):  # Otherwise `expected_se` is the mean just taken.
        variance = float(size * _errors(request, allocation, [size], PATIENTS).se[0] ** 2)
        rough *= (size * trials / PATIENTS) ** 0.5
    if n is None and curve is None:
        own = dataclasses.replace(test, sd=variance**0.5 / 2)
        analysed = np.ceil(2 * solve_size(own, distance, power or 0, 1.0).n_exact)
        n = int(np.ceil(max(analysed, 2 * SMALLEST_ARM) / (1 - test.dropout) - 1e-9))
    found = Plan(
        model=type(model).__name__,
        rule=allocation.describe(),
        cutoff=float(allocation.cutoff),
        test=test,
        effect=effect,
        is_ratio=everyone.is_ratio,
        share_treated=everyone.share(allocation),
        variance=variance,
        variance_se=0.0,
        randomised_variance=expected.randomised_variance(everyone, allocation, model.compared_at),
        bias=float(bias),
        bias_se=float(bias_se),
        large_failed=failed,
        n_total=n or size,
        error_curve=curve,
        n_earlier=request.earlier,
        share_randomised=everyone.share_randomised(allocation),
        target_power=None if power is None else float(power),
    )
    found = found.sized() if n is None or not found.is_reachable else found
    if curve is not None and is_penalised:
        analysed = max(found.n_total * (1 - test.dropout), curve.sizes[0])
        variances = _redrawn(request, allocation, analysed).se ** 2
        rough = float(variances.std(ddof=1) / variances.mean())
    return dataclasses.replace(found, variance_se=rough * found.variance)


def _error_curve(
    request: _Request, allocation: Allocation, truth: float, large_size: int
) -> expected.ErrorCurve | None:
    """Return `expected_se` at each size, where it need not fall as 1 / sqrt(n)."""
    from scipy.interpolate import CubicSpline

    is_curved = writes(request.everyone.model, "penalty") or request.earlier
    if not (is_curved or writes(request.everyone.model, "allowance")):
        return None
    share = request.everyone.share(allocation)
    fewest = 2 * SMALLEST_ARM / min(share, 1 - share)
    tried, sizes = (np.geomspace(fewest, LARGEST, count) for count in (12, 67))
    patients = _CURVE_PATIENTS if is_curved else PATIENTS
    se, allowance, limit = _errors(request, allocation, tried, patients)
    if not (allowance.any() or request.earlier):
        return None
    logs = np.log([se, np.sqrt((se**2 - allowance**2).clip(1e-12 * se**2))])  # y may have no noise.
    between = CubicSpline(np.log(tried), [*logs, allowance, limit - truth], axis=1)(np.log(sizes))
    (whole_se, sampling), allowed, gap = np.exp(between[:2]), between[2].clip(0), between[3]
    # The limit's Monte Carlo error can outgrow the sampling se, so only a bias beyond it counts.
    chance = _CHANCE_ERRORS * sampling * np.sqrt((sizes + request.earlier) / patients)
    bias = gap * (1 - (chance / np.maximum(abs(gap), chance)) ** 2)
    own = {"sampling": sampling, "bias": bias} if allowance.any() else {}
    return expected.ErrorCurve(sizes, whole_se, allowed, large_size=large_size, **own)


def _redrawn(request: _Request, allocation: Allocation, size: float) -> Errors:
    """Return the errors at one size, from other simulated patients each time."""
    at = functools.partial(_errors, request, allocation, [size], _CURVE_PATIENTS)
    seeds = _LARGE_SEED + np.arange(np.prod(_LARGE) // _CURVE_PATIENTS, dtype=np.uint32)[:, None]
    return Errors(*np.hstack([*on_all_cores(at, seeds)]))


def _errors(
    request: _Request, allocation: Allocation, sizes: Any, patients: int, seed: Any = SEED
) -> Errors:
    """Return the errors at each size; for a ratio, on the log scale."""
    everyone, cohort = request.everyone, np.float64(request.earlier) if request.earlier else None
    setting = Setting(everyone.model, everyone.population, allocation, cohort, seed, patients)
    se, allowance, limit = expected.errors_at(setting, sizes)
    unit, limit = (limit, np.log(limit)) if everyone.is_ratio else (1, limit)
    return Errors(se / unit, allowance / unit, limit)


def _warn_of_doubts(plans: Sequence[Plan]) -> None:
    for found in plans:
        if not (found.is_reachable or found.is_biased):
            warn(f"Treating {found.rule}: {found.shortfall()}")
    if rules := [found.rule for found in plans if found.is_biased]:
        warn(
            f"{plans[0].model} is biased in this population when treating {' or '.join(rules)}, "
            "so no size makes its test valid. Choose a model that suits the population."
        )
