"""How well scores or risks predict a binary outcome: the ROC curve, and calibration."""

import dataclasses
import math
from typing import Any

import numpy as np

from jaxtrials.data import InputError, Source, whole
from jaxtrials.data.arrays import AnyArray, as_numbers, shared_index
from jaxtrials.data.rules import Rule, as_booleans, enforce
from jaxtrials.data.trial import with_sentinels
from jaxtrials.engine import DOUBTS, Check, Result, as_checks, flag_keys, quantile, unstored
from jaxtrials.engine.display import Block, Bullets, Table, number
from jaxtrials.engine.estimate import boundary
from jaxtrials.engine.numerics.distributions import chi_squared_p, critical_value
from jaxtrials.rct.proportion_intervals import Interval, proportion_interval


class Roc(Result, kind="roc"):
    """How well scores rank the patients with an event above those without.

    Attributes:
        se: DeLong's standard error of `auc`; NaN where it would be 0 or is undefined.
        thresholds, sensitivity, specificity: The curve, calling score >= threshold positive. It
            starts with nobody positive, at a threshold of infinity. It is not stored.
    """

    auc: float
    se: float
    n_events: int
    n_others: int
    thresholds: AnyArray = unstored()
    sensitivity: AnyArray = unstored()
    specificity: AnyArray = unstored()
    checks: tuple[Check, ...] = ()

    def conf_int(self, level: float = 0.95) -> Interval:
        """Return DeLong's interval for the area, cut to lie between 0 and 1.

        Where `se` is NaN, as when the ranking is perfect, this is the score interval from Hanley
        and McNeil's variance in its symmetric form (Newcombe 2006).
        """
        z, m, n = critical_value(level), self.n_events, self.n_others
        if not math.isnan(self.se):
            return max(0.0, self.auc - z * self.se), min(1.0, self.auc + z * self.se)

        def accepts(area: float) -> bool:
            pairs = 1 + ((m + n) / 2 - 1) * ((1 - area) / (2 - area) + area / (1 + area))
            return (self.auc - area) ** 2 <= z**2 * area * (1 - area) * pairs / (m * n)

        return boundary(accepts, self.auc, 0.0), boundary(accepts, self.auc, 1.0)

    def table(self) -> Table:
        return Table(("auc", "se", "low", "high"), [(self.auc, self.se, *self.conf_int())])

    def blocks(self) -> list[Block]:
        low, high = self.conf_int()
        method = "score" if math.isnan(self.se) else "DeLong"
        text = (
            f"The area under the ROC curve is {number(self.auc)} (95% {method} interval "
            f"{number(low)} to {number(high)}), from {self.n_events} patients with the event and "
            f"{self.n_others} without."
        )
        text += " Higher scores go with fewer events." if self.auc < 0.5 else ""
        return [text, Bullets(DOUBTS, [check.advice for check in self.checks])]

    def headline(self) -> dict[str, Any]:
        figures = {"auc": self.auc, "se": self.se, "conf_int": self.conf_int()}
        return figures | flag_keys(self.checks)


def roc(y: Any, scores: Any) -> Roc:
    """Return the ROC curve of `scores` for an outcome `y` of 0 and 1.

    The area is P(an event's score > a non-event's) + P(a tie) / 2. A higher score always stands
    for the event, so an area below a half is reported as it is. The variance, of DeLong, DeLong
    and Clarke-Pearson (1988), assumes independent patients and scores fixed in advance.

    >>> import jaxtrials as jt
    >>> round(jt.rct.roc([0, 0, 0, 1, 1, 1], [6, 5, 3, 4, 2, 1]).auc, 3)
    0.111
    """
    event, scores, checks = _read_scores(y, scores, "scores")
    return dataclasses.replace(roc_of(event, scores, np.ones(len(event))), checks=checks)


