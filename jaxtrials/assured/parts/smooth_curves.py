"""Smooth's fitted curves: along x for the cutoff plot, and over time for survival."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array

from jaxtrials.assured.parts.smooth_terms import without_treatment
from jaxtrials.assured.survival.curves import NAMES, Curve, require_curve, simulated_quantiles
from jaxtrials.data.arrays import is_traced
from jaxtrials.data.errors import InputError
from jaxtrials.data.trial import Trial, unchecked
from jaxtrials.data.value import replaced
from jaxtrials.engine.declarations import Counterfactual
from jaxtrials.engine.estimate import influence, nan_unless
from jaxtrials.engine.model import Weights
from jaxtrials.engine.numerics.layout import Params, flatten
from jaxtrials.engine.numerics.scaling import square_root
from jaxtrials.engine.resampling.refits import Refit
from jaxtrials.engine.results.fit import Fit
from jaxtrials.engine.runtime.padding import for_compiling
from jaxtrials.engine.runtime.precision import compiled, delivered, transforming, working_precision
from jaxtrials.engine.variance import extrapolation_cov, sandwich
from jaxtrials.engine.wrapper import Wrapper

_SHARES = np.arange(1, 41) / 40  # The times of a curve, as shares of the horizon.

# From the root, the data, the weights and any hazards of the two arms, to figures by name.
Report = Callable[[Params, Any, Weights, Any], Params]


def model_cov(
    report: Report, root: Params, data: Any, weights: Weights, sensitivity: Array
) -> Array:
    """Return the covariance from the regressions' information, and any binomial hazards."""
    parts = [each.information(root[name], weights) for name, each in data.regressions.items()]
    cov = sensitivity @ block_diag(*parts) @ sensitivity.T
    if data.follow_up is None:
        return cov
    hazards, variances = data.follow_up.hazards(weights)
    in_hazards = jax.jacrev(lambda at: flatten(report(root, data, weights, at)))(hazards)
    return cov + jnp.einsum("pak,ak,qak->pq", in_hazards, variances, in_hazards)


def along_x(fit: Fit) -> Counterfactual:
    """Return both treatments' curves."""
    terms, link, scales = _run(_for_drawing, fit.live())

    def curve(is_new: bool, params: Params, patients: Trial) -> Array:
        arm = unchecked(patients, treated=np.full(len(patients.x), is_new))
        response = link.response(
            params["coefficients"], jax.tree.map(jnp.asarray, terms).columns(arm)
        )
        return response[0] if scales is None else jnp.exp(-scales[int(is_new)] * response.sum(0))

    return Counterfactual(partial(curve, False), new=partial(curve, True))


def of_patient(curve: Curve, patient: Trial) -> dict[str, Any]:
    """Return one patient's survival on the standard treatment."""
    trial = curve.inputs.trial
    if trial.auxiliary is not None:
        raise InputError("curve.at takes no auxiliary. Give that column among the covariates.")
    if not is_traced((trial.x, patient.x)) and not trial.x.min() <= patient.x[0] <= trial.x.max():
        raise InputError(f"The curve runs from x = {trial.x.min():g} to {trial.x.max():g} only.")
    found = _run(_curves, curve.inputs, "sandwich", None, patient)
    survival, se = found["counterfactual"], found["stderr"]["counterfactual"]
    return {"time": curve.time, "survival": survival, "se": se, "variance": "sandwich"}


def over_time(fit: Fit, replicate: Callable[..., Any] | None) -> Curve:
    """Return the treated patients' curves, with errors that allow for the extrapolation."""
    require_curve(fit)
    inputs, variance = fit.live(), "model" if fit.variance == "model" else "sandwich"
    replicates = None if replicate is None else replicate(_in_replicate)[0]
    found = _run(_curves, inputs, variance, replicates, None)
    found = nan_unless(fit.ok, found) if transforming() else found
    variance = variance if replicate is None else "bootstrap"
    return Curve(**found, n_new=fit.n_new, variance=variance, df=fit.df, inputs=inputs)


