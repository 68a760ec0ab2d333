"""Deciding whether a column holds numbers, yes and no, or labels."""

import dataclasses
import math
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxtrials.app.reading import codes
from jaxtrials.app.reading.numerals import Habit, Readings, evident_numbers, readings
from jaxtrials.app.reading.request import Cell, Options, RawTable, option, shown, skipping
from jaxtrials.data.errors import InputError, listing
from jaxtrials.data.names import normalised

_WORDS = {"yes": True, "true": True, "no": False, "false": False}
_SHORT = {"y": True, "t": True, "1": True, "n": False, "f": False, "0": False}
_is_error = re.compile(r"#(?:[A-Z/0]+[!?]|#+|MERGED|UNCALCULATED)|Err:\d+").fullmatch
_is_bound = re.compile(r"[<>≤≥]=? ?[+-]?[\d.,]+").fullmatch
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

    def lines(self, *chosen: int) -> list[int]:
        return [
            self.table.lines[int(row)] for row in np.flatnonzero(np.isin(self.positions, chosen))
        ]

    def has(self, k: int) -> str:
        where = f"{self.table.unit} {listing(self.lines(k))}"
        return f"Column {self.name!r} has {shown(self.values[k])[:60]!r} on {where}"

    def spread(self, values: Any, dtype: Any) -> np.ndarray:
        return np.append(np.array(values, dtype=dtype), np.array([None], dtype))[self.positions]


def interpret(name: str, table: RawTable, habit: Habit, options: Options) -> Any:
    """Return the values of a column, or raise an `InputError` that says what is ambiguous."""
    is_id = options.id is not None and normalised(name) == normalised(options.id)
    as_labels = normalised(name) in map(normalised, options.labels)
    rules = codes.rules_for(name, table, options, is_id=is_id)
    value_labels = table.value_labels.get(name)
    if not (is_id or as_labels or rules or value_labels):
        numbers = evident_numbers(table.columns[name], options.decimal)
        if numbers is not None:
            return _integers_if_whole(numbers)
    column = _distinct(name, table, rules)
    for k, value in enumerate(column.values):
        if isinstance(value, str) and value[0] in "#E" and _is_error(value) and not as_labels:
            raise _spreadsheet_error(column, k)
    if value_labels:
        named = [shown(value_labels.get(value, value)) for value in column.values]
        if as_labels or all(normalised(label) in _WORDS for label in named):
            column = dataclasses.replace(column, values=named)
        elif not is_id:
            _refuse_undeclared_missing(column, rules)
    if is_id or as_labels:
        labels = _labels(column, merge=not as_labels)
        if is_id:
            _require_one_row_each(column, labels)
        return labels
    if (answers := _answers(column)) is not None:
        return answers
    pairs = list(map(readings, column.values))
    if (None, None) in pairs:
        _refuse_mixture(column, pairs)
        return _labels(column, merge=True)
    if _are_identifiers(column.values):
        return _labels(column, merge=False)
    return _integers_if_whole(column.spread(_numbers(column, pairs, habit, options.decimal), float))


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
    remedy = codes.as_missing(column.name, column.values[k])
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
                f"missing. Count it as missing with {codes.as_missing(column.name, value)}, keep "
                f"the number with {codes.as_recoded(column.name, value, shown(value))}, or read "
                f"the labels with {option('labels', [column.name], column.name)}."
            )


def _labels(column: _Column, *, merge: bool) -> pd.Series:
    """Return text. With `merge`, the commonest spelling stands for its variants."""
    texts = list(map(shown, column.values))
    if merge:
        keys = [unicodedata.normalize("NFKC", text).casefold().removesuffix(".") for text in texts]
        commonest: dict[str, str] = {}
        decorated = [text.casefold() != key for text, key in zip(texts, keys, strict=True)]
        for k in np.lexsort((np.array(decorated), -column.counts())):
            commonest.setdefault(keys[k], texts[k])
        texts = [commonest[key] for key in keys]
    return pd.Series(column.spread(texts, object))


