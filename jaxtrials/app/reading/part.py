"""The interpreted columns of a file or of one sheet, while the frame is being assembled."""

import dataclasses
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from jaxtrials.app.reading.column import interpret
from jaxtrials.app.reading.options import Options
from jaxtrials.app.reading.raw import Metadata, RawTable
from jaxtrials.app.reading.where import Exclusion
from jaxtrials.data import Source
from jaxtrials.data.arrays import is_missing
from jaxtrials.data.cells import is_among
from jaxtrials.data.labels import find_column
from jaxtrials.data.numerals import Notation
from jaxtrials.data.visit_times import Visit

# The name of the index once visits are paired or sheets are joined.
PATIENT_INDEX = "patient id"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Part:
    """A frame, with its columns' metadata and an account of what was left out of it."""

    frame: pd.DataFrame
    metadata: dict[str, Metadata]
    sheet: str | None = None
    notes: list[str] = dataclasses.field(default_factory=list)
    exclusions: list[Exclusion] = dataclasses.field(default_factory=list)
    # The ids of patients who have no row that meets `where`.
    excluded_ids: set[str] = dataclasses.field(default_factory=set)
    # The visit of each column that was taken from one.
    visits: dict[str, Visit] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, table: RawTable, names: Iterable[str], options: Options) -> "Part":
        """Interpret these columns of a table."""
        notation = Notation.of(table.sample, table.delimiter)
        columns = {}
        metadata = {}
        for name in names:
            columns[name], labels = interpret(name, table, notation, options)
            stored = table.metadata.get(name, Metadata())
            is_exact = is_among(name, options.labels)
            metadata[name] = dataclasses.replace(stored, labels=labels, exact=is_exact)

        frame = pd.DataFrame(columns, index=pd.RangeIndex(len(table.lines)))
        frame = frame.set_axis(pd.Index(table.lines, name=table.unit))
        return cls(frame=frame, metadata=metadata, sheet=table.sheet)

    def describe_rows(self, mask: np.ndarray) -> str:
        """Return the rows of a mask as a message names them, such as "line 3"."""
        index = self.frame.index
        return Source(row_word=str(index.name), row_labels=index.to_numpy()).rows(mask)

    def labelled(self, name: str) -> np.ndarray:
        """Return a column as objects, with its value labels, and None where it is missing."""
        name = find_column(name, self.frame.columns)
        labels = self.metadata[name].labels
        values = self.frame[name].tolist()
        labelled = (None if is_missing(value) else labels.get(value, value) for value in values)
        return np.fromiter(labelled, object)

    def with_columns(self, sources: Mapping[str, str]) -> "Part":
        """Return only these columns. `sources` maps each new name to the present one."""
        columns = {new: self.frame[old] for new, old in sources.items()}
        metadata = {new: self.metadata[old] for new, old in sources.items()}
        frame = pd.DataFrame(columns, index=self.frame.index)
        visits = {new: self.visits[old] for new, old in sources.items() if old in self.visits}
        return dataclasses.replace(self, frame=frame, metadata=metadata, visits=visits)
