"""Running within a caller's `jax.shard_map`, whose types say which values vary between devices.

Under those types every loop would have to start from a varying value, and a derivative in constant
weights would be summed over the devices. A fit involves one device only, so the types are taken
off its inputs, and put back on its outputs.
"""

import functools
from collections.abc import Callable, Hashable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxtrials.data import InputError, is_traced
from jaxtrials.engine.runtime.gradients import map_traced, masking_gradients

_Axes = frozenset[Hashable]  # Names of a mesh's axes.


def on_each_device(function: Callable[[PyTree], PyTree], numbers: PyTree) -> PyTree:
    """Return `function(numbers)`, where some of the numbers may vary between devices."""
    axes = _varying_axes(numbers)
    if not axes:
        return function(numbers)

    unmarked = map_traced(lambda number: _unmark(number, axes), all_varying(numbers))
    results = function(unmarked)
    return jax.tree.map(lambda result: _mark(result, axes), results)


def masked(compute: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Return `compute(*arguments)` under `masking_gradients`, on each device.

    The types come off outside the mask, since within it their cast cannot be vmapped.
    """

    def with_mask(unmarked: PyTree) -> PyTree:
        return masking_gradients(lambda: compute(*unmarked))

    return on_each_device(with_mask, arguments)


def all_varying(tree: PyTree) -> PyTree:
    """Give each device its own copy of shared traced values, whose gradients it may then mask."""
    axes = _varying_axes(tree)
    if not axes:
        return tree
    return map_traced(lambda number: _cast_to_varying(number, axes), tree)


def _varying_axes(tree: PyTree) -> _Axes:
    """Return the axes along which any value of the tree varies."""
    axes: _Axes = frozenset()
    for leaf in jax.tree.leaves(tree):
        if is_traced(leaf):
            axes |= jax.typeof(leaf).manual_axis_type.varying
    return axes


def _cast_to_varying(value: Array, axes: _Axes) -> Array:
    missing_axes = tuple(axes - _varying_axes(value))
    return jax.lax.pcast(value, missing_axes, to="varying")


# `_mark` and `_unmark` undo each other, and each is the other's derivative. So neither has the sum
# over devices that `pcast` has in its gradient.
@functools.partial(jax.custom_vjp, nondiff_argnums=(1,))
def _mark(value: Array, axes: _Axes) -> Array:
    """Return the value, typed as varying along the axes."""
    return _cast_to_varying(value, axes)


@functools.partial(jax.custom_vjp, nondiff_argnums=(1,))
def _unmark(value: Array, axes: _Axes) -> Array:
    """Return the value, typed as if it were the same on all devices."""
    unchecked_copy = jax.shard_map(
        lambda array: jnp.where(True, array, array),
        in_specs=jax.P(),
        out_specs=jax.P(),
        axis_names=set(),
        check_vma=False,
    )
    try:
        return unchecked_copy(value)
    except ValueError as error:
        raise InputError(
            f"With JAX {jax.__version__}, a fit cannot run where shard_map checks which values "
            "differ between devices. Give it check_vma=False."
        ) from error


_mark.defvjp(
    fwd=lambda value, axes: (_mark(value, axes), None),
    bwd=lambda axes, _, cotangent: (_unmark(cotangent, axes),),
)
_unmark.defvjp(
    fwd=lambda value, axes: (_unmark(value, axes), None),
    bwd=lambda axes, _, cotangent: (_mark(cotangent, axes),),
)
