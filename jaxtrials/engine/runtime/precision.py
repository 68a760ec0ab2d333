"""The two ways of being called: with concrete data, or under a JAX transformation."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.extend
import jax.numpy as jnp
import numpy as np

from jaxtrials.data.errors import InputError, warn
from jaxtrials.engine.runtime.tuning import options_for


def transforming() -> bool:
    """Return whether the caller is inside `jit`, `grad`, `vmap` or the like."""
    state = jax.extend.core.get_opaque_trace_state()
    with jax.core.eval_context():
        return bool(state != jax.extend.core.get_opaque_trace_state())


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


@jax.tree_util.register_pytree_node_class
class Boxed:
    """Any pytree in a form that `jax.jit` takes and returns: numbers dynamic, the rest static."""

    def __init__(self, tree: Any) -> None:
        leaves, structure = jax.tree.flatten(tree)
        numeric = [isinstance(leaf, float) or eqx.is_array(leaf) for leaf in leaves]
        self.numbers = [leaf if n else None for leaf, n in zip(leaves, numeric, strict=True)]
        others = tuple(None if n else leaf for leaf, n in zip(leaves, numeric, strict=True))
        self.static: Any = structure, others

    def open(self) -> Any:
        """Return the pytree."""
        structure, others = self.static
        pairs = zip(self.numbers, others, strict=True)
        return structure.unflatten([number if other is None else other for number, other in pairs])

    def tree_flatten(self) -> tuple[list[Any], Any]:
        return self.numbers, self.static

    @classmethod
    def tree_unflatten(cls, static: Any, numbers: Any) -> "Boxed":
        box = object.__new__(cls)
        box.numbers, box.static = list(numbers), static
        return box


def compiled(function: Callable[..., Any], *, work: str = "general") -> Callable[..., Any]:
    """Compile a function of any pytrees, with every float in the working precision.

    This is `equinox.filter_jit` with floats promoted, and with less work on each call.
    `work` chooses among the options in `tuning`.
    """

    def promote(leaf: Any) -> Any:
        is_float = eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)
        return jnp.asarray(leaf, float) if is_float else leaf

    def run(box: Boxed) -> Any:
        return function(*jax.tree.map(promote, box).open())

    run.__name__ = function.__name__
    nested = jax.jit(run)  # Within a transformation, the caller's compiler options hold.
    outermost = functools.cache(lambda: jax.jit(run, compiler_options=options_for(work)))

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return (nested if transforming() else outermost())(Boxed(arguments))

    return call
