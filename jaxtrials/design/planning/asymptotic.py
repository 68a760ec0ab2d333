"""The size, power and cutoff of an assured design, from the asymptotic variance."""

import dataclasses
from collections.abc import Callable, Sequence

from jax.sharding import Mesh
from jaxtyping import Array

from jaxtrials.data import SMALLEST_ARM, InputError, warn, whole
from jaxtrials.data.allocation import Allocation, as_rules, require_allocation
from jaxtrials.design.planning.formula import Request, plan_by_formula
from jaxtrials.design.planning.plan_result import (
    CutoffComparison,
    Plan,
    bias_check,
    shortfall_check,
)
from jaxtrials.design.planning.population import Population
from jaxtrials.design.planning.reference import ReferenceSample
from jaxtrials.design.planning.requirements import require_model
from jaxtrials.design.planning.simulation import Study, run_study
from jaxtrials.design.sample_size.power import PlannedTest, common_options
from jaxtrials.design.sample_size.solving import solve_size
from jaxtrials.engine import Model, seed_of

_MOST_SIMULATED = 200_000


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
    require_allocation(allocation)
    comparison = compare_cutoffs(
        model,
        population,
        allocation=[allocation],
        power=power,
        n=n,
        alpha=alpha,
        dropout=dropout,
        key=key,
        replicates=replicates,
        mesh=mesh,
        earlier=earlier,
        before_simulating=before_simulating,
    )
    return comparison.plans[0]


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
    alpha, sides, dropout = common_options(alpha, sides=2, dropout=dropout)
    test = PlannedTest(method="normal", alpha=alpha, sides=sides, dropout=dropout, sd=1.0)
    power, n = _checked_target(test, power, n)
    require_model(model)
    replicates = whole("replicates", replicates, 2, 10**7)
    seed = None if key is None else seed_of(key)
    earlier = whole("earlier", earlier, 0, 10**7)

    reference = ReferenceSample.of(population, model)
    for rule in rules:
        reference.require_fit(rule, earlier)
    request = Request(reference=reference, test=test, power=power, n=n, earlier=earlier, mesh=mesh)
    plans = [plan_by_formula(request, rule) for rule in rules]
    _warn_of_doubts(plans)

    comparison = CutoffComparison(plans=tuple(plans))
    best = comparison.best
    if seed is None or not best.is_reachable:
        return comparison
    analysed = round(best.n_total * (1 - dropout))
    rows = analysed + earlier
    if rows > _MOST_SIMULATED:
        warn(f"Trials of {rows} patients were not simulated, for the time it would take.")
        return comparison

    if before_simulating:
        before_simulating(best)
    index = comparison.best_index
    study = Study(n=max(1, analysed), replicates=replicates, alpha=alpha, earlier=earlier)
    simulation = run_study(reference, rules[index], study, seed=seed, mesh=mesh)
    plans[index] = dataclasses.replace(best, simulation=simulation)
    return CutoffComparison(plans=tuple(plans))


def _checked_target(
    test: PlannedTest, power: float | None, n: int | None
) -> tuple[float | None, int | None]:
    """Return the power and the size, of which one is None."""
    if n is None:
        power = 0.8 if power is None else power
        # This refuses an impossible power before anything is compiled.
        solve_size(test, effect=1.0, power=power, ratio=1.0)
        return power, None
    if power is not None:
        raise InputError("Give power to find the size, or n to find the power, but not both.")
    return None, whole("n", n, 2 * SMALLEST_ARM)


def _warn_of_doubts(plans: Sequence[Plan]) -> None:
    """Warn of each rule that cannot reach the power, and once of all at which there is bias."""
    for each in plans:
        if not (each.is_reachable or each.is_biased):
            warn(shortfall_check(each).sentence)

    biased = [each for each in plans if each.is_biased]
    if biased:
        warn(bias_check(biased).advice)
