"""The base of all models."""

import abc
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxtrials.data.errors import InputError
from jaxtrials.data.rules import Rule
from jaxtrials.data.trial import Trial
from jaxtrials.data.value import Value
from jaxtrials.engine.check import Check
from jaxtrials.engine.numerics.layout import Params
from jaxtrials.engine.numerics.linalg import inverse
from jaxtrials.engine.numerics.solve import Root, solve_newton
from jaxtrials.engine.status import Status

if TYPE_CHECKING:
    from jaxtrials.engine.results.fit import Fit

Weights = Float[Array, " n"]


class Model(Value):
    """A set of estimating equations, sum_i w_i psi(params; patient i) = 0.

    A subclass writes `start` and `equations`, and gets solving, variances, the bootstrap and
    gradients. All other methods are optional. The sandwich variance assumes independent patients,
    or clusters, and equations that are smooth in the parameters (Stefanski and Boos 2002).

    >>> import jaxtrials as jt
    >>> class TreatedMean(jt.Model):
    ...     def start(self, data):
    ...         return {"effect": 0.0}
    ...
    ...     def equations(self, params, data):
    ...         return [data.treated * (data.y - params["effect"])]
    >>> trial = jt.Trial(x=range(6), y=[0, 0, 0, 4, 5, 9], allocation=jt.above(2))
    >>> round(float(jt.fit(TreatedMean(), trial).effect), 6)
    6.0
    """

    ratios: ClassVar[tuple[str, ...]] = ()
    """The parameters whose intervals and p-values come from the log scale."""
    reciprocals: ClassVar[tuple[str, ...]] = ()
    """The parameters that equal 1 / effect, whose intervals come from inverting the effect's."""
    probabilities: ClassVar[tuple[str, ...]] = ()
    """The parameters whose intervals come from the logit scale."""
    uses: ClassVar[tuple[str, ...]] = ("auxiliary", "exposure", "event", "covariates")
    """The optional fields of a trial that the model reads. A summary names any others."""
    needs_allocation: ClassVar[bool] = False
    """Whether the model refuses a trial without an allocation rule."""

    # The equations.

    @abc.abstractmethod
    def start(self, data: Any) -> Params:
        """Return a starting value for each parameter, by name."""

    def equations(self, params: Params, data: Any) -> Sequence[Array]:
        """Return each patient's terms: arrays of shape (n,) or (n, k), a column to a parameter.

        A row may depend on that patient only. The engine applies weights and may add rows of
        weight zero, so a mean over patients belongs among the parameters, or in `prepare`.
        A model whose equations are no sum over patients writes `total` and `solve` instead.
        """
        raise InputError(f"{type(self).__name__} needs a method equations(self, params, data).")

    def prepare(self, trial: Trial) -> Any:
        """Return the `data` that the other methods get; by default, the trial.

        This runs once for all bootstrap replicates, so per-patient work belongs here.
        """
        return trial

    def total(self, params: Params, data: Any, weights: Weights) -> Array:
        """Return the weighted sums that are set to zero."""
        terms = as_columns(self.equations(params, data), len(weights))
        return weights @ jnp.concatenate(terms, axis=1)

    def solve(self, data: Any, weights: Weights, near: Params | None) -> Root:
        """Return the root and a status. `near` is the full-data root, in a replicate."""
        start = as_floats(self.start(data)) if near is None else near
        flat, unravel = ravel_pytree(start)
        # How far single patients pull each parameter gives its unit, where that is tiny.
        jacobian = jax.jacfwd(lambda at: self.total(unravel(at), data, weights))(flat)
        terms = jnp.concatenate(as_columns(self.equations(start, data), len(weights)), axis=1)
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

    def model_cov(self, params: Params, data: Any, weights: Weights, sensitivity: Array) -> Array:
        """Return the covariance of the report under the model's own distribution.

        It is usually `sensitivity @ cov(total) @ sensitivity.T`.
        """
        raise InputError(
            f'{type(self).__name__} has no model-based variance. Use "sandwich" or "jackknife".'
        )

    def statistics(self, params: Params, data: Any, weights: Weights) -> Params:
        """Return figures that need no standard error, for `fit.statistics` and `checks`."""
        return {}

    def curve(self, fit: "Fit", replicate: Callable[..., Any] | None) -> Any:
        """Return `fit.curve`, or with `replicate` that of a bootstrap, where there is one."""
        return None

    # What the model asks of a trial.

    def rules(self, trial: Trial) -> Iterable[Rule]:
        """Yield rules on the values, in operations that suit both NumPy and JAX arrays."""
        return ()

    def validate(self, trial: Trial) -> None:
        """Raise an `InputError` for what `rules` cannot say. Called with concrete data only."""

    def sized(self, trial: Trial, *, resampling: bool) -> "Model":
        """Return the model with any static array sizes fixed for this trial."""
        return self

    def cost(self, rows: int) -> int:
        """Return roughly how many numbers one fit holds at a time, which sizes the batches."""
        return rows

    def fallback(self) -> "Model | None":
        """Return a slower, surer form of a sized model, to be tried where this one fails."""
        return None

    # Words, and checks that are cheap enough for every summary.

    def meaning(self, trial: Trial) -> str:
        """Return what the effect is, as a noun phrase."""
        return "the effect of the new treatment"

    def assumptions(self, trial: Trial) -> Sequence[str]:
        """Return what must hold for the estimate to be right."""
        return ()

    def naive(self, trial: Trial) -> tuple[str, float] | None:
        """Return a plain comparison of the arms and what it is, for contrast."""
        return f"the difference in mean {trial.source.name('y')}", arm_difference(trial, trial.y)

    def explain(self, status: Status, trial: Trial) -> str:
        """Return why there is no estimate, and what to do."""
        return status.message

    def checks(self, fit: "Fit") -> Iterable[Check]:
        """Yield findings on a concrete fit."""
        return ()

    def degrees_of_freedom(self, trial: Trial, variance: str) -> float | None:
        """Return the degrees of freedom of t intervals, or None for normal ones."""
        return None


def as_columns(terms: Sequence[Array] | Array, rows: int) -> list[Array]:
    """Return the terms of `Model.equations`, each with shape (rows, k)."""
    arrays: list[Any] = [terms] if eqx.is_array(terms) else list(terms)
    if any(jnp.shape(term)[:1] != (rows,) for term in arrays):
        shapes = [jnp.shape(term) for term in arrays]
        raise InputError(
            f"equations returned shapes {shapes}. Return a list of arrays with one row for each "
            "patient; the engine does the summing."
        )
    return [jnp.asarray(term, float).reshape(rows, -1) for term in arrays]


def as_floats(params: Params) -> Params:
    """Return parameters as float arrays, whatever they were written as."""
    return {name: jnp.asarray(value, float) for name, value in params.items()}


def arm_difference(trial: Trial, values: np.ndarray) -> float:
    """Return the mean of `values` among the treated less that among the others."""
    weights = trial.frequencies
    new, standard = weights * trial.treated, weights * ~trial.treated
    return float(np.average(values, weights=new) - np.average(values, weights=standard))
