"""From the columns of a data frame to the fields of a trial."""

import dataclasses
import functools
from collections.abc import Iterable, Sequence, Set
from typing import Any

import numpy as np

from jaxtrials.data import doubts
from jaxtrials.data.arrays import AnyArray, as_numbers
from jaxtrials.data.columns import Columns
from jaxtrials.data.covariates import covariate, require_finite
from jaxtrials.data.errors import InputError, listing, warn
from jaxtrials.data.formula import Formula
from jaxtrials.data.labels import (
    Label,
    distinct,
    has_label,
    label_key,
    missing_in,
    numbered,
    spelled,
    unknown_label,
)
from jaxtrials.data.rules import OUTCOME_FIELDS, Rule, enforce
from jaxtrials.data.source import Source

_MEANING_OF_ONE = {
    "y": "the event",
    "event": "the event",
    "treated": "the new arm",
    "received": "the new treatment",
}


def read_fields(
    frame: Any,
    names: dict[str, str],
    covariates: str | Sequence[str] | None,
    arms: tuple[str | None, Any, Any],
    positive: Any,
    keep_lost: bool = False,
) -> tuple[dict[str, AnyArray], Source]:
    """Return the complete rows of the columns in `names`, by field, and what was left out.

    With `keep_lost`, rows that miss only the outcome stay, and the field "seen" marks the others.
    """
    columns, (arm, standard, new) = Columns(frame), arms
    many = isinstance(positive, Set) or np.ndim(positive) > 0
    events = list(positive) if many else [positive]
    formula = Formula(covariates) if covariates is not None and len(covariates) else None
    used = {name: columns.values(name, events if f == "y" else ()) for f, name in names.items()}
    used |= {name: columns.values(name) for name in formula.columns} if formula else {}
    fields = {field: used[name] for field, name in names.items()}
    source = columns.source

    wanted = np.ones(len(fields["y"]), bool)
    if arm is not None:
        if "treated" in names:
            raise InputError("Give either treated or arm, not both.")
        used[arm] = columns.labels(arm, (standard, new))
        in_standard, fields["treated"], labels = split_arms(used[arm], arm, standard, new, source)
        wanted = in_standard | fields["treated"] | missing_in(used[arm])
        source = dataclasses.replace(source, arms=labels)
    taken = names.get("received")
    if taken and standard is not None and (arm is None or used[taken].dtype == object):
        used[taken] = columns.labels(taken, (standard, new))
        had_standard, had_new, _ = split_arms(used[taken], taken, standard, new, source)
        other = ~had_standard & ~had_new & ~missing_in(used[taken]) & wanted
        remedy = f"Each patient took {standard} or the new treatment. Recode the rest."
        enforce([Rule(f"Column {taken!r}", other, "has a third treatment", remedy)], source)
        fields["received"] = had_new
    elif arm is None and (standard is not None or new is not None):
        raise InputError("standard and new are labels of a column; name it with arm (--arm).")

    outcomes = {names[field] for field in OUTCOME_FIELDS if field in names}
    seen, whole = _complete_rows(used, wanted, source)
    keep, source = seen, whole
    if keep_lost and (baseline := {n: v for n, v in used.items() if n not in outcomes}):
        keep, source = _complete_rows(baseline, wanted, columns.source)
        source = dataclasses.replace(source, arms=whole.arms)
    grouping = {names.get("cluster"), arm, taken}
    speak_doubts(columns, [name for name in used if name not in grouping], keep)
    _speak_of_layout(columns, {n: v for n, v in used.items() if n != arm}, names, keep)
    by_field = names if arm is None else names | {"treated": arm}
    source = dataclasses.replace(
        source,
        columns=tuple((field, str(name)) for field, name in by_field.items()),
        precision=columns.precision(names["x"]) if "x" in names else None,
    )
    rows = {field: seen if field in OUTCOME_FIELDS else keep for field in fields}
    fields = {field: values[rows[field]] for field, values in fields.items()}
    for field, name in names.items():
        if field == "cluster":
            fields[field] = numbered(fields[field])
        elif field == "y" and positive is not None:
            fields[field] = _events(columns, name, seen, events)
        elif field != "received" or standard is None:
            _speak_of_labels(columns, field, name, rows[field])
    if (keep != seen).any():
        # Any seen outcome holds a lost one's place.
        latest = np.maximum(np.cumsum(seen[keep]) - 1, 0)
        fields |= {f: fields[f][latest] for f in OUTCOME_FIELDS if f in fields}
        fields["seen"] = seen[keep]
    if formula:
        kept = {name: covariate(columns, name, keep, formula, source) for name in formula.columns}
        fields["covariates"], made, terms = formula.matrix(kept)
        require_finite(fields["covariates"], formula, source)
        source = dataclasses.replace(source, covariates=made, terms=terms, formula=formula)
    return fields, source.noting(*columns.provenance.notes, *columns.notes)


