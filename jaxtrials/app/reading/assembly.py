"""From the cells of a file to the frame: fill down, choose rows, interpret, pair and join."""

import dataclasses
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxtrials.app.reading import codes, where
from jaxtrials.app.reading.column import interpret
from jaxtrials.app.reading.grid import squeezed
from jaxtrials.app.reading.request import Metadata, Options, RawTable, naming_sheet, skipping, stem
from jaxtrials.data import Doubt, InputError, Source, listing, warn
from jaxtrials.data.arrays import is_missing
from jaxtrials.data.cells import Cell, is_among, normalised, shown, spelling
from jaxtrials.data.columns import Provenance
from jaxtrials.data.doubts import filling, repeat_doubt, sentinel_doubt
from jaxtrials.data.labels import distinct, find_column, meant_by, spelled
from jaxtrials.data.numerals import Notation

_MANY_REPEATS = 0.1  # More than a few slips in typing.
_PATIENT = "patient id"
# REDCap names an event week_12_arm_2, or with labels "Week 12 (Arm 2: Drug)".
_is_redcap_event = re.compile(r"(?P<visit>.+?)(?:_arm_| \(Arm )(?P<arm>\d+(?:: .+?)?)\)?").fullmatch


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
        elsewhere = [each.column for each in conditions if each not in own]
        needed = None if returned is None else [*returned, *elsewhere]
        with naming_sheet(table.sheet):
            kept, chosen = _chosen_rows(table, options, own)
            part = dataclasses.replace(_interpreted(kept, options), **chosen)
            if options.id is None:
                repeats = _repeated_ids(kept, part, returned)
            parts.append(_by_patient(part, table, options, needed))
    whole = parts[0]
    if len(parts) > 1:
        whole = _joined(parts, next(filter(options.is_id, whole.frame.columns)))
    if late:
        columns = {each.column: whole.labelled(each.column) for each in late}
        keep, note, filtered = where.chosen(late, columns, whole.rows)
        whole.filtered += filtered
        whole = dataclasses.replace(whole, frame=whole.frame[keep], notes=[*whole.notes, note])
    if returned is not None:
        whole = whole.named({name: name for name in returned if name in whole.frame})
    if options.skip_lines:
        skipped = listing(sorted(options.skip_lines))
        whole.notes.append(f"These {tables[0].unit}s were skipped: {skipped}.")
    return whole.frame, _provenance(whole, repeats, tables[0].weight)


def _filled_down(table: RawTable, options: Options) -> RawTable:
    """Give blanks the value above. Where patients have several rows, it must be their own."""
    columns = dict(table.columns)
    named = [name for name in columns if is_among(name, options.fill_down)]
    for name in sorted(named, key=options.is_id, reverse=True):
        cells = pd.Series([cell if shown(cell) else None for cell in columns[name]], dtype=object)
        places = pd.Series(np.where(cells.notna(), cells.index, np.nan))
        ids = _ids(dataclasses.replace(table, columns=columns), options, name)
        above = places.ffill()
        count = above.count() - places.count()
        if ids.dropna().duplicated().mean() > _MANY_REPEATS:
            above = places.groupby(ids.ffill()).ffill()
        elif len(ids) and 0 < count < places.count():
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
    columns, about = {}, {}
    for name in only or table.columns:
        columns[name], labels = interpret(name, table, notation, options)
        stored, exact = table.about.get(name, Metadata()), is_among(name, options.labels)
        about[name] = dataclasses.replace(stored, labels=labels, exact=exact)
    frame = pd.DataFrame(columns, pd.RangeIndex(len(table.lines)))
    part = Part(frame.set_axis(pd.Index(table.lines, name=table.unit)), about, table.sheet)
    for name in () if only else columns:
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


def _by_patient(part: Part, table: RawTable, options: Options, needed: list[str] | None) -> Part:
    visit = options.visit if options.visit and is_among(options.visit, table.columns) else None
    if options.id is not None:
        _require_one_row_each(part, options.id, visit)
    if needed is None:
        return _paired(part, str(options.id), visit, None) if visit else part
    local = table.local_names or {name: name for name in needed}
    names = {name: local[name] for name in needed if name in local}
    if visit:
        part = _paired(part, str(options.id), visit, list(names.values()))
    return part.named({new: old for new, old in names.items() if old in part.frame})


def _require_one_row_each(part: Part, id: str, visit: str | None) -> None:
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
        remedy = "If the rows are different tests,"
        if not visit:
            remedy = "If each row is a visit, name their column with visit= (--visit COLUMN) to "
            remedy += "pair them, or"
        within = f" at {visit} {part.labelled(visit)[twins][0]!r}" if visit else ""
        raise InputError(
            f"Column {keys[0]!r} has the id {repeated.iloc[0, 0]!r}{within} on {part.rows(twins)} "
            f"(repeats in all: {len(repeated)}). Correct it, or leave one out with "
            f"{skipping(int(lines[twins][1]))}. {remedy} choose one with where= "
            "(--where COLUMN=VALUE)."
        )


def _paired(part: Part, id: str, visit: str, wanted: Sequence[str] | None) -> Part:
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


def _joined(parts: Sequence[Part], id: str) -> Part:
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
            finding = f"Sheet {part.sheet!r} lacks {len(absent)} of the {len(ids)} patients ({id} "
            finding += f"{listing(absent)}), so its columns are missing for them."
            warn(Doubt(finding, "If they are there, write their ids alike on every sheet."))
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
