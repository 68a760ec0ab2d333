"""t tests and the analysis of covariance, with the test of unequal slopes."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtrials.data.arrays import AnyArray
from jaxtrials.data.trial import Trial, unchecked
from jaxtrials.engine.crossing import Compiled
from jaxtrials.engine.display import Block, Table, number
from jaxtrials.engine.numerics.algebra import mean
from jaxtrials.engine.records import Record, unstored
from jaxtrials.rct.adjusted_model import (
    covariate_terms,
    design_of,
    linear_predictor,
    null_space,
    pinned,
)
from jaxtrials.rct.linear_model import LinearRegression, f_tail
from jaxtrials.rct.regression_analysis import (
    Analysis,
    Covariates,
    all_terms,
    inflation,
    read_trial,
    run,
    slope_names,
)
from jaxtrials.regression.glm import Linear


class SlopesTest(Record):
    """The classical F test that slopes are equal in the two arms. NaN where it cannot be made."""

    kind: ClassVar[str] = "slopes_test"

    statistic: float
    df: int
    df_residual: float
    p_value: float


class _Squares(NamedTuple):
    residual: AnyArray
    rank: AnyArray


class LinearAnalysis(Analysis):
    """The result of `t_test` and `ancova`. The effect is a difference in means.

    `params` also has "intercept", each slope by name, and "mean_standard" and "mean_new" at the
    covariates' mean. The tests of slopes are classical, whatever the variance.

    Attributes:
        slopes_test: The F test that all slopes are equal in the two arms; None without covariates.
        slopes_tests: The same for each term, with the others held parallel.
        fitted, residuals, leverage: One value for each patient of `fit.trial`; not stored. A
            patient who was lost has a residual of NaN.
        standardised_residuals: residual / (s sqrt(1 - leverage)); NaN at a leverage of 1.
    """

    kind: ClassVar[str] = "linear_analysis"

    slopes_test: SlopesTest | None
    slopes_tests: dict[str, SlopesTest]
    fitted: AnyArray = unstored()
    residuals: AnyArray = unstored()
    leverage: AnyArray = unstored()
    standardised_residuals: AnyArray = unstored()

    @property
    def t(self) -> AnyArray:
        """The effect over its standard error."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.divide(self.effect, self.se)

    @property
    def df(self) -> float | None:
        """The residual degrees of freedom."""
        return self.fit.df

    @property
    def title(self) -> str:
        return "t test" if self.slopes_test is None else "ANCOVA"

    def details(self) -> list[Block]:
        figures = {name: number(value) for name, value in self.statistics.items()}
        details: list[Block] = [
            f"t = {number(self.t)} on {number(self.df)} degrees of freedom. The residual "
            f"standard deviation is {figures['residual_sd']} ({figures['residual_sd_standard']} "
            f"in the standard arm, {figures['residual_sd_new']} in the new one), and R-squared "
            f"is {figures['r_squared']}."
        ]
        if self.slopes_test is None:
            return details
        tests = list(self.slopes_tests.items())
        tests += [("all together", self.slopes_test)] if len(tests) > 1 else []
        rows = [(term, *dataclasses.astuple(test)) for term, test in tests]
        title = "Tests that the slopes are equal in the two arms"
        details.append(Table(("term", "F", "df", "residual df", "p"), rows, title))
        return [*details, *self.inflation.blocks()]

    def headline(self) -> dict[str, Any]:
        return super().headline() | {
            "analysis": "ancova" if self.slopes_test else "t-test",
            "measure": "mean_difference",
            "t": self.t,
            "df": self.df,
            "vif": self.vif,
            "slopes_test": self.slopes_test and dataclasses.asdict(self.slopes_test),
        }


def t_test(
    frame: Any,
    *,
    outcome: str,
    arm: str,
    standard: Any = None,
    new: Any = None,
    baseline: str | None = None,
    cluster: str | None = None,
    variance: str = "model",
    replicates: int | None = None,
    key: Array | None = None,
    **weighting: str | None,
) -> LinearAnalysis:
    """Compare the arms' mean outcome, or their mean change from the column `baseline`.

    t = (mean new - mean standard) / (s sqrt(1 / n_new + 1 / n_standard)), with s the pooled
    standard deviation (Oughton 2025, sections 4.1 and 4.2). It assumes one variance in both
    arms. The other arguments are those of `ancova`.

    >>> import jaxtrials as jt
    >>> frame = {"y": [1, 2, 3, 5, 6, 10], "arm": ["Placebo"] * 3 + ["Drug"] * 3}
    >>> result = jt.rct.t_test(frame, outcome="y", arm="arm", standard="Placebo")
    >>> round(float(result.effect), 3), round(float(result.p_value), 3)
    (5.0, 0.038)
    """
    trial = read_trial(frame, outcome, (arm, standard, new), weighting, x=baseline, cluster=cluster)
    if baseline is not None:
        columns = (("y", f"{outcome} - {baseline}"), ("treated", str(arm)))
        source = dataclasses.replace(trial.source, columns=columns)
        for_loss = None if trial.seen is None else trial.x  # It tells who is likely to be lost.
        trial = unchecked(trial, x=None, y=trial.y - trial.x, auxiliary=for_loss, source=source)
    return _analyse(trial, variance, replicates, key)


