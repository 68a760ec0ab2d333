"""The result of `best_design`."""

from typing import Any

import numpy as np

from jaxtrials.data.allocation import Allocation, between
from jaxtrials.design.planning.plan_result import Plan
from jaxtrials.engine import Block, Result, Table, number, picked


class BestDesign(Result, kind="best_design"):
    """The most precise `allocation` that was found, and its `plan`.

    Attributes:
        low, high, share: The band, and the chance within it. A cutoff has low = high and no share.
        se: Its expected standard error before any dropout; for a ratio, on the log scale.
        randomised, curve: Shares randomised, from the sharp cutoff to the ordinary trial, and the
            se at each. All treat as many as the best design, and that is their chance in the band.
        share_assured: The share of patients who had to be assured.
    """

    plan: Plan
    assured: str
    share_assured: float
    most_treated: float
    side: str
    low: float
    high: float
    share: float | None
    se: float
    randomised: np.ndarray
    curve: np.ndarray

    @property
    def allocation(self) -> Allocation:
        """The rule."""
        if self.share is None:
            return Allocation(rule=self.side, cutoff=self.low)
        return between(self.low, self.high, new=self.side, share=self.share)

    @property
    def is_allowed(self) -> np.ndarray:
        """For each design of the `curve`, whether it assures all who must be."""
        assured_by_each = self.plan.share_treated * (1 - self.randomised)
        return assured_by_each >= self.share_assured - 1e-3

    def table(self) -> Table:
        rows = list(zip(self.randomised, self.curve, self.is_allowed.tolist(), strict=True))
        title = f"Designs that treat {self.plan.share_treated:.0%}"
        return Table(("share_randomised", "se", "is_allowed"), rows, title=title)

    def blocks(self) -> list[Block]:
        plan = self.plan
        se = "standard error of the log effect" if plan.is_ratio else "standard error"
        caution = ""
        if plan.is_biased:
            caution = f" But {plan.model} is biased there, so it is not advised."
        return [
            f"Of the designs that assure {self.assured} ({self.share_assured:.0%} of patients) and "
            f"treat at most {self.most_treated:.0%}, the most precise found treats {plan.rule}. "
            f"It randomises {plan.share_randomised:.0%} and treats {plan.share_treated:.0%}. The "
            f"expected {se} is {number(self.se)}, against {number(self.curve[0])} for the sharp "
            f"cutoff that treats as many.{caution}",
            self.table(),
            *plan.blocks(),
        ]

    def headline(self) -> dict[str, Any]:
        design = picked(self, "assured", "most_treated", "side", "low", "high", "share", "se")
        return self.plan.headline() | design | super().headline()