def _run(function: Callable[..., Any], inputs: Any, *arguments: Any) -> Any:
    with working_precision():
        trial = for_compiling(inputs.trial, traced=transforming())
        return delivered(function(inputs.sized.open(), trial, inputs.root, *arguments))


class _OverTime(Wrapper):
    """The model, reporting at every time the gain and the counterfactual, or one patient's."""

    model: Any
    patient: Trial | None = None

    def report(self, params: Params, data: Any, weights: Weights) -> Params:
        return self.at_hazards(params, data, weights, data.follow_up.hazards(weights)[0])

    def at_hazards(self, params: Params, data: Any, weights: Weights, hazards: Array) -> Params:
        followed, r = data.follow_up, _relative_hazards(params, data)
        H, observed = followed.curves(hazards, r, weights)
        H = followed.at(H, times := followed.horizon * _SHARES)
        standard = followed.projected(H, r, weights)
        if self.patient is not None:
            standard = jnp.exp(
                -H * _relative_hazards(params, data, data.terms.columns(self.patient))
            )
        return {
            "effect": followed.sets.step_at(observed, times) - standard,
            "counterfactual": standard,
        }


def _relative_hazards(root: Params, data: Any, columns: Array | None = None) -> Array:
    own = data.regressions["coefficients"]
    columns = own.columns if columns is None else columns
    return own.response(root["coefficients"], without_treatment(columns))[0]


def _in_replicate(refit: Refit) -> Array:
    return flatten(_OverTime(refit.model).report(refit.root, refit.data, refit.weights))


@compiled
def _curves(
    model: Any, trial: Trial, root: Params, variance: str, replicates: Any, patient: Trial | None
) -> Params:
    timed, weights, count = _OverTime(model, patient), trial.weights, len(_SHARES)
    data, found = model.prepare(trial), influence(timed, trial, root)
    if replicates is not None:
        ok = ~jnp.isnan(replicates[:, 0])
        cov = sandwich(jnp.nan_to_num(replicates).T, ok.astype(float), None) / (jnp.sum(ok) - 1)
    elif variance == "model":
        cov = model_cov(timed.at_hazards, root, data, weights, found.sensitivity)
    else:
        cov = sandwich(found.values, trial.frequencies, trial.cluster)
    cov += extrapolation_cov(model, trial, data, found)
    of_effect, of_standard = jnp.diag(cov)[:count], jnp.diag(cov)[count:]
    variances = of_effect + of_standard + 2 * jnp.diag(cov, count), of_standard, of_effect
    effect, standard = found.report["effect"], found.report["counterfactual"]
    followed, times = data.follow_up, model.horizon * _SHARES
    H = followed.curves(followed.hazards(weights)[0], _relative_hazards(root, data), weights)[0]
    steps = jnp.diff(followed.at(H, times), prepend=0) * jnp.exp(root["coefficients"][0])
    return {
        "time": times,
        **dict(zip(NAMES, (standard + effect, standard, effect), strict=True)),
        "stderr": dict(zip(NAMES, map(square_root, variances), strict=True)),
        "reference_hazard": -jnp.expm1(-steps),
        "band_quantiles": simulated_quantiles(jax.lax.stop_gradient(cov[:count, :count])),
    }


@compiled
def _for_drawing(model: Any, trial: Trial, root: Params) -> Any:
    """Return the terms, the link and, for survival, what turns each arm's hazards into its H."""
    data = model.prepare(trial)
    own, followed, scales = data.regressions["coefficients"], data.follow_up, None
    if followed is not None:
        r = own.response(root["coefficients"], own.columns).sum(axis=0)
        pairs = zip(followed.hazards(trial.weights)[0], followed.arms, strict=True)
        scales = [followed.cumulative(h, r, trial.weights * arm)[-1] for h, arm in pairs]
    return data.terms, replaced(own, columns=None, y=None, exposure=None), scales
