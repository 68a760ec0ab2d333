"""Weighted sums, moments and products of columns, and arithmetic that keeps gradients finite."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxtrials.data.arrays import AnyArray, is_traced
from jaxtrials.engine.numerics.distributions import array_module
from jaxtrials.engine.numerics.inversion import (
    inverse,
    is_singular,
)
from jaxtrials.engine.runtime.gradients import where_finite

Rows = Float[Array, " n"]


def summed(weights: Rows, values: Float[Array, "n ..."]) -> Array:
    """Return the weighted sum over rows."""
    if values.ndim > 1 and jnp.result_type(float) == jnp.float32 and is_traced((weights, values)):
        # XLA's product with a matrix adds one row after another, which in float32 keeps three
        # digits of a million rows. Its sum adds in a tree.
        row_weights = jnp.expand_dims(weights, range(1, values.ndim))
        return jnp.sum(row_weights * values, axis=0)
    if values.ndim < 3:
        return weights @ values
    return jnp.tensordot(weights, values, axes=1)


def mean(values: Float[Array, "n ..."], weights: Rows) -> Array:
    """Return the weighted mean over rows."""
    return summed(weights, values) / jnp.sum(weights)


def variance(values: Float[Array, "n ..."], weights: Rows) -> Array:
    """Return the weighted variance over rows, with divisor n."""
    deviations = values - mean(values, weights)[None]
    return mean(deviations**2, weights)


def centre_and_scale(values: Float[Array, "n ..."], weights: Rows) -> tuple[Array, Array]:
    """Return the mean and the standard deviation, as constants for a change of units.

    No estimate depends on them, so no gradient need flow. A constant column gets a scale of
    infinity, which makes it exactly zero rather than magnified rounding error.
    """
    values, weights = jax.lax.stop_gradient((values, weights))
    centre = mean(values, weights)
    sd = jnp.sqrt(variance(values, weights))

    rounding_error = 64 * jnp.finfo(sd.dtype).eps * jnp.abs(centre)
    return centre, jnp.where(sd <= rounding_error, jnp.inf, sd)


def quantile(values: AnyArray, levels: AnyArray, weights: AnyArray) -> AnyArray:
    """Return quantiles that are among the values, under frequency weights."""
    return np.quantile(values, levels, weights=weights, method="inverted_cdf")


def order_of(values: Float[Array, " n"]) -> Array:
    """Return the indices that sort the values, as `argsort` does but faster.

    Near ties count as ties: among a million values, those that agree to 9 digits keep their order.
    """
    if values.dtype != jnp.float64:
        return jnp.argsort(values)

    # XLA sorts plain integers five times as fast. A float's bits, read as an integer, rise with
    # its value once those of a negative number are flipped.
    bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(values), jnp.int64)
    keys = jnp.where(bits < 0, bits ^ (2**63 - 1), bits)

    # Each value's index replaces its last bits, and is read from there after sorting.
    index_mask = 2 ** len(values).bit_length() - 1
    keys = (keys & ~index_mask) | jnp.arange(len(values))
    return jax.lax.sort(keys, is_stable=False) & index_mask


def cross_product(
    left: Float[Array, "n j"], right: Float[Array, "n k"], weights: Rows
) -> Float[Array, "j k"]:
    """Return left' diag(weights) right."""
    if left.shape[1] * right.shape[1] <= 16:
        # These outer products serve a whole batch of weights. Wider ones take too much memory.
        return summed(weights, left[:, :, None] * right[:, None, :])
    return (left * weights[:, None]).T @ right


def combined(columns: Float[Array, "n k"], coefficients: Float[Array, " k"]) -> Float[Array, " n"]:
    """Return columns @ coefficients."""
    if not 0 < len(coefficients) <= 4:
        return columns @ coefficients
    # Written out for a few columns, the sum can be fused by XLA with what follows.
    terms = (columns[:, j] * coefficient for j, coefficient in enumerate(coefficients))
    return functools.reduce(jnp.add, terms)


def is_collinear(columns: Float[Array, "n k"], weights: Rows) -> Bool[Array, ""]:
    """Return whether the columns are linearly dependent on the rows that have weight."""
    gram = cross_product(columns, columns, weights)
    return is_singular(gram, inverse(gram))


def orthogonaliser(columns: Float[Array, "n k"], weights: Rows) -> Float[Array, "k k"]:
    """Return the constant T that makes columns @ T orthogonal, by Gram-Schmidt.

    A column that only repeats earlier ones becomes exactly zero, rather than rounding error.
    """
    columns, weights = jax.lax.stop_gradient((columns, weights))
    n_columns = columns.shape[1]
    transform = jnp.eye(n_columns)
    squares_before = weights @ columns**2

    for j in range(n_columns - 1):
        # Regress each later column on column j, and keep the residuals.
        products = (weights * columns[:, j]) @ columns
        slopes = quotient(products, products[j], otherwise=0)
        slopes = slopes * (jnp.arange(n_columns) > j)
        columns = columns - jnp.outer(columns[:, j], slopes)
        transform = transform - jnp.outer(transform[:, j], slopes)

    squares_after = weights @ columns**2
    tolerance = 1e3 * jnp.finfo(squares_before.dtype).eps
    is_independent = squares_after > squares_before * tolerance**2
    return transform * is_independent[None]


def quotient(top: AnyArray, bottom: AnyArray, otherwise: float = jnp.inf) -> AnyArray:
    """Divide, giving `otherwise` and a finite gradient where `bottom` is zero."""
    xp = array_module(top, bottom)
    return xp.where(bottom == 0, otherwise, top / xp.where(bottom == 0, 1, bottom))


def divided(top: AnyArray, bottom: AnyArray) -> AnyArray:
    """Divide, with no warning and no gradient where the quotient is not finite."""
    xp = array_module(top, bottom)
    with np.errstate(divide="ignore", invalid="ignore"):
        return where_finite(xp.divide, top, bottom)


def square_root(variances: AnyArray) -> AnyArray:
    """Take square roots, with 0 for rounding error below 0, and a finite gradient there."""
    xp = array_module(variances)
    is_zero = variances <= 0
    safe_variances = xp.where(is_zero, 1, variances)
    return xp.where(is_zero, 0, xp.sqrt(safe_variances))[()]
