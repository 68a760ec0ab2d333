"""Deciding which values of x equal a cutoff but for rounding."""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrials.data.arrays import NARROW, AnyArray, array_module, precision_of

# Relative tolerances. In float64 there is room for a mean or a difference of decimals, which loses
# digits: 140.3 - 140 is not 0.3.
_FLOAT64_TOLERANCE = 3e-13
_FLOAT32_TOLERANCE = 2.0**-23


def is_on_cutoff(x: AnyArray, cutoff: AnyArray, precision: str | None = None) -> AnyArray:
    """Return where x equals the cutoff but for rounding. x may have been stored in `precision`."""
    precisions = {precision, precision_of(x), precision_of(cutoff)}
    xp = array_module((x, cutoff))
    x = xp.asarray(x, float)
    cutoff = xp.asarray(cutoff, float)

    if xp is jnp:
        x, cutoff = jax.lax.stop_gradient((x, cutoff))
        precisions.add(precision_of(x))
    elif precisions <= {None, "float32"} and cutoff.ndim == 0 and cutoff != 0:
        gaps = abs(x - cutoff)
        is_near = gaps <= 2 * _FLOAT32_TOLERANCE * abs(cutoff)
        if not gaps[is_near].any():
            return gaps == 0  # The usual case, and many times quicker.

    # Half precision is too coarse for any tolerance beyond its own rounding.
    tolerance = _FLOAT32_TOLERANCE if "float32" in precisions else _FLOAT64_TOLERANCE
    coarsest = next((name for name in NARROW if name in precisions), None)
    with np.errstate(all="ignore"):
        is_close = _is_within(tolerance, x, cutoff, xp)
        return is_close | (x == cutoff) | _rounds_alike(x, cutoff, coarsest, xp)


def _is_within(tolerance: float, x: AnyArray, cutoff: AnyArray, xp: ModuleType) -> AnyArray:
    """Return where x is within a relative tolerance of the cutoff, unless both are whole."""
    # A cutoff of zero has no size of its own to measure rounding by.
    mean_size = xp.where(xp.isfinite(x), abs(x), 0).sum() / max(x.size, 1)
    margin = xp.where(cutoff == 0, _FLOAT64_TOLERANCE * mean_size, tolerance * abs(cutoff))

    is_close = abs(x - cutoff) <= margin
    either_is_fractional = (x != xp.round(x)) | (cutoff != xp.round(cutoff))
    return is_close & either_is_fractional


def _rounds_alike(x: AnyArray, cutoff: AnyArray, precision: str | None, xp: ModuleType) -> AnyArray:
    """Return where x and the cutoff are the same number in the `precision` of either.

    Where both are in double precision, this applies only if one of them was once a float32.
    """
    narrow = jnp.dtype(precision or "float32")
    is_alike = x.astype(narrow) == cutoff.astype(narrow)
    if precision is None:
        is_alike &= _was_float32(x, xp) | _was_float32(cutoff, xp)
    return is_alike & xp.isfinite(cutoff.astype(narrow))


def _was_float32(value: AnyArray, xp: ModuleType) -> AnyArray:
    """Return whether a number is like 0.10000000149, a float32 that was widened bit for bit."""
    fits_float32 = value.astype(np.float32).astype(value.dtype) == value
    # A number such as 0.25 is exact in any precision, and so is no evidence.
    is_short_binary = value * 1024 == xp.round(value * 1024)
    return fits_float32 & ~is_short_binary
