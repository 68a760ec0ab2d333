"""What goes beside an analysis: a test against a margin, subgroups and the baseline table."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any

import jaxtrials as jt
from jaxtrials.app.flags import given_flags, panel
from jaxtrials.data import Columns, Formula, InputError, require_choice
from jaxtrials.engine.level import shown_level
from jaxtrials.engine.results.margin_scales import SCALES

if TYPE_CHECKING:
    import pandas as pd


_flag = panel("For a paper", show_default=False)


@dataclasses.dataclass(frozen=True)
class FurtherFlags:
    """The further questions that `analyze` and `rct` answer."""

    margin: Annotated[
        float | None, _flag("Test non-inferiority by this much; for a ratio, the worst ratio.")
    ] = None
    margin_scale: Annotated[
        str | None,
        _flag("difference, ratio or odds-ratio; by default, the effect's.", metavar="SCALE"),
    ] = None
    better: Annotated[str | None, _flag("With --margin: lower or higher.", metavar="SIDE")] = None
    by: Annotated[str | None, _flag("The effect in each subgroup.", metavar="COLUMN")] = None
    baseline_table: Annotated[str | None, _flag("Columns to describe: 'age + C(site)'.")] = None

    def __post_init__(self) -> None:
        if (self.margin is None) != (self.better is None):
            raise InputError("Non-inferiority needs both --margin, and --better lower or higher.")
        if self.better is not None:
            require_choice("--better", self.better, ("lower", "higher"))
        if self.margin_scale is not None:
            require_choice("--margin-scale", self.margin_scale, SCALES)
            if self.margin is None:
                raise InputError("--margin-scale needs --margin. Give it, or leave both out.")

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
        answers = {}
        if self.margin is not None:
            alpha = round((1 - shown_level()) / 2, 12)
            asked = given_flags(margin=self.margin, better=self.better, scale=self.margin_scale)
            answers["non_inferiority"] = result.non_inferiority(**asked, alpha=alpha)
        if self.by is not None:
            answers["subgroups"] = subgroups(by=self.groups(frame))
        return answers

    def groups(self, frame: "pd.DataFrame") -> "pd.Series | None":
        """Return each row's subgroup, or None if there are no subgroups."""
        import pandas as pd

        if self.by is None:
            return None
        values = Columns(frame).labels(self.by)
        # As objects, a file's value labels keep their codes.
        return pd.Series(values, index=frame.index, name=self.by, dtype=values.dtype)
