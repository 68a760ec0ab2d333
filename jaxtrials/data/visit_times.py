"""When each visit took place, and the refusal of a baseline value from after the treatment."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from jaxtrials.data.columns import Columns
from jaxtrials.data.errors import Doubt, InputError

_ATTRS_KEY = "jaxtrials visits"
_DAYS = {"h": 1 / 24, "d": 1, "w": 7, "m": 30.4, "y": 365.25}
_UNIT = r"(?P<unit>hours?|days?|weeks?|months?|years?|wk|mo|yr|[dwm])"
_NUMBER = r"(?P<number>-?\d+(?:\.\d+)?)"
_TIMES = (
    re.compile(rf"(?<![a-z]){_UNIT} ?{_NUMBER}"),
    re.compile(rf"{_NUMBER}[ -]?{_UNIT}(?![a-z])"),
)
_says_baseline = re.compile(r"base ?line|randomi[sz]|^(?:bl|base)$").search
_says_before = re.compile(r"screen|run.?in|enrol|before|\bpre(?:\b|test|dose|op|treat)").search
_says_after = re.compile(r"follow|final|after|\b(?:post|end\b|endpoint|eot\b|eos\b|fu\b)").search


class Visit(NamedTuple):
    """A visit's name, its `position` in time, and its `phase`: "before", "after" or "unknown"."""

    name: str
    position: int
    phase: str


def timed(names: Sequence[str]) -> dict[str, Visit]:
    """Place each visit against the baseline. Where names give no order, theirs is kept."""
    texts = {name: name.casefold().replace("_", " ") for name in names}
    times = {name: _time(text) for name, text in texts.items()}
    if not any(map(math.isnan, times.values())):
        names = sorted(names, key=times.__getitem__)

    visits = {}
    is_past_baseline = False
    for position, name in enumerate(names):
        days = _days(texts[name])
        is_timed_later = days > 1 and position > 0
        follows_baseline = is_past_baseline and days != 1  # Day 1 is often the baseline itself.
        if times[name] <= 0:
            phase = "before"
        elif _says_after(texts[name]) or is_timed_later or follows_baseline:
            phase = "after"
        else:
            phase = "unknown"
        is_past_baseline = is_past_baseline or times[name] == 0
        visits[name] = Visit(name=name, position=position, phase=phase)
    return visits


def _days(text: str) -> float:
    """Return the time in a name such as "week 6" or "3 months", or NaN."""
    for pattern in _TIMES:
        if match := pattern.search(text):
            return float(match["number"]) * _DAYS[match["unit"][0]]
    return math.nan


def _time(text: str) -> float:
    """Return a number that sorts visits and is 0 at the baseline, or NaN if the name gives none."""
    days = _days(text)
    if _says_after(text):
        return days if days > 0 else math.inf
    if _says_baseline(text):
        return 0
    if _says_before(text):
        return -math.inf
    if not math.isnan(days):
        return days
    numbered = re.fullmatch(rf"[a-z ]*{_NUMBER}", text)
    return float(numbered["number"]) if numbered else math.nan


def attach_visits(frame: Any, visits: Mapping[str, Visit]) -> None:
    """Keep with a pandas frame the visit of each column that was taken from one."""
    if visits:
        frame.attrs[_ATTRS_KEY] = {name: list(visit) for name, visit in visits.items()}


def visits_of(frame: Any) -> dict[str, Visit]:
    """Return what `attach_visits` kept with a frame."""
    attrs = getattr(frame, "attrs", None)
    stored = attrs.get(_ATTRS_KEY, {}) if isinstance(attrs, dict) else {}
    return {name: Visit(*parts) for name, parts in stored.items()}


def require_baseline_visits(
    columns: Columns,
    visits: Mapping[str, Visit],
    names: Iterable[str],
    *,
    outcome: str,
    allocated_on: str | None,
) -> None:
    """Refuse any of the columns `names` that is from after the baseline, and warn if it may be.

    Nothing is too late that was known by the visit of the column `allocated_on`.
    """
    outcome_visit = visits.get(columns.find(outcome))
    allocation_visit = visits.get(columns.find(allocated_on)) if allocated_on else None
    for name in names:
        visit = visits.get(columns.find(name))
        if visit is None or visit.phase == "before":
            continue
        if allocation_visit and visit.position <= allocation_visit.position:
            continue

        harm = "The treatment may have changed it, and adjusting for it would bias the effect."
        renaming = "give the visit a name such as Baseline or Screening with recode= (--recode)"
        if visit.phase == "after" or (visit == outcome_visit and visit.position > 0):
            raise InputError(
                f"Column {name!r} is from the visit {visit.name!r}, after the baseline. {harm} "
                f"Take it from the baseline visit. If it does precede the treatment, {renaming}."
            )
        if visit.position > 0:
            finding = f"Column {name!r} is from the visit {visit.name!r}, which is not the first."
            remedy = f"If the treatment had begun, leave it out. If not, {renaming}."
            columns.warn(Doubt(finding=f"{finding} {harm}", remedy=remedy))
