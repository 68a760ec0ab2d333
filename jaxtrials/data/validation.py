"""Checking the arguments of a `Trial`, and converting them to its columns."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrials.data import arrays
from jaxtrials.data.allocation import Allocation
from jaxtrials.data.arrays import AnyArray, array_module, is_traced
from jaxtrials.data.doubts import sentinel_doubt
from jaxtrials.data.errors import Doubt, InputError, collected, warn
from jaxtrials.data.fields import (
    BOOLEAN_FIELDS,
    FIELDS,
    LABEL_FIELDS,
    OUTCOME_FIELDS,
    WEIGHT_FIELDS,
    Field,
)
from jaxtrials.data.labels import cleaned, merger_notes, missing_in, numbered
from jaxtrials.data.rules import Rule, as_booleans, enforce
from jaxtrials.data.source import Source


def require_essentials(
    *, x: object, y: object, allocation: object, treated: object, hold_arms: bool
) -> None:
    """Raise an `InputError` unless there is an outcome, and a way to know each patient's arm."""
    if y is None:
        raise InputError("A trial needs the outcome y.")
    if allocation is None and treated is None:
        raise InputError(
            "A trial needs an allocation, such as allocation=jt.above(145), or, if it was "
            "randomised, each patient's arm."
        )
    if allocation is None:
        return

    if not isinstance(allocation, Allocation):
        raise InputError(
            f"allocation is {allocation!r}. Give a rule: jt.above(cutoff), jt.at_or_above, "
            "jt.below, jt.at_or_below or jt.between."
        )
    if treated is None and (hold_arms or allocation.is_band):
        remedy = "Give treated=, or arm= (--arm)."
        raise InputError(f"The rule does not settle every patient's arm here. {remedy}")
    if x is None:
        raise InputError("A trial with an allocation rule needs x, on which the rule acts.")


def checked_columns(
    given: Mapping[str, Any], known_source: Source | None
) -> tuple[dict[str, AnyArray], Source]:
    """Return each field as an array or None, and their source.

    Data that were read from a frame or copied from a trial come with a `known_source`, and are not
    searched again for codes that stand for missing.
    """
    source = _source_of(given, known_source)

    columns = {}
    with collected() as warnings:
        for name, values in given.items():
            if name not in LABEL_FIELDS:
                columns[name] = _as_numbers(FIELDS[name], values, source)
    doubts = [warning for warning in warnings if isinstance(warning, Doubt)]
    if doubts:
        source = source.doubting(*doubts)

    for name in LABEL_FIELDS:
        columns[name], source = _as_codes(FIELDS[name], given[name], source)
    _require_equal_lengths(columns, source)

    # Of several faults, an error names one in `earlier` or `seen` before one in `treated`.
    for name in reversed(BOOLEAN_FIELDS):
        if columns[name] is None:
            continue
        columns[name] = as_booleans(name, columns[name], FIELDS[name].remedy, source)
        if name == "seen":
            columns |= _filled_outcomes(columns, source)

    if known_source is None:
        source = with_sentinels(columns, source)
    is_binary = _has_binary_outcome(given["y"], columns, source)
    if is_binary != source.is_binary:
        source = dataclasses.replace(source, is_binary=is_binary)
    return columns, source


def _source_of(given: Mapping[str, Any], known_source: Source | None) -> Source:
    """Return the source, with the labels of any pandas index and the precision of x."""
    source = known_source or Source()

    index = arrays.shared_index(given)
    if index is not None and known_source is None:
        source = dataclasses.replace(source, row_labels=index.to_numpy())

    precision = arrays.precision_of(given["x"])
    if precision:
        source = dataclasses.replace(source, precision=precision)
    return source


def require_same_order(given: Mapping[str, Any], source: Source) -> None:
    """Refuse a pandas series that holds the trial's rows in another order."""
    if source.row_labels is None:
        return
    for name, values in given.items():
        if not hasattr(values, "iloc"):
            continue
        trial_rows = source.row_labels.tolist()
        series_rows = values.index.tolist()
        if series_rows != trial_rows and set(series_rows) == set(trial_rows):
            raise arrays.mispaired("The trial", name)


def _as_numbers(field: Field, values: Any, source: Source) -> AnyArray:
    """Return a column as floats with one row for each patient, or None if it was not given."""
    if values is None:
        return None

    array = arrays.as_numbers(values, source.mention(field.name), source.rows)
    if field.kind == "matrix" and array.ndim in (1, 2):
        return array[:, None] if array.ndim == 1 else array
    if array.ndim != 1:
        raise InputError(
            f"{source.mention(field.name)} has shape {array.shape}. Give one entry for each "
            "patient; for many trials, use jax.vmap."
        )
    return array


