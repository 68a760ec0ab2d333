"""Gathering a report's names from the file's variable labels and from --name."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from jaxtrials.app.report.names import PATIENT_ID, Arms, Names
from jaxtrials.data import InputError, Trial, listing, warn
from jaxtrials.data.labels import find_column


def names_of(frame: pd.DataFrame | None, trial: Trial | None, flags: Mapping[str, Any]) -> Names:
    """Return the names for a report of these data. The user's own come before the file's."""
    if frame is None:
        return Names()
    labels = frame.attrs.get("variable_labels", {}) | _typed(flags.get("name") or (), frame)
    has_arm_column = trial is not None and "treated" in dict(trial.source.columns)
    names = Names(
        labels=labels,
        arms=Arms.labelled(*trial.source.arms) if trial and has_arm_column else Arms(),
        identifiers=tuple(map(str, frame.index)) if frame.index.name == PATIENT_ID else (),
    )
    if not flags.get("change_from"):
        return names

    before = flags["change_from"]
    after = flags["outcome"]
    change = f"change from {names.label(before)} to {names.label(after)}"
    return dataclasses.replace(names, derived={f"{after} - {before}": change})


def _typed(entries: Iterable[str], frame: pd.DataFrame) -> dict[str, str]:
    """Return the text of each COLUMN=TEXT, by its column."""
    labels = {}
    for entry in entries:
        column, _, text = entry.partition("=")
        try:
            labels[find_column(column.strip(), frame.columns)] = text.strip()
        except InputError:
            warn(
                f"--name {entry!r} names none of the columns that were read: "
                f"{listing(frame.columns, 10)}. Correct it, or leave it out."
            )
    return labels


def outcome_name(flags: Mapping[str, Any], names: Names) -> str | None:
    """Return what a report calls the outcome, from a command's flags."""
    column = flags.get("y") or flags.get("outcome")
    if column is None:
        return None
    label = names.label(column)
    if flags.get("event") or flags.get("censored"):
        return f"survival ({label})"
    if flags.get("positive"):
        return f"{label} = {' or '.join(flags['positive'])}"
    return label
