"""Adding the rows of an earlier cohort's file, whose codes may be its own, to a trial's."""

from typing import Any

import pandas as pd

from jaxtrials.data.columns import Columns, Provenance
from jaxtrials.data.errors import Doubt, InputError, collected, listing, option, warn
from jaxtrials.data.labels import Label, distinct, meant_by

MARKER = "(earlier)"


def with_earlier(frame: pd.DataFrame, cohort: pd.DataFrame, file: str) -> pd.DataFrame:
    """Return both in one frame, in the trial's codes, with the column `MARKER`."""
    origin, own = Provenance.of(frame), Provenance.of(cohort)
    with collected() as doubts:
        recoded = {name: _in_trials_codes(name, frame, cohort, origin) for name in cohort.columns}
    index = pd.Index([f"{line} of {file}" for line in cohort.index])
    both = pd.concat([frame.assign(**{MARKER: 0}), pd.DataFrame(recoded | {MARKER: 1}, index)])
    origin.rows, both.index.name = len(both), frame.index.name
    origin.warnings += [[f"In {file}: {said}", *rest] for said, *rest in own.warnings]
    origin.warnings += map(list, doubts)
    origin.repeats = origin.repeats or (own.repeats and f"In {file}: {own.repeats}")
    for name, finding in own.doubts.items():
        origin.doubts[name] = origin.doubts.get(name) or (finding and f"In {file}: {finding}")
    origin.attach(both)
    return both


def _in_trials_codes(name: str, frame: Any, cohort: Any, origin: Provenance) -> Any:
    """Match the cohort's values to the trial's by label, and add to `origin` any new label."""
    ours, theirs = Columns(frame), Columns(cohort)
    known, values = {label: v for v, label in ours.value_labels(name).items()}, theirs.labels(name)
    own = {label: v for v, label in theirs.value_labels(name).items()}
    levels = (distinct(each.labels(name)) for each in (ours, theirs))
    in_trial, in_cohort = (all(type(level) is Label for level in own) for own in levels)
    is_text = [all(type(v) in (str, bool) for v in distinct(c[name])) for c in (ours, theirs)]
    if not in_trial and not (in_cohort and own):
        return cohort[name].array
    if not (known if in_cohort else own) and not is_text[not in_cohort]:
        finding = f"Only one of the two files labels the codes of {name}. They are taken to agree."
        warn(Doubt(finding, "Check that they do."))
    if not known:
        return values if is_text[0] and not is_text[1] else cohort[name].array
    becomes = {}
    for level in distinct(values):
        if found := meant_by(level, known):
            becomes[level] = known[found[0]]
        elif level in own and own[level] not in known.values():
            becomes[level] = own[level]
            origin.value_labels[name].append([own[level], level.code, str(level), None])
        else:
            raise InputError(
                f"column {name!r} has {level!r}, and the trial {listing(map(repr, known), 8)}. "
                f"Label them alike, or read both as text with {option('labels', [name], name)}."
            )
    return pd.Series(map(becomes.get, values)).array
