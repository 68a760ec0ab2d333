"""Signs that a column does not mean what it would be taken to mean."""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxtrials.data.cells import Cell, as_cell, normalised, shown
from jaxtrials.data.errors import Doubt, listing, option

# A function that describes a mask of rows for a message, as in "lines 2, 3".
Rows = Callable[[np.ndarray], str]

# Codes such as 99, 997, 888, 99.9 and -1.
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

_FEW = 4  # So few values or patients are no evidence.
_UNLIKELY = 0.001  # The level of the test that patients of one kind went missing by chance.


def sentinel_doubt(
    name: str, values: np.ndarray, rows: Rows, *, from_file: bool = False
) -> Doubt | None:
    """Return a doubt about codes such as -99 and 999 that lie far from the other values."""
    if values.dtype.kind not in "iuf" or len(values) <= _FEW:
        return None
    sentinels = _sentinels(values)
    if not sentinels:
        return None

    codes = [shown(sentinel) for sentinel in sentinels]
    remedy = "make it NaN; Trial.from_frame and the analyses of frames then drop and count it"
    if from_file:
        column_codes = [f"{name}:{code}" for code in codes]
        remedy = (
            f"give {option('missing', codes, *codes)}, or for this column alone "
            f"{option('missing', column_codes, *column_codes)}. If it is real, say so with "
            f"{recode_option(name, codes[0], codes[0])}"
        )

    is_code = np.isin(values, sentinels)
    others = values[~is_code & np.isfinite(values)]
    return Doubt(
        finding=(
            f"Column {name!r} has {listing(codes)} in {rows(is_code)}, far from its other values "
            f"({others.min():g} to {others.max():g})."
        ),
        remedy=f"If that stands for missing, {remedy}.",
        name="missing_code",
    )


def _looks_like_code(value: float) -> bool:
    return bool(_is_sentinel(f"{value:.12g}"))


class _Bulk(NamedTuple):
    """The values of a column that lie between any that look like codes."""

    span: float  # Their range.
    spread: float  # The lesser of their range and four standard deviations.
    all_are_whole: bool  # Of the whole column, codes included.


def _sentinels(values: np.ndarray) -> list[float]:
    """Return the extreme values that look like codes, and lie far from the rest."""
    extremes = (np.fmin.reduce(values), np.fmax.reduce(values))
    if not any(map(_looks_like_code, extremes)):
        return []

    levels, counts = np.unique(values[np.isfinite(values)].astype(float), return_counts=True)
    low = _count_leading_codes(levels)
    high = len(levels) - _count_leading_codes(levels[::-1])
    if high - low < 2 or counts[low:high].sum() < _FEW:
        return []

    span = levels[high - 1] - levels[low]
    sd = np.repeat(levels[low:high], counts[low:high]).std()
    bulk = _Bulk(span=span, spread=min(span, 4 * sd), all_are_whole=not (levels % 1).any())

    below = _codes_in_tail(levels[low::-1], counts[low::-1], bulk)
    above = _codes_in_tail(levels[high - 1 :], counts[high - 1 :], bulk)
    return below + above


def _count_leading_codes(levels: np.ndarray) -> int:
    return len(list(itertools.takewhile(_looks_like_code, levels)))


def _codes_in_tail(levels: np.ndarray, counts: np.ndarray, bulk: _Bulk) -> list[float]:
    """Return the levels beyond the first wide gap. `levels` run outwards from the bulk's edge."""
    for position in range(1, len(levels)):
        level = levels[position]
        inner = levels[position - 1]
        gap = abs(level - inner)
        is_first_negative = level < 0 <= inner

        if counts[position:].sum() == 1:  # A lone value needs stronger evidence.
            is_far = abs(level) >= 99 and (gap > 3 * bulk.span or is_first_negative)
        elif is_first_negative and level <= -9:
            is_far = True
        elif abs(level) > 9:
            is_far = gap >= bulk.spread
        else:  # One digit is a code only among whole scores, or as a negative among amounts.
            is_far = gap >= max(bulk.span, 3) and (level < 0 or bulk.all_are_whole)

        if is_far:
            return levels[position:].tolist()
    return []


def looks_like_id(name: object) -> bool:
    """Say whether a column's name is one that patient ids go by."""
    without_separators = re.sub(r"[\s_.#-]", "", normalised(name))
    return bool(_is_id(without_separators))


