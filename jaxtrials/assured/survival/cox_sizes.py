"""The static array sizes of a Cox fit, and the route to its likelihood."""

import math
from typing import NamedTuple

import numpy as np

from jaxtrials.data.arrays import is_traced
from jaxtrials.data.trial import Trial
from jaxtrials.engine.runtime.padding import bucket
from jaxtrials.engine.runtime.precision import transforming

LARGEST_POWER = 128  # 128^128 still fits in a float64.
_MOST_CANCELLATION = 10.0
_SMALL_TRIAL = 256
_FEW_TIMES = 32


class Sizes(NamedTuple):
    """Places for each arm's patients and event times. `ties` is 0 for the Fourier route."""

    standard: int
    new: int
    standard_times: int
    new_times: int
    ties: int
    slots: int


def infer_sizes(
    trial: Trial, event_times: int | None, max_ties: int | None, *, resampling: bool
) -> Sizes:
    """Return sizes from whatever is concrete, and bounds that cannot be exceeded for the rest."""
    rows, traced = len(trial.y), transforming()
    # Small trials get one of two sets of sizes, and so share compilations.
    small = not traced and not resampling and rows <= _SMALL_TRIAL
    arms = [np.ones(rows, bool)] * 2
    if not is_traced(trial.treated):
        arms = [~np.asarray(trial.treated), np.asarray(trial.treated)]
    patients = [_SMALL_TRIAL if small else bucket(arm.sum(), 8) for arm in arms]
    times = [min(event_times, bucket(rows)) if event_times else count for count in patients]
    if event_times is None and not is_traced((trial.y, trial.event)):
        y, event = np.asarray(trial.y), np.asarray(trial.event) == 1
        times = [bucket(len(np.unique(y[arm & event])), 8) for arm in arms]
        if rows <= _SMALL_TRIAL and not traced:
            times = [_FEW_TIMES if max(times) <= _FEW_TIMES else _SMALL_TRIAL] * 2

    ties, slots = 0, 0
    if not traced:
        ties, slots = _power_sum_sizes(trial, resampling=resampling, least=16 if small else 4)
        slots = max(slots, _SMALL_TRIAL if small and ties else 0)
    elif max_ties is not None and max_ties <= LARGEST_POWER:
        # Under a transformation a failed fit cannot be retried, so the fast route is by request.
        ties = max_ties
        slots = min(ties * times[0], rows) if trial.weights is None else ties * times[0]
    return Sizes(patients[0], patients[1], times[0], times[1], ties, slots)


def _power_sum_sizes(trial: Trial, *, resampling: bool, least: int) -> tuple[int, int]:
    """Return the largest tie and the number of events, or zeros where power sums would fail."""
    weights = trial.frequencies * ~trial.treated
    _, time = np.unique(trial.y, return_inverse=True)
    events = np.bincount(time, weights * trial.event)
    surviving = np.cumsum(np.bincount(time, weights)[::-1])[::-1] - events
    events = events * (surviving > 0)
    largest, total = events.max(), events.sum()
    if resampling:  # The few replicates that exceed these go to the Fourier route.
        largest, total = largest + 4 * largest**0.5 + 3, total + 4 * total**0.5
    # About d^2 / n natural logs of precision are lost, for d events among n.
    cancellation = np.max(events**2 / np.maximum(surviving + events / 2, 1))
    if largest > LARGEST_POWER or cancellation > _MOST_CANCELLATION:
        return 0, 0
    return bucket(math.ceil(largest), least), bucket(math.ceil(total), 8)
