"""Running many replicates in bounded memory: in batches, on all cores, or over a mesh."""

import functools
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array

from jaxtrials.data import AnyArray, InputError
from jaxtrials.engine.compiled import Compiled
from jaxtrials.engine.display import progress
from jaxtrials.engine.runtime.partitioned import Partitioned
from jaxtrials.engine.runtime.tracing import transforming
from jaxtrials.engine.runtime.tuning import batch_size
from jaxtrials.engine.status import WORTH_RETRYING

_CALL_CELLS = 2**25  # A call this large takes a fraction of a second.

Replicate = Callable[[Any, Array], Any]


def run_replicates(
    replicate: Replicate,
    arguments: Any,
    indices: np.ndarray,
    cost: int,
    label: str,
    batch: int | None = None,
    mesh: Mesh | None = None,
    work: str = "replicates",
) -> Any:
    """Return `replicate(arguments, index)` for each index, stacked along a first axis.

    `replicate` must be a module-level function, so that its compiled code is found again.
    `work` chooses among the options in `tuning`.
    """
    if mesh is not None and not isinstance(mesh, Mesh):
        raise InputError(f"mesh is {mesh!r}. Make one with jax.make_mesh.")
    batch = batch or batch_size(cost)
    devices = 1 if mesh is None else mesh.size
    batches = -(-len(indices) // (batch * devices))
    run_batches = _FOR_WORK[work].for_loop()
    if transforming():
        grid = np.resize(indices, (devices, batches, batch)).astype(np.uint32)
        return _joined([run_batches(replicate, arguments, grid, None, mesh)], len(indices), jnp)

    workers = _cores() if mesh is None and jax.default_backend() == "cpu" else 1
    capacity = max(1, min(64, _CALL_CELLS // (batch * cost)))
    per_call = -(-batches // (workers * -(-batches // (workers * capacity))))
    calls = np.resize(indices, (-(-batches // per_call), devices, per_call, batch))
    if mesh is not None:  # Host arrays are the same on every process, so JAX replicates them.
        arguments = jax.tree.map(lambda a: _on_host(a) if eqx.is_array(a) else a, arguments)

    def run(call: np.ndarray, count: int = per_call) -> Any:
        # One shape serves any number of replicates: only `per_call` of the batches are run.
        grid = np.zeros((devices, capacity, batch), np.uint32)
        grid[:, :per_call] = call
        results = run_batches(replicate, arguments, grid, np.int32(count), mesh)
        return jax.tree.map(lambda array: array[:, :per_call], results)

    run(calls[0], 0)  # Compiles once, and here, where Ctrl-C and errors reach the caller.
    parts = []
    with progress(label, len(calls)) as advance:
        for part in on_all_cores(run, calls, workers):
            parts.append(part)
            advance(1)
    return _joined(parts, len(indices), np)


def on_all_cores(function: Callable[[Any], Any], items: Any, workers: int = 0) -> Iterator[Any]:
    """Map over threads. What has not begun is cancelled by an error, or by Ctrl-C."""
    with ThreadPoolExecutor(workers or _cores()) as pool:
        yield from pool.map(function, items)


def with_retries(
    run: Callable[[Any, np.ndarray], tuple[Any, AnyArray]], models: Iterable[Any], count: int
) -> tuple[Any, AnyArray]:
    """Return the values and statuses of the first model, and of each surer one where that fails."""
    fast, *surer = models
    results = run(fast, np.arange(count))
    for model in surer:
        if (failed := np.flatnonzero(np.isin(results[1], WORTH_RETRYING))).size:
            for old, new in zip(*map(jax.tree.leaves, (results, run(model, failed))), strict=True):
                old[failed] = new
    return results


def _run_batches(
    replicate: Replicate, arguments: Any, grid: Array, count: Array | None, mesh: Mesh | None
) -> Any:
    """Run a grid of indices with axes (device, batch, replicate), up to `count` batches each."""

    def on_device(parts: Partitioned, grid: Array, count: Array | None) -> Any:
        one_batch = jax.vmap(functools.partial(replicate, parts.open()))
        if count is None:
            results = jax.lax.map(one_batch, grid[0])
        else:
            results = _map_first(one_batch, grid[0], count)
        if mesh is None:
            return jax.tree.map(lambda array: array[None], results)
        return jax.lax.all_gather(results, mesh.axis_names)

    if mesh is None:
        return on_device(Partitioned(arguments), grid, count)
    mesh = Mesh(mesh.devices, mesh.axis_names)  # With automatic axes, whatever the caller's are.
    whole, split = PartitionSpec(), PartitionSpec(mesh.axis_names)
    specs: Any = {"in_specs": (whole, split, whole), "out_specs": whole}
    sharded = jax.shard_map(on_device, mesh=mesh, check_vma=False, **specs)
    return sharded(Partitioned(arguments), grid, count)


_FOR_WORK = {work: Compiled(_run_batches, work) for work in ("replicates", "trials")}


def _map_first(function: Callable[[Array], Any], grid: Array, count: Array) -> Any:
    """Like `lax.map` over the first `count` rows, where `count` need not be static."""
    function = jax.jit(function)  # So that it is traced once, for its shapes and for the loop.
    shapes = jax.eval_shape(function, grid[0])
    empty = jax.tree.map(lambda shape: jnp.zeros((len(grid), *shape.shape), shape.dtype), shapes)

    def fill(row: Array, results: Any) -> Any:
        return jax.tree.map(lambda old, new: old.at[row].set(new), results, function(grid[row]))

    return jax.lax.fori_loop(0, count, fill, empty)


def _joined(parts: list[Any], count: int, xp: Any) -> Any:
    def join(*arrays: Any) -> Any:
        return xp.concatenate([array.reshape(-1, *array.shape[3:]) for array in arrays])[:count]

    return jax.tree.map(join, *parts)


def _on_host(array: Any) -> np.ndarray:
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        raise TypeError("Pass jax.random.key_data(key): a typed key has no host form.")
    return np.asarray(array)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
