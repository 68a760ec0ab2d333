"""What all populations share: true levels, simulating a trial, and knowing its true effect."""

import abc
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike

from jaxtrials.data import InputError, Trial, whole
from jaxtrials.data.allocation import Allocation, require_allocation
from jaxtrials.data.arrays import AnyArray, as_numbers, is_traced
from jaxtrials.engine import Compiled, Model, seed_of, transforming, validate_inputs
from jaxtrials.engine.resampling.draws import key_from
from jaxtrials.engine.runtime.functions import as_function, with_functions_frozen
from jaxtrials.engine.runtime.tuning import computed_once

Column = Float[Array, " n"]
Treated = Bool[Array, " n"]
Fields = dict[str, AnyArray]

_REFERENCE = 2**19
_FOLLOWED = 2**17
_FEWEST = 100
_COINS = 0x636F696E


class NormalMixture(eqx.Module):
    """A sampler `(key, n) -> levels` from the density sum_j weight_j N(mean_j, sd_j^2).

    Args:
        means, sds: One number each for a normal distribution, or one for each peak.
        weights: The peaks' relative sizes, equal by default.
        log: The mixture is that of the levels' logarithms, so the levels are positive.

    >>> import jax
    >>> two_peaks = NormalMixture(means=[125, 152], sds=[6, 8], weights=[0.6, 0.4])
    >>> round(float(two_peaks(jax.random.key(0), 50_000).mean()))
    136
    """

    means: AnyArray
    sds: AnyArray
    weights: AnyArray
    log: bool = eqx.field(static=True)

    def __init__(
        self,
        means: ArrayLike,
        sds: ArrayLike,
        weights: ArrayLike | None = None,
        *,
        log: bool = False,
    ) -> None:
        self.means, self.sds = _per_peak("means", means), _per_peak("sds", sds)
        equal = np.ones(len(self.means))
        self.weights = _per_peak("weights", equal if weights is None else weights)
        self.log = bool(log)
        if not len(self.means) == len(self.sds) == len(self.weights):
            raise InputError(
                f"There are {len(self.means)} means, {len(self.sds)} sds and {len(self.weights)} "
                "weights. Give one of each for every peak."
            )
        is_known = not is_traced((self.sds, self.weights))
        if is_known and (np.any(self.sds < 0) or np.any(self.weights <= 0)):
            raise InputError("An sd is negative, or a weight is not positive. Correct it.")

    def __call__(self, key: Array, n: int) -> Float[Array, " n"]:
        levels = self._drawn(key, n)[1]
        return jnp.exp(levels) if self.log else levels

    def _log_chance(self, key: Array, n: int, *, held: bool) -> Float[Array, " n"]:
        """Return the log chance of each draw's peak and, if levels are `held`, of its level."""
        peak, levels = jax.lax.stop_gradient(self._drawn(key, n))
        means, sds = jnp.asarray(self.means)[peak], jnp.asarray(self.sds)[peak]
        of_peak = jnp.log(self.weights / jnp.sum(self.weights))[peak]
        return of_peak + jax.scipy.stats.norm.logpdf(levels, means, sds) if held else of_peak

    def _drawn(self, key: Array, n: int) -> tuple[Array, Float[Array, " n"]]:
        chooser, deviation = jax.random.normal(key, (2, n))
        edges = jax.scipy.special.ndtri(jnp.cumsum(self.weights)[:-1] / jnp.sum(self.weights))
        peak = jnp.sum(chooser[:, None] > edges[None], axis=1)
        return peak, jnp.asarray(self.means)[peak] + jnp.asarray(self.sds)[peak] * deviation


def _per_peak(name: str, values: ArrayLike) -> AnyArray:
    array = as_numbers(values, name, lambda _: "the list")
    if array.ndim > 1 or not array.size or not (is_traced(array) or np.isfinite(array).all()):
        raise InputError(f"{name} is {values!r}. Give a finite number for each peak.")
    return array.reshape(-1)


def _as_sampler(levels: Any) -> Any:
    if not callable(levels):
        raise InputError(
            f"levels is {levels!r}. Give jt.design.NormalMixture(means, sds), or any function "
            "(key, n) -> levels."
        )
    return as_function(levels, "levels", arity=None)


