"""What a model says of the response on the standard treatment, as numbers to draw."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxtrials.data.arrays import AnyArray
from jaxtrials.data.trial import Trial
from jaxtrials.engine.model import estimand_of
from jaxtrials.engine.results.display import number
from jaxtrials.engine.results.fit import Fit
from jaxtrials.engine.runtime.functions import require_unchanged
from jaxtrials.engine.runtime.precision import working_precision
from jaxtrials.regression.kaplan_meier import survival_at
from jaxtrials.regression.risk_sets import with_tolerance

# From values of x to the response, and then its lower and upper limits where it has them.
Line = Callable[[AnyArray], tuple[AnyArray, ...]]


class Projection(NamedTuple):
    """The response on the scale of a model's effect.

    Attributes:
        level: From weights to those patients' observed response; NaN where it is unknown.
        exposure: Each patient's share in a level, beside their weight.
        points: Each patient's response, where one patient's says anything.
        line: The standard treatment's response, where it is a function of x alone.
        expected: Each patient's, where the model has a curve.
        is_known: Whether the effect is known to compare `level` with a counterfactual.
    """

    label: str
    level: Callable[[AnyArray], float]
    exposure: AnyArray
    points: AnyArray = None
    line: Line | None = None
    expected: AnyArray = None
    is_known: bool = True


def projection(fit: Fit) -> Projection:
    """Return what the fit estimates of the response, and no more."""
    require_unchanged(fit.model)
    trial, estimand = fit.trial, estimand_of(fit.model, fit.trial)
    curve, name = fit.model.counterfactual(fit), trial.source.name
    if estimand == "survival":
        seen = _survival(fit)
    elif estimand == "rate":
        label = (
            f"mean {name('y')}" if trial.exposure is None else f"{name('y')} / {name('exposure')}"
        )
        seen = _means(label, trial.y, trial.exposure)
    elif estimand == "risk":
        seen = _means(f"risk of {name('y')}", trial.y)
    else:
        label, values = (curve and curve.response) or (name("y"), trial.y)
        seen = _means(label, values)._replace(points=values, is_known=estimand is not None)
    if curve is None:
        return seen
    bare = dataclasses.replace(fit, inputs=None)  # A band needs no influence values.

    def line(x: AnyArray) -> tuple[AnyArray, ...]:
        patients = Trial(x, np.zeros(len(x)), trial.allocation)
        found = bare.derive(lambda params: curve.mean(params, patients), ratio=estimand == "rate")
        if estimand in ("risk", "survival"):
            found = dataclasses.replace(found, probabilities=("effect",))
        return (found.effect, *found.conf_int()) if curve.has_band else (found.effect,)

    of_x_alone = trial.covariates is None or "covariates" not in fit.model.uses
    with working_precision():
        expected = np.asarray(curve.mean(fit.params, trial))
    return seen._replace(line=line if of_x_alone else None, expected=expected)


def _means(label: str, values: AnyArray, exposure: AnyArray = None) -> Projection:
    shares = np.ones(len(values)) if exposure is None else exposure
    return Projection(label, lambda weights: weights @ values / (weights @ shares), shares)


def _survival(fit: Fit) -> Projection:
    trial, horizon = fit.trial, fit.model.compared_at

    def level(weights: AnyArray) -> float:
        survival = survival_at(trial, weights, horizon)[0]
        followed = weights @ (with_tolerance(trial.y) >= horizon) > 0
        return survival if followed or survival == 0 else np.nan

    label = f"survival to {trial.source.name('y')} = {number(horizon)}"
    return Projection(label, level, np.ones(len(trial.y)))
