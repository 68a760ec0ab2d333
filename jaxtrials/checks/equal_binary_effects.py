"""Score tests that the groups of a randomised trial have the same effect on a binary outcome.

They take each group's variance from the fit with one common effect, and not from the group's own
risks. So they suit small groups, and keep a group that has no events in an arm. Each group's
variance has the factor N / (N - 1), as in Mantel and Haenszel's test. Patients are independent.
"""

from collections.abc import Sequence

import numpy as np

from jaxtrials.checks.equal_effects import EqualEffects, Group, untestable
from jaxtrials.data import AnyArray, Trial
from jaxtrials.engine.numerics.distributions import chi_squared_p

_BISECTIONS = 45
_NEWTON_STEPS = 40
_NEGLIGIBLE = 1e-9  # Information below this share of the greatest is that of separated patients.
# An intercept for each tiny group exaggerates a common odds ratio, and so the statistic. Past this
# bound, which is ours, a test at 0.05 rejects over about 0.08 (`benchmarks/subgroups.py`).
_MOST_STRAIN = 3.5


def equal_risk_differences(trial: Trial, groups: Sequence[Group]) -> EqualEffects:
    """Test that the groups' risk differences d are equal.

        X2 = sum over groups of (d - delta)^2 / V

    delta is the common difference, by maximum likelihood. V is the variance of d at the likeliest
    risks that differ by delta (Miettinen and Nurminen 1985).
    """
    from scipy.optimize import minimize_scalar
    from scipy.special import xlogy

    groups = [group for group in groups if _has_both_arms(group.trial)]
    if len(groups) < 2:
        return untestable(groups)

    # The axes are (arm, group), with the standard arm first.
    patients = np.array([[group.trial.n_standard, group.trial.n_new] for group in groups]).T
    events = np.array([_events(group.trial) for group in groups]).T
    if events.sum() in (0, patients.sum()):
        return untestable([])

    def minus_log_likelihood(difference: float) -> float:
        risks = _likeliest_risks(events, patients, difference)
        return -np.sum(xlogy(events, risks) + xlogy(patients - events, 1 - risks))

    bounded = {"method": "bounded", "bounds": (-1, 1), "options": {"xatol": 1e-9}}
    common = minimize_scalar(minus_log_likelihood, **bounded).x
    risks = _likeliest_risks(events, patients, common)
    sizes = patients.sum(axis=0)
    variances = np.sum(risks * (1 - risks) / patients, axis=0) * sizes / (sizes - 1)

    risk_standard, risk_new = events / patients
    statistic = np.sum((risk_new - risk_standard - common) ** 2 / variances)
    return _score_test(groups, statistic, df=len(groups) - 1, scale="risk difference")


def equal_odds_ratios(trial: Trial, groups: Sequence[Group]) -> EqualEffects:
    """Test that the groups' odds ratios are equal, by the score U of the interaction.

        X2 = U' I^-1 U, at the fit of logit P(y = 1) = a[group] + b T + c' (x, covariates)

    The groups share the slopes c. Without them this is Breslow and Day's (1980) test, at the
    maximum-likelihood odds ratio. A group in which all have one outcome says nothing of the ratio.
    The p-value is NaN where many tiny groups share a ratio far from 1.
    """
    from scipy.special import expit

    groups = [group for group in groups if _has_both_arms(group.trial)]
    groups = [group for group in groups if np.ptp(group.trial.y) > 0]
    if len(groups) < 2:
        return untestable(groups)

    members = np.column_stack([group.members for group in groups])
    rows = members.any(axis=1)
    members = members[rows]
    y = trial.y[rows]
    counts = trial.frequencies[rows]
    treated = trial.treated[rows, None]
    covariates = _standardised_covariates(trial, rows)

    common = np.column_stack([members, treated, covariates])
    coefficients = _logistic_fit(common, y, counts)
    risks = expit(common @ coefficients)
    separate = np.column_stack([members, members * treated, covariates])
    score = separate.T @ (counts * (y - risks))

    # The slopes take the same share of each group's degrees of freedom.
    sizes = counts @ members
    share_left = 1 - covariates.shape[1] / np.sum(sizes - 1)
    if share_left <= 0:
        return untestable([])
    variances = counts * risks * (1 - risks) * (members @ (sizes / (sizes - 1))) / share_left

    information = (separate.T * variances) @ separate
    tolerance = _NEGLIGIBLE * counts.sum()
    rank_of_common = np.linalg.matrix_rank((common.T * variances) @ common, tolerance)
    df = int(np.linalg.matrix_rank(information, tolerance) - rank_of_common)
    if df < 1:
        return untestable([])

    statistic = score @ np.linalg.pinv(information, _NEGLIGIBLE, hermitian=True) @ score
    test = _score_test(groups, statistic, df=df, scale="odds ratio")

    log_odds_ratio = coefficients[len(groups)]
    strain = log_odds_ratio**2 * np.sqrt(df) / np.mean(sizes - 1)
    return test if strain <= _MOST_STRAIN else test._replace(p_value=np.nan)


