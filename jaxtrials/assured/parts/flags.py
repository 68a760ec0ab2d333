"""Command-line options that several models take, and the functions that they describe."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from jaxtrials.data.arguments import whole
from jaxtrials.data.errors import InputError
from jaxtrials.engine.declarations import Flag

SIGMA = Flag("sigma", float, "The sd of the noise in x, if known.")
DRIFT = Flag("drift", int, "The degree of a polynomial drift.")
HORIZON = Flag("horizon", float, "The time at which survival is compared.")
KNOT = Flag("knot", float, "The slope changes after this time.")
LOG = Flag("log", bool, "Regress on log(x + 1).")
DEGREE = Flag("degree", int, "Regress on a polynomial of this degree.")


def with_functions(
    log: bool = False, degree: Any = None, knot: Any = None, drift: Any = None, **others: Any
) -> dict[str, Any]:
    """Return a model's arguments, with the flags above turned into its functions."""
    powers = None if degree is None else _powers(1, whole("--degree", degree))
    if log:
        others["transform"] = jnp.log1p if powers is None else lambda x: powers(jnp.log1p(x))
    elif powers:
        others["transform"] = powers
    if knot is not None:
        others["time_basis"] = lambda t: (1, jnp.maximum(0, t - knot))
    if drift is not None:
        others["drift"] = _powers(0, whole("--drift", drift))
    return others


def typed_number(text: str, flag: str) -> float:
    """Return the number in a flag that takes other text too."""
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{flag} has {text!r} where a number belongs. See --help.") from None


def _powers(lowest: int, degree: int) -> Callable[..., Any]:
    return lambda x: [x**power for power in range(lowest, degree + 1)]
