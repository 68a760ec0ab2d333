"""Turning what users pass into arrays, without guessing."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrials.data.errors import InputError

# NumPy where the data are concrete, JAX under a transformation.
AnyArray: TypeAlias = Any


def is_traced(tree: Any) -> bool:
    """Return whether any value in `tree` belongs to a JAX transformation."""
    if isinstance(tree, np.ndarray | float):
        return False
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_missing(value: Any) -> bool:
    """Return whether one value is None, NaN, pandas' NA or blank text."""
    if isinstance(value, str):
        return not value.strip()
    return value is None or type(value).__name__ == "NAType" or bool(value != value)


def as_labels(values: Any) -> AnyArray:
    """Return an array in which a NaN among text is still missing, and not the text "nan"."""
    array = np.asarray(values)
    return np.asarray(values, object) if array.dtype.kind in "US" else array


def as_numbers(values: Any, what: str, rows: Callable[[AnyArray], str]) -> AnyArray:
    """Return floats, with NaN for missing values. `rows` words a mask for an error message."""
    if is_traced(values):
        return jnp.asarray(values, float)
    if np.ma.isMaskedArray(values):
        values = values.tolist()  # Masked entries become None.
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{what} is ragged. Give each patient the same entries.") from error
    if array.dtype.kind in "biuf":
        return array.astype(np.float64)
    if array.dtype.kind not in "OUS":
        raise InputError(f"{what} holds {array.dtype} values. Convert them to real numbers.")
    parsed = [_number(value) for value in array.ravel().tolist()]
    text = np.array([number is None for number in parsed], bool).reshape(array.shape)
    if text.any():
        raise InputError(
            f"{what} has text among its numbers, such as {array[text].tolist()[0]!r}, in "
            f"{rows(text)}. Correct it or leave it blank; for an outcome with two labels, name "
            "the one that counts with positive= (--positive)."
        )
    return np.array(parsed, np.float64).reshape(array.shape)


def as_scalar(value: Any, name: str, *, positive: bool = False) -> AnyArray:
    """Return an option as one finite float that JAX can differentiate."""
    if is_traced(value):
        return jnp.asarray(value, float)
    is_number = np.ndim(value) == 0 and np.asarray(value).dtype.kind in "iuf"
    if not is_number or not math.isfinite(value) or (positive and value <= 0):
        kind = "positive" if positive else "finite"
        raise InputError(f"{name} is {value!r}. Give one {kind} number.")
    return np.float64(value)


def _number(value: Any) -> float | None:
    if is_missing(value):
        return math.nan
    try:
        # Python would read "1_000" as a number; in a data file it is a label.
        return None if isinstance(value, str) and "_" in value else float(value)
    except (TypeError, ValueError):
        return None
