"""Deciding whether a column holds numbers, yes and no, or text."""

import dataclasses
import math
import re
from collections import Counter
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from jaxtrials.app.reading import codes
from jaxtrials.app.reading.messages import labels_option, skip_option
from jaxtrials.app.reading.missing_words import warn_of_missing_words
from jaxtrials.app.reading.options import Options
from jaxtrials.app.reading.raw import RawTable
from jaxtrials.data import Cell, InputError, Label, is_among, listing, normalised, option, shown
from jaxtrials.data.cells import WORDS, answers, commonest, is_spreadsheet_error
from jaxtrials.data.doubts import missing_option, recode_option, unit_of
from jaxtrials.data.numerals import Notation, Readings, evident_numbers, mostly_numbers, readings

Values: TypeAlias = np.ndarray | pd.Series | pd.api.extensions.ExtensionArray
ValueLabels = dict[Cell | bool, Label]

_NOT_A_NUMBER: Readings = (None, None)
_LARGEST_EXACT = 2**53  # A float holds every whole number up to this one.
_CELL_FAULTS = {
    "#UNCALCULATED": "a formula saved without its value. Open and save the workbook in Excel",
    "#MERGED": "a cell merged with the one to its left. Unmerge them",
}
_label_means_missing = re.compile(
    r"missing|unknown|refused|no answer|n/a|(?:do not|don.t) know|"
    r"not (?:done|known|measured|applicable|available|assessed|recorded|answered)",
    re.IGNORECASE,
).search
_is_sentinel = re.compile(r"-9+|9{2,}").fullmatch


@dataclasses.dataclass(frozen=True)
class _Column:
    """A column as its distinct values, or levels, so that each is judged only once."""

    name: str
    table: RawTable
    levels: Sequence[Cell]
    level_of_row: np.ndarray  # A position in `levels`, or -1 for missing.

    def counts(self) -> np.ndarray:
        """Return the number of rows at each level."""
        return np.bincount(self.level_of_row + 1, minlength=len(self.levels) + 1)[1:]

    def lines(self, k: int) -> list[int]:
        """Return the lines that hold level `k`."""
        return [self.table.lines[int(row)] for row in np.flatnonzero(self.level_of_row == k)]

    def describe(self, k: int) -> str:
        """Begin a message about level `k`: "Column 'sbp' has 'high' on line 3"."""
        lines = f"{self.table.unit} {listing(self.lines(k))}"
        return f"Column {self.name!r} has {shown(self.levels[k])[:60]!r} on {lines}"

    def by_row(self, by_level: Sequence[object], dtype: type) -> np.ndarray:
        """Return a value for each row, from one for each level."""
        missing: np.ndarray = np.array([None], dtype)  # Last, where position -1 finds it.
        return np.append(np.array(by_level, dtype), missing)[self.level_of_row]


def interpret(
    name: str, table: RawTable, notation: Notation, options: Options
) -> tuple[Values, ValueLabels]:
    """Return a column's values and their value labels, or say in an error what is ambiguous."""
    is_id = options.is_id(name)
    keep_as_text = is_among(name, options.labels)
    has_stored_labels = bool(table.value_labels.get(name))
    rules = codes.rules_for(name, table, options)

    # A shortcut for long files.
    if not (is_id or keep_as_text or rules or has_stored_labels):
        numbers = evident_numbers(table.columns[name], options.decimal)
        if numbers is not None:
            return _integers_if_whole(numbers), {}

    column = _factorised(name, table, rules, options)
    warn_of_missing_words(name, table, column.levels, rules)
    if not keep_as_text:
        _refuse_spreadsheet_errors(column)

    labels = _value_labels(column, rules)
    if labels:
        texts = [str(labels.get(level, shown(level))) for level in column.levels]
        if keep_as_text or _has_new_label(column, labels):
            labelled = dataclasses.replace(column, levels=texts)
            return _text(labelled), {str(label): label for label in labels.values()}
        if not is_id and all(normalised(text) in WORDS for text in texts):
            truths = [WORDS[normalised(text)] for text in texts]
            return _booleans(column, truths), _labels_by_truth(labels)

    if keep_as_text:
        return _text(column), {}
    if is_id:
        return _text_in_commonest_spelling(column), {}
    if has_stored_labels:
        _refuse_undeclared_missing(column, rules)
    if any(isinstance(level, str) and level in labels for level in column.levels):
        return _text(column), labels
    return _inferred(column, notation, options), labels


