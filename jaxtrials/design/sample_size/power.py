"""The power of a trial: the test that is planned, and the arm sizes that go with it."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxtrials.data.errors import InputError, real, whole
from jaxtrials.design.sample_size import exact
from jaxtrials.engine import Block, Bullets, Check, Record, Result, Table, number, picked

# The normal formula for means needs this many patients in all.
_FEWEST_FOR_NORMAL = 60
# A formula for proportions needs each arm to expect this many events, and as many non-events.
_FEWEST_EXPECTED = 5
# A larger gap between a formula's power and the exact power is reported.
_NOTABLE_POWER_GAP = 0.015

_ANALYSES = {
    "outcome": "the outcome",
    "change": "the change from baseline",
    "ancova": "the outcome adjusted for baseline (ANCOVA)",
}


class PlannedTest(Record, kind="planned_test"):
    """The test that a trial is sized for. `method` is "normal", "t" or "arcsine".

    With a `margin` it tests non-inferiority, one-sided at alpha / sides: the null hypothesis is
    that the new arm is worse by the margin. `better` says whether "lower" or "higher" is better.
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
        """Return the effect's `distance` on the scale where one patient has unit variance."""
        effect = np.asarray(effect, float)
        if self.standard is None:
            effective_sd = (self.sd or np.nan) * np.sqrt(self.variance_factor)
            return self.distance(effect) / effective_sd

        new = self.standard + effect
        if np.any(np.abs(new - 0.5) > 0.5 + 1e-12):
            raise InputError(
                "The effect takes the new arm's proportion outside 0 to 1. Keep it between "
                f"{-self.standard:g} and {1 - self.standard:g}."
            )
        if self.margin is not None:
            variance = (ratio * self.standard * (1 - self.standard) + new * (1 - new)) / (1 + ratio)
            return self.distance(effect) / np.sqrt(variance)

        new_angle = np.arcsin(np.sqrt(np.clip(new, 0, 1)))
        standard_angle = np.arcsin(np.sqrt(self.standard))
        return 2 * np.abs(new_angle - standard_angle)

    def power(
        self, size: ArrayLike, n_standard: ArrayLike, n_new: ArrayLike, *, far_tail: bool = True
    ) -> Any:
        """Return the power at a standardised effect, for these numbers of analysed patients.

        With `far_tail`, a two-sided test also counts its rejections in the wrong direction.
        """
        from scipy import special

        n_standard = np.asarray(n_standard, float)
        n_new = np.asarray(n_new, float)
        noncentrality = np.asarray(size, float) / np.sqrt(1 / n_standard + 1 / n_new)
        level = self.alpha / self.sides
        has_two_tails = far_tail and self.sides == 2 and self.margin is None
        signs = (1, -1) if has_two_tails else (1,)
        if self.method != "t":
            return sum(special.ndtr(sign * noncentrality + special.ndtri(level)) for sign in signs)

        df = n_standard + n_new - 2
        if self.analysis == "ancova":
            power = _ancova_power(noncentrality, df, level, signs)
        else:
            power = _t_power(noncentrality, df, level, signs)
        return np.minimum(power, 1.0)


def _t_power(
    noncentrality: NDArray[np.float64], df: NDArray[np.float64], level: float, signs: Sequence[int]
) -> NDArray[np.float64]:
    """Return the power of a t test that rejects at `level` in each of the tails `signs`."""
    from scipy import special

    critical = special.stdtrit(df, level)
    tails = []
    for sign in signs:
        tail = special.nctdtr(df, -sign * noncentrality, critical)
        # SciPy gives NaN far out in the tails, where the answer is 0 or 1.
        limit = sign * noncentrality + critical > 0
        tails.append(np.where(np.isnan(tail), limit, tail))
    return np.sum(tails, axis=0)


