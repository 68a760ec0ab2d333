"""Pickling lambdas and local functions, which `pickle` alone refuses."""

import copy
import io
import pickle
from typing import Any

import equinox as eqx


class Portable:
    """Pickles as the value that it holds: by name where it has one, and otherwise by its code."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        return copy.deepcopy(self.value, memo)

    def __reduce__(self) -> tuple[Any, ...]:
        try:
            return pickle.loads, (pickle.dumps(self.value),)
        except (pickle.PicklingError, AttributeError):
            return pickle.loads, (_by_code(self.value),)


def _by_code(value: Any) -> bytes:
    import cloudpickle

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, part: Any) -> Any:
            # A module's class that was rebuilt from its code would be a pytree without fields.
            by_name = isinstance(part, type) and issubclass(part, eqx.Module)
            return NotImplemented if by_name else super().reducer_override(part)

    Pickler(file := io.BytesIO()).dump(value)
    return file.getvalue()
