"""Least squares on the arm and the covariates."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtrials.data.arrays import is_traced
from jaxtrials.data.errors import InputError
from jaxtrials.data.trial import Trial
from jaxtrials.engine.check import TEST_LEVEL, Check
from jaxtrials.engine.display import number
from jaxtrials.engine.equations import Params, Weights
from jaxtrials.engine.fitted import Fitted
from jaxtrials.engine.numerics.algebra import mean, quotient, variance
from jaxtrials.rct.adjusted_model import (
    AdjustedModel,
    Data,
    covariate_names,
    design_of,
    natural,
    standardised_means,
)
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
        coefficients, support = params["coefficients"], self.support(data, weights)
        effect, others = natural(coefficients, data, support)
        standard, new = standardised_means(coefficients, data, support, weights)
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
            raise InputError(
                f"{trial.source.mention('y')} is the same for every patient. Check the column."
            )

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
            yield Check(
                "small_sample_sandwich",
                each,
                each < _PATIENTS_PER_COEFFICIENT,
                f"The sandwich rests on as few as {number(each)} patients for a coefficient.",
                'With so few it runs small: use variance="corrected" (--variance corrected).',
            )


def f_tail(statistic: float, df: float, df_residual: float) -> float:
    """Return the upper tail area of an F statistic."""
    from scipy.special import fdtrc

    return float(fdtrc(df, df_residual, statistic))


def _unequal_variances(fit: Fitted) -> Check:
    """Unequal variances mislead the pooled standard error only where the arms are unequal too."""
    sizes = np.array([fit.n_standard, fit.n_new], float)
    sds = np.array([fit.statistics[f"residual_sd_{arm}"] for arm in ("standard", "new")])
    ratio = float(np.sqrt(np.average(sds**2, weights=1 / sizes)) / fit.statistics["residual_sd"])
    with np.errstate(divide="ignore"):
        tail = f_tail((sds[0] / sds[1]) ** 2, *(sizes - 1))
    p_value = 2 * min(tail, 1 - tail)
    return Check(
        "unequal_variances",
        ratio,
        p_value < TEST_LEVEL and not 1 / _SE_RATIO < ratio < _SE_RATIO,
        f"The residual standard deviation is {number(sds[0])} in the standard arm and "
        f"{number(sds[1])} in the new one, which would multiply the standard error by about "
        f"{ratio:.2f}.",
        'Use variance="sandwich" or "jackknife" (--variance).',
        p_value,
    )
