"""Properties of an immutable result that are computed when first asked for."""

import functools
import weakref
from collections.abc import Callable
from typing import Any

from jaxtrials.engine.runtime.precision import transforming


def on_demand(method: Callable[[Any], Any]) -> Any:
    """Like `functools.cached_property`, but the value lives outside the pytree."""
    values: dict[int, Any] = {}

    @functools.wraps(method)
    def get(self: Any) -> Any:
        if transforming():
            return method(self)
        if id(self) not in values:
            values[id(self)] = method(self)
            weakref.finalize(self, values.pop, id(self), None)
        return values[id(self)]

    return property(get)
