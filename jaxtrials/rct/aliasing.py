"""Aliased columns: those of a design that are linear combinations of the earlier ones.

Compiled code has static shapes and cannot drop a column, so an aliased column stays in the design
and its coefficient is held at zero.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxtrials.engine import Weights, cross_product
from jaxtrials.regression.glm import Regression


def null_space(columns: Float[Array, "n k"], weights: Weights) -> Float[Array, "k k"]:
    """Return the null space of standardised columns, by Gauss-Jordan elimination in their order.

    Column j of the result is zero unless column j of the design is aliased. It is then a direction
    in which the coefficients can move without changing any fitted value.
    """
    columns, weights = jax.lax.stop_gradient((columns, weights))
    size = columns.shape[1]
    positions = jnp.arange(size)
    tolerance = jnp.finfo(columns.dtype).eps ** 0.65 * jnp.sum(weights)

    def eliminate(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, independent = state
        has_pivot = matrix[k, k] > tolerance
        pivot_row = matrix[k][None] / jnp.where(has_pivot, matrix[k, k], 1)
        other_rows = matrix - matrix[:, k, None] * pivot_row
        eliminated = jnp.where(positions[:, None] == k, pivot_row, other_rows)

        matrix = jnp.where(has_pivot, eliminated, matrix)
        independent = independent | (has_pivot & (positions == k))
        return matrix, independent

    gram = cross_product(columns, columns, weights)
    reduced, independent = jax.lax.fori_loop(0, size, eliminate, (gram, jnp.zeros(size, bool)))

    directions = jnp.eye(size, dtype=reduced.dtype) - reduced * independent[:, None]
    return directions * ~independent[None]


def aliased_columns(null: Float[Array, "k k"]) -> Bool[Array, " k"]:
    """Return which columns are aliased, given the design's `null_space`."""
    return null.diagonal() != 0


def pinned(
    regression: Regression, weights: Weights, aliased: Bool[Array, " k"]
) -> tuple[Regression, Weights]:
    """Return the regression and the weights with added rows that hold aliased coefficients at 0.

    There is one row for each column. It has weight only if that column is aliased, so that no
    fitted value changes.
    """
    added_columns = jnp.eye(len(aliased), dtype=regression.columns.dtype)
    added_y = regression.response(jnp.zeros_like(regression.columns[0]))
    added_weights = aliased * jax.lax.stop_gradient(jnp.sum(weights))

    extended = type(regression)(
        columns=jnp.concatenate([regression.columns, added_columns]),
        y=jnp.concatenate([regression.y, added_y]),
    )
    return extended, jnp.concatenate([weights, added_weights])