def _ancova_power(
    noncentrality: NDArray[np.float64], df: NDArray[np.float64], level: float, signs: Sequence[int]
) -> NDArray[np.float64]:
    """Return the power of ANCOVA's t test. `df` is N - 2, and the baseline's slope costs one more.

    Chance imbalance at baseline shrinks the squared noncentrality by a Beta((N - 2)/2, 1/2)
    factor. The power is averaged over that factor by quadrature in its quantiles.
    """
    from scipy import special

    nodes, weights = np.polynomial.legendre.leggauss(64)
    root_probability = (nodes + 1) / 2
    df = df[..., None]
    shrinkage = special.betaincinv(df / 2, 0.5, root_probability**2)
    powers = _t_power(noncentrality[..., None] * np.sqrt(shrinkage), df - 1, level, signs)
    return powers @ (weights * root_probability)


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
        recruited = np.asarray(self.n_total if n_total is None else n_total, float)
        if effect is None:
            effect = self.effect
        standardised = self.test.standardised(effect, ratio=self.n_new / self.n_standard)

        analysed = recruited * (1 - self.test.dropout)
        fewest = 4 if self.test.method == "t" else 0
        if not np.all(np.isfinite(recruited) & (recruited > 0) & (analysed >= fewest - 1e-9)):
            raise InputError("n_total must be positive, and leave a t test at least 4 patients.")
        if not np.all(np.isfinite(standardised)):
            raise InputError("effect is not finite. Give finite numbers.")

        share = self.n_standard / self.n_total
        power = self.test.power(standardised, analysed * share, analysed * (1 - share))
        return np.asarray(power)[()]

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
        return Table(columns=("n_standard", "n_new", "n_total", "effect", "power"), rows=[row])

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
        text = f"{self._hypothesis()} of {self._comparison()}"
        if test.correlation is not None:
            text += (
                f" At a correlation of {test.correlation:g} with baseline, the variance is "
                f"{number(test.variance_factor)} times that of comparing outcomes alone."
            )
        if test.dropout:
            text += f" {100 * test.dropout:g}% of those recruited are lost at random."
        return text

    def _hypothesis(self) -> str:
        test = self.test
        if test.margin is None:
            sided = "Two-sided" if test.sides == 2 else "One-sided"
            return f"{sided} test at level {test.alpha:g}"
        direction = f" where {test.better} is better," if test.better else ""
        return (
            f"One-sided test at level {test.alpha / test.sides:g} for non-inferiority,{direction} "
            f"with a margin of {test.margin:g},"
        )

    def _comparison(self) -> str:
        test = self.test
        if test.standard is not None:
            return (
                f"a proportion of {number(test.standard)} in the standard arm against "
                f"{number(test.standard + self.effect)} in the new, by the {test.method} formula."
            )
        method = "noncentral t distribution" if test.method == "t" else "normal formula"
        return f"{_ANALYSES[test.analysis]}, by the {method}. The outcome has sd {test.sd:g}."

    def notes(self) -> list[str]:
        """Return the reasons to doubt the formula."""
        return [check.advice for check in self.own_checks() if check.flagged]

    def own_checks(self) -> Iterator[Check]:
        test = self.test
        analysed = np.array([self.n_standard, self.n_new]) * (1 - test.dropout)
        if test.standard is not None:
            risks = np.array([test.standard, test.standard + self.effect])
            yield _few_expected(test, analysed, risks)
            yield _exact_power(test, analysed, risks, formula_power=self.power)
            return

        if test.method == "normal":
            yield _normal_formula(float(analysed.sum()))
        if test.analysis == "change":
            yield _change_score(test)


def _normal_formula(n_analysed: float) -> Check:
    return Check(
        name="normal_formula",
        statistic=n_analysed,
        flagged=n_analysed < _FEWEST_FOR_NORMAL,
        sentence="The normal formula overstates the power of so small a trial.",
        remedy="Use the t method.",
    )


def _change_score(test: PlannedTest) -> Check:
    return Check(
        name="change_score",
        statistic=test.variance_factor,
        flagged=test.variance_factor > 1,
        sentence="Below a correlation of 0.5 the change score loses power.",
        remedy="Use ANCOVA.",
    )


def _few_expected(
    test: PlannedTest, analysed: NDArray[np.float64], risks: NDArray[np.float64]
) -> Check:
    fewest = float(np.min(analysed * np.minimum(risks, 1 - risks)))
    return Check(
        name="few_expected",
        statistic=fewest,
        flagged=fewest < _FEWEST_EXPECTED,
        sentence=(
            f"An arm expects fewer than {_FEWEST_EXPECTED} events or non-events, so the "
            f"{test.method} formula is rough."
        ),
        remedy="Check the size against an exact test.",
    )


def _exact_power(
    test: PlannedTest,
    analysed: NDArray[np.float64],
    risks: NDArray[np.float64],
    *,
    formula_power: float,
) -> Check:
    """Compare the formula's power with that of the test which `rct.proportions` reports."""
    sizes = np.round(analysed)
    if test.margin is None:
        reported = "The chi-squared test"
        power = exact.chi_squared_power(sizes, risks, alpha=test.alpha, sides=test.sides)
    else:
        reported = "Newcombe's interval"
        power = exact.newcombe_power(
            sizes, risks, level=test.alpha / test.sides, margin=test.margin, better=test.better
        )
    return Check(
        name="exact_power",
        statistic=power,
        flagged=abs(power - formula_power) > _NOTABLE_POWER_GAP,
        sentence=(
            f"{reported}, which rct.proportions reports, has power {power:.3f} here, by "
            "enumerating all tables."
        ),
        remedy="Size for the test that you will use.",
    )


def common_options(alpha: float, sides: int, dropout: float) -> tuple[float, int, float]:
    """Check the options that every test has, and return them in the same order."""
    alpha = real("alpha", alpha)
    dropout = real("dropout", dropout)
    sides = whole("sides", sides, 1, 2)
    if not 0 < alpha < 0.5:
        raise InputError(f"alpha is {alpha:g}. Give a level between 0 and 0.5, such as 0.05.")
    if not 0 <= dropout < 1:
        raise InputError(f"dropout is {dropout:g}. Give a fraction from 0 to below 1, such as 0.1.")
    return alpha, sides, dropout