def identifies_patients(name: object) -> bool:
    """Say whether rows that share a value of this column are one patient's.

    CDISC's STUDYID names the study, though REDCap's study_id names the patient.
    """
    return looks_like_id(name) and normalised(name) != "studyid"


def repeat_doubt(
    name: str, ids: Sequence[object], rows: Rows, columns: Sequence[str] = ()
) -> Doubt | None:
    """Return a doubt about an id that repeats. None is a missing id; `columns` are a file's."""
    counts = Counter(patient for patient in ids if patient is not None)
    if len(counts) < 3 or len(counts) == counts.total():
        return None

    remedy = f"Keep one row for each, or allow for the repeats with cluster={name!r}."
    if columns:
        visit = next(filter(_is_visit, columns), "COLUMN")
        remedy = (
            f"Choose one visit with {option('where', f'{visit}=VALUE')}, pair the visits with "
            f"{option('id', name)} and {option('visit', visit)}, or allow for the repeats with "
            f"{option('cluster', name)}."
        )

    example = next(patient for patient, count in counts.items() if count > 1)
    example_rows = rows(np.array([patient == example for patient in ids]))
    finding = (
        f"Column {name!r} looks like a patient id, but {counts.total()} rows hold only "
        f"{len(counts)} ids ({shown(as_cell(example))!r} is in {example_rows}), and each row "
        "counts as a patient."
    )
    return Doubt(finding=finding, remedy=remedy, name="repeated_id")


def block_doubt(name: str, blank: np.ndarray, rows: Rows) -> Doubt | None:
    """Return a doubt about a label that seems to be written only at the top of its block."""
    is_mostly_blank = blank.sum() >= max(_FEW, len(blank) / 2)
    if blank[0] or not is_mostly_blank:
        return None

    written = np.flatnonzero(~blank[:-1])
    share_followed_by_blank = blank[written + 1].mean()
    if share_followed_by_blank < 0.8:
        return None

    finding = f"Column {name!r} is blank in {blank.sum()} rows ({rows(blank)})."
    return Doubt(finding=finding, remedy=fill_down_remedy(name))


class _Subgroup(NamedTuple):
    """The patients at one level of a column, or beyond it."""

    relation: str  # "=", ">" or "<".
    level: int  # A position among the column's levels.
    members: np.ndarray  # A mask of the levels.
    n_tests: int  # How many such subgroups were tried, for Bonferroni's correction.


def vanishing_doubt(
    name: str,
    values: np.ndarray,
    gone: np.ndarray,
    arms: np.ndarray,
    counts: np.ndarray | float = 1.0,
) -> Doubt | None:
    """Return a doubt if all at one value, or beyond one, are `gone`, and chance cannot explain it.

    Under chance, each patient goes missing at the rate of their arm. `counts` are frequencies.
    """
    if gone.all() or not gone.any():
        return None

    frequencies = counts * np.ones(len(gone))
    rates = np.bincount(arms, frequencies * gone)[arms] / np.bincount(arms, frequencies)[arms]

    is_text = values.dtype == object
    levels, level_of = np.unique(values.astype(str) if is_text else values, return_inverse=True)
    sizes = np.bincount(level_of, frequencies)
    log_chances = np.bincount(level_of, frequencies * np.log(np.where(gone, rates, 1)))
    has_survivor = np.bincount(level_of, ~gone) > 0

    subgroups = [_least_likely_level(has_survivor, log_chances)]
    if not is_text:
        subgroups += _vanished_tails(has_survivor)

    for subgroup in sorted(subgroups, key=lambda subgroup: -sizes @ subgroup.members):
        size = sizes @ subgroup.members
        log_chance = log_chances @ subgroup.members
        if size > _FEW and log_chance < np.log(_UNLIKELY / subgroup.n_tests):
            level = shown(as_cell(levels[subgroup.level].item()))
            return Doubt(
                finding=(
                    f"All {size:g} patients with {name} {subgroup.relation} {level} lack a value "
                    "that is needed, so the estimate says nothing of such patients."
                ),
                remedy="Find their values, or report the effect as one among the others.",
                name="kind_missing",
            )
    return None


def _least_likely_level(has_survivor: np.ndarray, log_chances: np.ndarray) -> _Subgroup:
    """Return, of the levels at which all are gone, the one that chance explains least."""
    level = int(np.where(has_survivor, 0, log_chances).argmin())
    members = (np.arange(len(has_survivor)) == level) & ~has_survivor
    return _Subgroup(relation="=", level=level, members=members, n_tests=len(has_survivor))


