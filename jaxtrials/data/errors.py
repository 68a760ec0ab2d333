"""Errors and warnings, and the checks of plain options that raise them."""

import contextlib
import inspect
import math
import numbers
import shlex
import warnings
from collections.abc import Iterable, Iterator, Set
from contextvars import ContextVar
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

_PACKAGE = str(Path(__file__).parents[1])


class JaxtrialsError(Exception):
    """The base of every error that jaxtrials raises on purpose."""


class InputError(JaxtrialsError, ValueError):
    """The data or the options are unusable. The message gives the cause and the remedy."""


class EstimationError(JaxtrialsError):
    """The input is well formed, but no estimate exists for it."""


class JaxtrialsWarning(UserWarning):
    """A result was returned, but there is a reason to doubt it or something was left out."""


class Doubt(NamedTuple):
    """A `finding` about the data, its `remedy`, and the `name` of the flag that results carry."""

    finding: str
    remedy: str
    name: str = "reading"

    def __str__(self) -> str:
        return f"{self.finding} {self.remedy}"


class _Listener(NamedTuple):
    messages: list[Any]  # Each is a text or a `Doubt`.
    is_silent: bool


# From the innermost `collected` block outwards.
_LISTENERS: ContextVar[tuple[_Listener, ...]] = ContextVar("listeners", default=())


@contextlib.contextmanager
def collected(*, silent: bool = False) -> Iterator[list[Any]]:
    """Gather what this thread passes to `warn`. With `silent`, those warnings go no further.

    Python's own warning filters would not do, since all threads share them.
    """
    listener = _Listener(messages=[], is_silent=silent)
    token = _LISTENERS.set((listener, *_LISTENERS.get()))
    try:
        yield listener.messages
    finally:
        _LISTENERS.reset(token)


def warn(message: str | Doubt) -> None:
    """Issue a `JaxtrialsWarning` that points at the caller's line, not at the library."""
    for listener in _LISTENERS.get():
        listener.messages.append(message)
        if listener.is_silent:
            return

    frame = inspect.currentframe()
    level = 1
    while frame and any(part in frame.f_code.co_filename for part in (_PACKAGE, "equinox")):
        frame = frame.f_back
        level += 1
    warnings.warn(str(message), JaxtrialsWarning, stacklevel=level)


def listing(items: Iterable[object], limit: int = 5) -> str:
    """Return "1, 2, 3, 4, 5 and 7 more", for messages."""
    items = list(items)
    shown = ", ".join(str(item) for item in items[:limit])
    return shown if len(items) <= limit else f"{shown} and {len(items) - limit} more"


def as_flag(name: str) -> str:
    """Return an option as it is typed on the command line."""
    return "--" + name.replace("_", "-")


def option(name: str, python: object, *flags: object) -> str:
    """Spell an option both ways, for messages: "sheet='A' (--sheet A)"."""
    flag = as_flag("skip_line" if name == "skip_lines" else name)
    typed = " ".join(f"{flag} {shlex.quote(str(value))}" for value in flags or [python])
    return f"{name}={python!r} ({typed})"


def require_choice(name: str, value: object, choices: Iterable[str]) -> None:
    """Raise an `InputError` unless the option `name` has one of its allowed values."""
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        allowed = ", ".join(map(repr, choices))
        raise InputError(f"{name} cannot be {value!r}. Choose one of {allowed}.")


def require_fraction(name: str, value: float) -> None:
    """Raise an `InputError` unless 0 < value < 1."""
    if not 0 < value < 1:
        raise InputError(f"{name} is {value}. Give a fraction strictly between 0 and 1.")


def real(name: str, value: Any, *, positive: bool = False) -> float:
    """Return a finite number."""
    # A time would pass for its count of nanoseconds, and a masked value for 0.
    dtype = getattr(value, "dtype", None)
    is_time = getattr(dtype, "kind", None) in ("m", "M")
    is_plain = not is_time and not np.ma.is_masked(value)
    if is_plain and getattr(value, "shape", None) == ():
        value = value.item()

    is_number = is_plain and isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_number or not math.isfinite(value) or (positive and value <= 0):
        kind = "positive" if positive else "finite"
        raise InputError(f"{name} is {value!r}. Give one {kind} number.")
    return float(value)


def whole(name: str, value: Any, low: int = 1, high: int = 10**9) -> int:
    """Return a whole number between `low` and `high`."""
    number = real(name, value)
    if not number.is_integer() or not low <= number <= high:
        most = f" and at most {high:,}" if number > high else ""
        raise InputError(f"{name} is {value}. Give a whole number of at least {low}{most}.")
    return int(number)


def ordered(name: str, values: Any) -> tuple[Any, ...]:
    """Return the items of a list. A set is refused, as its order changes from run to run."""
    if isinstance(values, str | bytes | Set) or not isinstance(values, Iterable):
        raise InputError(f"{name} is {values!r}. Give a list or a tuple.")
    return tuple(values)
