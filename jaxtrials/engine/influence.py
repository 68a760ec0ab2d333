"""Influence values, as the derivatives of the estimates in the patients' weights."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxtrials.data import Trial
from jaxtrials.engine.numerics.inversion import inverse, is_singular
from jaxtrials.engine.parameters import Params, Weights, layout_of
from jaxtrials.engine.problem import Data, Problem
from jaxtrials.engine.roots import data_at_counts, reported
from jaxtrials.engine.status import Status, first_failure
from jaxtrials.engine.weighting import recounted

_FEW_ROWS = 8
_MANY_PARAMETERS = 64
_MANY_CELLS = 2**17


class Influence(NamedTuple):
    """The report and its derivatives, for p estimates, q equations and n patients.

    Attributes:
        values: The derivatives of the estimates in the weights.
        sensitivity: Their derivatives in the equations' sums.
        sums: Those sums, which are zero at a root.
        scores: The derivatives of the sums in the weights.
        bread: The Jacobian of the sums in the parameters.
    """

    report: Params
    values: Float[Array, "p n"]
    sensitivity: Float[Array, "p q"]
    status: Array
    sums: Float[Array, " q"]
    scores: Float[Array, "q n"]
    bread: Float[Array, "q q"]
    inverse_bread: Float[Array, "q q"]


class _Slopes(NamedTuple):
    """The Jacobian of some figures in the parameters, and that in the weights."""

    in_root: Float[Array, "m q"]
    in_weights: Float[Array, "m n"]


def influence(problem: Problem, trial: Trial, params: Params, data: Data) -> Influence:
    """Differentiate the report in the weights, by the implicit function theorem.

    For equations that are a plain sum this is -A^-1 psi_i, the bread and filling of the
    sandwich. Taking it as a derivative also counts the error of the chances of being seen, and
    that of any nuisance parameter that `prepare` estimates. The weights are counts of patients.
    """
    root, unravel = ravel_pytree(params)
    counts = trial.frequencies

    def sums_and_report(flat: Array, counts: Weights) -> tuple[Array, Params]:
        point = unravel(flat)
        rows = recounted(trial, counts)
        prepared = data_at_counts(problem, rows, data)
        sums = problem.total(point, prepared, rows.weights)
        return sums, reported(problem, point, prepared, rows.weights, rows)

    (sums, report), linear = jax.linearize(sums_and_report, root, counts)

    def change_in_sums(in_root: Array, in_counts: Weights) -> Array:
        return linear(in_root, in_counts)[0]

    # With nothing to prepare again, each row of a Jacobian is a few matrix products.
    is_cheap = problem.nuisance == "fixed" and len(root) < _MANY_PARAMETERS

    def slopes_of_sums(combinations: Float[Array, "m q"]) -> _Slopes:
        pull_back = jax.linear_transpose(change_in_sums, root, counts)
        if is_cheap:
            return _Slopes(*jax.vmap(pull_back)(combinations))
        return _Slopes(*_for_each_row(pull_back, combinations, len(counts)))

    def slopes_of_estimates(names: list[str]) -> _Slopes:
        def change(in_root: Array, in_counts: Weights) -> Array:
            changes = linear(in_root, in_counts)[1]
            return jnp.concatenate([changes[name].ravel() for name in names])

        size = sum(report[name].size for name in names)
        pull_back = jax.linear_transpose(change, root, counts)
        return _Slopes(*_for_each_row(pull_back, jnp.eye(size, dtype=root.dtype), len(counts)))

    # Parameters that the report only passes on are taken apart from the rest. They then cost
    # nothing, where each would cost a pass over the patients.
    names = [name for name, _ in layout_of(report)]
    groups = itertools.groupby(names, key=lambda name: is_cheap and name in params)
    slopes = [slopes_of_estimates(list(group)) for _, group in groups]
    in_root = jnp.concatenate([each.in_root for each in slopes])
    direct = jnp.concatenate([each.in_weights for each in slopes])

    bread, scores = slopes_of_sums(jnp.eye(len(sums), dtype=root.dtype))
    if root.dtype == jnp.float32:  # Reverse mode adds rows one by one, and loses too many digits.
        bread = _by_forward_mode(change_in_sums, root, counts)
    inverse_bread = inverse(bread)
    sensitivity = -in_root @ inverse_bread

    if len(in_root) >= len(root):
        through_root = sensitivity @ scores
    else:  # With few estimates, the scores are left unused and are never compiled.
        through_root = slopes_of_sums(sensitivity).in_weights

    return Influence(
        report=report,
        values=direct + through_root,
        sensitivity=sensitivity,
        status=first_failure((is_singular(bread, inverse_bread), Status.SINGULAR)),
        sums=sums,
        scores=scores,
        bread=bread,
        inverse_bread=inverse_bread,
    )


def _by_forward_mode(
    change_in_sums: Callable[[Array, Weights], Array], root: Array, counts: Weights
) -> Float[Array, "q q"]:
    """Return the Jacobian of the sums in the parameters, a column at a time."""
    unchanged = jnp.zeros_like(counts)
    directions = jnp.eye(len(root), dtype=root.dtype)
    return _for_each_row(lambda step: change_in_sums(step, unchanged), directions, len(counts)).T


def _for_each_row(function: Callable[[Array], Any], rows: Array, patients: int) -> Any:
    """Apply a function to each row: all at once, or in turn where all would fill the memory."""
    if len(rows) > _FEW_ROWS and len(rows) * patients > _MANY_CELLS:
        return jax.lax.map(function, rows)
    return jax.vmap(function)(rows)
