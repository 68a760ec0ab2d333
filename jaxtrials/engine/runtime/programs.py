"""Finding compiled code again, and keeping no more than a bounded amount of it."""

import gc
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxtrials.engine.runtime.disk import Digest, kept_on_disk
from jaxtrials.engine.runtime.functions import FrozenFunction, require_unchanged
from jaxtrials.engine.runtime.partitioned import Partitioned
from jaxtrials.engine.runtime.tracing import Program, is_double, trace
from jaxtrials.engine.runtime.tuning import options_for
from jaxtrials.engine.runtime.user_code import (
    code_without_fingerprint,
    user_code,
)

Runner = Callable[[list[Any]], Partitioned]  # Takes the `numbers` of partitioned arguments.

# A program takes hundreds of memory maps, and Linux ends a process that asks for over 65,530.
MOST_MAPS = 45_000


class Recent:
    """A cache of the values most recently used, which threads can share."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.lock = threading.Lock()
        # Each entry holds its own key beside the value, as that object is quick to compare.
        self.entries: OrderedDict[Hashable, tuple[Hashable, Any]] = OrderedDict()

    def get(self, key: Hashable) -> Any:
        """Return the value, or None."""
        with self.lock:
            entry = self.entries.get(key)
            if entry is None:
                return None
            stored_key, value = entry
            self.entries.move_to_end(stored_key)
            return value

    def put(self, key: Hashable, value: Any) -> Any:
        """Keep the value, and return it. If memory maps are running out, drop half the entries."""
        is_crowded = memory_maps() > MOST_MAPS
        with self.lock:
            self.entries.setdefault(key, (key, value))
            limit = self.size
            if is_crowded:
                limit = min(limit, len(self.entries) // 2 + 1)
            while len(self.entries) > limit:
                self.entries.popitem(last=False)

        if is_crowded:
            gc.collect()
        return value


def memory_maps() -> int:
    """Return how many memory maps this process has, or 0 where the system does not say."""
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return 0


# The library's programs are kept apart, so that a run of new functions does not push them out.
BUILT_IN = Recent(size=192)
USERS = Recent(size=48)


def runner(run: Callable[..., PyTree], parts: Partitioned, work: str | None) -> Runner:
    """Return compiled code for `run` on arguments like these.

    `work` chooses among the compiler options in `tuning`. It is None under a transformation.
    """
    array_types = tuple(
        (getattr(number, "shape", None), getattr(number, "dtype", None)) for number in parts.numbers
    )
    key: Hashable | None = run, work, is_double(), parts.static, array_types
    try:
        cached = BUILT_IN.get(key) or USERS.get(key)
        if cached is not None:
            return cached
    except (TypeError, ValueError):  # A user's model holds something that cannot be compared.
        key = None

    arguments = parts.open()
    if key is None or user_code(arguments):
        return _runner_for_user_code(run, parts, work, key)

    compiled = _jitted(_taking_numbers(run, parts.static), run, work, identity=parts.static)
    cache = USERS if _has_frozen_functions(arguments) else BUILT_IN
    return cache.put(key, compiled)


def _runner_for_user_code(
    run: Callable[..., PyTree], parts: Partitioned, work: str | None, key: Hashable | None
) -> Runner:
    """Trace `run`, and find compiled code by the trace, since a user's class can read anything."""
    arguments = parts.open()
    require_unchanged(arguments)
    program, constants = trace(_taking_numbers(run, parts.static), parts.numbers)
    compiled = _compiled_program(program, run, work)
    output_structure = program.outputs

    def with_constants(numbers: list[Any]) -> Partitioned:
        return output_structure.unflatten(compiled(constants, jax.tree.leaves(numbers)))

    # The next call can skip the trace only if fingerprints in the key cover all the user's code.
    has_tracers = any(isinstance(constant, jax.core.Tracer) for constant in constants)
    if key is not None and not has_tracers and not code_without_fingerprint(arguments):
        USERS.put(key, with_constants)
    return with_constants


def _compiled_program(
    program: Program, run: Callable[..., PyTree], work: str | None
) -> Callable[..., list[Any]]:
    """Return compiled code that takes a program's constants and arguments, and returns a list.

    Its arguments and outputs are flat, since programs that share a digest may differ in the
    structure of either.
    """
    key = program.digest, work, is_double()
    cached = USERS.get(key)
    if cached is not None:
        return cached

    flat_structure = jax.tree.structure([0] * program.outputs.num_leaves)
    flat_program = program._replace(outputs=flat_structure)

    def run_program(*constants_and_arguments: Any) -> list[Any]:
        return flat_program(*constants_and_arguments)

    return USERS.put(key, _jitted(run_program, run, work, identity=Digest(program.digest)))


def _taking_numbers(run: Callable[..., PyTree], static: Any) -> Runner:
    """Return `run` as a function of its arguments' numbers alone, with its results partitioned."""

    def on_numbers(numbers: list[Any]) -> Partitioned:
        parts = promoted(Partitioned.tree_unflatten(static, numbers))
        return Partitioned(run(*parts.open()))

    return on_numbers


def _jitted(
    function: Callable[..., Any], run: Callable[..., PyTree], work: str | None, identity: object
) -> Callable[..., Any]:
    """Compile a `function` that stands for `run`. With `identity`, `run` determines its code."""
    function.__name__ = run.__name__
    if work is None:
        return jax.jit(function)

    def make_jitted() -> jax.stages.Wrapped:
        return jax.jit(function, compiler_options=options_for(work))

    # The name of a local function does not determine its code, so it cannot be a key on disk.
    if "<" in run.__qualname__:
        return make_jitted()
    return kept_on_disk(make_jitted, identity=(run.__module__, run.__qualname__, work, identity))


def _has_frozen_functions(tree: PyTree) -> bool:
    def is_frozen(node: object) -> bool:
        return type(node) is FrozenFunction

    return any(is_frozen(node) for node in jax.tree.leaves(tree, is_leaf=is_frozen))


def promoted(tree: PyTree) -> PyTree:
    """Return a tree with every array of floats in the working precision."""

    def promote(leaf: Any) -> Any:
        is_float = eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)
        return jnp.asarray(leaf, float) if is_float else leaf

    return jax.tree.map(promote, tree)
