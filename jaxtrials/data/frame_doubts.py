"""Warning of what is doubtful in the columns of a frame that an analysis uses."""

from collections.abc import Iterable

import numpy as np

from jaxtrials.data import doubts
from jaxtrials.data.arrays import AnyArray
from jaxtrials.data.columns import Columns
from jaxtrials.data.errors import Doubt, InputError, listing, option
from jaxtrials.data.labels import distinct, missing_in, spelled

_MEANING_OF_ONE = {
    "y": "the event",
    "event": "the event",
    "treated": "the new arm",
    "received": "the new treatment",
}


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
