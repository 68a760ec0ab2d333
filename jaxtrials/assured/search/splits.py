"""The random split of patients into those who train a search and those who stop it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from jaxtrials.data import AnyArray, Trial
from jaxtrials.engine.resampling.splitmix import words

# The most patients of one group that are dealt one by one.
_MOST_DRAWS = 16


class Roles(NamedTuple):
    """Which parts train each search, and which stop it.

    Each field is a matrix of 0 and 1, with a row for each search and a column for each part.
    """

    training: AnyArray
    held_out: AnyArray


def single_search(parts: int) -> Roles:
    """Return the roles for one search, which the first part stops and the rest train."""
    held_out = np.eye(1, parts)
    return Roles(training=1 - held_out, held_out=held_out)


def search_per_fold(folds: int) -> Roles:
    """Return the roles for a search without each fold: the next one stops it, the rest train it."""
    left_out = np.eye(folds)
    held_out = np.roll(left_out, 1, axis=1)
    return Roles(training=1 - held_out - left_out, held_out=held_out)


class Splits(NamedTuple):
    """Each row's share in each part, and its weights in training and in stopping each search."""

    shares: Float[Array, "parts n"]
    training: Float[Array, "searches n"]
    held_out: Float[Array, "searches n"]


def split(trial: Trial, seed: UInt32[Array, " 2"], roles: Roles) -> Splits:
    """Deal the patients into parts, and give each part its role in each search."""
    shares = deal(trial, seed, parts=roles.training.shape[1])
    weights = shares * trial.weights[None]
    return Splits(
        shares=shares, training=roles.training @ weights, held_out=roles.held_out @ weights
    )


def deal(trial: Trial, seed: UInt32[Array, " 2"], parts: int) -> Float[Array, "parts n"]:
    """Return the share of each row's patients in each part.

    Each patient, or each cluster, gets an independent draw. The draws are indexed by rank, so
    they do not depend on the order of the rows. Patients with the same x and y form a group: they
    are dealt one by one, and all the group's rows get the resulting shares. To keep them together
    would make the part a function of x, which biases the u,v identities where x is a count or is
    rounded.
    """
    group = _number_distinct_pairs(trial) if trial.cluster is None else trial.cluster
    group_size = jax.ops.segment_sum(trial.weights, group, num_segments=len(trial.y))
    is_occupied = group_size > 0
    rank = jnp.maximum(jnp.cumsum(is_occupied) - 1, 0)[group]

    # A cluster is dealt whole, as one unit.
    is_dealt_singly = is_occupied & (trial.cluster is None)
    units = jnp.where(is_dealt_singly, group_size, 1)[group]

    draw_index = jnp.arange(_MOST_DRAWS)[None]
    random_words = words(seed, _MOST_DRAWS * rank[:, None] + draw_index)
    drawn_part = random_words % parts
    part_index = jnp.arange(parts, dtype=random_words.dtype)[:, None, None]
    is_in_part = drawn_part[None] == part_index  # Its axes are the part, the row and the draw.

    # A group uses one draw for each unit, and part of one for a fraction of a unit.
    draw_weight = jnp.clip(units[:, None] - draw_index, 0, 1)
    units_drawn = jnp.minimum(units, _MOST_DRAWS)
    shares = jnp.sum(is_in_part * draw_weight[None], axis=2) / units_drawn[None]

    # A larger group's shares are shrunk towards equal ones, to the variance of dealing it all.
    shrinkage = jnp.sqrt(units_drawn / units)[None]
    return shrinkage * shares + (1 - shrinkage) / parts


def _number_distinct_pairs(trial: Trial) -> Int[Array, " n"]:
    """Number the distinct pairs (x, y), from the far end of the standard side."""
    # This sorts by x itself, since subtracting the cutoff could round two values into one.
    sign = trial.allocation.sign
    rows = jnp.arange(len(trial.y))
    x, y, order = jax.lax.sort((sign * trial.x, sign * trial.y, rows), num_keys=2)

    differs_from_previous = (x[1:] != x[:-1]) | (y[1:] != y[:-1])
    numbers = jnp.cumsum(jnp.append(False, differs_from_previous), dtype=order.dtype)
    return jnp.zeros_like(order).at[order].set(numbers)
