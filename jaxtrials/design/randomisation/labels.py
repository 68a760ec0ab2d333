"""Checking the labels of arms, factors, levels and patients, and finding a value among them."""

import math
import numbers
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxtrials.data import InputError, Label, listing, meant_by, normalised, ordered

# Each factor's name, with its levels.
Factors = tuple[tuple[str, tuple[str, ...]], ...]

_LONGEST_LABEL = 200
# Unicode's categories of control characters and of surrogates.
_UNPRINTABLE = ("Cc", "Cs")


def label(name: str, value: object) -> str:
    """Return a name, level or id as one line of text. The number 1.0 is "1"."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and value.is_integer():
        value = int(value)

    text = ""
    is_finite_float = isinstance(value, float) and math.isfinite(value)
    if isinstance(value, str | int) or is_finite_float:
        text = unicodedata.normalize("NFC", str(value)).strip()

    is_printable = all(unicodedata.category(character) not in _UNPRINTABLE for character in text)
    if not text or len(text) > _LONGEST_LABEL or not is_printable:
        raise InputError(
            f"{name} is {value!r}. Give a number, or one line of text of 1 to {_LONGEST_LABEL} "
            "characters."
        )
    return text


def distinct_labels(name: str, values: object, *, at_least: int) -> tuple[str, ...]:
    """Return labels that differ by more than letter case and spaces."""
    texts = tuple(label(f"One of {name}", value) for value in ordered(name, values))
    if len(texts) < at_least:
        raise InputError(f"There are too few of {name} ({len(texts)}). Give at least {at_least}.")
    if len({normalised(text) for text in texts}) < len(texts):
        raise InputError(f"There is a repeat among {name} ({listing(texts, 12)}). Give each once.")
    return texts


def position_of(name: str, value: object, choices: Sequence[str]) -> int:
    """Return the position of a value among declared labels.

    Letter case and spaces are ignored, and so is a file reader's conversion of a label to a number
    or to True or False.
    """
    text = normalised(label(name, value))
    spellings = [normalised(choice) for choice in choices]

    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        # A file reader turns the level "01" into 1, and both "1.1" and "1.10" into 1.1.
        matches = [index for index, choice in enumerate(spellings) if _as_number(choice) == value]
        if len(matches) > 1:
            raise InputError(
                f"{name} is the number {value}, which could be any of "
                f"{listing(repr(choices[index]) for index in matches)}. Give it as text."
            )
        if matches:
            return matches[0]

    # A stored list puts an apostrophe before text that a spreadsheet would run as a formula.
    for spelling in (text, text.removeprefix("'")):
        if spelling in spellings:
            return spellings.index(spelling)

    # A file reader turns "yes" into True.
    if isinstance(value, bool) and (meant := meant_by(value, choices)):
        return choices.index(meant[0])
    if isinstance(value, Label):
        return position_of(name, value.code, choices)
    raise InputError(f"{name} is {value!r}. Use one of {listing(map(repr, choices), 12)}.")


def factor_levels(name: str, given: object) -> Factors:
    """Return each factor's name with its levels, from the option called `name`."""
    if given is None:
        return ()
    pairs = _pairs(name, given, example="{'sex': ['female', 'male']}")
    names = distinct_labels(f"the names in {name}", [factor for factor, _ in pairs], at_least=0)

    factors = []
    for factor, (_, levels) in zip(names, pairs, strict=True):
        factors.append((factor, distinct_labels(f"the levels of {factor!r}", levels, at_least=1)))
    return tuple(factors)


def by_factor(name: str, given: object, factors: Factors, default: object = None) -> list[Any]:
    """Return a mapping's values in the order of the factors. With no default, all are needed."""
    names = [factor for factor, _ in factors]
    pairs = _pairs(name, given, example="{'sex': ...}")
    if pairs and not names:
        raise InputError(f"The scheme has no strata or factors. Leave {name} out.")

    values = {position_of(f"A factor in {name}", key, names): value for key, value in pairs}
    if len(values) < len(pairs):
        raise InputError(f"A factor is named twice in {name}. Give each once.")

    absent = [repr(factor) for index, factor in enumerate(names) if index not in values]
    if absent and default is None:
        raise InputError(f"{name} has nothing for {listing(absent)}. Give every factor.")
    return [values.get(index, default) for index in range(len(names))]


def _pairs(name: str, given: object, *, example: str) -> list[tuple[object, object]]:
    """Return the items of a mapping, or of its stored form as a list of pairs."""
    if isinstance(given, Mapping):
        return list(given.items())
    if isinstance(given, list | tuple) and all(_is_pair(item) for item in given):
        return list(given)
    raise InputError(f"{name} is {given!r}. Give a dict such as {example}.")


def _is_pair(item: object) -> bool:
    return isinstance(item, list | tuple) and len(item) == 2


def _as_number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None
