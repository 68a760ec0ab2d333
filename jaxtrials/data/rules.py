"""Rules on the data, written once: errors for concrete data, a status under a transformation."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrials.data.arrays import AnyArray, is_traced
from jaxtrials.data.errors import InputError
from jaxtrials.data.source import AnyTrial, Source

SMALLEST_ARM = 3
OUTCOME_FIELDS = ("y", "exposure", "event", "received")  # What a lost patient may lack.
NO_OTHER_TREATMENT = (
    "An earlier cohort had the standard treatment. Correct those rows, or remove them."
)
NUMERIC_FIELDS = (
    *("x", "y", "auxiliary", "exposure", "event", "covariates"),
    *("weights", "sampling_weights", "received"),
)


class Rule(NamedTuple):
    """The rows of `field` that have a `problem`, and the `remedy`."""

    field: str
    broken: AnyArray
    problem: str
    remedy: str


def enforce(rules: Iterable[Rule], source: Source) -> None:
    """Raise an `InputError` for the first broken rule. Traced values are left to `any_broken`."""
    for field, broken, problem, remedy in rules:
        if not isinstance(broken, jax.core.Tracer) and (broken := np.asarray(broken)).any():
            where = f" in {source.rows(broken)}" if broken.ndim else ""
            raise InputError(f"{source.mention(field)} {problem}{where}. {remedy}")


def as_booleans(field: str, values: AnyArray, remedy: str, source: Source) -> AnyArray:
    """Return a column that may hold only 0 and 1."""
    enforce([_zero_or_one(field, values, remedy)], source)
    return values == 1


def _zero_or_one(field: str, values: AnyArray, remedy: str) -> Rule:
    return Rule(field, (values != 0) & (values != 1), "is not 0 or 1", remedy)


def any_broken(rules: Iterable[Rule]) -> AnyArray:
    """Return whether any rule is broken, in a way that can be traced."""
    return jnp.any(jnp.array([jnp.any(rule.broken) for rule in rules]))


def trial_rules(trial: AnyTrial) -> Iterator[Rule]:
    """Yield the rules that hold whatever the model."""
    for field in NUMERIC_FIELDS:
        values = getattr(trial, field)
        is_finite = isinstance(values, np.ndarray) and np.isfinite(values).all()
        if values is not None and not is_finite:
            remedy = "Remove those rows, or use Trial.from_frame, which drops and counts them."
            yield Rule(field, values != values, "has missing values", remedy)
            yield Rule(field, abs(values) == np.inf, "is infinite", "Correct or remove those rows.")
    if trial.weights is not None:
        remedy = "Weights are frequencies: how many patients each row stands for."
        yield Rule("weights", trial.weights < -slack(trial.weights), "is negative", remedy)
    if (sampling := trial.sampling_weights) is not None:
        remedy = "A sampling weight is the inverse of a patient's chance of being included."
        yield Rule("sampling_weights", sampling < -slack(sampling), "is negative", remedy)
    if trial.received is not None:
        remedy = "Use 1 for the new treatment; for labels, name the standard with standard=."
        yield _zero_or_one("received", trial.received, remedy)
    if trial.exposure is not None:
        remedy = "Exposure is each patient's time at risk."
        yield Rule("exposure", trial.exposure < 0, "is negative", remedy)
    if trial.event is not None:
        remedy = "Use 1 for an event and 0 for censoring. "
        remedy += "If 2 is an event and 1 is not, subtract 1."
        yield _zero_or_one("event", trial.event, remedy)
    if trial.earlier is not None:
        treated = trial.treated if trial.received is None else trial.treated | (trial.received == 1)
        yield Rule("earlier", trial.earlier & treated, "is marked as treated", NO_OTHER_TREATMENT)
    if trial.allocation is not None and not trial.hold_arms:
        yield contradiction(trial)


def cluster_rules(trial: AnyTrial) -> Iterator[Rule]:
    """Yield the rule that each arm has more than one cluster."""
    if trial.cluster is None:
        return
    for arm, members in (("standard", trial.controls), ("new", trial.treated)):
        members = members & (trial.analysis_weights > 0)
        alone = ~(members & (trial.cluster != trial.cluster[members.argmax()])).any()
        remedy = "Its variance cannot be estimated: use finer clusters, or none."
        yield Rule("cluster", alone, f"has all of the {arm} arm in one cluster", remedy)


def contradiction(trial: AnyTrial, margin: float = 1e-6) -> Rule:
    """Return the rule that the recorded treatment follows the allocation.

    Rounding to float32 may have moved a patient who is within `margin` across the cutoff.
    """
    rule, x = trial.allocation, trial.x
    broken = abs(rule.probability(x) - trial.treated) == 1
    for edge in (rule.low, rule.high) if rule.is_band else (rule.cutoff,):
        broken &= abs(x - edge) > margin * abs(edge) if margin else True
    broken = broken if trial.earlier is None else broken & ~trial.earlier
    remedy = (
        "Check the cutoff and its direction. If some patients did not get what the rule said, "
        "give that column as received= (--received). To cut a randomised trial down by the rule, "
        "use backtest."
    )
    return Rule("treated", broken, "contradicts the allocation rule", remedy)


def slack(values: AnyArray) -> float:
    """Return how far values may stray: none if concrete, a little for finite differences."""
    return 0.01 if is_traced(values) else 0.0


def count_up_to_three(values: AnyArray, among: AnyArray) -> AnyArray:
    """Return how many distinct values some rows have, counting no further than 3."""
    count, values = 0, jnp.asarray(values) if is_traced(among) else values
    for _ in range(3):
        count, among = count + among.any() * 1, among & (values != values[among.argmax()])
    return count


def count_rules(field: str, values: AnyArray) -> Iterator[Rule]:
    """Yield the rules for a column of counts."""
    remedy = "This model needs counts: whole numbers from 0 up."
    margin = slack(values)
    yield Rule(field, values < -margin, "is negative", remedy)
    fractional = abs(values - values.round()) > margin if margin else values != values.round()
    yield Rule(field, fractional, "is fractional", remedy)


def binary_rules(field: str, values: AnyArray) -> Iterator[Rule]:
    """Yield the rule for an outcome of 0 and 1."""
    broken = (abs(values) > slack(values)) & (abs(values - 1) > slack(values))
    remedy = (
        "A binary outcome has two values. Recode it, or name the one that counts with "
        "positive= (--positive)."
    )
    yield Rule(field, broken, "is not 0 or 1", remedy)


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
