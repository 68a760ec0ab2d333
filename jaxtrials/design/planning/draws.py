"""Simulated patients whose weighted means have derivatives in the population's numbers.

A continuous draw moves with those numbers. A discrete draw does not, but its probability does, so
each patient has a weight of 1 whose derivative is that of their log probability (the score
function method). Where neither gives the right derivative, asking for one is an error.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxtrials.data import AnyArray
from jaxtrials.design.planning.levels import NormalMixture
from jaxtrials.design.planning.population import (
    Column,
    Fields,
    Population,
    draw_baseline,
    keys_from,
)
from jaxtrials.engine import constant
from jaxtrials.engine.runtime.gradients import refusing_gradients
from jaxtrials.engine.runtime.tuning import computed_once


class Arm(NamedTuple):
    """Every patient's outcomes on one treatment, and their score weights."""

    outcomes: Fields
    weights: Column


class Patients(NamedTuple):
    """Simulated patients, with their potential outcomes on both treatments."""

    x: Column
    standard: Arm
    new: Arm


def draw_patients(population: Population, seed: AnyArray, n: int) -> Patients:
    """Draw `n` patients, and give each of them both treatments."""
    keys = keys_from(seed)
    levels, x = draw_baseline(population, keys, n)
    log_chance_of_levels = _log_chance_of_levels(population, keys.levels, levels)

    uses_scores = _knows_its_likelihood(population)
    if uses_scores:
        # The scores then stand for these too, for a model that ranks them would not see them move.
        levels, x = constant((levels, x))

    def arm(treated: Array) -> Arm:
        outcomes = computed_once(population.outcome(keys.outcomes, levels, x, treated))
        log_chance: AnyArray = log_chance_of_levels
        if uses_scores:
            log_chance += population._log_chance(keys.outcomes, levels, x, treated, outcomes)
        elif not population.is_smooth:
            numbers = eqx.filter((population, levels, x, outcomes), eqx.is_inexact_array)
            log_chance += log_chance_refusing_gradients(
                [population.expected(levels, x, treated), numbers],
                f"expected_se has no derivative in the numbers of a {type(population).__name__}. "
                "If its draws are continuous in them, declare is_smooth = True.",
            )
        return Arm(outcomes=outcomes, weights=score_weight(log_chance))

    return Patients(x=x, standard=arm(jnp.full(n, False)), new=arm(jnp.full(n, True)))


def _log_chance_of_levels(population: Population, key: Array, levels: Column) -> Column:
    """Return the log probability of whatever in the levels has no derivative of its own."""
    sampler = population.levels
    n = len(levels)
    levels_are_constant = _knows_its_likelihood(population)

    if isinstance(sampler, NormalMixture):
        log_chance = sampler._log_chance_of_peaks(key, n)
        if levels_are_constant:
            log_chance += sampler._log_density_given_peaks(key, n)
        return log_chance

    log_chance = jnp.zeros(n)
    if levels_are_constant:
        name = type(population).__name__
        reason = f"A {name} has a derivative in its levels only if they are a NormalMixture."
        log_chance += log_chance_refusing_gradients(levels, reason)
    return log_chance


def _knows_its_likelihood(population: Population) -> bool:
    """Return whether `_log_chance` describes this population's draws.

    A subclass that draws in its own way inherits a likelihood that is no longer true.
    """
    kind = type(population)
    author: Any = next(base for base in kind.__mro__ if "_log_chance" in vars(base))
    has_same_draws = kind.outcome is author.outcome and kind.baseline is author.baseline
    return has_same_draws and author is not Population


@jax.custom_jvp
def score_weight(log_chance: Column) -> Column:
    """Return weights of 1, whose derivative is that of the log probability."""
    return jnp.ones_like(log_chance)


score_weight.defjvps(lambda tangent, weights, _: weights * tangent)


def log_chance_refusing_gradients(values: PyTree, reason: str) -> Array:
    """Return an argument for `score_weight` that raises if it is differentiated in these values."""
    guarded = refusing_gradients(values, f"{reason} Otherwise take a wide finite difference.")
    totals = [jnp.sum(leaf) for leaf in jax.tree.leaves(guarded)]
    return sum(totals, jnp.zeros(()))
