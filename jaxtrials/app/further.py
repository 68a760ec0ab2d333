"""What goes beside an analysis: a test against a margin, subgroups and the baseline table."""

import dataclasses
from collections.abc import Callable
from typing import Annotated, Any

import numpy as np

import jaxtrials as jt
from jaxtrials.app.flags import panel
from jaxtrials.data import Columns, Formula, InputError, collected, require_choice, warn

_flag = panel("For a paper", show_default=False)
_ARM = "(arm)"


@dataclasses.dataclass(frozen=True)
class FurtherFlags:
    """The further questions that `analyze` and `rct` answer."""

    margin: Annotated[
        float | None, _flag("Test non-inferiority by this much; for a ratio, the worst ratio.")
    ] = None
    better: Annotated[str | None, _flag("With --margin: lower or higher.", metavar="SIDE")] = None
    by: Annotated[str | None, _flag("The effect in each subgroup.", metavar="COLUMN")] = None
    baseline_table: Annotated[str | None, _flag("Columns to describe: 'age + C(site)'.")] = None

    def __post_init__(self) -> None:
        if (self.margin is None) != (self.better is None):
            raise InputError("Non-inferiority needs both --margin, and --better lower or higher.")
        if self.better is not None:
            require_choice("--better", self.better, ("lower", "higher"))

    @property
    def columns(self) -> list[str]:
        """Those to read for these questions. A gap in one of them drops no patient."""
        described = Formula(self.baseline_table).columns if self.baseline_table else []
        return [*described, *([] if self.by is None else [self.by])]

    def answers(self, result: Any, frame: Any, subgroups: Callable[..., Any]) -> dict[str, Any]:
        """Return the results that were asked for, by their JSON keys."""
        import pandas as pd

        found = {}
        if self.margin is not None:
            tested = result.non_inferiority(margin=self.margin, better=self.better)
            found["non_inferiority"] = tested
        if self.by is not None:
            labels = pd.Series(Columns(frame).labels(self.by), frame.index, name=self.by)
            found["subgroups"] = subgroups(by=labels)
        return found


def allocated(frame: Any, trial: jt.Trial) -> dict[str, Any]:
    """Return `baseline_table`'s arguments for a trial's own patients, the lost ones included."""
    whole = trial.source.with_lost or trial
    arms = np.where(whole.treated, "new", "standard")[whole.current]
    rows = frame.loc[whole.source.row_labels[whole.current]].assign(**{_ARM: arms})
    weights = dict(trial.source.columns).get("weights")
    return {"frame": rows, "arm": _ARM, "standard": "standard", "weights": weights}


def usual_baseline(patients: dict[str, Any], covariates: str | None, *names: str | None) -> Any:
    """Return any baseline table of those columns that the analysis itself used."""
    formula = Formula(covariates) if covariates else None
    used = dict.fromkeys([*filter(None, names), *(formula.columns if formula else ())])
    terms = " + ".join(f"C(`{n}`)" if formula and n in formula.factors else f"`{n}`" for n in used)
    try:
        with collected(silent=True):  # The analysis has warned of these columns.
            return jt.rct.baseline_table(**patients, covariates=terms) if terms else None
    except InputError as error:
        warn(f"The report has no baseline table. {error}")
        return None
