"""Noticing that an outcome whose means are to be compared is a censored time."""

import re
from typing import Any

import numpy as np

from jaxtrials.data import AnyArray, Columns, Doubt, InputError, Trial, unchecked, warn
from jaxtrials.data.labels import distinct

_FLAG = "censoring_code"

# The words of which columns' names are made.
_CENSORING = {"cnsr", "cens", "censor", "censored", "censoring"}
_STATUS = {"event", "evt", "status", "fustat", "delta", "observed", "fail", "failed", "failure"}
_DEATH = {"dead", "death", "died", "deceased", "alive", "dth", "dthfl", "mortality"}
_RELAPSE = {"relapse", "relapsed", "recurrence", "progression", "progressed"}
_EVENT = _STATUS | _DEATH | _RELAPSE
_FOLLOW_UP = {"survival", "surv", "survtime", "stime", "futime", "followup", "fu"}
_ENDPOINT = _FOLLOW_UP | {"tte", "ttp", "os", "pfs", "dfs", "efs", "rfs"}
_UNITS = {"hours", "day", "days", "week", "weeks", "wks", "month", "months", "year", "years", "yrs"}
_TIME = _UNITS | {"time", "times", "t", "duration"}
_JOINING = {"to", "of", "in", "on", "is", "had", "last", "follow", "up", "overall", "free", "study"}
_FILLER = _JOINING | {"obs", "vital", "flag", "ind", "indicator", "code"}
_SPELLS = {"time", "duration", "remission", "survival", "lifetime", "lifespan", "length", "stay"}
_NEUTRAL = {"y", "outcome", "response", "endpoint", "value", "aval"}

USUAL_NAMES = tuple(sorted(_CENSORING | _EVENT))

_says_outcome = re.compile(
    r"(?i)dead|death|died|deceased|alive|cens|event|relaps|recur|progress|fail|^(?:y|yes|true|d)$"
).search
_MOST_CODES = 5
_LEAST_SPREAD = 0.4  # Times to an event have a standard deviation of over this share of their mean.


def doubting_censoring(trial: Trial, frame: Any, outcome: str) -> Trial:
    """Return the trial, with a doubt that is warned of if its outcome seems to be censored."""
    if any(doubt.name == _FLAG for doubt in trial.source.doubts):
        return trial
    doubt = censored_outcome_doubt(frame, outcome)
    if doubt is None:
        return trial
    warn(doubt)
    return unchecked(trial, source=trial.source.doubting(doubt))


def censored_outcome_doubt(frame: Any, outcome: str) -> Doubt | None:
    """Return a doubt if the outcome looks like a time, and the frame shows signs of censoring."""
    columns = Columns(frame)
    own_name = columns.find(outcome)
    times = columns.numbers(outcome)
    times = times[np.isfinite(times)]
    if len(np.unique(times)) < 3 or times.min() < 0:
        return None

    others = [name for name in columns.names if name != own_name]
    indicators = [name for name in others if _is_indicator(columns, name, outcome)]
    # An indicator such as pfs_event goes with pfs_days, if that is the outcome.
    indicators.sort(key=lambda name: -len(_words(name) & _words(outcome)))
    has_other_time = any(_names_a_time(name) for name in others if name not in indicators)

    for name in indicators:
        is_its_time = _goes_with(outcome, name)
        if is_its_time or (not has_other_time and _may_go_with(outcome, name, times)):
            return _doubt(outcome, f"{name!r} seems to say who had the event")

    if _names_a_time(outcome) and _piles_up_at_end(times):
        return _doubt(outcome, f"many rows have its greatest value, {times.max():g}")
    return None


def _doubt(outcome: str, evidence: str) -> Doubt:
    return Doubt(
        finding=(
            f"Column {outcome!r} looks like a censored time, since {evidence}. A comparison of "
            "means takes each censored time as an event, and so is biased."
        ),
        remedy=(
            "If it is one, compare survival instead: give --horizon, with --event (1 is an event) "
            "or --censored (0 is), or use jt.rct.survival."
        ),
        name=_FLAG,
    )


def _words(name: object) -> set[str]:
    """Return the words and numbers of a name such as "osMonths" or "time_to_death"."""
    return {word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+", str(name))}


def _is_indicator(columns: Columns, name: str, outcome: str) -> bool:
    """Say whether a column is named and coded as one of events is, as smoking_status is not."""
    words = _words(name)
    known = _EVENT | _ENDPOINT | _FILLER | _words(outcome)
    is_named_so = words & _CENSORING or (words & (_EVENT | _ENDPOINT) and words <= known)
    is_what_is_timed = "to" in _words(outcome) and words and words <= _words(outcome)
    if not (is_named_so or is_what_is_timed):
        return False

    try:
        codes = distinct(columns.values(name))
    except InputError:
        return False
    if not 2 <= len(codes) <= _MOST_CODES:
        return False

    labels = [code for code in codes if isinstance(code, str)]
    # These two may as well hold "Married", or the names of visits.
    if labels and words in ({"status"}, {"event"}):
        return any(map(_says_outcome, labels))
    return True


def _names_a_time(name: object) -> bool:
    """Say whether a name is that of a time to an event, as sbp_week_12 and age_years are not."""
    words = _words(name)
    if words & _TIME and words & {"to", "until", *_ENDPOINT, *_EVENT}:
        return True
    return bool(words & (_TIME | _ENDPOINT)) and words <= _TIME | _ENDPOINT | _FILLER


def _goes_with(outcome: str, indicator: str) -> bool:
    """Say whether the two names alone show that the outcome is the indicator's time."""
    words = _words(outcome)
    indicator_words = _words(indicator)
    if _names_a_time(outcome) or (words == {"aval"} and indicator_words & _CENSORING):
        return True
    return bool(words & _TIME and words & indicator_words)


def _may_go_with(outcome: str, indicator: str, times: AnyArray) -> bool:
    """Say whether an outcome may be the time of an indicator that has no other."""
    if _words(indicator) & _CENSORING:
        return True
    words = _words(outcome)
    may_name_a_time = words <= _NEUTRAL or words & _SPELLS
    is_spread = times.min() > 0 and times.std() > _LEAST_SPREAD * times.mean()
    return bool(may_name_a_time and (is_spread or _piles_up_at_end(times)))


def _piles_up_at_end(times: AnyArray) -> bool:
    """Say whether the greatest of many values is much the commonest, as when follow-up ends."""
    _, counts = np.unique(times, return_counts=True)
    at_end = counts[-1]
    return bool(len(counts) > 10 and at_end >= max(5, len(times) / 10, 2 * counts[:-1].max()))
