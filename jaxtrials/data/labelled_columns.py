"""Reading columns of labels: the arm, the treatment received, and the outcomes that are events."""

from typing import Any

import numpy as np

from jaxtrials.data import doubts
from jaxtrials.data.arrays import AnyArray
from jaxtrials.data.columns import Columns
from jaxtrials.data.errors import Doubt, InputError, listing
from jaxtrials.data.labels import Label, distinct, holds, label_key, missing_in, spelled
from jaxtrials.data.patients import NEW, STANDARD
from jaxtrials.data.rules import Rule, enforce


def split_arms(
    columns: Columns, column: str, standard: Any, new: Any
) -> tuple[AnyArray, AnyArray, tuple[str, str]]:
    """Return who is in the standard arm, who is in the new one, and the two labels."""
    values = columns.labels(column, (standard, new))
    _check_blank_arms(columns, column, values)

    if standard is None:
        raise InputError(
            f"Say which label of column {column!r} is the standard arm, with standard= "
            f"(--standard). It holds {listing(map(repr, distinct(values)), 8)}."
        )
    in_standard = _rows_with_label(values, standard, column)

    if new is None:
        new = _only_other_label(values[~in_standard], column)
        in_new = ~in_standard & ~missing_in(values)
    else:
        in_new = _rows_with_label(values, new, column)
    if (in_new & in_standard).any():
        raise InputError(f"standard and new both name arm {new!r}. Give two different labels.")

    standard_label = _arm_label(values[in_standard], standard)
    new_label = _arm_label(values[in_new], new)
    return in_standard, in_new, (standard_label, new_label)


def _check_blank_arms(columns: Columns, column: str, values: AnyArray) -> None:
    """Refuse, or warn of, a column of arms that seems to need filling down."""
    blank = missing_in(values)
    if not len(blank):
        return
    if blank.all():
        raise InputError(
            f"Column {column!r} is blank in every row. {doubts.fill_down_remedy(column)}"
        )

    doubt = doubts.block_doubt(column, blank, columns.source.rows)
    if not doubt:
        return
    each_is_written_once = (~blank).sum() == len(distinct(values))
    if each_is_written_once:
        raise InputError(str(doubt))
    columns.warn(doubt)


def _rows_with_label(values: AnyArray, label: Any, column: str) -> AnyArray:
    """Return where a column holds a label, which it must do somewhere."""
    rows = holds(values, label)
    if not rows.any():
        raise _unknown_label(values, label, column)
    return rows


def _only_other_label(values: AnyArray, column: str) -> Any:
    """Return the one label among the `values` outside the standard arm."""
    others = distinct(values)
    if len({label_key(label) for label in others}) != 1:
        raise InputError(
            f"Say which label of column {column!r} is the new arm, with new= (--new). "
            f"Besides the standard it holds {listing(map(repr, others), 8) or 'nothing'}."
        )
    return others[0]


def _unknown_label(values: AnyArray, label: Any, column: str) -> InputError:
    """Return the error for a label that a column does not hold."""
    choices = listing(map(repr, distinct(values)), 8)
    return InputError(f"Column {column!r} has no value {label!r}. Choose from {choices}.")


def _arm_label(values: AnyArray, typed: Any) -> str:
    """Return what results call an arm: the file's value label, or else what the user typed."""
    if isinstance(values[0], Label):
        return values[0]
    return spelled(typed) if isinstance(typed, bool) else str(typed)


