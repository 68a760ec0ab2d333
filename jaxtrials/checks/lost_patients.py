"""How far the patients with no outcome must differ from those seen, to move the effect so far.

The lost patients are filled in as like patients who were seen, one arm's are shifted, and the
model is fitted again: a delta adjustment (National Research Council 2010, chapter 5). To need no
random draws, each lost patient becomes two rows, whose weights give the outcome its mean (ours).
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from jaxtrials.data import JaxtrialsError, Trial, collected, unchecked
from jaxtrials.data.trial import take_rows
from jaxtrials.engine import quiet_fit
from jaxtrials.engine.check import NotCheckable
from jaxtrials.engine.estimand import Estimand
from jaxtrials.engine.results.fit import Fit
from jaxtrials.engine.results.margin_scales import Measure
from jaxtrials.engine.traits import traits_of

Kind: TypeAlias = Literal["measurement", "count", "binary", "survival"]

_RANGES = {
    "measurement": (-np.inf, np.inf),
    "count": (0, np.inf),
    "binary": (0, 1),
    "survival": (0, 1),
}
# The search goes out by these steps: to a factor of exp(step), or to sinh(step) times the sd.
_STEPS = (0.25, 1, 2, 4, 8)
_PARTS = 10  # Where risk sets must hold whole patients, each patient counts as so many.


class _Outcomes(NamedTuple):
    """A trial with its lost patients, and what is expected of each of them.

    Attributes:
        counts: The rows' frequencies; for survival, with the censored handed on to the others.
        means: For a lost patient, the mean outcome of like patients; for survival, its chance.
        sd: The spread of the seen outcomes about such means.
    """

    trial: Trial
    kind: Kind
    horizon: float | None
    counts: np.ndarray
    exposure: np.ndarray
    means: np.ndarray
    sd: float


def shift_of_lost(fit: Fit, arm: str, measure: Measure, tipping_point: float) -> float:
    """Return the shift in one arm's lost patients that moves the effect as `tipping_point` does.

    It is an amount, or for a ratio a factor, in their mean outcome. It is NaN where no shift will
    do, as when a risk would have to pass 1.

    Raises:
        NotCheckable: The model cannot be fitted with the lost patients filled in.
    """
    is_ratio = measure.scale != "difference"
    contrast = np.divide if is_ratio else np.subtract
    outcomes = _expected_outcomes(fit.trial.source.with_lost or fit.trial, fit.estimand)
    trial = outcomes.trial
    is_shifted = ~trial.seen & _arms(trial)[arm]

    def means_at(step: float) -> np.ndarray:
        if is_ratio:
            shifted = outcomes.means * np.exp(step)
        else:
            shifted = outcomes.means + outcomes.sd * np.sinh(step)
        return np.where(is_shifted, np.clip(shifted, *_RANGES[outcomes.kind]), outcomes.means)

    @functools.cache
    def effect_at(step: float) -> float:
        filled = _filled_in(outcomes, means_at(step))
        if outcomes.kind == "survival" and traits_of(fit.model).whole_patients:
            filled = _with_whole_weights(filled)
        try:
            with collected(silent=True):
                refitted = quiet_fit(fit.model, filled)
        except JaxtrialsError as error:
            raise NotCheckable("the model has no estimate once they are filled in") from error
        return float(measure.value(refitted.params))

    if is_ratio and not (0 < tipping_point < np.inf and outcomes.means[is_shifted].any()):
        raise NotCheckable("like patients had too few events for a factor to mean anything")

    target = contrast(effect_at(0.0), tipping_point)
    step = _root(lambda step: effect_at(step) - target)
    if np.isnan(step):
        return np.nan

    weights = _sampled(trial, outcomes.counts) * is_shifted
    shifted_mean = np.average(means_at(step), weights=weights)
    return float(contrast(shifted_mean, np.average(outcomes.means, weights=weights)))


def _root(gap: Callable[[float], float]) -> float:
    """Return the step at which the gap closes, on the side where it first narrows, or NaN."""
    from scipy.optimize import brentq

    side = np.sign(gap(0.0))
    direction = 1 if side * gap(_STEPS[0]) < side * gap(-_STEPS[0]) else -1
    inner = 0.0
    for size in _STEPS:
        outer = direction * size
        if side * gap(outer) <= 0:
            return brentq(gap, inner, outer, xtol=1e-7, rtol=1e-6)
        inner = outer
    return np.nan


def _arms(trial: Trial) -> dict[str, np.ndarray]:
    return {"standard": trial.controls, "new": trial.treated}


def _sampled(trial: Trial, counts: np.ndarray) -> np.ndarray:
    return counts if trial.sampling_weights is None else counts * trial.sampling_weights


def _kind_of(trial: Trial, estimand: Estimand) -> Kind:
    if estimand.quantity == "survival" and estimand.horizon is not None:
        return "survival"
    if estimand.quantity == "rate":
        return "count"
    if trial.event is not None and estimand.quantity is None:
        raise NotCheckable("the model does not say what it compares of the times")
    if np.isin(trial.y, (0, 1)).all():
        return "binary"
    return "count" if estimand.is_ratio else "measurement"


def _expected_outcomes(trial: Trial, estimand: Estimand) -> _Outcomes:
    """Predict each lost patient's outcome from the seen patients of the same arm."""
    kind = _kind_of(trial, estimand)
    horizon = float(estimand.horizon) if kind == "survival" else None
    values = np.asarray(trial.y, float)
    counts = np.array(trial.frequencies, float)
    counts[~trial.seen & ~trial.current] = 0  # An earlier cohort's lost patients stay out.
    if horizon is not None:
        values = 1.0 - (trial.y <= horizon) * trial.event

    exposure = np.ones(len(values)) if trial.exposure is None else np.array(trial.exposure, float)
    at_risk = exposure if kind == "count" else np.ones(len(values))
    baseline = [part for part in (trial.x, trial.further_terms) if part is not None]
    terms = np.column_stack(baseline)

    means = np.zeros(len(values))
    for in_arm in _arms(trial).values():
        seen = in_arm & trial.seen & (counts > 0)
        lost = in_arm & ~trial.seen
        if horizon is not None:
            counts[seen] = _uncensored(trial.y[seen], trial.event[seen], counts[seen], horizon)
        weights = _sampled(trial, counts) * seen
        exposure[lost] = np.average(exposure, weights=weights)
        rates = values / np.where(at_risk > 0, at_risk, 1)
        means[in_arm] = (at_risk * _predicted(rates, terms, weights * at_risk))[in_arm]

    means = np.clip(means, *_RANGES[kind])
    variance = np.average((values - means) ** 2, weights=counts * trial.seen * trial.current)
    return _Outcomes(
        trial=trial,
        kind=kind,
        horizon=horizon,
        counts=counts,
        exposure=exposure,
        means=means,
        sd=float(np.sqrt(variance)) or 1.0,
    )


