"""The library's errors and its warning, and the phrases that their messages share."""

import inspect
import shlex
import warnings
from collections.abc import Iterable
from pathlib import Path

_PACKAGE = str(Path(__file__).parents[1])


class JaxtrialsError(Exception):
    """The base of every error that jaxtrials raises on purpose."""


class InputError(JaxtrialsError, ValueError):
    """The data or the options are unusable. The message gives the cause and the remedy."""


class EstimationError(JaxtrialsError):
    """The input is well formed, but no estimate exists for it."""


class JaxtrialsWarning(UserWarning):
    """A result was returned, but there is a reason to doubt it or something was left out."""


def warn(message: str) -> None:
    """Issue a `JaxtrialsWarning` that points at the caller's line, not at the library."""
    frame, level = inspect.currentframe(), 1
    while frame and (
        frame.f_code.co_filename.startswith(_PACKAGE) or "equinox" in frame.f_code.co_filename
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, JaxtrialsWarning, stacklevel=level)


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
