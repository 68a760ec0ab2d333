"""Equations go in, and estimates come out. This is what `fit` compiles."""

from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxtrials.data import AnyArray, InputError, Rule, Trial
from jaxtrials.data.rules import SMALLEST_ARM, any_broken, cluster_rules, trial_rules
from jaxtrials.engine.allowance import extrapolation_cov
from jaxtrials.engine.corrected import corrected
from jaxtrials.engine.influence import Influence, influence
from jaxtrials.engine.jackknife import jackknife
from jaxtrials.engine.numerics.algebra import mean
from jaxtrials.engine.parameters import Layout, Params, flatten, layout_of
from jaxtrials.engine.problem import Data, Problem
from jaxtrials.engine.roots import find_root
from jaxtrials.engine.runtime.gradients import nan_unless
from jaxtrials.engine.runtime.partitioned import Partitioned
from jaxtrials.engine.status import Status, first_failure
from jaxtrials.engine.variance import Variance, sandwich

# How far an estimate may lie from the root, in its standard errors.
_TOLERANCE = 1e-3
_TOLERANCE_IN_FLOAT32 = 1 / 40


class SolveOptions(NamedTuple):
    """The static options of a fit.

    Attributes:
        variance: "sandwich", "model", "jackknife" or "corrected".
        n_units: A bound on the number of patients or clusters, for the last two of those.
        keep_data: Whether to return the prepared data, from which a bootstrap can start.
    """

    variance: str = "sandwich"
    n_units: int = 0
    keep_data: bool = False


class Solution(NamedTuple):
    """The figures of a fit. They mean nothing unless `status` is OK.

    Attributes:
        cov: The whole covariance, which holds any `extrapolation_cov`.
        df: The effect's degrees of freedom, if the variance gives its own.
        data: The prepared data, if they were to be kept.
    """

    estimates: AnyArray
    cov: AnyArray
    extrapolation_cov: AnyArray
    influence: AnyArray
    statistics: Params
    df: AnyArray
    root: Params
    status: AnyArray
    layout: Layout
    data: Partitioned | None


def solve(problem: Problem, trial: Trial, options: SolveOptions) -> Solution:
    """Find the root, its influence values and their variance, on validated data."""
    data = problem.prepare(trial)
    root, solver_status = find_root(problem, data, trial.weights)
    linearised = influence(problem, trial, root, data)
    if linearised.report["effect"].ndim:
        raise InputError('"effect" must be one number. Give the vector another name.')
    estimates = flatten(linearised.report)

    sampling = _sampling_variance(problem, trial, data, root, linearised, options)
    allowance = extrapolation_cov(problem, trial, data, linearised)
    cov = sampling.cov if allowance is None else sampling.cov + allowance

    status = first_failure(
        solver_status,
        linearised.status,
        sampling.status,
        (~jnp.isfinite(estimates[0] + cov[0, 0]), Status.NOT_FINITE),
        _root_status(problem, trial, root, linearised, cov),
    )
    return Solution(
        estimates=estimates,
        cov=cov,
        extrapolation_cov=allowance,
        influence=linearised.values,
        statistics=problem.statistics(root, data, trial.weights),
        df=sampling.df,
        root=root,
        status=status,
        layout=layout_of(linearised.report),
        data=Partitioned(data) if options.keep_data else None,
    )


def solve_traced(problem: Problem, trial: Trial, options: SolveOptions) -> Solution:
    """Like `solve`, on a caller's traced data, which nothing has been able to validate."""
    rules = [*trial_rules(trial), *cluster_rules(trial), *problem.rules(trial)]
    return held_to_rules(solve(problem, trial, options), trial, rules)


def held_to_rules(solution: Solution, trial: Trial, rules: Iterable[Rule]) -> Solution:
    """Return a solution that fails if the data break a rule, and is NaN if it fails at all."""
    # Half a patient of slack lets finite differences in the weights through.
    has_small_arm = jnp.minimum(trial.n_standard, trial.n_new) < SMALLEST_ARM - 0.5
    is_invalid = any_broken(rules) | has_small_arm
    status = first_failure((is_invalid, Status.INVALID_DATA), solution.status)
    ok = status == Status.OK
    return solution._replace(
        estimates=nan_unless(ok, solution.estimates),
        cov=nan_unless(ok, solution.cov),
        extrapolation_cov=nan_unless(ok, solution.extrapolation_cov),
        influence=nan_unless(ok, solution.influence),
        statistics=nan_unless(ok, solution.statistics),
        status=status,
    )


def _sampling_variance(
    problem: Problem,
    trial: Trial,
    data: Data,
    root: Params,
    linearised: Influence,
    options: SolveOptions,
) -> Variance:
    if options.variance == "model":
        return Variance(cov=problem.model_cov(root, data, trial.weights, linearised.sensitivity))
    if options.variance == "jackknife":
        estimates = flatten(linearised.report)
        return jackknife(
            problem, trial, data, root=root, estimates=estimates, n_units=options.n_units
        )
    if options.variance == "corrected":
        return corrected(problem, trial, linearised, root=root, n_units=options.n_units)
    return Variance(cov=sandwich(linearised.values, trial.frequencies, trial.cluster))


def _root_status(
    problem: Problem, trial: Trial, root: Params, linearised: Influence, cov: Array
) -> Array:
    """Check that the estimates are the root, by the step that Newton's method would still take."""
    estimates = flatten(linearised.report)
    steps = jnp.abs(linearised.sensitivity @ linearised.sums)
    variances = jnp.diag(cov)
    size_of_y = mean(jnp.abs(trial.y), trial.weights)

    if estimates.dtype == jnp.float32:
        # Here the last digit of y can itself be a large part of a standard error.
        is_in_units_of_y = problem.estimand.quantity in ("mean", "change")
        eps = jnp.finfo(jnp.float32).eps
        rounding = eps * (jnp.abs(estimates[0]) + is_in_units_of_y * size_of_y)
        is_rough = (steps[0] + rounding) ** 2 > _TOLERANCE_IN_FLOAT32**2 * variances[0]
        return first_failure((is_rough & (variances[0] > 0), Status.IMPRECISE))

    # Where the model fits exactly, the standard error is no more than rounding.
    rounding = _bound_on_rounding(root, linearised, size_of_y)
    is_off = steps > _TOLERANCE * jnp.sqrt(jnp.abs(variances)) + rounding
    return first_failure((jnp.any(is_off), Status.NOT_A_ROOT))


def _bound_on_rounding(root: Params, linearised: Influence, size_of_y: Array) -> Array:
    """Return a generous bound on how far rounding alone can move each estimate.

    An estimate of 0 still has the rounding error of the large numbers that cancelled to give it.
    Those are y and the other parameters, whose part Skeel's (1979) condition number measures.
    """
    estimates = flatten(linearised.report)
    flat_root, _ = ravel_pytree(root)
    size_of_sums = jnp.abs(linearised.bread) @ jnp.abs(flat_root)
    size_of_root = jnp.abs(linearised.inverse_bread) @ size_of_sums + size_of_y

    # The report may be in other units than the root, as a slope in a tiny x is.
    slopes_in_root = jnp.abs(linearised.sensitivity @ linearised.bread)
    cancelled = slopes_in_root @ size_of_root + size_of_y

    eps = jnp.finfo(estimates.dtype).eps
    return eps**0.5 * jnp.abs(estimates) + eps**0.7 * cancelled
