"""Saying which of a regression's terms repeats the others."""

from collections.abc import Sequence

import numpy as np

_ROUNDING = 1e-5  # In sds of a term.


def redundant_term(columns: np.ndarray, names: Sequence[str], weights: np.ndarray) -> str | None:
    """Return a clause on the first column that is constant or follows from those before it.

    Only the rows that have weight count. It is None if the columns are independent.
    """
    standard = _in_standard_units(columns[weights > 0], weights[weights > 0])
    for position, name in enumerate(names):
        column = standard[:, position]
        if not column.any():
            return f"{name} is constant"

        slopes, residuals = _regression(column, standard[:, :position])
        if np.linalg.norm(residuals) < _ROUNDING:
            involved = [names[j] for j in np.flatnonzero(abs(slopes) > _ROUNDING).tolist()]
            others = ["another such term" if other == name else other for other in involved]
            return f"{name} follows from {' and '.join(dict.fromkeys(others))}"
    return None


def follows_from(values: np.ndarray, columns: np.ndarray, weights: np.ndarray) -> bool:
    """Return whether the values are linear in the columns, on the rows that have weight."""
    both = np.column_stack([values, columns])
    standard = _in_standard_units(both[weights > 0], weights[weights > 0])
    _, residuals = _regression(standard[:, 0], standard[:, 1:])
    return bool(np.linalg.norm(residuals) < _ROUNDING)


def _in_standard_units(columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the columns centred, weighted and of length 1. A constant one is 0."""
    centred = columns - np.average(columns, axis=0, weights=weights)
    weighted = np.sqrt(weights)[:, None] * centred
    varies = np.ptp(columns, axis=0) > 1e-12 * abs(columns).max(axis=0)
    return weighted / np.where(varies, np.linalg.norm(weighted, axis=0), np.inf)


def _regression(values: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the slopes and the residuals of least squares."""
    slopes, *_ = np.linalg.lstsq(columns, values)
    return slopes, values - columns @ slopes
