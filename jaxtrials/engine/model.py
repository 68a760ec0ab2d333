"""The base of all models."""

import abc
import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxtrials.data.errors import InputError, listing, require_choice
from jaxtrials.data.rules import Rule
from jaxtrials.data.trial import Trial
from jaxtrials.data.value import Value
from jaxtrials.engine.check import Check
from jaxtrials.engine.declarations import ESTIMANDS, Counterfactual, Flag, Variation
from jaxtrials.engine.numerics.layout import Params
from jaxtrials.engine.numerics.linalg import inverse
from jaxtrials.engine.numerics.solve import Root, solve_newton
from jaxtrials.engine.status import Status

if TYPE_CHECKING:
    from jaxtrials.engine.results.fit import Fit

Weights = Float[Array, " n"]
Diagnostics = Mapping[str, Callable[[], Check]]
OPTIONAL_FIELDS = ("auxiliary", "exposure", "event", "covariates")


class Model(Value):
    """A set of estimating equations, sum_i w_i psi(params; patient i) = 0.

    A subclass writes `start` and `equations`, and gets solving, variances, the bootstrap and
    gradients. All else is optional, and what it leaves undeclared is reported as not checked.
    The sandwich variance assumes independent patients, or clusters, and equations that are
    smooth in the parameters (Stefanski and Boos 2002).

    >>> import jaxtrials as jt
    >>> class TreatedMean(jt.Model):
    ...     def start(self, data):
    ...         return {"effect": 0.0}
    ...
    ...     def equations(self, params, data):
    ...         return [data.treated * (data.y - params["effect"])]
    >>> trial = jt.Trial(x=range(60), y=[0] * 30 + [4, 5, 9] * 10, allocation=jt.above(29))
    >>> round(float(jt.fit(TreatedMean(), trial).effect), 6)
    6.0
    """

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
    unlisted: ClassVar[tuple[str, ...]] = ()
    """The parameters that are too many, or too technical, for the summary's table."""
    uses: ClassVar[tuple[str, ...]] = OPTIONAL_FIELDS
    """The optional fields of a trial that the model reads. Until it says, none is vouched for."""
    whole_cohort: ClassVar[bool | None] = None
    """Whether it draws on the share of patients on each side of the cutoff, as u,v models do."""
    is_local: ClassVar[bool] = False
    """Whether the effect is a jump in mean y at the cutoff, and not that among all the treated.

    Such a model has no `estimand`, and its `statistics` give the "bandwidth" of x that it uses.
    """
    designs: ClassVar[tuple[str, ...]] = ()
    """What it can use besides a sharp cutoff: a randomised "band", and an "earlier" cohort."""
    flags: ClassVar[tuple[Flag, ...]] = ()
    """Its options on the command line, which `from_flags` receives."""
    attribution: ClassVar[str] = ""
    """A sentence on whose method it is, to follow the docstring's first in a report's methods."""
    needs_allocation: ClassVar[bool] = False
    """Whether the model refuses a trial without an allocation rule."""
    # See `engine/stamp.py`. The converter sets it in a model that has its own `__init__`.
    _stamp: Any = eqx.field(
        default=None, static=True, init=False, repr=False, converter=lambda s: s
    )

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
        return weights @ as_columns(self.equations(params, data), len(weights))

    def solve(self, data: Any, weights: Weights, near: Params | None) -> Root:
        """Return the root and a status. `near` is the full-data root, in a replicate."""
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
        if type(self).equations is Model.equations:
            return [self.shares_of_total(root, data, trial.weights)]
        return self.equations(root, data)

    def shares_of_total(self, params: Params, data: Any, weights: Weights) -> Array:
        """Return each patient's part in `total`: its slope in their weight.

        What is no patient's, such as a penalty, is shared out equally.
        """
        sums, terms = (
            self.total(params, data, weights),
            jax.jacrev(self.total, 2)(params, data, weights).T,
        )
        return terms + ((sums - weights @ terms) / jnp.sum(weights))[None]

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

    def curve(self, fit: "Fit", replicate: Callable[..., Any] | None) -> Any:
        """Return `fit.curve`, or with `replicate` that of a bootstrap, where there is one."""
        return None

    # What the model asks of a trial.

    def rules(self, trial: Trial) -> Iterable[Rule]:
        """Yield rules on the values, in operations that suit both NumPy and JAX arrays."""
        return ()

    def validate(self, trial: Trial) -> None:
        """Raise an `InputError` for what `rules` cannot say. Called with concrete data only."""

    def settled(self, trial: Trial) -> "Model":
        """Return the model with any choice that it leaves to the data made for this trial."""
        return self

    def sized(self, trial: Trial, *, resampling: bool) -> "Model":
        """Return the model with any static array sizes fixed for this trial."""
        return self

    def cost(self, rows: int) -> int:
        """Return roughly how many numbers one fit holds at a time, which sizes the batches."""
        return rows

    def fallback(self) -> "Model | None":
        """Return a slower, surer form of a sized model, to be tried where this one fails."""
        return None

    def bounded(self, typical: Trial, times: int | None) -> Sequence["Model"]:
        """Return the model for traced trials like this one, then any to try where that fails."""
        return (self,)

    # What the model tells the other verbs.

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

    def counterfactual(self, fit: "Fit") -> Counterfactual | None:
        """Return the curve on the standard treatment, if the model estimates one."""
        return None

    def diagnostics(self, trial: Trial, fit: "Fit | None") -> Diagnostics | None:
        """Return the slower checks of its assumptions by name, to be run by `diagnose`.

        `fit` is None where there is no estimate. A check may raise `NotCheckable`.
        """
        return None

    def variations(self, fit: "Fit") -> Iterable[Variation] | None:
        """Return the assumptions that `sensitivity` is to vary."""
        return None

    def scales(self) -> Params:
        """Return the positive fields that `calibrate` is to tune, with their present values."""
        if self.is_local:
            raise InputError(
                f"{type(self).__name__} estimates the effect at the cutoff, so it has no "
                "extrapolation to calibrate. Use backtest."
            )
        return {}

    def for_placebo(self, moved: Trial) -> "Model":
        """Return the model to fit to this trial, whose cutoff is a false one."""
        return self

    def nonlinear(self, fit: "Fit") -> Params | None:
        """For `confidence_set`: {} if `equations` is linear, else a grid for the one that isn't."""
        return None

    @classmethod
    def candidates(cls, trial: Trial, options: Mapping[str, Any]) -> Iterable["Self | str"]:
        """Yield the forms that suit a trial, given `compare`'s options, or why one is left out."""
        return ()

    @classmethod
    def from_flags(cls, **given: Any) -> Self:
        """Build the model from those of its `flags` that were given."""
        wanted = inspect.signature(cls).parameters.values()
        if lacking := [p.name for p in wanted if p.default is p.empty and p.name not in given]:
            flags = listing(f"--{name.replace('_', '-')}" for name in lacking)
            raise InputError(f"{cls.__name__} needs {flags}. Give it; a model lists it in `flags`.")
        return cls(**given)

    # Words, and checks that are cheap enough for every summary.

    def meaning(self, trial: Trial) -> str:
        """Return what the effect is, as a noun phrase."""
        return "the effect of the new treatment"

    def remarks(self, trial: Trial) -> Sequence[str]:
        """Return anything else that a reader should know, for just below the estimate."""
        return ()

    def assumptions(self, trial: Trial) -> Sequence[str]:
        """Return what must hold for the estimate to be right."""
        return ()

    def naive(self, trial: Trial) -> tuple[str, float] | None:
        """Return a plain comparison of the arms and what it is, for contrast."""
        return f"the difference in mean {trial.source.name('y')}", arm_difference(trial, trial.y)

    def within_band(self, trial: Trial) -> tuple[float, float] | None:
        """Return the randomised answer within a band, and its standard error."""
        return None

    def explain(self, status: Status, trial: Trial) -> str:
        """Return why there is no estimate, and what to do."""
        return status.message

    def checks(self, fit: "Fit") -> Iterable[Check]:
        """Yield findings on a concrete fit."""
        return ()

    def degrees_of_freedom(self, trial: Trial, variance: str) -> Any:
        """Return the degrees of freedom of t intervals, or None for normal ones."""
        return None


