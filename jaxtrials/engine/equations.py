"""What a model solves: named parameters, and the equations whose root they are."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxtrials.data import AnyArray, InputError, Trial, Value
from jaxtrials.engine.numerics.algebra import summed
from jaxtrials.engine.numerics.inversion import inverse
from jaxtrials.engine.numerics.solve import solve_newton
from jaxtrials.engine.parameters import Params, Weights, as_floats
from jaxtrials.engine.problem import Data
from jaxtrials.engine.status import Root
from jaxtrials.engine.traits import Traits


class MissingEquations(InputError):
    """A model was asked for each patient's terms, and does not write them."""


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
    def start(self, data: Data) -> Params:
        """Return a starting value for each parameter, by name."""

    def equations(self, params: Params, data: Data) -> Sequence[Array]:
        """Return each patient's terms: arrays of shape (n,) or (n, k), a column to a parameter.

        The engine applies the weights. A plain mean over rows, such as `data.x.mean()`, counts as
        known; for its error to count too, make it a parameter with an equation of its own.
        A model whose equations are better written as sums writes `total` and `solve` instead.
        """
        name = type(self).__name__
        raise MissingEquations(f"{name} needs a method equations(self, params, data).")

    def prepare(self, trial: Trial) -> Data:
        """Return the `data` that the other methods get; by default, the trial.

        This runs once for all bootstrap replicates, so per-patient work belongs here.
        """
        return trial

    def total(self, params: Params, data: Data, weights: Weights) -> Array:
        """Return the weighted sums that are set to zero."""
        terms = as_columns(self.equations(params, data), len(weights))
        return summed(weights, terms)

    def solve(self, data: Data, weights: Weights, near: Params | None) -> Root:
        """Return the root and a status. `near` is the full-data root, in a replicate.

        By default this is Newton's method. A model's own is a shortcut to the same root, and a fit
        fails if it is not that. Derivatives always come from `total`.
        """
        start = as_floats(self.start(data)) if near is None else near
        return newton_root(
            lambda params: self.total(params, data, weights),
            start=start,
            terms=as_columns(self.equations(start, data), len(weights)),
            weights=weights,
            name=type(self).__name__,
        )

    def report(self, params: Params, data: Data, weights: Weights) -> Params:
        """Return what users see, in their units, from the root. One entry is "effect"."""
        return params

    def patient_terms(self, params: Params, data: Data, trial: Trial) -> Sequence[Array]:
        """Return `equations` at parameters in the units of `report`, for `jaxtrials.equations`."""
        start = as_floats(self.start(data))
        report = self.report(start, data, trial.weights)
        if any(report.get(name) is not value for name, value in start.items()):
            raise InputError(
                f"{type(self).__name__} reports other units than it solves in. Write patient_terms."
            )

        root = {name: params[name] for name in start}
        try:
            return self.equations(root, data)
        except MissingEquations:
            return [parts_of_total(self, root, data, trial.weights)]

    def model_cov(self, params: Params, data: Data, weights: Weights, sensitivity: Array) -> Array:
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

    def penalty(self, data: Data) -> Array | None:
        """Return the precision of a prior that `total` includes, which also gives an allowance."""
        return None

    def statistics(self, params: Params, data: Data, weights: Weights) -> Params:
        """Return figures that need no standard error, for `fit.statistics` and `checks`.

        "expected_events" on the standard treatment gives a ratio of 0 its one-sided limit, with
        the relative error of the parameter "counterfactual".
        """
        return {}

    def estimand(self, trial: Trial) -> str | None:
        """Return what the effect compares: "mean", "change", "rate", "risk" or "survival".

        It is their ratio if "effect" is in `ratios`, and otherwise their difference. "change" is
        the mean of y - x, and survival is to the model's field `horizon`. All this is gathered in
        `fit.estimand`.
        """
        return None

    @property
    def compared_at(self) -> AnyArray:
        """The field `horizon`, in a model that has one."""
        return getattr(self, "horizon", None)

    def degrees_of_freedom(self, trial: Trial, variance: str) -> AnyArray:
        """Return the degrees of freedom of t intervals, or None for normal ones."""
        return None


def newton_root(
    total: Callable[[Params], Array],
    *,
    start: Params,
    terms: Float[Array, "n k"],
    weights: Weights,
    name: str,
) -> Root:
    """Solve the equations of the model `name`, given each patient's `terms` at the start."""
    flat, unravel = ravel_pytree(start)
    jacobian = jax.jacfwd(lambda point: total(unravel(point)))(flat)
    if not jacobian.shape[0] == terms.shape[1] == flat.size:
        raise InputError(
            f"{name} has {terms.shape[1]} equations for {flat.size} parameters. Give one equation "
            "for each parameter."
        )

    # How far the patients pull each parameter gives its unit, where that is tiny.
    pull = jnp.abs(inverse(jacobian)) @ (weights @ jnp.abs(terms))
    scale = jnp.nan_to_num(jnp.minimum(1, pull))
    return solve_newton(total, start, scale=scale)


def parts_of_total(model: Equations, params: Params, data: Data, weights: Weights) -> Array:
    """Return each patient's terms in a model that writes `total`: its slopes in their weight.

    What belongs to no patient, such as a penalty, is shared out equally.
    """
    terms = jax.jacrev(model.total, argnums=2)(params, data, weights).T
    remainder = model.total(params, data, weights) - weights @ terms
    return terms + remainder[None] / jnp.sum(weights)


def as_columns(terms: Sequence[Array] | Array, rows: int) -> Float[Array, "n k"]:
    """Return the terms of `Model.equations` side by side."""
    arrays: list[Any] = [terms] if eqx.is_array(terms) else list(terms)
    shapes = [jnp.shape(term) for term in arrays]
    if any(shape[:1] != (rows,) for shape in shapes):
        raise InputError(
            f"equations returned shapes {shapes}. Return a list of arrays with one row for each "
            "patient; the engine does the summing."
        )
    columns = [jnp.asarray(term, float).reshape(rows, -1) for term in arrays]
    return jnp.concatenate(columns, axis=1)
