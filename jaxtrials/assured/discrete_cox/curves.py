"""The curves of a Cox fit: the treated patients' (`fit.curve`), and one patient's (`curve.at`)."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxtrials.assured.discrete_cox.data import CoxData, Patients
from jaxtrials.assured.discrete_cox.projection import mean_survival, patient_outcomes
from jaxtrials.assured.discrete_cox.variance import ProjectedCurve, greenwood_cov, projected_curve
from jaxtrials.assured.survival.curves import (
    NAMES,
    Curve,
    band_quantiles,
    band_scale,
    require_curve,
    simulated_quantiles,
)
from jaxtrials.data import AnyArray, InputError, Trial
from jaxtrials.engine import Compiled, PerRow, Weights, array_module, sandwich, transforming
from jaxtrials.engine.fitted import Fitted, Inputs
from jaxtrials.engine.numerics.algebra import square_root
from jaxtrials.engine.resampling.refits import Refit
from jaxtrials.engine.runtime.functions import require_unchanged
from jaxtrials.engine.runtime.gradients import nan_unless
from jaxtrials.regression import kaplan_meier
from jaxtrials.regression.glm import Coefficients
from jaxtrials.regression.kaplan_meier import product_limit, with_tolerance

if TYPE_CHECKING:
    from jaxtrials.assured.discrete_cox.model import DiscreteCox

_MOST_TIMES = 10_000

Fields = dict[str, PyTree]  # Some of the fields of a `Curve` or a `PatientCurve`, by name.


def survival_curve(fit: Fitted, replicate: Callable[..., Any] | None) -> Curve:
    """Return the curves of Eq 21, with errors from the fit's variance or from its replicates."""
    require_curve(fit)
    inputs = fit.live()
    _require_computable(inputs)
    variance = "model" if fit.variance == "model" else "sandwich"
    fields = _treated_curves(inputs.sized, inputs.trial, inputs.root["coefficients"], variance)

    if replicate is not None:
        variance = "bootstrap"
        replicates, _ = replicate(_replicate_curves)
        fields |= _bootstrap_errors(replicates, effect=fields["effect"])

    if transforming():
        fields = nan_unless(fit.ok, fields)
    fields = _without_repeated_times(fields)
    return Curve(**fields, n_new=fit.n_new, variance=variance, df=fit.df, inputs=inputs)


def patient_curve(curve: Curve, patient: Trial) -> Fields:
    """Return one patient's survival on the standard treatment (Eq 20), and its error (Eq 28)."""
    inputs = curve.inputs
    _require_computable(inputs)
    variance = "model" if curve.variance == "model" else "sandwich"
    fields = _one_curve(inputs.sized, inputs.trial, inputs.root["coefficients"], variance, patient)
    return _without_repeated_times(fields) | {"variance": variance}


@Compiled
def survival_at_horizon(
    model: "DiscreteCox", trial: Trial, coefficients: Coefficients, patients: Trial
) -> PerRow:
    """Return each patient's survival to the horizon on the standard treatment (Eq 20)."""
    data = model.prepare(trial)
    counts = data.cox.counts(trial.weights)
    alphas = data.alphas(coefficients, counts)
    terms, _ = model.raw_terms(patients)
    outcomes = patient_outcomes(
        data, coefficients, alphas, counts, columns=data.standardised(terms), horizon=model.horizon
    )
    return PerRow(outcomes.survival)


def _require_computable(inputs: Inputs) -> None:
    """Raise an `InputError` if the model has changed since the fit, or has too many times."""
    require_unchanged(inputs.model)
    sizes = inputs.sized.sizes
    if sizes.standard_times + sizes.new_times > _MOST_TIMES:
        raise InputError(
            f"The curves' covariance would span over {_MOST_TIMES} event times. Round the times "
            "more coarsely or, under a transformation, give event_times."
        )


@Compiled
def _treated_curves(
    model: "DiscreteCox", trial: Trial, coefficients: Coefficients, variance: str
) -> Fields:
    """Return the curves of Eq 21, with the "model" or the "sandwich" errors."""
    data = model.prepare(trial)
    weights = trial.weights
    times = _curve_times(data, model.horizon)
    projected = projected_curve(data, coefficients, weights, data.treated(weights))

    # The covariance is of the two curves end to end, each at its own arm's event times.
    if variance == "model":
        cov = jax.scipy.linalg.block_diag(greenwood_cov(data.new, weights), projected.model_cov())
    else:
        on_observed = jax.jacrev(_observed_curve, argnums=1)(data, weights)
        on_projected = projected.influence_of_both_arms(_score(model, data, coefficients))
        cov = sandwich(jnp.concatenate([on_observed, on_projected]), weights, trial.cluster)
    stderr, effect_cov = _errors_at(times, data, cov)

    return {
        "time": times,
        **_curves_at(times, data, _observed_curve(data, weights), projected.mean),
        "stderr": stderr,
        "reference_hazard": _reference_hazard(times, projected),
        "band_quantiles": simulated_quantiles(jax.lax.stop_gradient(effect_cov)),
    }


