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
    """Return objects as a file would give them, and the spellings that gave way to others.

    Missing values become None; "NA" and the like do not if the caller has `named` them as labels.
    """
    given = [None if is_missing(value) else value for value in values.tolist()]
    wanted = {label_key(label) for label in named if label is not None}
    counts = Counter(given)
    texts = {value: shown(as_cell(value)) for value in counts if value is not None}
    kept = [v for v, text in texts.items() if not means_missing(text) or label_key(v) in wanted]
    usual = kept
    if merge:
        usual = [kept[k] for k in commonest([texts[v] for v in kept], [counts[v] for v in kept])]
    pairs = list(zip(kept, usual, strict=True))
    becomes = {old: texts[new] if isinstance(new, str) else new for old, new in pairs}
    merged = {texts[old]: texts[new] for old, new in pairs if texts[old] != texts[new]}
    return np.fromiter(map(becomes.get, given), object, len(given)), merged


def merger_notes(name: str, merged: dict[str, str]) -> list[str]:
    """Return a sentence on the spellings that `cleaned` made one, if there were any."""
    pairs = listing(f"{old!r} as {new!r}" for old, new in merged.items())
    return [f"In {name}, other spellings were read as the commonest: {pairs}."] if merged else []


def missing_in(values: AnyArray) -> AnyArray:
    """Return where a column from `Columns` has no value."""
    if values.dtype != object:
        return values != values
    return np.array([value is None for value in values], bool)


def distinct(values: AnyArray) -> list[Any]:
    """Return the values that occur in a column from `Columns`, in order of appearance."""
    return list(dict.fromkeys(values[~missing_in(values)].tolist()))


def numbered(values: AnyArray) -> AnyArray:
    """Return the position of each value among the sorted labels."""
    keys = values.astype(str) if values.dtype == object else values
    return np.unique(keys, return_inverse=True)[1].astype(np.int32)


def label_key(label: Any) -> float | str:
    """Return what a label is compared by, so that "0", 0, 0.0 and "No" are all alike."""
    text = cells.spelling(shown(str(label)))
    return float(WORDS[text]) if text in WORDS else _code_key(text)


def _code_key(code: Any) -> float | str:
    text = cells.spelling(shown(str(code)))
    try:
        return text if "_" in text or text == "nan" else float(text)
    except ValueError:
        return text


def meant_by(label: Any, levels: Collection[Any]) -> list[Any]:
    """Return the levels that a typed label stands for. A file's own code comes first."""
    coded = [level for level in levels if isinstance(level, Label)]
    if coded and not isinstance(label, Label):
        typed = _code_key(label)
        if found := [level for level in coded if _code_key(level.code) == typed]:
            return found
        if isinstance(typed, float):  # Then it is no way of saying yes or no.
            return [level for level in levels if _code_key(level) == typed]
    key = label_key(label)
    return [level for level in levels if label_key(level) == key]


def exactly_meant_by(label: Any, levels: Collection[Any]) -> list[Any]:
    """Return the same, for levels that may differ only as "01" and "1", or "AA" and "Aa", do."""
    alike = meant_by(label, levels)
    return [level for level in alike if isinstance(level, str) and level == label] or alike


def holds(values: AnyArray, label: Any) -> AnyArray:
    """Return where a column holds `label`, as a person would read it."""
    matches = set(meant_by(label, distinct(values)))
    return np.array([value in matches for value in values.tolist()], bool)


def spelled(label: Any, *, code: bool = False) -> str:
    """Return a label for a summary. A file's yes and no, read as booleans, become words again."""
    if isinstance(label, Label):
        return f"{shown(label.code)} = {label}" if code else label
    return ("yes" if label else "no") if isinstance(label, bool) else shown(as_cell(label))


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
    hint = f"The columns are {listing(map(repr, available), 12)}."
    if nearest := difflib.get_close_matches(normalised(name), spellings, n=3, cutoff=0.5):
        hint = f"The nearest names are {listing(repr(spellings[near]) for near in nearest)}."
    raise InputError(f"There is no column {name!r}. {hint}")
