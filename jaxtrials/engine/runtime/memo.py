"""Properties of an immutable result that are computed when first asked for."""

import functools
import weakref
from collections.abc import Callable
from typing import Any

from jaxtrials.engine.runtime.precision import transforming

_COMPUTED: dict[int, dict[str, Any]] = {}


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
