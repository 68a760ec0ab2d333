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
from jaxtrials.engine.numerics import algebra
from jaxtrials.engine.numerics.algebra import cross_product, is_collinear, quotient, summed
from jaxtrials.engine.numerics.inversion import inverse, swept
from jaxtrials.engine.numerics.solve import solve_linear, solve_linear_sum, solve_newton
from jaxtrials.engine.parameters import Weights
from jaxtrials.engine.status import Root, Status, first_failure
from jaxtrials.engine.variance import second_moments

Coefficients = Float[Array, " k"]
Score = Callable[[Coefficients], Array]
_MOST_PRODUCTS = 2**21  # The most products of pairs of columns that are held at once.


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
    standard_terms = (terms - centre[None]) / scale[None]
    columns = jnp.concatenate([ones, standard_terms], axis=1)
    return Design(columns=columns, centre=centre, scale=scale)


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
        _, slopes = jax.jvp(self.response, (predictor,), (jnp.ones_like(predictor),))
        return slopes

    def dispersion(self, coefficients: Coefficients, weights: Weights) -> Array:
        """Return Pearson's statistic over its degrees of freedom."""
        residuals = self.y - self.mean(coefficients)
        variances = self.variances(coefficients)
        return pearson(residuals, variances, self._weights_in_fit(weights), len(coefficients))

    def _weights_in_fit(self, weights: Weights) -> Weights:
        """Return the weights, with 0 for the rows that take no part."""
        return weights * self.columns[:, 0]


class Linear(Regression):
    """Least squares."""

    def response(self, predictor: Array) -> Array:
        return predictor

    def solve(self, weights: Weights, near: Coefficients | None) -> Root:
        root, status = solve_linear_sum(lambda at: [self.terms(at)], self.columns[0], weights)
        status = jnp.where(status == Status.SINGULAR, Status.COLLINEAR, status)
        return Root(params=root, status=status)


class _Likelihood(Regression):
    """A regression whose likelihood may have its maximum at infinity."""

    @abc.abstractmethod
    def intercept(self, weights: Weights) -> Array:
        """Return the intercept of the model with no other term."""

    def solve(self, weights: Weights, near: Coefficients | None) -> Root:
        weights_in_fit = self._weights_in_fit(weights)
        start = near
        if start is None:
            start = jnp.zeros_like(self.columns[0]).at[0].set(self.intercept(weights_in_fit))

        def linearised(at: Coefficients) -> tuple[Array, Array]:
            return self.total(at, weights), -self.information(at, weights)

        root, status = solve_newton(linearised, start, has_jacobian=True, warm=near is not None)
        return Root(params=root, status=likelihood_status(status, events=weights_in_fit @ self.y))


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
        events = weights @ self.y
        # Where all have the event, a finite start lets Newton find the separation.
        non_events = jnp.maximum(weights @ (1 - self.y), 0.5)
        return jnp.log(events / non_events)


def bounded_exp(predictor: Array) -> Array:
    """Return exp, capped short of overflow, which in a row of weight 0 would make a sum NaN."""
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
    statistic = weights @ quotient(residuals**2, variances, otherwise=0)
    patients = weights @ (variances > 0)
    return statistic / (patients - fitted)


