"""Least squares on the arm and the covariates: the model, the t test and ANCOVA."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtrials.data import AnyArray, InputError, Trial, is_traced, unchecked
from jaxtrials.engine import Block, Compiled, Fitted, Params, Table, Weights, number
from jaxtrials.engine.check import TEST_LEVEL, Check, Verdict
from jaxtrials.engine.numerics.algebra import mean, quotient, variance
from jaxtrials.engine.records import Record, picked, unstored
from jaxtrials.rct import adjusted_model
from jaxtrials.rct.adjusted_model import AdjustedModel, Data, covariate_names, design_of, pinned
from jaxtrials.rct.regression_analysis import Analysis, Covariates, inflation, read_trial, run
from jaxtrials.regression.glm import Linear

_SE_RATIO = 1.1
_PATIENTS_PER_COEFFICIENT = 10


class LinearRegression(AdjustedModel):
    """E y = intercept + effect T + slopes' (x, covariates): the model of `ancova` and `t_test`.

    Also reported: "mean_standard" and "mean_new", the arms' means at the covariates' overall
    mean. `variance="model"` is the classical s^2 (Z'Z)^-1, which assumes one residual variance
    (Oughton 2025, chapter 4). Intervals use t on n - p degrees of freedom.

    >>> import jaxtrials as jt
    >>> trial = jt.Trial(y=[1, 2, 3, 5, 6, 10], treated=[0, 0, 0, 1, 1, 1])
    >>> fit = jt.fit(jt.rct.LinearRegression(), trial, variance="model")
    >>> round(float(fit.effect), 3), round(float(fit.se), 3), fit.df
    (5.0, 1.633, 4.0)
    """

    def prepare(self, trial: Trial) -> Data:
        design, shift = design_of(trial), jax.lax.stop_gradient(mean(trial.y, trial.weights))
        return Data(design, Linear(design.columns, trial.y - shift), trial.weights, shift)

    def report(self, params: Params, data: Data, weights: Weights) -> Params:
        effect, others, (standard, new) = self._estimates(params, data, weights)
        return others | {"effect": effect, "mean_standard": standard, "mean_new": new}

    def model_cov(self, params: Params, data: Data, weights: Weights, sensitivity: Array) -> Array:
        regression, at = data.regression, (params["coefficients"], weights)
        cov = regression.dispersion(*at) * regression.information(*at)
        return sensitivity @ cov @ sensitivity.T

    def statistics(self, params: Params, data: Data, weights: Weights) -> Params:
        regression, coefficients = data.regression, params["coefficients"]
        squares = (regression.y - regression.mean(coefficients)) ** 2
        treated = data.design.columns[:, -1] > 0
        # Each arm's share of the residual degrees of freedom; exact without covariates.
        share = 1 - (len(coefficients) - 2) / (jnp.sum(weights) - 2)

        def spread(members: Array) -> Array:
            return jnp.sqrt(members @ squares / (share * (jnp.sum(members) - 1)))

        return {
            "residual_sd": jnp.sqrt(regression.dispersion(coefficients, weights)),
            "residual_sd_standard": spread(weights * ~treated),
            "residual_sd_new": spread(weights * treated),
            "r_squared": 1 - quotient(mean(squares, weights), variance(regression.y, weights), 0),
        }

    def validate(self, trial: Trial) -> None:
        super().validate(trial)
        if np.ptp(trial.y[trial.analysis_weights > 0]) == 0:
            remedy = "Check the column."
            raise InputError(f"{trial.source.mention('y')} is the same for every patient. {remedy}")

    def degrees_of_freedom(self, trial: Trial, variance: str) -> Any:
        df = trial.n_standard + trial.n_new - 2.0 - len(covariate_names(trial))
        return df if is_traced(df) else float(df)

    def meaning(self, trial: Trial) -> str:
        adjusted = "adjusted " if covariate_names(trial) else ""
        return f"the {adjusted}difference in mean {trial.source.name('y')}, new less standard,"

    def assumptions(self, trial: Trial) -> list[str]:
        errors = (
            "For the classical standard error, the residuals have one variance; in a small "
            "trial, they are also near normal."
        )
        return [*super().assumptions(trial), errors]

    def checks(self, fit: Fitted) -> Iterator[Check]:
        if fit.statistics["r_squared"] > 1 - 1e-14:
            # The engine's own check is relative to the effect, which may be rounding error too.
            if fit.se > 1e-12 * abs(fit.effect):
                sentence = "The covariates give the outcome exactly, so the interval means nothing."
                remedy = "Check that no covariate was worked out from the outcome."
                yield Check("exact_fit", 1.0, True, sentence, remedy, urgent=True)
        elif fit.variance == "model":
            yield _unequal_variances(fit)
        elif fit.variance == "sandwich" and fit.trial.cluster is None:
            each = float(fit.n_standard + fit.n_new) / (2 + len(covariate_names(fit.trial)))
            each = min(each, float(fit.n_standard), float(fit.n_new))
            yield Verdict("small_sample_sandwich", each, each < _PATIENTS_PER_COEFFICIENT).worded(
                f"The sandwich rests on as few as {number(each)} patients for a coefficient.",
                'With so few it runs small: use variance="corrected" (--variance corrected).',
            )


def _f_tail(statistic: float, df: float, df_residual: float) -> float:
    """Return the upper tail area of an F statistic."""
    from scipy.special import fdtrc

    return float(fdtrc(df, df_residual, statistic))


def _unequal_variances(fit: Fitted) -> Check:
    """Unequal variances mislead the pooled standard error only where the arms are unequal too."""
    sizes = np.array([fit.n_standard, fit.n_new], float)
    sds = np.array([fit.statistics[f"residual_sd_{arm}"] for arm in ("standard", "new")])
    ratio = float(np.sqrt(np.average(sds**2, weights=1 / sizes)) / fit.statistics["residual_sd"])
    with np.errstate(divide="ignore"):
        tail = _f_tail((sds[0] / sds[1]) ** 2, *(sizes - 1))
    p_value = 2 * min(tail, 1 - tail)
    matters = p_value < TEST_LEVEL and not 1 / _SE_RATIO < ratio < _SE_RATIO
    return Verdict("unequal_variances", ratio, matters, p_value).worded(
        f"The residual standard deviation is {number(sds[0])} in the standard arm and "
        f"{number(sds[1])} in the new one, which would multiply the standard error by about "
        f"{ratio:.2f}.",
        'Use variance="sandwich" or "jackknife" (--variance).',
    )


class SlopesTest(Record, kind="slopes_test"):
    """The classical F test that slopes are equal in the two arms. NaN where it cannot be made."""

    statistic: float
    df: int
    df_residual: float
    p_value: float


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
            **picked(self, "t", "df", "vif"),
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
    arms = (arm, standard, new)
    trial = read_trial(frame, outcome, arms, weighting, covariates=covariates, cluster=cluster)
    return _analyse(trial, variance, replicates, key)


def _analyse(
    trial: Trial, variance: str, replicates: int | None, key: Array | None
) -> LinearAnalysis:
    fit, bootstrap = run(LinearRegression(), trial, variance, replicates, key)
    trial, terms = fit.trial, adjusted_model.covariate_terms(trial)
    weights, shares = trial.analysis_weights, 1 if trial.shares is None else trial.shares
    columns = np.column_stack([trial.covariates, trial.treated] if terms else [trial.treated])
    columns = columns - np.average(columns, axis=0, weights=weights)
    slopes = np.array([fit.params[name] for name in (*adjusted_model.slope_names(trial), "effect")])
    fitted = np.average(trial.y, weights=weights) + adjusted_model.linear_predictor(columns, slopes)
    root = np.linalg.qr(columns * np.sqrt(weights)[:, None]).R
    leverage = shares * (1 / weights.sum() + (np.linalg.solve(root.T, columns.T) ** 2).sum(axis=0))
    residuals = np.where(weights > 0, trial.y - fitted, np.nan)
    spread = fit.statistics["residual_sd"] * np.sqrt(np.abs(1 - leverage))
    spread = np.where((leverage < 1 - 1e-10) & (spread > 0), spread, np.nan)
    together, by_term = _test_slopes(trial) if terms else (None, {})
    return LinearAnalysis(
        fit=fit,
        bootstrap=bootstrap,
        baseline_table=None,
        inflation=inflation(columns, weights, adjusted_model.all_terms(trial)),
        slopes_test=together,
        slopes_tests=by_term,
        fitted=fitted,
        residuals=residuals,
        leverage=leverage,
        standardised_residuals=residuals / spread,
    )


def _test_slopes(trial: Trial) -> tuple[SlopesTest, dict[str, SlopesTest]]:
    """Test the arm's interactions with all the covariates, and with each term by itself."""
    terms = adjusted_model.covariate_terms(trial)
    parallel, parallel_rank = _with_interactions(trial, np.zeros(len(terms), bool))

    def test(chosen: Sequence[bool]) -> SlopesTest:
        residual, rank = _with_interactions(trial, np.array(chosen))
        df, left = int(rank - parallel_rank), float(trial.analysis_weights.sum() - rank)
        if df < 1 or left < 1 or not parallel > 1e-14 * len(trial.y) * trial.y.var():
            return SlopesTest(np.nan, df, left, np.nan)
        with np.errstate(divide="ignore"):
            statistic = float(max(parallel / residual - 1, 0) * left / df)
        return SlopesTest(statistic, df, left, _f_tail(statistic, df, left))

    by_term = {term: test([t == term for t in terms]) for term in dict.fromkeys(terms)}
    return test([True] * len(terms)), by_term


@Compiled
def _with_interactions(trial: Trial, chosen: Array) -> tuple[Array, Array]:
    """Return the residual sum of squares, and the rank."""
    columns, weights = design_of(trial).columns, trial.weights
    products = columns[:, 1:-1] * columns[:, -1:] * chosen[None]
    wider = Linear(jnp.concatenate([columns, products], 1), trial.y - mean(trial.y, weights))
    # A level seen in one arm only has no interaction, and costs no degree of freedom.
    aliased = adjusted_model.null_space(wider.columns, weights).diagonal() != 0
    held, counts = pinned(wider, weights, aliased)
    coefficients = held.solve(counts, None).params
    return weights @ (wider.y - wider.mean(coefficients)) ** 2, jnp.sum(~aliased)
