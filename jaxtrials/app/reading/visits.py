"""Pairing the rows of a patient's visits into one row, for the option `visit`."""

import dataclasses
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxtrials.app.reading.names import same_suffix, split_name, suffixed
from jaxtrials.app.reading.part import PATIENT_INDEX, Part
from jaxtrials.app.reading.where import Exclusion
from jaxtrials.data import Cell, InputError, listing
from jaxtrials.data.doubts import recode_option
from jaxtrials.data.labels import distinct, find_column, meant_by, spelled
from jaxtrials.data.visit_times import Visit, timed

# REDCap names an event week_12_arm_2, or with labels "Week 12 (Arm 2: Drug)".
_REDCAP_EVENT = re.compile(r"(?P<visit>.+?)(?:_arm_| \(Arm )(?P<arm>\d+(?:: .+?)?)\)?")


class _Source(NamedTuple):
    """Where a column of the paired frame comes from."""

    column: str
    visits: list[Cell] | None  # None if the column is constant within each patient.


@dataclasses.dataclass(frozen=True)
class _Visits:
    """The column of visits."""

    name: str
    by_row: np.ndarray
    levels: list[Cell]
    events: dict[Cell, re.Match[str]]  # Empty unless every level is a REDCap event.

    @classmethod
    def of(cls, name: str, by_row: np.ndarray) -> "_Visits":
        levels = distinct(by_row)
        matches = {level: _REDCAP_EVENT.fullmatch(str(level)) for level in levels}
        events = {level: match for level, match in matches.items() if match}
        if len(events) < len(levels):
            events = {}
        return cls(name=name, by_row=by_row, levels=levels, events=events)

    def arms(self) -> list[str]:
        """Return the arm of each row's REDCap event."""
        return [self.events[level]["arm"].split(": ")[-1] for level in self.by_row]

    def times(self, ids: pd.Series) -> dict[Cell, Visit]:
        """Return when each visit took place. `ids` has the patient of each row."""
        names = {level: spelled(level) for level in self.levels}
        names |= {level: event["visit"] for level, event in self.events.items()}
        places = ids.groupby(ids).cumcount().to_numpy()
        usual_places = pd.Series(places).groupby([names[level] for level in self.by_row]).mean()
        visits = timed(usual_places.sort_values(kind="stable").index.tolist())
        return {level: visits[name] for level, name in names.items()}

    def require_one_spelling(self, level: Cell) -> None:
        """Refuse a visit that is also written another way, as "Week 12" and "Week12" are."""
        for other in self.levels:
            if other != level and same_suffix(spelled(other), spelled(level)):
                recoding = recode_option(self.name, other, spelled(level))
                raise InputError(
                    f"Column {self.name!r} has the visits {level!r} and {other!r}, which would "
                    f"share a name. If they are one visit, give {recoding}. If not, recode one "
                    "to a name of its own."
                )

    def at_each_visit(self, column: str) -> dict[str, _Source]:
        """Return a column's source at each visit, under names such as "sbp.Week12"."""
        levels_by_suffix: dict[str, list[Cell]] = {}
        for level in self.levels:
            self.require_one_spelling(level)
            levels_by_suffix.setdefault(spelled(level), []).append(level)

        # Among several arms, "week_12" also stands for that visit in all of them.
        if len({event["arm"] for event in self.events.values()}) > 1:
            for level, event in self.events.items():
                levels_by_suffix.setdefault(event["visit"], []).append(level)

        return {
            suffixed(column, suffix): _Source(column=column, visits=levels)
            for suffix, levels in levels_by_suffix.items()
        }

    def source_of(self, name: str, columns: Sequence[str]) -> _Source:
        """Return the column and the visit that a name such as "sbp.Week12" stands for."""
        column, suffix = split_name(name, columns) or (name, "")
        in_all_arms = [
            level for level, event in self.events.items() if same_suffix(event["visit"], suffix)
        ]
        if in_all_arms:
            return _Source(column=column, visits=in_all_arms)

        levels = meant_by(suffix, self.levels)
        if not levels:
            levels = [level for level in self.levels if same_suffix(level, suffix)]
        for level in levels:
            self.require_one_spelling(level)
        if len(levels) != 1:
            choices = listing(self.at_each_visit(column), 12)
            raise InputError(f"{name!r} names no single visit. Choose from {choices}.")
        return _Source(column=column, visits=levels)


