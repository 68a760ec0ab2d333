"""Joining the sheets of a workbook by the patients' ids."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxtrials.app.reading.names import suffixed
from jaxtrials.app.reading.part import PATIENT_INDEX, Part
from jaxtrials.app.reading.raw import Metadata
from jaxtrials.app.reading.where import Exclusion
from jaxtrials.data import Doubt, InputError, listing, warn
from jaxtrials.data.cells import spelling
from jaxtrials.data.labels import spelled


def joined(parts: Sequence[Part], id: str) -> Part:
    """Return every patient of every sheet, with missing values where a sheet lacks one."""
    # Each frame is indexed by the id's `spelling`, so that letter case does not matter.
    frames = [part.frame.set_axis(pd.Index(part.frame[id].map(spelling))) for part in parts]
    excluded_ids = set().union(*(part.excluded_ids for part in parts))
    ids = pd.concat([frame[id] for frame in frames])
    ids = ids[~ids.index.duplicated() & ~ids.index.isin(excluded_ids)]

    sheets = listing(repr(part.sheet) for part in parts)
    is_on_all_sheets = np.all([ids.index.isin(frame.index) for frame in frames], axis=0)
    if not is_on_all_sheets.any():
        first_ids = listing(repr(frame[id].iloc[0]) for frame in frames)
        raise InputError(
            f"No patient is on all of the sheets {sheets}: column {id!r} begins with {first_ids}. "
            "Write the ids alike, and check where= (--where) if it is given."
        )

    columns: dict[str, pd.Series] = {id: ids}
    metadata: dict[str, Metadata] = {}
    for part, frame in zip(parts, frames, strict=True):
        _warn_of_absent_patients(part.sheet, frame, ids)
        for name in frame.columns.drop(id):
            values = frame[name].reindex(ids.index)
            if name in columns:
                earlier = columns[name]
                _require_agreement(name, earlier, values, ids=ids, parts=parts)
                values = earlier.where(earlier.notna(), values)
            columns[name] = values
        metadata = part.metadata | metadata  # The first sheet that has a column describes it.

    exclusions = []
    if excluded_ids:
        reasons = dict.fromkeys(reason for part in parts for reason, _ in part.exclusions)
        exclusions.append(Exclusion(reason=" and ".join(reasons), number=len(excluded_ids)))

    notes = [note for part in parts for note in part.notes]
    notes.append(f"The sheets {sheets} were joined by {id}.")
    frame = pd.DataFrame(columns).set_axis(pd.Index(ids.to_numpy(), name=PATIENT_INDEX))
    visits = {name: visit for part in parts for name, visit in part.visits.items()}
    return Part(frame=frame, metadata=metadata, notes=notes, exclusions=exclusions, visits=visits)


def _warn_of_absent_patients(sheet: str | None, frame: pd.DataFrame, ids: pd.Series) -> None:
    absent = ids[~ids.index.isin(frame.index)]
    if len(absent):
        finding = (
            f"Sheet {sheet!r} lacks {len(absent)} of the {len(ids)} patients ({ids.name} "
            f"{listing(absent)}), so its columns are missing for them."
        )
        warn(Doubt(finding, "If they are there, write their ids alike on every sheet."))


def _require_agreement(
    name: str, first: pd.Series, second: pd.Series, *, ids: pd.Series, parts: Sequence[Part]
) -> None:
    """Refuse a column that is on two sheets and is not the same on both."""
    on_both = first.notna() & second.notna()
    differs = first[on_both].map(_comparable) != second[on_both].map(_comparable)
    differing_ids = ids[on_both][differs]
    if len(differing_ids):
        sheets = [str(part.sheet) for part in parts if name in part.frame]
        choices = listing(suffixed(name, sheet) for sheet in sheets)
        raise InputError(
            f"Column {name!r} differs between the sheets {listing(map(repr, sheets))}, for "
            f"{ids.name} {listing(differing_ids)}. Correct it, or name the sheet: {choices}."
        )


def _comparable(value: object) -> str:
    return spelling(spelled(value))
