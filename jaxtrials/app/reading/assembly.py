"""The steps from a file's cells to the frame: fill down, choose rows, interpret, pair and join."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxtrials.app.reading import codes
from jaxtrials.app.reading.fill_down import filled_down
from jaxtrials.app.reading.ids import patient_ids, require_one_row_each, warn_of_repeated_ids
from jaxtrials.app.reading.joining import joined
from jaxtrials.app.reading.left_out import LeftOut, left_out_patients
from jaxtrials.app.reading.messages import naming_sheet
from jaxtrials.app.reading.options import Options
from jaxtrials.app.reading.part import Part
from jaxtrials.app.reading.raw import Metadata, RawTable
from jaxtrials.app.reading.sentinels import warn_of_excluded_sentinels, warn_of_sentinels
from jaxtrials.app.reading.visits import paired
from jaxtrials.app.reading.where import Condition, Exclusion, Selection, select_rows
from jaxtrials.data import Columns, listing
from jaxtrials.data.absent import packed
from jaxtrials.data.cells import is_among, spelling
from jaxtrials.data.imputations import are_stacked, names_imputations, stacked_error
from jaxtrials.data.labels import find_column
from jaxtrials.data.provenance import Provenance
from jaxtrials.data.visit_times import attach_visits


class _KeptRows(NamedTuple):
    """The rows of a table that meet the conditions, with the fields of `Part` that say so."""

    table: RawTable
    notes: list[str]
    exclusions: list[Exclusion]
    excluded_ids: set[str]
    left_out: LeftOut | None = None  # Where a patient has several rows.


def assemble(
    tables: Sequence[RawTable],
    options: Options,
    conditions: Sequence[Condition],
    returned: Sequence[str] | None,
) -> tuple[pd.DataFrame, Provenance]:
    """Return the columns `returned`, or all, with one row for each patient."""
    tables = [filled_down(table, options) for table in tables]
    codes.warn_of_unmatched_codes(tables, options)

    parts = []
    repeats = ""
    for table in tables:
        own_conditions = [each for each in conditions if _applies_to(each, table)]
        other_columns = [each.column for each in conditions if not _applies_to(each, table)]
        needed = None if returned is None else [*returned, *other_columns]
        with naming_sheet(table.sheet):
            kept = _kept_rows(table, own_conditions, options)
            part = _interpreted(kept, options)
            _require_one_imputation(part, table, options, returned)
            if options.id is None:
                repeats = warn_of_repeated_ids(kept.table, part, returned)
            parts.append(_by_patient(part, table, options, needed))

    whole = parts[0]
    if len(parts) > 1:
        id = next(name for name in whole.frame.columns if options.is_id(name))
        whole = joined(parts, id)

    # A condition on a column such as "sbp.Week12" has to wait until that column is made.
    deferred = [
        each for each in conditions if not any(_applies_to(each, table) for table in tables)
    ]
    if deferred:
        whole = _filtered(whole, deferred)

    if returned is not None:
        whole = whole.with_columns({name: name for name in returned if name in whole.frame})
    if options.skip_lines:
        skipped = listing(sorted(options.skip_lines))
        whole.notes.append(f"These {tables[0].unit}s were skipped: {skipped}.")
    provenance = _provenance(whole, repeats=repeats, weight=tables[0].weight)
    # Pairing and joining have counted the patients already.
    if kept.left_out is not None and len(parts) == 1 and options.visit is None:
        provenance.filtered = _filtered_patients(kept.left_out, whole.frame)
    attach_visits(whole.frame, whole.visits)
    return whole.frame, provenance


def _filtered_patients(left_out: LeftOut, frame: pd.DataFrame) -> list[list[object]]:
    """Return the entries of `Provenance.filtered`, counted in patients and not in rows."""
    entries: list[list[object]] = [list(exclusion) for exclusion in left_out.exclusions]
    if left_out.absent is not None:
        entries.append([left_out.reason, len(left_out.absent), packed(left_out.absent, frame)])
    return entries


def _require_one_imputation(
    part: Part, table: RawTable, options: Options, returned: Sequence[str] | None
) -> None:
    """Refuse stacked imputations, unless the frame will have the column that tells them apart."""
    if returned is None:
        return
    for name in filter(names_imputations, table.names):
        if is_among(name, [*returned, options.visit or ""]):
            continue
        was_read = is_among(name, part.frame.columns)
        if not was_read or are_stacked(name, Columns(part.frame).numbers(name)):
            raise stacked_error(name)


def _applies_to(condition: Condition, table: RawTable) -> bool:
    return is_among(condition.column, table.columns)


def _selection(part: Part, conditions: Sequence[Condition]) -> Selection:
    columns = {condition.column: part.labelled(condition.column) for condition in conditions}
    return select_rows(conditions, columns, part.describe_rows)


def _kept_rows(table: RawTable, conditions: Sequence[Condition], options: Options) -> _KeptRows:
    """Apply `where` before the other columns are interpreted, so no excluded row is ambiguous."""
    if not conditions:
        return _KeptRows(table=table, notes=[], exclusions=[], excluded_ids=set())

    names = {find_column(condition.column, table.columns) for condition in conditions}
    part = Part.of(table, names, options)
    keep, note, exclusions = _selection(part, conditions)

    inequalities = [condition for condition in conditions if condition.is_inequality]
    for name in {find_column(condition.column, table.columns) for condition in inequalities}:
        warn_of_excluded_sentinels(part, name, table, options, keep=keep)

    ids = patient_ids(table, options)
    excluded_ids = set()
    if len(ids):
        without_kept_row = set(ids[~keep].dropna()) - set(ids[keep])
        excluded_ids = set(map(spelling, without_kept_row))
    if 0 < len(excluded_ids) < np.sum(~keep):
        note += f" Of the {ids.nunique()} patients, {len(excluded_ids)} have no such row."

    left_out = None
    if ids.dropna().duplicated().any():
        columns = {condition.column: part.labelled(condition.column) for condition in conditions}
        left_out = left_out_patients(
            table, conditions, options, columns=columns, ids=ids, keep=keep
        )

    return _KeptRows(
        table=table.subset(np.flatnonzero(keep).tolist()),
        notes=[note],
        exclusions=exclusions,
        excluded_ids=excluded_ids,
        left_out=left_out,
    )


def _interpreted(kept: _KeptRows, options: Options) -> Part:
    part = Part.of(kept.table, kept.table.columns, options)
    warn_of_sentinels(part, kept.table, options)
    return dataclasses.replace(
        part, notes=kept.notes, exclusions=kept.exclusions, excluded_ids=kept.excluded_ids
    )


def _by_patient(part: Part, table: RawTable, options: Options, needed: list[str] | None) -> Part:
    """Return a table's share of the `needed` columns, or all, with any visits paired."""
    has_visits = options.visit and is_among(options.visit, table.columns)
    visit = options.visit if has_visits else None
    if options.id is not None:
        require_one_row_each(part, id=options.id, visit=visit)

    if needed is None:
        return paired(part, id=str(options.id), visit=visit, wanted=None) if visit else part

    if table.local_names:
        sources = {name: table.local_names[name] for name in needed if name in table.local_names}
    else:
        sources = {name: name for name in needed}
    if visit:
        part = paired(part, id=str(options.id), visit=visit, wanted=list(sources.values()))
    return part.with_columns({new: old for new, old in sources.items() if old in part.frame})


