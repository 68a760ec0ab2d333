"""From the cells of a file to the frame: fill down, choose rows, interpret, pair and join."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxtrials.app.reading import codes, layout, where
from jaxtrials.app.reading.column import interpret
from jaxtrials.app.reading.layout import Metadata, Part
from jaxtrials.app.reading.request import Options, RawTable, naming_sheet
from jaxtrials.data.cells import Cell, is_among, normalised, shown, spelling
from jaxtrials.data.columns import Provenance
from jaxtrials.data.doubts import repeat_doubt, sentinel_doubt
from jaxtrials.data.errors import Doubt, listing, warn
from jaxtrials.data.labels import find_column
from jaxtrials.data.numerals import Notation

_MANY_REPEATS = 0.1  # More than a few slips in typing.


def assemble(
    tables: Sequence[RawTable],
    options: Options,
    conditions: Sequence[where.Condition],
    returned: Sequence[str] | None,
) -> tuple[pd.DataFrame, Provenance]:
    """Return the columns `returned`, or all, with one row for each patient."""
    tables = [_filled_down(table, options) for table in tables]
    codes.speak_of_idle_codes(tables, options)
    parts, late, repeats = [], list(conditions), ""
    for table in tables:
        own = [each for each in conditions if is_among(each.column, table.columns)]
        late = [each for each in late if each not in own]
        with naming_sheet(table.sheet):
            kept, chosen = _chosen_rows(table, options, own)
            part = dataclasses.replace(_interpreted(kept, options), **chosen)
            if options.id is None:
                repeats = _repeated_ids(kept, part, returned)
            parts.append(_by_patient(part, table, options, returned, conditions))
    whole = parts[0]
    if len(parts) > 1:
        whole = layout.joined(parts, next(filter(options.is_id, whole.frame.columns)))
    if late:
        columns = {each.column: whole.labelled(each.column) for each in late}
        keep, note, filtered = where.chosen(late, columns, whole.rows)
        whole.filtered += filtered
        whole = dataclasses.replace(whole, frame=whole.frame[keep], notes=[*whole.notes, note])
    if returned is not None:
        whole = whole.named({name: name for name in returned if name in whole.frame})
    if options.skip_lines:
        whole.notes.append(
            f"These {tables[0].unit}s were skipped: {listing(sorted(options.skip_lines))}."
        )
    return whole.frame, _provenance(whole, repeats, tables[0].weight)


def _filled_down(table: RawTable, options: Options) -> RawTable:
    """Give blanks the value above. Where patients have several rows, it must be their own."""
    columns = dict(table.columns)
    for name in sorted(
        (n for n in columns if is_among(n, options.fill_down)), key=options.is_id, reverse=True
    ):
        cells = pd.Series([cell if shown(cell) else None for cell in columns[name]], dtype=object)
        places = pd.Series(np.where(cells.notna(), cells.index, np.nan))
        ids = _ids(dataclasses.replace(table, columns=columns), options, name)
        if ids.dropna().duplicated().mean() > _MANY_REPEATS:
            above = places.groupby(ids.ffill()).ffill()
        elif (
            (above := places.ffill()).count() < 2 * places.count()
            and len(ids)
            and above.count() > places.count()
        ):
            count = above.count() - places.count()
            finding = f"Most patients have their own {name}, but {count} got that of another."
            warn(Doubt(finding, "If those values are missing, leave out fill_down= (--fill-down)."))
        columns[name] = [columns[name][int(k)] for k in above.fillna(cells.index.to_series())]
    return dataclasses.replace(table, columns=columns)


def _ids(table: RawTable, options: Options, other_than: str = "") -> pd.Series:
    """Return the column that is named as the patients' ids, or else one that looks like them."""
    found = {n: cells for n, cells in table.columns.items() if options.is_id(n)} or table.ids
    is_own = any(normalised(name) == normalised(other_than) for name in found)
    return pd.Series(map(_id_key, () if is_own else next(iter(found.values()), ())), dtype=object)


def _chosen_rows(
    table: RawTable, options: Options, conditions: Sequence[where.Condition]
) -> tuple[RawTable, dict[str, Any]]:
    """Apply `where` first, so that nothing in the rows left out can be ambiguous."""
    if not conditions:
        return table, {}
    judged = {find_column(each.column, table.columns) for each in conditions}
    part = _interpreted(table, options, judged)
    columns = {each.column: part.labelled(each.column) for each in conditions}
    keep, note, filtered = where.chosen(conditions, columns, part.rows)
    # A -99 that a comparison has taken for an amount would go unseen in the rows that remain.
    for name in {find_column(c.column, table.columns) for c in conditions if "=" != c.sign != "!="}:
        _speak_of_sentinels(part, name, table, options, among=~keep)
    ids, left_out = _ids(table, options), set()
    if len(ids):
        left_out = {spelling(each) for each in set(ids[~keep].dropna()) - set(ids[keep])}
    if left_out and len(left_out) < np.sum(~keep):
        note += f" Of the {ids.nunique()} patients, {len(left_out)} have no such row."
    chosen = {"notes": [note], "left_out": left_out, "filtered": filtered}
    return table.subset(np.flatnonzero(keep).tolist()), chosen


