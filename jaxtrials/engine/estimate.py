"""From a model and weights to estimates and their influence values. Pure JAX throughout."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxtrials.data.errors import InputError
from jaxtrials.data.trial import Trial
from jaxtrials.engine.model import Model, Weights, as_floats
from jaxtrials.engine.numerics.layout import Params, flatten
from jaxtrials.engine.numerics.linalg import inverse, is_singular
from jaxtrials.engine.numerics.solve import Root, implicit
from jaxtrials.engine.runtime.precision import Boxed, compiled
from jaxtrials.engine.status import Status, first_failure
from jaxtrials.engine.uptake import has_uptake, with_uptake
from jaxtrials.engine.weighting import counts_of, recounted

_FEW_ROWS, _MANY_CELLS = 8, 2**17


class Influence(NamedTuple):
    """The report, with its derivatives in the weights and in the equations' sums."""

    report: Params
    values: Float[Array, "p n"]
    sensitivity: Float[Array, "p q"]
    status: Array
    scores: Float[Array, "q n"]  # The derivatives of the sums in the weights.
    inverse_bread: Float[Array, "q q"]


def find_root(
    model: Model, data: Any, weights: Weights, near: Params | None, *, differentiable: bool
) -> Root:
    """Solve the model's equations. Derivatives come from the equations, not from the solver."""
    if not differentiable:
        return Root(*model.solve(data, weights, near))
    frozen, *arguments = constant((model, data, weights, near))
    params, status = constant(frozen.solve(*arguments))
    return Root(implicit(lambda at: model.total(at, data, weights), params), status)


def reported(model: Model, params: Params, data: Any, weights: Weights, trial: Any) -> Params:
    """Return the model's report, which must hold the effect. `trial` serves for any uptake."""
    report = as_floats(model.report(params, data, weights))
    if "effect" not in report:
        raise InputError(
            f'{type(model).__name__} reports {sorted(report)}. Name one parameter "effect".'
        )
    return with_uptake(report, trial, weights) if trial and has_uptake(model, trial) else report


def point_estimates(
    model: Model,
    data: Any,
    weights: Weights,
    near: Params | None,
    trial: Trial | None,
    *,
    differentiable: bool,
) -> tuple[Float[Array, " p"], Root]:
    """Return the flat report, which is NaN on failure, and the root."""
    params, status = find_root(model, data, weights, near, differentiable=differentiable)
    estimates = flatten(reported(model, params, data, weights, trial))
    status = first_failure(status, (~jnp.isfinite(estimates[0]), Status.NOT_FINITE))
    return nan_unless(status == Status.OK, estimates), Root(params, status)


def influence(model: Model, trial: Trial, params: Params) -> Influence:
    """Differentiate the report in the weights, by the implicit function theorem.

    For equations that are a plain sum this is -A^-1 psi_i, the bread and filling of the
    sandwich. Taking it as a derivative also counts whatever `prepare` estimated from the data,
    and the chances of being seen. The weights here are the counts of patients.
    """
    root, unravel = ravel_pytree(params)

    def total(flat: Array, counts: Weights) -> tuple[Array, None]:
        rows = recounted(trial, counts)
        return model.total(unravel(flat), prepare(model, rows).open(), rows.weights), None

    def flat_report(flat: Array, counts: Weights) -> tuple[Array, Params]:
        rows = recounted(trial, counts)
        report = reported(model, unravel(flat), prepare(model, rows).open(), rows.weights, rows)
        return flatten(report), report

    (bread, filling), _ = _jacobians(total, root, counts_of(trial))
    (in_root, direct), report = _jacobians(flat_report, root, counts_of(trial))
    inverted = inverse(bread)
    sensitivity = -in_root @ inverted
    status = first_failure((is_singular(bread, inverted), Status.SINGULAR))
    return Influence(report, direct + sensitivity @ filling, sensitivity, status, filling, inverted)


def _jacobians(function: Callable[..., Any], root: Array, weights: Weights) -> Any:
    """Like `jax.jacrev` with `has_aux`, but a row at a time where all would fill the memory."""
    value, pull_back, extra = jax.vjp(function, root, weights, has_aux=True)
    rows = jnp.eye(len(value), dtype=value.dtype)
    if len(value) > _FEW_ROWS and len(value) * len(weights) > _MANY_CELLS:
        return jax.lax.map(pull_back, rows), extra
    return jax.vmap(pull_back)(rows), extra


@compiled
def prepare(model: Model, trial: Trial) -> Boxed:
    """Return `model.prepare(trial)`, which is traced once however often a fit needs it."""
    return Boxed(model.prepare(trial))


def constant(tree: Any) -> Any:
    """Stop gradients through every array of a pytree."""
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if eqx.is_array(a) else a, tree)


def nan_unless(ok: Array, tree: Any) -> Any:
    """Replace every value by NaN where a fit failed."""
    return jax.tree.map(lambda leaf: jnp.where(ok, leaf, jnp.nan), tree)
