"""A numerical test of whether a user-defined u has a jump."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtrials.assured.u.base import Functions
from jaxtrials.engine import quotient

_CELLS = 2048
# As a share of the size of u. A kink, which is allowed, gives an error of about 1 / _CELLS.
_SMALLEST_JUMP = 0.02


def has_jump(u: Functions, typical: Array, farthest: Array) -> Array:
    """Return whether u differs from the integral of its slope, from the cutoff to `farthest`.

    `typical` is a typical patient's distance from the cutoff, which sets the scale of the grid.
    """
    # The grid is finest near the cutoff, however far the farthest patient lies.
    t = np.linspace(0, 1, _CELLS + 1) ** 2 * farthest / (farthest + typical)
    z = typical * t / (1 - t)

    values = jax.vmap(u)(z)
    rises = jnp.diff(values, axis=0)
    midpoints = (z[1:] + z[:-1]) / 2
    _, rises_by_slope = jax.jvp(jax.vmap(u), (midpoints,), (jnp.diff(z),))

    sizes = abs(values[1:]) + jnp.mean(abs(values), axis=0, keepdims=True)
    relative_errors = quotient(rises - rises_by_slope, sizes, otherwise=0)
    accumulated = jnp.cumsum(relative_errors, axis=0)
    return jnp.any(abs(accumulated) > _SMALLEST_JUMP)
