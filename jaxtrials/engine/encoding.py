"""Records as JSON, and back again without loss."""

import dataclasses
import enum
import json
import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np

from jaxtrials.data import InputError
from jaxtrials.engine.record import KINDS, Record, computed

FORMAT_VERSION = 1
_VERSION_KEY = "jaxtrials_version"


def as_stored(record: Record, headline: Mapping[str, Any]) -> dict[str, Any]:
    """Return the versions, the `headline` for programs to read, and the record's whole state."""
    versions = {"format_version": FORMAT_VERSION, _VERSION_KEY: record.jaxtrials_version}
    return {**versions, **_plain(headline), **_encode(record)}


def encode_record(record: Record) -> str:
    """Return a record that is no result as strict JSON, which `decode_result` reads too."""
    return json.dumps(as_stored(record, {}), allow_nan=False)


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
        return _decode_record(stored, stored.get(_VERSION_KEY))
    except InputError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"This is not a whole jaxtrials result ({error!r}). "
            "Pass the text that to_json() or --json wrote."
        ) from error


def _plain(value: Any) -> Any:
    """Return plain Python values, with None for a number that is not finite."""
    if eqx.is_array(value):
        return _plain(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def _encode(value: Any) -> Any:
    """Encode without loss: every JSON object is tagged, so no text can be taken for a tag."""
    if isinstance(value, Record):
        return _encode_record(value.for_storing())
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


def _encode_record(record: Record) -> dict[str, Any]:
    state = {}
    for field in dataclasses.fields(record):
        value = getattr(record, field.name)
        is_left_out = field.metadata.get("omit_if_empty", False) and not value
        if field.metadata.get("stored", True) and not is_left_out:
            state[field.name] = _encode(value)
    return {"kind": record.kind, "state": state}


def _decode(value: Any, version: str | None) -> Any:
    if isinstance(value, list):
        return tuple(_decode(item, version) for item in value)
    if not isinstance(value, Mapping):
        return value
    if "kind" in value:
        return _decode_record(value, version)
    if "array" in value:
        items = _decode(value["array"], version)
        return np.array(items, value["dtype"]).reshape(value["shape"])
    if "dict" in value:
        return {key: _decode(item, version) for key, item in value["dict"].items()}
    return float(value["float"])


def _decode_record(stored: Mapping[str, Any], version: str | None) -> Record:
    kind = KINDS[stored["kind"]]
    record = kind.restored(_decode({"dict": stored["state"]}, version))
    computed(record)["version"] = version
    return record
