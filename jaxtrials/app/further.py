"""What goes beside an analysis: a test against a margin, subgroups and the baseline table."""

import dataclasses
from collections.abc import Callable, Collection
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np

import jaxtrials as jt
from jaxtrials.app.flags import panel
from jaxtrials.data import Columns, Formula, InputError, collected, require_choice, warn
from jaxtrials.engine.level import shown_level

if TYPE_CHECKING:
    import pandas as pd

    from jaxtrials.rct import BaselineTable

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
        """The columns that these questions need. A missing value in one drops no patient."""
        columns = list(Formula(self.baseline_table).columns) if self.baseline_table else []
        if self.by is not None:
            columns.append(self.by)
        return columns

    def answers(
        self, result: Any, frame: "pd.DataFrame", subgroups: Callable[..., jt.Subgroups]
    ) -> dict[str, Any]:
        """Return any test of non-inferiority and any subgroups, by their JSON keys.

        Args:
            result: The main analysis: anything with a method `non_inferiority`.
            subgroups: Repeats that analysis within each group, given the labels as `by`.
        """
        import pandas as pd

        answers = {}
        if self.margin is not None:
            alpha = round((1 - shown_level()) / 2, 12)
            test = result.non_inferiority(margin=self.margin, better=self.better, alpha=alpha)
            answers["non_inferiority"] = test
        if self.by is not None:
            labels = pd.Series(Columns(frame).labels(self.by), index=frame.index, name=self.by)
            answers["subgroups"] = subgroups(by=labels)
        return answers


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
