"""Linear, Poisson and logistic regression: sum_i w_i z_i (y_i - mean(z_i' b)) = 0."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtrials.data.trial import Trial
from jaxtrials.engine import gmm
from jaxtrials.engine.equations import Weights
from jaxtrials.engine.numerics.algebra import (
    centre_and_scale,
    combined,
    cross_product,
    inverse,
    is_collinear,
    quotient,
    summed,
)
from jaxtrials.engine.numerics.solve import solve_linear, solve_linear_sum, solve_newton
from jaxtrials.engine.status import Root, Status, first_failure
from jaxtrials.engine.variance import second_moments

Coefficients = Float[Array, " k"]


class Design(NamedTuple):
    """A column of ones, then the terms in standard units."""

    columns: Float[Array, "n k+1"]
    centre: Float[Array, " k"]
    scale: Float[Array, " k"]

    def natural(self, coefficients: Float[Array, " k+1"]) -> tuple[Array, Float[Array, " k"]]:
        """Return the intercept and the slopes in the terms' own units."""
        slopes = coefficients[1:] / self.scale
        return coefficients[0] - slopes @ self.centre, slopes


def standardised(terms: Float[Array, "n k"], weights: Float[Array, " n"]) -> Design:
    """Return the design of `terms`, standardised over the rows that have weight."""
    centre, scale = centre_and_scale(terms, weights)
    ones = jnp.ones((len(terms), 1), terms.dtype)
    return Design(jnp.concatenate([ones, (terms - centre[None]) / scale[None]], 1), centre, scale)


class Regression(eqx.Module):
    """A regression with its canonical link. The first column is the intercept.

    A row of zeros in `columns` takes no part, which is how one arm is left out.
    """

    columns: Float[Array, "n k"]
    y: Float[Array, " n"]

    @abc.abstractmethod
    def response(self, predictor: Array) -> Array:
        """Return each patient's mean from the linear predictor."""

    @abc.abstractmethod
    def solve(self, weights: Weights, near: Coefficients | None) -> Root:
        """Return the coefficients and a status."""

    def mean(self, coefficients: Coefficients, columns: Array | None = None) -> Array:
        """Return the fitted means, or the means at other values of the columns."""
        columns = self.columns if columns is None else columns
        return self.response(combined(columns, coefficients))

    def terms(self, coefficients: Coefficients) -> Float[Array, "n k"]:
        """Return each patient's estimating function."""
        return self.columns * (self.y - self.mean(coefficients))[:, None]

    def total(self, coefficients: Coefficients, weights: Weights) -> Coefficients:
        """Return the weighted sum of `terms`."""
        return summed(weights * (self.y - self.mean(coefficients)), self.columns)

    def information(self, coefficients: Coefficients, weights: Weights) -> Float[Array, "k k"]:
        """Return the covariance of `total` at a dispersion of 1, which is minus its Jacobian."""
        return cross_product(self.columns, self.columns, weights * self.variances(coefficients))

    def variances(self, coefficients: Coefficients) -> Array:
        """Return each patient's variance at a dispersion of 1: the slope of the response."""
        predictor = combined(self.columns, coefficients)
        return jax.jvp(self.response, (predictor,), (jnp.ones_like(predictor),))[1]

    def dispersion(self, coefficients: Coefficients, weights: Weights) -> Array:
        """Return Pearson's statistic over its degrees of freedom."""
        residuals, fitted_to = self.y - self.mean(coefficients), weights * self.columns[:, 0]
        return pearson(residuals, self.variances(coefficients), fitted_to, len(coefficients))


class Linear(Regression):
    """Least squares."""

    def response(self, predictor: Array) -> Array:
        return predictor

    def solve(self, weights: Weights, near: Coefficients | None) -> Root:
        root, status = solve_linear_sum(lambda at: [self.terms(at)], self.columns[0], weights)
        return Root(root, jnp.where(status == Status.SINGULAR, Status.COLLINEAR, status))


class _Likelihood(Regression):
    """A regression whose likelihood may have its maximum at infinity."""

    @abc.abstractmethod
    def intercept(self, weights: Weights) -> Array:
        """Return the intercept of the model with no other term."""

    def solve(self, weights: Weights, near: Coefficients | None) -> Root:
        fitted_to = weights * self.columns[:, 0]
        start = near
        if start is None:
            start = jnp.zeros_like(self.columns[0]).at[0].set(self.intercept(fitted_to))

        def linearised(at: Coefficients) -> tuple[Array, Array]:
            return self.total(at, weights), -self.information(at, weights)

        root, status = solve_newton(linearised, start, has_jacobian=True, warm=near is not None)
        return Root(root, likelihood_status(status, events=fitted_to @ self.y))


