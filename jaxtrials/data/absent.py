"""The patients of a long file who have no row at the visit that was chosen.

They are not in the frame, but they were allocated. So `read_table` keeps what is known of them with
the frame, as the third item of an entry in `Provenance.filtered`.
"""

import json
from typing import TYPE_CHECKING, Any

from jaxtrials.data.provenance import Provenance

if TYPE_CHECKING:
    import pandas as pd


def packed(absent: "pd.DataFrame", frame: "pd.DataFrame") -> str:
    """Return the `absent` patients' rows as one text, which pandas copies at no cost."""
    columns = {}
    for name in absent.columns.intersection(frame.columns):
        values = absent[name].astype(object).where(absent[name].notna(), None)
        columns[name] = {"values": values.tolist(), "checksum": _checksum(frame[name])}
    return json.dumps({"lines": absent.index.tolist(), "n_rows": len(frame), "columns": columns})


def absent_reason(frame: Any) -> str | None:
    """Return why some patients have no row in a frame, or None if all have one."""
    entry = _entry(frame)
    return None if entry is None else entry[0]


def with_absent(frame: Any) -> Any:
    """Return a frame followed by a row for each absent patient.

    A column is missing for them if it changes between visits, or was altered since it was read.
    """
    entry = _entry(frame)
    if entry is None:
        return frame
    import pandas as pd

    stored = json.loads(entry[2])
    as_read = frame.iloc[: stored["n_rows"]]  # An earlier cohort may follow.
    lines = pd.Index(stored["lines"], name=frame.index.name)
    absent = frame.iloc[:0].reindex(lines)
    for name, column in stored["columns"].items():
        if name in frame and _checksum(as_read[name]) == column["checksum"]:
            absent[name] = pd.Series(column["values"], index=lines, dtype=absent[name].dtype)

    everyone = pd.concat([frame, absent])
    provenance = Provenance.of(frame)
    provenance.rows = len(everyone)
    provenance.filtered = [other for other in provenance.filtered if other != entry]
    everyone.attrs = dict(frame.attrs)
    provenance.attach(everyone)
    return everyone


def _entry(frame: Any) -> list[Any] | None:
    return next((entry for entry in Provenance.of(frame).filtered if len(entry) > 2), None)


def _checksum(column: "pd.Series") -> int:
    """Return a number that changes with a column's values, and not with their order."""
    import pandas as pd

    return int(pd.util.hash_pandas_object(column, index=False).sum())
