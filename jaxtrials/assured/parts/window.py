"""The window of a local regression: its kernel, its columns, and the covariates' slopes in it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtrials.data import AnyArray, Trial
from jaxtrials.engine import array_module, centre_and_scale
from jaxtrials.engine.numerics.algebra import cross_product, mean
from jaxtrials.engine.numerics.inversion import inverse

INSIDE = 1e-6  # A smaller kernel weight is a patient on the window's edge, but for rounding.
LINEAR = 4  # The first four columns fit a line in each arm.
QUADRATIC = 6  # All six fit a quadratic.


class Window(NamedTuple):
    """The triangular weights, and the columns T, 1, u, Tu, u^2 and Tu^2."""

    kernel: AnyArray
    columns: AnyArray


def window(trial: Trial, bandwidth: AnyArray) -> Window:
    """Return the kernel and the columns, for u = `trial.distance` / bandwidth."""
    distance = trial.distance
    xp = array_module(distance, bandwidth)
    u = xp.clip(distance / bandwidth, -1, 1)
    T = 1.0 * trial.treated
    columns = xp.stack([T, xp.ones_like(u), u, T * u, u**2, T * u**2], axis=1)
    return Window(kernel=1 - abs(u), columns=columns)


class Covariates(NamedTuple):
    """Covariates in standard units, and their residuals from a line in each arm."""

    standardised: Float[Array, "n k"]
    residuals: Float[Array, "n k"]


class Adjusted(NamedTuple):
    """Outcomes less their part in the covariates, and the slopes in the covariates' own units."""

    outcomes: Float[Array, "n m"]
    slopes: Float[Array, "k m"]
    covariates: Covariates | None


def adjusted(outcomes: Array, trial: Trial, within: Window) -> Adjusted:
    """Take the covariates and any auxiliary out of each outcome, beside a line in each arm."""
    Z = trial.further_terms
    if not Z.size:
        no_slopes = jnp.zeros((0, outcomes.shape[1]))
        return Adjusted(outcomes=outcomes, slopes=no_slopes, covariates=None)

    weights = trial.weights * within.kernel
    weights = jax.lax.stop_gradient(weights / jnp.sum(weights))
    _, scale = centre_and_scale(Z, weights)
    Z = (Z - mean(Z, weights)[None]) / scale[None]

    lines = within.columns[:, :LINEAR]
    on_lines = inverse(cross_product(lines, lines, weights)) @ cross_product(lines, Z, weights)
    residuals = Z - lines @ on_lines

    # With a ridge, a term that is constant or repeated within the window adjusts for nothing more.
    ridge = jnp.finfo(Z.dtype).eps ** (2 / 3) * jnp.eye(len(scale))
    gram = cross_product(residuals, residuals, weights) + ridge
    slopes = inverse(gram) @ cross_product(residuals, outcomes, weights)
    return Adjusted(
        outcomes=outcomes - Z @ slopes,
        slopes=slopes / scale[:, None],
        covariates=Covariates(standardised=Z, residuals=residuals),
    )
