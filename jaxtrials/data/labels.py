"""Labels and column names: making their spellings one, and finding what a person typed."""

import difflib
from collections import Counter
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np

from jaxtrials.data import cells
from jaxtrials.data.arrays import AnyArray, is_missing
from jaxtrials.data.cells import WORDS, as_cell, commonest, means_missing, normalised, shown
from jaxtrials.data.errors import InputError, listing


class Label(str):
    """A value label of an SPSS or Stata file, which remembers its code."""

    code: Any

    @classmethod
    def of(cls, code: Any, text: str) -> "Label":
        """Return the label `text` of `code`."""
        label = cls(text)
        label.code = code
        return label

    def __repr__(self) -> str:
        return f"{shown(self.code)} = {str(self)!r}"


def cleaned(
    values: AnyArray, named: Collection[Any] = (), *, merge: bool = True
) -> tuple[AnyArray, dict[str, str]]:
    """Return objects as a file would give them, and each merged spelling with its replacement.

    Missing values become None; "NA" and the like do not if the caller has `named` them as labels.
    With `merge`, all spellings of one label become the commonest.
    """
    given = [None if is_missing(value) else value for value in values.tolist()]
    counts = Counter(given)
    text_of = {value: shown(as_cell(value)) for value in counts if value is not None}

    named_keys = {label_key(label) for label in named if label is not None}
    levels = [
        value
        for value, text in text_of.items()
        if not means_missing(text) or label_key(value) in named_keys
    ]

    replacements = levels
    if merge:
        texts = [text_of[level] for level in levels]
        positions = commonest(texts, [counts[level] for level in levels])
        replacements = [levels[position] for position in positions]

    cleaned_value = {}
    merged = {}
    for old, new in zip(levels, replacements, strict=True):
        cleaned_value[old] = text_of[new] if isinstance(new, str) else new
        if text_of[old] != text_of[new]:
            merged[text_of[old]] = text_of[new]
    return np.fromiter(map(cleaned_value.get, given), object, len(given)), merged


def merger_notes(name: str, merged: dict[str, str]) -> list[str]:
    """Return a sentence on the spellings that `cleaned` made one, if there were any."""
    if not merged:
        return []
    pairs = listing(f"{old!r} as {new!r}" for old, new in merged.items())
    return [f"In {name}, other spellings were read as the commonest: {pairs}."]


def missing_in(values: AnyArray) -> AnyArray:
    """Return where a column from `Columns` has no value."""
    if values.dtype != object:
        return values != values
    return np.array([value is None for value in values], bool)


def distinct(values: AnyArray) -> list[Any]:
    """Return the values that occur in a column from `Columns`, in order of appearance."""
    present = values[~missing_in(values)]
    return list(dict.fromkeys(present.tolist()))


def numbered(values: AnyArray) -> AnyArray:
    """Return the position of each value among the sorted labels."""
    keys = values.astype(str) if values.dtype == object else values
    _, positions = np.unique(keys, return_inverse=True)
    return positions.astype(np.int32)


def label_key(label: Any) -> float | str:
    """Return what a label is compared by, so that "0", 0, 0.0 and "No" are all alike."""
    text = cells.spelling(shown(str(label)))
    return float(WORDS[text]) if text in WORDS else _code_key(text)


def _code_key(code: Any) -> float | str:
    """Return a code as a number if it is written as one, and otherwise as tidied text."""
    text = cells.spelling(shown(str(code)))
    if "_" in text or text == "nan":  # Python would read "1_2" and "nan" as numbers.
        return text
    try:
        return float(text)
    except ValueError:
        return text


def meant_by(label: Any, levels: Collection[Any]) -> list[Any]:
    """Return the levels that a typed label stands for. A file's own code comes first."""
    coded_levels = [level for level in levels if isinstance(level, Label)]
    if coded_levels and not isinstance(label, Label):
        code = _code_key(label)
        with_that_code = [level for level in coded_levels if _code_key(level.code) == code]
        if with_that_code:
            return with_that_code
        if isinstance(code, float):  # Where a file has codes, 1 does not stand for "yes".
            return [level for level in levels if _code_key(level) == code]

    key = label_key(label)
    return [level for level in levels if label_key(level) == key]


def exactly_meant_by(label: Any, levels: Collection[Any]) -> list[Any]:
    """Return `meant_by`, but prefer the exact spelling among levels such as "01" and "1"."""
    alike = meant_by(label, levels)
    exact = [level for level in alike if isinstance(level, str) and level == label]
    return exact or alike


def holds(values: AnyArray, label: Any) -> AnyArray:
    """Return where a column holds `label`, as a person would read it."""
    matches = set(meant_by(label, distinct(values)))
    return np.array([value in matches for value in values.tolist()], bool)


def spelled(label: Any, *, code: bool = False) -> str:
    """Return a label for a summary. A file's yes and no, read as booleans, become words again."""
    if isinstance(label, Label):
        return f"{shown(label.code)} = {label}" if code else label
    if isinstance(label, bool):
        return "yes" if label else "no"
    return shown(as_cell(label))


def find_column(name: Any, available: Iterable[Any]) -> Any:
    """Return the column called `name`, exactly or else but for letter case and spaces."""
    available = list(available)
    matches = [column for column in available if column == name]
    if not matches:
        matches = [column for column in available if normalised(column) == normalised(name)]

    if not matches:
        raise InputError(f"There is no column {name!r}. {_column_hint(name, available)}")
    if len(matches) > 1:
        raise InputError(
            f"Column {name!r} could be any of {listing(map(repr, matches))}. "
            "Give the exact name, or rename one of them."
        )
    return matches[0]


def _column_hint(name: Any, available: list[Any]) -> str:
    """Return a sentence that lists the columns nearest to `name`, or else all of them."""
    by_spelling = {normalised(column): column for column in available}
    nearest = difflib.get_close_matches(normalised(name), by_spelling, n=3, cutoff=0.5)
    if nearest:
        return f"The nearest names are {listing(repr(by_spelling[near]) for near in nearest)}."
    return f"The columns are {listing(map(repr, available), 12)}."