def _score_test(groups: Sequence[Group], statistic: float, *, df: int, scale: str) -> EqualEffects:
    return EqualEffects(
        test="score test",
        scale=scale,
        tested=tuple(group.label for group in groups),
        statistic=float(statistic),
        df=df,
        p_value=float(chi_squared_p(statistic, df)),
    )


def _has_both_arms(group: Trial) -> bool:
    return min(group.n_standard, group.n_new) >= 1


def _events(group: Trial) -> list[float]:
    """Return the number of events in the standard arm and in the new one."""
    events = group.frequencies * group.y
    return [events @ group.controls, events @ group.treated]


def _likeliest_risks(events: AnyArray, patients: AnyArray, difference: float) -> AnyArray:
    """Return the risks, by arm and group, that are likeliest among those with this difference."""
    offsets = np.array([[0], [difference]])
    low = np.full(events.shape[1], max(0.0, -difference))
    high = np.full(events.shape[1], min(1.0, 1 - difference))
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        risks = np.clip(middle + offsets, 1e-15, 1 - 1e-15)
        slopes = np.sum(events / risks - (patients - events) / (1 - risks), axis=0)
        low = np.where(slopes > 0, middle, low)
        high = np.where(slopes > 0, high, middle)
    return risks


def _standardised_covariates(trial: Trial, rows: AnyArray) -> AnyArray:
    """Return those of x and the covariates that vary in these rows, in standard units."""
    given = [part for part in (trial.x, trial.covariates) if part is not None]
    columns = np.column_stack([np.zeros((len(rows), 0)), *given])[rows]
    columns = columns[:, np.ptp(columns, axis=0) > 0]
    return (columns - columns.mean(axis=0)) / columns.std(axis=0)


def _logistic_fit(columns: AnyArray, y: AnyArray, counts: AnyArray) -> AnyArray:
    """Return a logistic regression's coefficients. Separated patients' risks tend to 0 or 1."""
    from scipy.special import expit

    def deviance(coefficients: AnyArray) -> float:
        log_odds = columns @ coefficients
        return 2 * counts @ (np.logaddexp(0, log_odds) - y * log_odds)

    coefficients = np.zeros(columns.shape[1])
    for _ in range(_NEWTON_STEPS):
        risks = expit(columns @ coefficients)
        information = (columns.T * (counts * risks * (1 - risks))) @ columns
        score = columns.T @ (counts * (y - risks))
        step = np.linalg.pinv(information, 1e-14, hermitian=True) @ score
        if abs(step).max() < 1e-7:
            break
        while deviance(coefficients + step) > deviance(coefficients) * (1 + 1e-10):
            step = step / 2
        coefficients = coefficients + step
    return coefficients
