"""Two-step efficient GMM for linear moments, with its J statistic (Hansen 1982)."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxtrials.data.trial import Trial
from jaxtrials.engine.equations import Params, Weights
from jaxtrials.engine.numerics.algebra import cross_product, inverse, summed
from jaxtrials.engine.numerics.distributions import chi_squared_p
from jaxtrials.engine.numerics.solve import linearise
from jaxtrials.engine.variance import second_moments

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
    value, jacobian = linearise(lambda flat: summed(weights, moments(unravel(flat))), zeros)
    first = jacobian.T @ inverse(cross_product(instruments, instruments, weights))
    terms = moments(unravel(-inverse(first @ jacobian) @ first @ value))
    return jacobian.T @ inverse(cross_product(terms, terms, weights))


def j_statistic(moments: Moments, params: Any, trial: Trial) -> Params:
    """Return the least weighted square of the moments as a test, if any are spare."""
    flat, unravel = ravel_pytree(params)
    terms, weights = moments(params), trial.weights
    spare = terms.shape[1] - flat.size
    if not spare:
        return {}
    value, jacobian = linearise(lambda at: summed(weights, moments(unravel(at))), flat)
    weighting = inverse(second_moments(terms, trial, centre=True))
    step = inverse(jacobian.T @ weighting @ jacobian) @ jacobian.T @ weighting @ value
    left = value - jacobian @ step
    statistic, df = left @ weighting @ left, jnp.asarray(spare, float)
    p_value = chi_squared_p(statistic, df)
    return {"j_statistic": statistic, "j_df": df, "j_p_value": p_value}


def identification(total: Callable[[Any, Weights], Array], params: Any, trial: Trial) -> Array:
    """Return the squared ratio of the Jacobian's determinant to its standard error.

    The estimate is a ratio with that determinant below, so this plays the part of a first-stage
    F statistic.
    """
    flat, unravel = ravel_pytree(params)

    def jacobian(weights: Weights) -> Array:
        return jax.jacfwd(lambda at: total(unravel(at), weights))(flat)

    value, pull_back = jax.vjp(jacobian, trial.weights)
    (on_log_determinant,) = pull_back(inverse(value).T)
    return 1 / second_moments(on_log_determinant, trial, centre=True)[0, 0]
