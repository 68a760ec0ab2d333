"""The baseline table that goes beside an analysis."""

from collections.abc import Collection
from typing import TYPE_CHECKING, Any

import numpy as np

import jaxtrials as jt
from jaxtrials.data import Columns, Formula, InputError, collected, warn
from jaxtrials.data.absent import with_absent
from jaxtrials.data.patients import EARLIER, NEW, OTHER, STANDARD

if TYPE_CHECKING:
    import pandas as pd

    from jaxtrials.rct import BaselineTable

_ARM = "(arm)"
# The arguments of `baseline_table` that say whom a row stands for.
WHO_COUNTS = ("weights", "sampling_weights", "cluster")


def allocated(frame: "pd.DataFrame", trial: jt.Trial) -> dict[str, Any]:
    """Return `baseline_table`'s arguments for everyone allocated, with or without an outcome.

    An earlier cohort is left out.
    """
    groups = trial.source.groups
    arms = np.full(len(groups), None)
    arms[groups == STANDARD] = "standard"
    arms[groups == NEW] = "new"
    everyone = with_absent(frame).assign(**{_ARM: arms})

    columns = dict(trial.source.columns)
    if weights := columns.get("weights"):
        # As in the flow, a row whose weight is unknown is one patient.
        counts = Columns(everyone).numbers(weights)
        everyone[weights] = np.where(np.isnan(counts), 1, counts)
    return {
        "frame": everyone[~np.isin(groups, (EARLIER, OTHER))],
        "arm": _ARM,
        "standard": "standard",
        **{field: columns.get(field) for field in WHO_COUNTS},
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
