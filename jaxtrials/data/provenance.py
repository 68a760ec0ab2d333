"""What `read_table` knows of a file beyond its cells, kept in the frame's `attrs`."""

import dataclasses
from typing import Any

from jaxtrials.data.labels import Label

_KEY = "jaxtrials"
ROW_WORDS = ("line", "patient id")  # Names of an index that messages use in place of "row".


@dataclasses.dataclass
class Provenance:
    """Plain lists and dicts, so that pandas can copy them and write them to Parquet."""

    rows: int = 0
    notes: list[str] = dataclasses.field(default_factory=list)  # On the table as a whole.
    repeats: str = ""  # The doubt about an id that repeats.
    doubts: dict[str, str] = dataclasses.field(default_factory=dict)  # By column; blank if settled.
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
            found.rows, found.notes, found.repeats = 0, [], ""
        return found

    def labels(self, frame: Any, name: str) -> dict[Any, Label]:
        """Return a column's value labels, or none if it has been recoded since it was read."""
        entries = self.value_labels.get(name, [])
        if not entries:
            return {}
        column = frame[name].dropna()
        if frame.index.name in ("row", *ROW_WORDS):
            for value, _, _, row in entries:
                if (column[column.index == row] != value).any():
                    return {}
        labels = {value: Label.of(code, text) for value, code, text, _ in entries if text}
        was_category = len(labels) == len(entries)
        return {} if was_category and not set(column.tolist()) <= labels.keys() else labels
