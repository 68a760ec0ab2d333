"""How well scores or risks predict a binary outcome: the ROC curve, and calibration."""

import dataclasses
import math
from typing import Any

import numpy as np

from jaxtrials.data import InputError, Source, whole
from jaxtrials.data.arrays import AnyArray, as_numbers, shared_index
from jaxtrials.data.rules import Rule, as_booleans, enforce
from jaxtrials.data.validation import with_sentinels
from jaxtrials.engine import DOUBTS, Check, Result, as_checks, picked, quantile, unstored
from jaxtrials.engine.display import Block, Bullets, Table, number
from jaxtrials.engine.estimate import boundary
from jaxtrials.engine.level import percent, shown_level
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
        z = critical_value(level)
        if not math.isnan(self.se):
            return max(0.0, self.auc - z * self.se), min(1.0, self.auc + z * self.se)

        n_pairs = self.n_events * self.n_others
        mean_size = (self.n_events + self.n_others) / 2

        def accepts(area: float) -> bool:
            # Pairs that share a patient are correlated, which inflates the binomial variance.
            correlations = (1 - area) / (2 - area) + area / (1 + area)
            inflation = 1 + (mean_size - 1) * correlations
            return (self.auc - area) ** 2 <= z**2 * area * (1 - area) * inflation / n_pairs

        return boundary(accepts, self.auc, 0.0), boundary(accepts, self.auc, 1.0)

    def table(self) -> Table:
        low, high = self.conf_int(shown_level())
        return Table(columns=("auc", "se", "low", "high"), rows=[(self.auc, self.se, low, high)])

    def blocks(self) -> list[Block]:
        low, high = self.conf_int(shown_level())
        method = "score" if math.isnan(self.se) else "DeLong"
        text = (
            f"The area under the ROC curve is {number(self.auc)} ({percent()} {method} interval "
            f"{number(low)} to {number(high)}), from {self.n_events} patients with the event and "
            f"{self.n_others} without."
        )
        if self.auc < 0.5:
            text += " Higher scores go with fewer events."
        return [text, Bullets(DOUBTS, [check.advice for check in self.checks])]

    def headline(self) -> dict[str, Any]:
        figures = {"auc": self.auc, "se": self.se, "conf_int": self.conf_int(shown_level())}
        figures["level"] = shown_level()
        return figures | picked(self, "flags", "findings")


def roc(y: Any, scores: Any) -> Roc:
    """Return the ROC curve of `scores` for an outcome `y` of 0 and 1.

    The area is P(an event's score > a non-event's) + P(a tie) / 2. A higher score always stands
    for the event, so an area below a half is reported as it is. The variance, of DeLong, DeLong
    and Clarke-Pearson (1988), assumes independent patients and scores fixed in advance.

    >>> import jaxtrials as jt
    >>> round(jt.rct.roc([0, 0, 0, 1, 1, 1], [6, 5, 3, 4, 2, 1]).auc, 3)
    0.111
    """
    event, scores, checks = _read_scores(y, scores, name="scores")
    curve = roc_of(event, scores, counts=np.ones(len(event)))
    return dataclasses.replace(curve, checks=checks)