def _complete_rows(
    used: dict[str, AnyArray], wanted: AnyArray, source: Source
) -> tuple[AnyArray, Source]:
    """Return the wanted rows that miss no value, and a source that counts the others."""
    gaps = {name: missing_in(values) & wanted for name, values in used.items()}
    incomplete = functools.reduce(np.logical_or, gaps.values())
    missing = tuple((str(name), int(gap.sum())) for name, gap in gaps.items() if gap.any())
    keep = wanted & ~incomplete
    if not keep.any():
        counts = listing(f"{name!r} misses {count}" for name, count in missing)
        raise InputError(f"No complete row is left ({counts or 'no rows'}). Check the columns.")
    return keep, dataclasses.replace(
        source.subset(keep),
        missing=missing,
        n_dropped=int(incomplete.sum()),
        n_other_arms=int((~wanted).sum()),
    )


def split_arms(
    values: AnyArray, column: str, standard: Any, new: Any, source: Source
) -> tuple[AnyArray, AnyArray, tuple[str, str]]:
    """Return who is in the standard arm, who is in the new one, and the two labels."""
    blank = missing_in(values)
    if len(blank) and blank.all():
        raise InputError(f"Column {column!r} is blank in every row. {doubts.filling(column)}")
    if len(blank) and (doubt := doubts.block_doubt(column, blank, source.rows)):
        if (~blank).sum() == len(distinct(values)):
            raise InputError(str(doubt))
        warn(str(doubt))
    if standard is None:
        raise InputError(
            f"Say which label of column {column!r} is the standard arm, with standard= "
            f"(--standard). It holds {listing(map(repr, distinct(values)), 8)}."
        )
    in_standard = has_label(values, standard)
    if not in_standard.any():
        raise unknown_label(values, standard, column)
    if new is None:
        others = distinct(values[~in_standard])
        if len({label_key(label) for label in others}) != 1:
            raise InputError(
                f"Say which label of column {column!r} is the new arm, with new= (--new). "
                f"Besides the standard it holds {listing(map(repr, others), 8) or 'nothing'}."
            )
        new, in_new = others[0], ~in_standard & ~blank
    elif not (in_new := has_label(values, new)).any():
        raise unknown_label(values, new, column)
    if (in_new & in_standard).any():
        raise InputError(f"standard and new both name arm {new!r}. Give two different labels.")
    return in_standard, in_new, (_arm(values[in_standard], standard), _arm(values[in_new], new))


def _arm(values: AnyArray, typed: Any) -> str:
    if isinstance(values[0], Label):
        return values[0]
    return spelled(typed) if isinstance(typed, bool) else str(typed)


