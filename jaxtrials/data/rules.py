"""Rules on the data, written once: errors for concrete data, a status under a transformation."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrials.data.arrays import AnyArray, is_traced
from jaxtrials.data.errors import InputError
from jaxtrials.data.fields import FIELDS, NUMERIC_FIELDS, WEIGHT_FIELDS, Field
from jaxtrials.data.source import AnyTrial, Source

SMALLEST_ARM = 3
NO_OTHER_TREATMENT = (
    "An earlier cohort had the standard treatment. Correct those rows, or remove them."
)
# Of several columns that are out of range, an error names these before the others.
_RANGES_CHECKED_FIRST = (*WEIGHT_FIELDS, "received")


class Rule(NamedTuple):
    """The rows of `field` that have a `problem`, and the `remedy`."""

    field: str
    broken: AnyArray
    problem: str
    remedy: str


def enforce(rules: Iterable[Rule], source: Source) -> None:
    """Raise an `InputError` for the first broken rule. Traced values are left to `any_broken`."""
    for field, broken, problem, remedy in rules:
        if isinstance(broken, jax.core.Tracer):
            continue
        broken = np.asarray(broken)
        if broken.any():
            where = f" in {source.rows(broken)}" if broken.ndim else ""
            raise InputError(f"{source.mention(field)} {problem}{where}. {remedy}")


def any_broken(rules: Iterable[Rule]) -> AnyArray:
    """Return whether any rule is broken, in a way that can be traced."""
    return jnp.any(jnp.array([jnp.any(rule.broken) for rule in rules]))


def as_booleans(field: str, values: AnyArray, remedy: str, source: Source) -> AnyArray:
    """Return a column that may hold only 0 and 1 as booleans."""
    enforce([_zero_or_one(field, values, remedy)], source)
    return values == 1


def _zero_or_one(field: str, values: AnyArray, remedy: str) -> Rule:
    is_other = (values != 0) & (values != 1)
    return Rule(field=field, broken=is_other, problem="is not 0 or 1", remedy=remedy)


def trial_rules(trial: AnyTrial) -> Iterator[Rule]:
    """Yield the rules that hold whatever the model."""
    given = [name for name in NUMERIC_FIELDS if getattr(trial, name) is not None]
    for name in given:
        yield from _finite_rules(name, getattr(trial, name))
    for name in dict.fromkeys([*_RANGES_CHECKED_FIRST, *given]):
        if name in given:
            yield from _range_rules(FIELDS[name], getattr(trial, name))

    if trial.earlier is not None:
        yield _untreated_cohort(trial)
    if trial.allocation is not None and not trial.hold_arms:
        yield contradiction(trial)


def _finite_rules(name: str, values: AnyArray) -> Iterator[Rule]:
    """Yield the rules that a column has no missing or infinite value."""
    if isinstance(values, np.ndarray) and np.isfinite(values).all():
        return
    yield Rule(
        field=name,
        broken=values != values,
        problem="has missing values",
        remedy="Remove those rows, or use Trial.from_frame, which drops and counts them.",
    )
    yield Rule(
        field=name,
        broken=abs(values) == np.inf,
        problem="is infinite",
        remedy="Correct or remove those rows.",
    )


def _range_rules(field: Field, values: AnyArray) -> Iterator[Rule]:
    """Yield the rule that a column holds only the values that its field allows."""
    if field.allowed == "0 or 1":
        yield _zero_or_one(field.name, values, field.remedy)
    elif field.allowed == "not negative":
        # A finite difference in a weight of 0 makes it slightly negative.
        least = -slack(values) if field.role == "weight" else 0
        yield Rule(
            field=field.name, broken=values < least, problem="is negative", remedy=field.remedy
        )


def _untreated_cohort(trial: AnyTrial) -> Rule:
    """Return the rule that nobody in the earlier cohort had the new treatment."""
    had_new = trial.treated
    if trial.received is not None:
        had_new = had_new | (trial.received == 1)
    return Rule(
        field="earlier",
        broken=trial.earlier & had_new,
        problem="is marked as treated",
        remedy=NO_OTHER_TREATMENT,
    )


def cluster_rules(trial: AnyTrial) -> Iterator[Rule]:
    """Yield the rule that each arm has more than one cluster."""
    if trial.cluster is None:
        return
    for arm, in_arm in (("standard", trial.controls), ("new", trial.treated)):
        members = in_arm & (trial.analysis_weights > 0)
        first_cluster = trial.cluster[members.argmax()]
        in_another_cluster = members & (trial.cluster != first_cluster)
        yield Rule(
            field="cluster",
            broken=~in_another_cluster.any(),
            problem=f"has all of the {arm} arm in one cluster",
            remedy="Its variance cannot be estimated: use finer clusters, or none.",
        )


def contradiction(trial: AnyTrial, margin: float = 1e-6) -> Rule:
    """Return the rule that the recorded treatment follows the allocation.

    Patients within the relative `margin` of a cutoff are exempt, since rounding to float32 may
    have moved them across it.
    """
    allocation = trial.allocation
    broken = abs(allocation.probability(trial.x) - trial.treated) == 1
    if margin:
        broken = broken & (abs(trial.distance) > margin * abs(allocation.cutoff))
        if allocation.is_band:
            broken = broken & (abs(trial.x - allocation.near) > margin * abs(allocation.near))
    if trial.earlier is not None:
        broken = broken & ~trial.earlier

    remedy = (
        "Check the cutoff and its direction. If some patients did not get what the rule said, "
        "give that column as received= (--received). To cut a randomised trial down by the rule, "
        "use backtest."
    )
    return Rule(
        field="treated", broken=broken, problem="contradicts the allocation rule", remedy=remedy
    )


def slack(values: AnyArray) -> float:
    """Return how far values may stray: none if concrete, a little for finite differences."""
    return 0.01 if is_traced(values) else 0.0


def count_up_to_three(values: AnyArray, among: AnyArray) -> AnyArray:
    """Return how many distinct values the rows `among` have, counting no further than 3."""
    if is_traced(among):
        values = jnp.asarray(values)

    count = 0
    uncounted = among
    for _ in range(3):
        count = count + uncounted.any() * 1
        next_value = values[uncounted.argmax()]
        uncounted = uncounted & (values != next_value)
    return count


def count_rules(field: str, values: AnyArray) -> Iterator[Rule]:
    """Yield the rules for a column of counts."""
    remedy = "This model needs counts: whole numbers from 0 up."
    margin = slack(values)
    yield Rule(field=field, broken=values < -margin, problem="is negative", remedy=remedy)

    rounded = values.round()
    is_fractional = abs(values - rounded) > margin if margin else values != rounded
    yield Rule(field=field, broken=is_fractional, problem="is fractional", remedy=remedy)


def binary_rules(field: str, values: AnyArray) -> Iterator[Rule]:
    """Yield the rule for an outcome of 0 and 1."""
    margin = slack(values)
    is_other = (abs(values) > margin) & (abs(values - 1) > margin)
    remedy = (
        "A binary outcome has two values. Recode it, or name the one that counts with "
        "positive= (--positive)."
    )
    yield Rule(field=field, broken=is_other, problem="is not 0 or 1", remedy=remedy)


def require_arms(trial: AnyTrial) -> None:
    """Raise an `InputError` where a concrete trial has an empty or tiny arm."""
    for arm, size in (("standard", trial.n_standard), ("new", trial.n_new)):
        if size >= SMALLEST_ARM:
            continue
        message = f"The {arm} arm has {size:g} patients, and needs at least {SMALLEST_ARM}."
        if trial.allocation is not None:
            name = trial.source.name("x")
            message += (
                f" The rule treats {trial.allocation.describe(name)}, and {name} runs from "
                f"{np.min(trial.x):g} to {np.max(trial.x):g}: check the cutoff."
            )
        if trial.weights is not None:
            message += " Weights count patients, so do not scale them to sum to 1."
        raise InputError(message)
