"""Checks of the plain numbers and lists that are passed as options."""

import math
import numbers
from collections.abc import Iterable, Set
from typing import Any

import numpy as np

from jaxtrials.data.errors import InputError


def real(name: str, value: Any, *, positive: bool = False) -> float:
    """Return a finite number."""
    # A time would pass for its count of nanoseconds, and a masked value for 0.
    is_time = getattr(getattr(value, "dtype", None), "kind", None) in ("m", "M")
    is_plain = not is_time and not np.ma.is_masked(value)
    if is_plain and getattr(value, "shape", None) == ():
        value = value.item()
    is_number = is_plain and isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_number or not math.isfinite(value) or (positive and value <= 0):
        kind = "positive" if positive else "finite"
        raise InputError(f"{name} is {value!r}. Give one {kind} number.")
    return float(value)


def whole(name: str, value: Any, low: int = 1, high: int = 10**9) -> int:
    """Return a whole number between `low` and `high`."""
    number = real(name, value)
    if not number.is_integer() or not low <= number <= high:
        most = f" and at most {high:,}" if number > high else ""
        raise InputError(f"{name} is {value}. Give a whole number of at least {low}{most}.")
    return int(number)


def ordered(name: str, values: Any) -> tuple[Any, ...]:
    """Return the items of a list. A set is refused, as its order changes from run to run."""
    if isinstance(values, str | bytes | Set) or not isinstance(values, Iterable):
        raise InputError(f"{name} is {values!r}. Give a list or a tuple.")
    return tuple(values)
