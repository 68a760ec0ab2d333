"""Smooth's fitted curves: along x for the cutoff plot, and over time for survival."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrials.assured.smooth.data import SmoothData
from jaxtrials.assured.smooth.effects import model_cov, relative_hazards
from jaxtrials.assured.smooth.survival import NEW, STANDARD, FollowUp, Hazards
from jaxtrials.assured.smooth.terms import Terms
from jaxtrials.assured.survival.curves import Curve, require_curve, simulated_quantiles
from jaxtrials.data import AnyArray, InputError, Trial, is_traced, replaced, unchecked
from jaxtrials.engine import Compiled, Counterfactual, Fitted, Model, PerRow, Wrapper, transforming
from jaxtrials.engine.adapter.binding import as_problem
from jaxtrials.engine.allowance import extrapolation_cov
from jaxtrials.engine.influence import influence
from jaxtrials.engine.numerics.algebra import square_root
from jaxtrials.engine.parameters import Params, Weights, flatten
from jaxtrials.engine.resampling.refits import Refit
from jaxtrials.engine.runtime.gradients import nan_unless
from jaxtrials.engine.variance import sandwich
from jaxtrials.regression.glm import Penalised

_N_TIMES = 40  # A curve's times are evenly spaced, and the last is the horizon.


def along_x(fit: Fitted) -> Counterfactual:
    """Return the mean outcome on each treatment, as a function of the patient."""
    inputs = fit.live()
    drawing = _drawing(inputs.sized, fit.trial, inputs.root)
    rule = fit.trial.allocation

    def mean_on(arm: int, params: Params, patients: Trial) -> Array:
        treated = np.full(len(patients.x), arm == NEW)
        with jax.core.eval_context():  # Only the coefficients are ever traced.
            columns = _columns(drawing.terms, unchecked(patients, treated=treated, allocation=rule))
        by_period = drawing.regression.response(params["coefficients"], columns)
        if drawing.hazard_scales is None:
            return by_period[0]
        return jnp.exp(-drawing.hazard_scales[arm] * by_period.sum(axis=0))

    return Counterfactual(mean=partial(mean_on, STANDARD), new=partial(mean_on, NEW))


class _Drawing(NamedTuple):
    """What the curves along x need.

    Attributes:
        terms: The terms of the regression.
        regression: The regression, without its patients.
        hazard_scales: For survival, what turns a patient's hazards, summed over the periods, into
            their cumulative hazard at the horizon. There is one for each arm.
    """

    terms: Terms
    regression: Penalised
    hazard_scales: list[Array] | None


@Compiled
def _drawing(model: Model, trial: Trial, root: Params) -> _Drawing:
    data: SmoothData = model.prepare(trial)
    regression = data.regression

    hazard_scales = None
    if data.follow_up is not None:
        r = regression.response(root["coefficients"], regression.columns).sum(axis=0)
        hazards = data.follow_up.hazards(trial.weights)
        hazard_scales = [
            data.follow_up.cumulative_hazard(arm, hazards, r, trial.weights)[-1]
            for arm in (STANDARD, NEW)
        ]

    return _Drawing(
        terms=data.terms,
        regression=replaced(regression, columns=None, y=None, exposure=None),
        hazard_scales=hazard_scales,
    )


@Compiled
def _columns(terms: Terms, patients: Trial) -> PerRow:
    return PerRow(terms.columns(patients))


def over_time(fit: Fitted, replicate: Callable[..., Any] | None) -> Curve:
    """Return the treated patients' curves, with errors that allow for the extrapolation."""
    require_curve(fit)
    inputs = fit.live()
    variance = "model" if fit.variance == "model" else "sandwich"

    replicates = None
    if replicate is not None:
        variance = "bootstrap"
        replicates, _ = replicate(_replicate_curves)

    fields = _curve_fields(inputs.sized, inputs.trial, inputs.root, variance, replicates)
    if transforming():
        fields = nan_unless(fit.ok, fields)
    return Curve(**fields, n_new=fit.n_new, variance=variance, df=fit.df, inputs=inputs)


def of_patient(curve: Curve, patient: Trial) -> dict[str, AnyArray]:
    """Return one patient's survival on the standard treatment."""
    inputs = curve.inputs
    trial = inputs.trial
    if trial.auxiliary is not None:
        raise InputError("curve.at takes no auxiliary. Give that column among the covariates.")
    if not is_traced((trial.x, patient.x)) and not trial.x.min() <= patient.x[0] <= trial.x.max():
        raise InputError(f"The curve runs from x = {trial.x.min():g} to {trial.x.max():g} only.")

    fields = _patient_fields(inputs.sized, trial, inputs.root, patient)
    return {"time": curve.time, **fields, "variance": "sandwich"}


