"""The forms in which a model tells the verbs, the plots and the command line about itself."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxtrials.data.arrays import AnyArray
from jaxtrials.data.trial import Trial
from jaxtrials.engine.numerics.layout import Params

ESTIMANDS = ("mean", "change", "rate", "risk", "survival")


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
