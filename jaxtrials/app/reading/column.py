"""Deciding whether a column holds numbers, yes and no, or labels."""

import dataclasses
import math
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxtrials.app.reading import codes
from jaxtrials.app.reading.request import Options, RawTable, skipping
from jaxtrials.data import Cell, InputError, Label, is_among, listing, normalised, option, shown
from jaxtrials.data.cells import WORDS, answers, commonest, is_spreadsheet_error
from jaxtrials.data.doubts import as_missing, as_recoded, unit_of
from jaxtrials.data.numerals import Notation, Readings, evident_numbers, mostly_numbers, readings

_means_missing = re.compile(
    r"missing|unknown|refused|no answer|n/a|(?:do not|don.t) know|"
    r"not (?:done|known|measured|applicable|available|assessed|recorded|answered)",
    re.IGNORECASE,
).search
_is_sentinel = re.compile(r"-9+|9{2,}").fullmatch


@dataclasses.dataclass(frozen=True)
class _Column:
    """A column as its distinct values, each of which is judged once."""

    name: str
    table: RawTable
    values: Sequence[Cell]
    positions: np.ndarray  # of each row's value; -1 for missing

    def counts(self) -> np.ndarray:
        return np.bincount(self.positions + 1, minlength=len(self.values) + 1)[1:]

    def lines(self, k: int) -> list[int]:
        return [self.table.lines[int(row)] for row in np.flatnonzero(self.positions == k)]

    def has(self, k: int) -> str:
        where = f"{self.table.unit} {listing(self.lines(k))}"
        return f"Column {self.name!r} has {shown(self.values[k])[:60]!r} on {where}"

    def spread(self, values: Any, dtype: Any) -> np.ndarray:
        return np.append(np.array(values, dtype=dtype), np.array([None], dtype))[self.positions]


def interpret(
    name: str, table: RawTable, notation: Notation, options: Options
) -> tuple[Any, dict[Any, Label]]:
    """Return a column's values and their value labels, or say in an error what is ambiguous."""
    is_id, as_labels = options.is_id(name), is_among(name, options.labels)
    rules = codes.rules_for(name, table, options)
    if not (is_id or as_labels or rules or table.value_labels.get(name)):
        numbers = evident_numbers(table.columns[name], options.decimal)
        if numbers is not None:
            return _integers_if_whole(numbers), {}
    column = _distinct(name, table, rules)
    for k, value in enumerate(column.values):
        if isinstance(value, str) and is_spreadsheet_error(value) and not as_labels:
            raise _spreadsheet_error(column, k)
    labels = _value_labels(column, rules)
    if labels:
        named = [str(labels.get(value, shown(value))) for value in column.values]
        # Codes cannot stand beside a new label that `recode` has brought in.
        is_mixed = len({type(value) for value in column.values}) > 1
        if as_labels or (is_mixed and all(v in labels or type(v) is str for v in column.values)):
            by_text = {str(label): label for label in labels.values()}
            return _labels(dataclasses.replace(column, values=named), merge=False), by_text
        if not is_id and all(normalised(label) in WORDS for label in named):
            truths = {WORDS[t]: v for v in labels.values() if (t := normalised(v)) in WORDS}
            return _booleans(column, [WORDS[normalised(label)] for label in named]), truths
    if is_id or as_labels:
        return _labels(column, merge=not as_labels), {}
    if table.value_labels.get(name):
        _refuse_undeclared_missing(column, rules)
    if any(isinstance(code, str) for code in labels.keys() & column.values):
        return _labels(column, merge=False), labels
    return _unlabelled(column, notation, options), labels


def _unlabelled(column: _Column, notation: Notation, options: Options) -> Any:
    if (truths := answers(column.values)) is not None:
        return _booleans(column, truths)
    pairs = list(map(readings, column.values))
    if (None, None) in pairs:
        _refuse_mixture(column, pairs)
        return _labels(column, merge=True)
    if _are_identifiers(column.values):
        return _labels(column, merge=False)
    numbers = _numbers(column, pairs, notation, options.decimal)
    return _integers_if_whole(column.spread(numbers, float))


def _value_labels(column: _Column, rules: codes.Rules) -> dict[Any, Label]:
    """Return the file's labels by code, but for codes that were recoded and so mean another."""
    stored = {
        shown(code) if isinstance(code, str) else code: shown(text)
        for code, text in column.table.value_labels.get(column.name, {}).items()
        if codes.key(code) not in rules and shown(text)
    }
    # Two hospitals of one name are still two.
    twice = {t for t, n in Counter(stored.values()).items() if n > 1 and normalised(t) not in WORDS}
    return {
        code: Label.of(code, f"{text} ({shown(code)})" if text in twice else text)
        for code, text in stored.items()
    }


def _booleans(column: _Column, truths: Sequence[bool]) -> Any:
    return pd.array(column.spread(truths, object), dtype="boolean")


