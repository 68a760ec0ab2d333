"""Records: the values that can be stored as JSON, and what they compute on demand."""

import functools
import weakref
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax

from jaxtrials.data import Value
from jaxtrials.engine.runtime.partitioned import Partitioned
from jaxtrials.engine.runtime.tracing import transforming
from jaxtrials.version import __version__

KINDS: dict[str, type["Record"]] = {}
"""The class of each kind of record whose module has been imported."""

_COMPUTED: dict[int, dict[str, Any]] = {}


@jax.tree_util.register_pytree_node_class
class _InOrder(dict[str, Any]):
    """A dict that keeps its order through JAX, which would sort it and so a table's rows."""

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[str, ...]]:
        return tuple(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, keys: tuple[str, ...], values: Any) -> "_InOrder":
        return cls(zip(keys, values, strict=True))


def _in_order(mapping: dict[str, Any]) -> dict[str, Any]:
    items = {
        key: _in_order(value) if type(value) is dict else value for key, value in mapping.items()
    }
    is_sorted = list(items) == sorted(items, key=str)
    return items if is_sorted else _InOrder(items)


class Record(Value):
    """A value that can be stored as JSON, under the `kind` that follows its class's bases.

    Fields hold numbers, text, arrays, tuples, dicts with text keys, and other records. The kind
    and the field names are the stored format: a new field needs a default, and a renamed one a
    migration. A field made by `unstored` is left out and reads back as None.
    """

    kind: ClassVar[str]

    def __check_init__(self) -> None:
        for name, value in self.__dict__.items():
            if type(value) is dict:
                self.__dict__[name] = _in_order(value)

    @property
    def jaxtrials_version(self) -> str | None:
        """The version that computed this, or None if it was stored without one."""
        # As a field it would make equal results unequal, and old readers would refuse it.
        return computed(self).get("version", __version__)

    def for_storing(self) -> "Record":
        """Return the record with anything that is computed on demand filled in."""
        return self

    @classmethod
    def restored(cls, state: dict[str, Any]) -> "Record":
        """Return the record with these stored fields."""
        return cls(**state)

    if not TYPE_CHECKING:  # A type checker would take it to allow any name.

        def __getattr__(self, name: str) -> Any:
            """Accept the American spelling of "randomised" and its kin."""
            return object.__getattribute__(self, name.replace("randomiz", "randomis"))

    def __init_subclass__(cls, kind: str = "", **options: Any) -> None:
        super().__init_subclass__(**options)
        if kind:
            cls.kind = kind
        if "kind" in vars(cls):
            KINDS[cls.kind] = cls


def unstored(*, any_pytree: bool = False) -> Any:
    """Declare a field that JSON leaves out, such as a function or patient-level data.

    With `any_pytree` it may hold a user's model, whatever the leaves; `.open()` then reads it.
    """

    def partitioned(value: Any) -> Partitioned | None:
        if value is None or type(value) is Partitioned:
            return value
        return Partitioned(value)

    converter = partitioned if any_pytree else None
    return eqx.field(default=None, metadata={"stored": False}, converter=converter)


def picked(record: Any, *names: str) -> dict[str, Any]:
    """Return these attributes by name, as for a headline."""
    return {name: getattr(record, name) for name in names}


def computed(result: Any) -> dict[str, Any]:
    """Return the values that a result has computed so far, by name, to read or to add to."""
    if id(result) not in _COMPUTED:
        _COMPUTED[id(result)] = {}
        weakref.finalize(result, _COMPUTED.pop, id(result), None)
    return _COMPUTED[id(result)]


def on_demand(method: Callable[[Any], Any]) -> Any:
    """Like `functools.cached_property`, but the value lives outside the pytree."""

    @functools.wraps(method)
    def get(self: Any) -> Any:
        if transforming():
            return method(self)
        values = computed(self)
        if method.__name__ not in values:
            values[method.__name__] = method(self)
        return values[method.__name__]

    return property(get)
