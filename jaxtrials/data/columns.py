"""Reading columns from any kind of data frame."""

from collections.abc import Mapping
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from narwhals.exceptions import DuplicateError

from jaxtrials.data.arrays import AnyArray, as_labels, is_missing
from jaxtrials.data.errors import InputError, listing
from jaxtrials.data.names import find_column, normalised
from jaxtrials.data.source import Source

_TRUTH = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}


class Columns:
    """A pandas or polars frame, an Arrow table or a dict, seen as named NumPy columns."""

    def __init__(self, frame: Any) -> None:
        self.row_word, self.row_labels = "row", None
        if isinstance(frame, Mapping):
            self._frame: Any = {name: as_labels(values) for name, values in frame.items()}
            self.names = list(frame)
            if len({values.shape for values in self._frame.values()}) > 1:
                raise InputError("The columns have unequal lengths. Give one row a patient.")
            return
        try:
            self._frame = nw.from_native(frame, eager_only=True)
        except DuplicateError as error:
            raise InputError(f"Two columns have one name; rename one. {error}") from error
        except TypeError as error:
            raise InputError(
                f"Expected a pandas or polars data frame, not {type(frame).__name__}. Read a "
                "file with jt.read_table, and collect a lazy frame first."
            ) from error
        self.names = list(self._frame.columns)
        if (index := nw.maybe_get_index(self._frame)) is not None:
            self.row_labels = index.to_numpy()
            self.row_word = "line" if index.name == "line" else "row"

    @property
    def source(self) -> Source:
        """How messages refer to this frame's rows."""
        return Source(row_word=self.row_word, row_labels=self.row_labels)

    def __getitem__(self, name: str) -> AnyArray:
        """Return numbers and booleans as they are, and labels as objects with None if missing."""
        column = self._frame[find_column(name, self.names)]
        if isinstance(column, np.ndarray):
            if column.dtype.kind in "biuf":
                return column
        elif column.dtype.is_numeric() and column.dtype != nw.Decimal:
            return column.to_numpy()
        values = column.tolist() if isinstance(column, np.ndarray) else column.to_list()
        return np.array([None if is_missing(value) else value for value in values], object)

    def categories(self, name: str) -> list[Any] | None:
        """Return the levels of a categorical column in their declared order, or else None."""
        column = self._frame[find_column(name, self.names)]
        declared = not isinstance(column, np.ndarray) and column.dtype in (nw.Categorical, nw.Enum)
        return column.cat.get_categories().to_list() if declared else None


def missing_in(values: AnyArray) -> AnyArray:
    """Return where a column from `Columns` has no value."""
    if values.dtype != object:
        return values != values
    return np.array([value is None for value in values], bool)


def distinct(values: AnyArray) -> list[Any]:
    """Return the values that occur in a column from `Columns`, in order of appearance."""
    return list(dict.fromkeys(values[~missing_in(values)].tolist()))


def label_key(label: Any) -> float | str:
    """Return what a label is compared by, so that "0", 0, 0.0 and "No" are all alike."""
    text = normalised(label)
    try:
        return text if "_" in text else float(text)
    except ValueError:
        return _TRUTH.get(text, text)


def has_label(values: AnyArray, label: Any) -> AnyArray:
    """Return where a column holds `label`, as a person would read it."""
    key = label_key(label)
    matches = {value for value in distinct(values) if label_key(value) == key}
    return np.array([value in matches for value in values.tolist()], bool)


def unknown_label(values: AnyArray, label: Any, column: str) -> InputError:
    """Return the error for a label that a column does not hold."""
    found = listing(map(repr, distinct(values)), 8)
    return InputError(f"Column {column!r} has no value {label!r}. Choose from {found}.")
