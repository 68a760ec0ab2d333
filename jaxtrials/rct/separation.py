"""Which patients and columns of a regression carry information, under given weights.

A small site may have no events, or be absent from a bootstrap replicate. Its coefficient then has
no estimate, but the treatment's still has.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxtrials.data.arrays import AnyArray
from jaxtrials.engine.model import Weights
from jaxtrials.engine.numerics.linalg import cross_product
from jaxtrials.regression.glm import Regression


class Support(NamedTuple):
    """What a regression can be fitted to.

    Attributes:
        kept: The patients who are in no separated level.
        null: A column of zeros for each free column of the design. For one that the earlier
            columns explain, the direction in which the coefficients can move to no effect.
        rounds: For each level, 0 or the round in which it was found separated: positive where
            all its patients had the event, negative where none did.
    """

    kept: Bool[Array, " n"]
    null: Float[Array, "k k"]
    rounds: Int[Array, " m"]

    @property
    def aliased(self) -> Bool[Array, " k"]:
        """The columns that the earlier ones explain."""
        return self.null.diagonal() != 0

    def determines(self, contrasts: AnyArray) -> AnyArray:
        """Return whether the data fix each row of `contrasts` times the coefficients."""
        slack = np.finfo(self.null.dtype).eps ** 0.35 * abs(contrasts).sum(axis=1, keepdims=True)
        return (abs(contrasts @ self.null) <= slack).all(axis=1)


class Levels(NamedTuple):
    """Sets of patients whose log odds the covariates can move while leaving all others alone.

    They are the patients above each column's least value, such as one site, and those below the
    greatest sum of each term's columns, which for a factor is its reference level.
    """

    least: Float[Array, " k"]
    sums: Float[Array, "k t"]
    greatest: Float[Array, " t"]
    rounding: Float[Array, " t"]

    def members(self, covariates: Float[Array, "n k"]) -> Bool[Array, "n k+t"]:
        """Return who is in each level, for NumPy or JAX arrays."""
        below = covariates @ self.sums < (self.greatest - self.rounding)[None]
        return covariates.__array_namespace__().concat(
            [covariates > self.least[None], below], axis=1
        )


def find_levels(covariates: Float[Array, "n k"], terms: tuple[int, ...]) -> Levels:
    """Return the levels of columns that belong to the numbered `terms`."""
    sums = jnp.asarray(np.eye(len(set(terms)))[list(terms)], covariates.dtype)
    greatest = (covariates @ sums).max(axis=0)
    # A spline's columns add up to 1 only within rounding error.
    rounding = 16 * jnp.finfo(covariates.dtype).eps * jnp.abs(greatest)
    return Levels(covariates.min(axis=0), sums, greatest, rounding)


def separate(
    members: Bool[Array, "n m"], y: Float[Array, " n"], weights: Weights
) -> tuple[Bool[Array, " n"], Int[Array, " m"]]:
    """Set aside each level whose patients all have one outcome, until there is no other."""
    counted = members.astype(weights.dtype)

    def sweep(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        kept, rounds, number = state
        present = jnp.where(kept & (weights > 0), weights, 0)
        some, none = (present * (y > 0.5)) @ counted > 0, (present * (y < 0.5)) @ counted > 0
        found = some != none
        rounds = jnp.where(found, jnp.where(some, number, -number), rounds)
        kept &= ~jnp.any(members & found[None], axis=1)
        return kept, rounds, jnp.where(jnp.any(found), number + 1, 0)

    start = jnp.ones(len(y), bool), jnp.zeros(members.shape[1], jnp.int32), jnp.int32(1)
    return jax.lax.while_loop(lambda state: state[2] > 0, sweep, start)[:2]


def null_space(columns: Float[Array, "n k"], weights: Weights) -> Float[Array, "k k"]:
    """Return `Support.null` for standardised columns, by elimination in their order."""
    columns, weights = jax.lax.stop_gradient((columns, weights))
    size = columns.shape[1]
    tiny, rows = jnp.finfo(columns.dtype).eps ** 0.65 * jnp.sum(weights), jnp.arange(size)

    def eliminate(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        table, free = state
        usable = table[k, k] > tiny
        pivot_row = table[k][None] / jnp.where(usable, table[k, k], 1)
        swept = jnp.where(rows[:, None] == k, pivot_row, table - table[:, k, None] * pivot_row)
        return jnp.where(usable, swept, table), free | (usable & (rows == k))

    start = cross_product(columns, columns, weights), jnp.zeros(size, bool)
    table, free = jax.lax.fori_loop(0, size, eliminate, start)
    return (jnp.eye(size, dtype=table.dtype) - table * free[:, None]) * ~free[None]


def pinned(
    regression: Regression, weights: Weights, aliased: Bool[Array, " k"]
) -> tuple[Regression, Weights]:
    """Add a row for each aliased column that holds its coefficient at 0 and changes no fit."""
    columns, y = regression.columns, regression.y
    extended = type(regression)(
        jnp.concatenate([columns, jnp.eye(len(aliased), dtype=columns.dtype)]),
        jnp.concatenate([y, regression.response(jnp.zeros_like(columns[0]))]),
    )
    return extended, jnp.concatenate([weights, aliased * jax.lax.stop_gradient(jnp.sum(weights))])
