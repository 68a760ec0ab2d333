"""One weighted trial that stands for all the trials of a design.

Each simulated patient has a row in each arm, weighted by the chance of that arm. The rule's steps
are blurred, so that moving a cutoff moves weight between the rows, and the error has a gradient.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxtrials.data import AnyArray, Trial
from jaxtrials.design.planning.blurring import BlurredBand, BlurredCutoff, blur_width
from jaxtrials.design.planning.draws import (
    Arm,
    draw_patients,
    log_chance_refusing_gradients,
    score_weight,
)
from jaxtrials.design.planning.population import Column, Fields, Population
from jaxtrials.design.planning.requirements import require_events
from jaxtrials.engine import Model, constant, validate_inputs
from jaxtrials.engine.weighting import WeightedTrial

# The blocks of rows, in their order. Each has one row for every simulated patient.
_STANDARD, _NEW, _EARLIER = range(3)


class Setting(NamedTuple):
    """A design, with its model and its population.

    Attributes:
        allocation: A cutoff or a band.
        earlier: The size of an earlier cohort, or None.
        seed, patients: The seed and the number of the patients who are simulated.
    """

    model: Model
    population: Population
    allocation: Any
    earlier: AnyArray
    seed: AnyArray
    patients: int


class _PopulationTrial(WeightedTrial):
    """A trial whose rows stand for a population.

    Attributes:
        stands_for: For how many patients short of the cutoff each standard row stands.
    """

    stands_for: AnyArray = None

    @property
    def standing_for(self) -> AnyArray:
        return self.stands_for

    @property
    def missing_sampling_share(self) -> AnyArray:
        return jax.nn.relu(1 - self.weights @ self.weights / jnp.sum(self.weights))


def population_trial(setting: Setting, n: Array) -> tuple[Model, Trial]:
    """Return the settled model, and rows whose weights sum to `n` and any `earlier`."""
    allocation = setting.allocation
    patients = draw_patients(setting.population, setting.seed, setting.patients)
    x = patients.x

    width = blur_width(setting.model, x)
    cutoff = BlurredCutoff(rule=allocation.rule, cutoff=allocation.cutoff, width=width)
    blurred = BlurredBand(allocation, width) if allocation.is_band else cutoff
    chance_of_new = blurred.probability(x)

    arms = [patients.standard, patients.new]
    weights_by_block = [
        n * (1 - chance_of_new) * patients.standard.weights,
        n * chance_of_new * patients.new.weights,
    ]
    if setting.earlier is not None:
        arms.append(patients.standard)
        weights_by_block.append(setting.earlier * patients.standard.weights)
    weights = jnp.concatenate(weights_by_block) / setting.patients
    block = jnp.arange(len(weights)) // setting.patients
    x_of_rows = jnp.tile(x, len(arms))

    fields = _stacked_outcomes(arms)
    if "event" in fields:
        require_events(setting.model)
    if setting.earlier is not None:
        fields["earlier"] = block == _EARLIER
    trial = Trial(x=x_of_rows, allocation=constant(allocation), treated=block == _NEW, **fields)
    model, trial = validate_inputs(setting.model, trial)

    has_own_cutoff = any(rule.field.endswith("cutoff") for rule in model.rules(trial))
    if has_own_cutoff:
        weights *= _weight_refusing_gradients(model, x)
    if model.whole_cohort:  # Its u need not be defined past the cutoff.
        x_of_rows = jnp.where(block == _STANDARD, _short_of(cutoff, x_of_rows), x_of_rows)

    chance_of_standard = jnp.where(chance_of_new < 1, 1 - chance_of_new, 1)
    stands_for = (1 - cutoff.probability(x)) / chance_of_standard

    # The constructor is bypassed, since the blurred rule does not match the arms.
    rows = object.__new__(_PopulationTrial)
    vars(rows).update(
        vars(trial),
        x=x_of_rows,
        allocation=blurred,
        weights=weights,
        counts=None,
        stands_for=jnp.where(block == _NEW, 0, jnp.tile(stands_for, len(arms))),
    )
    return model, rows


def _stacked_outcomes(arms: list[Arm]) -> Fields:
    names = arms[0].outcomes
    return {name: jnp.concatenate([arm.outcomes[name] for arm in arms]) for name in names}


def _weight_refusing_gradients(model: Model, x: Column) -> Array:
    """Return a weight of 1, which raises if it is differentiated in x or in the model's numbers."""
    numbers = jax.tree.leaves(eqx.filter(model, eqx.is_inexact_array))
    reason = (
        f"{type(model).__name__} has a cutoff of its own, which is not blurred, so it has no "
        "derivative in its numbers or in x. Use NormalUV."
    )
    return score_weight(log_chance_refusing_gradients((x, numbers), reason))


def _short_of(cutoff: BlurredCutoff, x: Column) -> Column:
    """Return x, with any value past the cutoff moved back to the standard side.

    Without a blur such rows have no weight, so any value on that side serves.
    """
    is_blurred = cutoff.width > 0
    just_short = cutoff.cutoff - cutoff.sign * cutoff.width / 1000
    farthest_short = x[jnp.argmin(cutoff.sign * x)]
    replacement = jnp.where(is_blurred, just_short, farthest_short)
    is_past = jnp.where(is_blurred, cutoff.sign * (x - replacement) > 0, cutoff.treats(x))
    return jnp.where(is_past, replacement, x)
