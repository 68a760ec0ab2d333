"""The check of whether a model's projection for the treated patients is beyond belief.

A projection may rightly exceed every outcome seen, where the treatment works well. So it is also
allowed whatever a straight line in x, through the standard arm, would give.
"""

from collections.abc import Iterator

import numpy as np

from jaxtrials.data import Trial
from jaxtrials.engine.adapter.hooks import require_methods
from jaxtrials.engine.check import Check
from jaxtrials.engine.compiled import working_precision
from jaxtrials.engine.display import number
from jaxtrials.engine.fitted import Fitted

_FAR_OUTSIDE = 0.25  # In ranges of the outcome.
_ABOVE_LINE = 1.25  # The projected events over the straight line's.
# Fractions of the projected events. A true log-linear rate with a ratio of 0.2 nears the first.
_LARGE_EXCESS = 0.2
_LARGE_EXCESS_OVER_COUNT = 0.05
_ALIKE = 2.0  # The ratio of two means.


def far_projection(fit: Fitted) -> Iterator[Check]:
    """Flag a projection that lies far beyond the outcomes seen, and beyond what x allows."""
    estimand = fit.estimand
    if estimand.is_ratio and estimand.quantity == "rate":
        yield from _far_rate(fit)
    elif not estimand.is_ratio and estimand.quantity in ("mean", "change", "risk"):
        yield from _far_mean(fit)


def _far_mean(fit: Fitted) -> Iterator[Check]:
    """Judge the treated patients' projected mean, which is their own mean less the effect."""
    trial = fit.trial
    treated_weights = trial.analysis_weights * trial.treated
    projected = float(np.average(trial.y, weights=treated_weights) - fit.effect)

    outcomes = trial.y[trial.analysed > 0]
    lowest = outcomes.min()
    highest = outcomes.max()
    if trial.source.is_binary:  # A risk cannot lie outside its two values at all.
        low = lowest
        high = highest
        margin = 1e-9 * (high - low)
    else:
        on_line = np.average(_straight_line(trial, exposure=1.0), weights=treated_weights)
        low = min(lowest, on_line)
        high = max(highest, on_line)
        margin = _FAR_OUTSIDE * (high - low)

    if margin > 0 and not low - margin <= projected <= high + margin:
        is_risk = trial.source.is_binary and (lowest, highest) == (0, 1)
        quantity = "risk of" if is_risk else "mean"
        yield Check(
            name="far_projection",
            statistic=float(max(low - projected, projected - high) / (high - low)),
            flagged=True,
            sentence=(
                f"On the standard treatment, the model puts the treated patients' {quantity} "
                f"{trial.source.name('y')} at {number(projected)}, though every outcome seen lies "
                f"between {number(lowest)} and {number(highest)}."
            ),
            remedy="The effect comes from the model's form, and not from the data. Try another.",
        )


def _far_rate(fit: Fitted) -> Iterator[Check]:
    """Judge each treated patient's projected count, since a few vast ones can make the total."""
    trial = fit.trial
    weights = trial.analysis_weights * trial.treated
    exposure = 1.0
    if trial.exposure is not None and "exposure" in fit.model.uses:
        exposure = trial.exposure
    on_line = _straight_line(trial, exposure=exposure)

    # The patients' own projections are slow to get, and are not needed if their total is modest.
    observed = weights @ trial.y
    if not observed > _ABOVE_LINE * fit.effect * (weights @ on_line):
        return

    projected = np.where(weights > 0, exposure * _projected_rates(fit, exposure), 0)
    most_seen = trial.y[trial.analysed > 0].max()
    excess = np.maximum(projected - np.maximum(most_seen, on_line), 0)
    share_in_excess = float(weights @ excess / (weights @ projected))

    limit = _LARGE_EXCESS_OVER_COUNT if _x_is_like_count(trial) else _LARGE_EXCESS
    if share_in_excess > limit:
        x = trial.source.name("x")
        yield Check(
            name="far_projection",
            statistic=share_in_excess,
            flagged=True,
            sentence=(
                "On the standard treatment, the model gives treated patients counts of up to "
                f"{number(projected.max().round())}, though the largest seen is "
                f"{number(most_seen)}. Such excesses make up {share_in_excess:.0%} of the events "
                "that it expects."
            ),
            remedy=(
                f"The rate ratio may be far too low. If {x} is itself a count, the rate is "
                f"unlikely to grow exponentially with it: use PoissonUV, or the log of {x}."
            ),
        )


def _x_is_like_count(trial: Trial) -> bool:
    """Return whether x looks like an earlier count of the same events, which y keeps pace with."""
    x = trial.x[trial.analysed > 0]
    if x.min() < 0 or np.any(x != x.round()):
        return False
    weights = trial.analysis_weights * trial.controls
    smaller, larger = sorted([weights @ trial.x, weights @ trial.y])
    return bool(larger < _ALIKE * smaller)


def _projected_rates(fit: Fitted, exposure: np.ndarray | float) -> np.ndarray:
    """Return each patient's rate on the standard treatment; without a curve, the arm's rate."""
    trial = fit.trial
    require_methods(fit.model, "counterfactual")
    curves = fit.model.counterfactual(fit)
    if curves is None:
        weights = trial.analysis_weights * trial.treated
        observed_rate = weights @ trial.y / np.sum(weights * exposure)
        return np.full(len(weights), observed_rate / fit.effect)

    basis = fit if curves.basis is None else curves.basis
    with working_precision():
        return np.asarray(curves.mean(basis.params, trial))


def _straight_line(trial: Trial, *, exposure: np.ndarray | float) -> np.ndarray:
    """Return each patient's mean y, if y / exposure follows the standard arm's line in x."""
    weights = trial.analysis_weights * trial.controls
    time_at_risk = weights * exposure
    level = weights @ trial.y / time_at_risk.sum()

    centred_x = trial.x - time_at_risk @ trial.x / time_at_risk.sum()
    sum_of_squares = time_at_risk @ centred_x**2
    slope = (weights * centred_x) @ trial.y / sum_of_squares if sum_of_squares > 0 else 0.0
    return exposure * (level + slope * centred_x)