def _vanished_tails(has_survivor: np.ndarray) -> list[_Subgroup]:
    """Return the levels above the highest that has a patient left, and those below the lowest."""
    positions = np.arange(len(has_survivor))
    lowest = positions[has_survivor][0]
    highest = positions[has_survivor][-1]
    return [
        _Subgroup(relation=">", level=highest, members=positions > highest, n_tests=2),
        _Subgroup(relation="<", level=lowest, members=positions < lowest, n_tests=2),
    ]


def censoring_doubt(name: str, label: str | None, *, is_censoring: bool) -> Doubt | None:
    """Return a doubt if a column's name, or its `label` for the event, suggests reversed codes.

    With `is_censoring` the event is coded 0, and otherwise 1.
    """
    if label:
        is_reversed = bool(_says_censored(label))
    elif is_censoring:
        is_reversed = bool(_says_event(str(name))) and not _says_censored(str(name))
    else:
        is_reversed = bool(_says_censored(str(name)))
    if not is_reversed:
        return None

    event_code = 0 if is_censoring else 1
    evidence = "label" if label else "name"
    other_option = "event" if is_censoring else "censored"
    return Doubt(
        finding=(
            f"In {name}, {event_code} is taken as the event, but its {evidence} suggests the "
            "opposite."
        ),
        remedy=f"If so, give it as {option(other_option, name)}; if not, rename it.",
        name="censoring_code",
    )


def missing_option(name: str, cell: Cell) -> str:
    """Spell the option that makes this cell of this column missing."""
    code = f"{name}:{shown(cell)}"
    return option("missing", [code], code)


def recode_option(name: str, cell: Cell, new: str = "VALUE") -> str:
    """Spell the option that gives this cell of this column another value."""
    code = f"{name}:{shown(cell)}"
    return option("recode", {code: new}, f"{code}={new}")


def fill_down_remedy(name: str) -> str:
    """Say how to fill a column down."""
    return (
        "If each value is written only at the top of its block, fill it down with "
        f"{option('fill_down', [name], name)} when the file is read."
    )


def factor_doubt(name: str, values: np.ndarray, rows: Rows) -> Doubt | None:
    """Return a doubt about measurements such as "60 kg", which would get a level each."""
    levels = list(dict.fromkeys(values.tolist()))
    if len(levels) < 3:
        return None
    remedy = _remedy_for_measurements(levels, prefix=f"{name}:")
    if not remedy:
        return None

    example = levels[0]
    return Doubt(
        finding=(
            f"Column {name!r} has values such as {example!r} ({rows(values == example)}), so it "
            f"is used as a factor of {len(levels)} levels, not as a number."
        ),
        remedy=f"{remedy} If a factor is meant, write C({name}).",
    )


def remedy_for_text(cells: Sequence[Cell]) -> str:
    """Say what to do about text where numbers are needed."""
    return _remedy_for_measurements(cells, prefix="") or (
        "Correct it or leave it blank; for an outcome of labels, name the one that counts with "
        "positive= (--positive)."
    )


def unit_of(cell: Cell) -> str | None:
    """Return "* kg" for "60 kg": the pattern with which `recode` takes the number out."""
    match = _with_unit(shown(cell))
    if not match or not (match["before"] or match["after"]):
        return None
    return f"{match['before'] or ''}*{match['after'] or ''}"


def _remedy_for_measurements(cells: Sequence[Cell], *, prefix: str) -> str | None:
    """Say how to make numbers of cells that are mostly times or have units, or else None.

    `prefix` confines the suggested recoding to one column.
    """
    n_times = sum(bool(_is_time(shown(cell))) for cell in cells)
    if n_times > len(cells) / 2:
        return "Write times and dates as plain numbers, such as minutes or days."

    units = Counter(unit for unit in map(unit_of, cells) if unit)
    if units.total() <= len(cells) / 2:
        return None

    # Stages such as 1a, 1b, 2a and 2b have a letter for every other number, and are not units.
    distinct_units = {unit.replace(" ", "").casefold() for unit in units}
    if len(distinct_units) > max(1, (units.total() - 1) / 2):
        return None

    commonest_unit, _ = units.most_common(1)[0]
    pattern = prefix + commonest_unit
    recoding = option("recode", {pattern: "*"}, f"{pattern}=*")
    return f"Take off the unit with {recoding} when the file is read."