def paired(part: Part, *, id: str, visit: str, wanted: Sequence[str] | None) -> Part:
    """Return one row for each patient, in which "sbp.Week12" is sbp at the visit "Week 12".

    `wanted` names the columns to make. None stands for all that there are.
    """
    visits = _Visits.of(visit, part.labelled(visit))
    id = find_column(id, part.frame.columns)
    visit = find_column(visit, part.frame.columns)
    patients = pd.Index(part.frame[id].unique(), name=PATIENT_INDEX)
    if visits.events:
        # The column of visits becomes each patient's arm.
        part = dataclasses.replace(part, frame=part.frame.assign(**{visit: visits.arms()}))
    sources = _sources(part, visits, id=id, visit=visit, wanted=wanted)

    by_patient = part.frame.groupby(id, sort=False)
    columns = {}
    for name, source in sources.items():
        if source.visits is not None:
            rows = part.frame[np.array([level in source.visits for level in visits.by_row])]
            _require_one_arm(name, rows[id])
            values = rows.set_index(id, drop=False)[source.column]
        elif name == id:
            values = patients.to_series()
        else:
            values = by_patient[source.column].first()
        columns[name] = values.reindex(patients)

    # From here on, exclusions count patients and not rows.
    exclusions = []
    if part.excluded_ids:
        number = len(part.excluded_ids)
        exclusions = [Exclusion(reason=reason, number=number) for reason, _ in part.exclusions]

    times = visits.times(part.frame[id])
    note = (
        f"The visits in {len(part.frame)} rows were paired by {id} into {len(patients)} patients."
    )
    return Part(
        frame=pd.DataFrame(columns, index=patients),
        metadata={name: part.metadata[source.column] for name, source in sources.items()},
        sheet=part.sheet,
        notes=[*part.notes, note],
        exclusions=exclusions,
        excluded_ids=part.excluded_ids,
        visits={name: times[source.visits[0]] for name, source in sources.items() if source.visits},
    )


def _sources(
    part: Part, visits: _Visits, *, id: str, visit: str, wanted: Sequence[str] | None
) -> dict[str, _Source]:
    """Return the source of each column of the paired frame."""
    frame = part.frame
    varies = frame.groupby(id, sort=False).nunique().gt(1)  # By patient and column.
    sources = {}
    for name in frame.columns if wanted is None else wanted:
        if name == visit:
            # It is kept only as REDCap's arm, which must be asked for or be constant.
            is_kept = visits.events and (wanted or not varies[name].any())
            if not is_kept:
                continue

        if name not in frame.columns:
            sources[name] = visits.source_of(name, frame.columns)
        elif name == id or not varies[name].any():
            sources[name] = _Source(column=name, visits=None)
        elif wanted is None:
            sources |= visits.at_each_visit(name)
        else:
            first_patient = varies[name].idxmax()
            rows = part.describe_rows((frame[id] == first_patient).to_numpy())
            raise InputError(
                f"Column {name!r} changes between a patient's visits ({rows}). Correct "
                f"it, or name the visit: {listing(visits.at_each_visit(name), 12)}."
            )
    return sources


def _require_one_arm(name: str, ids: pd.Series) -> None:
    """Refuse a patient who has one visit in two of REDCap's arms."""
    repeated = ids[ids.duplicated()]
    if len(repeated):
        raise InputError(f"{repeated.iloc[0]!r} has {name!r} in two arms. Name the arm too.")
