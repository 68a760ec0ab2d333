"""Running within a caller's `jax.shard_map`, whose types say which values differ by device.

Those types would have every loop start from such a value, and would sum a derivative in constant
weights over the devices. A fit involves one device only, so it is shown plain values.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxtrials.data import InputError, is_traced
from jaxtrials.engine.runtime.gradients import map_traced, masking_gradients


def on_each_device(function: Callable[[Any], Any], numbers: Any) -> Any:
    """Return `function(numbers)`, where some of the numbers may differ between devices."""
    if not (axes := _varying(numbers)):
        return function(numbers)
    plain = map_traced(lambda number: _as_plain(number, axes), all_varying(numbers))
    return jax.tree.map(lambda n: _as_own(n, axes), function(plain))


def masked(compute: Callable[..., Any], *given: Any) -> Any:
    """Return `compute(*given)` by `masking_gradients`, within which a cast cannot be vmapped."""
    return on_each_device(lambda plain: masking_gradients(lambda: compute(*plain)), given)


def all_varying(tree: Any) -> Any:
    """Give each device its own copy of shared traced values, whose gradients it may then mask."""
    axes = _varying(tree)
    return map_traced(lambda number: _as_varying(number, axes), tree) if axes else tree


def _varying(tree: Any) -> frozenset[Any]:
    tracers = filter(is_traced, jax.tree.leaves(tree))
    return frozenset().union(*(jax.typeof(each).manual_axis_type.varying for each in tracers))


def _as_varying(value: Any, axes: frozenset[Any]) -> Any:
    return jax.lax.pcast(value, tuple(axes - _varying(value)), to="varying")


@functools.partial(jax.custom_vjp, nondiff_argnums=(1,))
def _as_plain(value: Any, axes: frozenset[Any]) -> Any:
    specs: Any = {"in_specs": jax.P(), "out_specs": jax.P(), "axis_names": set()}
    unchecked = jax.shard_map(lambda v: jnp.where(True, v, v), check_vma=False, **specs)
    try:
        return unchecked(value)
    except ValueError as error:
        raise InputError(
            f"With JAX {jax.__version__}, a fit cannot run where shard_map checks which values "
            "differ between devices. Give it check_vma=False."
        ) from error


# Each undoes the other, and neither has the sum over devices that `pcast` has in its gradient.
_as_own = jax.custom_vjp(_as_varying, nondiff_argnums=(1,))
_as_own.defvjp(lambda *given: (_as_own(*given), None), lambda axes, _, g: (_as_plain(g, axes),))
_as_plain.defvjp(lambda *given: (_as_plain(*given), None), lambda axes, _, g: (_as_own(g, axes),))
