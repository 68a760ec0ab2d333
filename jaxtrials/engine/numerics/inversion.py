"""Inverting the small matrices of estimating equations, in batches and whatever their units."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

Matrix = Float[Array, "p p"]
_LARGEST_WITHOUT_LAPACK = 32  # Beyond this size, LAPACK inverts a batch faster.

# LAPACK must never be given a batch. jaxlib shares one out among the threads that are running the
# program, and waits for them, so two such calls at once can wait for each other for ever.
one_by_one = jax.custom_batching.sequential_vmap


@jax.jit
def inverse(matrix: Matrix) -> Matrix:
    """Invert a small matrix, in a form that vectorises over a batch.

    `jnp.linalg.inv` calls LAPACK once for each matrix of a batch, which for the smallest costs
    more than the rest of a bootstrap replicate.
    """
    size = len(matrix)
    if size == 1:
        return 1 / matrix
    if size == 2:
        (a, b), (c, d) = matrix
        adjugate = matrix[::-1, ::-1].T * np.array([[1, -1], [-1, 1]])
        return adjugate / (a * d - b * c)
    if size > _LARGEST_WITHOUT_LAPACK:
        return _large_inverse(matrix)

    inverted = _gauss_jordan(jax.lax.stop_gradient(matrix))
    # Differentiating the linear system compiles much faster than differentiating the loop.
    return jax.lax.custom_linear_solve(
        lambda columns: matrix @ columns,
        jnp.eye(size, dtype=matrix.dtype),
        solve=lambda _, columns: inverted @ columns,
        transpose_solve=lambda _, columns: inverted.T @ columns,
    )


def is_singular(matrix: Matrix, inverted: Matrix) -> Bool[Array, ""]:
    """Return whether inverting lost three quarters of the digits, or more.

    The measure is the norm of the relative gain array, which tracks the condition number that
    the best scaling of rows and columns would give. So units cannot make a matrix singular.
    """
    gain = jnp.sum(jnp.abs(matrix * inverted.T))
    limit = jnp.finfo(matrix.dtype).eps ** -0.75
    return ~(gain < limit)  # So that NaN counts as singular.


def _gauss_jordan(matrix: Matrix) -> Matrix:
    """Invert by elimination with scaled partial pivoting."""
    size = len(matrix)
    rows = jnp.arange(size)[:, None]

    def eliminate(k: Array, table: Array) -> Array:
        # The pivot is the largest entry of column k, from row k down.
        candidates = jnp.where(rows[:, 0] >= k, jnp.abs(table[:, k]), -1.0)
        is_pivot_row = rows == jnp.argmax(candidates)
        pivot_row = jnp.sum(jnp.where(is_pivot_row, table, 0), axis=0, keepdims=True)
        pivot_row = pivot_row / pivot_row[0, k]

        # Swap it with row k, and clear column k in all the other rows.
        table = jnp.where(is_pivot_row, table[k][None], table)
        return jnp.where(rows == k, pivot_row, table - table[:, k, None] * pivot_row)

    row_scales = jnp.max(jnp.abs(matrix), axis=1, keepdims=True)
    identity = jnp.eye(size, dtype=matrix.dtype)
    augmented = jnp.concatenate([matrix, identity], axis=1) / row_scales
    return jax.lax.fori_loop(0, size, eliminate, augmented)[:, size:]


@jax.custom_jvp
@one_by_one
def _large_inverse(matrix: Matrix) -> Matrix:
    row_scales = jnp.max(jnp.abs(matrix), axis=1)
    return jnp.linalg.inv(matrix / row_scales[:, None]) / row_scales[None]


def _inverse_tangent(tangent: Matrix, inverted: Matrix, matrix: Matrix) -> Matrix:
    return -inverted @ tangent @ inverted


_large_inverse.defjvps(_inverse_tangent)


@jax.custom_jvp
def inverse_and_log_determinant(matrix: Matrix) -> tuple[Array, Array]:
    """Return the inverse and the log determinant of a positive definite matrix."""
    inverted, pivots = swept(matrix)
    return inverted, jnp.log(pivots).sum()


def _inverse_and_log_determinant_tangents(
    tangent: Matrix, outputs: tuple[Array, Array], matrix: Matrix
) -> tuple[Array, Array]:
    inverted, _ = outputs
    return _inverse_tangent(tangent, inverted, matrix), jnp.sum(inverted * tangent)


inverse_and_log_determinant.defjvps(_inverse_and_log_determinant_tangents)


@jax.custom_batching.custom_vmap
def swept(matrix: Float[Array, "p p ..."]) -> tuple[Array, Array]:
    """Return a definite matrix's inverse and pivots, by the sweep operator (Goodnight 1979).

    Each sweep is on the first row and column, which it moves to the end, so no index varies.
    Any further axes are a batch.
    """
    batch_padding = [(0, 0)] * (matrix.ndim - 2)

    def sweep(table: Array, _: None) -> tuple[Array, Array]:
        pivot = table[0, :1]
        row = jnp.concatenate([table[0, 1:], -jnp.ones_like(pivot)])
        rest = jnp.pad(table[1:, 1:], [(0, 1), (0, 1), *batch_padding])
        return rest - row[:, None] * (row / pivot)[None], pivot[0]

    table, pivots = jax.lax.scan(sweep, matrix, length=len(matrix))
    return -table, pivots


@swept.def_vmap
def _swept_batch(
    size: int, is_batched: list[bool], matrices: Array
) -> tuple[tuple[Array, Array], tuple[bool, bool]]:
    """Put the batch last, so that each vector instruction serves several matrices."""
    inverses, pivots = swept(jnp.moveaxis(matrices, 0, -1))
    outputs = jnp.moveaxis(inverses, -1, 0), jnp.moveaxis(pivots, -1, 0)
    return outputs, (True, True)
