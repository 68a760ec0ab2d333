"""Inverting the small matrices of estimating equations, whatever their units."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float


def inverse(matrix: Float[Array, "p p"]) -> Float[Array, "p p"]:
    """Invert by Gauss-Jordan elimination with scaled partial pivoting.

    `jnp.linalg.inv` calls LAPACK once for each matrix of a batch, which costs more than the
    rest of a bootstrap replicate. This form vectorises over the batch.
    """
    size = len(matrix)
    if size == 1:
        return 1 / matrix
    rows = jnp.arange(size)[:, None]

    def eliminate(k: Array, table: Array) -> Array:
        chosen = rows == jnp.argmax(jnp.where(rows[:, 0] >= k, jnp.abs(table[:, k]), -1.0))
        pivot_row = jnp.sum(jnp.where(chosen, table, 0), axis=0, keepdims=True)
        pivot_row = pivot_row / pivot_row[0, k]
        table = jnp.where(chosen, table[k][None], table)
        return jnp.where(rows == k, pivot_row, table - table[:, k, None] * pivot_row)

    scale = jax.lax.stop_gradient(jnp.max(jnp.abs(matrix), axis=1, keepdims=True))
    table = jnp.concatenate([matrix, jnp.eye(size, dtype=matrix.dtype)], axis=1) / scale
    return jax.lax.fori_loop(0, size, eliminate, table)[:, size:]


def is_singular(matrix: Float[Array, "p p"], inverted: Float[Array, "p p"]) -> Bool[Array, ""]:
    """Return whether inverting lost three quarters of the digits, or more.

    The measure is the norm of the relative gain array, which tracks the condition number that
    the best scaling of rows and columns would give. So units cannot make a matrix singular.
    """
    gain = jnp.sum(jnp.abs(matrix * inverted.T))
    return ~(gain < jnp.finfo(matrix.dtype).eps ** -0.75)


def is_collinear(columns: Float[Array, "n k"], weights: Float[Array, " n"]) -> Bool[Array, ""]:
    """Return whether the columns are linearly dependent on the rows that have weight."""
    gram = cross_product(columns, columns, weights)
    return is_singular(gram, inverse(gram))


def cross_product(
    left: Float[Array, "n j"], right: Float[Array, "n k"], weights: Float[Array, " n"]
) -> Float[Array, "j k"]:
    """Return left' diag(weights) right."""
    return (left * weights[:, None]).T @ right
