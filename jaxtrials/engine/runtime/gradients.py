"""Stopping derivatives that must not flow: those of failures, and those that would be wrong."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from jaxtrials.data import AnyArray, InputError, is_traced, warn
from jaxtrials.engine.runtime.tracing import transforming


def masking_gradients(compute: Callable[[], tuple[AnyArray, PyTree]]) -> tuple[AnyArray, PyTree]:
    """Return `compute()`, a flag and some arrays. Where the flag is false, no gradient passes.

    Masking a failure afterwards is not enough, since zero times its NaN is NaN. So the mask goes
    on every traced value that the computation reads, although the flag is known only at its end.
    """
    if not transforming():
        return compute()

    # The values that the computation reads become the constants of its jaxpr. JAX remembers the
    # trace of a function that it has seen, so it is shown a new one.
    closed, output_shapes = jax.make_jaxpr(lambda: compute(), return_shape=True)()
    jaxpr = closed.jaxpr

    def behind_mask(*values: Array) -> list[Array]:  # `digests` knows it by this name.
        return jax.core.eval_jaxpr(jaxpr, values)

    def masked_jvp(values: Sequence[Array], tangents: Sequence[Any]) -> tuple[PyTree, PyTree]:
        perturbed = [
            index for index, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)
        ]

        def with_changes(changes: dict[int, Array]) -> list[Array]:
            changed = [changes.get(index, value) for index, value in enumerate(values)]
            return behind_mask(*changed)

        def linearised() -> tuple[AnyArray, PyTree]:
            point = {index: values[index] for index in perturbed}
            outputs, push_forward = jax.linearize(with_changes, point)
            ok = outputs[0]
            return ok, (outputs, push_forward)

        # The linearisation is masked in turn, for derivatives of higher order.
        ok, (outputs, push_forward) = masking_gradients(linearised)
        masked_tangents = {index: _zero_unless(ok, tangents[index]) for index in perturbed}
        return outputs, push_forward(masked_tangents)

    run = jax.custom_jvp(behind_mask)
    run.defjvp(masked_jvp, symbolic_zeros=True)
    outputs = run(*[_as_operand(value) for value in closed.consts])
    return jax.tree.unflatten(jax.tree.structure(output_shapes), outputs)


def _as_operand(value: AnyArray) -> AnyArray:
    """Copy a tracer, since a `custom_jvp` fails on a NumPy array that came straight from `vmap`."""
    return jnp.copy(value) if isinstance(value, jax.core.Tracer) else value


def _zero_unless(ok: AnyArray, tangent: Array) -> Array:
    if tangent.dtype == jax.dtypes.float0:  # The tangent of an integer, which holds no numbers.
        return tangent
    return jnp.where(ok, tangent, 0)


def constant_unless(ok: AnyArray, tree: PyTree) -> PyTree:
    """Stop the gradients of a tree's traced numbers where `ok` is false."""

    def stop_where_failed(leaf: Array) -> Array:
        if not jnp.issubdtype(leaf.dtype, jnp.floating):
            return leaf
        return jnp.where(ok, leaf, jax.lax.stop_gradient(leaf))

    return map_traced(stop_where_failed, tree)


def where_finite(function: Callable[..., AnyArray], *values: AnyArray) -> AnyArray:
    """Apply an elementwise function, with no gradient where a value or the result is not finite."""
    result = function(*values)
    if not isinstance(result, jax.core.Tracer):
        return result

    ok = jnp.isfinite(result)
    for value in values:
        ok &= jnp.isfinite(value)

    # Both ends are masked, so that a NaN passes neither forwards nor backwards.
    masked_values = constant_unless(ok, values)
    return constant_unless(ok, function(*masked_values))


def refusing_gradients(tree: PyTree, reason: str, *, unless: tuple[AnyArray, ...] = ()) -> PyTree:
    """Return the tree, whose numbers may be traced but raise an `InputError` if differentiated.

    Where all of `unless` are differentiated too, as for a whole trial, those derivatives may be
    what is wanted. The tree's own are then NaN, with a warning.
    """

    @jax.custom_jvp
    def identity(value: Array, *others: Array) -> Array:
        return value

    def refuse(values: Sequence[Array], tangents: Sequence[Any]) -> tuple[Array, Any]:
        tangent, *other_tangents = tangents
        if _may_be_nonzero(tangent):
            are_differentiated = [not isinstance(other, SymbolicZero) for other in other_tangents]
            if not unless or not all(are_differentiated):
                raise InputError(reason)
            warn(f"{reason} That part of the gradient is NaN.")
            tangent = tangent * jnp.nan
        return identity(*values), tangent

    identity.defjvp(refuse, symbolic_zeros=True)

    def guarded(value: Array) -> Array:
        operands = [_as_operand(each) for each in (value, *unless)]
        return identity(*operands)

    return map_traced(guarded, tree)


def _may_be_nonzero(tangent: Any) -> bool:
    if isinstance(tangent, SymbolicZero):
        return False
    return isinstance(tangent, jax.core.Tracer) or bool(np.any(tangent))


def map_traced(function: Callable[[Array], Array], tree: PyTree) -> PyTree:
    """Apply a function to the traced leaves of a pytree, and leave the others."""
    return jax.tree.map(lambda leaf: function(leaf) if is_traced(leaf) else leaf, tree)


def constant(tree: PyTree) -> PyTree:
    """Stop gradients through every array of a pytree."""

    def stop_if_array(leaf: Any) -> Any:
        return jax.lax.stop_gradient(leaf) if eqx.is_array(leaf) else leaf

    return jax.tree.map(stop_if_array, tree)


def nan_unless(ok: Array, tree: PyTree) -> PyTree:
    """Replace every value by NaN where a fit failed."""
    return jax.tree.map(lambda leaf: jnp.where(ok, leaf, jnp.nan), tree)
