"""Turning what users pass into arrays, without guessing."""

import contextlib
import math
from collections.abc import Collection, Mapping
from types import ModuleType
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrials.data.cells import Cell, answers, as_cell, means_missing, shown
from jaxtrials.data.doubts import Rows, remedy_for_text
from jaxtrials.data.errors import Doubt, InputError, real, warn
from jaxtrials.data.numerals import Notation, readings

# NumPy where the data are concrete, JAX under a transformation.
AnyArray: TypeAlias = Any

NARROW = ("bfloat16", "float16", "float32")  # From the coarsest.
_ARROW_NAMES = {"float": "float32", "halffloat": "float16"}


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
    indexes = [(name, values.index) for name, values in columns.items() if hasattr(values, "iloc")]
    if not indexes:
        return None

    first_name, first_index = indexes[0]
    for name, index in indexes[1:]:
        # Unequal lengths have an error of their own.
        if len(index) == len(first_index) and not index.equals(first_index):
            raise mispaired(first_name, name)
    return first_index


def mispaired(first: object, second: object) -> InputError:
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


def as_numbers(values: Any, what: str, rows: Rows) -> AnyArray:
    """Return floats, with NaN for missing values.

    An error calls the column `what`, and lists the rows at fault with `rows`.
    """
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
    if _has_categories(values):
        finding = f"{what} is given as categories, and their codes are used as amounts."
        remedy = "For a factor, use Trial.from_frame; for amounts, convert them to numbers."
        warn(Doubt(finding=finding, remedy=remedy))
    return widened(array, precision)


def _has_categories(values: Any) -> bool:
    """Say whether a pandas column, or one of a frame's, is categorical with over two levels."""
    is_frame = hasattr(values, "iloc") and values.ndim == 2
    columns = [column for _, column in values.items()] if is_frame else [values]
    for column in columns:
        categories = getattr(getattr(column, "dtype", None), "categories", ())
        if len(categories) > 2 and answers(map(as_cell, categories)) is None:
            return True
    return False


def as_scalar(value: Any, name: str, *, positive: bool = False) -> AnyArray:
    """Return an option as one finite float that JAX can differentiate."""
    if is_traced(value):
        value = jnp.asarray(value)
        return widened(value, precision_of(value))

    number = real(name, value, positive=positive)
    precision = precision_of(value)
    return np.float64(widened(number, precision) if precision else number)


def _parsed(array: AnyArray, what: str, rows: Rows) -> AnyArray:
    """Read objects as the cells of a comma-separated file would be read."""
    cells = [_as_tidy_cell(value) for value in array.ravel().tolist()]
    levels = [cell for cell in dict.fromkeys(cells) if cell != ""]

    def rows_holding(chosen: Collection[Cell]) -> str:
        chosen = set(chosen)
        return rows(np.array([cell in chosen for cell in cells]).reshape(array.shape))

    def text_error(text: list[Cell]) -> InputError:
        return InputError(
            f"{what} has text among its numbers, such as {text[0]!r}, in {rows_holding(text)}. "
            f"{remedy_for_text(levels)}"
        )

    def as_array(numbers: Collection[float | None]) -> AnyArray:
        number_of = dict(zip(levels, numbers, strict=True))
        values = [number_of.get(cell, math.nan) for cell in cells]
        return np.array(values, float).reshape(array.shape)

    booleans = answers(levels)
    if booleans is not None:
        return as_array(booleans)

    pairs = [readings(cell) for cell in levels]
    text = [cell for cell, pair in zip(levels, pairs, strict=True) if pair == (None, None)]
    if text:
        raise text_error(text)

    mark = Notation.of(levels, ",").decimal_mark(levels, pairs)
    if isinstance(mark, int):
        ambiguous = levels[mark]
        raise InputError(
            f"{what} has {ambiguous!r} in {rows_holding([ambiguous])}, which is ambiguous. "
            "Convert the column to numbers."
        )

    numbers = [by_comma if mark == "," else by_point for by_point, by_comma in pairs]
    text = [cell for cell, number in zip(levels, numbers, strict=True) if number is None]
    if text:
        raise text_error(text)
    return as_array(numbers)


def _as_tidy_cell(value: Any) -> Cell:
    """Return an object as a float, as text without stray spaces, or as "" if it is missing."""
    if is_missing(value):
        return ""
    if not isinstance(value, str | bytes):
        with contextlib.suppress(TypeError, ValueError):
            return float(value)
    text = shown(as_cell(value))
    return "" if means_missing(text) else text


def precision_of(values: Any) -> str | None:
    """Return the name of an array's or a series' type if it is one of `NARROW`."""
    dtype = getattr(values, "dtype", None)
    if dtype is None:
        if hasattr(values, "num_chunks") or hasattr(values, "to_pylist"):  # From Arrow.
            dtype = values.type
        elif isinstance(values, list | tuple) and values:
            return precision_of(values[0])
        else:
            return None

    if isinstance(dtype, np.dtype) and dtype.itemsize == 8:  # The usual case, and much quicker.
        return None
    name = str(dtype).lower().removesuffix("[pyarrow]")
    name = _ARROW_NAMES.get(name, name)
    return name if name in NARROW else None


def widened(values: Any, precision: str | None) -> AnyArray:
    """Return an array in full precision, each number as the shortest decimal that it stands for.

    Widened bit for bit, a stored 0.1 would be 0.10000000149, and so above a cutoff of 0.1.

    >>> widened(np.float32([0.1, 6.3, 123456.7]), "float32").tolist()
    [0.1, 6.3, 123456.7]
    """
    traced = isinstance(values, jax.core.Tracer)
    wide = jnp.asarray(values, float) if traced else np.array(values, np.float64)
    if precision is None or precision == wide.dtype.name:
        return wide

    if not traced:
        decimals, _ = _shortest_decimals(wide, precision, np)
        return decimals

    # The change is added as a constant, so that gradients pass through.
    exact = jax.lax.stop_gradient(wide)
    decimals, is_eligible = _shortest_decimals(exact, precision, jnp)
    return wide + jnp.where(is_eligible, decimals - exact, 0)


def _shortest_decimals(
    exact: AnyArray, precision: str, xp: ModuleType
) -> tuple[AnyArray, AnyArray]:
    """Return the shortest decimals that are stored as `exact` is, and which values may change.

    Whole numbers do not change, nor do those that `precision` cannot hold.
    """
    narrow = jnp.dtype(precision)
    reliable_digits = jnp.finfo(narrow).precision

    with np.errstate(all="ignore"):
        stored = exact.astype(narrow)
        is_eligible = (exact != xp.round(exact)) & (stored.astype(exact.dtype) == exact)
        exponent = xp.floor(xp.log10(xp.where(is_eligible, abs(exact), 1)))

        shortest = exact
        for digits in range(reliable_digits + 3, reliable_digits - 1, -1):
            decimal_places = xp.maximum(digits - 1 - exponent, 0)
            scale = xp.round(10.0**decimal_places)
            rounded = xp.round(exact * scale) / scale
            is_stored_alike = rounded.astype(narrow) == stored
            shortest = xp.where(is_eligible & is_stored_alike, rounded, shortest)
    return shortest, is_eligible
