"""The power of a planned test, and the record of a size, an effect and a power."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxtrials.data.errors import InputError, real, whole
from jaxtrials.engine import Block, Bullets, Record, Result, Table, number, picked

_ANALYSES = {
    "outcome": "the outcome",
    "change": "the change from baseline",
    "ancova": "the outcome adjusted for baseline (ANCOVA)",
}


class PlannedTest(Record, kind="planned_test"):
    """The test that a trial is sized for. `method` is "normal", "t" or "arcsine".

    With a `margin` it is one-sided at alpha / sides, against that much to the side not `better`.
    """

    method: str
    alpha: float
    sides: int
    dropout: float
    sd: float | None = None
    analysis: str = "outcome"
    correlation: float | None = None
    standard: float | None = None
    margin: float | None = None
    better: str | None = None

    @property
    def variance_factor(self) -> float:
        """The variance of the estimate, relative to that of the plain difference in outcome."""
        rho = self.correlation or 0.0
        return {"outcome": 1.0, "change": 2 * (1 - rho), "ancova": 1 - rho**2}[self.analysis]

    def distance(self, effect: ArrayLike) -> NDArray[np.float64]:
        """Return how far an effect lies from none, or to the better side of the margin."""
        effect = np.asarray(effect, float)
        if self.margin is None:
            return np.abs(effect)
        if self.better is None and effect.any():
            raise InputError(
                "The arms are taken to differ, so the side of the margin matters. Give "
                'better="lower" or "higher" (--better).'
            )
        return self.margin + (effect if self.better == "higher" else -effect)

    def standardised(self, effect: ArrayLike, ratio: float = 1.0) -> NDArray[np.float64]:
        """Return that distance on the scale where one patient has unit variance."""
        effect = np.asarray(effect, float)
        if self.standard is None:
            return self.distance(effect) / ((self.sd or np.nan) * np.sqrt(self.variance_factor))
        new = self.standard + effect
        if np.any(np.abs(new - 0.5) > 0.5 + 1e-12):
            raise InputError(
                "The effect takes the new arm's proportion outside 0 to 1. Keep it between "
                f"{-self.standard:g} and {1 - self.standard:g}."
            )
        if self.margin is not None:
            variance = (ratio * self.standard * (1 - self.standard) + new * (1 - new)) / (1 + ratio)
            return self.distance(effect) / np.sqrt(variance)
        angle = np.arcsin(np.sqrt(np.clip(new, 0, 1)))
        return 2 * np.abs(angle - np.arcsin(np.sqrt(self.standard)))

    def power(
        self, size: ArrayLike, n_standard: ArrayLike, n_new: ArrayLike, *, far_tail: bool = True
    ) -> Any:
        """Return the power at a standardised effect, for these numbers of analysed patients."""
        from scipy import special

        size, n_standard, n_new = (np.asarray(v, float) for v in (size, n_standard, n_new))
        shift = size / np.sqrt(1 / n_standard + 1 / n_new)
        signs = (1, -1) if far_tail and self.sides == 2 and self.margin is None else (1,)
        tail = self.alpha / self.sides
        if self.method != "t":
            return sum(special.ndtr(sign * shift + special.ndtri(tail)) for sign in signs)
        shift, freedom, weights = shift[..., None], (n_standard + n_new - 2)[..., None], np.ones(1)
        if self.analysis == "ancova":
            # Chance imbalance at baseline shrinks the squared shift by a Beta((N - 2)/2, 1/2)
            # factor. Average over it by quadrature in its quantiles.
            nodes, weights = np.polynomial.legendre.leggauss(64)
            root = (nodes + 1) / 2
            shift = shift * np.sqrt(special.betaincinv(freedom / 2, 0.5, root**2))
            freedom, weights = freedom - 1, weights * root
        critical = special.stdtrit(freedom, tail)
        total: Any = 0.0
        for sign in signs:
            beyond = special.nctdtr(freedom, -sign * shift, critical)
            # SciPy gives NaN far out in the tails, where the answer is 0 or 1.
            total = total + np.where(np.isnan(beyond), sign * shift + critical > 0, beyond)
        return np.minimum(total @ weights, 1.0)


class TrialSize(Result, kind="trial_size"):
    """Arm sizes, an effect and a power that go together.

    `n_standard` and `n_new` are patients to recruit. `power` is what those whole numbers give
    after dropout. `n_exact` is the unrounded number to analyse in the standard arm. For
    proportions, `effect` is the new arm's proportion less the standard arm's.

    `target_power` is what was asked for. With unequal arms `n_per_arm` is an error, and null in
    JSON.
    """

    solved_for: str
    test: PlannedTest
    effect: float
    power: float
    n_standard: int
    n_new: int
    n_exact: float
    target_power: float | None = None

    @property
    def n_per_arm(self) -> int:
        """The patients to recruit to each arm, when the arms are equal."""
        if self.n_standard != self.n_new:
            raise InputError(
                f"The arms are unequal. Use n_standard ({self.n_standard}) and "
                f"n_new ({self.n_new})."
            )
        return self.n_standard

    @property
    def n_total(self) -> int:
        """The patients to recruit in all."""
        return self.n_standard + self.n_new

    def power_at(self, *, effect: ArrayLike | None = None, n_total: ArrayLike | None = None) -> Any:
        """Return the power at other effects or total sizes, all else equal. Arrays broadcast."""
        total = np.asarray(self.n_total if n_total is None else n_total, float)
        effect = self.effect if effect is None else effect
        size = self.test.standardised(effect, self.n_new / self.n_standard)
        analysed = total * (1 - self.test.dropout)
        least = 4 if self.test.method == "t" else 0
        if not np.all(np.isfinite(total) & (total > 0) & (analysed >= least - 1e-9)):
            raise InputError("n_total must be positive, and leave a t test at least 4 patients.")
        if not np.all(np.isfinite(size)):
            raise InputError("effect is not finite. Give finite numbers.")
        share = self.n_standard / self.n_total
        return np.asarray(self.test.power(size, analysed * share, analysed * (1 - share)))[()]

    def headline(self) -> dict[str, Any]:
        test = self.test
        proportions = {}
        if test.standard is not None:
            proportions = {"standard": test.standard, "new": test.standard + self.effect}
        return {
            "solved_for": self.solved_for,
            "n_per_arm": self.n_standard if self.n_standard == self.n_new else None,
            **picked(self, "n_standard", "n_new", "n_total", "n_exact", "effect", "power"),
            "margin": test.margin,
            **proportions,
            "notes": self.notes(),
        }

    def table(self) -> Table:
        row = (self.n_standard, self.n_new, self.n_total, self.effect, self.power)
        return Table(("n_standard", "n_new", "n_total", "effect", "power"), [row])

    def blocks(self) -> list[Block]:
        return [self._answer(), self.table(), self.assumptions(), Bullets("Notes", self.notes())]

    def _answer(self) -> str:
        if self.solved_for == "power":
            return f"The power is {number(self.power)}."
        if self.solved_for == "effect":
            return (
                f"The smallest effect detectable with power {self.target_power:g} is "
                f"{number(self.effect)}."
            )
        arms = f"{self.n_standard} patients to each arm"
        if self.n_standard != self.n_new:
            arms = f"{self.n_standard} patients to the standard arm and {self.n_new} to the new"
        return f"For power {self.target_power:g}, recruit {arms} ({self.n_total} in all)."

    def assumptions(self) -> str:
        """Say which test is planned, and what its power rests on."""
        test = self.test
        text = f"{'Two' if test.sides == 2 else 'One'}-sided test at level {test.alpha:g} of "
        if test.margin is not None:
            side = f" where {test.better} is better," if test.better else ""
            text = (
                f"One-sided test at level {test.alpha / test.sides:g} for non-inferiority,{side} "
                f"with a margin of {test.margin:g}, of "
            )
        if test.standard is not None:
            text += (
                f"a proportion of {number(test.standard)} in the standard arm against "
                f"{number(test.standard + self.effect)} in the new, by the {test.method} formula."
            )
        else:
            method = "noncentral t distribution" if test.method == "t" else "normal formula"
            text += f"{_ANALYSES[test.analysis]}, by the {method}. The outcome has sd {test.sd:g}."
        if test.correlation is not None:
            text += (
                f" At a correlation of {test.correlation:g} with baseline, the variance is "
                f"{number(test.variance_factor)} times that of comparing outcomes alone."
            )
        if test.dropout:
            text += f" {100 * test.dropout:g}% of those recruited are lost at random."
        return text

    def notes(self) -> list[str]:
        """Return the reasons to doubt the formula."""
        test, notes = self.test, []
        analysed = np.array([self.n_standard, self.n_new]) * (1 - test.dropout)
        if test.method == "normal" and test.standard is None and analysed.sum() < 60:
            notes.append(
                "The normal formula overstates the power of so small a trial. Use the t method."
            )
        if test.variance_factor > 1:
            notes.append("Below a correlation of 0.5 the change score loses power. Use ANCOVA.")
        if test.standard is not None:
            risks = np.array([test.standard, test.standard + self.effect])
            if np.min(analysed * np.minimum(risks, 1 - risks)) < 5:
                notes.append(
                    f"An arm expects fewer than 5 events or non-events, so the {test.method} "
                    "formula is rough. Check the size against an exact test."
                )
            if abs((exact := _exact_power(test, risks, analysed)) - self.power) > 0.015:
                name = "The chi-squared test" if test.margin is None else "Newcombe's interval"
                notes.append(
                    f"{name}, which rct.proportions reports, has power {exact:.3f} "
                    "here, by enumerating all tables. Size for the test that you will use."
                )
        return notes


def _exact_power(test: PlannedTest, risks: Any, analysed: Any) -> float:
    """Return the chance of a table that Pearson's or Newcombe's test rejects; NaN if too vast."""
    from scipy import special

    sizes, counts, chances = np.round(analysed), [], []
    for n, risk in zip(sizes, risks, strict=True):
        if (reach := 7 * math.sqrt(n * risk * (1 - risk)) + 7) > 1000 or n > 2e9:
            return math.nan
        low, high = max(0, round(n * risk - reach)), min(n, round(n * risk + reach))
        counts.append(np.arange(low, high + 1))
        chances.append(np.diff(special.bdtr(counts[-1], int(n), risk), prepend=0))
    standard, new = np.meshgrid(*counts, indexing="ij")
    pooled, gap = (standard + new) / sizes.sum(), new / sizes[1] - standard / sizes[0]
    z = -special.ndtri(test.alpha / test.sides)

    def to_limit(events: Any, n: float, side: int) -> Any:
        """Return the distance from an arm's risk to Wilson's limit on that side."""
        half = z * np.sqrt(events * (1 - events / n) + z**2 / 4)
        return (events + z**2 / 2 + side * half) / (n + z**2) - events / n

    if test.margin is None:
        gap = abs(gap) if test.sides == 2 else gap * np.sign(risks[1] - risks[0])
        rejected = [gap > z * np.sqrt(pooled * (1 - pooled) * sum(1 / sizes))]
    else:  # Where the better side is not given, the lesser power counts.
        rejected = [
            worse * gap
            + np.hypot(to_limit(standard, sizes[0], -worse), to_limit(new, sizes[1], worse))
            < test.margin
            for worse in {"lower": [1], "higher": [-1], None: [1, -1]}[test.better]
        ]
    return min(float(chances[0] @ tables @ chances[1]) for tables in rejected)


def common_options(alpha: float, sides: int, dropout: float) -> tuple[float, int, float]:
    """Check the options that every test has."""
    alpha, dropout = real("alpha", alpha), real("dropout", dropout)
    sides = whole("sides", sides, 1, 2)
    if not 0 < alpha < 0.5:
        raise InputError(f"alpha is {alpha:g}. Give a level between 0 and 0.5, such as 0.05.")
    if not 0 <= dropout < 1:
        raise InputError(f"dropout is {dropout:g}. Give a fraction from 0 to below 1, such as 0.1.")
    return alpha, sides, dropout
