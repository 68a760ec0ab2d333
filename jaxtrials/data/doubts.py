"""Signs that a column does not mean what it would be taken to mean."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxtrials.data.cells import Cell, as_cell, normalised, shown
from jaxtrials.data.errors import Doubt, listing, option

# Words a mask of rows, as in "lines 2, 3".
Rows = Callable[[np.ndarray], str]

_is_sentinel = re.compile(r"-?(?:9+[5-8]?|8{2,}|7{2,}|6{3,})(?:\.9+)?|-[178]").fullmatch
_with_unit = re.compile(
    r"(?P<before>[$£€¥] ?)?[+-]?\d[\d.,]*(?P<after> ?(?:[%°$£€]|[^\W\d])[^\s]*)?"
).fullmatch
_is_time = re.compile(
    r"(?:-?\d+ days?,? )?\d+:\d\d(?::\d\d)?(?:\.\d+)?|\d{4}-\d\d-\d\d.*"
).fullmatch
_is_id = re.compile(
    r"id|idn[or]|idnum|pid|mrn|u?subjid|(?:record|study|case|rand|screening)(?:id|no|number)|"
    r"(?:patient|pat|pt|subject|subj|participant|person)(?:id|no|nr|num|number|code)?"
).fullmatch
_is_visit = re.compile(r"(?i)a?visit.*|time ?_?point|week|month|period|.*event_name").fullmatch
# "cens" is absent on purpose: in R's data sets it is usually 1 for an event.
_says_censored = re.compile(r"(?i)cnsr|(?<!un)(?<!not )censor").search
_says_event = re.compile(r"(?i)event|death|dead|died").search
_FEW, _UNLIKELY = 4, 0.001


def sentinel_doubt(
    name: str, values: np.ndarray, rows: Rows, *, from_file: bool = False
) -> Doubt | None:
    """Speak of codes such as -99 and 999 that lie far from the other values."""
    found = _sentinels(values) if values.dtype.kind in "iuf" and len(values) > _FEW else []
    if not found:
        return None
    mask, codes = np.isin(values, found), list(map(shown, found))
    rest = values[~mask & np.isfinite(values)]
    remedy = "make it NaN; Trial.from_frame and the analyses of frames then drop and count it"
    if from_file:
        own = [f"{name}:{code}" for code in codes]
        remedy = (
            f"give {option('missing', codes, *codes)}, or for this column alone "
            f"{option('missing', own, *own)}. If it is real, say so with "
            f"{as_recoded(name, codes[0], codes[0])}"
        )
    return Doubt(
        f"Column {name!r} has {listing(codes)} in {rows(mask)}, far from its other values "
        f"({rest.min():g} to {rest.max():g}).",
        f"If that stands for missing, {remedy}.",
        "missing_code",
    )


def _sentinels(values: np.ndarray) -> list[float]:
    def suspect(value: Any) -> bool:
        return bool(_is_sentinel(f"{value:.12g}"))

    if not (suspect(np.fmin.reduce(values)) or suspect(np.fmax.reduce(values))):
        return []
    levels, counts = np.unique(values[np.isfinite(values)].astype(float), return_counts=True)
    low = next((k for k, level in enumerate(levels) if not suspect(level)), len(levels))
    high = next((k for k in range(len(levels), 0, -1) if not suspect(levels[k - 1])), 0)
    if high - low < 2 or counts[low:high].sum() < _FEW:
        return []
    span = levels[high - 1] - levels[low]
    spread = min(span, 4 * np.repeat(levels[low:high], counts[low:high]).std())
    found: list[float] = []
    for outwards, step in ((range(low - 1, -1, -1), -1), (range(high, len(levels)), 1)):
        for place, k in enumerate(outwards):
            beyond, inner = list(outwards[place:]), levels[k - step]
            gap, size = abs(levels[k] - inner), abs(levels[k])
            if counts[beyond].sum() > 1:
                # One digit is a code only among whole scores, or as a negative among amounts.
                wide = gap >= max(span, 3) and (levels[k] < 0 or not (levels % 1).any())
                far = (gap >= spread if size > 9 else wide) or levels[k] <= -9 < 0 <= inner
            else:
                far = size >= 99 and (gap > 3 * span or levels[k] < 0 <= inner)
            if far:
                found += levels[beyond].tolist()
                break
    return found


def looks_like_id(name: Any) -> bool:
    """Say whether a column's name is one that patient ids go by."""
    return bool(_is_id(re.sub(r"[\s_.#-]", "", normalised(name))))


def repeat_doubt(
    name: str, ids: Sequence[Any], rows: Rows, columns: Sequence[str] = ()
) -> Doubt | None:
    """Speak of an id that repeats. None is a missing id, and `columns` are those of a file."""
    counts = Counter(each for each in ids if each is not None)
    if len(counts) < 3 or len(counts) == counts.total():
        return None
    first = next(each for each, count in counts.items() if count > 1)
    remedy = f"Keep one row for each, or allow for the repeats with cluster={name!r}"
    if columns:
        visit = next(filter(_is_visit, columns), "COLUMN")
        remedy = (
            f"Choose one visit with {option('where', f'{visit}=VALUE')}, pair the visits with "
            f"{option('id', name)} and {option('visit', visit)}, or allow for the repeats with "
            f"{option('cluster', name)}"
        )
    return Doubt(
        f"Column {name!r} looks like a patient id, but {counts.total()} rows hold only "
        f"{len(counts)} ids ({shown(as_cell(first))!r} is in "
        f"{rows(np.array([each == first for each in ids]))}), and each row counts as a patient.",
        f"{remedy}.",
        "repeated_id",
    )


