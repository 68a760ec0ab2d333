"""Tests that a regression on x has the right form, and that x is normal."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from numpy.polynomial.legendre import legvander

from jaxtrials.assured.parts.projection import ProjectionModel
from jaxtrials.data import AnyArray, Trial
from jaxtrials.engine import Fitted, p_text, quantile, second_moments
from jaxtrials.engine.check import TEST_LEVEL, Check, NotCheckable
from jaxtrials.engine.moment_tests import ChiSquared, evaluated, moment_test
from jaxtrials.engine.numerics.distributions import normal_cdf

_KNOTS = (0.05, 0.35, 0.65, 0.95)  # Harrell's (2015) quantiles for four knots.


def lack_of_fit(
    model: ProjectionModel, fit: Fitted, *, link: Literal["identity", "log", "logit"], c: float = 0
) -> Check:
    """Test a linear, Poisson or logistic regression against one with a spline in x added.

    This is the score test. `c` multiplies an auxiliary that is taken from y.
    """
    trial = standard_arm(fit.trial)
    of_x, covariates = regressors(model.transform, trial)
    b = np.ravel(fit.params["b"])
    predictor = fit.params["a"] + of_x @ b + covariates @ fit.params.get("gamma", [])

    y = trial.y
    if link == "logit":
        mean = expit(predictor)
        variance = mean * (1 - mean)
    elif link == "log":
        exposure = 1 if trial.exposure is None else trial.exposure
        mean = exposure * np.exp(predictor)
        variance = mean
    else:
        mean = predictor
        variance = np.ones_like(predictor)
        if trial.auxiliary is not None:
            y = y - c * trial.auxiliary

    fitted_terms = in_standard_units(np.column_stack([of_x, covariates]))
    n_fitted = 1 + fitted_terms.shape[1]
    columns = np.column_stack([np.ones_like(y), fitted_terms, spline_terms(trial, of_x)])
    scores = columns * (y - mean)[:, None]
    information = (columns.T * trial.analysis_weights * variance) @ columns

    # Only a binary outcome's variance follows from its mean. The others take the sandwich.
    cov = information if link == "logit" and trial.has_plain_rows else None
    test = moment_test(scores, trial, free=information[:, :n_fitted], cov=cov)
    return as_lack_of_fit(test, trial)


def as_lack_of_fit(test: ChiSquared, trial: Trial) -> Check:
    """Return the test of an added spline as a check."""
    return test.check(
        name="lack_of_fit",
        hypothesis=f"the regression follows the standard arm over all of {trial.source.name('x')}",
        remedy=(
            "A line that bends where it can be seen will mislead beyond the cutoff. Try a "
            "transform of x, a second baseline measurement, or a u,v model."
        ),
    )


def normal_levels(trial: Trial) -> Check:
    """Test that x is normal, by Neyman's (1937) smooth test of order 4."""
    weights = trial.analysis_weights
    centred = trial.x - np.average(trial.x, weights=weights)
    z = centred / np.sqrt(np.average(centred**2, weights=weights))

    def legendre_terms(z: AnyArray) -> AnyArray:
        return legvander(2 * normal_cdf(z) - 1, 4)[:, 1:]

    # A change of the mean or the variance moves the sums by their covariance with its score.
    nodes, masses = hermegauss(60)
    normal_scores = np.stack([nodes, nodes**2 - 1], axis=1)
    jacobian = (legendre_terms(nodes).T * masses) @ normal_scores

    cov = None
    if trial.has_plain_rows:  # The polynomial of degree k has the variance 1 / (2k + 1).
        cov = np.diag(weights.sum() / np.array([3, 5, 7, 9]))

    test = moment_test(legendre_terms(z), trial, free=jacobian, cov=cov)
    return test.check(
        name="normal_levels",
        hypothesis=f"{trial.source.name('x')} is normally distributed",
        remedy="NormalDensity is biased unless the true levels are normal. Use NormalUV.",
    )


