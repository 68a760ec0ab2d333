"""The base of the papers' models, with the command-line options that several of them take."""

from collections.abc import Callable, Iterable
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from jaxtrials.assured.parts.outcomes import crude_difference, effect_in_words
from jaxtrials.compatibility.deprecated import Missed
from jaxtrials.data import InputError, Trial, whole
from jaxtrials.engine import Fitted, Flag, Model, Variation
from jaxtrials.engine.estimand import estimand_of
from jaxtrials.regression import contrast

SIGMA = Flag(name="sigma", type=float, help="The sd of the noise in x, if known.")
DRIFT = Flag(name="drift", type=int, help="The degree of a polynomial drift.")
HORIZON = Flag(name="horizon", type=float, help="The time at which survival is compared.")
KNOT = Flag(name="knot", type=float, help="The slope changes after this time.")
LOG = Flag(name="log", type=bool, help="Regress on log(x + 1).")
DEGREE = Flag(name="degree", type=int, help="Regress on a polynomial of this degree.")


class PublishedModel(Model):
    """A model of an assured design whose interval counts chance alone."""

    needs_allocation: ClassVar[bool] = True
    missed = Missed()
    _alternative: ClassVar[str] = "Smooth"

    def meaning(self, trial: Trial) -> str:
        estimand = estimand_of(self, trial)
        return effect_in_words(estimand.quantity or "mean", trial.source, estimand.horizon)

    def naive(self, trial: Trial) -> tuple[str, float] | None:
        return crude_difference(trial)

    def variations(self, fit: Fitted) -> Iterable[Variation]:
        return ()

    def within_band(self, trial: Trial) -> tuple[float, float] | None:
        return contrast.within_band(self, trial)

    def remarks(self, trial: Trial) -> list[str]:
        return [
            "This model takes one shape for the unseen curve as certain, and on real trials such "
            "models often missed. Smooth (--model smooth) allows for the extrapolation."
        ]


def with_functions(
    log: bool = False,
    degree: int | None = None,
    knot: float | None = None,
    drift: int | None = None,
    **arguments: Any,
) -> dict[str, Any]:
    """Return a model's arguments, with the flags above turned into its functions."""
    if degree is not None:
        powers = _powers(lowest=1, highest=whole("--degree", degree))
        arguments["transform"] = (lambda x: powers(jnp.log1p(x))) if log else powers
    elif log:
        arguments["transform"] = jnp.log1p

    if knot is not None:
        arguments["time_basis"] = lambda t: (1, jnp.maximum(0, t - knot))
    if drift is not None:
        arguments["drift"] = _powers(lowest=0, highest=whole("--drift", drift))
    return arguments


def typed_number(text: str, flag: str) -> float:
    """Return the number in a flag that takes other text too."""
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{flag} has {text!r} where a number belongs. See --help.") from None


def _powers(*, lowest: int, highest: int) -> Callable[[Array], list[Array]]:
    return lambda x: [x**power for power in range(lowest, highest + 1)]