def _require_one_row_each(column: _Column, ids: pd.Series) -> None:
    unit, lines = column.table.unit, column.table.lines
    if absent := column.lines(-1):
        raise InputError(
            f"Column {column.name!r} has no id on {unit} {listing(absent)}. "
            f"Fill it in, or leave the {unit} out with {skipping(*absent[:5])}."
        )
    if len(repeated := ids[ids.duplicated()]):
        twins = [lines[int(row)] for row in np.flatnonzero(ids == repeated.iloc[0])]
        raise InputError(
            f"Column {column.name!r} has the id {repeated.iloc[0]!r} on {unit}s {listing(twins)} "
            f"(repeats in all: {len(repeated)}). Correct it, or leave a {unit} out with "
            f"{skipping(twins[1])}. If patients have several rows on purpose, drop id (--id)."
        )


def _answers(column: _Column) -> Any:
    """Return booleans if the column is yes and no. Letters and digits count only beside words."""
    words = []
    for value in column.values:
        words.append(unicodedata.normalize("NFKC", shown(value)).casefold().removesuffix("."))
        if words[-1] not in _WORDS and words[-1] not in _SHORT:
            return None
    if not _WORDS.keys() & words:
        return None
    return pd.array(column.spread([(_WORDS | _SHORT)[w] for w in words], object), dtype="boolean")


def _refuse_mixture(column: _Column, pairs: Sequence[Readings]) -> None:
    """Refuse text among numbers, which would otherwise turn a measurement into labels."""
    text = np.array([pair == (None, None) for pair in pairs])
    if text.all():
        return
    numeric = ~text | [bool(_is_bound(shown(value))) for value in column.values]
    if numeric.mean() < 0.5 and np.average(numeric, weights=column.counts()) < 0.5:
        return
    k, *others = map(int, np.flatnonzero(text))
    name, value = column.name, column.values[k]
    also = f" (also {listing(repr(column.values[j]) for j in others)})" if others else ""
    raise InputError(
        f"{column.has(k)}{also}, among numbers. Give it a number with "
        f"{codes.as_recoded(name, value)}, count it as missing with "
        f"{codes.as_missing(name, value)}, leave the {column.table.unit} out with "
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
    column: _Column, pairs: Sequence[Readings], habit: Habit, decimal: str | None
) -> list[float]:
    mark = decimal or _decimal_mark(column, pairs, habit)
    numbers = []
    for k, pair in enumerate(pairs):
        number = pair[mark == ","]
        if number is None or not math.isfinite(number):
            cause = "finite" if number else f"written with the decimal mark {mark!r}"
            raise InputError(
                f"{column.has(k)}, which is not {cause}. Correct it, give it a "
                f"number with {codes.as_recoded(column.name, column.values[k])}, or count it as "
                f"missing with {codes.as_missing(column.name, column.values[k])}."
            )
        numbers.append(number)
    return numbers


def _decimal_mark(column: _Column, pairs: Sequence[Readings], habit: Habit) -> str:
    either: dict[str, int] = {}  # the first value with each mark that could be read both ways
    for k, (point, comma) in enumerate(pairs):
        if point is not None and comma is not None and point != comma:
            either.setdefault("," if abs(point) > abs(comma) else ".", k)
    settled = {habit.settles(mark, column.values, pairs): k for mark, k in either.items()}
    if None in settled or len(settled) > 1:
        k = settled.get(None, min(settled.values()))
        by_point, by_comma = (shown(value or 0.0) for value in pairs[k])
        raise InputError(
            f"{column.has(k)}, which is ambiguous. With {option('decimal', '.')} it is {by_point}; "
            f"with {option('decimal', ',')} it is {by_comma}."
        )
    if settled:
        return next(iter(settled)) or "."
    points = sum(comma is None for _, comma in pairs)
    return "," if sum(point is None for point, _ in pairs) > points else "."
