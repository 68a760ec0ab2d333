"""From the columns of a data frame to the fields of a trial, and what is doubtful in them."""

import dataclasses
from collections.abc import Iterable, Sequence, Set
from typing import Any

import numpy as np

from jaxtrials.data import doubts
from jaxtrials.data.allocation import Allocation
from jaxtrials.data.arrays import AnyArray, as_numbers, is_traced
from jaxtrials.data.columns import Columns
from jaxtrials.data.covariates import covariate, require_finite
from jaxtrials.data.errors import Doubt, InputError, listing, option
from jaxtrials.data.formula import Formula
from jaxtrials.data.labels import Label, distinct, holds, label_key, missing_in, numbered, spelled
from jaxtrials.data.rules import NO_OTHER_TREATMENT, OUTCOME_FIELDS, Rule, enforce
from jaxtrials.data.source import EARLIER, OTHER, Source, Tally, uncounted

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
    allocation: Any,
    censored: str | None,
    keep_lost: bool,
) -> tuple[dict[str, AnyArray], Source]:
    """Return the complete rows of the columns in `names`, by field, and what was left out.

    With `censored`, 0 is the event. With `keep_lost`, rows that miss only what was to follow
    treatment stay, and the field "seen" marks the others.
    """
    columns, (arm, standard, new), is_censoring = Columns(frame), arms, censored is not None
    many = isinstance(positive, Set) or np.ndim(positive) > 0
    events = list(positive) if many else [positive]
    formula = Formula(covariates) if covariates is not None and len(covariates) else None
    labels = {"y": events, "received": (standard, new)}
    used = {name: columns.values(name, labels.get(f, ())) for f, name in names.items()}
    used |= {name: columns.values(name) for name in formula.columns} if formula else {}
    fields, taken = {field: used[name] for field, name in names.items()}, names.get("received")
    filtered = (uncounted("filtered", *each) for each in columns.provenance.filtered)
    tally = Tally(_groups(columns, names, allocation), filtered)
    is_earlier = tally.groups == EARLIER
    of_arms: dict[str, Any] = {}
    if arm is not None:
        if "treated" in names:
            raise InputError("Give either treated or arm, not both.")
        used[arm] = columns.labels(arm, (standard, new))
        in_standard, fields["treated"], found = split_arms(columns, arm, standard, new)
        other = ~(in_standard | fields["treated"] | missing_in(used[arm]))
        # A file's own labels go by their text, since another column may code them otherwise.
        pairs = zip(found, (standard, new), strict=True)
        standard, new = (f if type(f) is Label or t is None else t for f, t in pairs)
        problem = "does not give the standard treatment to the earlier cohort"
        wrong = is_earlier & (other | fields["treated"])
        enforce([Rule(f"Column {arm!r}", wrong, problem, NO_OTHER_TREATMENT)], columns.source)
        tally.groups = np.select([is_earlier, in_standard, fields["treated"]], [2, 0, 1], OTHER)
        tally.set_aside("filtered", "another arm", other)
        of_arms = {"arms": found, "n_other_arms": int(other.sum())}
    elif (standard is not None and not taken) or (standard is None and new is not None):
        raise InputError("standard and new are labels of a column; name it with arm (--arm).")
    for name in filter(None, map(names.get, ("weights", "sampling_weights"))):
        tally.set_aside("filtered", f"{name} is 0", columns.numbers(name) == 0)
    wanted, groups = tally.left, tally.groups
    # The earlier cohort had the standard treatment, and need not say so.
    asked = dict.fromkeys((arm, taken), wanted & ~is_earlier)
    gaps = {name: missing_in(values) & asked.get(name, wanted) for name, values in used.items()}
    outcomes = {names[field] for field in OUTCOME_FIELDS if field in names}
    keep, seen, source = _complete_rows(columns, tally, gaps, outcomes, keep_lost)
    for name in [name for name in used if name != arm and (wanted != seen).any()]:
        known = wanted & ~missing_in(used[name])
        is_event = positive is not None and name == names["y"]
        speak_of_blanks(columns, name, used[name][known], gaps[name], is_event)
        columns.speak(doubts.vanishing_doubt(name, used[name][known], ~keep[known], groups[known]))
    if taken:
        took = _received(columns, taken, (standard, new), wanted, groups, has_arm=arm is not None)
        fields["received"] = np.where(missing_in(used[taken]), 0, took)
    measured = [name for name in used if name not in (names.get("cluster"), arm, taken)]
    speak_doubts(columns, measured, keep)
    speak_of_layout(columns, {n: v for n, v in used.items() if n != arm}, names, keep)
    by_field = names if arm is None else names | {"treated": arm}
    named = tuple((field, str(name)) for field, name in by_field.items())
    precision = columns.precision(names["x"]) if "x" in names else None
    source = dataclasses.replace(source, columns=named, precision=precision, **of_arms)
    rows = {field: seen if field in OUTCOME_FIELDS else keep for field in fields}
    fields = {field: values[rows[field]] for field, values in fields.items()}
    for field, name in names.items():
        if field == "cluster":
            fields[field] = numbered(fields[field])
        elif field == "y" and positive is not None:
            fields[field] = _events(columns, name, seen, events)
        elif field == "event" and is_censoring:
            codes = as_numbers(fields[field], f"Column {name!r}", columns.source.subset(seen).rows)
            fields[field] = codes == 0
            columns.notes.append(f"In {name}, 0 is an event and any other code is censored.")
        elif field != "received" or standard is None:
            speak_of_labels(columns, field, name, rows[field])
    if "event" in names:
        label = columns.value_labels(names["event"]).get(int(not is_censoring))
        columns.speak(doubts.censoring_doubt(names["event"], label, is_censoring))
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
    return fields, columns.described(source)