class _OverTime(Wrapper):
    """The model, reporting the effect and then the counterfactual survival at every time.

    With a `patient`, the counterfactual is theirs, and not the mean among the treated.
    """

    model: Model
    patient: Trial | None = None

    def report(self, params: Params, data: SmoothData, weights: Weights) -> Params:
        return self.at_hazards(params, data, weights, _follow_up(data).hazards(weights))

    def estimand(self, trial: Trial) -> None:
        return None  # So that no complier effect joins the curves.

    def at_hazards(
        self, params: Params, data: SmoothData, weights: Weights, hazards: Hazards
    ) -> Params:
        follow_up = _follow_up(data)
        times = _times(follow_up)
        r = relative_hazards(params, data, data.regression.columns)
        H = follow_up.at(follow_up.cumulative_hazard(STANDARD, hazards, r, weights), times)

        if self.patient is None:
            counterfactual = follow_up.projected(H, r, weights)
        else:
            columns = data.terms.columns(self.patient)[:1]  # The other rows are padding.
            counterfactual = jnp.exp(-H * relative_hazards(params, data, columns))

        observed = follow_up.sets.step_at(follow_up.observed(hazards), times)
        return {"effect": observed - counterfactual, "counterfactual": counterfactual}


def _follow_up(data: SmoothData) -> FollowUp:
    assert data.follow_up is not None, "Only survival has curves over time."
    return data.follow_up


def _times(follow_up: FollowUp) -> Float[Array, " t"]:
    shares = np.arange(1, _N_TIMES + 1) / _N_TIMES
    return follow_up.horizon * shares


def _replicate_curves(refit: Refit) -> Array:
    return flatten(_OverTime(refit.model).report(refit.root, refit.data, refit.weights))


@Compiled
def _curve_fields(
    model: Model, trial: Trial, root: Params, variance: str, replicates: Array | None
) -> dict[str, Any]:
    """Return the fields of a `Curve` that are computed."""
    data = model.prepare(trial)
    estimates, cov = _estimates_and_cov(_OverTime(model), data, root, variance, replicates)
    effect = estimates["effect"]
    counterfactual = estimates["counterfactual"]

    effect_cov = cov[:_N_TIMES, :_N_TIMES]
    effect_variance = jnp.diag(effect_cov)
    counterfactual_variance = jnp.diag(cov[_N_TIMES:, _N_TIMES:])
    covariance = jnp.diag(cov[:_N_TIMES, _N_TIMES:])
    observed_variance = effect_variance + counterfactual_variance + 2 * covariance

    return {
        "time": _times(_follow_up(data)),
        "observed": counterfactual + effect,
        "counterfactual": counterfactual,
        "effect": effect,
        "stderr": {
            "observed": square_root(observed_variance),
            "counterfactual": square_root(counterfactual_variance),
            "effect": square_root(effect_variance),
        },
        "reference_hazard": _reference_hazard(root, data),
        "band_quantiles": simulated_quantiles(jax.lax.stop_gradient(effect_cov)),
    }


@Compiled
def _patient_fields(model: Model, trial: Trial, root: Params, patient: Trial) -> Params:
    """Return one patient's survival at each time, and its standard error."""
    curves = _OverTime(model, patient=unchecked(patient, allocation=trial.allocation))
    estimates, cov = _estimates_and_cov(curves, model.prepare(trial), root, variance="sandwich")
    return {"survival": estimates["counterfactual"], "se": square_root(jnp.diag(cov)[_N_TIMES:])}


def _estimates_and_cov(
    curves: _OverTime,
    data: SmoothData,
    root: Params,
    variance: str,
    replicates: Array | None = None,
) -> tuple[Params, Array]:
    """Return what `curves` reports, and its covariance with the allowance for extrapolation."""
    trial = data.trial
    linearised = influence(as_problem(curves, trial), trial, root, data)

    if replicates is not None:
        cov = _cov_of_replicates(replicates)
    elif variance == "model":
        cov = model_cov(curves.at_hazards, root, data, trial.weights, linearised.sensitivity)
    else:
        cov = sandwich(linearised.values, trial.frequencies, trial.cluster)

    allowance = extrapolation_cov(as_problem(curves.model, trial), trial, data, linearised)
    return linearised.report, cov + allowance


def _cov_of_replicates(replicates: Float[Array, "B p"]) -> Float[Array, "p p"]:
    """Return the sample covariance of the replicates that did not fail."""
    succeeded = ~jnp.isnan(replicates[:, 0])
    sums_of_products = sandwich(jnp.nan_to_num(replicates).T, succeeded.astype(float), None)
    return sums_of_products / (jnp.sum(succeeded) - 1)


def _reference_hazard(root: Params, data: SmoothData) -> Float[Array, " t"]:
    """Return the chance of failing since the time before, where all terms but the level are 0."""
    follow_up = _follow_up(data)
    weights = data.trial.weights
    r = relative_hazards(root, data, data.regression.columns)
    H = follow_up.cumulative_hazard(STANDARD, follow_up.hazards(weights), r, weights)

    steps = jnp.diff(follow_up.at(H, _times(follow_up)), prepend=0)
    level = root["coefficients"][data.terms.blocks.place("level")]
    return -jnp.expm1(-steps * jnp.exp(level))
