"""Reading named columns from any kind of data frame."""

from collections.abc import Collection, Mapping
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from narwhals.dependencies import get_pandas, get_pyarrow
from narwhals.exceptions import DuplicateError

from jaxtrials.data import arrays
from jaxtrials.data.arrays import AnyArray
from jaxtrials.data.cells import are_words, as_cell, is_spreadsheet_error, may_be_label, shown
from jaxtrials.data.errors import Doubt, InputError, warn
from jaxtrials.data.labels import Label, cleaned, distinct, find_column, merger_notes, missing_in
from jaxtrials.data.provenance import Provenance
from jaxtrials.data.source import Source

ROW_WORDS = ("line", "patient id")  # Names of an index that messages use in place of "row".


class Columns:
    """A pandas or polars frame, an Arrow table or a dict, seen as named NumPy columns.

    `columns[name]` is a column as it was given. `values` and `labels` clean it as a file's is.
    """

    def __init__(self, frame: Any) -> None:
        self._native = frame
        self._cleaned: dict[tuple[Any, ...], AnyArray] = {}  # The cache of `values`.

        self.provenance = Provenance.of(frame)
        self.notes: list[str] = []  # On the cleaning that has been done.
        self.doubts: list[Doubt] = []
        if self.provenance.rows:
            self.doubts += [Doubt(*parts) for parts in self.provenance.warnings]

        if isinstance(frame, Mapping):
            self._frame: Any = {name: _series(values) for name, values in frame.items()}
            self.names = list(frame)
            if len({values.shape for values in self._frame.values()}) > 1:
                raise InputError("The columns have unequal lengths. Give one row a patient.")
            index = arrays.shared_index(frame)
        else:
            self._frame = _table(frame)
            self.names = list(self._frame.columns)
            index = nw.maybe_get_index(self._frame)

        self.row_labels = None if index is None else index.to_numpy()
        row_word = index.name if index is not None and index.name in ROW_WORDS else "row"
        self.source = Source(row_word=row_word, row_labels=self.row_labels)  # For messages.

    @property
    def n_rows(self) -> int:
        """The length of each column."""
        return len(self._frame[self.names[0]]) if self.names else 0

    def __getitem__(self, name: str) -> AnyArray:
        """Return numbers and booleans as they are, and labels as objects with None if missing."""
        column = self._frame[self.find(name)]
        if not isinstance(column, np.ndarray):
            if column.dtype.is_numeric() and column.dtype != nw.Decimal:
                return column.to_numpy()
            values = column.to_list()
        elif column.dtype.kind in "biuf" or arrays.precision_of(column):
            return column
        elif column.dtype.kind in "mM":  # As a list, nanoseconds would be plain integers.
            values = [None if np.isnat(value) else str(value) for value in column]
        else:
            values = column.tolist()
        return np.array([None if arrays.is_missing(value) else value for value in values], object)

    def warn(self, doubt: Doubt | None) -> None:
        """Warn of a doubt, if there is one, and keep it for the result."""
        if doubt and doubt not in self.doubts:
            warn(doubt)
            self.doubts.append(doubt)

    def numbers(self, name: str) -> AnyArray:
        """Return a column as numbers, or as NaN if it has labels or text that will be refused."""
        try:
            return arrays.as_numbers(self.values(name), name, self.source.rows)
        except InputError:
            return np.full(self.n_rows, np.nan)

    def described(self, source: Source) -> Source:
        """Return a source with all that was noted and doubted in reading these columns."""
        return source.noting(*self.provenance.notes, *self.notes).doubting(*self.doubts)

    def find(self, name: str) -> Any:
        """Return a column's name as the frame spells it."""
        return find_column(name, self.names)

    def values(self, name: str, named: Collection[Any] = ()) -> AnyArray:
        """Return a column with one spelling of each label, and its numbers in full precision."""
        key = (name, *[label for label in named if label is not None])
        if key not in self._cleaned:
            self._cleaned[key] = self._clean(name, named)
        return self._cleaned[key]

    def _clean(self, name: str, named: Collection[Any]) -> AnyArray:
        values = self[name]
        precision = self.precision(name)
        if precision and not _has_text(values):
            return arrays.widened(values, precision)
        if values.dtype != object or self.find(name) in self.provenance.exact:
            return values

        # Someone has spelled out the levels of an ordered categorical, so "AA" and "Aa" are two.
        column = self._frame[self.find(name)]
        is_ordered = isinstance(column, nw.Series) and column.dtype == nw.Enum
        given = values
        values, merged = cleaned(given, [*named, *self.value_labels(name)], merge=not is_ordered)
        self.notes += merger_notes(name, merged)
        self._warn_of_missing_words(name, given, values)

        for label in distinct(values):
            if isinstance(label, str) and is_spreadsheet_error(label):
                raise InputError(
                    f"Column {name!r} has {label!r} in {self.source.rows(values == label)}: a "
                    "spreadsheet error. Correct it or leave it blank."
                )
        return values

    def _warn_of_missing_words(self, name: str, given: AnyArray, values: AnyArray) -> None:
        """Warn where cleaning has made a word such as NA missing, in a column of labels."""
        emptied = distinct(given[missing_in(values)])
        words = [word for word in emptied if may_be_label(shown(str(word)))]
        if words and are_words([as_cell(level) for level in distinct(values)]):
            rows = self.source.rows(given == words[0])
            finding = f"Column {name!r} has {words[0]!r} in {rows}, read as missing."
            remedy = "If it is a label, spell it out; if it is missing, make it None."
            self.warn(Doubt(finding=finding, remedy=remedy))

    def labels(self, name: str, named: Collection[Any] = ()) -> AnyArray:
        """Return `values`, with a file's value labels in place of their codes."""
        values = self.values(name, named)
        labels = self.value_labels(name)
        if not labels:
            self._warn_of_unknown_code(name, named)
            return values

        labelled = (
            None if arrays.is_missing(value) else labels.get(value, value)
            for value in values.tolist()
        )
        return np.fromiter(labelled, object, len(values))

    def _warn_of_unknown_code(self, name: str, named: Collection[Any]) -> None:
        """Warn where a digit names yes or no, and the column has lost any codes that its file had.

        `read_table` gives yes and no as nullable booleans, whatever their codes. pandas drops the
        codes in a merge, after which the 1 of "1 = No" would stand for yes.
        """
        name = self.find(name)
        column = self._frame[name]
        is_nullable = isinstance(column, nw.Series) and _native_type(column) == "boolean"
        had_no_codes = name in self.provenance.columns and name not in self.provenance.value_labels
        has_digit = any(str(label) in ("0", "1", "0.0", "1.0") for label in named)
        if is_nullable and has_digit and not had_no_codes:
            finding = (
                f"Column {name!r} holds yes and no, and the frame does not record their codes. "
                "So 1 is read as yes and 0 as no, which a file's own codes may not be."
            )
            self.warn(Doubt(finding=finding, remedy="Write 'yes' or 'no' in place of the digit."))

    def value_labels(self, name: str) -> dict[Any, Label]:
        """Return an SPSS or Stata file's value labels, or none if the column was since recoded."""
        name = self.find(name)
        entries_by_column = self.provenance.value_labels
        if name in entries_by_column:
            return self._fitting_labels(name, entries_by_column[name])

        if self.provenance.columns and name not in self.provenance.columns:
            self._warn_if_renamed(name)
        return {}

    def _warn_if_renamed(self, name: str) -> None:
        """Warn where a new column has the codes of a file's factor that is no longer there."""
        for old_name, entries in self.provenance.value_labels.items():
            is_factor = len(entries) > 2 and all(text for _, _, text, _ in entries)
            if is_factor and old_name not in self.names and self._fitting_labels(name, entries):
                finding = (
                    f"Column {name!r} seems to be the file's {old_name!r}, without its labels."
                )
                remedy = "To keep them, rename it with rename= when the file is read."
                self.warn(Doubt(finding=finding, remedy=remedy))
                return

    def _fitting_labels(self, name: str, entries: list[list[Any]]) -> dict[Any, Label]:
        """Return the labels among the entries of `Provenance`, if they fit a column's values."""
        # Each entry remembers one row that held its value, and that row must still hold it.
        column = self._native[name].dropna()
        if column.index.name in ("row", *ROW_WORDS):
            for value, _, _, row in entries:
                if (column[column.index == row] != value).any():
                    return {}

        # If every value had a label, every value must still have one.
        labels = {value: Label.of(code, text) for value, code, text, _ in entries if text}
        was_fully_labelled = len(labels) == len(entries)
        if was_fully_labelled and not set(column.tolist()) <= labels.keys():
            return {}
        return labels

    def precision(self, name: str) -> str | None:
        """Return the precision in which a column was stored, if it is less than double."""
        name = self.find(name)
        column = self._frame[name]
        as_given = self._native[name] if isinstance(column, np.ndarray) else column.to_native()
        return arrays.precision_of(as_given) or self.provenance.precisions.get(name)

    def categories(self, name: str) -> list[Any] | None:
        """Return the levels of a categorical column in their declared order, or else None."""
        column = self._frame[self.find(name)]
        if isinstance(column, np.ndarray) or column.dtype not in (nw.Categorical, nw.Enum):
            return None
        return column.cat.get_categories().to_list()


