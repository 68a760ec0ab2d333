"""Calibration: predicted risks against observed ones."""

from typing import Any, ClassVar

import numpy as np

from jaxtrials.data.arguments import whole
from jaxtrials.data.arrays import AnyArray
from jaxtrials.data.rules import Rule, enforce
from jaxtrials.data.source import Source
from jaxtrials.engine.numerics.distributions import chi_squared_p
from jaxtrials.engine.results.base import Result
from jaxtrials.engine.results.display import Block, Table, number
from jaxtrials.rct.proportion_intervals import proportion_interval
from jaxtrials.rct.scores import read_scores


class Calibration(Result):
    """Patients in groups of rising predicted risk.

    Attributes:
        patients, events, predicted: Each group's size, events and mean predicted risk.
        statistic, df: Hosmer and Lemeshow's test.
        brier: The mean squared difference between outcome and risk.
    """

    kind: ClassVar[str] = "calibration"

    patients: AnyArray
    events: AnyArray
    predicted: AnyArray
    statistic: float
    df: int
    brier: float

    @property
    def observed(self) -> AnyArray:
        """Each group's observed risk."""
        return self.events / self.patients

    @property
    def p_value(self) -> float:
        """Small where the risks are miscalibrated; NaN where no degree of freedom is left."""
        return float(chi_squared_p(self.statistic, self.df)) if self.df > 0 else np.nan

    def conf_int(self, level: float = 0.95) -> tuple[AnyArray, AnyArray]:
        """Return Wilson's (low, high) for each group's observed risk."""
        groups = zip(self.events, self.patients, strict=True)
        low, high = np.array([proportion_interval(*group, level=level) for group in groups]).T
        return low, high

    def table(self) -> Table:
        columns = (self.patients, self.events, self.predicted, self.observed, *self.conf_int())
        names = ("patients", "events", "predicted", "observed", "low", "high")
        return Table(names, list(zip(*columns, strict=True)), "Calibration, with 95% intervals")

    def blocks(self) -> list[Block]:
        text = f"The Brier score is {number(self.brier)}."
        if self.df > 0:
            text += (
                f" The Hosmer-Lemeshow statistic is {number(self.statistic)} on {self.df} degrees "
                f"of freedom (p = {self.p_value:.2g})."
            )
        return [self.table(), text]

    def headline(self) -> dict[str, Any]:
        test = {"statistic": self.statistic, "df": self.df, "p_value": self.p_value}
        return super().headline() | test | {"brier": self.brier}


def calibration(y: Any, risks: Any, *, groups: int = 10) -> Calibration:
    """Compare predicted `risks` with an outcome `y` of 0 and 1, in groups of about equal size.

    Equal risks stay together, so there may be fewer groups. The statistic is the sum over groups
    of (events - n p)^2 / (n p (1 - p)) (Hosmer and Lemeshow 1980). It has one degree of freedom
    for each group, which assumes that the risks were not fitted to these patients.

    >>> import jaxtrials as jt
    >>> jt.rct.calibration([0, 0, 0, 1, 0, 1, 1, 1], [0.2] * 4 + [0.8] * 4).observed.tolist()
    [0.25, 0.75]
    """
    groups = whole("groups", groups)
    event, risks = read_scores(y, risks, "risks")
    remedy = "Give probabilities, not percentages or log odds."
    enforce([Rule("risks", (risks < 0) | (risks > 1), "is not between 0 and 1", remedy)], Source())
    return grouped(event, risks, groups, fitted=0)


def grouped(event: AnyArray, risks: AnyArray, groups: int, *, fitted: int) -> Calibration:
    """Return the calibration of risks that come from `fitted` coefficients on these patients."""
    distinct, group = np.unique(risks, return_inverse=True)
    if len(distinct) > groups:
        edges = np.quantile(risks, np.arange(1, groups) / groups, method="inverted_cdf")
        group = np.unique(np.searchsorted(edges, risks), return_inverse=True)[1]
        fitted = min(fitted, 2)
    patients, events = np.bincount(group), np.bincount(group, event).astype(int)
    predicted = np.bincount(group, risks) / patients
    squares, variances = (
        (events - patients * predicted) ** 2,
        patients * predicted * (1 - predicted),
    )
    with np.errstate(divide="ignore"):
        parts = squares[squares > 0] / variances[squares > 0]
    return Calibration(
        patients=patients,
        events=events,
        predicted=predicted,
        statistic=float(parts.sum()),
        df=max(0, int(np.sum((variances > 0) | (squares > 0))) - fitted),
        brier=float(np.mean((event - risks) ** 2)),
    )