def _as_codes(field: Field, labels: Any, source: Source) -> tuple[AnyArray, Source]:
    """Return a column of labels as integers, and the source with a note of any merged spellings."""
    if labels is None:
        return None, source
    if is_traced(labels):
        _, codes = jnp.unique(labels, size=len(labels), return_inverse=True)
        return codes, source

    values = arrays.as_labels(labels)
    if values.ndim != 1:
        raise InputError(f"{field.name} has shape {values.shape}. Give one label for each patient.")
    if values.dtype == object:
        values, merged = cleaned(values)
        source = source.noting(*merger_notes(field.name, merged))

    is_complete = Rule(
        field=field.name,
        broken=missing_in(values),
        problem="has missing values",
        remedy=field.remedy,
    )
    enforce([is_complete], source)
    return numbered(values), source


def _require_equal_lengths(columns: Mapping[str, AnyArray], source: Source) -> None:
    lengths = {
        source.name(field): len(values) for field, values in columns.items() if values is not None
    }
    if len(set(lengths.values())) > 1:
        sizes = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise InputError(f"The columns have unequal lengths: {sizes}. Give one row a patient.")
    if not len(columns["y"]):
        raise InputError("The trial has no patients. Check the data that was passed.")


def _filled_outcomes(columns: Mapping[str, AnyArray], source: Source) -> dict[str, AnyArray]:
    """Return the outcomes with a valid placeholder for each lost one, which has no weight."""
    seen = columns["seen"]
    some_are_seen = Rule(
        field="seen", broken=~seen.any(), problem="is never 1", remedy=FIELDS["seen"].remedy
    )
    enforce([some_are_seen], source)

    xp = array_module(columns)
    filled = {}
    for name in OUTCOME_FIELDS:
        if columns[name] is None:
            continue
        values = xp.asarray(columns[name])
        placeholder = FIELDS[name].if_lost
        if placeholder is None:
            placeholder = values[seen.argmax()]
        filled[name] = xp.where(seen, values, placeholder)
    return filled


def with_sentinels(columns: Mapping[str, AnyArray], source: Source) -> Source:
    """Warn of codes for missing in arrays, such as 999, and return the source with those doubts."""
    for name, values in columns.items():
        if name in LABEL_FIELDS or name in WEIGHT_FIELDS:
            continue
        if not isinstance(values, np.ndarray) or not values.size:
            continue

        for column in values.reshape(len(values), -1).T:
            # Arrays are often made by a program, in which one digit is just a number.
            is_large = np.fmax.reduce(abs(column)) > 9
            doubt = sentinel_doubt(name, column, source.rows) if is_large else None
            if doubt:
                warn(doubt)
                source = source.doubting(doubt)
    return source


def _has_binary_outcome(given_y: Any, columns: Mapping[str, AnyArray], source: Source) -> bool:
    """Return whether y has two values, or is all 0 or all 1."""
    y = columns["y"]
    if is_traced(y):
        return source.is_binary or getattr(given_y, "dtype", None) == np.bool_

    for name in WEIGHT_FIELDS:
        weights = columns[name]
        if isinstance(weights, np.ndarray):  # A row of weight zero does not count.
            y = np.where(weights > 0, y, y[weights.argmax()])

    low = y.min()
    high = y.max()
    has_no_third_value = ((y == low) | (y == high)).all()
    return bool(has_no_third_value and (low < high or low in (0, 1)))


def warn_if_differentiated(x: AnyArray) -> AnyArray:
    """Return an x that warns if it is differentiated, for when the arms are derived from it."""
    return _identity_that_warns(jnp.copy(x)) if is_traced(x) else x


@jax.custom_jvp
def _identity_that_warns(x: AnyArray) -> AnyArray:
    return x


@functools.partial(_identity_that_warns.defjvp, symbolic_zeros=True)
def _(values: tuple[AnyArray], tangents: tuple[AnyArray]) -> tuple[AnyArray, AnyArray]:
    if not isinstance(tangents[0], jax.custom_derivatives.SymbolicZero):
        warn(
            "Moving x moves patients across the cutoff, which this gradient cannot see, so it may "
            "even have the wrong sign. If the arms are fixed, give treated= or hold_arms=True. To "
            "choose a design, differentiate jt.design.expected_se."
        )
    return values[0], tangents[0]
