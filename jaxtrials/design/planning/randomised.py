"""The variance of the randomised trial with which a plan is compared."""

import numpy as np

from jaxtrials.data import Allocation, Trial
from jaxtrials.design.planning.population import Fields
from jaxtrials.design.planning.reference import ReferenceSample
from jaxtrials.regression.contrast import survival_at


def randomised_variance(reference: ReferenceSample, allocation: Allocation) -> float:
    """Return n Var(effect) when n patients like those who are treated are randomised 1:1.

    The arms are compared by their means, rates or Kaplan-Meier curves, adjusted linearly for x
    and any auxiliary. With r_j the residual of arm j's influence values on those,
    n Var = 2 Var(r_standard) + 2 Var(r_new). For a ratio it is that of the logarithm.
    """
    on_standard, on_new = reference.outcomes
    n_with_outcomes = len(on_standard["y"])
    is_eligible = reference.treated(allocation, n_with_outcomes)
    standard = _select_rows(on_standard, is_eligible)
    new = _select_rows(on_new, is_eligible)
    influence = np.array([_influence(arm, reference) for arm in (standard, new)])

    columns = [reference.x[:n_with_outcomes][is_eligible]]
    if "auxiliary" in standard:
        columns.append(standard["auxiliary"])
    baseline = np.column_stack(columns)
    baseline -= baseline.mean(axis=0)

    common_slopes, *_ = np.linalg.lstsq(baseline, influence.mean(axis=0))
    residuals = influence - baseline @ common_slopes
    return float(2 * residuals.var(axis=1).sum())


def _select_rows(fields: Fields, rows: np.ndarray) -> Fields:
    return {name: np.asarray(values, float)[rows] for name, values in fields.items()}


def _influence(arm: Fields, reference: ReferenceSample) -> np.ndarray:
    """Return each patient's influence on the arm's survival, log rate or mean."""
    y = arm["y"]
    if "event" in arm:
        horizon = np.inf if reference.horizon is None else reference.horizon
        return _influence_on_survival(y, arm["event"], horizon)
    if reference.is_ratio:
        exposure = arm.get("exposure", np.ones_like(y))
        with np.errstate(invalid="ignore"):  # An arm without events has no log rate.
            return y / y.mean() - exposure / exposure.mean()
    return y - y.mean()


def _influence_on_survival(times: np.ndarray, events: np.ndarray, horizon: float) -> np.ndarray:
    n = len(times)
    one_arm = Trial(y=times, event=events, treated=np.zeros(n, bool))
    _, slopes_in_weights = survival_at(one_arm, weights=np.ones(n), horizon=horizon)
    return n * slopes_in_weights