def _inferred(column: _Column, notation: Notation, options: Options) -> Values:
    """Return booleans, text or numbers, as the values themselves suggest."""
    truths = answers(column.levels)
    if truths is not None:
        return _booleans(column, truths)

    level_readings = [readings(level) for level in column.levels]
    if _NOT_A_NUMBER in level_readings:
        _refuse_text_among_numbers(column, level_readings)
        return _text_in_commonest_spelling(column)
    if _are_identifiers(column.levels):
        return _text(column)

    mark = options.decimal or _decimal_mark(column, level_readings, notation)
    numbers = _numbers(column, level_readings, mark)
    return _integers_if_whole(column.by_row(numbers, float))


def _factorised(name: str, table: RawTable, rules: codes.Rules, options: Options) -> _Column:
    """Return a column's distinct cells, tidied and recoded, without those that are missing."""
    cell_of_row, cells = pd.factorize(np.array(table.columns[name], dtype=object))
    known_labels = set(
        cells if is_among(name, options.labels) else table.value_labels.get(name, ())
    )
    tidy_cells = [codes.tidied(cell, rules, is_label=cell in known_labels) for cell in cells]
    levels = [cell for cell in tidy_cells if cell is not None]

    is_present = np.array([cell is not None for cell in tidy_cells])
    level_of_cell = np.where(is_present, np.cumsum(is_present) - 1, -1)
    return _Column(name=name, table=table, levels=levels, level_of_row=level_of_cell[cell_of_row])


def _value_labels(column: _Column, rules: codes.Rules) -> ValueLabels:
    """Return the file's labels by code. A code that was recoded loses its label."""
    texts = {}
    for code, text in column.table.value_labels.get(column.name, {}).items():
        if codes.match_key(code) not in rules and shown(text):
            tidy_code = shown(code) if isinstance(code, str) else code
            texts[tidy_code] = shown(text)

    counts = Counter(texts.values())
    labels: ValueLabels = {}
    for code, text in texts.items():
        # Two hospitals of one name are still two.
        if counts[text] > 1 and normalised(text) not in WORDS:
            text = f"{text} ({shown(code)})"
        labels[code] = Label.of(code, text)
    return labels


def _has_new_label(column: _Column, labels: ValueLabels) -> bool:
    """Say whether `recode` has put text among labelled codes, which then must become text too."""
    is_mixed = len({type(level) for level in column.levels}) > 1
    return is_mixed and all(level in labels or type(level) is str for level in column.levels)


def _labels_by_truth(labels: ValueLabels) -> ValueLabels:
    """Return the labels that say yes or no, under True and False."""
    return {
        WORDS[normalised(label)]: label for label in labels.values() if normalised(label) in WORDS
    }


def _booleans(column: _Column, truths: Sequence[bool]) -> Values:
    return pd.array(column.by_row(truths, object), dtype="boolean")


def _text(column: _Column) -> pd.Series:
    texts = [shown(level) for level in column.levels]
    return pd.Series(column.by_row(texts, object))


def _text_in_commonest_spelling(column: _Column) -> pd.Series:
    """Return text in which the commonest spelling of a label stands for its variants."""
    texts = [shown(level) for level in column.levels]
    spellings = [texts[k] for k in commonest(texts, column.counts().tolist())]
    return pd.Series(column.by_row(spellings, object))


def _are_identifiers(levels: Sequence[Cell]) -> bool:
    """Say whether reading whole numbers as numbers would merge 007 with 7, or round one."""
    if not all(map(_is_whole, levels)):
        return False
    texts = {
        shown(level) for level in levels if isinstance(level, str) or abs(level) <= _LARGEST_EXACT
    }
    unsigned = {text for text in texts if text.isdecimal()}
    would_merge = len({text.lstrip("0") for text in unsigned}) < len(unsigned)
    return would_merge or any(map(_is_too_long_for_float, texts))


