"""Numbers stored in single or half precision."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

NARROW = ("bfloat16", "float16", "float32")  # From the coarsest.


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
