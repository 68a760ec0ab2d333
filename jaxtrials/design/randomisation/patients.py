"""Reading patients' factors and order of arrival from a frame, to run a scheme on them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxtrials.data import InputError, listing, missing_in
from jaxtrials.design.randomisation.labels import Factors, position_of

if TYPE_CHECKING:
    from jaxtrials.data.columns import Columns


def patients_in(frame: object) -> "Columns":
    """Return the columns of a frame that has at least one patient."""
    from jaxtrials.data.columns import Columns

    patients = Columns(frame)
    if not patients.n_rows:
        raise InputError("There are no patients. Give one row for each.")
    return patients


def level_numbers(patients: "Columns", factors: Factors) -> np.ndarray:
    """Return each patient's position among each factor's levels, as (patients, factors)."""
    numbers = np.zeros((patients.n_rows, len(factors)), "int64")
    for index, (name, levels) in enumerate(factors):
        values = _complete_column(patients, name, levels)
        positions = {
            value: position_of(f"A value of {name!r}", value, levels)
            for value in dict.fromkeys(values)
        }
        numbers[:, index] = [positions[value] for value in values]
    return numbers


def arrival_order(patients: "Columns", column: str | None) -> np.ndarray:
    """Return the rows' indices in the order that a column gives, or else as they stand."""
    if column is None:
        return np.arange(patients.n_rows)

    values = _complete_column(patients, column)
    if any(isinstance(value, str) for value in values) or len(set(values)) < len(values):
        raise InputError(
            f"Column {column!r} has text or ties, so it does not fix the order of arrival. Give "
            "distinct numbers or times."
        )
    return np.array(sorted(range(len(values)), key=lambda row: values[row]))


def _complete_column(patients: "Columns", name: str, levels: Sequence[str] = ()) -> list[Any]:
    """Return a column's values, and refuse if any is missing."""
    values = patients.labels(name, levels) if levels else patients[name]
    missing_rows = np.flatnonzero(missing_in(values))
    if len(missing_rows):
        raise InputError(
            f"Column {name!r} is missing in rows {listing(missing_rows + 1)} (counting from 1). "
            "The scheme needs it for every patient: give the value used at randomisation."
        )
    return values.tolist()
