"""The static shapes of a Cox fit, and the length of its likelihood's series."""

import math
from typing import NamedTuple

import numpy as np

from jaxtrials.data import Trial, is_traced
from jaxtrials.engine.compiled import shared_size, uncompiled
from jaxtrials.engine.runtime.tracing import transforming
from jaxtrials.regression.kaplan_meier import RiskSets, risk_sets
from jaxtrials.regression.symmetric import STEPS_PER_ROW

_USUAL_TERMS = 16
_MOST_TERMS = 128
_MOST_CANCELLATION = 10.0  # In natural logs.

# Small trials get one of two sets of sizes, and so share compilations.
_SMALL_TRIAL = 256
_FEW_TIMES = 32


class Sizes(NamedTuple):
    """The padded lengths of a fit's arrays. Pickles hold the fields in this order.

    Attributes:
        standard, new: Each arm's patients.
        standard_times, new_times: Each arm's distinct event times.
        ties: The terms of the series at one time, and so the largest tie that it gives in full.
        slots: The terms that all times together may use, where the slopes vary with time.
        sure: Whether Fourier inversion takes over where the series is imprecise.
        arms: The risk sets of a concrete trial, whose sorting then need not be compiled.
    """

    standard: int
    new: int
    standard_times: int
    new_times: int
    ties: int
    slots: int
    sure: bool = True
    arms: tuple[RiskSets, RiskSets] | None = None

    def for_retry(self) -> "Sizes":
        """Return sizes with a longer series, and with Fourier inversion where even that fails."""
        ties = min(4 * self.ties, _MOST_TERMS)
        return self._replace(ties=ties, slots=2 * self.slots, sure=True)


class _ByArm(NamedTuple):
    standard: int
    new: int


class _Series(NamedTuple):
    """The terms that one time needs and that all need, and whether some time is beyond a series."""

    terms: int
    slots: int
    needs_fourier: bool


def risk_sets_by_arm(trial: Trial, sizes: Sizes) -> tuple[RiskSets, RiskSets]:
    """Return the risk sets of the standard arm and of the treated."""
    return (
        risk_sets(trial, ~trial.treated, patients=sizes.standard, times=sizes.standard_times),
        risk_sets(trial, trial.treated, patients=sizes.new, times=sizes.new_times),
    )


def infer_sizes(
    trial: Trial,
    *,
    resampling: bool,
    event_times: int | None,
    max_ties: int | None,
    typical: Sizes | None,
) -> Sizes:
    """Return sizes from whatever is concrete, and bounds that cannot be exceeded for the rest.

    The length of the series is a guess that affects only speed. Where times are traced it comes
    from `typical`, the sizes of a typical trial, if there are any.
    """
    has_shared_sizes = _is_small(trial) and not resampling
    if has_shared_sizes:
        patients = _ByArm(standard=_SMALL_TRIAL, new=_SMALL_TRIAL)
    else:
        patients = _padded_patients(trial)
    times = _padded_times(trial, patients, bound=event_times)

    if _has_traced_times(trial):
        series = _series_for_traced_times(trial, times.standard, max_ties=max_ties, typical=typical)
    else:
        series = _series_for_known_times(
            trial,
            patients=patients.standard,
            times=times.standard,
            resampling=resampling,
            fewest_terms=_USUAL_TERMS if has_shared_sizes else 4,
            fewest_slots=_SMALL_TRIAL if has_shared_sizes else 8,
        )

    sizes = Sizes(
        standard=patients.standard,
        new=patients.new,
        standard_times=times.standard,
        new_times=times.new,
        ties=series.terms,
        slots=series.slots,
        # Under a transformation a failed fit cannot be retried.
        sure=series.needs_fourier or transforming(),
    )
    if transforming() or _has_traced_times(trial):
        return sizes
    return sizes._replace(arms=uncompiled(risk_sets_by_arm)(trial, sizes))


def _is_small(trial: Trial) -> bool:
    return len(trial.y) <= _SMALL_TRIAL and not transforming()


def _has_traced_times(trial: Trial) -> bool:
    return is_traced((trial.y, trial.event))


