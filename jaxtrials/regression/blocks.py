"""Mapping in bounded memory, without the work that nobody wants."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

_BLOCK_CELLS = 2**18


def in_blocks(
    function: Callable[..., Any],
    arguments: tuple[Any, ...],
    cells: int,
    wanted: Bool[Array, " K"] | None = None,
    *,
    rare_cost: int = 0,
) -> Any:
    """Map over the arguments' first axis, given the numbers that one call holds.

    Entries that are not `wanted` may come back as zeros. A `rare_cost` says that each call holds
    that many times more, and is so rarely wanted that even a single block is worth skipping.
    """
    count, batched = len(arguments[0]), jax.vmap(function)
    blocks = -(-count // max(1, _BLOCK_CELLS // (cells * max(rare_cost, 1))))
    if blocks == 1 and not rare_cost:
        return batched(*arguments)
    size = -(-count // blocks)
    indices = np.minimum(np.arange(blocks * size), count - 1).reshape(blocks, size)
    grouped = jax.tree.map(lambda values: values[indices], arguments)
    batched = jax.jit(batched)

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def run(block: tuple[Any, Any]) -> Any:
        needed, own = block
        if needed is None:
            return batched(*own)
        shapes = jax.eval_shape(batched, *own)
        return jax.lax.cond(needed, batched, lambda *_: jax.tree.map(jnp.zeros_like, shapes), *own)

    needed = None if wanted is None else batch_maximum(jnp.any(wanted[indices], axis=1))
    results = jax.lax.map(run, (needed, grouped))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], results)


@jax.custom_batching.custom_vmap
def batch_maximum(values: Array) -> Array:
    """Return flags or counts unchanged, but under `vmap` the largest of the batch.

    A `cond` that varies within a batch runs both its branches, and a loop masks all its state.
    """
    return values


@batch_maximum.def_vmap
def _(size: int, batched: list[bool], values: Array) -> tuple[Array, bool]:
    return batch_maximum(jnp.max(values, axis=0) if batched[0] else values), False