def _groups(columns: Columns, names: dict[str, str], allocation: Any) -> AnyArray:
    """Return each row's place in `flow.GROUPS`, as far as it is known without a column of arms."""
    arms: AnyArray = np.full(columns.n_rows, np.nan)
    if "treated" in names:
        arms = columns.numbers(names["treated"])
    elif "x" in names and type(allocation) is Allocation and not is_traced(allocation):
        x = allocation.snapped(columns.numbers(names["x"]), columns.precision(names["x"]))
        arms = np.where(np.isnan(x), x, allocation.compares(x))
    is_earlier = "earlier" in names and columns.numbers(names["earlier"]) == 1
    return np.select([is_earlier, arms == 0, arms == 1], [EARLIER, 0, 1], OTHER)


def _complete_rows(
    columns: Columns, tally: Tally, gaps: dict[str, AnyArray], outcomes: set[str], keep_lost: bool
) -> tuple[AnyArray, AnyArray, Source]:
    """Return the rows to keep, those of them with an outcome, and a source that counts the rest."""
    needed = [name for name in gaps if not (keep_lost and name in outcomes)]
    wanted, absent = tally.left, np.any([gaps[name] for name in outcomes], axis=0)
    for name in sorted(needed, key=lambda name: name in outcomes):  # Outcomes last.
        step = "lost" if name in outcomes else "dropped"
        tally.set_aside(step, f"no value of {name}", gaps[name])
    keep, counts = tally.left, {name: int(gap.sum()) for name, gap in gaps.items()}
    if not (keep & ~absent).any():
        missed = listing(f"{name!r} misses {count}" for name, count in counts.items() if count)
        raise InputError(f"No complete row is left ({missed or 'no rows'}). Check the columns.")
    if keep_lost and (unweighted := (absent & ~keep).sum()) > absent.sum() / 5:
        finding = (
            f"Of the {absent.sum()} rows with no outcome, {unweighted} lack another value too and "
            "are dropped, and nobody is weighted to stand for them."
        )
        remedy = "Fill in those values, or leave that column out."
        columns.speak(Doubt(finding, remedy, "unweighted_loss"))
    source = dataclasses.replace(
        columns.source.subset(keep),
        missing=tuple((str(name), counts[name]) for name in needed if counts[name]),
        n_dropped=int((wanted & ~keep).sum()),
        left_out=tuple(tally.steps),
    )
    return keep, keep & ~absent, source