def roc_of(event: AnyArray, scores: AnyArray, counts: AnyArray) -> Roc:
    """Return the ROC curve of rows that stand for `counts` patients each."""
    negated, rank = np.unique(-scores, return_inverse=True)
    events, others = (np.bincount(rank, counts * own) for own in (event, ~event))
    m, n = events.sum(), others.sum()
    if not m or not n:
        raise InputError("y has one value only. A ROC curve needs both events and non-events.")
    # For each patient, the share of the other group that is ranked rightly against them.
    of_events = (n - np.cumsum(others) + others / 2) / n
    of_others = (np.cumsum(events) - events / 2) / m
    auc, se = events @ of_events / m, math.nan
    if min(m, n) > 1 and (np.ptp(of_events[events > 0]) or np.ptp(of_others[others > 0])):
        among_events = events @ (of_events - auc) ** 2 / (m * (m - 1))
        se = math.sqrt(among_events + others @ (of_others - auc) ** 2 / (n * (n - 1)))
    return Roc(
        auc=float(auc),
        se=se,
        n_events=round(m),
        n_others=round(n),
        thresholds=np.append(np.inf, -negated),
        sensitivity=np.append(0, np.cumsum(events)) / m,
        specificity=1 - np.append(0, np.cumsum(others)) / n,
    )


class Calibration(Result, kind="calibration"):
    """Patients in groups of rising predicted risk.

    Attributes:
        patients, events, predicted: Each group's size, events and mean predicted risk.
        statistic, df: Hosmer and Lemeshow's test.
        brier: The mean squared difference between outcome and risk.
    """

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
    event, risks, _ = _read_scores(y, risks, "risks")
    remedy = "Give probabilities, not percentages or log odds."
    enforce([Rule("risks", (risks < 0) | (risks > 1), "is not between 0 and 1", remedy)], Source())
    return grouped(event, risks, np.ones(len(event)), groups, fitted=0)


def grouped(
    event: AnyArray, risks: AnyArray, counts: AnyArray, groups: int, *, fitted: int
) -> Calibration:
    """Return the calibration of risks that come from `fitted` coefficients on these patients."""
    distinct, group = np.unique(risks, return_inverse=True)
    if len(distinct) > groups:
        edges = quantile(risks, np.arange(1, groups) / groups, counts)
        group = np.unique(np.searchsorted(edges, risks), return_inverse=True)[1]
        fitted = min(fitted, 2)
    patients, events = (np.bincount(group, c).round().astype(int) for c in (counts, counts * event))
    predicted = np.bincount(group, counts * risks) / np.bincount(group, counts)
    squares = (events - patients * predicted) ** 2
    variances = patients * predicted * (1 - predicted)
    with np.errstate(divide="ignore"):
        parts = squares[squares > 0] / variances[squares > 0]
    return Calibration(
        patients=patients,
        events=events,
        predicted=predicted,
        statistic=float(parts.sum()),
        df=max(0, int(np.sum((variances > 0) | (squares > 0))) - fitted),
        brier=float(np.average((event - risks) ** 2, weights=counts)),
    )


def _read_scores(y: Any, scores: Any, name: str) -> tuple[AnyArray, AnyArray, tuple[Check, ...]]:
    """Return who had the event, the scores, which messages call `name`, and any doubts."""
    index = shared_index({"y": y, name: scores})
    source = Source(row_labels=None if index is None else index.to_numpy())
    y, scores = as_numbers(y, "y", source.rows), as_numbers(scores, name, source.rows)
    if y.ndim != 1 or y.shape != scores.shape or not len(y):
        remedy = "Give one of each for every patient."
        raise InputError(f"y has shape {y.shape} and {name} {scores.shape}. {remedy}")
    for field, values in (("y", y), (name, scores)):
        enforce([Rule(field, np.isnan(values), "has missing values", "Remove those rows.")], source)
    event = as_booleans("y", y, "Use 1 or True for the event.", source)
    return event, scores, as_checks(with_sentinels({name: scores}, source).doubts)
