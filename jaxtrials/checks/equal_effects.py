"""The test that several groups of patients have the same effect."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxtrials.data import AnyArray, InputError, Trial
from jaxtrials.engine.estimate import Estimate
from jaxtrials.engine.numerics.distributions import chi_squared_p
from jaxtrials.engine.variance import degrees_of_freedom, sandwich


class GroupEffect(NamedTuple):
    """A group's `effect`, on the scale where it is normal, and a mask of its rows in the trial."""

    effect: Estimate
    members: AnyArray


class CochranQ(NamedTuple):
    """Cochran's Q, with its degrees of freedom and its p-value."""

    statistic: float
    df: int
    p_value: float


def cochran_q(trial: Trial, groups: Sequence[GroupEffect]) -> CochranQ:
    """Test that the groups' effects are equal. With fewer than two groups, Q and p are NaN."""
    if len(groups) < 2:
        return CochranQ(statistic=np.nan, df=0, p_value=np.nan)

    df = len(groups) - 1
    contrasts = np.diff(np.eye(len(groups)), axis=0)  # Each group less the one before it.
    differences = contrasts @ np.array([group.effect.value for group in groups], float)
    cov = contrasts @ _covariance(trial, groups) @ contrasts.T
    if np.linalg.matrix_rank(cov) < df:
        raise InputError("The groups share too few clusters to be compared. Merge some groups.")

    q = float(differences @ np.linalg.solve(cov, differences))
    p_value = _p_value(q, trial, [group.effect for group in groups])
    return CochranQ(statistic=q, df=df, p_value=p_value)


def _covariance(trial: Trial, groups: Sequence[GroupEffect]) -> AnyArray:
    """Return the covariance of the effects, which are independent unless they share clusters."""
    errors = np.array([group.effect.se for group in groups], float)
    if trial.cluster is None:
        return np.diag(errors**2)

    # The sandwich gives the correlations. Each group keeps its own standard error, and its
    # allowance for extrapolation is independent of the others'.
    influence: AnyArray = np.array(
        [group.effect.among(trial, group.members).influence for group in groups]
    )
    joint: AnyArray = sandwich(influence, trial.frequencies, trial.cluster)
    allowances = np.array([group.effect.allowance for group in groups], float)
    scales = np.sqrt((errors**2 - allowances**2) / np.diag(joint))
    return joint * np.outer(scales, scales) + np.diag(allowances**2)


def _p_value(q: float, trial: Trial, effects: Sequence[Estimate]) -> float:
    """Refer Q to chi-squared, or to Welch's (1951) F where the effects have t distributions."""
    from scipy.special import fdtrc

    df = len(effects) - 1
    precisions = np.array([effect.se for effect in effects], float) ** -2
    shares = precisions / np.sum(precisions)
    group_dfs = [effect.df or np.inf for effect in effects]
    welch_sum = np.sum((1 - shares) ** 2 / group_dfs)
    if not welch_sum:
        return float(chi_squared_p(q, df))

    f_statistic = q / df / (1 + 2 * (df - 1) * welch_sum / df / (df + 2))
    denominator_df = df * (df + 2) / (3 * welch_sum)

    # Groups that share clusters have no more degrees of freedom than Hotelling's test.
    if trial.cluster is not None:
        hotelling_df = degrees_of_freedom(trial) + 1 - df
        if denominator_df > hotelling_df:
            f_statistic = q / df * hotelling_df / (hotelling_df + df - 1)
            denominator_df = hotelling_df
    return float(fdtrc(df, denominator_df, f_statistic))
