"""What a model solves: named parameters, and the equations whose root they are."""

import abc
import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxtrials.data import AnyArray, InputError, Trial, Value
from jaxtrials.engine.numerics.algebra import inverse, summed
from jaxtrials.engine.numerics.solve import solve_newton
from jaxtrials.engine.status import Root
from jaxtrials.engine.traits import Traits

Params: TypeAlias = dict[str, AnyArray]
Layout: TypeAlias = tuple[tuple[str, tuple[int, ...]], ...]
Weights = Float[Array, " n"]


class Equations(Value):
    """The part of a `Model` that is solved, and what its parameters are."""

    ratios: ClassVar[tuple[str, ...]] = ()
    """The parameters whose intervals and p-values come from the log scale."""
    reciprocals: ClassVar[tuple[str, ...]] = ()
    """The parameters that equal 1 / effect, whose intervals come from inverting the effect's."""
    probabilities: ClassVar[tuple[str, ...]] = ()
    """The parameters whose intervals come from the logit scale."""
    difference_of: ClassVar[tuple[str, ...]] = ()
    """Two `probabilities` whose difference is the effect, and give it their interval."""
    aliases: ClassVar[tuple[tuple[str, str], ...]] = ()
    """Pairs of a second name and the parameter that it stands for."""

    traits: ClassVar[Traits] = Traits()
    """What the verbs need to know of its nature."""

    @abc.abstractmethod
    def start(self, data: Any) -> Params:
        """Return a starting value for each parameter, by name."""

    def equations(self, params: Params, data: Any) -> Sequence[Array]:
        """Return each patient's terms: arrays of shape (n,) or (n, k), a column to a parameter.

        The engine applies the weights. A plain mean over rows, such as `data.x.mean()`, counts as
        known; for its error to count too, make it a parameter with an equation of its own.
        A model whose equations are better written as sums writes `total` and `solve` instead.
        """
        raise InputError(f"{type(self).__name__} needs a method equations(self, params, data).")

    def prepare(self, trial: Trial) -> Any:
        """Return the `data` that the other methods get; by default, the trial.

        This runs once for all bootstrap replicates, so per-patient work belongs here.
        """
        return trial

    def total(self, params: Params, data: Any, weights: Weights) -> Array:
        """Return the weighted sums that are set to zero."""
        return summed(weights, as_columns(self.equations(params, data), len(weights)))

    def solve(self, data: Any, weights: Weights, near: Params | None) -> Root:
        """Return the root and a status. `near` is the full-data root, in a replicate.

        A model's own is a shortcut to the same root. Derivatives always come from `total`.
        """
        start = as_floats(self.start(data)) if near is None else near
        flat, unravel = ravel_pytree(start)
        # How far single patients pull each parameter gives its unit, where that is tiny.
        jacobian = jax.jacfwd(lambda at: self.total(unravel(at), data, weights))(flat)
        terms = as_columns(self.equations(start, data), len(weights))
        if not jacobian.shape[0] == terms.shape[1] == flat.size:
            raise InputError(
                f"{type(self).__name__} has {terms.shape[1]} equations for {flat.size} "
                "parameters. Give one equation for each parameter."
            )
        scale = jnp.minimum(1, jnp.abs(inverse(jacobian)) @ (weights @ jnp.abs(terms)))
        return solve_newton(
            lambda params: self.total(params, data, weights), start, scale=jnp.nan_to_num(scale)
        )

    def report(self, params: Params, data: Any, weights: Weights) -> Params:
        """Return what users see, in their units, from the root. One entry is "effect"."""
        return params

    def patient_terms(self, params: Params, data: Any, trial: Trial) -> Sequence[Array]:
        """Return `equations` at parameters in the units of `report`, for `jaxtrials.equations`."""
        name = type(self).__name__
        start = as_floats(self.start(data))
        report = self.report(start, data, trial.weights)
        if any(report.get(key) is not value for key, value in start.items()):
            raise InputError(f"{name} reports other units than it solves in. Write patient_terms.")
        root = {key: params[key] for key in start}
        if type(self).equations is Equations.equations:
            return [parts_of_total(self, root, data, trial.weights)]
        return self.equations(root, data)

    def model_cov(self, params: Params, data: Any, weights: Weights, sensitivity: Array) -> Array:
        """Return the covariance of the report under the model's own distribution.

        It is usually `sensitivity @ cov(total) @ sensitivity.T`.
        """
        raise InputError(
            f'{type(self).__name__} has no model-based variance. Use "sandwich" or "jackknife".'
        )

    def allowance(self, report: Params, trial: Trial) -> Array | None:
        """Return the sd of the effect's error that no data can settle, if the model counts one.

        It joins `se` and every interval. The trial has explicit weights, and is traced.
        """
        return None

    def penalty(self, data: Any) -> Array | None:
        """Return the precision of a prior that `total` includes, which also gives an allowance."""
        return None

    def statistics(self, params: Params, data: Any, weights: Weights) -> Params:
        """Return figures that need no standard error, for `fit.statistics` and `checks`.

        "expected_events" on the standard treatment gives a ratio of 0 its one-sided limit, with
        the relative error of the parameter "counterfactual".
        """
        return {}

    def estimand(self, trial: Trial) -> str | None:
        """Return what the effect compares: "mean", "change", "rate", "risk" or "survival".

        It is their ratio if "effect" is in `ratios`, and otherwise their difference. "change" is
        the mean of y - x, and survival is to the model's field `horizon`.
        """
        return None

    @property
    def compared_at(self) -> Any:
        """The field `horizon`, in a model that has one."""
        return getattr(self, "horizon", None)

    def degrees_of_freedom(self, trial: Trial, variance: str) -> Any:
        """Return the degrees of freedom of t intervals, or None for normal ones."""
        return None


