"""Weighted moments, and centring and scaling so that units never matter."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrials.data.arrays import AnyArray
from jaxtrials.engine.numerics.distributions import array_module


def mean(values: Float[Array, "n ..."], weights: Float[Array, " n"]) -> Array:
    """Return the weighted mean over rows."""
    return weights @ values / jnp.sum(weights)


def variance(values: Float[Array, "n ..."], weights: Float[Array, " n"]) -> Array:
    """Return the weighted variance over rows, with divisor n."""
    return mean((values - mean(values, weights)[None]) ** 2, weights)


def centre_and_scale(
    values: Float[Array, "n ..."], weights: Float[Array, " n"]
) -> tuple[Array, Array]:
    """Return the mean and the standard deviation, as constants for a change of units.

    No estimate depends on them, so no gradient need flow. A constant column gets a scale of
    infinity, which makes it exactly zero rather than magnified rounding error.
    """
    values, weights = jax.lax.stop_gradient((values, weights))
    centre, spread = mean(values, weights), jnp.sqrt(variance(values, weights))
    constant = spread <= 64 * jnp.finfo(spread.dtype).eps * jnp.abs(centre)
    return centre, jnp.where(constant, jnp.inf, spread)


def quotient(top: AnyArray, bottom: AnyArray, otherwise: float = jnp.inf) -> AnyArray:
    """Divide, giving `otherwise` and a finite gradient where `bottom` is zero."""
    xp = array_module(top, bottom)
    return xp.where(bottom == 0, otherwise, top / xp.where(bottom == 0, 1, bottom))


def square_root(variances: AnyArray) -> AnyArray:
    """Take square roots, with 0 for rounding error below 0, and a finite gradient there."""
    xp, none = array_module(variances), variances <= 0
    return xp.where(none, 0, xp.sqrt(xp.where(none, 1, variances)))[()]


def orthogonaliser(
    columns: Float[Array, "n k"], weights: Float[Array, " n"]
) -> Float[Array, "k k"]:
    """Return the constant T that makes columns @ T orthogonal, by Gram-Schmidt.

    A column that only repeats earlier ones becomes exactly zero, rather than rounding error.
    """
    columns, weights = jax.lax.stop_gradient((columns, weights))
    change, sizes = jnp.eye(columns.shape[1]), weights @ columns**2
    for j in range(columns.shape[1] - 1):
        products = (weights * columns[:, j]) @ columns
        slopes = quotient(products, products[j], 0) * (jnp.arange(len(change)) > j)
        columns, change = (part - jnp.outer(part[:, j], slopes) for part in (columns, change))
    return change * (weights @ columns**2 > sizes * (1e3 * jnp.finfo(sizes.dtype).eps) ** 2)[None]


def quantile(values: AnyArray, levels: Any, weights: AnyArray) -> AnyArray:
    """Return quantiles that are among the values, under frequency weights."""
    return np.quantile(values, levels, weights=weights, method="inverted_cdf")
