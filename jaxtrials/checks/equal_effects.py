"""The test that several groups of patients have the same effect."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxtrials.data import AnyArray, InputError, Trial
from jaxtrials.engine.estimate import Estimate
from jaxtrials.engine.numerics.distributions import chi_squared_p
from jaxtrials.engine.variance import degrees_of_freedom, sandwich

COCHRAN = "Cochran's Q"
_SCALES = {"linear": "difference", "log": "ratio", "logit": "odds"}
# Q gets no p-value where a test at the nominal level is expected to reject more often than this.
_NOMINAL_LEVEL = 0.05
_WORST_LEVEL = 0.08


class Group(NamedTuple):
    """One group of patients.

    Attributes:
        members: A mask of its rows in the whole trial.
        trial: Those rows.
        effect: Its own estimate, or None if it has none with a standard error.
    """

    label: str
    members: AnyArray
    trial: Trial
    effect: Estimate | None = None


class EqualEffects(NamedTuple):
    """A test of equal effects, in the fields of `Subgroups`."""

    test: str
    scale: str
    tested: tuple[str, ...]
    statistic: float
    df: int
    p_value: float


def untestable(groups: Sequence[Group]) -> EqualEffects:
    """Return the absence of a test, where fewer than two groups can take part in it."""
    labels = tuple(group.label for group in groups)
    return EqualEffects(test="", scale="", tested=labels, statistic=np.nan, df=0, p_value=np.nan)


def cochran_q(trial: Trial, groups: Sequence[Group], *, variance: str = "sandwich") -> EqualEffects:
    """Test that the groups' own estimates are equal, given the method of their `variance`.

    The p-value is NaN where the groups are too small for the test to hold its level.
    """
    estimates = [group.effect for group in groups if group.effect is not None]
    groups = [group for group in groups if group.effect is not None]
    if len(groups) < 2:
        return untestable(groups)

    effects = [estimate.on_normal_scale() for estimate in estimates]
    df = len(groups) - 1
    contrasts = np.diff(np.eye(len(groups)), axis=0)  # Each group less the one before it.
    differences = contrasts @ np.array([effect.value for effect in effects], float)
    cov = contrasts @ _covariance(trial, groups, effects) @ contrasts.T
    if np.linalg.matrix_rank(cov) < df:
        raise InputError("The groups share too few clusters to be compared. Merge some groups.")
    q = float(differences @ np.linalg.solve(cov, differences))

    excesses = [
        _excess(group.trial, estimate, variance)
        for group, estimate in zip(groups, estimates, strict=True)
    ]
    holds_level = _expected_level(effects, excesses) <= _WORST_LEVEL
    return EqualEffects(
        test=COCHRAN,
        scale=_SCALES[estimates[0].scale],
        tested=tuple(group.label for group in groups),
        statistic=q,
        df=df,
        p_value=_p_value(q, trial, effects) if holds_level else np.nan,
    )


def _covariance(trial: Trial, groups: Sequence[Group], effects: Sequence[Estimate]) -> AnyArray:
    """Return the covariance of the effects, which are independent unless they share clusters."""
    errors = np.array([effect.se for effect in effects], float)
    if trial.cluster is None:
        return np.diag(errors**2)

    # The sandwich gives the correlations. Each group keeps its own standard error, and its
    # allowance for extrapolation is independent of the others'.
    pairs = zip(groups, effects, strict=True)
    influence: AnyArray = np.array(
        [effect.among(trial, group.members).influence for group, effect in pairs]
    )
    joint: AnyArray = sandwich(influence, trial.frequencies, trial.cluster)
    allowances = np.array([effect.allowance for effect in effects], float)
    scales = np.sqrt((errors**2 - allowances**2) / np.diag(joint))
    return joint * np.outer(scales, scales) + np.diag(allowances**2)


def _p_value(q: float, trial: Trial, effects: Sequence[Estimate]) -> float:
    """Refer Q to chi-squared, or to Welch's (1951) F where the effects have t distributions."""
    from scipy.special import fdtrc

    df = len(effects) - 1
    group_dfs = [effect.df or np.inf for effect in effects]
    welch_sum = np.sum((1 - _shares(effects)) ** 2 / group_dfs)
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


