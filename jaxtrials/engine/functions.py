"""Plain functions as fields of a model."""

import contextlib
import functools
import inspect
from collections.abc import Callable
from types import CodeType
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrials.data.errors import InputError

_TRACING_ERRORS = (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError)


class Function(eqx.Module):
    """A plain function, held as static so that its model can pass through `jax.jit`."""

    function: Callable[..., Any] = eqx.field(static=True)
    # Compiled code is reused for an equal model. A function whose free variables have changed,
    # as in a loop over a global, must not count as equal.
    reads: tuple[Any, ...] = eqx.field(static=True, repr=False)

    def __call__(self, *arguments: Any) -> Any:
        try:
            return self.function(*arguments)
        except _TRACING_ERRORS as error:
            name = getattr(self.function, "__name__", "A function")
            raise InputError(
                f"JAX cannot trace {name}, which was given to the model. Write it with jax.numpy "
                "in place of numpy and math, and jnp.where in place of if and max."
            ) from error


def as_function(function: Any, name: str) -> Any:
    """Return None, a module, or a plain function wrapped as one."""
    if function is None or isinstance(function, eqx.Module | jax.tree_util.Partial):
        return function
    if not callable(function) or isinstance(function, type):
        raise InputError(f"{name} is {function!r}. Give a function, or an instance of a module.")
    return Function(function, _free_values(function, depth=3))


def refreshed(tree: Any) -> Any:
    """Return a model whose wrapped functions record the present values of their free variables."""

    def is_function(node: Any) -> bool:
        return isinstance(node, Function)

    leaves, structure = jax.tree.flatten(tree, is_leaf=is_function)
    if not any(map(is_function, leaves)):
        return tree
    renewed = [as_function(leaf.function, "") if is_function(leaf) else leaf for leaf in leaves]
    return jax.tree.unflatten(structure, renewed)


def as_vector(value: Any) -> Float[Array, " k"]:
    """Return a function's scalar, tuple or vector value as a vector of floats."""
    return jnp.concatenate([jnp.ravel(jnp.asarray(part, float)) for part in jax.tree.leaves(value)])


def columns_of(function: Callable[[Array], Any], values: Float[Array, " n"]) -> Float[Array, "n k"]:
    """Apply a function of one number to each patient's value."""
    return jax.vmap(lambda value: as_vector(function(value)))(values)


def _free_values(value: Any, depth: int) -> tuple[Any, ...]:
    if isinstance(value, jax.core.Tracer):
        return (object(),)
    if isinstance(value, int | float | str):
        return (value,)
    if eqx.is_array(value) and not jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return (hash(np.asarray(value).tobytes()),)
    if inspect.isfunction(value):
        parts = [value.__globals__.get(name) for name in _global_names(value.__code__)]
        for cell in value.__closure__ or ():
            with contextlib.suppress(ValueError):  # A variable that has no value yet.
                parts.append(cell.cell_contents)
    elif isinstance(value, functools.partial):
        parts = [value.func, *value.args, *value.keywords.values()]
    else:
        parts = [leaf for leaf in _contents(value) if leaf is not value]
    return tuple(_free_values(part, depth - 1) for part in parts) if depth else ()


def _global_names(code: CodeType) -> list[str]:
    nested = [constant for constant in code.co_consts if isinstance(constant, CodeType)]
    return [*code.co_names, *(name for inner in nested for name in _global_names(inner))]


def _contents(value: Any) -> list[Any]:
    if isinstance(value, dict):
        return list(value.values())
    return jax.tree.leaves(value) if isinstance(value, list | tuple | eqx.Module) else []
