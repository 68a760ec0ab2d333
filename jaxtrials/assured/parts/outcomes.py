"""Kinds of outcome: telling them apart, and wording their effects."""

import numpy as np

from jaxtrials.data.arrays import AnyArray
from jaxtrials.data.source import Source
from jaxtrials.data.trial import Trial

_MANY_PATIENTS = 1000


def outcome_of(trial: Trial) -> str:
    """Return "survival", "count", "binary" or "measurement"."""
    if trial.event is not None:
        return "survival"
    if trial.exposure is not None:
        return "count"
    return "binary" if np.isin(trial.y, (0, 1)).all() else "measurement"


def are_counts(values: AnyArray) -> bool:
    """Return whether all values are whole numbers from 0 up."""
    return bool(np.all((values >= 0) & (values == values.round())))


def mean_effect(source: Source) -> str:
    """Say what a difference in means is."""
    return f"the new treatment's effect on mean {source.name('y')}, among the treated,"


def needs_many_patients(trial: Trial) -> list[str]:
    """Caution against the normal interval, for models where it is too narrow in small trials."""
    if trial.n_standard + trial.n_new >= _MANY_PATIENTS:
        return []
    return [
        "The trial is large enough for a normal interval. With 200 patients this model's covers "
        "only about 90%, so report the bootstrap's percentile interval (--bootstrap 2000)."
    ]
