"""What `read_table` knows of a file beyond its cells."""

import dataclasses
from typing import Any

from jaxtrials.data.cells import normalised

_ATTRS_KEY = "jaxtrials"


@dataclasses.dataclass
class Provenance:
    """A file's notes, warnings and metadata, kept in the `attrs` of its pandas frame.

    It has plain lists and dicts, so that pandas can copy them and write them to Parquet.

    Attributes:
        rows: How many rows the frame had as it was read, or 0 if that no longer holds.
        columns: The names of its columns as it was read.
        notes: Sentences on the table as a whole.
        warnings: The parts of each `Doubt` that was warned of.
        filtered: A reason and a count, for each kind of row that was left out.
        weight: The column by which the file says that its rows are weighted.
        declared: For columns of numbers, what else the file declares them to be, such as "text".
        repeats: The finding that an id repeats, if one does.
        doubts: For each column that seems to have a code for missing, that finding. It is blank if
            the value is known to be real.
        exact: The columns whose spellings are kept as they were typed.
        factors: The columns that the file stores as categories.
        precisions: For each column that was stored in less than double precision, which.
        value_labels: For each column, entries of a value in the frame, its code, its label, and
            one row that holds it. One entry with a blank label stands for all unlabelled values.
    """

    rows: int = 0
    notes: list[str] = dataclasses.field(default_factory=list)
    warnings: list[list[str]] = dataclasses.field(default_factory=list)
    filtered: list[list[Any]] = dataclasses.field(default_factory=list)
    weight: str = ""
    declared: dict[str, str] = dataclasses.field(default_factory=dict)
    repeats: str = ""
    doubts: dict[str, str] = dataclasses.field(default_factory=dict)
    exact: list[str] = dataclasses.field(default_factory=list)
    factors: list[str] = dataclasses.field(default_factory=list)
    precisions: dict[str, str] = dataclasses.field(default_factory=dict)
    value_labels: dict[str, list[list[Any]]] = dataclasses.field(default_factory=dict)
    columns: list[str] = dataclasses.field(default_factory=list)

    def attach(self, frame: Any) -> None:
        """Keep this with a pandas frame."""
        frame.attrs[_ATTRS_KEY] = dataclasses.asdict(self)

    @classmethod
    def of(cls, frame: Any) -> "Provenance":
        """Return what was kept with a frame, less the notes if rows have since come or gone."""
        attrs = getattr(frame, "attrs", None)
        if not isinstance(attrs, dict):
            return cls()

        kept = cls(**attrs.get(_ATTRS_KEY, {}))._respelled(list(getattr(frame, "columns", ())))
        if kept.rows and kept.rows != len(frame):
            return dataclasses.replace(kept, rows=0, repeats="", notes=[], filtered=[])
        return kept

    def _respelled(self, names: list[Any]) -> "Provenance":
        """Return this under a frame's present names, whose letter case may have been changed."""
        unchanged = set(names).intersection(self.columns)
        new_names = {normalised(name): name for name in names if name not in unchanged}

        def present(old: str) -> str:
            return old if old in unchanged else new_names.get(normalised(old), old)

        def rekeyed(by_column: dict[str, Any]) -> dict[str, Any]:
            return {present(name): value for name, value in by_column.items()}

        return dataclasses.replace(
            self,
            columns=list(map(present, self.columns)),
            declared=rekeyed(self.declared),
            doubts=rekeyed(self.doubts),
            exact=list(map(present, self.exact)),
            factors=list(map(present, self.factors)),
            precisions=rekeyed(self.precisions),
            value_labels=rekeyed(self.value_labels),
        )