class Instrumented(Linear):
    """sum_i w_i instruments_i (y_i - z_i' b) = 0, by efficient GMM where it is over-identified.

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
        status = first_failure(
            (is_collinear(self.columns[:, :-1], weights), Status.COLLINEAR),
            (redundant, Status.SINGULAR),
            status,
        )
        return Root(params=root, status=status)

    def first_stage_f(self, trial: Trial) -> Array:
        """Return the F statistic of the added instruments in predicting the last column.

        Where patients are clustered or sampled, it is the Wald statistic of their sandwich.
        """
        weights = trial.weights
        exogenous = self.columns[:, :-1]
        endogenous = self.columns[:, -1]
        added = self.instruments[:, exogenous.shape[1] :].T  # A row for each added instrument.

        def residuals(values: Array, columns: Array) -> Array:
            regression = Linear(columns=columns, y=values)
            return values - regression.mean(regression.solve(weights, near=None).params)

        without_added = residuals(endogenous, exogenous)
        with_added = residuals(endogenous, self.instruments)

        if trial.cluster is None and trial.shares is None:
            weights_in_fit = self._weights_in_fit(weights)
            residual_df = jnp.sum(weights_in_fit) - self.instruments.shape[1]
            explained = weights_in_fit @ (without_added**2 - with_added**2)
            unexplained = weights_in_fit @ with_added**2
            return (explained / len(added)) / (unexplained / residual_df)

        added_residuals = jax.vmap(residuals, in_axes=(0, None))(added, exogenous)
        scores = added_residuals @ (weights * without_added)
        cov = second_moments(added_residuals.T * with_added[:, None], trial, centre=True)
        return scores @ inverse(cov) @ scores / len(added)


_INVERSE_LINKS = {"identity": lambda at: at, "logit": jax.nn.sigmoid, "log": bounded_exp}


class Penalised(Value):
    """link(mean y / exposure) = columns @ coefficients, with the first column the intercept.

    `y` and `exposure` have a row for each of J periods. Each period after the first has a shift
    of the log rate, and those come last among the coefficients. The penalty is that of independent
    normal priors about 0, and a coefficient whose `precision` is 0 is not penalised.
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
        first_period = _INVERSE_LINKS[self.link](columns @ slopes)
        later_periods = [first_period * jnp.exp(shift) for shift in shifts]
        return jnp.stack([first_period, *later_periods])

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
        """Return the information of the data, without the priors'.

        `in_batch` chooses the arithmetic that is quicker under a `vmap` over the weights.
        """
        gram = _gram_in_batch if in_batch else _gram
        variances = weights[None] * self.variances(coefficients)
        information = gram(self.columns, variances.sum(axis=0))

        later_periods = variances[1:]
        if len(later_periods):
            shifts_by_slopes = later_periods @ self.columns
            of_shifts = jnp.diag(later_periods.sum(axis=1))
            information = jnp.block(
                [[information, shifts_by_slopes.T], [shifts_by_slopes, of_shifts]]
            )
        return information / self.dispersion

    def solve(self, score: Score, weights: Weights, near: Coefficients | None) -> Root:
        """Return the root of the penalised `score`, whose slope is known, and a status."""
        in_batch = near is not None  # Only replicates have a root to start near.
        if self.link == "identity":
            gram = _gram_in_batch if in_batch else _gram
            return self._least_squares(score, weights, gram(self.columns, weights))

        def linearised(at: Coefficients) -> tuple[Array, Array]:
            information = self.information(at, weights, in_batch=in_batch)
            return score(at), -information - jnp.diag(self.precision)

        start = self._start(weights) if near is None else near
        return solve_newton(linearised, start, has_jacobian=True, is_definite=True)

    def _start(self, weights: Weights) -> Coefficients:
        """Return the guess, or else zeros, with the crude rate as a log link's intercept."""
        if self.guess is not None:
            return self.guess
        crude_rate = jnp.sum(self.y @ weights) / jnp.sum(self.exposure * weights[None])
        intercept = jnp.log(crude_rate) * (self.link == "log")
        return jnp.zeros_like(self.precision).at[0].set(intercept)

    def _least_squares(self, score: Score, weights: Weights, gram: Float[Array, "k k"]) -> Root:
        """Solve the ridge regression's normal equations."""
        inverted, pivots = swept(gram + jnp.diag(self.dispersion * self.precision))
        right_side = summed(weights * self.y[0], self.columns)
        root = jnp.sum(inverted * right_side[None], axis=1)
        if root.dtype == jnp.float32:
            for _ in range(2):  # Iterative refinement restores digits.
                root += inverted @ (self.dispersion * score(root))

        # With an empty arm, an unpenalised coefficient's pivot is only rounding error.
        is_negligible = pivots < jnp.finfo(gram.dtype).eps ** 0.75 * jnp.diag(gram)
        is_unidentified = jnp.any(is_negligible & (self.precision == 0))
        is_singular = is_unidentified | ~jnp.isfinite(jnp.sum(root))
        return Root(params=root, status=first_failure((is_singular, Status.SINGULAR)))


def _gram(columns: Float[Array, "n k"], weights: Weights) -> Float[Array, "k k"]:
    """Return columns' diag(weights) columns."""
    return cross_product(columns, columns, weights)


def _gram_in_batch(columns: Float[Array, "n k"], weights: Weights) -> Float[Array, "k k"]:
    """Return `_gram`, in a form that makes a batch of weights one matrix product."""
    n_rows, n_columns = columns.shape
    left, right, place_of_pair = distinct_pairs(n_columns)
    if n_rows * len(left) > _MOST_PRODUCTS:
        return _gram(columns, weights)

    # The products of pairs of columns do not depend on the weights, so the batch shares them.
    identity = np.eye(n_columns)
    products = (columns @ identity[:, left]) * (columns @ identity[:, right])
    return (weights @ products)[place_of_pair]


def distinct_pairs(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the i and the j of each pair i <= j, and a symmetric matrix of the pairs' places."""
    left, right = np.triu_indices(size)
    place_of_pair = np.zeros((size, size), int)
    place_of_pair[left, right] = np.arange(len(left))
    place_of_pair[right, left] = np.arange(len(left))
    return left, right, place_of_pair
