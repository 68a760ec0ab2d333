"""The base of trials, models and results."""

import copy
from typing import Any

import equinox as eqx


class Value(eqx.Module):
    """An Equinox module with Python's own attribute access.

    Equinox turns each bound method into a new module, which would be a third of the time of a
    small fit. The price is that a bound method of these is a plain function, and not a pytree.
    """

    __getattribute__ = object.__getattribute__


def replaced(module: Any, **changes: Any) -> Any:
    """Return a copy of a module with fields changed, without running its constructor."""
    changed = copy.copy(module)
    vars(changed).update(changes)
    return changed
