"""The base of trials, models and results."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np


class Value(eqx.Module):
    """An Equinox module with Python's own attribute access.

    Equinox turns each bound method into a new module, which would be a third of the time of a
    small fit. The price is that a bound method of these is a plain function, and not a pytree.
    """

    __getattribute__ = object.__getattribute__

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Unpickle, giving a field its default if it is newer than the pickle."""
        for field in dataclasses.fields(self):
            if (value := state.get(field.name, field.default)) is not dataclasses.MISSING:
                vars(self)[field.name] = value


def rebuilt(kind: type[Value], fields: dict[str, Any]) -> Any:
    """Return a value with these stored fields, without running its constructor."""
    value = object.__new__(kind)
    value.__setstate__(jax.tree.map(lambda v: np.float64(v) if type(v) is float else v, fields))
    if lacking := [f.name for f in dataclasses.fields(value) if f.name not in vars(value)]:
        raise KeyError(lacking[0])
    return value


def replaced(module: Any, **changes: Any) -> Any:
    """Return a copy of a module with fields changed, without running its constructor."""
    changed = object.__new__(type(module))
    vars(changed).update(vars(module), **changes)
    return changed