def _interpreted(table: RawTable, options: Options, only: Iterable[str] | None = None) -> Part:
    notation = Notation.of(table.sample, table.delimiter)
    read = {name: interpret(name, table, notation, options) for name in only or table.columns}
    frame = pd.DataFrame(
        {name: values for name, (values, _) in read.items()}, pd.RangeIndex(len(table.lines))
    )
    frame.index = pd.Index(table.lines, name=table.unit)
    about = {
        name: Metadata(
            labels,
            exact=is_among(name, options.labels),
            factor=name in table.factors,
            precision=table.precisions.get(name),
            declared=table.declared.get(name),
        )
        for name, (_, labels) in read.items()
    }
    part = Part(frame, about, table.sheet)
    for name in () if only else read:
        _speak_of_sentinels(part, name, table, options)
    return part


def _speak_of_sentinels(
    part: Part, name: str, table: RawTable, options: Options, among: np.ndarray | None = None
) -> None:
    if part.frame[name].dtype.kind not in "if" or name == options.visit:
        return
    values, about = part.frame[name].to_numpy(float), part.about[name]
    where = f" of sheet {table.sheet!r}" if table.sheet else ""
    doubt = None
    if sentinel_doubt(name, values, part.rows, from_file=True):
        # A code that was recoded to, or that has a label in a category, is what it says.
        settled = [v for v in codes.rules_for(name, table, options).values() if type(v) is float]
        if about.labels.keys() >= set(part.frame[name].dropna().tolist()):
            settled += about.labels
        values = np.where(np.isin(values, settled), np.nan, values)
        doubt = sentinel_doubt(name, values, lambda mask: part.rows(mask) + where, from_file=True)
        about.doubt = doubt.finding if doubt else ""
    if doubt and (among is None or not sentinel_doubt(name, values[~among], str, from_file=True)):
        warn(doubt)


def _repeated_ids(table: RawTable, part: Part, returned: Sequence[str] | None) -> str:
    """Warn of an id that repeats, unless it was asked for, as a cluster is."""
    asked = set(map(normalised, returned or ()))
    for name, cells in table.ids.items():
        if normalised(name) not in asked:
            keys = {cell: _id_key(cell) for cell in set(cells)}
            ids = [keys[cell] for cell in cells]
            if doubt := repeat_doubt(name, ids, part.rows, columns=table.names):
                warn(doubt)
                return doubt.finding
    return ""


def _id_key(cell: Cell) -> str | None:
    tidy = codes.tidied(cell, {})
    return None if tidy is None else shown(tidy).upper()


def _by_patient(
    part: Part,
    table: RawTable,
    options: Options,
    returned: Sequence[str] | None,
    conditions: Sequence[where.Condition],
) -> Part:
    visit = options.visit if options.visit and is_among(options.visit, table.columns) else None
    if options.id is not None:
        layout.require_one_row_each(part, options.id, visit)
    if returned is None:
        return layout.paired(part, str(options.id), visit, None) if visit else part
    needed = [*returned, *(c.column for c in conditions if not is_among(c.column, table.columns))]
    local = table.local_names or {name: name for name in needed}
    names = {name: local[name] for name in needed if name in local}
    if visit:
        part = layout.paired(part, str(options.id), visit, list(names.values()))
    return part.named({new: old for new, old in names.items() if old in part.frame})


def _provenance(part: Part, repeats: str, weight: str) -> Provenance:
    about, frame = part.about, part.frame
    found = Provenance(
        rows=len(frame),
        notes=part.notes,
        filtered=part.filtered,
        weight=weight,
        declared={name: each.declared for name, each in about.items() if each.declared},
        repeats=repeats,
        doubts={name: each.doubt for name, each in about.items() if each.doubt is not None},
        exact=[name for name, each in about.items() if each.exact],
        factors=[name for name, each in about.items() if each.factor],
        precisions={name: each.precision for name, each in about.items() if each.precision},
    )
    for name, each in about.items():
        if each.labels:
            firsts = frame[name].dropna().drop_duplicates()
            rows = dict(zip(firsts.tolist(), firsts.index.tolist(), strict=True))
            entries = [[v, label.code, str(label), rows.get(v)] for v, label in each.labels.items()]
            others = [[v, v, "", row] for v, row in rows.items() if v not in each.labels]
            found.value_labels[name] = entries + others[:1]
    return found
