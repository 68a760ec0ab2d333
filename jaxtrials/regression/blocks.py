"""A `vmap` in bounded memory, which skips the blocks whose results are not needed."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

_BLOCK_CELLS = 2**18  # How many numbers one block may hold at once.


def in_blocks(
    function: Callable[..., PyTree],
    arguments: tuple[PyTree, ...],
    *,
    cells: int,
    wanted: Bool[Array, " K"] | None = None,
    rarely_wanted: bool = False,
) -> PyTree:
    """Map a function over the first axis of its arguments, one block of entries at a time.

    Args:
        cells: How many numbers one call holds, which sets the size of a block.
        wanted: The entries whose results are needed. The others may come back as zeros.
        rarely_wanted: Whether to test `wanted` even where all the entries fit in one block.
    """
    n_entries = len(arguments[0])
    largest_block = max(1, _BLOCK_CELLS // cells)
    n_blocks = math.ceil(n_entries / largest_block)
    if n_blocks == 1 and not rarely_wanted:
        return jax.vmap(function)(*arguments)

    # The blocks are of equal size, so the last is filled with repeats of the last entry.
    block_size = math.ceil(n_entries / n_blocks)
    entries = np.minimum(np.arange(n_blocks * block_size), n_entries - 1)
    entries = entries.reshape(n_blocks, block_size)
    blocks = jax.tree.map(lambda values: values[entries], arguments)
    blocks_wanted = None if wanted is None else batch_maximum(jnp.any(wanted[entries], axis=1))

    compute = jax.jit(jax.vmap(function))

    def skip(*block: PyTree) -> PyTree:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(compute, *block))

    # Without the checkpoint, a gradient would keep every block's intermediate values.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def run(item: tuple[Array | None, PyTree]) -> PyTree:
        is_wanted, block = item
        if is_wanted is None:
            return compute(*block)
        return jax.lax.cond(is_wanted, compute, skip, *block)

    def joined(by_block: Array) -> Array:
        return by_block.reshape(-1, *by_block.shape[2:])[:n_entries]

    return jax.tree.map(joined, jax.lax.map(run, (blocks_wanted, blocks)))


@jax.custom_batching.custom_vmap
def batch_maximum(values: Array) -> Array:
    """Return flags or counts unchanged, but under `vmap` the largest of the batch.

    This keeps a condition the same throughout a batch. A `cond` that varies within a batch runs
    both its branches, and a loop whose length varies masks all its state at every step.
    """
    return values


@batch_maximum.def_vmap
def _batch_maximum_vmap(size: int, is_batched: list[bool], values: Array) -> tuple[Array, bool]:
    largest = jnp.max(values, axis=0) if is_batched[0] else values
    return batch_maximum(largest), False
