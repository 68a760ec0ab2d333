"""Finding compiled code again, and keeping no more than a bounded amount of it."""

import functools
import gc
import threading
from collections import OrderedDict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxtrials.engine.runtime import functions
from jaxtrials.engine.runtime.disk import Digest, kept_on_disk
from jaxtrials.engine.runtime.functions import FrozenFunction, Function, has_fingerprint
from jaxtrials.engine.runtime.partitioned import Partitioned
from jaxtrials.engine.runtime.tracing import is_double, trace
from jaxtrials.engine.runtime.tuning import options_for

Runner = Callable[[list[Any]], Partitioned]  # Takes the arguments' numbers.


class Recent:
    """A cache of the values last used."""

    def __init__(self, size: int) -> None:
        self.size, self.lock = size, threading.Lock()
        self.entries: OrderedDict[Any, tuple[Any, Any]] = OrderedDict()

    def get(self, key: Any) -> Any:
        """Return the value, or None."""
        with self.lock:
            if (entry := self.entries.get(key)) is None:
                return None
            self.entries.move_to_end(entry[0])  # The very key, which is quick to compare.
            return entry[1]

    def put(self, key: Any, value: Any) -> Any:
        """Keep the value, and return it."""
        is_crowded = memory_maps() > MOST_MAPS
        with self.lock:
            self.entries.setdefault(key, (key, value))
            room = min(self.size, len(self.entries) // 2 + 1) if is_crowded else self.size
            while len(self.entries) > room:
                self.entries.popitem(last=False)
        if is_crowded:
            gc.collect()
        return value


def memory_maps() -> int:
    """Return how many this process has, or 0 where the system does not say."""
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return 0


# A program takes hundreds of memory maps, and Linux ends a process that asks for over 65,530.
MOST_MAPS = 45_000
# The library's own are kept apart, so that a run of new functions does not push them out.
BUILT_IN, USERS = Recent(192), Recent(48)


def runner(run: Callable[..., Any], parts: Partitioned, work: str | None) -> Runner:
    """Return compiled code for `run` on arguments like these, with the options for any `work`."""
    types = tuple((getattr(n, "shape", None), getattr(n, "dtype", None)) for n in parts.numbers)
    key: Any = run, work, is_double(), parts.static, types
    try:
        if found := BUILT_IN.get(key) or USERS.get(key):
            return found
    except (TypeError, ValueError):  # A user's model holds something that cannot be compared.
        key = None
    static, tree = parts.static, parts.open()

    def on_numbers(numbers: list[Any]) -> Any:
        return Partitioned(run(*promoted(Partitioned.tree_unflatten(static, numbers)).open()))

    def jitted(function: Callable[..., Any], identity: Any) -> Any:
        function.__name__ = run.__name__
        if work is None:
            return jax.jit(function)
        built = functools.partial(jax.jit, function)
        if "<" in run.__qualname__:  # A local function's name does not settle its code.
            return built(compiler_options=options_for(work))
        whose = run.__module__, run.__qualname__, work, identity
        return kept_on_disk(lambda: built(compiler_options=options_for(work)), whose)

    if key and not user_code(tree):
        leaves = jax.tree.leaves(tree, is_leaf=lambda node: type(node) is FrozenFunction)
        has_functions = any(type(node) is FrozenFunction for node in leaves)
        return (USERS if has_functions else BUILT_IN).put(key, jitted(on_numbers, static))

    # A user's class can read anything, so the code is known by the trace of the whole.
    functions.require_unchanged(tree)
    program, constants = trace(on_numbers, parts.numbers)
    flat = program._replace(outputs=jax.tree.structure([0] * program.outputs.num_leaves))
    name, outputs = (program.digest, work, is_double()), program.outputs
    code = USERS.get(name) or USERS.put(name, jitted(lambda *given: flat(*given), Digest(name[0])))

    def with_constants(numbers: list[Any]) -> Any:
        return outputs.unflatten(code(constants, numbers))

    is_lasting = not any(isinstance(constant, jax.core.Tracer) for constant in constants)
    if key and is_lasting and not code_without_fingerprint(tree):
        USERS.put(key, with_constants)
    return with_constants


def user_code(tree: Any) -> list[Any]:
    """Return the outermost parts of a tree that run a user's code, apart from frozen functions."""
    return [*filter(is_user_defined, jax.tree.leaves(tree, is_leaf=is_user_defined))]


def code_without_fingerprint(tree: Any) -> list[Any]:
    """Return those parts of `user_code` for which no fingerprint vouches."""
    parts = jax.tree.leaves(
        tree, is_leaf=lambda node: has_fingerprint(node) or is_user_defined(node)
    )
    # A search holds the parameters of a model's u, as modules of the same class, beside it.
    vouched = {type(part) for part in user_code([*filter(has_fingerprint, parts)])} - {Function}
    own = [part for part in parts if is_user_defined(part) and not has_fingerprint(part)]
    return [part for part in own if not (isinstance(part, eqx.Module) and type(part) in vouched)]


def is_user_defined(node: Any) -> bool:
    """Return whether this is a function or a module that the library did not write."""
    if eqx.Module in type(node).__mro__:
        return type(node) is Function or not _is_built_in(type(node))
    if isinstance(node, functools.partial):
        return is_user_defined(node.func) or any(
            map(is_user_defined, (*node.args, *node.keywords.values()))
        )
    return callable(node) and not _is_built_in(node)


def _is_built_in(code: Any) -> bool:
    return str(getattr(code, "__module__", "")).partition(".")[0] == "jaxtrials"


def promoted(tree: Any) -> Any:
    """Return a tree with every array of floats in the working precision."""

    def promote(leaf: Any) -> Any:
        is_float = eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)
        return jnp.asarray(leaf, float) if is_float else leaf

    return jax.tree.map(promote, tree)
