"""What a model says of the response on the standard treatment, as numbers to draw."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxtrials.data.arrays import AnyArray
from jaxtrials.data.trial import Trial
from jaxtrials.engine.description import estimand_of
from jaxtrials.engine.display import number
from jaxtrials.engine.equations import Params
from jaxtrials.engine.results.fit import Fit
from jaxtrials.engine.runtime.functions import require_unchanged
from jaxtrials.regression.contrast import survival_at
from jaxtrials.regression.kaplan_meier import with_tolerance

# From values of x, or groups, to the response, and then its two limits where it has them.
Line = Callable[[AnyArray], tuple[AnyArray, ...]]


class Projection(NamedTuple):
    """The response on the scale of a model's effect.

    Attributes:
        level: From weights to those patients' observed response; NaN where it is unknown.
        exposure: Each patient's share in a level, beside their weight.
        points: Each patient's response, where one patient's says anything.
        standard, new: Each treatment's response, where the model has that curve: at values of x
            if it is `of_x_alone`, and otherwise in groups of patients, a row of weights to each.
        expected: The standard treatment's, always in groups.
        is_known: Whether the effect is known to compare `level` with a counterfactual.
    """

    label: str
    level: Callable[[AnyArray], float]
    exposure: AnyArray
    points: AnyArray = None
    standard: Line | None = None
    new: Line | None = None
    of_x_alone: bool = True
    expected: Line | None = None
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
    # A band needs no influence values.
    basis = dataclasses.replace(curve.basis or fit, inputs=None)

    def along(function: Callable[[Params], AnyArray]) -> tuple[AnyArray, ...]:
        found = basis.derive(function, ratio=estimand == "rate")
        if estimand in ("risk", "survival"):
            found = dataclasses.replace(found, probabilities=("effect",))
        return (found.effect, *found.conf_int()) if curve.has_band else (found.effect,)

    def at_x(mean: Callable[..., AnyArray]) -> Line:
        def line(x: AnyArray) -> tuple[AnyArray, ...]:
            patients = Trial(
                x, np.zeros(len(x)), trial.allocation.moved_to(trial.allocation.cutoff)
            )
            return along(lambda params: mean(params, patients))

        return line

    def in_groups(mean: Callable[..., AnyArray]) -> Line:
        def averages(groups: AnyArray) -> tuple[AnyArray, ...]:
            shares = groups * seen.exposure / (groups @ seen.exposure)[:, None]
            return along(lambda params: shares @ mean(params, trial))

        return averages

    further = ["covariates", *(["auxiliary"] if curve.response is None else [])]
    of_x_alone = fit.model.is_local or all(
        getattr(trial, f) is None or f not in fit.model.uses for f in further
    )
    drawn = at_x if of_x_alone else in_groups
    return seen._replace(
        standard=drawn(curve.mean),
        new=curve.new and drawn(curve.new),
        of_x_alone=of_x_alone,
        expected=in_groups(curve.mean),
    )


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