@Compiled
def _one_curve(
    model: "DiscreteCox", trial: Trial, coefficients: Coefficients, variance: str, patient: Trial
) -> Fields:
    """Return Eq 20 for one patient, with the error of Eq 28 or that of the sandwich."""
    data = model.prepare(trial)
    terms, _ = model.raw_terms(patient)
    columns = data.standardised(terms[:1])  # The other rows are padding.
    alone = Patients(columns=columns, shares=jnp.ones(1))
    projected = projected_curve(data, coefficients, trial.weights, alone)

    if variance == "model":
        cov = projected.model_cov()
    else:
        influence = projected.influence_of_standard_arm(_score(model, data, coefficients))
        cov = sandwich(influence, trial.weights, trial.cluster)
    errors = jnp.append(0, square_root(jnp.diag(cov)))  # There is none before the first event.

    sets = data.cox.sets
    times = _curve_times(data, model.horizon)
    return {
        "time": times,
        "survival": sets.step_at(projected.mean, times),
        "se": errors[sets.passed(times)],
    }


def _replicate_curves(refit: Refit) -> dict[str, Array]:
    """Return the curves of Eq 21 in one bootstrap replicate."""
    data, weights = refit.data, refit.weights
    counts = data.cox.counts(weights)
    projected = mean_survival(data, refit.root["coefficients"], counts, data.treated(weights))
    times = _curve_times(data, refit.model.compared_at)
    return _curves_at(times, data, _observed_curve(data, weights), projected)


def _bootstrap_errors(replicates: dict[str, AnyArray], *, effect: AnyArray) -> Fields:
    """Return the standard errors and the band's quantiles, from the replicates' curves."""
    xp = array_module(replicates)
    stderr = {name: xp.nanstd(replicates[name], axis=0, ddof=1) for name in NAMES}
    deviations = abs(replicates["effect"] - effect[None]) / band_scale(stderr["effect"])[None]
    return {"stderr": stderr, "band_quantiles": band_quantiles(xp.max(deviations, axis=1))}


def _observed_curve(data: CoxData, weights: Weights) -> Float[Array, " K"]:
    """Return the treated patients' Kaplan-Meier curve, at their own event times."""
    return product_limit(kaplan_meier.hazards(data.new, weights))


def _score(
    model: "DiscreteCox", data: CoxData, coefficients: Coefficients
) -> Callable[[Weights], Array]:
    """Return the score at these coefficients, as a function of the weights."""
    return lambda weights: model.total({"coefficients": coefficients}, data, weights)


def _curve_times(data: CoxData, horizon: Array) -> Array:
    """Return both arms' event times in order, with the horizon in place of any later ones."""
    times = jnp.concatenate([data.new.times, data.cox.sets.times, horizon[None]])
    return jnp.sort(jnp.where(times < horizon, times, horizon))


def _curves_at(times: Array, data: CoxData, observed: Array, projected: Array) -> dict[str, Array]:
    """Return the two step functions at common times, and their difference (Eq 21)."""
    observed = data.new.step_at(observed, times)
    counterfactual = data.cox.sets.step_at(projected, times)
    return {
        "observed": observed,
        "counterfactual": counterfactual,
        "effect": observed - counterfactual,
    }


def _errors_at(times: Array, data: CoxData, cov: Array) -> tuple[dict[str, Array], Array]:
    """Return the standard errors of `_curves_at`, and the covariance of the effect's curve."""
    # Before an arm's first event its curve is 1, whose variance is the row of zeros put first.
    cov = jnp.pad(cov, (1, 0))
    observed_rows = data.new.passed(times)
    standard_passed = data.cox.sets.passed(times)
    projected_rows = jnp.where(standard_passed > 0, standard_passed + len(data.new.times), 0)

    effect_with_each = cov[observed_rows] - cov[projected_rows]
    effect_cov = effect_with_each[:, observed_rows] - effect_with_each[:, projected_rows]
    stderr = {
        "observed": square_root(cov[observed_rows, observed_rows]),
        "counterfactual": square_root(cov[projected_rows, projected_rows]),
        "effect": square_root(jnp.diag(effect_cov)),
    }
    return stderr, effect_cov


def _reference_hazard(times: Array, projected: ProjectedCurve) -> Array:
    """Return the hazard at each time where X and all covariates are 0: the reference of Eq 18."""
    data, sets = projected.data, projected.data.cox.sets
    columns_at_zero = -data.centre / data.scale
    log_odds = projected.alphas + data.cox.slopes(projected.coefficients) @ columns_at_zero
    crude = kaplan_meier.hazards(sets, projected.weights)  # 0 or 1 where there is no alpha.
    hazards = jnp.where(projected.counts.informative, jax.nn.sigmoid(log_odds), crude)

    passed = sets.passed(times)
    latest = jnp.maximum(passed - 1, 0)
    is_event_time = (passed > 0) & (times <= with_tolerance(sets.times[latest]))
    return jnp.where(is_event_time, hazards[latest], 0)


def _without_repeated_times(fields: Fields) -> Fields:
    """Keep the last of each run of tied times. Under a transformation the length is static."""
    if transforming():
        return fields
    times = fields["time"]
    is_last_of_run = np.append(times[1:] > with_tolerance(times[:-1]), True)
    by_time = {name: values for name, values in fields.items() if name != "band_quantiles"}
    return fields | jax.tree.map(lambda values: values[is_last_of_run], by_time)
