"""The log-rank test that two arms have one survival curve (Mantel 1966)."""

import math
from typing import NamedTuple

import numpy as np

from jaxtrials.engine.numerics.distributions import chi_squared_p
from jaxtrials.regression.risk_table import RiskTable


class LogRank(NamedTuple):
    """The test, on one degree of freedom, with the events that equal curves would give each arm.

    `statistic` and `p_value` are NaN where no event tells the arms apart.
    """

    statistic: float
    p_value: float
    expected_standard: float
    expected_new: float


def log_rank(standard: RiskTable, new: RiskTable) -> LogRank:
    """Return (O - E)^2 / V for the new arm's events, over all of follow-up.

    At a time with d events among n at risk, of whom a share p are in the new arm, E gains d p and
    V gains the hypergeometric variance d p (1 - p) (n - d) / (n - 1).
    """
    all_times = np.concatenate([standard.time, new.time])
    times, time_index = np.unique(all_times, return_inverse=True)
    events = np.bincount(time_index, np.concatenate([standard.events, new.events]))
    at_risk_new = new.at_risk_at(times)
    at_risk = standard.at_risk_at(times) + at_risk_new

    share = at_risk_new / at_risk
    expected_new = float(events @ share)
    for_ties = (at_risk - events) / np.maximum(at_risk - 1, 1)
    variance = float(np.sum(events * share * (1 - share) * for_ties))

    excess = float(new.events.sum()) - expected_new
    statistic = excess**2 / variance if variance > 0 else math.nan
    return LogRank(
        statistic=statistic,
        p_value=float(chi_squared_p(statistic, 1)),
        expected_standard=float(events.sum()) - expected_new,
        expected_new=expected_new,
    )