def _integers_if_whole(numbers: np.ndarray) -> np.ndarray:
    whole = np.all((np.abs(numbers) <= 2**53) & (numbers == np.floor(numbers)))
    return numbers.astype(np.int64) if whole else numbers


def _distinct(name: str, table: RawTable, rules: codes.Rules) -> _Column:
    positions, cells = pd.factorize(np.array(table.columns[name], dtype=object))
    tidy = [codes.tidied(cell, rules) for cell in cells]
    present = np.array([value is not None for value in tidy])
    renumbered = np.where(present, np.cumsum(present) - 1, -1)
    return _Column(name, table, [v for v in tidy if v is not None], renumbered[positions])


def _spreadsheet_error(column: _Column, k: int) -> InputError:
    cause = {
        "#UNCALCULATED": "a formula saved without its value. Open and save the workbook in Excel",
        "#MERGED": "a cell merged with the one to its left. Unmerge them",
    }.get(str(column.values[k]), "a spreadsheet error. Correct the cell")
    remedy = as_missing(column.name, column.values[k])
    return InputError(f"{column.has(k)}: {cause}, or count it as missing with {remedy}.")


def _refuse_undeclared_missing(column: _Column, rules: codes.Rules) -> None:
    """Refuse to average a code such as 999 that the file labels "Not measured"."""
    labels = column.table.value_labels[column.name]
    measured = any(value not in labels for value in column.values)
    for k, value in enumerate(column.values):
        if value not in labels or isinstance(value, str) or value in rules:
            continue
        if _means_missing(labels[value]) or (measured and _is_sentinel(shown(value))):
            raise InputError(
                f"{column.has(k)}, which the file labels {labels[value]!r} but does not declare "
                f"missing. Count it as missing with {as_missing(column.name, value)}, keep "
                f"the number with {as_recoded(column.name, value, shown(value))}, or read "
                f"the labels with {option('labels', [column.name], column.name)}."
            )


def _labels(column: _Column, *, merge: bool) -> pd.Series:
    """Return text. With `merge`, the commonest spelling stands for its variants."""
    texts = list(map(shown, column.values))
    if merge:
        texts = [texts[k] for k in commonest(texts, column.counts().tolist())]
    return pd.Series(column.spread(texts, object))


def _refuse_mixture(column: _Column, pairs: Sequence[Readings]) -> None:
    """Refuse text among numbers, which would otherwise turn a measurement into labels."""
    if not mostly_numbers(column.values, column.counts()):
        return
    text = np.array([pair == (None, None) for pair in pairs])
    k, *others = map(int, np.flatnonzero(text))
    name, value = column.name, column.values[k]
    also = f" (also {listing(repr(column.values[j]) for j in others)})" if others else ""
    unit = unit_of(value)
    recoding = as_recoded(name, unit, "*") if unit else as_recoded(name, value)
    raise InputError(
        f"{column.has(k)}{also}, among numbers. Give it a number with {recoding}, count it as "
        f"missing with {as_missing(name, value)}, leave the {column.table.unit} out with "
        f"{skipping(column.lines(k)[0])}, or read the column as labels with "
        f"{option('labels', [name], name)}."
    )


def _are_identifiers(values: Sequence[Cell]) -> bool:
    """Say whether reading whole numbers as numbers would merge 007 with 7, or round one."""
    if not all(v.lstrip("+-").isdecimal() if isinstance(v, str) else v % 1 == 0 for v in values):
        return False
    texts = {shown(value) for value in values if isinstance(value, str) or abs(value) <= 2**53}
    digits = {text for text in texts if text.isdecimal()}
    merged = len({text.lstrip("0") for text in digits}) < len(digits)
    return merged or any(len(t) > 15 and (len(t) > 20 or abs(int(t)) > 2**53) for t in texts)


def _numbers(
    column: _Column, pairs: Sequence[Readings], notation: Notation, decimal: str | None
) -> list[float]:
    mark = decimal or notation.decimal_mark(column.values, pairs)
    if not isinstance(mark, str):  # It is the position of a value that either mark would suit.
        by_point, by_comma = (shown(value or 0.0) for value in pairs[mark])
        raise InputError(
            f"{column.has(mark)}, which is ambiguous. With {option('decimal', '.')} it is "
            f"{by_point}; with {option('decimal', ',')} it is {by_comma}."
        )
    numbers = []
    for k, pair in enumerate(pairs):
        number = pair[mark == ","]
        if number is None or not math.isfinite(number):
            cause = "finite" if number else f"written with the decimal mark {mark!r}"
            raise InputError(
                f"{column.has(k)}, which is not {cause}. Correct it, give it a "
                f"number with {as_recoded(column.name, column.values[k])}, or count it as "
                f"missing with {as_missing(column.name, column.values[k])}."
            )
        numbers.append(number)
    return numbers
