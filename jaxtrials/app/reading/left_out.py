"""The patients whom `where` leaves out of a file in which each has several rows."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxtrials.app.reading.options import Options
from jaxtrials.app.reading.part import Part
from jaxtrials.app.reading.raw import RawTable
from jaxtrials.app.reading.where import Condition, Exclusion, select_rows
from jaxtrials.data import Cell, InputError, collected, missing_in, shown
from jaxtrials.data.labels import distinct


class LeftOut(NamedTuple):
    """The patients who have no row that meets the conditions.

    Attributes:
        exclusions: Those who fail a condition on the patient, such as "ITTFL=Y".
        absent: A row for each of the others, who fail only one on the row, such as "visit=Week 12".
        reason: Why those are absent.
    """

    exclusions: list[Exclusion]
    absent: pd.DataFrame | None = None
    reason: str = ""


def left_out_patients(
    table: RawTable,
    conditions: Sequence[Condition],
    options: Options,
    *,
    columns: Mapping[str, np.ndarray],
    ids: pd.Series,
    keep: np.ndarray,
) -> LeftOut:
    """Return who is left out when only the rows `keep` stay. `columns` are the conditions'."""
    # A row with no id is a patient of its own.
    patients = np.where(ids.isna(), -1 - np.arange(len(ids)), pd.factorize(ids)[0])
    on_rows = [each for each in conditions if _describes_rows(columns[each.column], patients)]
    on_patients = [each for each in conditions if each not in on_rows]

    exclusions = []
    is_eligible = np.ones(len(keep), bool)
    if on_patients:
        is_eligible = np.isin(patients, patients[_meeting(on_patients, columns)[0]])
    if not is_eligible.all():
        n_excluded = len(np.unique(patients[~is_eligible]))
        reason = f"not {_meeting(on_patients, columns)[1]}"
        exclusions.append(Exclusion(reason=reason, number=n_excluded))

    is_absent = is_eligible & ~np.isin(patients, patients[keep])
    if not is_absent.any():
        return LeftOut(exclusions=exclusions)
    _, wanted = _meeting(on_rows or conditions, columns)
    return LeftOut(
        exclusions=exclusions,
        absent=_absent_rows(table, options, patients, keep=keep, is_absent=is_absent),
        reason=f"no row with {wanted}",
    )


def _describes_rows(values: np.ndarray, patients: np.ndarray) -> bool:
    """Say whether a column describes rows, as a visit does, and not patients."""
    if len(distinct(values)) < 2:  # In a flag, a blank is the other value.
        return _changes(values, patients)
    is_written = ~missing_in(values)
    return _changes(values[is_written], patients[is_written])


def _changes(values: Sequence[Cell] | np.ndarray, patients: np.ndarray) -> bool:
    """Say whether any patient has two values in a column, a blank being one."""
    codes, _ = pd.factorize(pd.Series(values, dtype=object))
    return bool(pd.Series(codes).groupby(patients).nunique().gt(1).any())


def _meeting(
    conditions: Sequence[Condition], columns: Mapping[str, np.ndarray]
) -> tuple[np.ndarray, str]:
    """Return the rows that meet some of the conditions, and those conditions in words."""
    with collected(silent=True):  # All of them together have been warned of.
        keep = select_rows(conditions, columns, str).keep

    alternatives: dict[object, list[str]] = {}
    for condition in conditions:
        key = condition.column if condition.sign == "=" else condition
        alternatives.setdefault(key, []).append(str(condition))
    return keep, " and ".join(" or ".join(texts) for texts in alternatives.values())


def _absent_rows(
    table: RawTable,
    options: Options,
    patients: np.ndarray,
    *,
    keep: np.ndarray,
    is_absent: np.ndarray,
) -> pd.DataFrame:
    """Return a row for each absent patient, of the columns that never change within a patient."""
    firsts = np.flatnonzero(is_absent & ~pd.Series(patients).duplicated().to_numpy()).tolist()
    # They are interpreted beside the kept rows, so that a column has one type in both.
    both = table.subset([*np.flatnonzero(keep).tolist(), *firsts])
    n_kept = int(keep.sum())

    absent = pd.DataFrame(index=pd.Index(both.lines[n_kept:]))
    for name, cells in table.columns.items():
        written = np.flatnonzero([bool(shown(cell)) for cell in cells]).tolist()
        written_cells = [cells[row] for row in written]
        if _changes(written_cells, patients[written]):
            continue

        cell_of: dict[int, Cell] = dict(zip(patients[written].tolist(), written_cells, strict=True))
        own_cells = [cell_of.get(int(patients[row]), cells[row]) for row in firsts]
        column = {name: [*both.columns[name][:n_kept], *own_cells]}
        try:
            with collected(silent=True):
                part = Part.of(dataclasses.replace(both, columns=column), [name], options)
        except InputError:  # A row that was left out may hold anything.
            continue
        absent[name] = part.frame[name].array[n_kept:]
    return absent