def _uncensored(
    times: np.ndarray, event: np.ndarray, counts: np.ndarray, horizon: float
) -> np.ndarray:
    """Share out those censored before the horizon among those followed longer (Efron 1967).

    Without this, patients who are filled in with a known fate would count for more than the rest.
    """
    is_censored = (event == 0) & (times < horizon)
    order = np.lexsort((is_censored, times))
    remaining = np.cumsum(counts[order][::-1])[::-1]
    still_followed = np.empty(len(times))
    still_followed[order] = np.cumprod(1 - (counts * is_censored)[order] / remaining)
    if not still_followed.min() > 0:
        raise NotCheckable("nobody in one arm was followed to the horizon")
    return np.where(is_censored, 0, counts / still_followed)


def _predicted(values: np.ndarray, terms: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return a least-squares fit, bent to pass through the means of classes of like patients."""
    used = weights > 0
    spread = terms[used].std(axis=0)
    centred = terms - terms[used].mean(axis=0)
    design = np.column_stack([np.ones(len(terms)), centred / np.where(spread > 0, spread, np.inf)])
    root_weights = np.sqrt(weights)
    slopes = np.linalg.lstsq(design * root_weights[:, None], values * root_weights, rcond=None)[0]
    line = design @ slopes

    n_classes = int(np.cbrt(used.sum()))
    edges = np.quantile(line[used], np.arange(1, n_classes) / n_classes)
    _, classes = np.unique(np.searchsorted(edges, line[used]), return_inverse=True)
    sizes = np.bincount(classes, weights[used])
    centres = np.bincount(classes, (weights * line)[used]) / sizes
    residuals = np.bincount(classes, (weights * (values - line))[used]) / sizes
    return line + np.interp(line, centres, residuals)


def _filled_in(outcomes: _Outcomes, means: np.ndarray) -> Trial:
    """Return the trial with a lower and an upper row for each lost patient, of the given mean."""
    trial = outcomes.trial
    seen = np.flatnonzero(trial.seen & (outcomes.counts > 0))
    lost = np.flatnonzero(~trial.seen & (outcomes.counts > 0))
    lower, upper, upper_share = _two_outcomes(outcomes, means[lost])

    rows = np.concatenate([seen, lost, lost])
    shares = np.concatenate([np.ones(len(seen)), 1 - upper_share, upper_share])
    filled = unchecked(
        take_rows(trial, rows),
        y=np.concatenate([trial.y[seen], lower, upper]),
        weights=outcomes.counts[rows] * shares,
        exposure=None if trial.exposure is None else outcomes.exposure[rows],
        seen=None,
        chance=None,
        received=None,
        source=dataclasses.replace(trial.source, row_labels=None),
    )
    if outcomes.kind != "survival":
        return filled
    event = np.concatenate([trial.event[seen], np.ones(len(lost)), np.zeros(len(lost))])
    return unchecked(filled, event=event)


def _with_whole_weights(trial: Trial) -> Trial:
    """Return the trial with whole weights in the same proportions, passing on what rounds off."""
    totals = np.round(np.cumsum(_PARTS * trial.weights))
    return unchecked(trial, weights=np.diff(totals, prepend=0))


def _two_outcomes(
    outcomes: _Outcomes, means: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a lower and an upper outcome, and the share of the upper that gives these means."""
    if outcomes.kind == "measurement":
        return means - outcomes.sd, means + outcomes.sd, np.full(len(means), 0.5)
    if outcomes.kind == "count":
        return np.floor(means), np.floor(means) + 1, means % 1
    if outcomes.kind == "binary":
        return np.zeros(len(means)), np.ones(len(means)), means

    # An event at one of the times at which events were seen, or else survival to the horizon.
    trial = outcomes.trial
    times = trial.y[trial.seen & (trial.event == 1) & (trial.y <= outcomes.horizon)]
    if not len(times):
        raise NotCheckable("no event was seen before the horizon")
    return np.resize(times, len(means)), np.full(len(means), outcomes.horizon), means
