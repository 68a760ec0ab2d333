"""The t test and ANCOVA of a data frame, and their result."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Array

from jaxtrials.data import AnyArray, Trial, unchecked
from jaxtrials.engine import Block, Bootstrap, Fit, Table, number
from jaxtrials.engine.record import picked, unstored
from jaxtrials.rct.design_matrix import all_terms, linear_predictor, slope_names
from jaxtrials.rct.equal_slopes import SlopesTest, slopes_tests
from jaxtrials.rct.hidden_censoring import doubting_censoring
from jaxtrials.rct.inflation import variance_inflation
from jaxtrials.rct.linear_regression import LinearRegression
from jaxtrials.rct.reading import Covariates, read_trial
from jaxtrials.rct.regression_analysis import Analysis, fit_and_bootstrap


class LinearAnalysis(Analysis, kind="linear_analysis"):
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
        paragraph = (
            f"t = {number(self.t)} on {number(self.df)} degrees of freedom. The residual "
            f"standard deviation is {figures['residual_sd']} ({figures['residual_sd_standard']} "
            f"in the standard arm, {figures['residual_sd_new']} in the new one), and R-squared "
            f"is {figures['r_squared']}."
        )
        if self.slopes_test is None:
            return [paragraph]

        tests = list(self.slopes_tests.items())
        if len(tests) > 1:
            tests.append(("all together", self.slopes_test))
        slopes_table = Table(
            columns=("term", "F", "df", "residual df", "p"),
            rows=[(term, *dataclasses.astuple(test)) for term, test in tests],
            title="Tests that the slopes are equal in the two arms",
        )
        return [paragraph, slopes_table, *self.inflation.blocks()]

    def headline(self) -> dict[str, Any]:
        test = self.slopes_test
        return super().headline() | {
            "analysis": "t-test" if test is None else "ancova",
            "measure": "mean_difference",
            **picked(self, "t", "df", "vif"),
            "slopes_test": None if test is None else dataclasses.asdict(test),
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
    trial = read_trial(
        frame,
        outcome=outcome,
        arm=arm,
        standard=standard,
        new=new,
        baseline=baseline,
        cluster=cluster,
        weighting=weighting,
    )
    trial = doubting_censoring(trial, frame, outcome)
    if baseline is not None:
        trial = _change_from_baseline(trial, name=f"{outcome} - {baseline}", arm=str(arm))
    fit, bootstrap = fit_and_bootstrap(
        LinearRegression(), trial, variance=variance, replicates=replicates, key=key
    )
    return _analysis_of(fit, bootstrap)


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
        frame,
        outcome=outcome,
        arm=arm,
        standard=standard,
        new=new,
        covariates=covariates,
        cluster=cluster,
        weighting=weighting,
    )
    trial = doubting_censoring(trial, frame, outcome)
    fit, bootstrap = fit_and_bootstrap(
        LinearRegression(), trial, variance=variance, replicates=replicates, key=key
    )
    return _analysis_of(fit, bootstrap)


def _change_from_baseline(trial: Trial, *, name: str, arm: str) -> Trial:
    """Return the trial with y - x as its outcome, which is called `name`, and with no x."""
    source = dataclasses.replace(trial.source, columns=(("y", name), ("treated", arm)))
    # Where lost outcomes are weighted for, the baseline still helps to predict who is lost.
    auxiliary = None if trial.seen is None else trial.x
    return unchecked(trial, x=None, y=trial.y - trial.x, auxiliary=auxiliary, source=source)


def _analysis_of(fit: Fit, bootstrap: Bootstrap | None) -> LinearAnalysis:
    """Add the regression diagnostics to a fit."""
    trial = fit.trial
    weights = trial.analysis_weights
    columns = _centred_columns(trial)

    slopes = np.array([fit.params[name] for name in (*slope_names(trial), "effect")])
    fitted = np.average(trial.y, weights=weights) + linear_predictor(columns, slopes)
    residuals = np.where(weights > 0, trial.y - fitted, np.nan)

    leverage = _leverage(columns, trial)
    residual_se = fit.statistics["residual_sd"] * np.sqrt(np.abs(1 - leverage))
    can_vary = (leverage < 1 - 1e-10) & (residual_se > 0)
    standardised_residuals = residuals / np.where(can_vary, residual_se, np.nan)

    together, by_term = slopes_tests(trial)
    return LinearAnalysis(
        fit=fit,
        bootstrap=bootstrap,
        baseline_table=None,
        inflation=variance_inflation(columns, weights, all_terms(trial)),
        slopes_test=together,
        slopes_tests=by_term,
        fitted=fitted,
        residuals=residuals,
        leverage=leverage,
        standardised_residuals=standardised_residuals,
    )


def _centred_columns(trial: Trial) -> AnyArray:
    """Return any covariates and then the arm, each less its weighted mean."""
    parts = [trial.treated] if trial.covariates is None else [trial.covariates, trial.treated]
    columns = np.column_stack(parts)
    return columns - np.average(columns, axis=0, weights=trial.analysis_weights)


def _leverage(centred: AnyArray, trial: Trial) -> AnyArray:
    """Return the leverage of one patient of each row, 1 / n + z' (Z' W Z)^-1 z for centred Z.

    Any sampling weight multiplies it. A frequency does not, since it counts separate patients.
    """
    weights = trial.analysis_weights
    triangle = np.linalg.qr(centred * np.sqrt(weights)[:, None]).R
    squared_distances = (np.linalg.solve(triangle.T, centred.T) ** 2).sum(axis=0)
    leverage = 1 / weights.sum() + squared_distances
    return leverage if trial.shares is None else trial.shares * leverage