def bend_from_levels(fit: Fitted) -> Check:
    """Test for the bend that noise gives a regression on x where true levels are not normal.

    By Tweedie's formula the mean true level at x is x + sigma^2 f'/f, which is straight only for a
    normal f. The p-value is the larger of two: that x is normal, and, one-sided, that y has no
    term in f'/f beside a separate line in each arm. Either would make the regression right.
    """
    trial = fit.trial.subset(fit.trial.analysis_weights > 0)
    weights = trial.analysis_weights
    of_x, covariates = regressors(fit.model.transform, trial)
    x = in_standard_units(of_x)[:, 0]
    y_and_score = np.column_stack([trial.y, _density_score(x, weights)])

    # The statistic is the covariance of y and f'/f, after a line in each arm is taken from both.
    line = np.column_stack([np.ones_like(x), x, in_standard_units(covariates)])
    lines = np.hstack([line * trial.treated[:, None], line * ~trial.treated[:, None]])
    root_weights = np.sqrt(weights)[:, None]
    coefficients, *_ = np.linalg.lstsq(root_weights * lines, root_weights * y_and_score)
    products = np.prod(y_and_score - lines @ coefficients, axis=1)
    variance = second_moments(products, trial)[0, 0]
    if not variance > 0:
        raise NotCheckable("its terms do not vary")
    z = float(np.sign(fit.params["b"]) * (weights @ products) / np.sqrt(variance))

    p_of_no_bend = float(normal_cdf(-z))
    p_of_normal_x = normal_levels(trial.replace(x=x, allocation=None)).p_value
    p_value = max(p_of_no_bend, p_of_normal_x or 0.0)
    return Check(
        name="normal_levels",
        statistic=z,
        flagged=p_value < TEST_LEVEL,
        sentence=(
            f"A test that {trial.source.name('x')} is normal, or else that its shape leaves no "
            f"bend in {trial.source.name('y')}, gives {p_text(p_value)}."
        ),
        remedy=(
            "Without an auxiliary the regression is then biased, unless the bend is in the effect "
            "itself. Use a second baseline measurement, or NormalUV."
        ),
        p_value=p_value,
    )


def _density_score(x: AnyArray, weights: AnyArray) -> AnyArray:
    """Estimate f'/f at each x as a natural spline, by score matching (Hyvarinen 2005)."""
    knots = np.unique(quantile(x, np.linspace(0.05, 0.95, 5), weights))
    if len(knots) < 3:
        raise NotCheckable("the data take too few distinct values")

    basis = np.column_stack([np.ones_like(x), x, _natural_spline(x, knots)])
    summed_slopes = np.append([0, weights.sum()], weights @ _natural_spline_slopes(x, knots))
    coefficients, *_ = np.linalg.lstsq((basis.T * weights) @ basis, summed_slopes)
    return -basis @ coefficients


def spline_terms(trial: Trial, of_x: AnyArray) -> AnyArray:
    """Return the curved terms of a natural cubic spline, which are linear in the tails.

    The spline is in the transform of x where that is one column, and otherwise in x.
    """
    column = of_x if of_x.shape[1] == 1 else trial.x[:, None]
    x = in_standard_units(column)[:, 0]

    knots = np.unique(quantile(x, _KNOTS, trial.analysis_weights))
    if len(knots) < 3:  # Most patients share a value, so place the knots among distinct ones.
        knots = np.unique(np.quantile(np.unique(x), _KNOTS, method="nearest"))
    if len(knots) < 3:
        raise NotCheckable("the standard arm has fewer than three values of x")
    return in_standard_units(_natural_spline(x, knots))


def _natural_spline(x: AnyArray, knots: AnyArray) -> AnyArray:
    beyond = np.maximum(x[:, None] - knots, 0)
    return _with_linear_tails(beyond**3, knots)


def _natural_spline_slopes(x: AnyArray, knots: AnyArray) -> AnyArray:
    beyond = np.maximum(x[:, None] - knots, 0)
    return _with_linear_tails(3 * beyond**2, knots)


def _with_linear_tails(cubics: AnyArray, knots: AnyArray) -> AnyArray:
    """Combine a truncated cubic at each knot, so that x^3 and x^2 cancel past the last knot."""
    quadratic_tails = (cubics[:, :-1] - cubics[:, -1:]) / (knots[-1] - knots[:-1])
    return quadratic_tails[:, :-1] - quadratic_tails[:, -1:]


def standard_arm(trial: Trial) -> Trial:
    """Return the standard patients who have weight in the analysis."""
    return trial.subset(~trial.treated & (trial.analysis_weights > 0))


def regressors(transform: Callable[..., Any] | None, trial: Trial) -> tuple[AnyArray, AnyArray]:
    """Return the columns of the transform of x, and those of the covariates, if any."""
    covariates = np.zeros((len(trial.y), 0)) if trial.covariates is None else trial.covariates
    return evaluated(transform, trial.x), covariates


def in_standard_units(columns: AnyArray) -> AnyArray:
    """Return columns with mean 0 and, unless they are constant, sd 1."""
    return (columns - columns.mean(axis=0)) / np.maximum(columns.std(axis=0), 1e-300)


def expit(predictor: AnyArray) -> AnyArray:
    """Return 1 / (1 + exp(-predictor)), without overflow."""
    return np.exp(-np.logaddexp(0, -predictor))
