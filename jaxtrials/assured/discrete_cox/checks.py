"""Score tests of the Cox model's form, in the standard arm."""

from collections.abc import Callable

import numpy as np

from jaxtrials.assured.parts.projection_checks import (
    as_lack_of_fit,
    expit,
    in_standard_units,
    regressors,
    spline_terms,
    standard_arm,
)
from jaxtrials.data import AnyArray, Trial
from jaxtrials.engine import Check, Fitted
from jaxtrials.engine.moment_tests import ChiSquared, evaluated, moment_test
from jaxtrials.regression.kaplan_meier import with_tolerance

_NEWTON_STEPS = 50


def cox_lack_of_fit(fit: Fitted) -> Check:
    """Test the Cox model against one with a spline in x added."""
    trial = standard_arm(fit.trial)
    of_x, _ = regressors(fit.model.transform, trial)
    test = _score_test(fit, trial, added=spline_terms(trial, of_x), over_time=lambda rank: 1)
    return as_lack_of_fit(test, trial)


def proportional_odds(fit: Fitted) -> Check:
    """Test the Cox model against one whose slope in x also drifts with the rank of the time."""
    trial = standard_arm(fit.trial)
    of_x, _ = regressors(fit.model.transform, trial)
    test = _score_test(fit, trial, added=in_standard_units(of_x), over_time=lambda rank: rank - 0.5)

    behaviour = "is constant" if fit.model.time_basis is None else "follows the time basis"
    return test.check(
        name="proportional_odds",
        hypothesis=f"the slope in {trial.source.name('x')} {behaviour} over time",
        remedy=(
            "Let the slope change with time, by time_basis= (--knot), or choose an earlier horizon."
        ),
    )


def _score_test(
    fit: Fitted, trial: Trial, *, added: AnyArray, over_time: Callable[[float], float]
) -> ChiSquared:
    """Sum the scores of a logistic regression in each risk set, with its intercept profiled out.

    The terms tested are `added` times `over_time(rank)`, where an event time's rank is its
    mid-rank among all the events, from 0 to 1.
    """
    weights = trial.analysis_weights
    of_x, covariates = regressors(fit.model.transform, trial)
    beta = np.reshape(fit.params["beta"], (of_x.shape[1], -1))
    from_covariates = covariates @ fit.params.get("gamma", [])

    times = _event_times(trial)
    if fit.model.time_basis is None:
        time_basis = np.ones((len(times), 1))
    else:
        time_basis = evaluated(fit.model.time_basis, times)

    n_fitted = beta.size + covariates.shape[1]
    n_terms = n_fitted + added.shape[1]
    scores = np.zeros((len(weights), n_terms))
    information = np.zeros((n_terms, n_terms))
    all_events = weights @ trial.event
    earlier_events = 0.0

    for time, basis in zip(times, time_basis, strict=True):
        at_risk = np.flatnonzero(with_tolerance(trial.y) >= time)
        weights_at_risk = weights[at_risk]
        fails = trial.event[at_risk] * (trial.y[at_risk] <= with_tolerance(time))
        events = weights_at_risk @ fails
        rank = (earlier_events + events / 2) / all_events
        earlier_events += events
        if events == weights_at_risk.sum():  # Where all fail, the slopes make no difference.
            continue

        predictor = of_x[at_risk] @ (beta @ basis) + from_covariates[at_risk]
        risk = _profiled_risks(predictor, weights_at_risk, events)
        variance = weights_at_risk * risk * (1 - risk)

        x_by_time = (of_x[at_risk, :, None] * basis).reshape(len(at_risk), -1)
        columns = np.hstack([x_by_time, covariates[at_risk], added[at_risk] * over_time(rank)])
        columns -= variance @ columns / variance.sum()
        scores[at_risk] += columns * (fails - risk)[:, None]
        information += (columns.T * variance) @ columns

    cov = information if trial.has_plain_rows else None
    return moment_test(scores, trial, free=information[:, :n_fitted], cov=cov)


def _event_times(trial: Trial) -> AnyArray:
    """Return the times of events in order, merging those that differ only by rounding."""
    times = np.unique(trial.y[trial.event == 1])
    is_distinct = np.append(True, times[1:] > with_tolerance(times[:-1]))
    return times[is_distinct]


def _profiled_risks(predictor: AnyArray, weights: AnyArray, events: float) -> AnyArray:
    """Return the risks, at the intercept that makes the expected events those seen."""
    predictor = predictor - predictor.max()
    intercept = np.log(events / (weights @ np.exp(predictor)))
    for _ in range(_NEWTON_STEPS):
        risk = expit(intercept + predictor)
        step = (events - weights @ risk) / (weights @ (risk * (1 - risk)))
        if abs(step) < 1e-9:
            break
        intercept += np.clip(step, -1, 1)
    return risk