def took_new_treatment(
    columns: Columns,
    name: str,
    *,
    standard: Any,
    new: Any,
    wanted: AnyArray,
    groups: AnyArray,
    has_arm: bool,
) -> AnyArray:
    """Return who took the new treatment: by the arms' labels, or else where it is 1 or yes.

    Only the `wanted` rows are checked. `groups` gives each row's place in `source.GROUPS`, and
    `has_arm` says whether the labels are those of a column of arms.
    """
    if standard is None:
        return columns.values(name)

    labels = columns.labels(name, (standard, new))
    numbers = columns.numbers(name)
    known = wanted & ~missing_in(labels)
    is_indicator = np.isin(numbers[known], (0, 1)).all()

    holds_bare_codes = not columns.value_labels(name) and not np.isnan(numbers).all()
    if holds_bare_codes:
        standard = getattr(standard, "code", standard)
        new = getattr(new, "code", new)

    try:
        took_standard, took_new, _ = split_arms(columns, name, standard, new)
        has_two_treatments = Rule(
            field=f"Column {name!r}",
            broken=known & ~took_standard & ~took_new,
            problem="has a third treatment",
            remedy=f"Each patient took {standard} or the new treatment. Recode the rest.",
        )
        enforce([has_two_treatments], columns.source)
    except InputError:
        if is_indicator and has_arm:
            return numbers
        raise

    standard_is_coded_one = is_indicator and (numbers != took_new)[known].any()
    if standard_is_coded_one and _uptake_is_reversed(took_new[known], groups[known]):
        finding = (
            f"In {name}, 1 is read as the new treatment, though it is the standard arm's code. "
            "Otherwise the new arm would have taken it less often than the standard arm."
        )
        remedy = "Recode it with the arms' own codes to be sure."
        columns.warn(Doubt(finding=finding, remedy=remedy))
        return numbers
    return took_new


def _uptake_is_reversed(took_new: AnyArray, groups: AnyArray) -> bool:
    """Return whether the new arm took the new treatment less often than the standard arm."""
    in_standard = groups == STANDARD
    in_new = groups == NEW
    # The two proportions are cross-multiplied, since an arm may be empty.
    return took_new[in_new].sum() * in_standard.sum() < took_new[in_standard].sum() * in_new.sum()


def had_event(columns: Columns, name: str, keep: AnyArray, events: list[Any]) -> AnyArray:
    """Return which kept rows have one of the labels `events`, and note which labels those are."""
    all_values = columns.labels(name, events)
    values = all_values[keep]
    label_keys = {label_key(label) for label in distinct(values)}
    if not events:
        raise InputError(f"positive is empty. Name a label of column {name!r}.")

    is_event = np.zeros(len(values), bool)
    for event in events:
        has_label = holds(all_values, event)
        # In a column that is all "no", the label "yes" is absent without being misspelt.
        is_unused_yes = label_key(event) == 1 and label_keys == {0}
        if not has_label.any() and not is_unused_yes:
            raise _unknown_label(values, event, name)
        is_event |= has_label[keep]

    if len(events) == 1 and len(label_keys) > 2:
        raise _too_many_outcomes(columns, name, keep, values, is_event)

    event_labels = _label_listing(values[is_event])
    other_labels = _label_listing(values[~is_event])
    columns.notes.append(f"In {name}, the event is {event_labels} (against {other_labels}).")
    return is_event


def _label_listing(values: AnyArray) -> str:
    return listing(spelled(label, code=True) for label in distinct(values)) or "none"


def _too_many_outcomes(
    columns: Columns, name: str, keep: AnyArray, values: AnyArray, is_event: AnyArray
) -> InputError:
    """Return the error for a binary outcome that has a third label."""
    others = sorted(distinct(values[~is_event]), key=lambda label: -(values == label).sum())
    commonest = others[0]
    rarest = others[-1]

    labels = listing(map(repr, distinct(values)), 8)
    rows = columns.source.subset(keep).rows(values == rarest)
    as_missing = doubts.missing_option(name, spelled(rarest))
    as_no_event = doubts.recode_option(name, spelled(rarest), str(spelled(commonest)))
    return InputError(
        f"Column {name!r} (y) has more than two values: {labels}. "
        f"Say what each further one means, such as {rarest!r} in {rows}: missing, with "
        f"{as_missing}; no event, with {as_no_event}; or an event too, with a "
        "list for positive= (repeat --positive), when all the rest count as no event."
    )
