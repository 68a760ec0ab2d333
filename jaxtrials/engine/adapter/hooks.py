"""Which hooks a model's class writes, and whether a field hides one."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxtrials.data import InputError, Trial
from jaxtrials.engine.model import Model
from jaxtrials.engine.parameters import as_floats
from jaxtrials.engine.runtime.user_code import is_user_defined

CALLED_BY_EVERY_FIT = (
    "allowance",
    "checks",
    "degrees_of_freedom",
    "penalty",
    "prepare",
    "report",
    "rules",
    "settled",
    "sized",
    "solve",
    "statistics",
    "total",
    "validate",
)


def writer_of(model: object, hook: str) -> type:
    """Return the class from which the model has this method."""
    return next(kind for kind in type(model).__mro__ if hook in vars(kind))


def method_of(kind: type, hook: str) -> Callable[..., Any]:
    """Return a class's method of this name, or `Model`'s for a mixin that has none."""
    return getattr(kind, hook, getattr(Model, hook))


def overrides(kind: type, parent: type, hook: str) -> bool:
    """Return whether a class has another method of this name than `parent` has."""
    return method_of(kind, hook) is not method_of(parent, hook)


def require_methods(model: object, *hooks: str) -> None:
    """Raise an `InputError` if a field or an attribute hides one of these methods."""
    for hook in hooks:
        if not callable(getattr(model, hook)):
            raise InputError(
                f"{type(model).__name__} has a field or an attribute called {hook}, which hides "
                f"the method Model.{hook}. Give it another name."
            )


def results_of_hooks(model: Model, trial: Trial) -> list[Any]:
    """Call each method that compiled code calls and that may hold a user's code.

    A method that raises gives None. It raises in the fit too, where the error is explained.
    """
    results: list[Any] = []
    weights = trial.weights

    def record(call: Callable[[], Any]) -> Any:
        result = None
        with contextlib.suppress(Exception):
            result = call()
        results.append(result)
        return result

    data = record(lambda: model.prepare(trial))
    params = record(lambda: as_floats(model.start(data)))
    if is_user_defined(model) and overrides(type(model), Model, "solve"):
        root = record(lambda: tuple(model.solve(data, weights, None)))
        params = root[0] if root else params
        record(lambda: model.solve(data, weights, params))
    record(lambda: model.total(params, data, weights))
    if not is_user_defined(model):  # It calls the user's functions and modules in those above.
        return results

    report = record(lambda: as_floats(model.report(params, data, weights)))
    record(lambda: model.statistics(params, data, weights))
    record(lambda: model.allowance(report, trial))
    record(lambda: model.penalty(data))
    record(lambda: [rule.broken for rule in model.rules(trial)])
    if overrides(type(model), Model, "total"):
        record(lambda: model.equations(params, data))
    if overrides(type(model), Model, "patient_terms"):
        record(lambda: model.patient_terms(report, data, trial))
    if overrides(type(model), Model, "model_cov"):
        shape = _size(report), _size(params)
        record(lambda: model.model_cov(params, data, weights, jnp.ones(shape)))
    return results


def _size(tree: Any) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(tree))
