"""Matching the column names and labels that people type."""

import difflib
import shlex
import unicodedata
from collections.abc import Iterable
from typing import Any

from jaxtrials.data.errors import InputError, listing


def normalised(text: object) -> str:
    """Return text without its letter case and stray spaces."""
    return " ".join(unicodedata.normalize("NFC", str(text)).split()).casefold()


def option(name: str, python: object, *flags: object) -> str:
    """Spell an option both ways, for messages: "sheet='A' (--sheet A)"."""
    flag = "--" + {"skip_lines": "skip-line"}.get(name, name.replace("_", "-"))
    typed = " ".join(f"{flag} {shlex.quote(str(value))}" for value in flags or [python])
    return f"{name}={python!r} ({typed})"


def find_column(name: Any, available: Iterable[Any]) -> Any:
    """Return the column called `name`, exactly or else but for letter case and spaces."""
    available = list(available)
    matches = [column for column in available if column == name] or [
        column for column in available if normalised(column) == normalised(name)
    ]
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise InputError(
            f"Column {name!r} could be any of {listing(map(repr, matches))}. "
            "Give the exact name, or rename one of them."
        )
    spellings = {normalised(column): column for column in available}
    nearest = difflib.get_close_matches(normalised(name), spellings, n=3, cutoff=0.5)
    if nearest:
        hint = f"The nearest names are {listing(repr(spellings[near]) for near in nearest)}."
    else:
        hint = f"The columns are {listing(map(repr, available), 12)}."
    raise InputError(f"There is no column {name!r}. {hint}")
