"""Plain functions as fields of a model."""

import contextlib
import dataclasses
import dis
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

_LIBRARIES = ("equinox", "jax", "jaxlib", "numpy", "pandas", "scipy")  # Their state is their own.
_DEPTH = 4  # How far to follow what a function reads.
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
            name = getattr(self.function, "__name__", "that was given")
            raise InputError(
                f"JAX cannot trace the function {name}. Write it with jax.numpy "
                "in place of numpy and math, and jnp.where in place of if and max."
            ) from error


def as_function(function: Any, name: str) -> Any:
    """Return None, a module, or a plain function wrapped as one."""
    if function is None or isinstance(function, eqx.Module | jax.tree_util.Partial):
        return function
    if not callable(function) or isinstance(function, type):
        raise InputError(f"{name} is {function!r}. Give a function, or an instance of a module.")
    return Function(function, _free_values(function, _DEPTH))


def refreshed(tree: Any) -> Any:
    """Return a model whose wrapped functions record the present values of their free variables."""
    leaves, structure = jax.tree.flatten(tree, is_leaf=_is_function)
    if not any(map(_is_function, leaves)):
        return tree
    renewed = [as_function(leaf.function, "") if _is_function(leaf) else leaf for leaf in leaves]
    return jax.tree.unflatten(structure, renewed)


def require_unchanged(model: Any) -> None:
    """Raise an `InputError` if a function of the model would no longer give what it gave."""
    for leaf in filter(_is_function, jax.tree.leaves(model, is_leaf=_is_function)):
        if leaf.reads != _free_values(leaf.function, _DEPTH):
            raise InputError(
                "A variable that one of the model's functions reads has changed since the fit, as "
                "in a loop. Bind its value, as in `lambda t, knot=knot: ...`, and fit again."
            )


def as_vector(value: Any) -> Float[Array, " k"]:
    """Return a function's scalar, tuple or vector value as a vector of floats."""
    return jnp.concatenate([jnp.ravel(jnp.asarray(part, float)) for part in jax.tree.leaves(value)])


def columns_of(function: Callable[[Array], Any], values: Float[Array, " n"]) -> Float[Array, "n k"]:
    """Apply a function of one number to each patient's value."""
    return jax.vmap(lambda value: as_vector(function(value)))(values)


def _is_function(node: Any) -> bool:
    return isinstance(node, Function)


def _free_values(value: Any, depth: int) -> tuple[Any, ...]:
    if isinstance(value, jax.core.Tracer):
        return (id(value), _Held(value))
    if isinstance(value, int | float | str):
        return (repr(value),)
    if eqx.is_array(value) and not jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return (hash(np.asarray(value).tobytes()),)
    return tuple(_free_values(part, depth - 1) for part in _parts(value)) if depth else ()


@dataclasses.dataclass(frozen=True)
class _Held:
    """Keeps an object alive, so that no other can take its id."""

    value: Any = dataclasses.field(compare=False)


def _parts(value: Any) -> list[Any]:
    owner = value if inspect.isfunction(value) or inspect.isclass(value) else type(value)
    if inspect.ismodule(value) or str(owner.__module__).partition(".")[0] in _LIBRARIES:
        return []
    if inspect.isfunction(value):
        parts = [value.__globals__.get(name) for name in _global_names(value.__code__)]
        for cell in value.__closure__ or ():
            with contextlib.suppress(ValueError):  # A variable that has no value yet.
                parts.append(cell.cell_contents)
        return parts
    if inspect.ismethod(value):
        return [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, *value.args, *value.keywords.values()]
    if isinstance(value, dict | list | tuple):
        return list(value.values() if isinstance(value, dict) else value)
    return [part for name, part in getattr(value, "__dict__", {}).items() if name[:2] != "__"]


@functools.lru_cache(maxsize=256)
def _global_names(code: CodeType) -> list[str]:
    own = [step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"]
    nested = [constant for constant in code.co_consts if isinstance(constant, CodeType)]
    return [*own, *(name for inner in nested for name in _global_names(inner))]
