"""The static array sizes of a Cox fit, and the length of its likelihood's series."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxtrials.data import Trial, is_traced
from jaxtrials.engine.compiled import shared_size, uncompiled
from jaxtrials.engine.runtime.tracing import transforming
from jaxtrials.regression.kaplan_meier import RiskSets, risk_sets
from jaxtrials.regression.symmetric import STEPS_PER_ROW

_MOST_TERMS, _USUAL_TERMS = 128, 16
_MOST_CANCELLATION = 10.0
_SMALL_TRIAL = 256
_FEW_TIMES = 32


class Sizes(NamedTuple):
    """Places for each arm's patients and event times, and the options of `Cox`.

    `ties` is the number of terms in the series, and so the largest tie for which it is whole.
    `arms` holds the risk sets of a concrete trial, which then need not be compiled.
    """

    standard: int
    new: int
    standard_times: int
    new_times: int
    ties: int
    slots: int
    sure: bool = True
    arms: tuple[RiskSets, RiskSets] | None = None

    def surer(self) -> "Sizes":
        """Return sizes with a longer series, and with Fourier inversion where even that fails."""
        ties = min(4 * self.ties, _MOST_TERMS)
        return self._replace(ties=ties, slots=2 * self.slots, sure=True)


def arms_of(trial: Trial, sizes: Sizes) -> tuple[RiskSets, RiskSets]:
    """Return the risk sets of the standard arm and of the treated."""
    return (
        risk_sets(trial, ~trial.treated, sizes.standard, sizes.standard_times),
        risk_sets(trial, trial.treated, sizes.new, sizes.new_times),
    )


def infer_sizes(model: Any, trial: Trial, *, resampling: bool) -> Sizes:
    """Return sizes from whatever is concrete, and bounds that cannot be exceeded for the rest.

    The length of the series is a guess that affects only speed. Where times are traced it comes
    from the model's sizes, those of a typical trial, if it has any.
    """
    event_times, max_ties, typical = model.event_times, model.max_ties, model.sizes
    rows, traced = len(trial.y), transforming()
    # Small trials get one of two sets of sizes, and so share compilations.
    small = not traced and not resampling and rows <= _SMALL_TRIAL
    arms = [np.ones(rows, bool)] * 2
    if not is_traced(trial.treated):
        arms = [~np.asarray(trial.treated), np.asarray(trial.treated)]
    patients = [_SMALL_TRIAL if small else shared_size(arm.sum(), 8) for arm in arms]
    times = [min(event_times, shared_size(rows)) if event_times else count for count in patients]
    if event_times is None and not is_traced((trial.y, trial.event)):
        y, event = np.asarray(trial.y), np.asarray(trial.event) == 1
        times = [shared_size(len(np.unique(y[arm & event])), 8) for arm in arms]
        if rows <= _SMALL_TRIAL and not traced:
            times = [_FEW_TIMES if max(times) <= _FEW_TIMES else _SMALL_TRIAL] * 2

    if is_traced((trial.y, trial.event)):
        ties = max_ties if max_ties and max_ties <= _MOST_TERMS else 2 * _USUAL_TERMS
        ties = typical.ties if typical else ties
        slots = min(ties * times[0], rows) if trial.weights is None else ties * times[0]
        return Sizes(patients[0], patients[1], times[0], times[1], ties, slots, sure=True)

    unknown = is_traced(trial.weights)
    weights = arms[0] * (1.0 if unknown or trial.weights is None else np.asarray(trial.weights))
    least = _USUAL_TERMS if small else 4
    ties, slots, sure = _series(trial, weights, resampling or unknown, least, patients[0])
    slots = shared_size(ties * times[0] if unknown else slots, _SMALL_TRIAL if small else 8)
    # Under a transformation a failed fit cannot be tried again.
    sizes = Sizes(patients[0], patients[1], times[0], times[1], ties, slots, sure or traced)
    return sizes if traced else sizes._replace(arms=uncompiled(arms_of)(trial, sizes))


def _series(
    trial: Trial, weights: np.ndarray, redrawn: bool, least: int, rows: int
) -> tuple[int, int, bool]:
    """Return the terms that one time and all times need, and whether some are beyond a series."""
    _, time = np.unique(np.asarray(trial.y), return_inverse=True)
    events = np.bincount(time, weights * np.asarray(trial.event))
    surviving = np.cumsum(np.bincount(time, weights)[::-1])[::-1] - events
    mixed = (events > 0) & (surviving > 0)
    events, surviving = events[mixed], surviving[mixed]
    # Failing is likely, so the terms do not fall, and they cancel by about d^2 / n natural logs.
    beyond = (events > surviving / 2) & (
        (events > _MOST_TERMS) | (events**2 > _MOST_CANCELLATION * (surviving + events / 2))
    )
    most = events + redrawn * (4 * events**0.5 + 3)
    beyond |= most > STEPS_PER_ROW * rows
    # Eleven digits, if nobody's odds are over 20 times the mean.
    enough = 25 / -np.log(np.minimum(20 * most / surviving, 0.9))
    needed = np.minimum(most, np.maximum(enough, _USUAL_TERMS))[~beyond].max(initial=1)
    terms = shared_size(math.ceil(min(needed, _MOST_TERMS)), least)
    slots = np.minimum(events, terms).sum()
    slots = min(slots + redrawn * 4 * slots**0.5, terms * len(events))
    return terms, math.ceil(slots), bool(beyond.any() or needed > _MOST_TERMS)
