"""Checking what is passed to `Trial`, and making columns of it."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrials.data.allocation import Allocation
from jaxtrials.data.arrays import (
    AnyArray,
    as_labels,
    as_numbers,
    is_traced,
    mispaired,
    precision_of,
    shared_index,
)
from jaxtrials.data.doubts import sentinel_doubt
from jaxtrials.data.errors import InputError, warn
from jaxtrials.data.labels import cleaned, merger_notes, missing_in, numbered
from jaxtrials.data.rules import OUTCOME_FIELDS, Rule, as_booleans, enforce
from jaxtrials.data.source import Source


def checked_columns(
    given: dict[str, Any], known: Source | None
) -> tuple[dict[str, AnyArray], Source]:
    """Return each field as an array or None, and the source. `known` is that of checked data."""
    source = _source_of(given, known)
    columns = {f: _column(f, v, source) for f, v in given.items() if f != "cluster"}
    columns["cluster"], source = _cluster_codes(given["cluster"], source)
    _require_equal_lengths(columns, source)
    if columns["earlier"] is not None:
        remedy = "Use 1 or True for the earlier cohort."
        columns["earlier"] = as_booleans("earlier", columns["earlier"], remedy, source)
    if columns["seen"] is not None:
        columns |= _without_lost_outcomes(columns, source)
    if known is None:
        source = with_sentinels(columns, source)
    if (is_binary := _is_binary(given["y"], columns, source)) != source.is_binary:
        source = dataclasses.replace(source, is_binary=is_binary)
    if columns["treated"] is not None:
        remedy = "Use 1 or True for the new treatment; from a frame, name the arms' labels."
        columns["treated"] = as_booleans("treated", columns["treated"], remedy, source)
    return columns, source


def require_essentials(x: Any, y: Any, allocation: Any, treated: Any, hold_arms: bool) -> None:
    if y is None:
        raise InputError("A trial needs the outcome y.")
    if allocation is None and treated is None:
        raise InputError(
            "A trial needs an allocation, such as allocation=jt.above(145), or, if it was "
            "randomised, each patient's arm."
        )
    if allocation is not None and not isinstance(allocation, Allocation):
        raise InputError(
            f"allocation is {allocation!r}. Give a rule: jt.above(cutoff), jt.at_or_above, "
            "jt.below, jt.at_or_below or jt.between."
        )
    if treated is None and (hold_arms or (allocation is not None and allocation.is_band)):
        raise InputError(
            "The rule does not settle every patient's arm here. Give treated=, or arm= (--arm)."
        )
    if allocation is not None and x is None:
        raise InputError("A trial with an allocation rule needs x, on which the rule acts.")


def _source_of(given: dict[str, Any], known: Source | None) -> Source:
    source, index = known or Source(), shared_index(given)
    if index is not None and known is None:
        source = dataclasses.replace(source, row_labels=index.to_numpy())
    if precision := precision_of(given["x"]):
        source = dataclasses.replace(source, precision=precision)
    return source


def require_same_order(given: dict[str, Any], source: Source) -> None:
    """Refuse a series that holds the trial's rows in another order."""
    for name, values in given.items():
        if hasattr(values, "iloc") and source.row_labels is not None:
            own, theirs = source.row_labels.tolist(), values.index.tolist()
            if theirs != own and set(theirs) == set(own):
                raise mispaired("The trial", name)


def _column(field: str, values: Any, source: Source) -> AnyArray:
    if values is None:
        return None
    array = as_numbers(values, source.mention(field), source.rows)
    if field == "covariates" and array.ndim in (1, 2):
        return array[:, None] if array.ndim == 1 else array
    if array.ndim != 1:
        raise InputError(
            f"{source.mention(field)} has shape {array.shape}. Give one entry for each patient; "
            "for many trials, use jax.vmap."
        )
    return array


