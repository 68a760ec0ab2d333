"""Warnings on the columns of a data frame that an analysis uses."""

from collections.abc import Iterable, Mapping

import numpy as np

from jaxtrials.data import doubts
from jaxtrials.data.arrays import AnyArray
from jaxtrials.data.columns import Columns
from jaxtrials.data.errors import Doubt, InputError, listing, option
from jaxtrials.data.fields import FIELDS, LABEL_FIELDS, WEIGHT_FIELDS
from jaxtrials.data.labels import distinct, missing_in, spelled


def warn_of_missing_codes(columns: Columns, names: Iterable[str], keep: AnyArray) -> None:
    """Warn of codes for missing among the numbers, unless `read_table` has, and note them."""
    for name in names:
        values = np.where(keep, columns.numbers(name), np.nan)
        # What `read_table` found: None for nothing, and blank if the value is known to be real.
        file_finding = columns.provenance.doubts.get(columns.find(name))
        from_file = file_finding is not None

        doubt = doubts.sentinel_doubt(name, values, columns.source.rows, from_file=from_file)
        if not from_file:
            columns.warn(doubt)
        elif doubt and file_finding:
            columns.doubts.append(doubt._replace(finding=file_finding))


def warn_of_layout(
    columns: Columns, used: Mapping[str, AnyArray], names: Mapping[str, str], keep: AnyArray
) -> None:
    """Warn of patients with several rows, unused weights, and labels written once for a block.

    `used` has the values of each column in use, and `names` has the column of each field.
    """
    provenance = columns.provenance
    has_cluster = "cluster" in names

    if provenance.repeats and not has_cluster:
        remedy = "Keep one row for each, or give cluster= (--cluster)."
        columns.doubts.append(Doubt(finding=provenance.repeats, remedy=remedy, name="repeated_id"))

    if provenance.repeats and has_cluster and not doubts.identifies_patients(names["cluster"]):
        columns.notes.append("Some patients have several rows, and the counts here are of rows.")

    if provenance.weight and names.keys().isdisjoint(WEIGHT_FIELDS):
        finding = f"The file weights its rows by {provenance.weight!r}, and this analysis does not."
        remedy = "Give it as weights= (--weights) if it counts patients, or as sampling_weights=."
        columns.warn(Doubt(finding=finding, remedy=remedy, name="unused_column"))

    label_columns = [names[field] for field in LABEL_FIELDS if field in names]
    for name, values in used.items():
        holds_labels = values.dtype == object or name in label_columns
        if holds_labels and name != names["y"]:
            columns.warn(doubts.block_doubt(name, missing_in(values), columns.source.rows))

    # `read_table` has already searched a file for repeated ids.
    if not has_cluster and not provenance.rows:
        _warn_of_repeated_ids(columns, used, keep)


def _warn_of_repeated_ids(columns: Columns, used: Iterable[str], keep: AnyArray) -> None:
    """Warn where an unused column looks like a patient id, and repeats in the kept rows."""
    used_names = {columns.find(name) for name in used}
    for name in columns.names:
        if name in used_names or not doubts.looks_like_id(name):
            continue
        ids = [None if value != value else value for value in columns[name][keep].tolist()]
        columns.warn(doubts.repeat_doubt(name, ids, columns.source.subset(keep).rows))


def warn_of_labels(columns: Columns, field: str, name: str, keep: AnyArray) -> None:
    """Note which label counts as 1, or warn that a category's codes are taken as amounts."""
    labels = columns.value_labels(name)
    levels = distinct(columns[name][keep])
    if not labels or not set(levels) <= labels.keys() or isinstance(levels[0], str):
        return

    if set(levels) <= {0, 1}:
        meaning = FIELDS[field].meaning_of_one
        if meaning and 1 in labels:
            columns.notes.append(f"In {name}, {meaning} is {spelled(labels[1], code=True)}.")
        return

    categories = listing((repr(labels[level]) for level in sorted(levels)), 8)
    finding = (
        f"Column {name!r} ({field}) is a category, with a label for every code ({categories}), "
        "but its codes are used as amounts."
    )

    lowest = min(levels)
    recoding = doubts.recode_option(name, spelled(labels[lowest].code), spelled(lowest))
    instead = "choose another column"
    if field == "y":
        instead = "name the event with positive= (--positive)"
    remedy = f"If that is not meant, {instead}; if it is, say so with {recoding}."
    columns.warn(Doubt(finding=finding, remedy=remedy))


def warn_of_blanks(
    columns: Columns, name: str, values: AnyArray, blank: AnyArray, *, is_event: bool
) -> None:
    """Warn of a column such as Y or blank, in which a blank is likely to be the other answer.

    In the column of events it is an error, since dropping the blanks would leave only events.
    """
    if not blank.any() or not len(values) or not (values == values[0]).all():
        return

    only_value = values[:1].tolist()[0]
    fill_in = doubts.recode_option(name, "", _opposite_answer(only_value))
    leave_out = option("where", f"{name}!=")
    doubt = Doubt(
        finding=f"Column {name!r} holds only {only_value!r}, and is blank in {blank.sum()} rows.",
        remedy=(
            f"If a blank is the other answer, fill it in by {fill_in} when the file is read. "
            f"If it is missing, give {leave_out}."
        ),
        name="kind_missing",
    )
    if is_event:
        raise InputError(str(doubt))
    columns.warn(doubt)


def _opposite_answer(yes: object) -> str:
    """Return a no in the style of a column's yes."""
    if isinstance(yes, str):
        return "N"
    return "no" if yes is True else "0"
