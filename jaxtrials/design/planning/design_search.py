"""The most precise design that assures those who must be, and treats no more than may be."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrials.data import SMALLEST_ARM, AnyArray, EstimationError, InputError, real, whole
from jaxtrials.data.allocation import Allocation, Band, between
from jaxtrials.design.planning.asymptotic import plan
from jaxtrials.design.planning.expected import SEED, Setting, errors, is_discrete, require_traceable
from jaxtrials.design.planning.plan_result import Plan
from jaxtrials.design.planning.population import Population, ReferenceSample, require_model
from jaxtrials.engine import Block, Compiled, Model, Result, Table, number, picked, uncompiled
from jaxtrials.engine.runtime.functions import with_functions_frozen

_PATIENTS = 2**15
_STEPS, _LEARNING_RATE = 40, 0.15
# Of being treated, how many are assured, and the chance within the band: see `_Space.shares`.
_STARTS = [(1, 1, 0.5), (0, 1, 0.5), (1, 0, 0), (1, 0, 1), (1, 0.5, 0.5), (0.5, 0, 0)]
_EXTREME_CHANCE = 0.1  # A band that is more lopsided than this randomises in name only.
_NARROWEST = 0.01
_MOST_TREATED = 0.95
_RANKS = np.linspace(0, 1, 201)


class BestDesign(Result, kind="best_design"):
    """The most precise `allocation` that was found, and its `plan`.

    Attributes:
        low, high, share: The band, and the chance within it. A cutoff has low = high and no share.
        se: Its expected standard error before any dropout; for a ratio, on the log scale.
        randomised, curve: Shares randomised, from the sharp cutoff to the ordinary trial, and the
            se at each. All treat as many as the best design, and that is their chance in the band.
        share_assured: The share of patients who had to be assured.
    """

    plan: Plan
    assured: str
    share_assured: float
    most_treated: float
    side: str
    low: float
    high: float
    share: float | None
    se: float
    randomised: np.ndarray
    curve: np.ndarray

    @property
    def allocation(self) -> Allocation:
        """The rule."""
        if self.share is None:
            return Allocation(self.side, self.low)
        return between(self.low, self.high, self.side, self.share)

    @property
    def is_allowed(self) -> np.ndarray:
        """For each design of the `curve`, whether it assures all who must be."""
        return self.plan.share_treated * (1 - self.randomised) >= self.share_assured - 1e-3

    def table(self) -> Table:
        rows = list(zip(self.randomised, self.curve, self.is_allowed.tolist(), strict=True))
        title = f"Designs that treat {self.plan.share_treated:.0%}"
        return Table(("share_randomised", "se", "is_allowed"), rows, title)

    def blocks(self) -> list[Block]:
        plan = self.plan
        se = "standard error" + " of the log effect" * plan.is_ratio
        caution = f" But {plan.model} is biased there, so it is not advised." * plan.is_biased
        return [
            f"Of the designs that assure {self.assured} ({self.share_assured:.0%} of patients) and "
            f"treat at most {self.most_treated:.0%}, the most precise found treats {plan.rule}. "
            f"It randomises {plan.share_randomised:.0%} and treats {plan.share_treated:.0%}. The "
            f"expected {se} is {number(self.se)}, against {number(self.curve[0])} for the sharp "
            f"cutoff that treats as many.{caution}",
            self.table(),
            *plan.blocks(),
        ]

    def headline(self) -> dict[str, Any]:
        own = picked(self, "assured", "most_treated", "side", "low", "high", "share", "se")
        return self.plan.headline() | own | super().headline()


class _Shares(NamedTuple):
    """A design, as shares of the patients counted from the assured end."""

    assured: AnyArray
    randomised: AnyArray
    chance: AnyArray


class _Space(NamedTuple):
    """The designs that are allowed. `edges` is x at each of `ranks`."""

    assured: Allocation
    least: AnyArray
    most: AnyArray
    ranks: AnyArray
    edges: AnyArray
    has_band: bool

    def shares(self, place: Float[Array, " 3"]) -> _Shares:
        """Map the unit cube onto them, so that the constraints are its faces."""
        treated = self.least + place[0] * (self.most - self.least)
        assured = self.least + (place[1] if self.has_band else 1) * (treated - self.least)
        lowest = jnp.maximum((treated - assured) / (1 - assured), _EXTREME_CHANCE)
        chance = lowest + place[2] * (jnp.maximum(1 - _EXTREME_CHANCE, lowest) - lowest)
        return _Shares(assured, (treated - assured) / chance, chance)

    def rule(self, shares: _Shares, has_band: bool) -> Allocation:
        """Return the design as a rule on x."""
        ranks = shares.assured, shares.assured + shares.randomised
        edges: Any = jnp.interp(jnp.array(ranks), self.ranks, self.edges)
        far, near = edges
        if not has_band:
            return self.assured.moved_to(far)
        if self.assured.sign > 0:
            return between(near, far, "above", shares.chance)
        return between(far, near, "below", shares.chance)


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
    n, earlier = whole("n", n, 2 * SMALLEST_ARM), whole("earlier", earlier, 0, 10**7)
    most = real("most_treated", most_treated)
    if not 0 < most <= 1:
        raise InputError(f"most_treated is {most:g}. Give a share of the patients, such as 0.5.")
    if not isinstance(assured, Allocation) or assured.is_band:
        raise InputError("assured is no cutoff. Say who must be treated, as in jt.above(160).")
    everyone = ReferenceSample.of(population, model)
    everyone.require_fit(assured, earlier)
    if (least := everyone.share(assured)) > most:
        raise InputError(
            f"{assured.describe()} already assures {least:.1%} of this population, and at most "
            f"{most:.1%} may be treated. Move the cutoff, or raise most_treated (--most-treated)."
        )
    # The cutoff itself is among the edges, so that no interpolation can cross it.
    ranks = np.sort(np.append(_RANKS[abs(_RANKS - least) > 1e-3], least))
    edges = np.quantile(everyone.x, 1 - ranks if assured.sign > 0 else ranks)
    edges[ranks == least] = assured.cutoff
    limits = np.float64(least), np.float64(max(least, min(most, _MOST_TREATED)))
    space = _Space(assured, *limits, ranks, edges, "band" in model.designs)
    cohort = np.float64(earlier) if earlier else None
    setting = Setting(everyone.model, population, None, cohort, SEED, _PATIENTS)
    setting = with_functions_frozen(setting)
    objective = _log_se_and_gradients.for_loop()

    def judged(shares: _Shares) -> Any:
        plain = _Shares(*np.array(shares, float))
        return objective(setting, space, np.float64(n), plain, everyone.is_ratio)

    if uncompiled(is_discrete)(everyone.x):
        raise InputError(
            "x takes few values, so the se has no slope in a cutoff. Give the rules to "
            "compare_cutoffs, or leave out --most-treated and repeat the cutoff's flag."
        )
    shares = _descend(judged, space)
    treated = float(shares.assured + shares.randomised * shares.chance)
    if shares.randomised < _NARROWEST:
        shares = _Shares(treated, 0.0, 0.5)
    rule = _rounded(uncompiled(space.rule)(shares, bool(shares.randomised)), space)
    widths = np.linspace(0, 1, 11) if space.has_band else np.zeros(1)
    curve = np.exp([judged(_Shares(treated * (1 - w), w, treated))[0] for w in widths])
    se = float(np.exp(judged(shares)[0]))
    return BestDesign(
        plan=plan(model, population, allocation=rule, n=n, earlier=earlier, **options),
        assured=assured.describe(),
        share_assured=least,
        most_treated=most,
        side=rule.rule,
        low=float(rule.low if isinstance(rule, Band) else rule.cutoff),
        high=float(rule.high if isinstance(rule, Band) else rule.cutoff),
        share=float(rule.share) if isinstance(rule, Band) else None,
        se=se,
        randomised=widths,
        curve=curve,
    )


def _rounded(rule: Allocation, space: _Space) -> Allocation:
    """Return a rule that can be written in a protocol, and that treats no more than this one."""
    digits, sign = 2 - int(np.floor(np.log10(np.ptp(space.edges[50:151])))), rule.sign

    def edge(x: AnyArray) -> float:
        raised = round(float(np.ceil(sign * float(x) * 10.0**digits)) / 10.0**digits, digits)
        return sign * min(raised, sign * float(space.assured.cutoff)) + 0.0

    if isinstance(rule, Band) and edge(rule.low) < edge(rule.high):
        share = max(int(1000 * rule.share), 1) / 1000
        return between(edge(rule.low), edge(rule.high), rule.rule, share)
    return space.assured.moved_to(edge(rule.cutoff))


@uncompiled
def _descend(judged: Any, space: _Space) -> _Shares:
    """Return the best design that projected Adam meets."""
    import optax

    def at(place: Array) -> tuple[float, Array]:
        value, gradients = judged(space.shares(place))
        return float(np.nan_to_num(value, nan=np.inf)), _pulled_back(space, place, gradients)

    starts = [jnp.array(start, float) for start in _STARTS[: None if space.has_band else 2]]
    judgements = [(*at(start), start) for start in starts]
    best, gradients, place = min(judgements, key=lambda found: found[0])
    if best == np.inf:
        raise EstimationError("No design gives an estimate. Raise n, or try another model.")
    optimiser = optax.adam(optax.cosine_decay_schedule(_LEARNING_RATE, _STEPS), b1=0.5)
    state, chosen = optimiser.init(place), place

    @jax.jit
    def step(place: Array, gradients: Array, state: Any) -> tuple[Array, Any]:
        updates, state = optimiser.update(gradients, state)
        return optax.projections.projection_hypercube(optax.apply_updates(place, updates)), state

    for _ in range(_STEPS):
        last, (place, state) = place, step(place, gradients, state)
        if np.array_equal(place, last):  # Held in a corner.
            break
        value, gradients = at(place)
        if value < best:
            best, chosen = value, place
        if not np.isfinite(value + np.sum(gradients)):
            break
    return space.shares(chosen)


@Compiled
def _pulled_back(space: _Space, place: Array, gradients: _Shares) -> Array:
    return jax.vjp(space.shares, place)[1](gradients)[0]


@Compiled
def _log_se_and_gradients(
    setting: Setting, space: _Space, n: Array, shares: _Shares, is_ratio: bool
) -> tuple[Array, _Shares]:
    def log_se(shares: _Shares) -> Array:
        rule = space.rule(shares, has_band=space.has_band)
        found = errors(setting._replace(allocation=rule), n)[0]
        return jnp.log(found.se / found.effect if is_ratio else found.se)

    return jax.value_and_grad(log_se)(shares)
