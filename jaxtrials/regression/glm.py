"""Linear, Poisson and logistic regression, sum_i w_i z_i (y_i - mean(z_i' b)) = 0, and priors."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrials.data import Trial, Value
from jaxtrials.engine import gmm
from jaxtrials.engine.equations import Weights
from jaxtrials.engine.numerics import algebra
from jaxtrials.engine.numerics.algebra import cross_product, is_collinear, quotient, summed
from jaxtrials.engine.numerics.solve import solve_linear, solve_linear_sum, solve_newton
from jaxtrials.engine.status import Root, Status, first_failure
from jaxtrials.engine.variance import second_moments

Coefficients = Float[Array, " k"]
Score = Callable[[Coefficients], Array]
_MOST_PRODUCTS = 2**21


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
    centre, scale = algebra.centre_and_scale(terms, weights)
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
        return self.response(algebra.combined(columns, coefficients))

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
        predictor = algebra.combined(self.columns, coefficients)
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
        return sums @ algebra.inverse(spread) @ sums / len(added)


_INVERSE_LINKS = {"identity": lambda at: at, "logit": jax.nn.sigmoid, "log": bounded_exp}


class Penalised(Value):
    """link(mean y / exposure) = columns @ coefficients, with the first column the intercept.

    `y` and `exposure` have a row for each of J periods. Each period after the first has a shift
    of the log rate, and those come last among the coefficients.
    """

    link: str = eqx.field(static=True)
    columns: Float[Array, "n k"]
    y: Float[Array, "J n"]
    exposure: Float[Array, "J n"]  # Or a single 1.
    precision: Float[Array, " k+J-1"]
    dispersion: Array
    guess: Coefficients | None = None  # Where Newton is to start.

    def response(self, coefficients: Coefficients, columns: Array) -> Float[Array, "J n"]:
        """Return the mean for a unit of exposure, at these values of the columns."""
        slopes, shifts = jnp.split(coefficients, [columns.shape[1]])
        first = _INVERSE_LINKS[self.link](columns @ slopes)
        return jnp.stack([first, *(first * jnp.exp(shift) for shift in shifts)])

    def mean(self, coefficients: Coefficients) -> Float[Array, "J n"]:
        """Return the fitted means."""
        return self.exposure * self.response(coefficients, self.columns)

    def variances(self, coefficients: Coefficients) -> Float[Array, "J n"]:
        """Return the variances at a dispersion of 1, which are the means' slopes in the link."""
        if self.link == "identity":
            return jnp.ones_like(self.y)
        means = self.mean(coefficients)
        return means if self.link == "log" else means * (1 - means)

    def information(
        self, coefficients: Coefficients, weights: Weights, *, in_batch: bool = False
    ) -> Float[Array, "p p"]:
        """Return the information of the data alone."""
        variances = weights[None] * self.variances(coefficients)
        own = _gram(self.columns, variances.sum(axis=0), in_batch)
        if len(later := variances[1:]):
            shared = later @ self.columns
            own = jnp.block([[own, shared.T], [shared, jnp.diag(later.sum(axis=1))]])
        return own / self.dispersion

    def solve(self, score: Score, weights: Weights, near: Coefficients | None) -> Root:
        """Return the root of the penalised `score`, whose slope is known, and a status."""
        if self.link == "identity":
            return self._least_squares(score, weights, in_batch=near is not None)
        start = self.guess if near is None else near
        if start is None:
            crude = jnp.sum(self.y @ weights) / jnp.sum(self.exposure * weights[None])
            start = jnp.zeros_like(self.precision).at[0].set(jnp.log(crude) * (self.link == "log"))

        def linearised(at: Coefficients) -> tuple[Array, Array]:
            information = self.information(at, weights, in_batch=near is not None)
            return score(at), -information - jnp.diag(self.precision)

        return solve_newton(linearised, start, has_jacobian=True, is_definite=True)

    def _least_squares(self, score: Score, weights: Weights, *, in_batch: bool) -> Root:
        gram = _gram(self.columns, weights, in_batch)
        inverted, pivots = algebra.swept(gram + jnp.diag(self.dispersion * self.precision))
        root = jnp.sum(inverted * summed(weights * self.y[0], self.columns)[None], axis=1)
        for _ in range(2 * (root.dtype == jnp.float32)):  # Iterative refinement restores digits.
            root += inverted @ (self.dispersion * score(root))
        # An empty arm leaves a free coefficient with nothing but rounding error to go on.
        flat = pivots < jnp.finfo(gram.dtype).eps ** 0.75 * jnp.diag(gram)
        singular = jnp.any(flat & (self.precision == 0)) | ~jnp.isfinite(jnp.sum(root))
        return Root(root, first_failure((singular, Status.SINGULAR)))


def _gram(columns: Float[Array, "n k"], weights: Weights, in_batch: bool) -> Float[Array, "k k"]:
    rows, size = columns.shape
    left, right = np.triu_indices(size)
    if not in_batch or rows * len(left) > _MOST_PRODUCTS:
        return cross_product(columns, columns, weights)
    # The products do not depend on the weights, so a batch is one matrix product.
    products = (columns @ np.eye(size)[:, left]) * (columns @ np.eye(size)[:, right])
    place = np.zeros((size, size), int)
    place[left, right] = place[right, left] = np.arange(len(left))
    return (weights @ products)[place]
