"""What the reader of each format returns: a file's cells, not yet interpreted."""

import dataclasses
from collections.abc import Mapping, Sequence

from jaxtrials.data import Cell, Label


@dataclasses.dataclass(kw_only=True)
class Metadata:
    """What is known of a column besides its values. It ends up in the frame's `Provenance`."""

    # The value label of each value in the frame.
    labels: dict[Cell | bool, Label] = dataclasses.field(default_factory=dict)
    exact: bool = False  # Its text is kept as typed.
    factor: bool = False  # The file stores it as categories.
    precision: str | None = None  # If less than double.
    declared: str | None = None  # What the file says it is, if not an amount, such as "text".
    doubt: str | None = None  # The finding of a code such as -99; blank if that was explained.


@dataclasses.dataclass(frozen=True, kw_only=True)
class RawTable:
    """The needed columns of a file or of one sheet."""

    columns: Mapping[str, Sequence[Cell]]
    names: Sequence[str]  # Of all the file's columns.
    lines: Sequence[int]  # The number of each row in the file.
    unit: str = "line"  # What messages call a row.
    delimiter: str | None = None
    sample: Sequence[Cell] = ()  # From every column, as evidence of the decimal mark.
    value_labels: Mapping[str, Mapping[Cell, str]] = dataclasses.field(default_factory=dict)
    variable_labels: Mapping[str, str] = dataclasses.field(default_factory=dict)
    metadata: Mapping[str, Metadata] = dataclasses.field(default_factory=dict)
    weight: str = ""  # The column by which the file weights its rows.
    # Columns that look like patient ids, whether or not they are needed.
    ids: Mapping[str, Sequence[Cell]] = dataclasses.field(default_factory=dict)
    # Only where sheets are joined: the sheet's name, and what it calls each needed column.
    sheet: str | None = None
    local_names: Mapping[str, str] = dataclasses.field(default_factory=dict)

    def subset(self, rows: Sequence[int]) -> "RawTable":
        """Return the rows at these positions."""
        columns = {name: [cells[k] for k in rows] for name, cells in self.columns.items()}
        ids = {name: [cells[k] for k in rows] for name, cells in self.ids.items()}
        lines = [self.lines[k] for k in rows]
        return dataclasses.replace(self, columns=columns, ids=ids, lines=lines)
