"""What the papers' models share: their base, and the options that several of them take."""

from collections.abc import Callable, Iterable
from typing import Any, ClassVar

import jax.numpy as jnp

from jaxtrials.assured.parts.outcomes import effect_in_words
from jaxtrials.compatibility.deprecated import Missed
from jaxtrials.data import InputError, Trial, whole
from jaxtrials.engine import Fitted, Flag, Model, Variation
from jaxtrials.regression import contrast

SIGMA = Flag("sigma", float, "The sd of the noise in x, if known.")
DRIFT = Flag("drift", int, "The degree of a polynomial drift.")
HORIZON = Flag("horizon", float, "The time at which survival is compared.")
KNOT = Flag("knot", float, "The slope changes after this time.")
LOG = Flag("log", bool, "Regress on log(x + 1).")
DEGREE = Flag("degree", int, "Regress on a polynomial of this degree.")


class PublishedModel(Model):
    """A model of an assured design whose interval counts chance alone."""

    needs_allocation: ClassVar[bool] = True
    missed = Missed()
    _alternative: ClassVar[str] = "Smooth"

    def meaning(self, trial: Trial) -> str:
        return effect_in_words(self.estimand(trial) or "mean", trial.source, self.compared_at)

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
    log: bool = False, degree: Any = None, knot: Any = None, drift: Any = None, **others: Any
) -> dict[str, Any]:
    """Return a model's arguments, with the flags above turned into its functions."""
    powers = None if degree is None else _powers(1, whole("--degree", degree))
    if log:
        others["transform"] = jnp.log1p if powers is None else lambda x: powers(jnp.log1p(x))
    elif powers:
        others["transform"] = powers
    if knot is not None:
        others["time_basis"] = lambda t: (1, jnp.maximum(0, t - knot))
    if drift is not None:
        others["drift"] = _powers(0, whole("--drift", drift))
    return others


def typed_number(text: str, flag: str) -> float:
    """Return the number in a flag that takes other text too."""
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{flag} has {text!r} where a number belongs. See --help.") from None


def _powers(lowest: int, degree: int) -> Callable[..., Any]:
    return lambda x: [x**power for power in range(lowest, degree + 1)]