def _received(
    columns: Columns, name: str, arms: Any, wanted: AnyArray, groups: AnyArray, *, has_arm: bool
) -> AnyArray:
    """Return who took the new treatment: by the arms' labels, or else where it is 1 or yes."""
    if arms[0] is None:
        return columns.values(name)
    values, as_flag = columns.labels(name, arms), columns.numbers(name)
    known = wanted & ~missing_in(values)
    is_flag = np.isin(as_flag[known], (0, 1)).all()
    if not columns.value_labels(name) and not np.isnan(as_flag).all():
        arms = [getattr(label, "code", label) for label in arms]
    try:
        had_standard, had_new, _ = split_arms(columns, name, *arms)
        remedy = f"Each patient took {arms[0]} or the new treatment. Recode the rest."
        third = known & ~had_standard & ~had_new
        enforce([Rule(f"Column {name!r}", third, "has a third treatment", remedy)], columns.source)
    except InputError:
        if is_flag and has_arm:
            return as_flag
        raise
    if is_flag and (as_flag != had_new)[known].any():  # The standard arm is coded 1.
        standard, new = (known & (groups == arm) for arm in (0, 1))
        if had_new[new].sum() * standard.sum() < had_new[standard].sum() * new.sum():
            finding = (
                f"In {name}, 1 is read as the new treatment, though it is the standard arm's code. "
                "Otherwise the new arm would have taken it less often than the standard arm."
            )
            columns.speak(Doubt(finding, "Recode it with the arms' own codes to be sure."))
            return as_flag
    return had_new


def split_arms(
    columns: Columns, column: str, standard: Any, new: Any
) -> tuple[AnyArray, AnyArray, tuple[str, str]]:
    """Return who is in the standard arm, who is in the new one, and the two labels."""
    values = columns.labels(column, (standard, new))
    blank = missing_in(values)
    if len(blank) and blank.all():
        raise InputError(f"Column {column!r} is blank in every row. {doubts.filling(column)}")
    if len(blank) and (doubt := doubts.block_doubt(column, blank, columns.source.rows)):
        if (~blank).sum() == len(distinct(values)):
            raise InputError(str(doubt))
        columns.speak(doubt)
    if standard is None:
        raise InputError(
            f"Say which label of column {column!r} is the standard arm, with standard= "
            f"(--standard). It holds {listing(map(repr, distinct(values)), 8)}."
        )
    if not (in_standard := holds(values, standard)).any():
        raise _unknown_label(values, standard, column)
    if new is None:
        others = distinct(values[~in_standard])
        if len({label_key(label) for label in others}) != 1:
            raise InputError(
                f"Say which label of column {column!r} is the new arm, with new= (--new). "
                f"Besides the standard it holds {listing(map(repr, others), 8) or 'nothing'}."
            )
        new, in_new = others[0], ~in_standard & ~blank
    elif not (in_new := holds(values, new)).any():
        raise _unknown_label(values, new, column)
    if (in_new & in_standard).any():
        raise InputError(f"standard and new both name arm {new!r}. Give two different labels.")
    return in_standard, in_new, (_arm(values[in_standard], standard), _arm(values[in_new], new))


