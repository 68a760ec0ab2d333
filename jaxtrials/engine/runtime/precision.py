"""The two ways of being called: with concrete data, or under a JAX transformation."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxtrials.data.errors import InputError, warn
from jaxtrials.engine.runtime.boxed import Boxed as Boxed
from jaxtrials.engine.runtime.programs import Runner, runner
from jaxtrials.engine.runtime.tracing import transforming as transforming
from jaxtrials.engine.runtime.tuning import options_for


def require_concrete(name: str) -> None:
    """Raise an `InputError` inside a JAX transformation."""
    if transforming():
        raise InputError(f"{name} needs concrete data. Call it outside jit, grad and vmap.")


def working_precision() -> contextlib.AbstractContextManager[Any]:
    """Return a scope of float64, or of the caller's own precision under a transformation.

    Entering `enable_x64` inside someone else's transformation would round its inputs silently.
    """
    if not transforming():
        return jax.enable_x64(True)
    if jnp.result_type(float) == jnp.float32:
        _warn_of_float32()
    return contextlib.nullcontext()


@functools.cache
def _warn_of_float32() -> None:
    warn(
        "Under jit, grad or vmap, jaxtrials follows JAX's precision, which is float32 here, so "
        "expect three or four good digits. For float64, call "
        'jax.config.update("jax_enable_x64", True) at start-up.'
    )


def delivered(tree: Any) -> Any:
    """Return NumPy values to a concrete caller, and JAX values under a transformation."""
    if transforming():
        return tree
    return jax.tree.map(lambda leaf: np.asarray(leaf)[()] if eqx.is_array(leaf) else leaf, tree)


def in_float64(tree: Any) -> Any:
    """Return a concrete trial or model that has been through JAX with NumPy values again."""

    def is_foreign(leaf: Any) -> bool:
        return type(leaf) is float or (isinstance(leaf, jax.Array) and leaf.dtype.name[:3] != "key")

    def convert(leaf: Any) -> Any:
        array = np.asarray(leaf)
        return array.astype(np.float64 if array.dtype.kind == "f" else array.dtype)[()]

    if not any(map(is_foreign, jax.tree.leaves(tree))):
        return tree
    return jax.tree.map(lambda leaf: convert(leaf) if is_foreign(leaf) else leaf, tree)


def promoted(tree: Any) -> Any:
    """Return a tree with every array of floats in the working precision."""

    def promote(leaf: Any) -> Any:
        is_float = eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)
        return jnp.asarray(leaf, float) if is_float else leaf

    return jax.tree.map(promote, tree)


def compiled(function: Callable[..., Any], *, work: str = "general") -> Callable[..., Any]:
    """Compile a function of any pytrees, with every float in the working precision.

    This is `equinox.filter_jit` with floats promoted, with less work on each call, and with a
    user's code known by what it computes. `work` chooses among the options in `tuning`.
    """

    def run(box: Boxed) -> Any:
        return function(*promoted(box).open())

    functools.update_wrapper(run, function)
    options = functools.partial(options_for, work)

    def find(box: Boxed) -> Runner:
        # Within a transformation, the caller's compiler options hold.
        return runner(run, box, None if transforming() else options)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return find(box := Boxed(arguments))(box.numbers)

    vars(call)["find"] = find
    return call


def traced_once(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return a function for one loop, in which only the numbers given to it change.

    A `compiled` one would otherwise trace a user's population again at every call.
    """
    if (find := getattr(function, "find", None)) is None:
        return function
    found: list[Runner] = []

    def call(*arguments: Any) -> Any:
        box = Boxed(arguments)
        if not found:
            found.append(find(box))
        return found[0](box.numbers)

    return call
