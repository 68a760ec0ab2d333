"""Derivatives that must not flow: those of what has failed, and those that would be wrong."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from jaxtrials.data import AnyArray, InputError, is_traced, warn
from jaxtrials.engine.runtime.tracing import transforming


def masking_gradients(compute: Callable[[], tuple[AnyArray, Any]]) -> tuple[AnyArray, Any]:
    """Return `compute()`, a flag and some arrays. Where the flag is false, no gradient passes.

    Masking a failure afterwards is not enough, since zero times its NaN is NaN. So the mask goes
    on every traced value that the computation reads, although the flag is known only at its end.
    """
    if not transforming():
        return compute()
    closed, shapes = jax.make_jaxpr(lambda: compute(), return_shape=True)()
    jaxpr, structure = closed.jaxpr, jax.tree.structure(shapes)

    def behind_mask(*values: Any) -> list[Any]:  # `tracing` knows it by this name.
        return jax.core.eval_jaxpr(jaxpr, values)

    def with_gradients(values: Any, tangents: Any) -> tuple[Any, Any]:
        moving = {i: t for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)}

        def moved(changes: dict[int, Any]) -> list[Any]:
            return behind_mask(*(dict(enumerate(values)) | changes).values())

        def linearised() -> tuple[AnyArray, Any]:
            results, push = jax.linearize(moved, {i: values[i] for i in moving})
            return results[0], (results, push)

        # Again, for derivatives of higher order.
        ok, (results, push) = masking_gradients(linearised)
        return results, push({i: _masked(ok, tangent) for i, tangent in moving.items()})

    run = jax.custom_jvp(behind_mask)
    run.defjvp(with_gradients, symbolic_zeros=True)
    return jax.tree.unflatten(structure, run(*map(_as_operand, closed.consts)))


def _as_operand(value: Any) -> Any:
    """Copy a tracer, since a `custom_jvp` fails on a NumPy array that came straight from `vmap`."""
    return jnp.copy(value) if isinstance(value, jax.core.Tracer) else value


def _masked(ok: AnyArray, tangent: Any) -> Any:
    return tangent if tangent.dtype == jax.dtypes.float0 else jnp.where(ok, tangent, 0)


def constant_unless(ok: AnyArray, tree: Any) -> Any:
    """Stop the gradients of a tree's traced numbers where `ok` is false."""

    def gate(leaf: Any) -> Any:
        is_moving = jnp.issubdtype(leaf.dtype, jnp.floating)
        return jnp.where(ok, leaf, jax.lax.stop_gradient(leaf)) if is_moving else leaf

    return map_traced(gate, tree)


def where_finite(function: Callable[..., AnyArray], *values: AnyArray) -> AnyArray:
    """Apply an elementwise function, with no gradient where a value or the result is not finite."""
    result = function(*values)
    if not isinstance(result, jax.core.Tracer):
        return result
    ok = jnp.isfinite(result)
    for value in values:
        ok &= jnp.isfinite(value)
    return constant_unless(ok, function(*constant_unless(ok, values)))


def refusing_gradients(tree: Any, reason: str, *, unless: tuple[Any, ...] = ()) -> Any:
    """Return the tree, whose numbers may be traced but raise an `InputError` if differentiated.

    Where all of `unless` are differentiated too, as for a whole trial, those derivatives may be
    what is wanted. The tree's own are then NaN, with a warning.
    """

    def refuse(values: Any, tangents: Any) -> Any:
        tangent, *others = tangents
        if isinstance(tangent, SymbolicZero):
            return same(*values), tangent
        if isinstance(tangent, jax.core.Tracer) or np.any(tangent):
            if not others or any(isinstance(other, SymbolicZero) for other in others):
                raise InputError(reason)
            warn(f"{reason} That part of the gradient is NaN.")
            tangent = tangent * jnp.nan
        return same(*values), tangent

    same = jax.custom_jvp(lambda value, *_: value)
    same.defjvp(refuse, symbolic_zeros=True)
    return map_traced(lambda value: same(*map(_as_operand, (value, *unless))), tree)


def map_traced(function: Callable[[Any], Any], tree: Any) -> Any:
    """Apply a function to the traced leaves of a pytree, and leave the others."""
    return jax.tree.map(lambda leaf: function(leaf) if is_traced(leaf) else leaf, tree)


def constant(tree: Any) -> Any:
    """Stop gradients through every array of a pytree."""
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if eqx.is_array(a) else a, tree)


def nan_unless(ok: Array, tree: Any) -> Any:
    """Replace every value by NaN where a fit failed."""
    return jax.tree.map(lambda leaf: jnp.where(ok, leaf, jnp.nan), tree)
