"""Running many replicates in bounded memory: in batches, on all cores, or over a mesh.

A batch of replicates is vectorised by `vmap`. One call of compiled code runs a grid of them, whose
axes are (device, batch, replicate). Threads share out the calls.
"""

import functools
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from types import ModuleType
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, PyTree

from jaxtrials.data import AnyArray, InputError
from jaxtrials.engine.compiled import Compiled
from jaxtrials.engine.progress import progress
from jaxtrials.engine.runtime.partitioned import Partitioned
from jaxtrials.engine.runtime.tracing import transforming
from jaxtrials.engine.runtime.tuning import batch_size
from jaxtrials.engine.status import WORTH_RETRYING

_CELLS_PER_CALL = 2**25  # A call this large takes a fraction of a second.
_MOST_BATCHES_PER_CALL = 64

Replicate = Callable[[PyTree, Array], PyTree]  # From the arguments and an index to the results.


def run_replicates(
    replicate: Replicate,
    arguments: PyTree,
    indices: np.ndarray,
    cost: int,
    label: str,
    batch: int | None = None,
    mesh: Mesh | None = None,
    work: str = "replicates",
) -> PyTree:
    """Return `replicate(arguments, index)` for each index, stacked along a first axis.

    Args:
        replicate: A module-level function, so that its compiled code is found again.
        cost: About how many numbers one replicate holds in memory.
        label: The title of the progress bar.
        batch: How many replicates to vectorise at once. By default it follows from `cost`.
        mesh: The devices to share the replicates among.
        work: Which of the compiler options in `tuning` to use.
    """
    if mesh is not None and not isinstance(mesh, Mesh):
        raise InputError(f"mesh is {mesh!r}. Make one with jax.make_mesh.")
    batch = batch or batch_size(cost)
    n_devices = 1 if mesh is None else mesh.size
    n_batches = _divide_rounding_up(len(indices), batch * n_devices)
    run_batches = _FOR_WORK[work].for_loop()

    if transforming():
        grid = np.resize(indices, (n_devices, n_batches, batch)).astype(np.uint32)
        results = run_batches(replicate, arguments, grid, None, mesh)
        return _joined([results], len(indices), jnp)

    n_threads = _cores() if mesh is None and jax.default_backend() == "cpu" else 1
    capacity = max(1, min(_MOST_BATCHES_PER_CALL, _CELLS_PER_CALL // (batch * cost)))
    batches_per_call = _batches_per_call(n_batches, n_threads, capacity)
    n_calls = _divide_rounding_up(n_batches, batches_per_call)
    indices_by_call = np.resize(indices, (n_calls, n_devices, batches_per_call, batch))
    if mesh is not None:  # Host arrays are the same on every process, so JAX replicates them.
        arguments = jax.tree.map(_on_host, arguments)

    def run_call(call_indices: np.ndarray, n_to_run: int = batches_per_call) -> PyTree:
        # The grid always has its full capacity, so one compilation serves any number of replicates.
        grid = np.zeros((n_devices, capacity, batch), np.uint32)
        grid[:, :batches_per_call] = call_indices
        results = run_batches(replicate, arguments, grid, np.int32(n_to_run), mesh)
        return jax.tree.map(lambda array: array[:, :batches_per_call], results)

    # Compile once, and in this thread, where Ctrl-C and errors reach the caller.
    run_call(indices_by_call[0], n_to_run=0)

    results_by_call = []
    with progress(label, n_calls) as advance:
        for results in on_all_cores(run_call, indices_by_call, n_threads):
            results_by_call.append(results)
            advance(1)
    return _joined(results_by_call, len(indices), np)


def on_all_cores(
    function: Callable[[Any], Any], items: Iterable[Any], workers: int = 0
) -> Iterator[Any]:
    """Map over threads. What has not begun is cancelled by an error, or by Ctrl-C."""
    with ThreadPoolExecutor(workers or _cores()) as pool:
        yield from pool.map(function, items)


def with_retries(
    run: Callable[[Any, np.ndarray], tuple[PyTree, AnyArray]], models: Iterable[Any], count: int
) -> tuple[PyTree, AnyArray]:
    """Run `count` replicates with the first model, and retry failures with each of the others.

    `run(model, indices)` returns those replicates' values and statuses, and so does this.
    """
    first_model, *retry_models = models
    values, statuses = run(first_model, np.arange(count))

    for model in retry_models:
        failed = np.flatnonzero(np.isin(statuses, WORTH_RETRYING))
        if failed.size == 0:
            break
        arrays = jax.tree.leaves((values, statuses))
        retried_arrays = jax.tree.leaves(run(model, failed))
        for array, retried in zip(arrays, retried_arrays, strict=True):
            array[failed] = retried
    return values, statuses


def _batches_per_call(n_batches: int, n_threads: int, capacity: int) -> int:
    """Share the batches evenly, in the fewest rounds of one call for each thread."""
    n_rounds = _divide_rounding_up(n_batches, n_threads * capacity)
    return _divide_rounding_up(n_batches, n_threads * n_rounds)


def _divide_rounding_up(numerator: int, denominator: int) -> int:
    return -(-numerator // denominator)


def _run_batches(
    replicate: Replicate, arguments: PyTree, grid: Array, count: Array | None, mesh: Mesh | None
) -> PyTree:
    """Run the first `count` batches of each device's part of the grid, or with None all of them."""

    def on_device(parts: Partitioned, own_grid: Array, count: Array | None) -> PyTree:
        run_batch = jax.vmap(functools.partial(replicate, parts.open()))
        batches = own_grid[0]
        if count is None:
            results = jax.lax.map(run_batch, batches)
        else:
            results = _map_first(run_batch, batches, count)

        if mesh is None:
            return jax.tree.map(lambda array: array[None], results)
        return jax.lax.all_gather(results, mesh.axis_names)

    if mesh is None:
        return on_device(Partitioned(arguments), grid, count)

    mesh = Mesh(mesh.devices, mesh.axis_names)  # With automatic axes, whatever the caller's are.
    replicated = PartitionSpec()
    split = PartitionSpec(mesh.axis_names)
    on_mesh = jax.shard_map(
        on_device,
        mesh=mesh,
        in_specs=(replicated, split, replicated),
        out_specs=replicated,
        check_vma=False,
    )
    return on_mesh(Partitioned(arguments), grid, count)


_FOR_WORK = {work: Compiled(_run_batches, work) for work in ("replicates", "trials")}


def _map_first(function: Callable[[Array], PyTree], rows: Array, count: Array) -> PyTree:
    """Like `lax.map` over the first `count` rows, where `count` need not be static."""
    function = jax.jit(function)  # So that it is traced once, for its shapes and for the loop.

    def zeros_for_all_rows(result: jax.ShapeDtypeStruct) -> Array:
        return jnp.zeros((len(rows), *result.shape), result.dtype)

    def fill_row(row: Array, results: PyTree) -> PyTree:
        row_results = function(rows[row])
        return jax.tree.map(lambda array, value: array.at[row].set(value), results, row_results)

    zeros = jax.tree.map(zeros_for_all_rows, jax.eval_shape(function, rows[0]))
    return jax.lax.fori_loop(0, count, fill_row, zeros)


def _joined(results_by_call: list[PyTree], count: int, xp: ModuleType) -> PyTree:
    """Flatten the grids' three axes into one, and keep the first `count` replicates."""

    def join(*arrays: AnyArray) -> AnyArray:
        flattened = [array.reshape(-1, *array.shape[3:]) for array in arrays]
        return xp.concatenate(flattened)[:count]

    return jax.tree.map(join, *results_by_call)


def _on_host(leaf: Any) -> Any:
    """Return an array as a NumPy one, and any other leaf as it is."""
    if not eqx.is_array(leaf):
        return leaf
    if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        raise TypeError("Pass jax.random.key_data(key): a typed key has no host form.")
    return np.asarray(leaf)


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
