"""Smooth's term for regression to the mean.

By Tweedie's formula (Efron 2011), noise in x bends the mean outcome in proportion to f'/f, where
f is the density of x. Here f is a kernel estimate, on a grid.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrials.data import AnyArray
from jaxtrials.engine.numerics.algebra import mean, quotient
from jaxtrials.engine.parameters import Weights

_GRID = np.linspace(-6.4, 6.4, 129)
_KERNEL_WIDTH = 0.35
_DAMPING = 20.0  # Where fewer patients than this are near, the shape of f is mostly noise.


class Density(NamedTuple):
    """The mean of v, and the number of patients at each point of a grid about that mean."""

    centre: Array
    counts: Float[Array, " grid"]

    def term(self, v: Float[Array, " n"]) -> Float[Array, " n"]:
        """Return m(v), interpolated between the points of the grid."""
        at_grid = self._mean_shift()
        below, share = _on_grid(v - self.centre)
        return (1 - share) * at_grid[below] + share * at_grid[below + 1]

    def trough(self) -> Array:
        """Return how far the log density of v curves upwards near the cutoff, as between peaks."""
        v = _GRID.copy() + self.centre
        near_cutoff = np.linspace(-0.6, 0.6, 7)
        weights = _kernel(v[None] - near_cutoff[:, None]) * self.counts[None]

        patients, sums, sums_of_squares = (weights @ v**power for power in range(3))
        local_mean = quotient(sums, patients, otherwise=0)
        local_variance = quotient(sums_of_squares, patients, otherwise=0) - local_mean**2

        curvature = local_variance / _KERNEL_WIDTH**2 - 1
        damped = curvature * patients / (patients + _DAMPING / 4)
        return jax.nn.relu(jnp.max(damped))

    def _mean_shift(self) -> Float[Array, " grid"]:
        """Return the mean of the values under a kernel about each grid point, less that point.

        It is proportional to f'/f. The straight line that a normal f would give is taken out, so
        that where patients are few the term fades towards that line.
        """
        offsets = jnp.asarray(_GRID[None] - _GRID[:, None])
        shift_if_normal = -_GRID[:, None] * _KERNEL_WIDTH**2 / (1 + _KERNEL_WIDTH**2)
        kernel = _kernel(offsets)
        total_shift = (kernel * (offsets - shift_if_normal)) @ self.counts
        return total_shift / (kernel @ self.counts + _DAMPING)


def density_of(v: Float[Array, " n"], weights: Weights) -> Density:
    """Share each patient's weight between the grid points on either side of their v."""
    centre = mean(v, weights)
    below, share = _on_grid(v - centre)
    counts = jnp.zeros(len(_GRID)).at[below].add(weights * (1 - share))
    counts = counts.at[below + 1].add(weights * share)
    return Density(centre=centre, counts=counts)


def _on_grid(values: Array) -> tuple[Array, Array]:
    """Return the grid point below each value, and the value's share of the way to the next."""
    step = _GRID[1] - _GRID[0]
    place = jnp.clip((values - _GRID[0]) / step, 0, len(_GRID) - 1)
    below = jnp.minimum(place.astype(jnp.int32), len(_GRID) - 2)
    return below, place - below


def _kernel(offset: AnyArray) -> Array:
    return jnp.exp(-((offset / _KERNEL_WIDTH) ** 2) / 2)
