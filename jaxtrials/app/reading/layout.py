"""Making one row for each patient, from a row for each visit or from several sheets."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxtrials.app.reading.grid import squeezed, stem
from jaxtrials.app.reading.request import skipping
from jaxtrials.data.arrays import is_missing
from jaxtrials.data.cells import spelling
from jaxtrials.data.doubts import filling
from jaxtrials.data.errors import Doubt, InputError, listing, warn
from jaxtrials.data.labels import Label, distinct, find_column, meant_by, spelled
from jaxtrials.data.source import Source

_PATIENT = "patient id"
# REDCap names an event week_12_arm_2, or with labels "Week 12 (Arm 2: Drug)".
_is_redcap_event = re.compile(r"(?P<visit>.+?)(?:_arm_| \(Arm )(?P<arm>\d+(?:: .+?)?)\)?").fullmatch


@dataclasses.dataclass
class Metadata:
    """What is known of a column besides its values. See `Provenance`."""

    labels: dict[Any, Label]
    exact: bool = False
    factor: bool = False
    precision: str | None = None
    declared: str | None = None
    doubt: str | None = None


@dataclasses.dataclass
class Part:
    """The interpreted columns of a file or of one sheet."""

    frame: pd.DataFrame
    about: dict[str, Metadata]
    sheet: str | None = None
    notes: list[str] = dataclasses.field(default_factory=list)
    left_out: set[str] = dataclasses.field(default_factory=set)  # Patients, by `where`.
    filtered: list[list[Any]] = dataclasses.field(default_factory=list)  # As in `Provenance`.

    def rows(self, mask: np.ndarray) -> str:
        """Word a mask of rows for a message."""
        index = self.frame.index
        return Source(row_word=str(index.name), row_labels=index.to_numpy()).rows(mask)

    def labelled(self, name: str) -> np.ndarray:
        """Return a column as objects, with its value labels, and None where it is missing."""
        name = find_column(name, self.frame.columns)
        labels, values = self.about[name].labels, self.frame[name].tolist()
        return np.fromiter((None if is_missing(v) else labels.get(v, v) for v in values), object)

    def named(self, names: Mapping[str, str]) -> "Part":
        """Return the columns that are the values of `names`, under its keys."""
        frame = pd.DataFrame({new: self.frame[old] for new, old in names.items()}, self.frame.index)
        about = {new: self.about[old] for new, old in names.items()}
        return dataclasses.replace(self, frame=frame, about=about)


def require_one_row_each(part: Part, id: str, visit: str | None) -> None:
    """Refuse a missing id, and one that repeats (within a visit, if there are visits)."""
    keys = [find_column(name, part.frame.columns) for name in (id, visit) if name]
    lines = part.frame.index
    for name, what in zip(keys, ("id", "visit"), strict=False):
        if (absent := part.frame[name].isna().to_numpy()).any():
            raise InputError(
                f"Column {name!r} has no {what} on {part.rows(absent)}. Fill it in, or leave it "
                f"out with {skipping(*lines[absent][:5].tolist())}. {filling(name)}"
            )
    repeated = part.frame[keys][part.frame.duplicated(keys)]
    if len(repeated):
        twins = (part.frame[keys] == repeated.iloc[0]).all(axis=1).to_numpy()
        remedy = (
            "If each row is a visit, name their column with visit= (--visit COLUMN) to pair them, "
            "or choose one with where= (--where COLUMN=VALUE)."
        )
        if visit:
            remedy = (
                "If the rows are different tests, choose one with where= (--where COLUMN=VALUE)."
            )
        within = f" at {visit} {part.labelled(visit)[twins][0]!r}" if visit else ""
        raise InputError(
            f"Column {keys[0]!r} has the id {repeated.iloc[0, 0]!r}{within} on {part.rows(twins)} "
            f"(repeats in all: {len(repeated)}). Correct it, or leave one out with "
            f"{skipping(int(lines[twins][1]))}. {remedy}"
        )


def paired(part: Part, id: str, visit: str, wanted: Sequence[str] | None) -> Part:
    """Return one row for each patient, in which "sbp.Week12" is sbp at the visit "Week 12"."""
    long, visits = part.frame, part.labelled(visit)
    id, visit = (find_column(name, long.columns) for name in (id, visit))
    levels, index = distinct(visits), pd.Index(long[id].unique(), name=_PATIENT)

    events = {level: found for level in levels if (found := _is_redcap_event(str(level)))}
    if len(events) < len(levels):
        events = {}

    def spread(name: str) -> dict[str, tuple[str, Any]]:
        names = [(spelled(v), v) for v in levels]
        if len({event["arm"] for event in events.values()}) > 1:
            names += [(event["visit"], v) for v, event in events.items()]
        return {
            f"{name}.{own.replace(' ', '')}": (name, [v for other, v in names if other == own])
            for own, _ in names
        }

    if events:  # The column of visits is then each patient's arm.
        long = long.assign(**{visit: [events[level]["arm"].split(": ")[-1] for level in visits]})
    patients = long.groupby(id, sort=False)
    varies = patients.nunique().gt(1)
    plan: dict[str, tuple[str, Any]] = {}
    for name in long.columns if wanted is None else wanted:
        if name == visit and not (events and (wanted or not varies[name].any())):
            continue
        if name not in long.columns:
            column, suffix = stem(name, long.columns) or (name, "")
            plan[name] = column, _visits_meant(name, suffix, levels, events, list(spread(column)))
        elif name == id or not varies[name].any():
            plan[name] = name, None
        elif wanted is None:
            plan |= spread(name)
        else:
            first = (long[id] == varies[name].idxmax()).to_numpy()
            raise InputError(
                f"Column {name!r} changes between a patient's visits ({part.rows(first)}). Correct "
                f"it, or name the visit: {listing(spread(name), 12)}."
            )
    columns = {}
    for name, (column, meant) in plan.items():
        if meant is None:
            columns[name] = index.to_series() if name == id else patients[column].first()
        else:
            at_visit = long[np.array([each in meant for each in visits])]
            if (twice := at_visit[id].duplicated()).any():
                raise InputError(
                    f"{at_visit[id][twice].iloc[0]!r} has {name!r} in two arms. Name the arm too."
                )
            columns[name] = at_visit.set_index(id, drop=False)[column]
    frame = pd.DataFrame({name: values.reindex(index) for name, values in columns.items()}, index)
    about = {name: part.about[column] for name, (column, _) in plan.items()}
    note = f"The visits in {len(long)} rows were paired by {id} into {len(index)} patients."
    filtered = [[reason, len(part.left_out)] for reason, _ in part.filtered if part.left_out]
    return Part(frame, about, part.sheet, [*part.notes, note], part.left_out, filtered)


def _visits_meant(
    name: str, suffix: str, levels: list[Any], events: dict[Any, Any], choices: list[str]
) -> list[Any]:
    found = meant_by(suffix, levels) or [v for v in levels if squeezed(v) == squeezed(suffix)]
    in_arms = [v for v, event in events.items() if squeezed(event["visit"]) == squeezed(suffix)]
    if len(found) != 1 and not in_arms:
        raise InputError(f"{name!r} names no single visit. Choose from {listing(choices, 12)}.")
    return in_arms or found


def joined(parts: Sequence[Part], id: str) -> Part:
    """Return every patient of every sheet, with missing values where a sheet lacks one."""
    frames = [part.frame.set_axis(pd.Index(part.frame[id].map(spelling))) for part in parts]
    left_out = set().union(*(part.left_out for part in parts))
    ids = pd.concat([frame[id] for frame in frames])
    ids = ids[~ids.index.duplicated() & ~ids.index.isin(left_out)]
    sheets = listing(repr(part.sheet) for part in parts)
    if not np.all([ids.index.isin(frame.index) for frame in frames], axis=0).any():
        firsts = listing(repr(frame[id].iloc[0]) for frame in frames)
        raise InputError(
            f"No patient is on all of the sheets {sheets}: column {id!r} begins with {firsts}. "
            "Write the ids alike, and check where= (--where) if it is given."
        )
    notes = [note for part in parts for note in part.notes]
    notes.append(f"The sheets {sheets} were joined by {id}.")
    columns: dict[str, pd.Series] = {id: ids}
    about: dict[str, Metadata] = {}
    for part, frame in zip(parts, frames, strict=True):
        if len(absent := ids[~ids.index.isin(frame.index)]):
            notes.append(
                f"Sheet {part.sheet!r} lacks {len(absent)} of the {len(ids)} patients ({id} "
                f"{listing(absent)}), so its columns are missing for them."
            )
            warn(Doubt(notes.pop(), "If they are there, write their ids alike on every sheet."))
        for name in frame.columns.drop(id):
            values = frame[name].reindex(ids.index)
            if name in columns:
                _require_agreement(name, columns[name], values, ids, parts)
                values = columns[name].where(columns[name].notna(), values)
            columns[name] = values
        about = part.about | about
    whole = pd.DataFrame(columns).set_axis(pd.Index(ids.to_numpy(), name=_PATIENT))
    reason = " and ".join(dict.fromkeys(each[0] for part in parts for each in part.filtered))
    return Part(whole, about, notes=notes, filtered=[[reason, len(left_out)]] * bool(left_out))


def _require_agreement(
    name: str, first: pd.Series, second: pd.Series, ids: pd.Series, parts: Sequence[Part]
) -> None:
    """Refuse a column that is on two sheets and is not the same on both."""
    both = first.notna() & second.notna()
    one, other = (each[both].map(lambda v: spelling(spelled(v))) for each in (first, second))
    if len(differ := ids[both][one != other]):
        sheets = [str(part.sheet) for part in parts if name in part.frame]
        choices = listing(f"{name}.{sheet.replace(' ', '')}" for sheet in sheets)
        raise InputError(
            f"Column {name!r} differs between the sheets {listing(map(repr, sheets))}, for "
            f"{ids.name} {listing(differ)}. Correct it, or name the sheet: {choices}."
        )