def _filtered(part: Part, conditions: Sequence[Condition]) -> Part:
    selection = _selection(part, conditions)
    return dataclasses.replace(
        part,
        frame=part.frame[selection.keep],
        notes=[*part.notes, selection.note],
        exclusions=[*part.exclusions, *selection.exclusions],
    )


def _provenance(part: Part, *, repeats: str, weight: str) -> Provenance:
    columns = part.metadata.items()
    return Provenance(
        rows=len(part.frame),
        notes=part.notes,
        filtered=[list(exclusion) for exclusion in part.exclusions],
        weight=weight,
        declared={name: column.declared for name, column in columns if column.declared},
        repeats=repeats,
        doubts={name: column.doubt for name, column in columns if column.doubt is not None},
        exact=[name for name, column in columns if column.exact],
        factors=[name for name, column in columns if column.factor],
        precisions={name: column.precision for name, column in columns if column.precision},
        value_labels={
            name: _label_entries(part.frame[name], column)
            for name, column in columns
            if column.labels
        },
    )


def _label_entries(values: pd.Series, metadata: Metadata) -> list[list[object]]:
    """Return a column's entries in `Provenance.value_labels`: value, code, label and a row."""
    firsts = values.dropna().drop_duplicates()
    first_row = dict(zip(firsts.tolist(), firsts.index.tolist(), strict=True))
    entries: list[list[object]] = [
        [value, label.code, str(label), first_row.get(value)]
        for value, label in metadata.labels.items()
    ]

    # One unlabelled value stands for all of them.
    unlabelled = [value for value in first_row if value not in metadata.labels]
    if unlabelled:
        value = unlabelled[0]
        entries.append([value, value, "", first_row[value]])
    return entries
