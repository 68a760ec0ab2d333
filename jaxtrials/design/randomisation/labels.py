"""Checks of the labels, factors and ratios that describe a scheme."""

import math
import numbers
import unicodedata
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from jaxtrials.data.cells import normalised
from jaxtrials.data.errors import InputError, listing, ordered, real
from jaxtrials.data.labels import Label, meant_by

Factors = tuple[tuple[str, tuple[str, ...]], ...]


def exact(name: str, value: Any) -> Fraction:
    """Return the fraction that was meant: 2/3 for the float 2 / 3 as for the text "2/3"."""
    try:
        fraction = Fraction(value if isinstance(value, str) else real(name, value))
    except (ValueError, ZeroDivisionError):
        raise InputError(f"{name} is {value!r}. Give a number such as 0.8 or 2/3.") from None
    return fraction.limit_denominator(10**6)


def label(name: str, value: Any) -> str:
    """Return a name, level or id as one line of text. The number 1.0 is "1"."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    usable = isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value))
    text = unicodedata.normalize("NFC", str(value)).strip() if usable else ""
    if not text or len(text) > 200 or any(unicodedata.category(c) in ("Cc", "Cs") for c in text):
        raise InputError(
            f"{name} is {value!r}. Give a number, or one line of text of 1 to 200 characters."
        )
    return text


def labels(name: str, values: Any, least: int) -> tuple[str, ...]:
    """Return at least `least` labels that differ by more than letter case and spaces."""
    texts = tuple(label(f"One of {name}", value) for value in ordered(name, values))
    if len(texts) < least:
        raise InputError(f"There are too few of {name} ({len(texts)}). Give at least {least}.")
    if len(set(map(normalised, texts))) < len(texts):
        raise InputError(f"There is a repeat among {name} ({listing(texts, 12)}). Give each once.")
    return texts


def pairs(name: str, given: Any, example: str) -> list[tuple[Any, Any]]:
    """Return the items of a mapping, or of its stored form as a list of pairs."""
    items = list(given.items()) if isinstance(given, Mapping) else given
    if not isinstance(items, list | tuple) or not all(
        isinstance(item, list | tuple) and len(item) == 2 for item in items
    ):
        raise InputError(f"{name} is {given!r}. Give a dict such as {example}.")
    return list(items)


def factor_levels(name: str, given: Any) -> Factors:
    """Return each factor's name with its levels."""
    items = pairs(name, () if given is None else given, "{'sex': ['female', 'male']}")
    names = labels(f"the names in {name}", [factor for factor, _ in items], 0)
    return tuple(
        (factor, labels(f"the levels of {factor!r}", levels, 1))
        for factor, (_, levels) in zip(names, items, strict=True)
    )


def position_of(name: str, value: Any, choices: Sequence[str]) -> int:
    """Find a value among declared labels, forgiving letter case, spaces and a reader's guesses."""
    text = normalised(label(name, value))
    known = [normalised(choice) for choice in choices]
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        # A file reader turns the level "01" into 1, and both "1.1" and "1.10" into 1.1.
        found = [index for index, choice in enumerate(known) if _as_number(choice) == value]
        if len(found) > 1:
            raise InputError(
                f"{name} is the number {value}, which could be any of "
                f"{listing(repr(choices[index]) for index in found)}. Give it as text."
            )
        if found:
            return found[0]
    # A stored list puts an apostrophe before text that a spreadsheet would run.
    for spelling in (text, text.removeprefix("'")):
        if spelling in known:
            return known.index(spelling)
    if isinstance(value, bool) and (meant := meant_by(value, choices)):  # As a file's yes is read.
        return choices.index(meant[0])
    if isinstance(value, Label):
        return position_of(name, value.code, choices)
    raise InputError(f"{name} is {value!r}. Use one of {listing(map(repr, choices), 12)}.")


def _as_number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None
