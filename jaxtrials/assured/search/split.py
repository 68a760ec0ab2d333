"""Dealing patients at random into parts, whatever the order, units or grouping of the rows."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, UInt32

from jaxtrials.data.trial import Trial
from jaxtrials.engine.resampling.splitmix import words

_DRAWS = 16


def deal(trial: Trial, seed: UInt32[Array, " 2"], parts: int) -> Float[Array, "parts n"]:
    """Return the share of each row's patients in each part.

    Each patient, or each cluster, gets an independent draw, found by rank. Identical patients
    are dealt one by one and their rows share the outcome. To keep them together would make the
    part a function of x, which biases the u,v identities where x is a count or is rounded.
    """
    rows, weights = len(trial.y), trial.weights
    group = _distinct(trial) if trial.cluster is None else trial.cluster
    size = jax.ops.segment_sum(weights, group, rows)
    rank = jnp.maximum(jnp.cumsum(size > 0) - 1, 0)[group]
    patients = jnp.where((size > 0) & (trial.cluster is None), size, 1)[group]

    bits = words(seed, _DRAWS * rank[:, None] + jnp.arange(_DRAWS)[None])
    drawn = (bits % parts)[None] == jnp.arange(parts, dtype=bits.dtype)[:, None, None]
    counted = jnp.clip(patients[:, None] - jnp.arange(_DRAWS)[None], 0, 1)
    dealt = jnp.minimum(patients, _DRAWS)
    shares = jnp.sum(drawn * counted[None], axis=2) / dealt[None]
    # A larger group takes its first draws, shrunk to the variance of dealing all its patients.
    shrink = jnp.sqrt(dealt / patients)[None]
    return shrink * shares + (1 - shrink) / parts


def _distinct(trial: Trial) -> Array:
    """Number the distinct pairs (x, y), from the far end of the standard side."""
    x, y = trial.allocation.sign * trial.x, trial.allocation.sign * trial.y
    x, y, order = jax.lax.sort((x, y, jnp.arange(len(x))), num_keys=2)
    is_new = jnp.append(False, (x[1:] != x[:-1]) | (y[1:] != y[:-1]))
    return jnp.zeros_like(order).at[order].set(jnp.cumsum(is_new, dtype=order.dtype))