def parts_of_total(model: Equations, params: Params, data: Any, weights: Weights) -> Array:
    """Return each patient's terms in a model that writes `total`: its slopes in their weight.

    What is no patient's, such as a penalty, is shared out equally.
    """
    terms = jax.jacrev(model.total, 2)(params, data, weights).T
    rest = model.total(params, data, weights) - weights @ terms
    return terms + rest[None] / jnp.sum(weights)


def as_columns(terms: Sequence[Array] | Array, rows: int) -> Float[Array, "n k"]:
    """Return the terms of `Model.equations` side by side."""
    arrays: list[Any] = [terms] if eqx.is_array(terms) else list(terms)
    if any(jnp.shape(term)[:1] != (rows,) for term in arrays):
        shapes = [jnp.shape(term) for term in arrays]
        raise InputError(
            f"equations returned shapes {shapes}. Return a list of arrays with one row for each "
            "patient; the engine does the summing."
        )
    return jnp.concatenate([jnp.asarray(term, float).reshape(rows, -1) for term in arrays], axis=1)


def as_floats(params: Params) -> Params:
    """Return parameters as float arrays, whatever they were written as."""
    nested = Mapping, eqx.Module
    if not isinstance(params, Mapping) or any(isinstance(v, nested) for v in params.values()):
        raise InputError(
            "Parameters are one flat dict of numbers and arrays. Give each a name of its own, or "
            "make one vector of a nested set with jax.flatten_util.ravel_pytree."
        )
    return {name: jnp.asarray(value, float) for name, value in params.items()}


def layout_of(params: Mapping[str, AnyArray]) -> Layout:
    """Return the names and shapes: the effect first, then the others in alphabetical order."""
    names = sorted(params, key=lambda name: (name != "effect", name))
    return tuple((name, jnp.shape(params[name])) for name in names)


def flatten(params: Mapping[str, AnyArray]) -> AnyArray:
    """Return all values as one vector, in the order of `layout_of`."""
    return jnp.concatenate([jnp.ravel(params[name]) for name, _ in layout_of(params)])


def entry(layout: Layout, name: str, values: AnyArray) -> AnyArray:
    """Take one parameter from the last axis of `values`."""
    start = 0
    for other, shape in layout:
        if other == name:
            part = values[..., start : start + math.prod(shape)]
            return part.reshape(values.shape[:-1] + shape)[()]
        start += math.prod(shape)
    raise KeyError(name)


def unflatten(layout: Layout, values: AnyArray) -> Params:
    """Split the last axis of `values` by name."""
    return {name: entry(layout, name, values) for name, _ in layout}


def flat_names(layout: Layout) -> tuple[str, ...]:
    """Return a name for each entry of the flat vector, such as "beta[0]"."""
    entries = ((name, list(index)) for name, shape in layout for index in np.ndindex(shape))
    return tuple(f"{name}{index or ''}" for name, index in entries)