class Population(eqx.Module):
    """Patients whose true levels come from `levels`, a sampler `(key, n) -> levels`.

    A subclass writes `baseline`, `outcome` and `expected` in `jax.numpy`, and can then be
    simulated and planned for like the populations that are provided.
    """

    is_ratio: ClassVar[bool] = False
    """Whether the effect, where no model is named, is a ratio of means and not a difference."""
    is_smooth: ClassVar[bool] = False
    """Whether, for a given key, x and the outcomes are continuous in the population's numbers.

    A subclass that says so gets derivatives of `expected_se` in those numbers.
    """

    levels: Any = eqx.field(converter=_as_sampler)

    @abc.abstractmethod
    def baseline(self, key: Array, levels: Column) -> Column:
        """Draw x, on which patients are allocated."""

    @abc.abstractmethod
    def outcome(self, key: Array, levels: Column, x: Column, treated: Treated) -> Fields:
        """Draw "y", and any other fields of a `Trial`."""

    @abc.abstractmethod
    def expected(self, levels: Column, x: Column, treated: Treated) -> Column:
        """Return each patient's mean outcome on that treatment."""

    def trial(self, key: Array, *, n: int, allocation: Allocation, earlier: int = 0) -> Trial:
        """Simulate a trial of `n` patients, and `earlier` more on the standard treatment.

        This works under `jit` and `vmap` too.
        """
        require_allocation(allocation)
        sizes = whole("n", n), whole("earlier", earlier, 0)
        levels, fields = _patients(with_functions_frozen(self), seed_of(key), *sizes, allocation)
        if not transforming():
            self._require_levels(levels)
        return Trial(**fields, allocation=allocation)

    def simulator(self, *, n: int, allocation: Allocation) -> Callable[[Array], Trial]:
        """Return the function key -> trial, which `search_u` takes."""
        return functools.partial(self.trial, n=n, allocation=allocation)

    def true_effect(self, allocation: Allocation, *, model: Model | None = None) -> float:
        """Return the effect among the treated, on the scale that `model` reports if it is given.

        It is the mean of `expected` on each treatment, over those that the rule treats among a
        fixed sample of 524,288 patients. So it is exact where the effect is the same for all.
        """
        return ReferenceSample.of(self, model).truth(allocation)[0]

    def _judged_by(self, model: Model) -> "Population":
        """Return the population whose `expected` is what the model estimates."""
        return self

    def _log_chance(
        self, key: Array, levels: Column, x: Column, treated: Treated, drawn: Fields
    ) -> Column | None:
        """Return the log chance of x and of discrete outcomes, but for terms in the level alone."""
        return None

    def _require_levels(self, levels: np.ndarray) -> None:
        if not np.isfinite(levels).all():
            raise InputError("levels drew values that are not finite. Check its parameters.")


