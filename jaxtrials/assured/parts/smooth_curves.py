"""Smooth's fitted curves: along x for the cutoff plot, and over time for survival."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtrials.assured.parts.smooth_regression import Data, on_both_treatments, response, survival
from jaxtrials.assured.parts.smooth_terms import Terms
from jaxtrials.assured.survival.curves import NAMES, Curve, require_curve, simulated_quantiles
from jaxtrials.data.arrays import is_traced
from jaxtrials.data.errors import InputError
from jaxtrials.data.trial import Trial, unchecked
from jaxtrials.engine.declarations import Counterfactual
from jaxtrials.engine.estimate import influence
from jaxtrials.engine.model import Weights
from jaxtrials.engine.numerics.layout import Params
from jaxtrials.engine.numerics.linalg import inverse
from jaxtrials.engine.numerics.scaling import mean, square_root
from jaxtrials.engine.resampling.refits import Refit
from jaxtrials.engine.results.fit import Fit, Inputs
from jaxtrials.engine.runtime.padding import for_compiling
from jaxtrials.engine.runtime.precision import compiled, delivered, transforming, working_precision
from jaxtrials.engine.status import Status
from jaxtrials.engine.variance import extrapolation_cov, sandwich
from jaxtrials.engine.weighting import counts_of, units_of
from jaxtrials.engine.wrapper import Wrapper

_SHARES = np.arange(1, 41) / 40  # The times of a curve, as shares of the horizon.


def along_x(fit: Fit) -> Counterfactual:
    """Return both treatments' curves."""
    terms, held = _with_terms_held(fit.live(), fit.df)

    def curve(is_new: bool) -> Callable[[Params, Trial], Array]:
        return lambda params, patients: response(
            fit.model.outcome, params["effect"], _rows(terms, patients, is_new)
        )

    return Counterfactual(curve(False), new=curve(True), basis=held)


def of_patient(curve: Curve, patient: Trial) -> dict[str, Any]:
    """Return one patient's survival on the standard treatment."""
    trial = curve.inputs.trial
    if trial.auxiliary is not None:
        raise InputError("curve.at takes no auxiliary. Give that column among the covariates.")
    if not is_traced((trial.x, patient.x)) and not trial.x.min() <= patient.x[0] <= trial.x.max():
        raise InputError(f"The curve runs from x = {trial.x.min():g} to {trial.x.max():g} only.")
    terms, held = _with_terms_held(curve.inputs, curve.df)
    found = held.derive(lambda at: survival(at["effect"], _rows(terms, patient, False), _SHARES)[0])
    return {"time": curve.time, "survival": found.effect, "se": found.se, "variance": "sandwich"}


def over_time(fit: Fit, replicate: Callable[..., Any] | None) -> Curve:
    """Return the treated patients' curves, with errors that allow for the extrapolation."""
    require_curve(fit)
    inputs, variance = fit.live(), "model" if fit.variance == "model" else "sandwich"
    replicates = None if replicate is None else replicate(_in_replicate)[0]
    with working_precision():
        trial = for_compiling(inputs.trial, traced=transforming())
        found = _curves(inputs.sized.open(), trial, inputs.root, variance, replicates)
        found = delivered(jax.tree.map(lambda leaf: jnp.where(fit.ok, leaf, jnp.nan), found))
    variance = variance if replicate is None else "bootstrap"
    return Curve(**found, n_new=fit.n_new, variance=variance, df=fit.df, inputs=inputs)


class _OverTime(Wrapper):
    """The model, reporting the gain and the counterfactual at every time."""

    model: Any

    def report(self, params: Params, data: Data, weights: Weights) -> Params:
        new, standard = (
            mean(survival(params["coefficients"], rows, _SHARES), weights * data.treated)
            for rows in on_both_treatments(data)
        )
        return {"effect": new - standard, "counterfactual": standard}


def _in_replicate(refit: Refit) -> Array:
    found = _OverTime(refit.model).report(refit.root, refit.data, refit.weights)
    return jnp.append(found["effect"], found["counterfactual"])


@compiled
def _curves(model: Any, trial: Trial, root: Params, variance: str, replicates: Any) -> Params:
    data, slopes = model.prepare(trial), influence(_OverTime(model), trial, root)
    if replicates is not None:
        ok = ~jnp.isnan(replicates[:, 0])
        cov = sandwich(jnp.nan_to_num(replicates).T, ok.astype(float), None) / (jnp.sum(ok) - 1)
    elif variance == "model":
        cov = model.model_cov(root, data, trial.weights, slopes.sensitivity)
    else:
        cov = sandwich(slopes.values, counts_of(trial), trial.cluster)
    cov, count = cov + extrapolation_cov(model, trial, data, slopes), len(_SHARES)
    of_effect, of_standard = jnp.diag(cov)[:count], jnp.diag(cov)[count:]
    variances = of_effect + of_standard + 2 * jnp.diag(cov, count), of_standard, of_effect
    effect, standard = slopes.report["effect"], slopes.report["counterfactual"]
    at_cutoff = jnp.zeros_like(data.columns[:1]).at[0, 0].set(1)
    reference = jnp.append(1, survival(root["coefficients"], at_cutoff, _SHARES)[0])
    return {
        "time": model.horizon * _SHARES,
        **dict(zip(NAMES, (standard + effect, standard, effect), strict=True)),
        "stderr": dict(zip(NAMES, map(square_root, variances), strict=True)),
        "reference_hazard": 1 - reference[1:] / reference[:-1],
        "band_quantiles": simulated_quantiles(jax.lax.stop_gradient(cov[:count, :count])),
    }


def _rows(terms: Terms, patients: Trial, is_new: bool) -> Array:
    terms = jax.tree.map(jnp.asarray, terms)
    return terms.columns(unchecked(patients, treated=np.full(len(patients.x), is_new)))


def _with_terms_held(inputs: Inputs, df: Any) -> tuple[Terms, Fit]:
    """Return the terms, and a fit whose effect is the coefficients.

    The model's own covariance of those counts chance in the terms, which a curve cancels again.
    """
    with working_precision():
        trial = for_compiling(inputs.trial, traced=transforming())
        terms, beta, cov = delivered(_held(inputs.sized.open(), trial, inputs.root["coefficients"]))
    sizes, layout = (inputs.trial.n_standard, inputs.trial.n_new), (("effect", beta.shape),)
    return terms, Fit(beta, cov, Status.OK, *sizes, {}, layout, (), "sandwich", df)


@compiled
def _held(model: Any, trial: Trial, beta: Array) -> tuple[Terms, Array, Array]:
    data = model.prepare(trial)
    (regression, _, dispersion), prior = data.penalised, model.penalty(data)
    bread = inverse(data.penalised.information(beta, trial.weights) + prior)
    filling = sandwich(regression.terms(beta).T / dispersion, trial.weights, units_of(trial))
    return data.terms, beta.at[0].add(data.shift), bread @ (filling + prior) @ bread
