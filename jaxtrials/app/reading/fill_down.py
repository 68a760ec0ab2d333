"""Giving blank cells the value above them, for the option `fill_down`."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxtrials.app.reading.ids import id_columns, patient_ids
from jaxtrials.app.reading.options import Options
from jaxtrials.app.reading.raw import RawTable
from jaxtrials.data import Doubt, warn
from jaxtrials.data.cells import Cell, is_among, shown

# If a greater share of the ids repeat, patients have several rows. Fewer may be slips in typing.
_MANY_REPEATS = 0.1


def filled_down(table: RawTable, options: Options) -> RawTable:
    """Give blanks the value above. Where patients have several rows, it must be their own."""
    names = [name for name in table.columns if is_among(name, options.fill_down)]

    # The ids come first, since the other columns are filled by patient.
    for name in sorted(names, key=options.is_id, reverse=True):
        if is_among(name, id_columns(table, options)):
            ids = pd.Series([], dtype=object)
        else:
            ids = patient_ids(table, options)
        filled = _filled_column(name, table.columns[name], ids)
        table = dataclasses.replace(table, columns={**table.columns, name: filled})
    return table


def _filled_column(name: str, cells: Sequence[Cell], ids: pd.Series) -> list[Cell]:
    """Fill one column. `ids` is empty if the rows' patients are not known."""
    rows = pd.Series(range(len(cells)))
    has_value = [bool(shown(cell)) for cell in cells]
    rows_with_value = pd.Series(np.where(has_value, rows, np.nan))

    if ids.dropna().duplicated().mean() > _MANY_REPEATS:
        source_rows = rows_with_value.groupby(ids.ffill()).ffill()
    else:
        source_rows = rows_with_value.ffill()
        n_filled = source_rows.count() - rows_with_value.count()
        if len(ids) and 0 < n_filled < rows_with_value.count():
            finding = f"Most patients have their own {name}, but {n_filled} got that of another."
            warn(Doubt(finding, "If those values are missing, leave out fill_down= (--fill-down)."))

    # A blank with nothing above it stays as it is.
    return [cells[int(row)] for row in source_rows.fillna(rows)]
