"""XLA options and batch sizes. They change speed, and no setting of the user's."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

# YNNPACK's kernels are several times slower on long, thin products and on small sums.
_PLAIN_KERNELS = {"xla_cpu_experimental_ynn_fusion_type": ""}
# But they are the faster where a batch of weights meets one matrix.
_BATCH_KERNELS = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}
# Reusing buffers matters more than running kernels side by side: it more than halves the memory.
_LEAST_MEMORY = {"xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"}
# Where they still exist, the older emitters compile a third faster, but scatter more slowly.
_QUICK_TO_COMPILE = {"xla_cpu_use_fusion_emitters": False}
# Plain sums need fewer kernels than sums in a tree, and in float64 they are precise enough.
_ONE_THREAD = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter",
}
_WIDE = {"xla_cpu_prefer_vector_width": 512}  # Where the processor has such vectors.
# Level 0 compiles three times as fast again, but it rounds differently. Rebuilding a program once
# it is reused would then give two answers for one key.
_LIGHT = {"xla_backend_optimization_level": 1, "xla_cpu_parallel_codegen_split_count": 4}

# Too little work to be worth waking a second thread.
_SMALL = {**_PLAIN_KERNELS, **_LEAST_MEMORY, **_QUICK_TO_COMPILE, **_ONE_THREAD, **_LIGHT}
# The compiler's options for each kind of work.
OPTIONS: dict[str, dict[str, Any]] = {
    "general": {**_PLAIN_KERNELS, **_LEAST_MEMORY, **_QUICK_TO_COMPILE},
    "small": _SMALL,
    # Run many times over, by threads that already keep every core busy.
    "replicates": {**_BATCH_KERNELS, **_LEAST_MEMORY, **_ONE_THREAD, **_WIDE},
    # A replicate that is a whole fit takes longer to compile than to run some thousands of times.
    "trials": {**_SMALL, **_WIDE},
}

SMALL_TRIAL = 20_000  # Rows.
_BATCH_CELLS = 2**16  # A batch of this many numbers stays in a core's cache.
_LARGEST_BATCH = 64  # Replicates.
_ACCELERATOR_FACTOR = 2**8  # An accelerator takes batches so many times as large.


def options_for(work: str) -> dict[str, Any]:
    """Return the options for a kind of work, less any that this version of XLA does not know."""
    options = OPTIONS[work]
    if _xla_accepts(*options.items()):
        return options
    return dict(option for option in options.items() if _xla_accepts(option))


@functools.cache
def _xla_accepts(*options: tuple[str, Any]) -> bool:
    empty_program = jax.jit(lambda: None)
    try:
        empty_program.lower().compile(dict(options))
    except jax.errors.JaxRuntimeError:
        return False
    return True


def batch_size(cost: int) -> int:
    """Return how many replicates to vectorise at once, given how many numbers each holds."""
    factor = 1 if jax.default_backend() == "cpu" else _ACCELERATOR_FACTOR
    within_cache = min(_LARGEST_BATCH * factor, _BATCH_CELLS * factor // cost)
    # Beyond the cache, a few replicates can still share each pass over the data.
    beyond_cache = min(4, 8 * _BATCH_CELLS // cost)
    return max(1, within_cache, beyond_cache)


def computed_once(tree: PyTree) -> PyTree:
    """Return traced arrays behind a condition that always holds, which XLA cannot fuse across.

    It would otherwise copy a random generator into every kernel that reads its draws.
    """
    always = jax.lax.optimization_barrier(True)
    return jax.lax.cond(always, lambda: tree, lambda: jax.tree.map(jnp.zeros_like, tree))
