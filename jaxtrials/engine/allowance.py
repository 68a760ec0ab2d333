"""The allowance for extrapolation: the part of the variance that more patients do not remove."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxtrials.data import AnyArray, Trial
from jaxtrials.engine.influence import Influence
from jaxtrials.engine.parameters import Params, flatten
from jaxtrials.engine.problem import Data, Problem
from jaxtrials.engine.uptake import complier_effect


def extrapolation_cov(problem: Problem, trial: Trial, data: Data, influence: Influence) -> AnyArray:
    """Return the covariance of the errors that the data cannot settle, if the model counts any.

    A penalty P pulls the estimates by sensitivity P coefficients. Were the true coefficients
    drawn from its prior, that error would have the covariance sensitivity P sensitivity'.
    A stated allowance adds its own variance to the effect's.
    """
    precision = problem.penalty(data)
    sd = problem.allowance(influence.report, trial)
    if precision is None and sd is None:
        return None

    shift = flatten(_shift_of_estimates(problem, influence.report, 0.0 if sd is None else sd))
    cov = jnp.outer(shift, shift)
    if precision is not None:
        cov += influence.sensitivity @ precision @ influence.sensitivity.T
    return cov


def _shift_of_estimates(problem: Problem, report: Params, of_effect: Array | float) -> Params:
    """Return how each estimate moves when an error of extrapolation moves the effect."""
    shift = jax.tree.map(jnp.zeros_like, report)
    shift["effect"] += of_effect
    if problem.difference_of:  # The effect's interval comes from these two, so they must move too.
        counterfactual = problem.difference_of[1]
        shift[counterfactual] -= shift["effect"]
    if "uptake" in shift and "complier_effect" in shift:
        _, shift["complier_effect"] = jax.jvp(complier_effect, (report,), (shift,))
    return shift