def _possible_members(trial: Trial) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows that may be standard and that may be treated: all, if the arms are traced."""
    if is_traced(trial.treated):
        everyone = np.ones(len(trial.y), bool)
        return everyone, everyone
    treated = np.asarray(trial.treated)
    return ~treated, treated


def _padded_patients(trial: Trial) -> _ByArm:
    standard, new = _possible_members(trial)
    return _ByArm(
        standard=shared_size(standard.sum(), smallest=8), new=shared_size(new.sum(), smallest=8)
    )


def _padded_times(trial: Trial, patients: _ByArm, *, bound: int | None) -> _ByArm:
    """Return room for each arm's event times: the user's bound, or what the data need."""
    if bound is not None:
        count = min(bound, shared_size(len(trial.y)))
        return _ByArm(standard=count, new=count)
    if _has_traced_times(trial):
        return patients

    def room_for(members: np.ndarray) -> int:
        failing = members & (np.asarray(trial.event) == 1)
        distinct_times = np.unique(np.asarray(trial.y)[failing])
        return shared_size(len(distinct_times), smallest=8)

    standard, new = _possible_members(trial)
    times = _ByArm(standard=room_for(standard), new=room_for(new))
    if not _is_small(trial):
        return times
    count = _FEW_TIMES if max(times) <= _FEW_TIMES else _SMALL_TRIAL
    return _ByArm(standard=count, new=count)


def _series_for_traced_times(
    trial: Trial, times: int, *, max_ties: int | None, typical: Sizes | None
) -> _Series:
    """Return a series of a usual length, with slots enough for any ties."""
    if typical is not None:
        terms = typical.ties
    elif max_ties is not None and max_ties <= _MOST_TERMS:
        terms = max_ties
    else:
        terms = 2 * _USUAL_TERMS

    slots = terms * times
    if trial.weights is None:
        slots = min(slots, len(trial.y))  # No more slots are used than there are events.
    return _Series(terms=terms, slots=slots, needs_fourier=True)


def _series_for_known_times(
    trial: Trial,
    *,
    patients: int,
    times: int,
    resampling: bool,
    fewest_terms: int,
    fewest_slots: int,
) -> _Series:
    """Return the series that the standard arm's ties need, with room for a replicate's."""
    events, survivors = _informative_counts(trial)
    weights_may_change = resampling or is_traced(trial.weights)
    most_events = events + (4 * events**0.5 + 3) if weights_may_change else events

    # Where failing is likely the terms do not fall, and they cancel by about d^2 / n natural logs.
    is_failing_likely = events > survivors / 2
    cancels = events**2 > _MOST_CANCELLATION * (survivors + events / 2)
    is_imprecise = is_failing_likely & ((events > _MOST_TERMS) | cancels)
    is_slow = most_events > STEPS_PER_ROW * patients
    is_beyond_series = is_imprecise | is_slow

    # These terms give eleven digits, if nobody's odds are over 20 times the mean.
    largest_odds = np.minimum(20 * most_events / survivors, 0.9)
    enough_terms = np.maximum(25 / -np.log(largest_odds), _USUAL_TERMS)
    terms_by_time = np.minimum(most_events, enough_terms)
    terms_needed = terms_by_time[~is_beyond_series].max(initial=1)
    terms = shared_size(math.ceil(min(terms_needed, _MOST_TERMS)), smallest=fewest_terms)

    if is_traced(trial.weights):
        slots = terms * times
    else:
        slots_used = np.minimum(events, terms).sum()
        margin = 4 * slots_used**0.5 if resampling else 0
        slots = math.ceil(min(slots_used + margin, terms * len(events)))

    return _Series(
        terms=terms,
        slots=shared_size(slots, smallest=fewest_slots),
        needs_fourier=bool(is_beyond_series.any() or terms_needed > _MOST_TERMS),
    )


def _informative_counts(trial: Trial) -> tuple[np.ndarray, np.ndarray]:
    """Return the standard arm's events and survivors, at each time that has both."""
    standard, _ = _possible_members(trial)
    weights = standard * 1.0
    if trial.weights is not None and not is_traced(trial.weights):
        weights = weights * np.asarray(trial.weights)

    _, time_index = np.unique(np.asarray(trial.y), return_inverse=True)
    events = np.bincount(time_index, weights * np.asarray(trial.event))
    leaving = np.bincount(time_index, weights)
    at_risk = np.cumsum(leaving[::-1])[::-1]
    survivors = at_risk - events

    informative = (events > 0) & (survivors > 0)
    return events[informative], survivors[informative]
