"""The base of trials, models and results, and how they travel to other processes."""

import contextlib
import copy
import dataclasses
import pickle
import re
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np


class Value(eqx.Module):
    """An Equinox module with Python's own attribute access.

    Equinox turns each bound method into a new module, which would be a third of the time of a
    small fit. The price is that a bound method of these is a plain function, and not a pytree.
    """

    __getattribute__ = object.__getattribute__

    def __new__(cls, *given: Any, **named: Any) -> Self:
        return super().__new__(_complete_class(cls), *given, **named)

    def __reduce__(self) -> tuple[Any, ...]:
        kind = vars(type(self)).get("_mends", type(self))
        state: Any = self.__getstate__() or {}
        return _blank, (_portable(kind),), {name: _portable(v) for name, v in state.items()}

    def __copy__(self) -> Self:
        (copied := _blank(type(self))).__setstate__(self.__getstate__() or {})
        return copied

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Unpickle, giving a field its default if it is newer than the pickle."""
        for field in dataclasses.fields(self):
            if (value := state.get(field.name, field.default)) is not dataclasses.MISSING:
                vars(self)[field.name] = with_all_fields(value)


def _blank(kind: type) -> Any:
    # Equinox's own `__new__` would keep the object for ever, since no `__init__` follows.
    return object.__new__(_complete_class(kind))


def _complete_class(kind: Any) -> Any:
    """Return a module's class or, if JAX would drop some of its fields, a subclass that is whole.

    cloudpickle makes a class empty and then fills it, after Equinox has told JAX of its fields.
    """
    if kind.__module__.startswith("jaxtrials."):
        return kind
    if not (found := [sub for sub in kind.__subclasses__() if vars(sub).get("_mends") is kind]):
        fields = dict.fromkeys(field.name for field in dataclasses.fields(kind))
        vars(probe := object.__new__(kind)).update(fields)
        if vars(jax.tree.map(lambda leaf: leaf, probe)).keys() >= fields.keys():
            return kind
        kept = {n: getattr(kind, n) for n in ("__module__", "__qualname__", "__doc__", "__init__")}
        found = [type(kind)(kind.__name__, (kind,), kept | {"_mends": kind})]
    return found[0]


def with_all_fields(tree: Any) -> Any:
    """Return a tree in which each of a user's own modules has all its fields for JAX."""
    if type(tree) is dict:
        return {key: with_all_fields(value) for key, value in tree.items()}
    if type(tree) in (list, tuple):
        return type(tree)(map(with_all_fields, tree))
    if Value in (bases := type(tree).__mro__) or eqx.Module not in bases:
        return tree
    whole = _blank(type(tree))
    vars(whole).update(with_all_fields(vars(tree)))
    return whole


class Portable:
    """Pickles as its value: by name, and by its code for a process that lacks the name."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        return copy.deepcopy(self.value, memo)

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        try:
            forms = [pickle.dumps(self.value)]
        except (pickle.PicklingError, AttributeError):
            return pickle.loads, (cloudpickle.dumps(self.value),)
        if re.search(b"__(mp_)?main__", forms[0]):  # A script or a notebook.
            with contextlib.suppress(pickle.PicklingError, TypeError, RecursionError):
                forms.append(cloudpickle.dumps(self.value))
        return _first_loaded, (forms,)


def _first_loaded(forms: list[bytes]) -> Any:
    with contextlib.suppress(AttributeError, ImportError):
        return pickle.loads(forms[0])
    return pickle.loads(forms[-1])


def _portable(value: Any) -> Any:
    """Return a field or a class, made `Portable` if a user's own code may be in it."""
    home = getattr(value, "__module__", None) or type(value).__module__
    if type(value) in (list, tuple):
        return type(value)(map(_portable, value))
    is_data = eqx.is_array(value) or home.partition(".")[0] in ("jaxtrials", "builtins")
    return value if is_data else Portable(value)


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
