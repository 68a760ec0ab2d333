"""The variance of the randomised trial with which an assured design is compared."""

import numpy as np

from jaxtrials.data.allocation import Allocation
from jaxtrials.data.trial import Trial
from jaxtrials.design.planning.population import Census, Fields
from jaxtrials.regression.kaplan_meier import survival_at


def randomised_variance(everyone: Census, allocation: Allocation, horizon: float | None) -> float:
    """Return n Var(effect) when n patients like those who are treated are randomised 1:1.

    The arms are compared by their means, rates or Kaplan-Meier curves, adjusted linearly for x
    and any auxiliary. With r_j the residual of arm j's influence values on those,
    n Var = 2 Var(r_standard) + 2 Var(r_new). For a ratio it is that of the logarithm.
    """
    x = everyone.x[: len(everyone.outcomes[0]["y"])]
    eligible = everyone.treated(allocation, len(x))
    arms = [{f: np.asarray(v, float)[eligible] for f, v in a.items()} for a in everyone.outcomes]
    values = np.array([_influence(arm, everyone.is_ratio, horizon) for arm in arms])
    baseline = np.column_stack([x[eligible], *(v for f, v in arms[0].items() if f == "auxiliary")])
    baseline -= baseline.mean(axis=0)
    residuals = values - baseline @ np.linalg.lstsq(baseline, values.mean(axis=0))[0]
    return float(2 * residuals.var(axis=1).sum())


def _influence(arm: Fields, is_ratio: bool, horizon: float | None) -> np.ndarray:
    y = arm["y"]
    if "event" in arm:
        patients, ones = Trial(y=y, event=arm["event"], treated=y < 0), np.ones(len(y))
        return len(y) * survival_at(patients, ones, np.inf if horizon is None else horizon)[1]
    if not is_ratio:
        return y - y.mean()
    exposure = arm.get("exposure", np.ones_like(y))
    with np.errstate(invalid="ignore"):  # An arm without events has no log rate.
        return y / y.mean() - exposure / exposure.mean()
