"""Weighted moments, and the small matrices of estimating equations, whatever their units."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxtrials.data.arrays import AnyArray, is_traced
from jaxtrials.engine.numerics.distributions import array_module

Rows = Float[Array, " n"]
_SMALL = 32  # Beyond this, LAPACK inverts a batch faster.
# LAPACK must never be given a batch. jaxlib shares one out among the threads that are running the
# program, and waits for them, so two such calls at once can wait for each other for ever.
one_by_one = jax.custom_batching.sequential_vmap


def summed(weights: Rows, values: Float[Array, "n ..."]) -> Array:
    """Return the weighted sum over rows.

    XLA's product with a matrix adds one row after another, which in float32 keeps three digits of
    a million rows. Its sum adds in a tree.
    """
    if values.ndim > 1 and jnp.result_type(float) == jnp.float32 and is_traced((weights, values)):
        return jnp.sum(jnp.expand_dims(weights, range(1, values.ndim)) * values, axis=0)
    return weights @ values if values.ndim < 3 else jnp.tensordot(weights, values, 1)


def mean(values: Float[Array, "n ..."], weights: Rows) -> Array:
    """Return the weighted mean over rows."""
    return summed(weights, values) / jnp.sum(weights)


def variance(values: Float[Array, "n ..."], weights: Rows) -> Array:
    """Return the weighted variance over rows, with divisor n."""
    return mean((values - mean(values, weights)[None]) ** 2, weights)


def centre_and_scale(values: Float[Array, "n ..."], weights: Rows) -> tuple[Array, Array]:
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


def orthogonaliser(columns: Float[Array, "n k"], weights: Rows) -> Float[Array, "k k"]:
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


def order_of(values: Float[Array, " n"]) -> Array:
    """Return the order of the values. Among a million, those alike to 9 digits keep their own."""
    if values.dtype != jnp.float64:
        return jnp.argsort(values)
    # XLA sorts plain integers five times as fast, so each value's place replaces its last bits.
    bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(values), jnp.int64)
    rising, last = jnp.where(bits < 0, bits ^ (2**63 - 1), bits), 2 ** len(values).bit_length() - 1
    return jax.lax.sort(rising & ~last | jnp.arange(len(values)), is_stable=False) & last


@jax.jit
def inverse(matrix: Float[Array, "p p"]) -> Float[Array, "p p"]:
    """Invert a small matrix, in a form that vectorises over a batch.

    `jnp.linalg.inv` calls LAPACK once for each matrix of a batch, which for the smallest costs
    more than the rest of a bootstrap replicate.
    """
    if len(matrix) == 1:
        return 1 / matrix
    if len(matrix) == 2:
        (a, b), (c, d) = matrix
        return matrix[::-1, ::-1].T * np.array([[1, -1], [-1, 1]]) / (a * d - b * c)
    if len(matrix) > _SMALL:
        return _large_inverse(matrix)
    inverted = _gauss_jordan(jax.lax.stop_gradient(matrix))
    # Differentiating the linear system compiles much faster than differentiating the loop.
    return jax.lax.custom_linear_solve(
        lambda columns: matrix @ columns,
        jnp.eye(len(matrix), dtype=matrix.dtype),
        solve=lambda _, columns: inverted @ columns,
        transpose_solve=lambda _, columns: inverted.T @ columns,
    )


@jax.custom_jvp
@one_by_one
def _large_inverse(matrix: Float[Array, "p p"]) -> Float[Array, "p p"]:
    scale = jnp.max(jnp.abs(matrix), axis=1)
    return jnp.linalg.inv(matrix / scale[:, None]) / scale[None]


_large_inverse.defjvps(lambda move, inverted, _: -inverted @ move @ inverted)


@jax.custom_jvp
def inverse_and_log_determinant(matrix: Float[Array, "p p"]) -> tuple[Array, Array]:
    """Return both, for a positive definite matrix."""
    inverted, pivots = swept(matrix)
    return inverted, jnp.log(pivots).sum()


inverse_and_log_determinant.defjvps(
    lambda move, found, _: (-found[0] @ move @ found[0], jnp.sum(found[0] * move))
)


@jax.custom_batching.custom_vmap
def swept(matrix: Float[Array, "p p ..."]) -> tuple[Array, Array]:
    """Return a definite matrix's inverse and pivots, by the sweep operator (Goodnight 1979).

    Each sweep is on the first row and column, which it moves to the end, so no index varies.
    """

    def sweep(table: Array, _: None) -> tuple[Array, Array]:
        pivot = table[0, :1]
        row = jnp.concatenate([table[0, 1:], -jnp.ones_like(pivot)])
        rest = jnp.pad(table[1:, 1:], [(0, 1)] * 2 + [(0, 0)] * (table.ndim - 2))
        return rest - row[:, None] * (row / pivot)[None], pivot[0]

    table, pivots = jax.lax.scan(sweep, matrix, length=len(matrix))
    return -table, pivots


@swept.def_vmap
def _(size: int, batched: list[bool], matrices: Array) -> tuple[Any, tuple[bool, bool]]:
    """Put the batch last, so that each vector instruction serves several matrices."""
    found = swept(jnp.moveaxis(matrices, 0, -1))
    return tuple(jnp.moveaxis(part, -1, 0) for part in found), (True, True)


def _gauss_jordan(matrix: Float[Array, "p p"]) -> Float[Array, "p p"]:
    """Invert by elimination with scaled partial pivoting."""
    size = len(matrix)
    rows = jnp.arange(size)[:, None]

    def eliminate(k: Array, table: Array) -> Array:
        chosen = rows == jnp.argmax(jnp.where(rows[:, 0] >= k, jnp.abs(table[:, k]), -1.0))
        pivot_row = jnp.sum(jnp.where(chosen, table, 0), axis=0, keepdims=True)
        pivot_row = pivot_row / pivot_row[0, k]
        table = jnp.where(chosen, table[k][None], table)
        return jnp.where(rows == k, pivot_row, table - table[:, k, None] * pivot_row)

    scale = jnp.max(jnp.abs(matrix), axis=1, keepdims=True)
    table = jnp.concatenate([matrix, jnp.eye(size, dtype=matrix.dtype)], axis=1) / scale
    return jax.lax.fori_loop(0, size, eliminate, table)[:, size:]


def is_singular(matrix: Float[Array, "p p"], inverted: Float[Array, "p p"]) -> Bool[Array, ""]:
    """Return whether inverting lost three quarters of the digits, or more.

    The measure is the norm of the relative gain array, which tracks the condition number that
    the best scaling of rows and columns would give. So units cannot make a matrix singular.
    """
    gain = jnp.sum(jnp.abs(matrix * inverted.T))
    return ~(gain < jnp.finfo(matrix.dtype).eps ** -0.75)


def is_collinear(columns: Float[Array, "n k"], weights: Rows) -> Bool[Array, ""]:
    """Return whether the columns are linearly dependent on the rows that have weight."""
    gram = cross_product(columns, columns, weights)
    return is_singular(gram, inverse(gram))


def cross_product(
    left: Float[Array, "n j"], right: Float[Array, "n k"], weights: Rows
) -> Float[Array, "j k"]:
    """Return left' diag(weights) right."""
    if left.shape[1] * right.shape[1] <= 16:
        # One product for a whole batch of weights; wider ones would take too much memory so.
        return summed(weights, left[:, :, None] * right[:, None, :])
    return (left * weights[:, None]).T @ right


def combined(columns: Float[Array, "n k"], coefficients: Float[Array, " k"]) -> Float[Array, " n"]:
    """Return columns @ coefficients. Written out for a few columns, it fuses with what follows."""
    if not 0 < len(coefficients) <= 4:
        return columns @ coefficients
    return functools.reduce(jnp.add, (columns[:, j] * b for j, b in enumerate(coefficients)))
