"""Two-step efficient GMM for linear moments, with its J statistic (Hansen 1982)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxtrials.data.trial import Trial
from jaxtrials.engine.numerics.algebra import cross_product, summed
from jaxtrials.engine.numerics.distributions import chi_squared_p
from jaxtrials.engine.numerics.inversion import inverse
from jaxtrials.engine.numerics.solve import linearise
from jaxtrials.engine.parameters import Params, Weights
from jaxtrials.engine.variance import second_moments

Moments = Callable[[PyTree], Float[Array, "n m"]]  # From parameters to each patient's moments.


def combination(
    moments: Moments, like: PyTree, instruments: Float[Array, "n m"], weights: Weights
) -> Float[Array, "k m"]:
    """Return the matrix that turns m moments into the k best equations for k parameters.

    The first step weights by the instruments' cross product, so the result is the same for any
    basis of their span. `like` has the parameters' structure.
    """
    zeros, unravel = ravel_pytree(jax.tree.map(jnp.zeros_like, like))
    if instruments.shape[1] == zeros.size:
        return jnp.eye(zeros.size)

    def total(flat_params: Array) -> Array:
        return summed(weights, moments(unravel(flat_params)))

    total_at_zero, jacobian = linearise(total, zeros)

    # Step 1: two-stage least squares.
    first_combination = jacobian.T @ inverse(cross_product(instruments, instruments, weights))
    first_estimate = -inverse(first_combination @ jacobian) @ first_combination @ total_at_zero

    # Step 2: weight by the inverse of the moments' variance at that estimate.
    terms = moments(unravel(first_estimate))
    return jacobian.T @ inverse(cross_product(terms, terms, weights))


def j_statistic(moments: Moments, params: PyTree, trial: Trial) -> Params:
    """Return Hansen's test of overidentification, or nothing if no moment is spare."""
    flat_params, unravel = ravel_pytree(params)
    terms = moments(params)
    n_spare = terms.shape[1] - flat_params.size
    if not n_spare:
        return {}

    def total(flat_params: Array) -> Array:
        return summed(trial.weights, moments(unravel(flat_params)))

    value, jacobian = linearise(total, flat_params)
    weighting = inverse(second_moments(terms, trial, centre=True))

    # The moments are linear, so one Gauss-Newton step reaches the least weighted square.
    step = inverse(jacobian.T @ weighting @ jacobian) @ jacobian.T @ weighting @ value
    residual = value - jacobian @ step

    statistic = residual @ weighting @ residual
    df = jnp.asarray(n_spare, float)
    return {"j_statistic": statistic, "j_df": df, "j_p_value": chi_squared_p(statistic, df)}


def identification(
    total: Callable[[PyTree, Weights], Array], params: PyTree, trial: Trial
) -> Array:
    """Return the squared ratio of the Jacobian's determinant to its standard error.

    The estimate is a ratio with that determinant as its denominator, so this plays the part of a
    first-stage F statistic.
    """
    flat_params, unravel = ravel_pytree(params)

    def jacobian_at(weights: Weights) -> Array:
        return jax.jacfwd(lambda flat: total(unravel(flat), weights))(flat_params)

    # The derivative of log |det J| in J is the transpose of its inverse.
    jacobian, pull_back = jax.vjp(jacobian_at, trial.weights)
    (influence_on_log_determinant,) = pull_back(inverse(jacobian).T)
    return 1 / second_moments(influence_on_log_determinant, trial, centre=True)[0, 0]
