"""A regression with a normal prior on its coefficients."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrials.data.value import Value
from jaxtrials.engine.equations import Weights
from jaxtrials.engine.numerics.algebra import cross_product, summed, swept
from jaxtrials.engine.numerics.solve import solve_newton
from jaxtrials.engine.status import Root, Status, first_failure
from jaxtrials.regression.glm import Coefficients, bounded_exp

Score = Callable[[Coefficients], Array]
_MOST_PRODUCTS = 2**21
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
        inverted, pivots = swept(gram + jnp.diag(self.dispersion * self.precision))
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
