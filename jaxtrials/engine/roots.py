"""From a problem and weights to its root and its estimates. Pure JAX throughout."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtrials.data import Trial
from jaxtrials.engine.numerics.solve import implicit
from jaxtrials.engine.parameters import Params, Weights, flatten
from jaxtrials.engine.problem import Data, Problem
from jaxtrials.engine.runtime.gradients import constant, nan_unless
from jaxtrials.engine.status import Root, Status, first_failure
from jaxtrials.engine.uptake import has_uptake, with_uptake


def find_root(problem: Problem, data: Data, weights: Weights, near: Params | None = None) -> Root:
    """Solve the equations. Any derivatives come from the equations, and not from the solver."""
    if not problem.differentiable:
        return problem.solve(data, weights, near)

    frozen = constant(problem)
    solved = constant(frozen.solve(constant(data), constant(weights), constant(near)))
    params = implicit(lambda point: problem.total(point, data, weights), solved.params)
    return Root(params, solved.status)


def reported(
    problem: Problem, params: Params, data: Data, weights: Weights, trial: Trial | None
) -> Params:
    """Return the problem's report, with the complier effect if the trial says who took what."""
    report = problem.report(params, data, weights)
    if trial is not None and has_uptake(problem.estimand, trial):
        return with_uptake(report, problem.estimand, trial, weights)
    return report


def point_estimates(
    problem: Problem, data: Data, weights: Weights, *, near: Params, trial: Trial | None
) -> tuple[Float[Array, " p"], Root]:
    """Return a refit's flat report, which is NaN on failure, and its root."""
    params, status = find_root(problem, data, weights, near)
    estimates = flatten(reported(problem, params, data, weights, trial))
    status = first_failure(status, (~jnp.isfinite(estimates[0]), Status.NOT_FINITE))
    return nan_unless(status == Status.OK, estimates), Root(params, status)


def data_at_counts(problem: Problem, recounted: Trial, data: Data) -> Data:
    """Return the data of a trial whose counts have changed, given those of the original."""
    return data if problem.nuisance == "fixed" else problem.prepare(recounted)
