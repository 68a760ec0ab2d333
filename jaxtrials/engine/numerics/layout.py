"""Named parameters, and their places in one flat vector."""

import math
from collections.abc import Mapping
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np

from jaxtrials.data.arrays import AnyArray

Params: TypeAlias = dict[str, AnyArray]
Layout: TypeAlias = tuple[tuple[str, tuple[int, ...]], ...]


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
        if other == name:
            part = values[..., start : start + math.prod(shape)]
            return part.reshape(values.shape[:-1] + shape)[()]
        start += math.prod(shape)
    raise KeyError(name)


def unflatten(layout: Layout, values: AnyArray) -> Params:
    """Split the last axis of `values` by name."""
    return {name: entry(layout, name, values) for name, _ in layout}


def flat_names(layout: Layout) -> tuple[str, ...]:
    """Return a name for each entry of the flat vector, such as "beta[0]"."""
    return tuple(
        name + (str(list(index)) if shape else "")
        for name, shape in layout
        for index in np.ndindex(shape)
    )
