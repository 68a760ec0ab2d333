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

# The attribute in which a subclass made by `_complete_class` holds the class that it stands for.
_COMPLETES = "_mends"


class Value(eqx.Module):
    """An Equinox module with Python's own attribute access.

    Equinox turns each bound method into a new module, which would be a third of the time of a
    small fit. The price is that a bound method of these is a plain function, and not a pytree.
    """

    __getattribute__ = object.__getattribute__

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        return super().__new__(_complete_class(cls), *args, **kwargs)

    def __reduce__(self) -> tuple[Any, ...]:
        # A subclass made by `_complete_class` is pickled as the user's own class.
        kind = vars(type(self)).get(_COMPLETES, type(self))
        state: Any = self.__getstate__() or {}
        portable_state = {name: _portable(value) for name, value in state.items()}
        return _blank, (_portable(kind),), portable_state

    def __copy__(self) -> Self:
        copied = _blank(type(self))
        copied.__setstate__(self.__getstate__() or {})
        return copied

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Unpickle, giving a field its default if it is newer than the pickle."""
        for field in dataclasses.fields(self):
            value = state.get(field.name, field.default)
            if value is not dataclasses.MISSING:
                vars(self)[field.name] = with_all_fields(value)


def _blank(kind: type) -> Any:
    """Return an instance with no fields set. Pickles name this function, so it must stay here."""
    # Equinox's own `__new__` would keep the object for ever, since no `__init__` follows.
    return object.__new__(_complete_class(kind))


def _complete_class(kind: Any) -> Any:
    """Return a module's class or, if JAX would drop some of its fields, a subclass that keeps them.

    cloudpickle makes a class empty and then fills it, after Equinox has told JAX of its fields.
    """
    if kind.__module__.startswith("jaxtrials."):
        return kind
    for subclass in kind.__subclasses__():
        if vars(subclass).get(_COMPLETES) is kind:
            return subclass
    if _jax_keeps_all_fields(kind):
        return kind

    copied_names = ("__module__", "__qualname__", "__doc__", "__init__")
    namespace = {name: getattr(kind, name) for name in copied_names}
    namespace[_COMPLETES] = kind
    metaclass = type(kind)
    return metaclass(kind.__name__, (kind,), namespace)


def _jax_keeps_all_fields(kind: type) -> bool:
    """Return whether an instance still has every field once JAX has flattened and rebuilt it."""
    fields = dict.fromkeys(field.name for field in dataclasses.fields(kind))
    probe: object = object.__new__(kind)
    vars(probe).update(fields)
    round_trip = jax.tree.map(lambda leaf: leaf, probe)
    return vars(round_trip).keys() >= fields.keys()


def with_all_fields(tree: Any) -> Any:
    """Return a tree in which JAX sees all the fields of each user-defined Equinox module."""
    if type(tree) is dict:
        return {key: with_all_fields(value) for key, value in tree.items()}
    if type(tree) in (list, tuple):
        return type(tree)(map(with_all_fields, tree))

    # A `Value` already gets a complete class from its own `__new__`.
    bases = type(tree).__mro__
    if Value in bases or eqx.Module not in bases:
        return tree

    complete = _blank(type(tree))
    vars(complete).update(with_all_fields(vars(tree)))
    return complete


class Portable:
    """Pickles as its value: by name, and by its code for a process that lacks the name."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        return copy.deepcopy(self.value, memo)

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        try:
            by_name = pickle.dumps(self.value)
        except (pickle.PicklingError, AttributeError):
            return pickle.loads, (cloudpickle.dumps(self.value),)

        forms = [by_name]
        if re.search(b"__(mp_)?main__", by_name):  # It was defined in a script or a notebook.
            with contextlib.suppress(pickle.PicklingError, TypeError, RecursionError):
                forms.append(cloudpickle.dumps(self.value))
        return _first_loaded, (forms,)


def _first_loaded(forms: list[bytes]) -> Any:
    """Unpickle by name, or else by code. Pickles name this function, so it must stay here."""
    with contextlib.suppress(AttributeError, ImportError):
        return pickle.loads(forms[0])
    return pickle.loads(forms[-1])


def _portable(value: Any) -> Any:
    """Return a field or a class, made `Portable` if user-defined code may be in it."""
    if type(value) in (list, tuple):
        return type(value)(map(_portable, value))

    module = getattr(value, "__module__", None) or type(value).__module__
    package, _, _ = module.partition(".")
    if eqx.is_array(value) or package in ("jaxtrials", "builtins"):
        return value
    return Portable(value)


def rebuilt(kind: type[Value], fields: dict[str, Any]) -> Any:
    """Return a value with these stored fields, without running its constructor.

    Raises `KeyError` for a field that is not stored and has no default.
    """

    def with_numpy_floats(leaf: Any) -> Any:
        return np.float64(leaf) if type(leaf) is float else leaf

    value = object.__new__(kind)
    value.__setstate__(jax.tree.map(with_numpy_floats, fields))
    for field in dataclasses.fields(value):
        if field.name not in vars(value):
            raise KeyError(field.name)
    return value


def replaced(module: Any, **changes: Any) -> Any:
    """Return a copy of a module with fields changed, without running its constructor."""
    changed = object.__new__(type(module))
    vars(changed).update(vars(module), **changes)
    return changed
