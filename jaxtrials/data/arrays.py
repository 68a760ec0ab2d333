"""Turning what users pass into arrays, without guessing."""

import math
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrials.data.cells import answers, as_cell, means_missing, shown
from jaxtrials.data.doubts import remedy_for_text
from jaxtrials.data.errors import InputError, real
from jaxtrials.data.numerals import Notation, readings

# NumPy where the data are concrete, JAX under a transformation.
AnyArray: TypeAlias = Any
NARROW = ("bfloat16", "float16", "float32")  # From the coarsest.


def is_traced(tree: Any) -> bool:
    """Return whether any value in `tree` belongs to a JAX transformation."""
    if isinstance(tree, np.ndarray | float):
        return False
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def array_module(tree: Any) -> ModuleType:
    """Return `jax.numpy` if any value in `tree` is traced, and otherwise NumPy."""
    return jnp if is_traced(tree) else np


def is_missing(value: Any) -> bool:
    """Return whether one value is None, NaN, pandas' NA or blank text."""
    if isinstance(value, str):
        return not value.strip()
    return value is None or type(value).__name__ == "NAType" or bool(value != value)


def shared_index(columns: Mapping[Any, Any]) -> Any:
    """Return the index of those columns that are pandas objects, which must all have the same."""
    indexed = [(name, values.index) for name, values in columns.items() if hasattr(values, "iloc")]
    for name, index in indexed[1:]:
        if len(index) == len(indexed[0][1]) and not index.equals(indexed[0][1]):
            raise mispaired(indexed[0][0], name)
    return indexed[0][1] if indexed else None


def mispaired(first: Any, second: Any) -> InputError:
    """Return the error for two columns whose rows are labelled differently."""
    return InputError(
        f"{first} and {second} have different indexes, so their rows may not be the same "
        "patients. Take them from one frame, or line them up with .reindex(). If they are in the "
        "same order already, pass .to_numpy()."
    )


def as_labels(values: Any) -> AnyArray:
    """Return an array in which a NaN among text is still missing, and not the text "nan"."""
    if np.ma.isMaskedArray(values):
        values = values.tolist()  # Masked entries become None.
    array = np.asarray(values)
    return np.asarray(values, object) if array.dtype.kind in "UST" else array


def as_numbers(values: Any, what: str, rows: Callable[[AnyArray], str]) -> AnyArray:
    """Return floats, with NaN for missing values. `rows` words a mask for an error message."""
    if is_traced(values):
        values = jnp.asarray(values)
        return widened(values, precision_of(values))
    try:
        array = as_labels(values)
    except ValueError as error:
        raise InputError(f"{what} is ragged. Give each patient the same entries.") from error
    precision = precision_of(values) or precision_of(array)
    if array.dtype == object:
        array = _parsed(array, what, rows)
    elif array.dtype.kind not in "biuf" and precision is None:
        raise InputError(f"{what} holds {array.dtype} values. Convert them to real numbers.")
    return widened(array, precision)


def as_scalar(value: Any, name: str, *, positive: bool = False) -> AnyArray:
    """Return an option as one finite float that JAX can differentiate."""
    if is_traced(value):
        value = jnp.asarray(value)
        return widened(value, precision_of(value))
    number, precision = real(name, value, positive=positive), precision_of(value)
    return np.float64(widened(number, precision) if precision else number)


def _parsed(array: AnyArray, what: str, rows: Callable[[AnyArray], str]) -> AnyArray:
    """Read objects as the cells of a comma-separated file would be read."""
    given = list(map(_cell, array.ravel().tolist()))
    cells = [cell for cell in dict.fromkeys(given) if cell != ""]
    numbers: Any = answers(cells)
    if numbers is None:
        pairs = list(map(readings, cells))
        text = [cell for cell, pair in zip(cells, pairs, strict=True) if pair == (None, None)]
        mark = "." if text else Notation.of(cells, ",").decimal_mark(cells, pairs)
        if isinstance(mark, int):
            raise InputError(
                f"{what} has {cells[mark]!r} in {rows(_among(given, [cells[mark]], array))}, which "
                "is ambiguous. Convert the column to numbers."
            )
        numbers = [pair[mark == ","] for pair in pairs]
        if text := text or [cell for cell, n in zip(cells, numbers, strict=True) if n is None]:
            raise InputError(
                f"{what} has text among its numbers, such as {text[0]!r}, in "
                f"{rows(_among(given, text, array))}. {remedy_for_text(cells)}"
            )
    values = dict(zip(cells, numbers, strict=True))
    return np.array([values.get(cell, math.nan) for cell in given], float).reshape(array.shape)


def _among(given: list[Any], cells: list[Any], array: AnyArray) -> AnyArray:
    chosen = set(cells)
    return np.array([cell in chosen for cell in given]).reshape(array.shape)


def _cell(value: Any) -> Any:
    if is_missing(value):
        return ""
    if not isinstance(value, str | bytes):
        try:
            return float(value)
        except (TypeError, ValueError):
            pass
    text = shown(as_cell(value))
    return "" if means_missing(text) else text


def precision_of(values: Any) -> str | None:
    """Return the name of an array's or a series' type if it is one of `NARROW`."""
    dtype = getattr(values, "dtype", None)
    if dtype is None:
        if hasattr(values, "num_chunks") or hasattr(values, "to_pylist"):
            dtype = values.type
        elif isinstance(values, list | tuple) and values:
            return precision_of(values[0])
        else:
            return None
    if isinstance(dtype, np.dtype) and dtype.itemsize == 8:
        return None
    name = str(dtype).lower().removesuffix("[pyarrow]")
    name = {"float": "float32", "halffloat": "float16"}.get(name, name)  # Arrow's names.
    return name if name in NARROW else None


def widened(values: Any, precision: str | None) -> Any:
    """Return an array in full precision, each number as the shortest decimal that it stands for.

    Widened bit for bit, a stored 0.1 would be 0.10000000149, and so above a cutoff of 0.1.

    >>> widened(np.float32([0.1, 6.3, 123456.7]), "float32").tolist()
    [0.1, 6.3, 123456.7]
    """
    traced = isinstance(values, jax.core.Tracer)
    xp: Any = jnp if traced else np
    wide = jnp.asarray(values, float) if traced else np.array(values, np.float64)
    if precision is None or precision == wide.dtype.name:
        return wide
    narrow = jnp.dtype(precision)
    exact = best = jax.lax.stop_gradient(wide) if traced else wide
    with np.errstate(all="ignore"):
        stored = exact.astype(narrow)
        fractional = (exact != xp.round(exact)) & (stored.astype(exact.dtype) == exact)
        leading = xp.floor(xp.log10(xp.where(fractional, abs(exact), 1)))
        sure = jnp.finfo(narrow).precision
        for digits in range(sure + 3, sure - 1, -1):
            scale = xp.round(10.0 ** xp.maximum(digits - 1 - leading, 0))
            rounded = xp.round(exact * scale) / scale
            best = xp.where(fractional & (rounded.astype(narrow) == stored), rounded, best)
    return wide + xp.where(fractional, best - exact, 0) if traced else best
