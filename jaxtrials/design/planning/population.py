"""The base of all populations, and how a trial is drawn from one."""

import abc
import functools
from collections.abc import Callable
from typing import ClassVar, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxtrials.data import InputError, Trial, whole
from jaxtrials.data.allocation import Allocation, require_allocation
from jaxtrials.data.arrays import AnyArray, is_traced
from jaxtrials.design.planning.levels import NormalMixture  # noqa: F401  Pickles name it here.
from jaxtrials.engine import Compiled, Model, seed_of, transforming
from jaxtrials.engine.resampling.draws import key_from
from jaxtrials.engine.runtime.functions import as_function, with_functions_frozen
from jaxtrials.engine.runtime.tuning import computed_once

Column: TypeAlias = Float[Array, " n"]
Treated: TypeAlias = Bool[Array, " n"]
Fields: TypeAlias = dict[str, AnyArray]
Sampler: TypeAlias = Callable[[Array, int], Array]

# Folded into the key, so that the randomisation within a band is independent of the patients.
_RANDOMISATION_STREAM = 0x636F696E


def _as_sampler(levels: Sampler) -> Sampler:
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

    levels: Sampler = eqx.field(converter=_as_sampler)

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
        n = whole("n", n)
        earlier = whole("earlier", earlier, 0)

        population = with_functions_frozen(self)
        levels, fields = _draw_trial(population, seed_of(key), n, earlier, allocation)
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
        from jaxtrials.design.planning.reference import ReferenceSample  # It imports this module.

        return ReferenceSample.of(self, model).truth(allocation).effect

    def _for_estimand_of(self, model: Model) -> "Population":
        """Return the population whose `expected` is what the model estimates."""
        return self

    def _log_chance(
        self, key: Array, levels: Column, x: Column, treated: Treated, drawn: Fields
    ) -> Column | None:
        """Return the log probability of x and of any discrete outcomes, given the level.

        It gives `expected_se` its derivatives where the draws themselves have none.
        """
        return None

    def _require_levels(self, levels: np.ndarray) -> None:
        if not np.isfinite(levels).all():
            raise InputError("levels drew values that are not finite. Check its parameters.")


def require_population(population: object) -> None:
    """Raise an `InputError` unless this is a population."""
    if not isinstance(population, Population):
        remedy = "Give one such as jt.design.MeasurementPopulation(...)."
        raise InputError(f"population is {population!r}. {remedy}")


class Keys(NamedTuple):
    """The independent keys of one sample of patients."""

    levels: Array
    x: Array
    outcomes: Array


def keys_from(seed: AnyArray) -> Keys:
    """Return the keys that a seed gives."""
    for_levels, for_x, for_outcomes = jax.random.split(key_from(seed), 3)
    return Keys(levels=for_levels, x=for_x, outcomes=for_outcomes)


def draw_baseline(population: Population, keys: Keys, n: int) -> tuple[Column, Column]:
    """Return the true levels and the x of `n` patients."""
    levels = population.levels(keys.levels, n)
    if not is_traced(levels) or jnp.shape(levels) != (n,):
        raise InputError(
            "levels(key, n) must draw n numbers with jax.random, from the key that it is given."
        )
    levels = jnp.asarray(levels, float)
    x = jnp.asarray(population.baseline(keys.x, levels), float)
    return computed_once((levels, x))


@Compiled
def _draw_trial(
    population: Population, seed: AnyArray, n: int, earlier: int, allocation: Allocation
) -> tuple[Column, Fields]:
    """Return the patients' true levels, and the fields of their `Trial`."""
    keys = keys_from(seed)
    levels, x = draw_baseline(population, keys, n + earlier)

    if allocation.is_band:
        key = jax.random.fold_in(key_from(seed), _RANDOMISATION_STREAM)
        treated = jax.random.uniform(key, x.shape) < allocation.probability(x)
    else:
        treated = allocation.treats(x)

    design_fields = {}
    if earlier:
        is_earlier = jnp.arange(n + earlier) >= n
        treated = treated & ~is_earlier
        design_fields["earlier"] = is_earlier
    if earlier or allocation.is_band:  # Otherwise x and the rule give the arms.
        design_fields["treated"] = treated

    outcomes = computed_once(population.outcome(keys.outcomes, levels, x, treated))
    return levels, {"x": x, **outcomes, **design_fields}
