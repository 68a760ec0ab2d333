"""The ROC curve and the area under it."""

import math
from typing import Any, ClassVar

import numpy as np

from jaxtrials.data.arrays import AnyArray
from jaxtrials.data.errors import InputError
from jaxtrials.engine.numerics.distributions import critical_value
from jaxtrials.engine.results.base import Result, unstored
from jaxtrials.engine.results.display import Block, Table, number
from jaxtrials.rct.proportion_intervals import Interval, boundary
from jaxtrials.rct.scores import read_scores


class Roc(Result):
    """How well scores rank the patients with an event above those without.

    Attributes:
        se: DeLong's standard error of `auc`; NaN where it would be 0 or is undefined.
        thresholds, sensitivity, specificity: The curve, calling score >= threshold positive. It
            starts with nobody positive, at a threshold of infinity. It is not stored.
    """

    kind: ClassVar[str] = "roc"

    auc: float
    se: float
    n_events: int
    n_others: int
    thresholds: AnyArray = unstored()
    sensitivity: AnyArray = unstored()
    specificity: AnyArray = unstored()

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
        return [text + (" Higher scores go with fewer events." if self.auc < 0.5 else "")]

    def headline(self) -> dict[str, Any]:
        return {"auc": self.auc, "se": self.se, "conf_int": self.conf_int()}


def roc(y: Any, scores: Any) -> Roc:
    """Return the ROC curve of `scores` for an outcome `y` of 0 and 1.

    The area is P(an event's score > a non-event's) + P(a tie) / 2. A higher score always stands
    for the event, so an area below a half is reported as it is. The variance, of DeLong, DeLong
    and Clarke-Pearson (1988), assumes independent patients and scores fixed in advance.

    >>> import jaxtrials as jt
    >>> round(jt.rct.roc([0, 0, 0, 1, 1, 1], [6, 5, 3, 4, 2, 1]).auc, 3)
    0.111
    """
    event, scores = read_scores(y, scores, "scores")
    m, n = int(event.sum()), int((~event).sum())
    if not m or not n:
        raise InputError("y has one value only. A ROC curve needs both events and non-events.")
    negated, rank = np.unique(-scores, return_inverse=True)
    events, others = (np.bincount(rank[own], minlength=len(negated)) for own in (event, ~event))
    # For each patient, the share of the other group that is ranked rightly against them.
    of_events = ((n - np.cumsum(others) + others / 2) / n)[rank[event]]
    of_others = ((np.cumsum(events) - events / 2) / m)[rank[~event]]
    se = math.nan
    if min(m, n) > 1 and (np.ptp(of_events) or np.ptp(of_others)):
        se = math.sqrt(of_events.var(ddof=1) / m + of_others.var(ddof=1) / n)
    return Roc(
        auc=float(of_events.mean()),
        se=se,
        n_events=m,
        n_others=n,
        thresholds=np.append(np.inf, -negated),
        sensitivity=np.append(0, np.cumsum(events)) / m,
        specificity=1 - np.append(0, np.cumsum(others)) / n,
    )
