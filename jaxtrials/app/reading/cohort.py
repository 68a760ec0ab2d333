"""Adding the rows of an earlier cohort's file, whose codes may be its own, to a trial's."""

from typing import Any

import pandas as pd

from jaxtrials.app.reading.messages import labels_option
from jaxtrials.data.columns import Columns
from jaxtrials.data.errors import Doubt, InputError, collected, listing, warn
from jaxtrials.data.labels import Label, distinct, meant_by
from jaxtrials.data.provenance import Provenance
from jaxtrials.data.visit_times import attach_visits, visits_of

MARKER = "(earlier)"


def with_earlier(frame: pd.DataFrame, cohort: pd.DataFrame, file: str) -> pd.DataFrame:
    """Return a trial and a cohort in one frame, in the trial's codes.

    The column `MARKER` is 1 in the cohort's rows, which messages name by their `file`.
    """
    provenance = Provenance.of(frame)
    with collected() as doubts:
        recoded = {
            name: _in_trials_codes(name, frame, cohort, provenance) for name in cohort.columns
        }

    trial_rows = frame.assign(**{MARKER: 0})
    cohort_index = pd.Index([f"{line} of {file}" for line in cohort.index])
    cohort_rows = pd.DataFrame(recoded | {MARKER: 1}, index=cohort_index)
    both = pd.concat([trial_rows, cohort_rows])
    both.index.name = frame.index.name

    provenance.rows = len(both)
    _add_findings(provenance, Provenance.of(cohort), file)
    provenance.warnings += [list(doubt) for doubt in doubts]
    provenance.attach(both)
    attach_visits(both, visits_of(frame))
    return both


def _add_findings(provenance: Provenance, of_cohort: Provenance, file: str) -> None:
    """Add to the trial's provenance what was found in reading the cohort's file."""

    def in_file(finding: str) -> str:
        return f"In {file}: {finding}" if finding else ""

    for finding, *remedy_and_name in of_cohort.warnings:
        provenance.warnings.append([in_file(finding), *remedy_and_name])
    provenance.repeats = provenance.repeats or in_file(of_cohort.repeats)
    for name, finding in of_cohort.doubts.items():
        provenance.doubts[name] = provenance.doubts.get(name) or in_file(finding)


class _Coding:
    """How one of the two files codes a column."""

    def __init__(self, frame: pd.DataFrame, name: str) -> None:
        columns = Columns(frame)
        self.values = columns.labels(name)
        self.code_of = {label: code for code, label in columns.value_labels(name).items()}
        self.is_fully_labelled = all(type(level) is Label for level in distinct(self.values))
        self.is_text = all(type(level) in (str, bool) for level in distinct(columns[name]))


def _in_trials_codes(
    name: str, frame: pd.DataFrame, cohort: pd.DataFrame, provenance: Provenance
) -> Any:
    """Return the cohort's column, matched by label to the codes of the trial's."""
    in_trial = _Coding(frame, name)
    in_cohort = _Coding(cohort, name)

    cohort_is_category = in_cohort.is_fully_labelled and in_cohort.code_of
    if not in_trial.is_fully_labelled and not cohort_is_category:
        return cohort[name].array

    # One of the two is labelled throughout. The other may hold bare codes.
    other = in_trial if in_cohort.is_fully_labelled else in_cohort
    if not other.code_of and not other.is_text:
        finding = f"Only one of the two files labels the codes of {name}. They are taken to agree."
        warn(Doubt(finding=finding, remedy="Check that they do."))

    if in_trial.code_of:
        trial_code = _trial_codes(name, in_trial, in_cohort, provenance)
        return pd.Series(map(trial_code.get, in_cohort.values)).array
    if in_trial.is_text and not in_cohort.is_text:
        return in_cohort.values
    return cohort[name].array


def _trial_codes(
    name: str, in_trial: _Coding, in_cohort: _Coding, provenance: Provenance
) -> dict[Any, Any]:
    """Return the trial's code for each of the cohort's levels.

    A label that the trial lacks keeps its own code if that is free, and is added to `provenance`.
    """
    trial_code = {}
    for level in distinct(in_cohort.values):
        matches = meant_by(level, in_trial.code_of)
        own_code = in_cohort.code_of.get(level)
        if matches:
            trial_code[level] = in_trial.code_of[matches[0]]
        elif own_code is not None and own_code not in in_trial.code_of.values():
            trial_code[level] = own_code
            provenance.value_labels[name].append([own_code, level.code, str(level), None])
        else:
            trial_labels = listing(map(repr, in_trial.code_of), 8)
            raise InputError(
                f"column {name!r} has {level!r}, and the trial {trial_labels}. "
                f"Label them alike, or read both as text with {labels_option(name)}."
            )
    return trial_code