def roc_of(event: AnyArray, scores: AnyArray, counts: AnyArray) -> Roc:
    """Return the ROC curve of rows that stand for `counts` patients each."""
    # Count the events and the others at each distinct score, from the highest down.
    negated_scores, rank = np.unique(-scores, return_inverse=True)
    events = np.bincount(rank, counts * event)
    others = np.bincount(rank, counts * ~event)
    n_events = events.sum()
    n_others = others.sum()
    if not n_events or not n_others:
        raise InputError("y has one value only. A ROC curve needs both events and non-events.")

    # DeLong's placements: the share of the other group that a patient is ranked rightly against.
    # A tie counts as a half.
    event_placements = (n_others - np.cumsum(others) + others / 2) / n_others
    other_placements = (np.cumsum(events) - events / 2) / n_events
    auc = events @ event_placements / n_events

    se = math.nan
    placements_vary = np.ptp(event_placements[events > 0]) or np.ptp(other_placements[others > 0])
    if min(n_events, n_others) > 1 and placements_vary:
        from_events = events @ (event_placements - auc) ** 2 / (n_events * (n_events - 1))
        from_others = others @ (other_placements - auc) ** 2 / (n_others * (n_others - 1))
        se = math.sqrt(from_events + from_others)

    return Roc(
        auc=float(auc),
        se=se,
        n_events=round(n_events),
        n_others=round(n_others),
        thresholds=np.append(np.inf, -negated_scores),
        sensitivity=np.append(0, np.cumsum(events)) / n_events,
        specificity=1 - np.append(0, np.cumsum(others)) / n_others,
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
        intervals = [
            proportion_interval(events, patients, level=level)
            for events, patients in zip(self.events, self.patients, strict=True)
        ]
        low, high = np.array(intervals).T
        return low, high

    def table(self) -> Table:
        low, high = self.conf_int(shown_level())
        columns = {
            "patients": self.patients,
            "events": self.events,
            "predicted": self.predicted,
            "observed": self.observed,
            "low": low,
            "high": high,
        }
        rows = list(zip(*columns.values(), strict=True))
        return Table(
            columns=tuple(columns), rows=rows, title=f"Calibration, with {percent()} intervals"
        )

    def blocks(self) -> list[Block]:
        text = f"The Brier score is {number(self.brier)}."
        if self.df > 0:
            text += (
                f" The Hosmer-Lemeshow statistic is {number(self.statistic)} on {self.df} degrees "
                f"of freedom (p = {self.p_value:.2g})."
            )
        return [self.table(), text]

    def headline(self) -> dict[str, Any]:
        return super().headline() | picked(self, "statistic", "df", "p_value", "brier")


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
    event, risks, _ = _read_scores(y, risks, name="risks")
    rule = Rule(
        field="risks",
        broken=(risks < 0) | (risks > 1),
        problem="is not between 0 and 1",
        remedy="Give probabilities, not percentages or log odds.",
    )
    enforce([rule], Source())
    return calibration_of(event, risks, np.ones(len(event)), groups=groups, n_coefficients=0)


def calibration_of(
    event: AnyArray, risks: AnyArray, counts: AnyArray, *, groups: int, n_coefficients: int
) -> Calibration:
    """Return the calibration of rows that stand for `counts` patients each.

    `n_coefficients` is the number that were fitted to these same patients to give the risks.
    """
    distinct_risks, group = np.unique(risks, return_inverse=True)
    df_spent = n_coefficients
    if len(distinct_risks) > groups:
        edges = quantile(risks, np.arange(1, groups) / groups, counts)
        # Ties may leave a group empty, so the groups are numbered afresh.
        _, group = np.unique(np.searchsorted(edges, risks), return_inverse=True)
        df_spent = min(n_coefficients, 2)  # Hosmer and Lemeshow's rule for grouped risks.

    sizes = np.bincount(group, counts)
    patients = sizes.round().astype(int)
    events = np.bincount(group, counts * event).round().astype(int)
    predicted = np.bincount(group, counts * risks) / sizes

    squared_errors = (events - patients * predicted) ** 2
    variances = patients * predicted * (1 - predicted)
    has_error = squared_errors > 0
    with np.errstate(divide="ignore"):
        contributions = squared_errors[has_error] / variances[has_error]
    # A group whose risk is 0 or 1, and rightly so, adds no degree of freedom.
    n_informative = int(np.sum((variances > 0) | has_error))

    return Calibration(
        patients=patients,
        events=events,
        predicted=predicted,
        statistic=float(contributions.sum()),
        df=max(0, n_informative - df_spent),
        brier=float(np.average((event - risks) ** 2, weights=counts)),
    )


def _read_scores(y: Any, scores: Any, *, name: str) -> tuple[AnyArray, AnyArray, tuple[Check, ...]]:
    """Return who had the event, the scores, and any doubts. Messages call the scores `name`."""
    index = shared_index({"y": y, name: scores})
    source = Source(row_labels=None if index is None else index.to_numpy())
    y = as_numbers(y, "y", source.rows)
    scores = as_numbers(scores, name, source.rows)

    if y.ndim != 1 or y.shape != scores.shape or not len(y):
        raise InputError(
            f"y has shape {y.shape} and {name} {scores.shape}. Give one of each for every patient."
        )
    for field, values in (("y", y), (name, scores)):
        rule = Rule(
            field=field,
            broken=np.isnan(values),
            problem="has missing values",
            remedy="Remove those rows.",
        )
        enforce([rule], source)

    event = as_booleans("y", y, "Use 1 or True for the event.", source)
    doubts = with_sentinels({name: scores}, source).doubts
    return event, scores, as_checks(doubts)
