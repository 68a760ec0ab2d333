"""What every result can do: print, become a data frame, and travel as JSON."""

import abc
import dataclasses
import enum
import functools
import json
import math
import weakref
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax
import numpy as np

from jaxtrials.data import InputError, Value, is_traced
from jaxtrials.engine.display import Block, Table, as_html, as_text
from jaxtrials.engine.runtime.partitioned import Partitioned
from jaxtrials.engine.runtime.tracing import transforming
from jaxtrials.version import __version__

if TYPE_CHECKING:
    import pandas as pd

FORMAT_VERSION = 1
_VERSION_KEY = "jaxtrials_version"
_KINDS: dict[str, type["Record"]] = {}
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
    items = {k: _in_order(v) if type(v) is dict else v for k, v in mapping.items()}
    return items if list(items) == sorted(items, key=str) else _InOrder(items)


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
            return object.__getattribute__(self, name.replace("randomiz", "randomis"))

    def __init_subclass__(cls, kind: str = "", **options: Any) -> None:
        super().__init_subclass__(**options)
        if kind:
            cls.kind = kind
        if "kind" in vars(cls):
            _KINDS[cls.kind] = cls


def unstored(*, any_pytree: bool = False) -> Any:
    """Declare a field that JSON leaves out, such as a function or patient-level data.

    With `any_pytree` it may hold a user's model, whatever the leaves; `.open()` then reads it.
    """

    def partitioned(value: Any) -> Any:
        return Partitioned(value) if value is not None and type(value) is not Partitioned else value

    converter = partitioned if any_pytree else None
    return eqx.field(default=None, metadata={"stored": False}, converter=converter)


def picked(record: Any, *names: str) -> dict[str, Any]:
    """Return these attributes by name, as for a headline."""
    return {name: getattr(record, name) for name in names}


class Result(Record):
    """The base of all results. A subclass writes `blocks`, `table` and `headline`."""

    @abc.abstractmethod
    def blocks(self) -> list[Block]:
        """Return the paragraphs, lists and tables that describe this result."""

    @abc.abstractmethod
    def table(self) -> Table:
        """Return the main table, which `to_frame` converts."""

    def headline(self) -> dict[str, Any]:
        """Return the top-level JSON keys, for programs to read. By default, the table's rows."""
        columns, rows, _ = self.table()
        return {"rows": [dict(zip(columns, row, strict=True)) for row in rows]}

    def summary(self) -> str:
        """Describe the result in plain text."""
        return as_text(self.blocks())

    def to_frame(self) -> "pd.DataFrame":
        """Return the main table as a pandas data frame."""
        import pandas as pd

        columns, rows, _ = self.table()
        values = [[v.item() if eqx.is_array(v) else v for v in row] for row in rows]
        return pd.DataFrame(values, columns=list(columns))

    def to_dict(self) -> dict[str, Any]:
        """Return plain Python values. Outside "state", a number that is not finite is None."""
        return {**_versions(self), **_plain(self.headline()), **_encode(self)}

    def to_json(self) -> str:
        """Return strict JSON, which `jaxtrials.from_json` reads back."""
        return json.dumps(self.to_dict(), allow_nan=False)

    def __getstate__(self) -> dict[str, Any]:
        """Give a copy what has been computed on demand, which it may be unable to compute."""
        return vars(self) | {"_computed": computed(self) | {"version": self.jaxtrials_version}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        computed(self).update({"version": None} | state.get("_computed", {}))

    def __repr__(self) -> str:
        return self.summary() if self._printable() else eqx.tree_pformat(self)

    def _repr_html_(self) -> str | None:
        return as_html(self.blocks()) if self._printable() else None

    def is_single(self) -> bool:
        """Return whether this is one result, and not a batch that `vmap` returned."""
        return True

    def _printable(self) -> bool:
        return not is_traced(self) and self.is_single()


def encode_record(record: Record) -> str:
    """Return a record that is no result as strict JSON, which `decode_result` reads too."""
    return json.dumps({**_versions(record), **_encode(record)}, allow_nan=False)


def decode_result(text: str | Mapping[str, Any]) -> Any:
    """Rebuild a result from its JSON or its dict. Its class must have been imported."""
    try:
        stored = json.loads(text) if isinstance(text, str | bytes) else text
        version = stored["format_version"]
        if version > FORMAT_VERSION:
            raise InputError(
                f"This result has format version {version}, and this jaxtrials reads up to "
                f"{FORMAT_VERSION}. Upgrade jaxtrials."
            )
        return _decode({key: stored[key] for key in ("kind", "state")}, stored.get(_VERSION_KEY))
    except InputError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"This is not a whole jaxtrials result ({error!r}). "
            "Pass the text that to_json() or --json wrote."
        ) from error


def _versions(record: Record) -> dict[str, Any]:
    return {"format_version": FORMAT_VERSION, _VERSION_KEY: record.jaxtrials_version}


def _plain(value: Any) -> Any:
    if eqx.is_array(value):
        return _plain(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _encode(value: Any) -> Any:
    """Encode without loss: every JSON object is tagged, so no text can be taken for a tag."""
    if isinstance(value, Record):
        value = value.for_storing()
        fields = [f.name for f in dataclasses.fields(value) if f.metadata.get("stored", True)]
        return {"kind": value.kind, "state": {f: _encode(getattr(value, f)) for f in fields}}
    if eqx.is_array(value):
        if value.ndim == 0:
            return _encode(value.item())
        items = [_encode(item) for item in value.ravel().tolist()]
        return {"array": items, "shape": list(value.shape), "dtype": str(value.dtype)}
    if isinstance(value, enum.IntEnum):
        return int(value)
    if isinstance(value, Mapping):
        return {"dict": {key: _encode(item) for key, item in value.items()}}
    if isinstance(value, list | tuple):
        return [_encode(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    return value


def _decode(value: Any, version: str | None) -> Any:
    if isinstance(value, list):
        return tuple(_decode(item, version) for item in value)
    if not isinstance(value, Mapping):
        return value
    if "kind" in value:
        record = _KINDS[value["kind"]].restored(_decode({"dict": value["state"]}, version))
        computed(record)["version"] = version
        return record
    if "array" in value:
        return np.array(_decode(value["array"], version), value["dtype"]).reshape(value["shape"])
    if "dict" in value:
        return {key: _decode(item, version) for key, item in value["dict"].items()}
    return float(value["float"])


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
        if method.__name__ not in (values := computed(self)):
            values[method.__name__] = method(self)
        return values[method.__name__]

    return property(get)
