"""The baseline table that goes beside an analysis."""

from collections.abc import Collection
from typing import TYPE_CHECKING, Any

import numpy as np

import jaxtrials as jt
from jaxtrials.data import Formula, InputError, collected, warn

if TYPE_CHECKING:
    import pandas as pd

    from jaxtrials.rct import BaselineTable

_ARM = "(arm)"


def allocated(frame: "pd.DataFrame", trial: jt.Trial) -> dict[str, Any]:
    """Return `baseline_table`'s arguments for everyone allocated, with or without an outcome.

    An earlier cohort is left out.
    """
    everyone = trial.source.with_lost or trial
    current = everyone.current
    arms = np.where(everyone.treated, "new", "standard")[current]
    rows = frame.loc[everyone.source.row_labels[current]]
    return {
        "frame": rows.assign(**{_ARM: arms}),
        "arm": _ARM,
        "standard": "standard",
        "weights": dict(trial.source.columns).get("weights"),
    }


def usual_baseline(
    patients: dict[str, Any], covariates: str | None, *names: str | None
) -> "BaselineTable | None":
    """Return a report's default baseline table, of the columns that the analysis itself used.

    Args:
        patients: The other arguments of `baseline_table`.
        covariates: The analysis's formula.
        names: Its other baseline columns, with None for any that it lacks.
    """
    columns = [name for name in names if name]
    factors: Collection[str] = ()
    if covariates:
        formula = Formula(covariates)
        columns += formula.columns
        factors = formula.factors
    if not columns:
        return None

    terms = [f"C(`{name}`)" if name in factors else f"`{name}`" for name in dict.fromkeys(columns)]
    try:
        with collected(silent=True):  # The analysis has already warned of these columns.
            return jt.rct.baseline_table(**patients, covariates=" + ".join(terms))
    except InputError as error:
        warn(f"The report has no baseline table. {error}")
        return None
