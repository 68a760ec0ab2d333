"""Reading columns from any kind of data frame, with what `read_table` knew of its file."""

import dataclasses
from collections.abc import Collection, Mapping
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from narwhals.exceptions import DuplicateError

from jaxtrials.data import arrays
from jaxtrials.data.arrays import AnyArray
from jaxtrials.data.cells import is_spreadsheet_error
from jaxtrials.data.errors import Doubt, InputError, warn
from jaxtrials.data.labels import Label, cleaned, distinct, find_column, merger_notes
from jaxtrials.data.source import Source

_KEY = "jaxtrials"
ROW_WORDS = ("line", "patient id")  # Names of an index that messages use in place of "row".


@dataclasses.dataclass
class Provenance:
    """What `read_table` knows of a file beyond its cells, kept in the frame's `attrs`.

    It has plain lists and dicts, so that pandas can copy them and write them to Parquet.
    """

    rows: int = 0
    notes: list[str] = dataclasses.field(default_factory=list)  # On the table as a whole.
    warnings: list[list[str]] = dataclasses.field(default_factory=list)  # Each a `Doubt`.
    filtered: list[list[Any]] = dataclasses.field(default_factory=list)  # A reason and a count.
    weight: str = ""  # The column by which the file says that its rows are weighted.
    declared: dict[str, str] = dataclasses.field(default_factory=dict)  # Numbers, declared as.
    repeats: str = ""  # The finding that an id repeats.
    doubts: dict[str, str] = dataclasses.field(default_factory=dict)  # Findings; blank if settled.
    exact: list[str] = dataclasses.field(default_factory=list)  # Columns kept as typed.
    factors: list[str] = dataclasses.field(default_factory=list)  # Stored as categories.
    precisions: dict[str, str] = dataclasses.field(default_factory=dict)
    # For each column: a value in the frame, its code and label, and one row that holds it.
    # The values that have no label are stood for by one, whose label is blank.
    value_labels: dict[str, list[list[Any]]] = dataclasses.field(default_factory=dict)

    def attach(self, frame: Any) -> None:
        """Keep this with a pandas frame."""
        frame.attrs[_KEY] = dataclasses.asdict(self)

    @classmethod
    def of(cls, frame: Any) -> "Provenance":
        """Return what was kept with a frame, less the notes if rows have since come or gone."""
        attrs = getattr(frame, "attrs", None)
        found = cls(**attrs.get(_KEY, {})) if isinstance(attrs, dict) else cls()
        if found.rows and found.rows != len(frame):
            found = dataclasses.replace(found, rows=0, repeats="", notes=[], filtered=[])
        return found


class Columns:
    """A pandas or polars frame, an Arrow table or a dict, seen as named NumPy columns.

    `columns[name]` is a column as it was given. `values` and `labels` clean it as a file's is.
    """

    def __init__(self, frame: Any) -> None:
        self._native, self.provenance = frame, Provenance.of(frame)
        self.notes: list[str] = []  # On the cleaning that has been done.
        self.doubts = [Doubt(*said) for said in self.provenance.warnings if self.provenance.rows]
        self._cleaned: dict[tuple[Any, ...], AnyArray] = {}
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

    def speak(self, doubt: Doubt | None) -> None:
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
        """Return a column's own name."""
        return find_column(name, self.names)

    def values(self, name: str, named: Collection[Any] = ()) -> AnyArray:
        """Return a column with one spelling of each label, and its numbers in full precision."""
        key = name, *(label for label in named if label is not None)
        if key not in self._cleaned:
            self._cleaned[key] = self._clean(name, named)
        return self._cleaned[key]

    def _clean(self, name: str, named: Collection[Any]) -> AnyArray:
        values, precision = self[name], self.precision(name)
        if precision and (values.dtype != object or not any(isinstance(v, str) for v in values)):
            return arrays.widened(values, precision)
        if values.dtype != object or self.find(name) in self.provenance.exact:
            return values
        # Someone has spelled out the levels of an ordered categorical, so "AA" and "Aa" are two.
        column = self._frame[self.find(name)]
        is_ordered = isinstance(column, nw.Series) and column.dtype == nw.Enum
        values, merged = cleaned(values, named, merge=not is_ordered)
        self.notes += merger_notes(name, merged)
        for label in distinct(values):
            if isinstance(label, str) and is_spreadsheet_error(label):
                raise InputError(
                    f"Column {name!r} has {label!r} in {self.source.rows(values == label)}: a "
                    "spreadsheet error. Correct it or leave it blank."
                )
        return values

    def labels(self, name: str, named: Collection[Any] = ()) -> AnyArray:
        """Return `values`, with a file's value labels in place of their codes."""
        values = self.values(name, named)
        if not (labels := self.value_labels(name)):
            return values
        found = (None if arrays.is_missing(v) else labels.get(v, v) for v in values.tolist())
        return np.fromiter(found, object, len(values))

    def value_labels(self, name: str) -> dict[Any, Label]:
        """Return an SPSS or Stata file's value labels, or none if the column was since recoded."""
        if not (entries := self.provenance.value_labels.get(self.find(name))):
            return {}
        column = self._native[self.find(name)].dropna()
        if column.index.name in ("row", *ROW_WORDS):
            for value, _, _, row in entries:
                if (column[column.index == row] != value).any():
                    return {}
        labels = {value: Label.of(code, text) for value, code, text, _ in entries if text}
        was_category = len(labels) == len(entries)
        return {} if was_category and not set(column.tolist()) <= labels.keys() else labels

    def precision(self, name: str) -> str | None:
        """Return the precision in which a column was stored, if it is less than double."""
        own = self.find(name)
        column = self._frame[own]
        given = self._native[own] if isinstance(column, np.ndarray) else column.to_native()
        return arrays.precision_of(given) or self.provenance.precisions.get(own)

    def categories(self, name: str) -> list[Any] | None:
        """Return the levels of a categorical column in their declared order, or else None."""
        column = self._frame[self.find(name)]
        declared = not isinstance(column, np.ndarray) and column.dtype in (nw.Categorical, nw.Enum)
        return column.cat.get_categories().to_list() if declared else None


def _series(values: Any) -> Any:
    series = nw.from_native(values, series_only=True, pass_through=True)
    return series if isinstance(series, nw.Series) else arrays.as_labels(values)


def _table(frame: Any) -> Any:
    try:
        return nw.from_native(frame, eager_only=True)
    except DuplicateError as error:
        raise InputError(f"Two columns have one name; rename one. {error}") from error
    except TypeError as error:
        raise InputError(
            f"Expected a pandas or polars data frame, not {type(frame).__name__}. Read a "
            "file with jt.read_table, and collect a lazy frame first."
        ) from error
