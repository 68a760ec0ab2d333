"""Why Smooth has no estimate, in terms of the trial's own columns."""

import numpy as np

from jaxtrials.assured.parts.redundancy import follows_from, redundant_term
from jaxtrials.data import Trial
from jaxtrials.engine.term_names import further_terms_in_words


def repeated_term(trial: Trial) -> str | None:
    """Name the term that adds nothing to the others, if one can be found."""
    columns, names = _linear_terms(trial)
    clause = redundant_term(columns, names, trial.analysis_weights)
    if clause is None:
        return None
    return f"The terms are collinear: {clause}. Leave that term out, which loses nothing."


def exact_fit(trial: Trial) -> str | None:
    """Say that the outcome follows exactly from the other columns, if it does."""
    columns, names = _linear_terms(trial)
    slope_in_treated = trial.treated * trial.x
    if not follows_from(
        trial.y, np.column_stack([columns, slope_in_treated]), trial.analysis_weights
    ):
        return None
    return (
        f"The outcome, {trial.source.name('y')}, follows exactly from "
        f"{' and '.join(dict.fromkeys(names))}, which leaves no noise to judge the error by. Check "
        "that it is not a copy of another column."
    )


def _linear_terms(trial: Trial) -> tuple[np.ndarray, list[str]]:
    """Return the columns of parallel lines through the arms, and their names."""
    terms = {"the arm": trial.treated}
    if trial.earlier is not None:
        terms["the cohort"] = trial.earlier
    columns = np.column_stack([*terms.values(), trial.x, trial.further_terms])
    return columns, [*terms, trial.source.name("x"), *further_terms_in_words(trial)]