def _unknown_label(values: AnyArray, label: Any, column: str) -> InputError:
    """Return the error for a label that a column does not hold."""
    found = listing(map(repr, distinct(values)), 8)
    return InputError(f"Column {column!r} has no value {label!r}. Choose from {found}.")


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
        found = holds(everyone, event)
        # A yes that nobody had is not a misspelt label.
        if not found.any() and not (label_key(event) == 1 and keys == {0}):
            raise _unknown_label(values, event, name)
        counts |= found[keep]
    if len(events) == 1 and len(keys) > 2:
        others = sorted(distinct(values[~counts]), key=lambda label: -(values == label).sum())
        rare, rows = spelled(others[-1]), columns.source.subset(keep).rows(values == others[-1])
        raise InputError(
            f"Column {name!r} (y) has more than two values: {listing(map(repr, labels), 8)}. "
            f"Say what each further one means, such as {others[-1]!r} in {rows}: missing, with "
            f"{doubts.as_missing(name, rare)}; no event, with "
            f"{doubts.as_recoded(name, rare, str(spelled(others[0])))}; or an event too, with a "
            "list for positive= (repeat --positive), when all the rest count as no event."
        )
    yes, no = (
        listing(spelled(label, code=True) for label in distinct(values[side])) or "none"
        for side in (counts, ~counts)
    )
    columns.notes.append(f"In {name}, the event is {yes} (against {no}).")
    return counts


def speak_doubts(columns: Columns, names: Iterable[str], keep: AnyArray) -> None:
    """Warn of codes for missing among the numbers, unless `read_table` has, and note them."""
    for name in names:
        values = np.where(keep, columns.numbers(name), np.nan)
        spoken, rows = columns.provenance.doubts.get(columns.find(name)), columns.source.rows
        doubt = doubts.sentinel_doubt(name, values, rows, from_file=spoken is not None)
        if spoken is None:
            columns.speak(doubt)
        elif doubt and spoken:
            columns.doubts.append(doubt._replace(finding=spoken))


def speak_of_layout(
    columns: Columns, used: dict[str, AnyArray], names: dict[str, str], keep: AnyArray
) -> None:
    """Warn of labels written once for a block, patients with several rows, and idle weights."""
    source, origin = columns.source, columns.provenance
    if "cluster" not in names and origin.repeats:
        remedy = "Keep one row for each, or give cluster= (--cluster)."
        columns.doubts.append(Doubt(origin.repeats, remedy, "repeated_id"))
    if origin.weight and not names.keys() & {"weights", "sampling_weights"}:
        finding = f"The file weights its rows by {origin.weight!r}, and this analysis does not."
        remedy = "Give it as weights= (--weights) if it counts patients, or as sampling_weights=."
        columns.speak(Doubt(finding, remedy, "unused_column"))
    for name, values in used.items():
        if name != names["y"] and (values.dtype == object or name == names.get("cluster")):
            columns.speak(doubts.block_doubt(name, missing_in(values), source.rows))
    if "cluster" not in names and not origin.rows:
        taken = set(map(columns.find, used))
        for name in filter(doubts.looks_like_id, columns.names):
            if name not in taken:
                ids = [None if each != each else each for each in columns[name][keep].tolist()]
                columns.speak(doubts.repeat_doubt(name, ids, source.subset(keep).rows))


def speak_of_labels(columns: Columns, field: str, name: str, keep: AnyArray) -> None:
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
    columns.speak(Doubt(finding, remedy))


def speak_of_blanks(
    columns: Columns, name: str, values: AnyArray, blank: AnyArray, is_event: bool
) -> None:
    """Speak of a column such as Y or blank, in which a blank is likely to be the other answer."""
    if blank.any() and len(values) and (values == values[0]).all():
        only = values[:1].tolist()[0]
        other = "N" if isinstance(only, str) else "no" if only is True else "0"
        doubt = Doubt(
            f"Column {name!r} holds only {only!r}, and is blank in {blank.sum()} rows.",
            f"If a blank is the other answer, fill it in by {doubts.as_recoded(name, '', other)} "
            f"when the file is read. If it is missing, give {option('where', f'{name}!=')}.",
            "kind_missing",
        )
        if is_event:
            raise InputError(str(doubt))
        columns.speak(doubt)
