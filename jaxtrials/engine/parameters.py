"""Parameters by name, and their order in a flat vector."""

import math
from collections.abc import Mapping
from typing import TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrials.data import AnyArray, InputError

Params: TypeAlias = dict[str, AnyArray]
"""Parameters: one flat dict from a name to a number or an array."""

Weights: TypeAlias = Float[Array, " n"]
"""The weight of each row in the equations."""

Layout: TypeAlias = tuple[tuple[str, tuple[int, ...]], ...]
"""The name and shape of each parameter, in the order of the flat vector."""


def as_floats(params: Params) -> Params:
    """Return parameters as float arrays, whatever they were written as."""
    is_flat = isinstance(params, Mapping) and not any(
        isinstance(value, Mapping | eqx.Module) for value in params.values()
    )
    if not is_flat:
        raise InputError(
            "Parameters are one flat dict of numbers and arrays. Give each a name of its own, or "
            "make one vector of a nested set with jax.flatten_util.ravel_pytree."
        )
    return {name: jnp.asarray(value, float) for name, value in params.items()}


def layout_of(params: Mapping[str, AnyArray]) -> Layout:
    """Return the names and shapes: the effect first, then the others in alphabetical order."""
    names = sorted(params, key=lambda name: (name != "effect", name))
    return tuple((name, jnp.shape(params[name])) for name in names)


def flatten(params: Mapping[str, AnyArray]) -> AnyArray:
    """Return all values as one vector, in the order of `layout_of`."""
    return jnp.concatenate([jnp.ravel(params[name]) for name, _ in layout_of(params)])


def entry(layout: Layout, name: str, values: AnyArray) -> AnyArray:
    """Take one parameter from the last axis of `values`."""
    start = 0
    for other, shape in layout:
        stop = start + math.prod(shape)
        if other == name:
            return values[..., start:stop].reshape(values.shape[:-1] + shape)[()]
        start = stop
    raise KeyError(name)


def unflatten(layout: Layout, values: AnyArray) -> Params:
    """Split the last axis of `values` by name."""
    return {name: entry(layout, name, values) for name, _ in layout}


def flat_names(layout: Layout) -> tuple[str, ...]:
    """Return a name for each entry of the flat vector, such as "beta[0]"."""
    return tuple(indexed(name, index) for name, shape in layout for index in np.ndindex(shape))


def indexed(name: str, index: tuple[int, ...]) -> str:
    """Return the name of one entry of an array, or the plain name of a scalar."""
    return f"{name}{list(index)}" if index else name