def estimand_of(model: Model, trial: Trial) -> str | None:
    """Return what the model declares that it estimates, checked."""
    if (estimand := model.estimand(trial)) is not None:
        require_choice(f"The estimand of {type(model).__name__}", estimand, ESTIMANDS)
    if estimand == "survival" and (model.compared_at is None or trial.event is None):
        raise InputError("Survival needs a model with a field horizon, and event= (--event).")
    return estimand


def bandwidth_of(fit: "Fit") -> float:
    """Return how far from the cutoff the fit of a model that `is_local` reaches."""
    if "bandwidth" not in fit.statistics:
        raise InputError('A model that is_local must give "bandwidth" among its `statistics`.')
    return float(fit.statistics["bandwidth"])


def unvouched(model: Model, trial: Trial) -> str | None:
    """Return a clause on the trial's optional fields, if the model does not declare `uses`."""
    given = [field for field in OPTIONAL_FIELDS if getattr(trial, field) is not None]
    if model.uses is not OPTIONAL_FIELDS or not given:
        return None
    return f"the model does not declare `uses`, so it may ignore the trial's {listing(given)}"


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
    return {name: jnp.asarray(value, float) for name, value in params.items()}


def arm_difference(trial: Trial, values: np.ndarray) -> float:
    """Return the mean of `values` among the treated less that among the others."""
    weights = trial.mass
    new, standard = weights * trial.treated, weights * ~trial.treated
    return float(np.average(values, weights=new) - np.average(values, weights=standard))
