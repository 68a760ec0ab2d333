"""From the columns of a data frame to the fields of a trial."""

import dataclasses
from collections.abc import Sequence, Set
from typing import Any

import numpy as np

from jaxtrials.data import doubts
from jaxtrials.data.allocation import Allocation
from jaxtrials.data.arrays import AnyArray, as_numbers, is_traced
from jaxtrials.data.columns import Columns
from jaxtrials.data.covariates import covariate, require_finite
from jaxtrials.data.errors import Doubt, InputError, listing
from jaxtrials.data.flow import EARLIER, OTHER, set_aside, uncounted
from jaxtrials.data.formula import Formula
from jaxtrials.data.frame_doubts import (
    speak_doubts,
    speak_of_blanks,
    speak_of_labels,
    speak_of_layout,
)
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
from jaxtrials.data.rules import NO_OTHER_TREATMENT, OUTCOME_FIELDS, Rule, enforce
from jaxtrials.data.source import Source


def read_fields(
    frame: Any,
    names: dict[str, str],
    covariates: str | Sequence[str] | None,
    arms: tuple[str | None, Any, Any],
    positive: Any,
    allocation: Any,
    is_censoring: bool,
    keep_lost: bool,
) -> tuple[dict[str, AnyArray], Source]:
    """Return the complete rows of the columns in `names`, by field, and what was left out.

    With `is_censoring`, 0 is the event. With `keep_lost`, rows that miss only what was to follow
    treatment stay, and the field "seen" marks the others.
    """
    columns, (arm, standard, new) = Columns(frame), arms
    many = isinstance(positive, Set) or np.ndim(positive) > 0
    events = list(positive) if many else [positive]
    formula = Formula(covariates) if covariates is not None and len(covariates) else None
    labels = {"y": events, "received": (standard, new)}
    used = {name: columns.values(name, labels.get(f, ())) for f, name in names.items()}
    used |= {name: columns.values(name) for name in formula.columns} if formula else {}
    fields, taken = {field: used[name] for field, name in names.items()}, names.get("received")
    groups, source, filters = _groups(columns, names, allocation), columns.source, {}
    if arm is not None:
        if "treated" in names:
            raise InputError("Give either treated or arm, not both.")
        used[arm] = columns.labels(arm, (standard, new))
        in_standard, fields["treated"], found = split_arms(columns, arm, standard, new)
        other = ~(in_standard | fields["treated"] | missing_in(used[arm]))
        # A file's own labels go by their text, since another column may code them otherwise.
        standard, new = (
            f if type(f) is Label or t is None else t for f, t in zip(found, arms[1:], strict=True)
        )
        problem = "does not give the standard treatment to the earlier cohort"
        wrong = (groups == EARLIER) & (other | fields["treated"])
        enforce([Rule(f"Column {arm!r}", wrong, problem, NO_OTHER_TREATMENT)], source)
        groups = np.select([groups == EARLIER, in_standard, fields["treated"]], [2, 0, 1], OTHER)
        filters["filtered", "another arm"] = other
        source = dataclasses.replace(source, arms=found, n_other_arms=int(other.sum()))
    elif (standard is not None and not taken) or (standard is None and new is not None):
        raise InputError("standard and new are labels of a column; name it with arm (--arm).")
    for name in filter(None, map(names.get, ("weights", "sampling_weights"))):
        filters["filtered", f"{name} is 0"] = columns.numbers(name) == 0
    wanted = set_aside(filters, groups)[0]
    # The earlier cohort had the standard treatment, and need not say so.
    gaps = {
        n: missing_in(v) & ((groups != EARLIER) | (n not in (arm, taken))) for n, v in used.items()
    }
    outcomes = {names[field] for field in OUTCOME_FIELDS if field in names}
    keep, seen, source = _complete_rows(columns, source, filters, gaps, outcomes, groups, keep_lost)
    for name in [name for name in used if name != arm and (wanted != seen).any()]:
        known = wanted & ~missing_in(used[name])
        speak_of_blanks(
            columns,
            name,
            used[name][known],
            gaps[name] & wanted,
            positive is not None and name == names["y"],
        )
        columns.speak(doubts.vanishing_doubt(name, used[name][known], ~keep[known], groups[known]))
    if taken:
        took = _received(columns, taken, (standard, new), wanted, groups, has_arm=arm is not None)
        fields["received"] = np.where(missing_in(used[taken]), 0, took)
    speak_doubts(columns, [n for n in used if n not in (names.get("cluster"), arm, taken)], keep)
    speak_of_layout(columns, {n: v for n, v in used.items() if n != arm}, names, keep)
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
        elif field == "event" and is_censoring:
            fields[field] = (
                as_numbers(fields[field], f"Column {name!r}", columns.source.subset(seen).rows) == 0
            )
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
    columns: Columns,
    source: Source,
    filters: dict[tuple[str, str], AnyArray],
    gaps: dict[str, AnyArray],
    outcomes: set[str],
    groups: AnyArray,
    keep_lost: bool,
) -> tuple[AnyArray, AnyArray, Source]:
    """Return the rows to keep, those of them with an outcome, and a source that counts the rest."""
    wanted = set_aside(filters, groups)[0]
    dropped, lost = (
        {
            (step, f"no value of {n}"): gap
            for n, gap in gaps.items()
            if (n in outcomes) == is_outcome
        }
        for step, is_outcome in (("dropped", False), ("lost", True))
    )
    keep, steps = set_aside(filters | dropped | ({} if keep_lost else lost), groups)
    has_outcome = set_aside(lost, groups)[0]
    counts = {n: int((gap & wanted).sum()) for n, gap in gaps.items()}
    if not (keep & has_outcome).any():
        missed = listing(f"{name!r} misses {count}" for name, count in counts.items() if count)
        raise InputError(f"No complete row is left ({missed or 'no rows'}). Check the columns.")
    absent = wanted & ~has_outcome
    if keep_lost and (unweighted := (absent & ~keep).sum()) > absent.sum() / 5:
        finding = (
            f"Of the {absent.sum()} rows with no outcome, {unweighted} lack another value too and "
            "are dropped, and nobody is weighted to stand for them."
        )
        columns.speak(
            Doubt(finding, "Fill in those values, or leave that column out.", "unweighted_loss")
        )
    source = dataclasses.replace(
        source.subset(keep),
        missing=tuple(
            (str(n), c) for n, c in counts.items() if c and not (keep_lost and n in outcomes)
        ),
        n_dropped=int((wanted & ~keep).sum()),
        left_out=(*(uncounted("filtered", *each) for each in columns.provenance.filtered), *steps),
    )
    return keep, keep & has_outcome, source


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
