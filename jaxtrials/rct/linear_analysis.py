"""t tests and the analysis of covariance."""

import dataclasses
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Array

from jaxtrials.data.arrays import AnyArray
from jaxtrials.data.trial import Trial, unchecked
from jaxtrials.engine.results.base import unstored
from jaxtrials.engine.results.display import Block, Table, number
from jaxtrials.rct.adjusted_model import covariate_terms, linear_predictor
from jaxtrials.rct.linear_diagnostics import Inflation, SlopesTest, inflation, slopes_tests
from jaxtrials.rct.linear_model import LinearRegression
from jaxtrials.rct.regression_analysis import (
    Analysis,
    Covariates,
    all_terms,
    read_trial,
    run,
    slope_names,
)


class LinearAnalysis(Analysis):
    """The result of `t_test` and `ancova`. The effect is a difference in means.

    `params` also has "intercept", each slope by name, and "mean_standard" and "mean_new" at the
    covariates' mean. The tests of slopes are classical, whatever the variance.

    Attributes:
        slopes_test: The F test that all slopes are equal in the two arms; None without covariates.
        slopes_tests: The same for each term, with the others held parallel.
        fitted, residuals, leverage: One value for each patient of `fit.trial`; not stored.
        standardised_residuals: residual / (s sqrt(1 - leverage)); NaN at a leverage of 1.
    """

    kind: ClassVar[str] = "linear_analysis"

    inflation: Inflation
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
    def vif(self) -> dict[str, float]:
        """Each term's variance inflation factor; for a term of several columns, its GVIF."""
        return self.inflation.gvif

    def blocks(self) -> list[Block]:
        figures = {name: number(value) for name, value in self.statistics.items()}
        details: list[Block] = [
            f"t = {number(self.t)} on {number(self.df)} degrees of freedom. The residual "
            f"standard deviation is {figures['residual_sd']} ({figures['residual_sd_standard']} "
            f"in the standard arm, {figures['residual_sd_new']} in the new one), and R-squared "
            f"is {figures['r_squared']}."
        ]
        if self.slopes_test is None:
            return self.laid_out("t test", details)
        tests = list(self.slopes_tests.items())
        tests += [("all together", self.slopes_test)] if len(tests) > 1 else []
        rows = [(term, *dataclasses.astuple(test)) for term, test in tests]
        title = "Tests that the slopes are equal in the two arms"
        details.append(Table(("term", "F", "df", "residual df", "p"), rows, title))
        return self.laid_out("ANCOVA", [*details, *self.inflation.blocks()])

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
    trial = read_trial(frame, outcome, (arm, standard, new), baseline=baseline, cluster=cluster)
    if baseline is not None:
        columns = (("y", f"{outcome} - {baseline}"), ("treated", str(arm)))
        source = dataclasses.replace(trial.source, columns=columns)
        trial = unchecked(trial, x=None, y=trial.y - trial.x, source=source)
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
    trial = read_trial(frame, outcome, (arm, standard, new), covariates=covariates, cluster=cluster)
    return _analyse(trial, variance, replicates, key)


def _analyse(
    trial: Trial, variance: str, replicates: int | None, key: Array | None
) -> LinearAnalysis:
    fit, bootstrap = run(LinearRegression(), trial, variance, replicates, key)
    rows, terms = len(trial.y), covariate_terms(trial)
    columns = np.column_stack([trial.covariates, trial.treated] if terms else [trial.treated])
    columns = columns - columns.mean(axis=0)
    slopes = np.array([fit.params[name] for name in (*slope_names(fit), "effect")])
    fitted = trial.y.mean() + linear_predictor(columns, slopes)
    residuals, leverage = trial.y - fitted, 1 / rows + (np.linalg.qr(columns).Q ** 2).sum(axis=1)
    spread = fit.statistics["residual_sd"] * np.sqrt(np.abs(1 - leverage))
    together, by_term = slopes_tests(trial) if terms else (None, {})
    return LinearAnalysis(
        fit=fit,
        bootstrap=bootstrap,
        baseline_table=None,
        inflation=inflation(columns, np.ones(rows), all_terms(trial)),
        slopes_test=together,
        slopes_tests=by_term,
        fitted=fitted,
        residuals=residuals,
        leverage=leverage,
        standardised_residuals=residuals
        / np.where((leverage < 1 - 1e-10) & (spread > 0), spread, np.nan),
    )