def _native_type(column: "nw.Series[Any]") -> str:
    """Return the name that a series' own library has for its type, if it is pandas or polars."""
    return str(getattr(column.to_native(), "dtype", ""))


def _has_text(values: AnyArray) -> bool:
    return values.dtype == object and any(isinstance(value, str) for value in values)


def _series(values: Any) -> "nw.Series[Any] | np.ndarray":
    """Return one column of a dict as a narwhals series, or else as an array."""
    # Bare arrays of pandas and Arrow would lose their categories as NumPy arrays.
    pandas = get_pandas()
    if pandas and isinstance(values, pandas.api.extensions.ExtensionArray | pandas.Index):
        values = pandas.Series(values)
    arrow = get_pyarrow()
    if arrow and isinstance(values, arrow.Array):
        values = arrow.chunked_array([values])

    series = nw.from_native(values, series_only=True, pass_through=True)
    return series if isinstance(series, nw.Series) else arrays.as_labels(values)


def _table(frame: Any) -> "nw.DataFrame[Any]":
    try:
        return nw.from_native(frame, eager_only=True)
    except DuplicateError as error:
        raise InputError(f"Two columns have one name; rename one. {error}") from error
    except TypeError as error:
        raise InputError(
            f"Expected a pandas or polars data frame, not {type(frame).__name__}. Read a "
            "file with jt.read_table, and collect a lazy frame first."
        ) from error