def _events(columns: Columns, name: str, keep: AnyArray, events: list[Any]) -> AnyArray:
    """Return where the outcome has one of the labels that count, and note which those are."""
    everyone = columns.labels(name, events)
    values = everyone[keep]
    labels = distinct(values)
    keys, counts = set(map(label_key, labels)), np.zeros(len(values), bool)
    if not events:
        raise InputError(f"positive is empty. Name a label of column {name!r}.")
    for event in events:
        found = has_label(everyone, event)
        # A yes that nobody had is not a misspelt label.
        if not found.any() and not (label_key(event) == 1 and keys == {0}):
            raise unknown_label(values, event, name)
        counts |= found[keep]
    if len(events) == 1 and len(keys) > 2:
        raise _more_than_two(name, values, counts, columns.source.subset(keep))
    yes, no = (
        listing(spelled(label, code=True) for label in distinct(values[side])) or "none"
        for side in (counts, ~counts)
    )
    columns.notes.append(f"In {name}, the event is {yes} (against {no}).")
    return counts


def _more_than_two(name: str, values: AnyArray, counts: AnyArray, source: Source) -> InputError:
    others = sorted(distinct(values[~counts]), key=lambda label: -(values == label).sum())
    rare = spelled(others[-1])
    return InputError(
        f"Column {name!r} (y) has more than two values: {listing(map(repr, distinct(values)), 8)}. "
        f"Say what each further one means, such as {others[-1]!r} in "
        f"{source.rows(values == others[-1])}: missing, with {doubts.as_missing(name, rare)}; no "
        f"event, with {doubts.as_recoded(name, rare, str(spelled(others[0])))}; or an event too, "
        "with a list for positive= (repeat --positive), when all the rest count as no event."
    )


def speak_doubts(columns: Columns, names: Iterable[str], keep: AnyArray) -> None:
    """Warn of codes for missing among the numbers, unless `read_table` has, and note them."""
    origin = columns.provenance
    for name in names:
        values, rows = columns.values(name), columns.source.rows
        if values.dtype == object:
            try:
                values = as_numbers(values, name, rows)
            except InputError:
                continue  # Labels, or text that will be refused in its own words.
        doubt = doubts.sentinel_doubt(name, np.where(keep, values, np.nan), rows)
        spoken = origin.doubts.get(columns.find(name))
        if spoken is None:
            columns.speak(doubt)
        elif doubt and spoken:
            columns.notes.append(spoken)


def _speak_of_layout(
    columns: Columns, used: dict[str, AnyArray], names: dict[str, str], keep: AnyArray
) -> None:
    """Warn of labels written once for a block, and of patients who have several rows."""
    source, origin = columns.source, columns.provenance
    if "cluster" not in names and origin.repeats:
        columns.notes.append(origin.repeats)
    for name, values in used.items():
        if name != names["y"] and (values.dtype == object or name == names.get("cluster")):
            columns.speak(doubts.block_doubt(name, missing_in(values), source.rows))
    if "cluster" not in names and not origin.rows:
        taken = set(map(columns.find, used))
        for name in filter(doubts.looks_like_id, columns.names):
            if name not in taken:
                ids = [None if each != each else each for each in columns[name][keep].tolist()]
                columns.speak(doubts.repeat_doubt(name, ids, source.subset(keep).rows))


def _speak_of_labels(columns: Columns, field: str, name: str, keep: AnyArray) -> None:
    """Say which label counts as 1, or warn that a category's codes are taken as amounts."""
    labels, levels = columns.value_labels(name), distinct(columns[name][keep])
    if not labels or not set(levels) <= labels.keys() or isinstance(levels[0], str):
        return
    if set(levels) <= {0, 1}:
        if (role := _MEANING_OF_ONE.get(field)) and 1 in labels:
            columns.notes.append(f"In {name}, {role} is {spelled(labels[1], code=True)}.")
        return
    recoding = doubts.as_recoded(name, spelled(labels[min(levels)].code), spelled(min(levels)))
    events = "name the event with positive= (--positive)"
    instead = events if field == "y" else "choose another column"
    finding = (
        f"Column {name!r} ({field}) is a category, with a label for every code "
        f"({listing((repr(labels[level]) for level in sorted(levels)), 8)}), but its codes are "
        "used as amounts."
    )
    remedy = f"If that is not meant, {instead}; if it is, say so with {recoding}."
    columns.speak(doubts.Doubt(finding, remedy))