def _shares(effects: Sequence[Estimate]) -> AnyArray:
    """Return each effect's weight in the pooled one."""
    precisions = np.array([effect.se for effect in effects], float) ** -2
    return precisions / np.sum(precisions)


def _expected_level(effects: Sequence[Estimate], excesses: Sequence[float]) -> float:
    """Return how often the test rejects equal effects, if Q is a multiple of chi-squared."""
    from scipy.special import chdtri

    df = len(effects) - 1
    inflation = 1 + (1 - _shares(effects)) @ np.array(excesses) / df
    return float(chi_squared_p(chdtri(df, _NOMINAL_LEVEL) / inflation, df))


def _excess(group: Trial, effect: Estimate, variance: str) -> float:
    """Return roughly how far the mean of a group's squared z exceeds what the test allows for.

    With n units and p coefficients, a sandwich runs small by p / (n - p), and the noise in any
    standard error adds 2 / (n - p), of which Welch's correction leaves the square. This rule is
    ours, and `benchmarks/subgroups.py` measures the levels that it gives.
    """
    n_coefficients = 2
    if group.x is not None:
        n_coefficients += 1 if group.allocation is None else 2  # Extrapolating counts as one more.
    if group.covariates is not None and group.cluster is None:
        n_coefficients += group.covariates.shape[1]
    spare = max(_effective_size(group, effect) - n_coefficients, 0.5)

    bias = n_coefficients / spare if variance == "sandwich" else 0.0
    noise = 2 / spare
    if effect.df is not None:
        noise = noise**2 + max(noise - 2 / float(effect.df), 0.0)

    # An allowance for extrapolation is known, so only the rest of the variance can be misjudged.
    sampling_share = 1 - float(effect.allowance / effect.se) ** 2
    return (bias + noise) * sampling_share


def _effective_size(group: Trial, effect: Estimate) -> float:
    """Return the size of a trial with equal arms and weights whose variance is as well known."""
    arms = [group.treated, ~group.treated]
    units = np.array([_effective_units(group, arm) for arm in arms])

    # The standard error of a difference of risks rests on the rarer outcome.
    is_binary = np.isin(group.y[group.analysed > 0], (0, 1)).all()
    if effect.scale == "linear" and (is_binary or group.event is not None):
        patients = np.array([group.analysed @ arm for arm in arms])
        # An assured design projects a risk from the outcomes near the cutoff: about half of them.
        units_per_outcome = 2 if group.allocation is None else 1
        rarer_outcomes = _rarer_risk(group, effect, patients) * patients
        units = np.minimum(units, units_per_outcome * rarer_outcomes)

    with np.errstate(divide="ignore"):
        return float(4 / np.sum(1 / units))


def _rarer_risk(group: Trial, effect: Estimate, patients: AnyArray) -> float:
    """Return the risk of the rarer outcome, in both arms together."""
    rows = group.analysed > 0
    weights = group.analysis_weights[rows]
    if group.event is None:
        risk = float(np.average(group.y[rows], weights=weights))
        return min(risk, 1 - risk)

    # Only the events before the horizon count, and the standard error implies their risk p.
    p_times_q = float(effect.se) ** 2 / np.sum(1 / patients)
    implied = (1 - np.sqrt(max(1 - 4 * p_times_q, 0))) / 2
    return float(min(implied, np.average(group.event[rows], weights=weights)))


def _effective_units(group: Trial, arm: AnyArray) -> float:
    """Return Kish's effective number of an arm's patients, or of its clusters."""
    weights = group.analysis_weights * arm
    if not weights.any():
        return 0.0
    if group.cluster is not None:
        squares = np.sum(np.bincount(group.cluster, weights) ** 2)
    elif group.shares is not None:
        squares = weights @ group.shares
    else:
        squares = weights.sum()
    return float(weights.sum() ** 2 / squares)