def _cluster_codes(labels: Any, source: Source) -> tuple[AnyArray, Source]:
    if labels is None:
        return None, source
    if is_traced(labels):
        return jnp.unique(labels, size=len(labels), return_inverse=True)[1], source
    values = as_labels(labels)
    if values.ndim != 1:
        raise InputError(f"cluster has shape {values.shape}. Give one label for each patient.")
    if values.dtype == object:
        values, merged = cleaned(values)
        source = source.noting(*merger_notes("cluster", merged))
    remedy = "Give every patient a cluster."
    enforce([Rule("cluster", missing_in(values), "has missing values", remedy)], source)
    return numbered(values), source


def _require_equal_lengths(columns: dict[str, AnyArray], source: Source) -> None:
    lengths = {source.name(f): len(v) for f, v in columns.items() if v is not None}
    if len(set(lengths.values())) > 1:
        sizes = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise InputError(f"The columns have unequal lengths: {sizes}. Give one row a patient.")
    if not len(columns["y"]):
        raise InputError("The trial has no patients. Check the data that was passed.")


def _without_lost_outcomes(columns: dict[str, AnyArray], source: Source) -> dict[str, AnyArray]:
    """Return `seen` as booleans, and a seen patient's outcome in place of each lost one."""
    remedy = "Use 1 or True where the outcome is known."
    seen = as_booleans("seen", columns["seen"], remedy, source)
    enforce([Rule("seen", ~seen.any(), "is never 1", remedy)], source)
    xp: Any = jnp if is_traced(columns) else np
    outcomes = {f: xp.asarray(v) for f in OUTCOME_FIELDS if (v := columns[f]) is not None}
    standing_in = {f: 0 if f == "received" else v[seen.argmax()] for f, v in outcomes.items()}
    return {f: xp.where(seen, v, standing_in[f]) for f, v in outcomes.items()} | {"seen": seen}


def with_sentinels(columns: dict[str, AnyArray], source: Source) -> Source:
    """Warn of codes for missing in arrays, and return the source with those doubts."""
    for field, values in columns.items():
        is_measured = field not in ("cluster", "weights", "sampling_weights")
        if is_measured and isinstance(values, np.ndarray) and values.size:
            for column in values.reshape(len(values), -1).T:
                # Arrays are often made by a program, in which one digit is just a number.
                is_large = np.fmax.reduce(abs(column)) > 9
                if is_large and (doubt := sentinel_doubt(field, column, source.rows)):
                    warn(doubt)
                    source = source.doubting(doubt)
    return source


def _is_binary(given: Any, columns: dict[str, AnyArray], source: Source) -> bool:
    if is_traced(y := columns["y"]):
        return source.is_binary or getattr(given, "dtype", None) == np.bool_
    for weights in (columns["weights"], columns["sampling_weights"]):
        if isinstance(weights, np.ndarray):  # A row of weight zero is no row.
            y = np.where(weights > 0, y, y[weights.argmax()])
    low, high = y.min(), y.max()
    return bool(((y == low) | (y == high)).all() and (low < high or low in (0, 1)))


def warning_of_gradients(x: AnyArray) -> AnyArray:
    """Return an x by which the arms are settled, and which warns if it is differentiated."""
    return _settling_arms(jnp.copy(x)) if is_traced(x) else x


@jax.custom_jvp
def _settling_arms(x: AnyArray) -> AnyArray:
    return x


@functools.partial(_settling_arms.defjvp, symbolic_zeros=True)
def _(values: tuple[AnyArray], tangents: tuple[AnyArray]) -> tuple[AnyArray, AnyArray]:
    if not isinstance(tangents[0], jax.custom_derivatives.SymbolicZero):
        warn(
            "Moving x moves patients across the cutoff, which this gradient cannot see, so it may "
            "even have the wrong sign. If the arms are fixed, give treated= or hold_arms=True. To "
            "choose a design, differentiate jt.design.expected_se."
        )
    return values[0], tangents[0]
