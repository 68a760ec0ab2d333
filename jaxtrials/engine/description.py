"""How a model describes itself to the verbs, the plots, the summary and the command line."""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from jaxtrials.data import AnyArray, InputError, Trial, Value, listing
from jaxtrials.engine.check import Check
from jaxtrials.engine.fitted import Fitted
from jaxtrials.engine.parameters import Params
from jaxtrials.engine.status import Status

Diagnostics = Mapping[str, Callable[[], Check]]
OWN_METHOD = "It is the software's own method, and not one of the published estimators."


class Counterfactual(NamedTuple):
    """A model's curve on the standard treatment, for `plots.cutoff`.

    Attributes:
        mean: (params, patients) -> each patient's mean, rate, risk or survival, in `jax.numpy`.
        has_band: Whether its uncertainty is that of `params`, so that a band can be drawn.
        response: The name and values of what is modelled, where that is not y itself.
        new: Like `mean`, on the new treatment, if the model has that curve too.
        basis: A fit to take `params` and the band from, in place of the model's own.
    """

    mean: Callable[[Params, Trial], AnyArray]
    has_band: bool = True
    response: tuple[str, AnyArray] | None = None
    new: Callable[[Params, Trial], AnyArray] | None = None
    basis: Any = None


class Variation(NamedTuple):
    """An assumption for `sensitivity` to vary.

    Attributes:
        name, meaning: Its keyword in `sensitivity`, and what it is, as a noun phrase.
        fitted: Its value in the model as given, whether estimated or assumed.
        values: Those to try by default.
        assuming: value -> the model that takes it as known.
    """

    name: str
    meaning: str
    fitted: float
    values: AnyArray
    assuming: Callable[[float], Any]


class Flag(NamedTuple):
    """An option on the command line. `type` is float, int, str, or bool for a switch."""

    name: str
    type: type
    help: str


class Description(Value):
    """The part of a `Model` that explains it. A default says "not checked"; it never guesses."""

    unlisted: ClassVar[tuple[str, ...]] = ()
    """The parameters that are too many, or too technical, for the summary's table."""
    flags: ClassVar[tuple[Flag, ...]] = ()
    """Its options on the command line, which `from_flags` receives."""
    attribution: ClassVar[str] = ""
    """A sentence on whose method it is, to follow the docstring's first in a report's methods."""

    def curve(self, fit: Fitted, replicate: Callable[..., Any] | None) -> Any:
        """Return `fit.curve`, or with `replicate` that of a bootstrap, where there is one."""
        return None

    def counterfactual(self, fit: Fitted) -> Counterfactual | None:
        """Return the curve on the standard treatment, if the model estimates one."""
        return None

    def diagnostics(self, trial: Trial, fit: Fitted | None) -> Diagnostics | None:
        """Return the slower checks of its assumptions by name, to be run by `diagnose`.

        `fit` is None where there is no estimate. A check may raise `NotCheckable`.
        """
        return None

    def variations(self, fit: Fitted) -> Iterable[Variation] | None:
        """Return the assumptions that `sensitivity` is to vary."""
        return None

    def scales(self) -> Params:
        """Return the positive fields that `calibrate` is to tune, with their present values."""
        return {}

    def for_placebo(self, moved: Trial) -> Any:
        """Return the model to fit to this trial, whose cutoff is a false one."""
        return self

    def nonlinear(self, fit: Fitted) -> Params | None:
        """Return, for `confidence_set`, a grid of the one parameter that is not linear.

        It is {} if `equations` is linear in them all, and None if the model does not say.
        """
        return None

    @classmethod
    def candidates(cls, trial: Trial, options: Mapping[str, Any]) -> Iterable["Self | str"]:
        """Yield the forms that suit a trial, given `compare`'s options, or why one is left out."""
        return ()

    @classmethod
    def from_flags(cls, **given: Any) -> Self:
        """Build the model from those of its `flags` that were given."""
        arguments = inspect.signature(cls).parameters.values()
        required = [argument.name for argument in arguments if argument.default is argument.empty]
        lacking = [name for name in required if name not in given]
        if lacking:
            flags = listing(f"--{name.replace('_', '-')}" for name in lacking)
            raise InputError(f"{cls.__name__} needs {flags}. Give it; a model lists it in `flags`.")
        return cls(**given)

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

    def checks(self, fit: Fitted) -> Iterable[Check]:
        """Yield the quick checks of a concrete fit, which every summary shows."""
        return ()


def bandwidth_of(fit: Fitted) -> float:
    """Return how far from the cutoff the fit of a model that `is_local` reaches."""
    if "bandwidth" not in fit.statistics:
        raise InputError('A model that is_local must give "bandwidth" among its `statistics`.')
    return float(fit.statistics["bandwidth"])


def arm_difference(trial: Trial, values: np.ndarray) -> float:
    """Return the mean of `values` among the treated less that among the others."""
    new = np.average(values, weights=trial.analysis_weights * trial.treated)
    standard = np.average(values, weights=trial.analysis_weights * ~trial.treated)
    return float(new - standard)
