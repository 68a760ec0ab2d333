"""The design matrix of a regression, centred and scaled."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtrials.engine.numerics.scaling import centre_and_scale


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