class Poisson(_Likelihood):
    """E y = exposure exp(z' b). An exposure of zero is allowed, so there is no log offset."""

    exposure: Float[Array, " n"]

    def response(self, predictor: Array) -> Array:
        return self.exposure * bounded_exp(predictor)

    def intercept(self, weights: Weights) -> Array:
        return jnp.log((weights @ self.y) / (weights @ self.exposure))


class Logistic(_Likelihood):
    """E y = 1 / (1 + exp(-z' b))."""

    def response(self, predictor: Array) -> Array:
        return jax.nn.sigmoid(predictor)

    def intercept(self, weights: Weights) -> Array:
        # Where all have the event, a finite start lets Newton find the separation.
        return jnp.log((weights @ self.y) / jnp.maximum(weights @ (1 - self.y), 0.5))


def bounded_exp(predictor: Array) -> Array:
    """Stop short of overflow, which in a row of weight zero would turn a sum into NaN."""
    ceiling = 0.5 * jnp.log(jnp.finfo(predictor.dtype).max)
    return jnp.exp(jnp.where(predictor > ceiling, ceiling, predictor))


def likelihood_status(status: Array, *, events: Array) -> Array:
    """Name the cause of Newton's failure on a concave likelihood."""
    return first_failure(
        (events <= 0, Status.NO_EVENTS),
        (status == Status.SINGULAR, Status.COLLINEAR),
        (status == Status.NOT_CONVERGED, Status.SEPARATED),
        status,
    )


def pearson(residuals: Array, variances: Array, weights: Weights, fitted: int) -> Array:
    """Return sum(residual^2 / variance) / (n - fitted), over the patients who can vary."""
    return weights @ quotient(residuals**2, variances, 0) / (weights @ (variances > 0) - fitted)


class Instrumented(Linear):
    """sum_i w_i instruments_i (y_i - z_i' b) = 0, by efficient GMM where there are spare ones.

    The instruments begin with every column but the last.
    """

    instruments: Float[Array, "n m"]

    def terms(self, coefficients: Coefficients) -> Float[Array, "n m"]:
        return self.instruments * (self.y - self.mean(coefficients))[:, None]

    def combination(self, weights: Weights) -> Float[Array, "k m"]:
        """Return the matrix that turns the instruments' equations into those that are solved."""
        return gmm.combination(self.terms, self.columns[0], self.instruments, weights)

    def total(self, coefficients: Coefficients, weights: Weights) -> Coefficients:
        return self.combination(weights) @ summed(weights, self.terms(coefficients))

    def solve(self, weights: Weights, near: Coefficients | None) -> Root:
        root, status = solve_linear(lambda at: self.total(at, weights), self.columns[0])
        redundant = is_collinear(self.instruments, weights) | is_collinear(self.columns, weights)
        collinear = is_collinear(self.columns[:, :-1], weights), Status.COLLINEAR
        return Root(root, first_failure(collinear, (redundant, Status.SINGULAR), status))

    def first_stage_f(self, trial: Trial) -> Array:
        """Return the F statistic of the added instruments in predicting the last column.

        Where patients are clustered or sampled, it is the Wald statistic of their sandwich.
        """
        weights = trial.weights
        fitted_to, short = weights * self.columns[:, 0], self.columns[:, :-1]

        def residuals(values: Array, columns: Array) -> Array:
            stage = Linear(columns, values)
            return values - stage.mean(stage.solve(weights, None).params)

        before, after = (residuals(self.columns[:, -1], on) for on in (short, self.instruments))
        added = self.instruments[:, short.shape[1] :].T
        if trial.cluster is None and trial.shares is None:
            spare = jnp.sum(fitted_to) - self.instruments.shape[1]
            return fitted_to @ (before**2 - after**2) / len(added) / (fitted_to @ after**2 / spare)
        added = jax.vmap(residuals, (0, None))(added, short)
        sums = added @ (weights * before)
        spread = second_moments(added.T * after[:, None], trial, centre=True)
        return sums @ inverse(spread) @ sums / len(added)