class ReferenceSample(NamedTuple):
    """A large fixed sample. Each pair is (standard, new); only the first patients have outcomes."""

    x: np.ndarray
    expected: tuple[np.ndarray, np.ndarray]
    outcomes: tuple[Fields, Fields]
    is_ratio: bool
    model: Any  # As settled on these patients.
    population: Population

    @classmethod
    def of(cls, population: Population, model: Model | None) -> Self:
        """Draw the sample from which a population's truths are taken."""
        if transforming():
            raise InputError("This function cannot run under jit, grad or vmap. Call it directly.")
        require_population(population)
        if model is not None:
            require_model(model)
        population = with_functions_frozen(population)
        judged = population if model is None else population._judged_by(model)
        levels, x, expected, outcomes = _draw_reference(population, judged)
        population._require_levels(levels)
        if not np.isfinite(expected).all():
            remedy = "Check the slope and units."
            raise InputError(f"Some patients' mean outcome is not finite. {remedy}")
        if model is not None:
            model = model.settled(Trial(x[:_FOLLOWED], **outcomes[0], treated=np.zeros(_FOLLOWED)))
        is_ratio = population.is_ratio if model is None else "effect" in model.ratios
        return cls(x, expected, outcomes, is_ratio, model, population)

    def share(self, allocation: Allocation) -> float:
        """Return the share of patients who are treated."""
        require_allocation(allocation)
        treated = _chance(allocation, self.x)
        if not _FEWEST <= treated[:_FOLLOWED].sum() <= _FOLLOWED - _FEWEST:
            low, high = np.quantile(self.x, [0.01, 0.99])
            raise InputError(
                f"The rule {allocation.describe()} treats {treated.mean():.2%} of this population, "
                f"whose x mostly runs from {low:.4g} to {high:.4g}. Move the cutoff."
            )
        return float(treated.mean())

    def share_randomised(self, allocation: Allocation) -> float:
        """Return the share of patients who are within a band."""
        return float(np.mean(_chance(allocation, self.x) % 1 > 0))

    def truth(self, allocation: Allocation) -> tuple[float, float]:
        """Return the effect among the treated, and its Monte Carlo error."""
        self.share(allocation)
        chance = _chance(allocation, self.x)
        standard, new, chance = (values[chance > 0] for values in (*self.expected, chance))
        mean = functools.partial(np.average, weights=chance)
        if self.is_ratio:
            effect = mean(new) / mean(standard)
            terms = (new - effect * standard) / mean(standard)
        else:
            effect = mean(new - standard)
            terms = new - standard - effect
        # Twelve digits give back an effect that is the same for all, without rounding error.
        return float(f"{effect:.12g}"), float(np.linalg.norm(chance * terms) / chance.sum())

    def treated(self, allocation: Allocation, n: int) -> np.ndarray:
        """Return which of the first `n` patients are treated, by a fixed draw within a band."""
        return np.random.default_rng(0).random(n) < _chance(allocation, self.x[:n])

    def trial(self, allocation: Allocation, n: int = _FOLLOWED, earlier: int = 0) -> Trial:
        """Return the trial of the first `n` patients, or of all who have outcomes."""
        earlier = min(earlier, _FOLLOWED // 2)
        rows = slice(size := min(n + earlier, _FOLLOWED))
        is_earlier = np.arange(size) >= size - earlier
        (standard, new), treated = self.outcomes, self.treated(allocation, size) & ~is_earlier
        fields = {f: np.where(treated.T, new[f][rows].T, standard[f][rows].T).T for f in new}
        fields |= {"earlier": is_earlier} if earlier else {}
        return Trial(x=self.x[rows], **fields, allocation=allocation, treated=treated)

    def require_fit(self, allocation: Allocation, earlier: int) -> None:
        """Name any mismatch of model and design, since a traced fit has only a status to give."""
        self.share(allocation)
        validate_inputs(self.model, self.trial(allocation, earlier=earlier))


def require_population(population: Any) -> None:
    """Raise an `InputError` unless this is a population."""
    if not isinstance(population, Population):
        remedy = "Give one such as jt.design.MeasurementPopulation(...)."
        raise InputError(f"population is {population!r}. {remedy}")


def require_model(model: Any) -> None:
    """Raise an `InputError` unless this is a model of the effect among all the treated."""
    if not isinstance(model, Model):
        raise InputError(f"model is {model!r}. Give one such as jt.NormalUV().")
    if model.is_local:
        raise InputError(
            f"{type(model).__name__} estimates the effect at the cutoff, and plans and "
            "simulations judge the effect among all the treated. Use another model, or fit "
            "this one to trials from population.trial."
        )


def require_events(model: Model) -> None:
    """Raise an `InputError` unless the model takes censored times."""
    if "event" not in model.uses:
        remedy = "Use Smooth or DiscreteCox."
        raise InputError(f"{type(model).__name__} cannot take censored times. {remedy}")


def keys_from(seed: AnyArray) -> Array:
    """Return the keys of the levels, of x, and of the outcomes."""
    return jax.random.split(key_from(seed), 3)


def _chance(allocation: Allocation, x: AnyArray) -> AnyArray:
    return allocation.probability(x) if allocation.is_band else allocation.treats(x).astype(float)


def screened(population: Population, seed: AnyArray, n: int) -> tuple[Column, Column, Array]:
    """Draw the levels and x, and return them with the key for the outcomes."""
    for_levels, for_x, for_outcome = keys_from(seed)
    levels = population.levels(for_levels, n)
    if not is_traced(levels) or jnp.shape(levels) != (n,):
        raise InputError(
            "levels(key, n) must draw n numbers with jax.random, from the key that it is given."
        )
    levels = jnp.asarray(levels, float)
    x = jnp.asarray(population.baseline(for_x, levels), float)
    return *computed_once((levels, x)), for_outcome


@Compiled
def _patients(
    population: Population, seed: AnyArray, n: int, earlier: int, allocation: Allocation
) -> tuple[Column, Fields]:
    levels, x, key = screened(population, seed, n + earlier)
    treated, arms = allocation.treats(x), {}
    if allocation.is_band:
        coins = jax.random.uniform(jax.random.fold_in(key_from(seed), _COINS), x.shape)
        arms["treated"] = treated = coins < allocation.probability(x)
    if earlier:
        arms["earlier"] = jnp.arange(n + earlier) >= n
        arms["treated"] = treated = treated & ~arms["earlier"]
    return levels, {"x": x, **computed_once(population.outcome(key, levels, x, treated)), **arms}


@Compiled
def _draw_reference(population: Population, judged: Population) -> Any:
    levels, x, key = screened(population, np.array([0x63656E73, 0x75730000]), _REFERENCE)

    def on(treated: Array) -> tuple[Column, Fields]:
        everyone, first = jnp.full(_REFERENCE, treated), slice(_FOLLOWED)
        outcomes = population.outcome(key, levels[first], x[first], everyone[first])
        return judged.expected(levels, x, everyone), outcomes

    both = jax.lax.map(on, jnp.array([False, True]))
    standard, new = (jax.tree.map(lambda leaf, arm=arm: leaf[arm], both) for arm in (0, 1))
    return levels, x, (standard[0], new[0]), (standard[1], new[1])
