"""Finding the patients' ids, and checking that none is missing or repeated."""

from collections.abc import Mapping, Sequence

import pandas as pd

from jaxtrials.app.reading import codes
from jaxtrials.app.reading.messages import skip_option
from jaxtrials.app.reading.options import Options
from jaxtrials.app.reading.part import Part
from jaxtrials.app.reading.raw import RawTable
from jaxtrials.data import InputError, warn
from jaxtrials.data.cells import Cell, is_among, shown
from jaxtrials.data.doubts import fill_down_remedy, identifies_patients, repeat_doubt
from jaxtrials.data.labels import find_column


def id_columns(table: RawTable, options: Options) -> Mapping[str, Sequence[Cell]]:
    """Return the column that `id` names, or else the columns that look like patient ids."""
    named = {name: cells for name, cells in table.columns.items() if options.is_id(name)}
    return named or {name: cells for name, cells in table.ids.items() if identifies_patients(name)}


def patient_ids(table: RawTable, options: Options) -> pd.Series:
    """Return each row's id, in capitals. The series is empty if the table has no ids."""
    # A SUBJID may start again at each site, where the USUBJID does not.
    cells = max(id_columns(table, options).values(), key=lambda ids: len(set(ids)), default=())
    return pd.Series(map(_id_key, cells), dtype=object)


def _id_key(cell: Cell) -> str | None:
    tidy = codes.tidied(cell, {})
    return None if tidy is None else shown(tidy).upper()


def warn_of_repeated_ids(table: RawTable, part: Part, returned: Sequence[str] | None) -> str:
    """Warn if a column that looks like ids has repeats, and return the finding or "".

    A column that the caller asked for may repeat, as a cluster does.
    """
    for name, cells in table.ids.items():
        if is_among(name, returned or ()):
            continue
        keys = {cell: _id_key(cell) for cell in set(cells)}
        ids = [keys[cell] for cell in cells]
        doubt = repeat_doubt(name, ids, part.describe_rows, columns=table.names)
        if doubt:
            warn(doubt)
            return doubt.finding
    return ""


def require_one_row_each(part: Part, *, id: str, visit: str | None) -> None:
    """Refuse a missing id or visit, and an id that repeats (within a visit, if there are any)."""
    key_columns = [find_column(name, part.frame.columns) for name in (id, visit) if name]
    for name, role in zip(key_columns, ("id", "visit"), strict=False):
        is_missing = part.frame[name].isna().to_numpy()
        if is_missing.any():
            lines = part.frame.index[is_missing][:5].tolist()
            raise InputError(
                f"Column {name!r} has no {role} on {part.describe_rows(is_missing)}. Fill it in, "
                f"or leave it out with {skip_option(*lines)}. {fill_down_remedy(name)}"
            )

    repeats = part.frame[key_columns][part.frame.duplicated(key_columns)]
    if len(repeats):
        raise _repeated_id_error(part, repeats, visit)


def _repeated_id_error(part: Part, repeats: pd.DataFrame, visit: str | None) -> InputError:
    """Describe the first of `repeats`, whose columns are the id and any visit."""
    is_repeat = (part.frame[repeats.columns] == repeats.iloc[0]).all(axis=1).to_numpy()
    second_line = int(part.frame.index[is_repeat][1])
    if visit:
        at_visit = f" at {visit} {part.labelled(visit)[is_repeat][0]!r}"
        remedy = "If the rows are different tests,"
    else:
        at_visit = ""
        remedy = (
            "If each row is a visit, name their column with visit= (--visit COLUMN) to "
            "pair them, or"
        )
    return InputError(
        f"Column {repeats.columns[0]!r} has the id {repeats.iloc[0, 0]!r}{at_visit} on "
        f"{part.describe_rows(is_repeat)} (repeats in all: {len(repeats)}). Correct it, or leave "
        f"one out with {skip_option(second_line)}. {remedy} choose one with where= "
        "(--where COLUMN=VALUE)."
    )
