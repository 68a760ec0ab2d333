"""A quick guess at whether the plain sandwich is too narrow, for the checks of every fit."""

from collections.abc import Sequence

import numpy as np

from jaxtrials.data import AnyArray, Trial
from jaxtrials.engine.numerics.algebra import quotient


def likely_widening(
    trial: Trial, further: Sequence[AnyArray], df: float | None, *, sampling_share: float = 1.0
) -> tuple[float, float]:
    """Return roughly how much wider the corrected interval is, and its degrees of freedom.

    It looks at the design alone, as that of a regression on the arm and the `further` columns.
    `df` is that of the interval as it stands, or None for a normal one. `sampling_share` is the
    part of the variance that is not an allowance for extrapolation, and so is corrected.
    """
    counts = trial.frequencies
    shares = 1 if trial.shares is None else trial.shares
    design = _standardised_design(trial, further)
    gram = (design.T * trial.analysis_weights) @ design
    inverse_gram = np.linalg.inv(gram + 1e-12 * np.eye(len(gram)))

    # Each unit's part in the variance of the arm's coefficient, if y has noise of variance 1.
    pull = design @ inverse_gram[0] * shares
    variances = pull**2
    scores = design * pull[:, None]
    if trial.cluster is not None:
        variances = np.bincount(trial.cluster, counts * variances)
        sums = [np.bincount(trial.cluster, counts * column) for column in scores.T]
        scores = np.column_stack(sums)
        counts = np.ones(len(variances))

    # The share of that part which shows in the unit's residuals.
    hidden = np.sum(scores @ inverse_gram * scores, axis=1)
    visible = np.maximum(1 - quotient(hidden, variances, 0), 1e-9)

    total = counts @ variances
    corrected_df = max(1.0, float(total**2 / (counts @ (variances**2 / visible))))
    inflation = total / (counts @ (variances * visible))
    wider_se = np.sqrt(1 + sampling_share * (inflation - 1))
    widening = wider_se * _t_over_z(corrected_df) / _t_over_z(df or np.inf)
    return float(widening), corrected_df


def projected(trial: Trial, columns: np.ndarray) -> np.ndarray:
    """Return columns whose slopes come from the untreated alone.

    Beside them, the arm's coefficient is the treated patients' mean less its projection.
    """
    treated_weights = trial.analysis_weights * trial.treated
    treated_mean = treated_weights @ columns / treated_weights.sum()
    return np.where(trial.treated[:, None], 0, columns - treated_mean)


def _standardised_design(trial: Trial, further: Sequence[AnyArray]) -> np.ndarray:
    """Return the arm, a constant and the centred further columns, each of length 1."""
    weights = trial.analysis_weights
    design = np.column_stack([trial.treated, np.ones(len(weights)), *further])
    design[:, 2:] -= np.average(design[:, 2:], axis=0, weights=weights)
    lengths = np.sqrt(weights @ design**2)
    return design / np.maximum(lengths, 1e-300)


def _t_over_z(df: float) -> float:
    """Return t's 97.5% point over the normal's, by a series, since SciPy is slow to load."""
    return 1 + 1.21 / df + 1.44 / df**2
