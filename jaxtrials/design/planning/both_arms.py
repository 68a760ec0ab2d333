"""One weighted trial that stands for all trials of a design, and is differentiable in it.

Each simulated patient has a row in each arm, weighted by the chance of that arm. The rule's steps
are blurred, so that moving a cutoff moves weight between the rows.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtrials.data.allocation import Allocation, Band
from jaxtrials.data.arrays import AnyArray
from jaxtrials.data.trial import Trial
from jaxtrials.data.value import replaced
from jaxtrials.design.planning.population import (
    Column,
    Fields,
    NormalMixture,
    Population,
    keys_from,
    require_events,
    screened,
)
from jaxtrials.engine.fit import validate_inputs
from jaxtrials.engine.model import Model
from jaxtrials.engine.runtime.gradients import constant, refusing_gradients
from jaxtrials.engine.runtime.tuning import computed_once
from jaxtrials.engine.weighting import WeightedTrial
from jaxtrials.engine.wrapper import writes

# In gaps between twentieths of x, which are a sixth of a normal x's sd. A wide blur steadies the
# derivatives, but a penalised curve would learn from it as from a band.
_BLUR, _PENALISED_BLUR = 0.9, 0.45
_PROBED = 2048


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
    def noise_lacking(self) -> AnyArray:
        return jax.nn.relu(1 - self.weights @ self.weights / jnp.sum(self.weights))


class Setting(NamedTuple):
    """A design, its model and its population, and the simulated patients who stand for that."""

    model: Model
    population: Population
    allocation: Any
    earlier: AnyArray  # The size of an earlier cohort, or None.
    seed: AnyArray
    patients: int


def both_arms(setting: Setting, n: Array) -> tuple[Model, Trial]:
    """Return the settled model, and rows whose weights sum to `n` and any `earlier`."""
    model, population, allocation, earlier, seed, patients = setting
    x, arms = _drawn(population, seed, patients)
    width = _gap(x) * (_PENALISED_BLUR if writes(model, "penalty") else _BLUR)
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
    return model, replaced(
        view, stands_for=jnp.where(group == 1, 0, jnp.tile(stands_for, len(groups)))
    )


def is_discrete(x: Column) -> Array:
    """Return whether most patients share their x with another, as counts do."""
    return 2 * jnp.sum(jnp.diff(jnp.sort(x[:_PROBED])) == 0) > len(x[:_PROBED])


def _gap(x: Column) -> Array:
    gaps = jnp.diff(jnp.quantile(x[:_PROBED], np.arange(1, 20) / 20))
    return jnp.where(is_discrete(x), 0, jnp.median(gaps))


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
