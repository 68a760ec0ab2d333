"""What a fit says of the response along x, on the scale of its effect, for the cutoff plot."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxtrials.data import AnyArray, InputError, Trial
from jaxtrials.engine import Counterfactual, Estimand, Fit, Params, number, require_methods
from jaxtrials.engine.compiled import Compiled, working_precision
from jaxtrials.engine.level import shown_level
from jaxtrials.engine.numerics.distributions import Interval
from jaxtrials.engine.runtime.functions import Function
from jaxtrials.engine.runtime.tracing import trace
from jaxtrials.regression.contrast import survival_at
from jaxtrials.regression.kaplan_meier import with_tolerance

# A treatment's curve, as a model gives it: (params, patients) -> each patient's mean response.
MeanResponse = Callable[[Params, Trial], AnyArray]


class Response(NamedTuple):
    """The response that was observed.

    Attributes:
        label: Its name on the axis.
        of_group: weights -> those patients' mean, rate, risk or survival; NaN if that is unknown.
        exposure: Each patient's time at risk for a rate, and otherwise 1.
        points: Each patient's own response, or None where a scatter of them would say nothing.
    """

    label: str
    of_group: Callable[[AnyArray], float]
    exposure: AnyArray
    points: AnyArray = None


class Prediction(NamedTuple):
    """A model's response at several places, with pointwise limits where it has a band."""

    values: AnyArray
    limits: Interval | None


@dataclasses.dataclass(frozen=True)
class Projection:
    """A model's curves of the response, ready to be evaluated.

    Attributes:
        curves: The curve on the standard treatment, and any on the new one.
        exposure: That of the `Response`, by which patients are averaged in a group.
    """

    fit: Fit
    estimand: Estimand
    curves: Counterfactual
    exposure: AnyArray

    @property
    def is_of_x_alone(self) -> bool:
        """Whether the curves can be drawn as lines in x, since they use no other column."""
        if self.estimand.is_local:
            return True
        # A model that names its own response has put any auxiliary measurement into that.
        fields = ["covariates"] if self.curves.response is not None else ["covariates", "auxiliary"]
        given = [field for field in fields if getattr(self.fit.trial, field) is not None]
        return not any(field in self.fit.model.uses for field in given)

    def at_x(self, mean: MeanResponse, x: AnyArray) -> Prediction:
        """Evaluate one of the curves at values of x."""
        rule = self.fit.trial.allocation
        sharp_rule = rule.moved_to(rule.cutoff)
        patients = Trial(x=x, y=np.zeros(len(x)), allocation=sharp_rule)
        return self._predict(lambda params: mean(params, patients))

    def in_groups(self, mean: MeanResponse, group_weights: AnyArray) -> Prediction:
        """Average one of the curves over groups of patients, given a row of weights for each."""
        group_exposure = group_weights @ self.exposure
        shares = group_weights * self.exposure / group_exposure[:, None]
        trial = self.fit.trial
        return self._predict(lambda params: shares @ mean(params, trial))

    @functools.cached_property
    def _basis(self) -> Fit:
        """The fit that gives the parameters and the band, which needs no influence values."""
        return dataclasses.replace(self.curves.basis or self.fit, inputs=None)

    def _predict(self, function: Callable[[Params], AnyArray]) -> Prediction:
        derived = _derive(self._basis, function, ratio=self.estimand.quantity == "rate")
        if self.estimand.is_probability:
            derived = dataclasses.replace(derived, probabilities=("effect",))
        limits = derived.conf_int(shown_level()) if self.curves.has_band else None
        return Prediction(values=derived.effect, limits=limits)


def response_and_projection(fit: Fit, estimand: Estimand) -> tuple[Response, Projection | None]:
    """Return the observed response, and the model's curves of it if it estimates any."""
    model = fit.live().model
    require_methods(model, "counterfactual")
    curves = model.counterfactual(fit)
    response = _observed_response(fit.trial, estimand, curves)
    if curves is None:
        return response, None
    projection = Projection(fit=fit, estimand=estimand, curves=curves, exposure=response.exposure)
    return response, projection


def _observed_response(trial: Trial, estimand: Estimand, curves: Counterfactual | None) -> Response:
    y_name = trial.source.name("y")
    if estimand.quantity == "survival":
        return _survival(trial, estimand.horizon)
    if estimand.quantity == "risk":
        return _mean_of(trial.y, label=f"risk of {y_name}")
    if estimand.quantity == "rate":
        if trial.exposure is None:
            return _mean_of(trial.y, label=f"mean {y_name}")
        label = f"{y_name} / {trial.source.name('exposure')}"
        return _mean_of(trial.y, label=label, exposure=trial.exposure)

    if curves is not None and curves.response:
        label, values = curves.response
        return _mean_of(values, label=label, points=values)
    return _mean_of(trial.y, label=y_name, points=trial.y)


def _mean_of(
    values: AnyArray, *, label: str, exposure: AnyArray = None, points: AnyArray = None
) -> Response:
    """Return the response that is the mean of `values`, or their total over that of `exposure`."""
    if exposure is None:
        exposure = np.ones(len(values))

    def of_group(weights: AnyArray) -> float:
        return weights @ values / (weights @ exposure)

    return Response(label=label, of_group=of_group, exposure=exposure, points=points)


def _survival(trial: Trial, horizon: AnyArray) -> Response:
    """Return the response that is the Kaplan-Meier survival to the horizon."""

    def of_group(weights: AnyArray) -> float:
        survival = survival_at(trial, weights, horizon)[0]
        is_followed = weights @ (with_tolerance(trial.y) >= horizon) > 0
        return survival if is_followed or survival == 0 else np.nan

    label = f"survival to {trial.source.name('y')} = {number(horizon)}"
    return Response(label=label, of_group=of_group, exposure=np.ones(len(trial.y)))


def _derive(fit: Fit, function: Callable[[Params], AnyArray], *, ratio: bool) -> Fit:
    """Return `fit.derive(function)`, computed by one compiled program that can be cached.

    The numbers that the function closes over become arguments, so that other data reuse it.
    """
    try:
        with working_precision():
            program, numbers = trace(Function(function), fit.params, literals=True)
    except InputError:  # A user-defined curve may branch on its parameters.
        return fit.derive(function, ratio=ratio)
    return _derive_compiled(fit, Function(program.__call__), numbers, ratio)


@Compiled
def _derive_compiled(
    fit: Fit, program: Function, numbers: tuple[AnyArray, ...], ratio: bool
) -> Fit:
    return fit.derive(lambda params: program(numbers, params), ratio=ratio)
