"""Linear regression whose last column is measured with error, fitted by instruments."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtrials.engine.model import Weights
from jaxtrials.engine.numerics import gmm
from jaxtrials.engine.numerics.linalg import inverse, is_collinear
from jaxtrials.engine.numerics.solve import Root, solve_linear
from jaxtrials.engine.status import Status, first_failure
from jaxtrials.engine.variance import sandwich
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

    def first_stage_f(self, weights: Weights, units: Any) -> Array:
        """Return the F statistic of the added instruments in predicting the last column.

        Where patients are clustered or sampled, it is the Wald statistic of their sandwich.
        """
        fitted_to, short = weights * self.columns[:, 0], self.columns[:, :-1]

        def residuals(values: Array, columns: Array) -> Array:
            stage = Linear(columns, values)
            return values - stage.mean(stage.solve(weights, None).params)

        before, after = (residuals(self.columns[:, -1], on) for on in (short, self.instruments))
        added = self.instruments[:, short.shape[1] :].T
        if units is None:
            spare = jnp.sum(fitted_to) - self.instruments.shape[1]
            return fitted_to @ (before**2 - after**2) / len(added) / (fitted_to @ after**2 / spare)
        added = jax.vmap(residuals, (0, None))(added, short)
        sums = added @ (weights * before)
        return sums @ inverse(sandwich(added * after[None], weights, units)) @ sums / len(added)