def block_doubt(name: str, blank: np.ndarray, rows: Rows) -> Doubt | None:
    """Speak of a label that seems to be written only at the top of its block of rows."""
    written = np.flatnonzero(~blank[:-1])
    if blank[0] or blank.sum() < max(_FEW, len(blank) / 2) or blank[written + 1].mean() < 0.8:
        return None
    return Doubt(f"Column {name!r} is blank in {blank.sum()} rows ({rows(blank)}).", filling(name))


def vanishing_doubt(
    name: str, values: np.ndarray, gone: np.ndarray, arms: np.ndarray, counts: Any = 1.0
) -> Doubt | None:
    """Speak where all at one value, or beyond one, are `gone`, and chance cannot explain it."""
    if gone.all() or not gone.any():
        return None
    counts, is_text = counts * np.ones(len(gone)), values.dtype == object
    levels, place = np.unique(values.astype(str) if is_text else values, return_inverse=True)
    rates = np.bincount(arms, counts * gone)[arms] / np.bincount(arms, counts)[arms]
    sizes = np.bincount(place, counts)
    log_chances = np.bincount(place, counts * np.log(np.where(gone, rates, 1)))
    kept, order = np.bincount(place, ~gone) > 0, np.arange(len(levels))
    first, last, rarest = *order[kept][[0, -1]], np.where(kept, 0, log_chances).argmin()
    kinds = [("=", rarest, (order == rarest) & ~kept, len(levels))]
    kinds += [] if is_text else [(">", last, order > last, 2), ("<", first, order < first, 2)]
    for sign, level, members, tried in sorted(kinds, key=lambda kind: -sizes @ kind[2]):
        if sizes @ members > _FEW and log_chances @ members < np.log(_UNLIKELY / tried):
            return Doubt(
                f"All {sizes @ members:g} patients with {name} {sign} "
                f"{shown(as_cell(levels[level].item()))} lack a value that is needed, so the "
                "estimate says nothing of such patients.",
                "Find their values, or report the effect as one among the others.",
                "kind_missing",
            )
    return None


def censoring_doubt(name: str, label: str | None, *, is_censoring: bool) -> Doubt | None:
    """Speak of events taken from a column whose name, or `label` for them, says the opposite."""
    says_censored = bool(_says_censored(label or str(name)))
    is_reversed = bool(_says_event(str(name))) and not says_censored
    if not (is_reversed if is_censoring and not label else says_censored):
        return None
    other = "event" if is_censoring else "censored"
    return Doubt(
        f"In {name}, {int(not is_censoring)} is taken as the event, but its "
        f"{'label' if label else 'name'} suggests the opposite.",
        f"If so, give it as {option(other, name)}; if not, rename it.",
        "censoring_code",
    )


def as_missing(name: str, cell: Cell) -> str:
    """Spell the option that makes this cell of this column missing."""
    code = f"{name}:{shown(cell)}"
    return option("missing", [code], code)


def as_recoded(name: str, cell: Cell, new: str = "VALUE") -> str:
    """Spell the option that gives this cell of this column another value."""
    code = f"{name}:{shown(cell)}"
    return option("recode", {code: new}, f"{code}={new}")


def filling(name: str) -> str:
    """Say how to fill a column down."""
    return (
        "If each value is written only at the top of its block, fill it down with "
        f"{option('fill_down', [name], name)} when the file is read."
    )


def factor_doubt(name: str, values: np.ndarray, rows: Rows) -> Doubt | None:
    """Speak of measurements such as "60 kg" that would get a level each."""
    levels = list(dict.fromkeys(values.tolist()))
    if len(levels) < 3 or not (remedy := _remedy_for_measurements(levels, f"{name}:")):
        return None
    return Doubt(
        f"Column {name!r} has values such as {levels[0]!r} ({rows(values == levels[0])}), so it "
        f"is used as a factor of {len(levels)} levels, not as a number.",
        f"{remedy} If a factor is meant, write C({name}).",
    )


def remedy_for_text(cells: Sequence[Cell]) -> str:
    """Say what to do about text where numbers are needed."""
    return _remedy_for_measurements(cells, "") or (
        "Correct it or leave it blank; for an outcome of labels, name the one that counts with "
        "positive= (--positive)."
    )


def unit_of(cell: Cell) -> str | None:
    """Return "* kg" for "60 kg": the pattern with which `recode` takes the number out."""
    match = _with_unit(shown(cell))
    if not match or not (match["before"] or match["after"]):
        return None
    return f"{match['before'] or ''}*{match['after'] or ''}"


def _remedy_for_measurements(cells: Sequence[Cell], scope: str) -> str | None:
    if 2 * sum(bool(_is_time(shown(cell))) for cell in cells) > len(cells):
        return "Write times and dates as plain numbers, such as minutes or days."
    units = Counter(unit for unit in map(unit_of, cells) if unit)
    # Stages such as 1a, 1b, 2a and 2b have a letter for every other number.
    kinds = {unit.replace(" ", "").casefold() for unit in units}
    if 2 * units.total() <= len(cells) or len(kinds) > max(1, (units.total() - 1) / 2):
        return None
    pattern = scope + units.most_common(1)[0][0]
    return (
        f"Take off the unit with {option('recode', {pattern: '*'}, f'{pattern}=*')} when the "
        "file is read."
    )
