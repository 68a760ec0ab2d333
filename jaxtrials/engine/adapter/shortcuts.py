"""Solving a subclass's equations, where it inherits a shortcut that was written for others.

A model may write `total` as a quicker form of its `equations`, and `solve` as a quicker way to
their root. A subclass that changes the equations inherits both, and neither need still be right.
"""

import types
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxtrials.data import replaced
from jaxtrials.engine.adapter.hooks import method_of, overrides, writer_of
from jaxtrials.engine.equations import Equations, newton_root
from jaxtrials.engine.parameters import Params, Weights, as_floats
from jaxtrials.engine.problem import Data
from jaxtrials.engine.status import WORTH_RETRYING, Root, Status

_DEFINING_HOOKS = ("equations", "total")
# These come from the data or from a static shape, so other equations would not mend them.
_FAILURES_OF_ANY_EQUATIONS = (Status.INVALID_DATA, *WORTH_RETRYING)


def total_of(model: Equations, params: Params, data: Data, weights: Weights) -> Array:
    """Return the model's weighted sums, never by an inherited `total` that skips its equations."""
    has_newer_equations = overrides(type(model), writer_of(model, "total"), "equations")
    if has_newer_equations and not _total_reads_equations(model, params, data, weights):
        return Equations.total(model, params, data, weights)
    return model.total(params, data, weights)


def root_of(model: Equations, data: Data, weights: Weights, near: Params | None) -> Root:
    """Return the root of `total_of`, by the model's `solve` wherever that was written for it."""
    parent = writer_of(model, "solve")
    if not _was_written_for_other_equations(model, parent):
        return Root(*model.solve(data, weights, near))

    start = as_floats(model.start(data)) if near is None else near
    if overrides(type(model), parent, "start"):  # It may have parameters that the shortcut lacks.
        return _by_newton(model, data, weights, start)

    shortcut = Root(*model.solve(data, weights, near))
    params = as_floats(shortcut.params)
    status = jnp.asarray(shortcut.status, jnp.int32)
    own_sums = total_of(model, params, data, weights)
    parents_sums = _with_equations_of(parent, model).total(params, data, weights)
    is_unchanged = jnp.array_equal(own_sums, parents_sums, equal_nan=True)
    is_final = is_unchanged | jnp.isin(status, jnp.array(_FAILURES_OF_ANY_EQUATIONS))

    def solved_again() -> Root:
        # `start` may leave out parameters that the shortcut finds in closed form.
        afresh = params | start
        guess = {
            name: jnp.where(status == Status.OK, params[name], afresh[name]) for name in params
        }
        return _by_newton(model, data, weights, guess)

    return jax.lax.cond(is_final, lambda: Root(params, status), solved_again)


def _was_written_for_other_equations(model: Equations, parent: type) -> bool:
    """Return whether `parent`, which writes `solve`, has equations that the model replaces."""
    has_equations = any(overrides(parent, Equations, name) for name in _DEFINING_HOOKS)
    are_replaced = any(overrides(type(model), parent, name) for name in _DEFINING_HOOKS)
    return has_equations and are_replaced


def _total_reads_equations(model: Equations, params: Params, data: Data, weights: Weights) -> bool:
    calls = []

    def recorded(*arguments: Data) -> Sequence[Array]:
        calls.append(arguments)
        return model.equations(*arguments)

    watched = replaced(model, equations=recorded)
    jax.eval_shape(lambda: watched.total(params, data, weights))
    return bool(calls)


def _with_equations_of(parent: type, model: Equations) -> Equations:
    """Return a view of the model in which `equations` and `total` are the parent's."""
    view = replaced(model)
    for name in _DEFINING_HOOKS:
        vars(view)[name] = types.MethodType(method_of(parent, name), view)
    return view


def _by_newton(model: Equations, data: Data, weights: Weights, start: Params) -> Root:
    terms = jax.jacrev(lambda moved: total_of(model, start, data, moved))(weights).T
    return newton_root(
        lambda params: total_of(model, params, data, weights),
        start=start,
        terms=terms,
        weights=weights,
        name=type(model).__name__,
    )
