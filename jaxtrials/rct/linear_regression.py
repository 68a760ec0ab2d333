"""The model of the t test and ANCOVA: least squares on the arm and the covariates."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtrials.data import AnyArray, InputError, Trial, is_traced
from jaxtrials.engine import Fitted, Params, Weights, number
from jaxtrials.engine.check import TEST_LEVEL, Check
from jaxtrials.engine.numerics.algebra import mean, quotient, variance
from jaxtrials.rct.adjusted_model import AdjustedModel, Data
from jaxtrials.rct.design_matrix import covariate_names, design_of
from jaxtrials.regression.glm import Linear

# Unequal variances are flagged only if they would change the standard error by this factor.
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
        design = design_of(trial)
        shift = jax.lax.stop_gradient(mean(trial.y, trial.weights))
        regression = Linear(columns=design.columns, y=trial.y - shift)
        return Data(design=design, regression=regression, weights=trial.weights, shift=shift)

    def report(self, params: Params, data: Data, weights: Weights) -> Params:
        estimates = self._estimates(params, data, weights)
        return estimates.nuisance | {
            "effect": estimates.arm_coefficient,
            "mean_standard": estimates.mean_standard,
            "mean_new": estimates.mean_new,
        }

    def model_cov(self, params: Params, data: Data, weights: Weights, sensitivity: Array) -> Array:
        coefficients = params["coefficients"]
        residual_variance = data.regression.dispersion(coefficients, weights)
        score_cov = residual_variance * data.regression.information(coefficients, weights)
        return sensitivity @ score_cov @ sensitivity.T

    def statistics(self, params: Params, data: Data, weights: Weights) -> Params:
        regression = data.regression
        coefficients = params["coefficients"]
        squared_residuals = (regression.y - regression.mean(coefficients)) ** 2
        unexplained = quotient(mean(squared_residuals, weights), variance(regression.y, weights), 0)

        # The slopes take the same share of each arm's degrees of freedom. Without covariates
        # this is exact.
        n_slopes = len(coefficients) - 2
        share_left = 1 - n_slopes / (jnp.sum(weights) - 2)

        def residual_sd(arm_weights: Weights) -> Array:
            df = share_left * (jnp.sum(arm_weights) - 1)
            return jnp.sqrt(arm_weights @ squared_residuals / df)

        treated = data.design.columns[:, -1] > 0
        return {
            "residual_sd": jnp.sqrt(regression.dispersion(coefficients, weights)),
            "residual_sd_standard": residual_sd(weights * ~treated),
            "residual_sd_new": residual_sd(weights * treated),
            "r_squared": 1 - unexplained,
        }

    def validate(self, trial: Trial) -> None:
        super().validate(trial)
        if np.ptp(trial.y[trial.analysis_weights > 0]) == 0:
            raise InputError(
                f"{trial.source.mention('y')} is the same for every patient. Check the column."
            )

    def degrees_of_freedom(self, trial: Trial, variance: str) -> AnyArray:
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
            # The engine flags a standard error that is negligible beside the effect. It misses
            # an exact fit whose effect is rounding error too.
            if fit.se > 1e-12 * abs(fit.effect):
                yield _exact_fit()
        elif fit.variance == "model":
            yield _unequal_variances(fit)
        elif fit.variance == "sandwich" and fit.trial.cluster is None:
            yield _small_sample_sandwich(fit)


def f_tail(statistic: float, df: float, df_residual: float) -> float:
    """Return the upper tail area of an F statistic."""
    from scipy.special import fdtrc

    return float(fdtrc(df, df_residual, statistic))


def _exact_fit() -> Check:
    return Check(
        name="exact_fit",
        statistic=1.0,
        flagged=True,
        sentence="The covariates give the outcome exactly, so the interval means nothing.",
        remedy="Check that no covariate was worked out from the outcome.",
        urgent=True,
    )


def _unequal_variances(fit: Fitted) -> Check:
    """Compare the arms' residual variances by a two-sided F test.

    Unequal variances mislead the pooled standard error only where the arms' sizes are unequal too,
    so the statistic is the unpooled standard error over the pooled one.
    """
    sizes = np.array([fit.n_standard, fit.n_new], float)
    sds = np.array([fit.statistics["residual_sd_standard"], fit.statistics["residual_sd_new"]])
    unpooled_sd = np.sqrt(np.average(sds**2, weights=1 / sizes))
    se_ratio = float(unpooled_sd / fit.statistics["residual_sd"])
    changes_se = not 1 / _SE_RATIO < se_ratio < _SE_RATIO

    sd_standard, sd_new = sds
    df_standard, df_new = sizes - 1
    with np.errstate(divide="ignore"):
        tail = f_tail((sd_standard / sd_new) ** 2, df_standard, df_new)
    p_value = 2 * min(tail, 1 - tail)

    return Check(
        name="unequal_variances",
        statistic=se_ratio,
        flagged=p_value < TEST_LEVEL and changes_se,
        sentence=(
            f"The residual standard deviation is {number(sd_standard)} in the standard arm and "
            f"{number(sd_new)} in the new one, which would multiply the standard error by about "
            f"{se_ratio:.2f}."
        ),
        remedy='Use variance="sandwich" or "jackknife" (--variance).',
        p_value=p_value,
    )


def _small_sample_sandwich(fit: Fitted) -> Check:
    """Count the patients for each coefficient, or in the smaller arm if those are fewer."""
    n_coefficients = 2 + len(covariate_names(fit.trial))
    per_coefficient = float(fit.n_standard + fit.n_new) / n_coefficients
    fewest = min(per_coefficient, float(fit.n_standard), float(fit.n_new))
    return Check(
        name="small_sample_sandwich",
        statistic=fewest,
        flagged=fewest < _PATIENTS_PER_COEFFICIENT,
        sentence=f"The sandwich rests on as few as {number(fewest)} patients for a coefficient.",
        remedy='With so few it runs small: use variance="corrected" (--variance corrected).',
    )