def ancova(
    frame: Any,
    *,
    outcome: str,
    arm: str,
    standard: Any = None,
    new: Any = None,
    covariates: Covariates = None,
    cluster: str | None = None,
    variance: str = "model",
    replicates: int | None = None,
    key: Array | None = None,
    **weighting: str | None,
) -> LinearAnalysis:
    """Fit E y = intercept + effect T + slopes' covariates (Oughton 2025, section 4.3).

    It assumes randomised arms, and covariates measured before treatment. Rows with a missing
    value are dropped and counted.

    Args:
        frame: A pandas or polars data frame, or a dict of columns.
        outcome, arm: Column names.
        standard: The standard arm's label, which is never guessed.
        new: The new arm's label, needed where there are more than two arms.
        covariates: Column names, or a formula such as "baseline + C(site)".
        cluster: A column of groups whose patients are not independent, such as wards. The
            classical variance then gives way to the sandwich over clusters.
        variance: "model" (classical), "sandwich" or "jackknife".
        replicates, key: Give both to add `result.bootstrap`, drawn within arms.
        weighting: `weights`, `sampling_weights` and `incomplete`, as in `Trial.from_frame`. With
            either of the last two, the classical variance gives way to the sandwich.

    >>> import jaxtrials as jt
    >>> captopril = {  # Hommel et al. (1986).
    ...     "before": [147, 129, 158, 164, 134, 155, 151, 141, 153]
    ...     + [133, 129, 152, 161, 154, 141, 156],
    ...     "after": [137, 120, 141, 137, 140, 144, 134, 123, 142]
    ...     + [139, 134, 136, 151, 147, 137, 149],
    ...     "arm": ["Captopril"] * 9 + ["Placebo"] * 7,
    ... }
    >>> result = jt.rct.ancova(
    ...     captopril, outcome="after", arm="arm", standard="Placebo", covariates="before"
    ... )
    >>> round(float(result.effect), 3), round(float(result.se), 3)
    (-7.178, 2.964)
    """
    trial = read_trial(
        frame, outcome, (arm, standard, new), weighting, covariates=covariates, cluster=cluster
    )
    return _analyse(trial, variance, replicates, key)


def _analyse(
    trial: Trial, variance: str, replicates: int | None, key: Array | None
) -> LinearAnalysis:
    fit, bootstrap = run(LinearRegression(), trial, variance, replicates, key)
    trial, terms = fit.trial, covariate_terms(trial)
    weights, shares = trial.analysis_weights, 1 if trial.shares is None else trial.shares
    columns = np.column_stack([trial.covariates, trial.treated] if terms else [trial.treated])
    columns = columns - np.average(columns, axis=0, weights=weights)
    slopes = np.array([fit.params[name] for name in (*slope_names(fit), "effect")])
    fitted = np.average(trial.y, weights=weights) + linear_predictor(columns, slopes)
    root = np.linalg.qr(columns * np.sqrt(weights)[:, None]).R
    leverage = shares * (1 / weights.sum() + (np.linalg.solve(root.T, columns.T) ** 2).sum(axis=0))
    residuals = np.where(weights > 0, trial.y - fitted, np.nan)
    spread = fit.statistics["residual_sd"] * np.sqrt(np.abs(1 - leverage))
    together, by_term = _test_slopes(trial) if terms else (None, {})
    return LinearAnalysis(
        fit=fit,
        bootstrap=bootstrap,
        baseline_table=None,
        inflation=inflation(columns, weights, all_terms(trial)),
        slopes_test=together,
        slopes_tests=by_term,
        fitted=fitted,
        residuals=residuals,
        leverage=leverage,
        standardised_residuals=residuals
        / np.where((leverage < 1 - 1e-10) & (spread > 0), spread, np.nan),
    )


def _test_slopes(trial: Trial) -> tuple[SlopesTest, dict[str, SlopesTest]]:
    """Test the arm's interactions with all the covariates, and with each term by itself."""
    terms = covariate_terms(trial)

    def squares(chosen: Sequence[bool]) -> _Squares:
        return _with_interactions(trial, np.array(chosen))

    parallel = squares([False] * len(terms))

    def test(chosen: Sequence[bool]) -> SlopesTest:
        residual, rank = squares(chosen)
        df, left = int(rank - parallel.rank), float(trial.analysis_weights.sum() - rank)
        if df < 1 or left < 1 or not parallel.residual > 1e-14 * len(trial.y) * trial.y.var():
            return SlopesTest(np.nan, df, left, np.nan)
        with np.errstate(divide="ignore"):
            statistic = float(max(parallel.residual / residual - 1, 0) * left / df)
        return SlopesTest(statistic, df, left, f_tail(statistic, df, left))

    by_term = {term: test([t == term for t in terms]) for term in dict.fromkeys(terms)}
    return test([True] * len(terms)), by_term


@Compiled
def _with_interactions(trial: Trial, chosen: Array) -> _Squares:
    columns, weights = design_of(trial).columns, trial.weights
    products = columns[:, 1:-1] * columns[:, -1:] * chosen[None]
    wider = Linear(jnp.concatenate([columns, products], 1), trial.y - mean(trial.y, weights))
    # A level seen in one arm only has no interaction, and costs no degree of freedom.
    aliased = null_space(wider.columns, weights).diagonal() != 0
    held, counts = pinned(wider, weights, aliased)
    coefficients = held.solve(counts, None).params
    return _Squares(weights @ (wider.y - wider.mean(coefficients)) ** 2, jnp.sum(~aliased))
