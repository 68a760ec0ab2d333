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
    rarely: bool = False,
) -> Any:
    """Map over the arguments' first axis, given the numbers that one call holds.

    Entries that are not `wanted` may come back as zeros. If they are `rarely` wanted, it is
    worth asking even where all fit in one block.
    """
    count, batched = len(arguments[0]), jax.vmap(function)
    blocks = -(-count // max(1, _BLOCK_CELLS // cells))
    if blocks == 1 and not rarely:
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

    needed = None if wanted is None else _in_any_batch(jnp.any(wanted[indices], axis=1))
    results = jax.lax.map(run, (needed, grouped))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], results)


@jax.custom_batching.custom_vmap
def _in_any_batch(flags: Array) -> Array:
    """Pool flags over `vmap`, under which a `cond` that varies would run both its branches."""
    return flags


@_in_any_batch.def_vmap
def _(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return _in_any_batch(jnp.any(flags, axis=0) if batched[0] else flags), False
