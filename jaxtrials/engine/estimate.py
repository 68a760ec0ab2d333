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
from jaxtrials.engine.numerics.scaling import quotient
from jaxtrials.engine.numerics.solve import Root, implicit
from jaxtrials.engine.runtime.precision import Boxed, compiled
from jaxtrials.engine.status import Status, first_failure
from jaxtrials.engine.uptake import has_uptake, uptake
from jaxtrials.engine.weighting import recounted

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
    if not (trial and has_uptake(model, trial)):
        return report
    if "uptake" not in report:
        x = None if trial.allocation is None else trial.x[:, None]
        report["uptake"] = uptake(trial, x, weights)
    return report | {"complier_effect": quotient(report["effect"], report["uptake"])}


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
    (root, unravel), counts = ravel_pytree(params), trial.frequencies

    def prepared(counts: Weights) -> tuple[Trial, Any]:
        return (rows := recounted(trial, counts)), prepare(model, rows).open()

    def sums(flat: Array, rows: Trial, data: Any) -> tuple[Array, None]:
        return model.total(unravel(flat), data, rows.weights), None

    def estimates(flat: Array, rows: Trial, data: Any) -> tuple[Array, Params]:
        report = reported(model, unravel(flat), data, rows.weights, rows)
        return flatten(report), report

    def jacobians(function: Callable[..., Any]) -> Any:
        value, pull_back, extra = jax.vjp(
            lambda flat, counts: function(flat, *prepared(counts)), root, counts, has_aux=True
        )
        return _each_row(pull_back, jnp.eye(len(value), dtype=value.dtype), len(counts)), extra

    def both(counts: Weights) -> tuple[Array, Array]:
        given = root, *prepared(counts)
        return sums(*given)[0], estimates(*given)[0]

    (bread, filling), _ = jacobians(sums)
    (in_root, direct), report = jacobians(estimates)
    inverted = inverse(bread)
    sensitivity = -in_root @ inverted
    values = direct + sensitivity @ filling
    if len(root) > _FEW_ROWS:
        # One pass back through `prepare` for each estimate then costs less than the two above,
        # whose derivatives in the weights are left unused and never compiled.
        cotangents = sensitivity, jnp.eye(len(in_root), dtype=in_root.dtype)
        (values,) = _each_row(jax.vjp(both, counts)[1], cotangents, len(counts))
    status = first_failure((is_singular(bread, inverted), Status.SINGULAR))
    return Influence(report, values, sensitivity, status, filling, inverted)


def _each_row(pull_back: Callable[[Any], Any], rows: Any, patients: int) -> Any:
    """Pull each row back: all at once, or one at a time where all would fill the memory."""
    count = len(jax.tree.leaves(rows)[0])
    if count > _FEW_ROWS and count * patients > _MANY_CELLS:
        return jax.lax.map(pull_back, rows)
    return jax.vmap(pull_back)(rows)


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
