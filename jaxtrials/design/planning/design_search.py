"""The search for the most precise of the designs that are allowed."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtrials.data import SMALLEST_ARM, AnyArray, EstimationError, InputError, real, whole
from jaxtrials.data.allocation import Allocation, Band
from jaxtrials.design.planning.asymptotic import plan
from jaxtrials.design.planning.blurring import is_discrete
from jaxtrials.design.planning.design_result import BestDesign
from jaxtrials.design.planning.design_space import DesignSpace, Shares
from jaxtrials.design.planning.expected import SEED, errors_and_status
from jaxtrials.design.planning.population import Population
from jaxtrials.design.planning.population_trial import Setting
from jaxtrials.design.planning.reference import ReferenceSample
from jaxtrials.design.planning.requirements import require_model, require_traceable
from jaxtrials.engine import Compiled, Model, uncompiled
from jaxtrials.engine.runtime.functions import with_functions_frozen

_PATIENTS = 2**15
_STEPS = 40
_LEARNING_RATE = 0.15
_NARROWEST_BAND = 0.01  # As a share of the patients. A narrower one becomes a cutoff.

# Points of the unit cube, which `DesignSpace.shares` turns into designs.
_CUTOFF_STARTS = [(1, 1, 0.5), (0, 1, 0.5)]
_BAND_STARTS = [(1, 0, 0), (1, 0, 1), (1, 0.5, 0.5), (0.5, 0, 0)]

# From a design to the log of its standard error, and the gradient of that.
_Objective: TypeAlias = Callable[[Shares], tuple[AnyArray, Shares]]


class _Candidate(NamedTuple):
    """A point of the unit cube, with its log se and the gradient there. A failure is infinite."""

    point: Array
    log_se: float
    gradient: Array


def best_design(
    model: Model,
    population: Population,
    *,
    assured: Allocation,
    most_treated: float,
    n: int,
    earlier: int = 0,
    **options: Any,
) -> BestDesign:
    """Return the cutoff or band with the least `expected_se`, and its `plan` (ours).

    Everyone whom `assured` treats is sure of the new treatment, and at most the share
    `most_treated` of all patients get it. Adam moves the band's edges and its chance, which stays
    within 0.1 to 0.9 unless the band takes all the rest, from the best of six starts. So the result
    may be a local optimum. A ratio is judged on the log scale. For a line in each arm, Owen and
    Varian (2020) and Li and Owen (2023) study such designs exactly.

    Each design treats other patients, so where the effect varies, each estimates its own. A model
    that cannot use a band gets the best cutoff. `options` go to `plan`.

    >>> import jaxtrials as jt
    >>> patients = jt.design.MeasurementPopulation(jt.design.NormalMixture(0, 1), sigma=1, effect=1)
    >>> line = jt.AuxiliaryRegression()
    >>> found = best_design(line, patients, assured=jt.above(2), most_treated=0.4, n=500)
    >>> round(found.high, 1), bool(found.se < 0.7 * found.curve[0])
    (2.0, True)
    """
    require_model(model)
    require_traceable(model)
    n = whole("n", n, 2 * SMALLEST_ARM)
    earlier = whole("earlier", earlier, 0, 10**7)
    most = real("most_treated", most_treated)
    if not 0 < most <= 1:
        raise InputError(f"most_treated is {most:g}. Give a share of the patients, such as 0.5.")
    if not isinstance(assured, Allocation) or assured.is_band:
        raise InputError("assured is no cutoff. Say who must be treated, as in jt.above(160).")

    reference = ReferenceSample.of(population, model)
    reference.require_fit(assured, earlier)
    least = reference.share_treated(assured)
    if least > most:
        raise InputError(
            f"{assured.describe()} already assures {least:.1%} of this population, and at most "
            f"{most:.1%} may be treated. Move the cutoff, or raise most_treated (--most-treated)."
        )
    if uncompiled(is_discrete)(reference.x):
        raise InputError(
            "x takes few values, so the se has no slope in a cutoff. Give the rules to "
            "compare_cutoffs, or leave out --most-treated and repeat the cutoff's flag."
        )

    has_band = "band" in model.designs
    space = DesignSpace.of(reference.x, assured, least=least, most=most, has_band=has_band)
    objective = _objective(reference, space, n=n, earlier=earlier)

    shares = _descend(objective, space)
    treated = float(shares.assured + shares.randomised * shares.chance)
    if shares.randomised < _NARROWEST_BAND:
        shares = Shares(assured=treated, randomised=0.0, chance=0.5)
    as_rule = space.band if shares.randomised else space.cutoff
    rule = space.rounded(uncompiled(as_rule)(shares))

    randomised = np.linspace(0, 1, 11) if has_band else np.zeros(1)
    alternatives = [
        Shares(assured=treated * (1 - share), randomised=share, chance=treated)
        for share in randomised
    ]
    curve = np.array([_se_of(alternative, objective) for alternative in alternatives])

    if isinstance(rule, Band):
        low = float(rule.low)
        high = float(rule.high)
        chance_in_band = float(rule.share)
    else:
        low = high = float(rule.cutoff)
        chance_in_band = None
    return BestDesign(
        plan=plan(model, population, allocation=rule, n=n, earlier=earlier, **options),
        assured=assured.describe(),
        share_assured=least,
        most_treated=most,
        side=rule.rule,
        low=low,
        high=high,
        share=chance_in_band,
        se=_se_of(shares, objective),
        randomised=randomised,
        curve=curve,
    )


def _objective(
    reference: ReferenceSample, space: DesignSpace, *, n: int, earlier: int
) -> _Objective:
    """Return the function to minimise. It compiles once, for all designs."""
    setting = Setting(
        model=reference.model,
        population=reference.population,
        allocation=None,
        earlier=np.float64(earlier) if earlier else None,
        seed=SEED,
        patients=_PATIENTS,
    )
    setting = with_functions_frozen(setting)
    compiled = _log_se_and_gradient.for_loop()

    def objective(shares: Shares) -> tuple[AnyArray, Shares]:
        in_float64 = Shares._make(np.array(shares, float))
        return compiled(setting, space, np.float64(n), in_float64, reference.is_ratio)

    return objective


def _se_of(shares: Shares, objective: _Objective) -> float:
    log_se, _ = objective(shares)
    return float(np.exp(log_se))


@uncompiled
def _descend(objective: _Objective, space: DesignSpace) -> Shares:
    """Return the best design that projected Adam meets."""
    import optax

    def evaluate(point: Array) -> _Candidate:
        log_se, gradient_in_shares = objective(space.shares(point))
        return _Candidate(
            point=point,
            log_se=float(np.nan_to_num(log_se, nan=np.inf)),
            gradient=_gradient_in_point(space, point, gradient_in_shares),
        )

    starts = _CUTOFF_STARTS + _BAND_STARTS if space.has_band else _CUTOFF_STARTS
    candidates = [evaluate(jnp.array(start, float)) for start in starts]
    best = min(candidates, key=lambda candidate: candidate.log_se)
    if best.log_se == np.inf:
        raise EstimationError("No design gives an estimate. Raise n, or try another model.")

    optimiser = optax.adam(optax.cosine_decay_schedule(_LEARNING_RATE, _STEPS), b1=0.5)

    @jax.jit
    def step(point: Array, gradient: Array, state: optax.OptState) -> tuple[Array, optax.OptState]:
        updates, state = optimiser.update(gradient, state)
        moved = optax.apply_updates(point, updates)
        return optax.projections.projection_hypercube(moved), state

    current = best
    state = optimiser.init(current.point)
    for _ in range(_STEPS):
        point, state = step(current.point, current.gradient, state)
        if np.array_equal(point, current.point):  # The constraints hold it in a corner.
            break
        current = evaluate(point)
        if current.log_se < best.log_se:
            best = current
        if not np.isfinite(current.log_se + np.sum(current.gradient)):
            break
    return space.shares(best.point)


@Compiled
def _gradient_in_point(space: DesignSpace, point: Array, gradient_in_shares: Shares) -> Array:
    _, pull_back = jax.vjp(space.shares, point)
    (gradient,) = pull_back(gradient_in_shares)
    return gradient


@Compiled
def _log_se_and_gradient(
    setting: Setting, space: DesignSpace, n: Array, shares: Shares, is_ratio: bool
) -> tuple[Array, Shares]:
    def log_se(shares: Shares) -> Array:
        rule = space.band(shares) if space.has_band else space.cutoff(shares)
        errors, _ = errors_and_status(setting._replace(allocation=rule), n)
        return jnp.log(errors.se / errors.effect if is_ratio else errors.se)

    return jax.value_and_grad(log_se)(shares)
