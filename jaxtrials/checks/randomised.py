"""The plain comparison of two randomised arms that estimates what a model estimates."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxtrials.assured.discrete_cox import DiscreteCox
from jaxtrials.assured.logistic_risk import LogisticRisk
from jaxtrials.assured.parts.change_model import ChangeModel
from jaxtrials.assured.poisson_rate import PoissonRate
from jaxtrials.checks.naming import inner, quiet_fit
from jaxtrials.data.arrays import AnyArray
from jaxtrials.data.errors import EstimationError, InputError
from jaxtrials.data.rules import enforce
from jaxtrials.data.trial import Trial
from jaxtrials.engine.model import Model
from jaxtrials.engine.results.display import number
from jaxtrials.regression.risk_sets import with_tolerance

# From weights to an arm's figure, and that figure's derivative in each row's weight.
Level = Callable[[AnyArray], tuple[float, AnyArray]]


class Contrast(NamedTuple):
    """New against standard in some `quantity`, with the effect's influence values."""

    quantity: str
    standard: float
    new: float
    effect: float
    influence: AnyArray


def contrast(model: Model, trial: Trial) -> Contrast:
    """Compare the arms of a randomised trial on the scale of the model's effect."""
    quantity, level = arm_level(model, trial)
    standard, on_standard = level(trial.frequencies * ~trial.treated)
    new, on_new = level(trial.frequencies * trial.treated)
    on_standard, on_new = on_standard * ~trial.treated, on_new * trial.treated
    if "effect" not in model.ratios:
        return Contrast(quantity, standard, new, new - standard, on_new - on_standard)
    if standard <= 0:
        raise EstimationError(
            "No standard patient beyond the cutoff had an event, so there is no randomised ratio. "
            "Move the cutoff."
        )
    ratio = new / standard
    return Contrast(quantity, standard, new, ratio, (on_new - ratio * on_standard) / standard)


def fitted_contrast(randomised: Model, trial: Trial) -> Contrast:
    """Compare the arms by a model of the user's choice."""
    found = quiet_fit(randomised, trial)
    name = f"the effect of {type(randomised).__name__}"
    return Contrast(name, np.nan, np.nan, float(found.effect), found.influence["effect"])


def arm_level(model: Model, trial: Trial) -> tuple[str, Level]:
    """Return what is compared between the arms, in words and as a function."""
    model, y, ones = inner(model), trial.source.name("y"), np.ones_like(trial.y)
    if isinstance(model, DiscreteCox | LogisticRisk | PoissonRate):
        enforce(model.rules(trial), trial.source)  # The fit sees only some of these patients.
    if isinstance(model, DiscreteCox):
        return f"survival to time {number(model.horizon)}", _survival(trial, model.horizon)
    if trial.event is not None and "event" in model.uses:
        raise InputError(
            f"What {type(model).__name__} estimates from censored times is not known. Give "
            "randomised=, a model that compares two randomised arms on the same scale."
        )
    if isinstance(model, LogisticRisk):
        return f"risk of {y}", _quotient(trial.y, ones)
    if trial.exposure is not None and "exposure" in model.uses:
        return f"rate of {y}", _quotient(trial.y, trial.exposure)
    change = trial.y - trial.x
    steadier = _spread(change, trial) < _spread(trial.y, trial)
    if isinstance(model, ChangeModel) or (steadier and "effect" not in model.ratios):
        return f"mean change from {trial.source.name('x')} to {y}", _quotient(change, ones)
    return f"mean {y}", _quotient(trial.y, ones)


def _spread(values: AnyArray, trial: Trial) -> float:
    """Return the sum of squares within arms, which says nothing of the effect."""
    arms = (trial.frequencies * arm for arm in (trial.treated, ~trial.treated))
    return sum(w @ (values - w @ values / w.sum()) ** 2 for w in arms if w.any())


def _quotient(above: AnyArray, below: AnyArray) -> Level:
    def level(weights: AnyArray) -> tuple[float, AnyArray]:
        if (total := weights @ below) <= 0:
            raise EstimationError("One arm has no exposure beyond the cutoff. Move the cutoff.")
        value = float(weights @ above / total)
        return value, (above - value * below) / total

    return level


def _survival(trial: Trial, horizon: AnyArray) -> Level:
    """Kaplan-Meier survival, whose influence values give Greenwood's variance."""
    times, time = np.unique(trial.y, return_inverse=True)
    opens = np.append(True, times[1:] > with_tolerance(times[:-1]))
    time, counted = (np.cumsum(opens) - 1)[time], times[opens] <= with_tolerance(horizon)

    def level(weights: AnyArray) -> tuple[float, AnyArray]:
        at_risk = np.cumsum(np.bincount(time, weights)[::-1])[::-1]
        failing = np.bincount(time, weights * trial.event) * counted
        hazard = np.divide(failing, at_risk, out=np.zeros_like(failing), where=at_risk > 0)
        survival, left = float(np.prod(1 - hazard)), at_risk - failing
        share = np.divide(counted, left, out=np.zeros_like(left), where=left > 0)
        return survival, survival * (np.cumsum(hazard * share)[time] - trial.event * share[time])

    return level
