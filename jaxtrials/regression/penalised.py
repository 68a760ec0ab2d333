"""A regression with a normal prior on its coefficients, and the piecewise exponential one."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrials.engine.model import Weights
from jaxtrials.engine.numerics.linalg import cross_product
from jaxtrials.engine.numerics.solve import Root, solve_newton
from jaxtrials.engine.status import Status, first_failure
from jaxtrials.regression.glm import Coefficients, Linear, Poisson, bounded_exp

_MOST_PRODUCTS = 2**21


class Penalised(NamedTuple):
    """Z' (y - mean) / dispersion - precision * coefficients = 0."""

    regression: Any
    precision: Float[Array, " k"]
    dispersion: Array

    def total(self, coefficients: Coefficients, weights: Weights) -> Coefficients:
        """Return the penalised score."""
        score = self.regression.total(coefficients, weights) / self.dispersion
        return score - self.precision * coefficients

    def information(self, coefficients: Coefficients, weights: Weights) -> Float[Array, "k k"]:
        """Return the information of the data alone."""
        return self.regression.information(coefficients, weights) / self.dispersion

    def solve(self, weights: Weights, near: Coefficients | None) -> Root:
        """Return the coefficients and a status."""
        if isinstance(self.regression, Linear):
            return self._least_squares(weights, in_batch=near is not None)
        start = near
        if start is None:
            start = jnp.zeros_like(self.precision).at[0].set(self.regression.intercept(weights))
        return solve_newton(
            lambda at: self.total(at, weights),
            start,
            linearised=lambda at: (
                self.total(at, weights),
                -self.information(at, weights) - jnp.diag(self.precision),
            ),
        )

    def _least_squares(self, weights: Weights, *, in_batch: bool) -> Root:
        columns, y = self.regression.columns, self.regression.y
        rows, size = columns.shape
        left, right = np.triu_indices(size)
        if in_batch and rows * len(left) <= _MOST_PRODUCTS:
            # The products do not depend on the weights, so a batch is one matrix product.
            place = np.zeros((size, size), int)
            place[left, right] = place[right, left] = np.arange(len(left))
            gram = (weights @ (columns[:, left] * columns[:, right]))[place]
        else:
            gram = cross_product(columns, columns, weights)
        factor = jnp.linalg.cholesky(gram + jnp.diag(self.dispersion * self.precision))
        root = jax.scipy.linalg.cho_solve((factor, True), (weights * y) @ columns)
        # An empty arm leaves a free coefficient with nothing but rounding error to go on.
        flat = jnp.diag(factor) ** 2 < jnp.finfo(gram.dtype).eps ** 0.75 * jnp.diag(gram)
        singular = jnp.any(flat & (self.precision == 0)) | ~jnp.isfinite(jnp.sum(root))
        return Root(root, first_failure((singular, Status.SINGULAR)))


class PiecewiseExponential(Poisson):
    """A constant hazard in each of J periods: `y` and `exposure` have a column for each.

    The coefficients are the columns', then each period's log hazard ratio, and then its further
    one for the patients who are `shifted`.
    """

    shifted: Float[Array, " n"]

    @staticmethod
    def hazards(coefficients: Coefficients, columns: Array, shifted: Array) -> Array:
        """Return each patient's hazard in each period."""
        slopes, periods = jnp.split(coefficients, [columns.shape[1]])
        shared, further = periods.reshape(2, 1, -1)
        return bounded_exp((columns @ slopes)[:, None] + shared + shifted[:, None] * further)

    def terms(self, coefficients: Coefficients) -> Float[Array, "n k"]:
        return self._spread(self.y - self._expected(coefficients))

    def total(self, coefficients: Coefficients, weights: Weights) -> Coefficients:
        excess = weights[:, None] * (self.y - self._expected(coefficients))
        parts = excess.sum(axis=1) @ self.columns, excess.sum(axis=0), self.shifted @ excess
        return jnp.concatenate(parts)

    def information(self, coefficients: Coefficients, weights: Weights) -> Float[Array, "k k"]:
        expected = weights[:, None] * self._expected(coefficients)
        upper = self.columns.T @ self._spread(expected)
        shared, further = jnp.diag(expected.sum(axis=0)), jnp.diag(self.shifted @ expected)
        periods = jnp.block([[shared, further], [further, further]])
        return jnp.block([[upper], [upper[:, self.columns.shape[1] :].T, periods]])

    def intercept(self, weights: Weights) -> Array:
        return jnp.log(jnp.sum(weights @ self.y) / jnp.sum(weights @ self.exposure))

    def _expected(self, coefficients: Coefficients) -> Float[Array, "n J"]:
        return self.exposure * self.hazards(coefficients, self.columns, self.shifted)

    def _spread(self, values: Float[Array, "n J"]) -> Float[Array, "n k"]:
        """Return each patient's sum over periods of the values times that period's terms."""
        on_columns = self.columns * values.sum(axis=1, keepdims=True)
        return jnp.concatenate([on_columns, values, self.shifted[:, None] * values], axis=1)
