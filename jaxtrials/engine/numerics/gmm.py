"""Two-step efficient GMM for linear moments, with its J statistic (Hansen 1982)."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxtrials.engine.check import TEST_LEVEL, Check
from jaxtrials.engine.model import Weights
from jaxtrials.engine.numerics.distributions import chi_squared_p
from jaxtrials.engine.numerics.layout import Params
from jaxtrials.engine.numerics.linalg import cross_product, inverse
from jaxtrials.engine.numerics.solve import linearise
from jaxtrials.engine.variance import sandwich

Moments = Callable[[Any], Float[Array, "n m"]]


def combination(
    moments: Moments, like: Any, instruments: Float[Array, "n m"], weights: Weights
) -> Float[Array, "k m"]:
    """Return the matrix that turns m moments into the k best equations for k parameters.

    The first step weights by the instruments' cross product, so the result is the same for any
    basis of their span. `like` has the parameters' structure.
    """
    zeros, unravel = ravel_pytree(jax.tree.map(jnp.zeros_like, like))
    if instruments.shape[1] == zeros.size:
        return jnp.eye(zeros.size)
    value, slopes = linearise(lambda flat: weights @ moments(unravel(flat)), zeros)
    first = slopes.T @ inverse(cross_product(instruments, instruments, weights))
    terms = moments(unravel(-inverse(first @ slopes) @ first @ value))
    return slopes.T @ inverse(cross_product(terms, terms, weights))


def j_statistic(moments: Moments, params: Any, weights: Weights, units: Any) -> Params:
    """Return the least weighted square of the moments as a test, if any are spare."""
    flat, unravel = ravel_pytree(params)
    terms = moments(params)
    spare = terms.shape[1] - flat.size
    if not spare:
        return {}
    value, slopes = linearise(lambda at: weights @ moments(unravel(at)), flat)
    weighting = inverse(sandwich(terms.T, weights, units))
    left = value - slopes @ inverse(slopes.T @ weighting @ slopes) @ slopes.T @ weighting @ value
    statistic, df = left @ weighting @ left, jnp.asarray(spare, float)
    p_value = chi_squared_p(statistic, df)
    return {"j_statistic": statistic, "j_df": df, "j_p_value": p_value}


def identification(
    total: Callable[[Any, Weights], Array], params: Any, weights: Weights, units: Any
) -> Array:
    """Return the squared ratio of the Jacobian's determinant to its standard error.

    The estimate is a ratio with that determinant below, so this plays the part of a first-stage
    F statistic.
    """
    flat, unravel = ravel_pytree(params)

    def jacobian(weights: Weights) -> Array:
        return jax.jacfwd(lambda at: total(unravel(at), weights))(flat)

    value, pull_back = jax.vjp(jacobian, weights)
    (on_log_determinant,) = pull_back(inverse(value).T)
    return 1 / sandwich(on_log_determinant[None], weights, units)[0, 0]


def overidentification_checks(statistics: Params, remedy: str) -> list[Check]:
    """Return the J test, where there were more moments than parameters."""
    if "j_statistic" not in statistics:
        return []
    statistic, df = float(statistics["j_statistic"]), float(statistics["j_df"])
    p_value = float(statistics["j_p_value"])
    flagged = p_value < TEST_LEVEL
    sentence = (
        f"The spare equations {'disagree' if flagged else 'agree'} with the others "
        f"(J = {statistic:.3g} on {df:g} degrees of freedom, p = {p_value:.2g})."
    )
    return [Check("overidentification", statistic, flagged, sentence, remedy, p_value)]
