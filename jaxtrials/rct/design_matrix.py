"""The design matrix of a regression on the arm, and the names of its columns.

The columns are the intercept, x where the trial has one, the other covariates and, last, the arm.
A term of a formula, such as C(site), may make several columns.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtrials.data import AnyArray, Trial
from jaxtrials.regression.glm import Design, standardised

_PARAMETER_NAMES = (
    "effect",
    "intercept",
    "log_odds_ratio",
    "mean_new",
    "mean_standard",
    "risk_difference",
    "risk_new",
    "risk_ratio",
    "risk_standard",
)


def covariates_of(trial: Trial) -> Float[Array, "n k"]:
    """Return x, where there is one, and the covariates, as one matrix. It may have no columns."""
    parts = [jnp.zeros((len(trial.y), 0))]
    if trial.x is not None:
        parts.append(trial.x[:, None])
    if trial.covariates is not None:
        parts.append(trial.covariates)
    return jnp.concatenate(parts, axis=1)


def design_of(trial: Trial) -> Design:
    """Return the standardised design matrix. The trial's `weights` must not be None."""
    arm = trial.treated[:, None].astype(float)
    columns = jnp.concatenate([covariates_of(trial), arm], axis=1)
    return standardised(columns, trial.weights)


def linear_predictor(columns: AnyArray, coefficients: AnyArray) -> AnyArray:
    """Return columns @ coefficients, so that equal rows give exactly equal values.

    A matrix product may round two equal rows differently, which would break ties in a ROC curve.
    """
    return (columns * coefficients[None]).sum(axis=1)


def covariate_names(trial: Trial) -> tuple[str, ...]:
    """Return the name of each column of `covariates_of`."""
    return _column_labels(trial, trial.source.covariates)


def covariate_terms(trial: Trial) -> tuple[str, ...]:
    """Return the term of the formula that made each column of `covariates_of`."""
    return _column_labels(trial, trial.source.terms)


def distinct_terms(trial: Trial) -> list[str]:
    """Return the terms of `covariate_terms` once each, in order."""
    return list(dict.fromkeys(covariate_terms(trial)))


def all_terms(trial: Trial) -> tuple[str, ...]:
    """Return the term of each column of the design but the intercept."""
    return (*covariate_terms(trial), trial.source.name("treated"))


def slope_names(trial: Trial) -> list[str]:
    """Return each covariate's name in `params`: in backticks, if a parameter has that name."""
    return [f"`{name}`" if name in _PARAMETER_NAMES else name for name in covariate_names(trial)]


def _column_labels(trial: Trial, labels: tuple[str, ...]) -> tuple[str, ...]:
    """Return x's name and then the covariates' `labels`, or their numbers if they have none."""
    if not labels and trial.covariates is not None:
        labels = tuple(f"covariates[{column}]" for column in range(trial.covariates.shape[1]))
    if trial.x is None:
        return labels
    return (trial.source.name("x"), *labels)
