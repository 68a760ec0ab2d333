"""Linear regression whose last column is measured with error, fitted by instruments."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtrials.engine.model import Weights
from jaxtrials.engine.numerics import gmm
from jaxtrials.engine.numerics.linalg import is_collinear
from jaxtrials.engine.numerics.solve import Root, solve_linear
from jaxtrials.engine.status import Status, first_failure
from jaxtrials.regression.glm import Coefficients, Linear


class Instrumented(Linear):
    """sum_i w_i instruments_i (y_i - z_i' b) = 0, by efficient GMM where there are spare ones.

    The instruments begin with every column but the last.
    """

    instruments: Float[Array, "n m"]

    def terms(self, coefficients: Coefficients) -> Float[Array, "n m"]:
        return self.instruments * (self.y - self.mean(coefficients))[:, None]

    def total(self, coefficients: Coefficients, weights: Weights) -> Coefficients:
        best = gmm.combination(self.terms, coefficients, self.instruments, weights)
        return best @ (weights @ self.terms(coefficients))

    def solve(self, weights: Weights, near: Coefficients | None) -> Root:
        root, status = solve_linear(lambda at: self.total(at, weights), self.columns[0])
        redundant = is_collinear(self.instruments, weights) | is_collinear(self.columns, weights)
        collinear = is_collinear(self.columns[:, :-1], weights), Status.COLLINEAR
        return Root(root, first_failure(collinear, (redundant, Status.SINGULAR), status))

    def first_stage_f(self, weights: Weights) -> Array:
        """Return the F statistic of the added instruments in predicting the last column."""
        fitted_to = weights * self.columns[:, 0]

        def residual_squares(columns: Array) -> Array:
            stage = Linear(columns, self.columns[:, -1])
            return fitted_to @ (stage.y - stage.mean(stage.solve(weights, None).params)) ** 2

        short, long = residual_squares(self.columns[:, :-1]), residual_squares(self.instruments)
        count = self.instruments.shape[1]
        added = count - (self.columns.shape[1] - 1)
        return (short - long) / added / (long / (jnp.sum(fitted_to) - count))