def _is_whole(cell: Cell) -> bool:
    if isinstance(cell, str):
        return cell.lstrip("+-").isdecimal()
    return cell % 1 == 0


def _is_too_long_for_float(digits: str) -> bool:
    if len(digits) <= 15:
        return False
    return len(digits) > 20 or abs(int(digits)) > _LARGEST_EXACT


def _decimal_mark(column: _Column, level_readings: Sequence[Readings], notation: Notation) -> str:
    """Return the decimal mark that the file shows, or refuse a value that either would suit."""
    mark_or_position = notation.decimal_mark(column.levels, level_readings)
    if isinstance(mark_or_position, str):
        return mark_or_position

    by_point, by_comma = level_readings[mark_or_position]
    raise InputError(
        f"{column.describe(mark_or_position)}, which is ambiguous. With {option('decimal', '.')} "
        f"it is {shown(by_point or 0.0)}; with {option('decimal', ',')} it is "
        f"{shown(by_comma or 0.0)}."
    )


def _numbers(column: _Column, level_readings: Sequence[Readings], mark: str) -> list[float]:
    """Return each level as a finite number, under this decimal mark."""
    numbers = []
    for k, (by_point, by_comma) in enumerate(level_readings):
        number = by_comma if mark == "," else by_point
        if number is None or not math.isfinite(number):
            requirement = f"written with the decimal mark {mark!r}" if number is None else "finite"
            raise InputError(
                f"{column.describe(k)}, which is not {requirement}. Correct it, give it a "
                f"number with {recode_option(column.name, column.levels[k])}, or count it as "
                f"missing with {missing_option(column.name, column.levels[k])}."
            )
        numbers.append(number)
    return numbers


def _integers_if_whole(numbers: np.ndarray) -> np.ndarray:
    is_whole = (np.abs(numbers) <= _LARGEST_EXACT) & (numbers == np.floor(numbers))
    return numbers.astype(np.int64) if is_whole.all() else numbers


def _refuse_spreadsheet_errors(column: _Column) -> None:
    for k, level in enumerate(column.levels):
        if isinstance(level, str) and is_spreadsheet_error(level):
            fault = _CELL_FAULTS.get(level, "a spreadsheet error. Correct the cell")
            raise InputError(
                f"{column.describe(k)}: {fault}, or count it as missing with "
                f"{missing_option(column.name, level)}."
            )


def _refuse_undeclared_missing(column: _Column, rules: codes.Rules) -> None:
    """Refuse to average a code such as 999 that the file labels "Not measured"."""
    labels = column.table.value_labels[column.name]
    is_measurement = any(level not in labels for level in column.levels)
    for k, level in enumerate(column.levels):
        if level not in labels or isinstance(level, str) or level in rules:
            continue
        if _label_means_missing(labels[level]) or (is_measurement and _is_sentinel(shown(level))):
            raise InputError(
                f"{column.describe(k)}, which the file labels {labels[level]!r} but does not "
                f"declare missing. Count it as missing with {missing_option(column.name, level)}, "
                f"keep the number with {recode_option(column.name, level, shown(level))}, or read "
                f"the labels with {labels_option(column.name)}."
            )


def _refuse_text_among_numbers(column: _Column, level_readings: Sequence[Readings]) -> None:
    """Refuse text among numbers, which would otherwise turn a measurement into labels."""
    if not mostly_numbers(column.levels, column.counts()):
        return

    first, *others = [k for k, pair in enumerate(level_readings) if pair == _NOT_A_NUMBER]
    also = f" (also {listing(repr(column.levels[k]) for k in others)})" if others else ""
    text = column.levels[first]
    unit = unit_of(text)
    recoding = recode_option(column.name, unit, "*") if unit else recode_option(column.name, text)
    raise InputError(
        f"{column.describe(first)}{also}, among numbers. Give it a number with {recoding}, count "
        f"it as missing with {missing_option(column.name, text)}, leave the {column.table.unit} "
        f"out with {skip_option(column.lines(first)[0])}, or read the column as labels with "
        f"{labels_option(column.name)}."
    )
