"""Smooth's fitted curves: along x for the cutoff plot, and over time for survival.

The regression gives each patient's relative hazard r on the standard treatment. Where d of the
standard arm's N patients at risk fail, the cumulative hazard H rises by -log(1 - d / N) over
their mean r, and survival is exp(-H r). Were all r alike, that would be Kaplan-Meier's curve.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float

from jaxtrials.assured.parts.smooth_terms import without_treatment
from jaxtrials.assured.survival.curves import NAMES, Curve, require_curve, simulated_quantiles
from jaxtrials.data import InputError, Trial, is_traced, replaced, unchecked
from jaxtrials.engine import Compiled, Counterfactual, Fitted, PerRow, Wrapper, transforming
from jaxtrials.engine.adapter.binding import as_problem
from jaxtrials.engine.allowance import extrapolation_cov
from jaxtrials.engine.influence import influence
from jaxtrials.engine.numerics.algebra import mean, quotient, square_root
from jaxtrials.engine.parameters import Params, Weights, flatten
from jaxtrials.engine.resampling.refits import Refit
from jaxtrials.engine.runtime.gradients import nan_unless
from jaxtrials.engine.variance import sandwich
from jaxtrials.regression.kaplan_meier import RiskSets, risk_sets, with_tolerance

_PERIODS = np.array([0, 0.25, 0.5, 1])  # As shares of the horizon.
# The area needs the mean survival at every event time, and that is smooth in H. Interpolating
# between these shares of the last H spares a table of times by patients.
_NODES = np.linspace(0, 1, 13) ** 2
_SHARES = np.arange(1, 41) / 40  # The times of a curve, as shares of the horizon.

# From the root, the data, the weights and any hazards of the two arms, to figures by name.
Report = Callable[[Params, Any, Weights, Any], Params]


def in_periods(trial: Trial, horizon: Array) -> tuple[Float[Array, "3 n"], Float[Array, "3 n"]]:
    """Return the events and the time at risk in each period. Nothing after the horizon counts."""
    period = jnp.sum(trial.y[None] > with_tolerance(_PERIODS[1:] * horizon)[:, None], axis=0)
    events = trial.event[None] * (period[None] == np.arange(3)[:, None])
    since = (trial.y / horizon)[None] - _PERIODS[:-1, None]
    return events, jnp.clip(since, 0, np.diff(_PERIODS)[:, None])


class FollowUp(NamedTuple):
    """The trial's risk sets, who is in its standard arm and in its new one, and the horizon."""

    sets: RiskSets
    arms: Bool[Array, "2 n"]
    horizon: Array

    def hazards(self, weights: Weights) -> tuple[Float[Array, "2 K"], Float[Array, "2 K"]]:
        """Return the share of each arm's risk set that fails, to the horizon, and its variance."""
        counts = [self.sets.counts(weights * arm) for arm in self.arms]
        failing, at_risk = map(jnp.stack, zip(*counts, strict=True))
        hazards = quotient(failing, at_risk, 0) * self.sets.until(self.horizon)[0][None]
        return hazards, quotient(hazards * (1 - hazards), at_risk, 0)

    def cumulative(self, hazards: Array, r: Array | None, weights: Weights) -> Float[Array, " K"]:
        """Return H from one arm's hazards and weights. Without r it is Kaplan-Meier's."""
        steps = -jnp.log1p(-jnp.minimum(hazards, 1 - jnp.finfo(hazards.dtype).eps))
        if r is not None:
            sizes = jnp.column_stack([*map(self.sets.weights, (weights, weights * r))])
            both = self.sets.over_risk_sets(sizes)
            steps *= quotient(both[:, 0], both[:, 1], 0)
        return jnp.cumsum(steps)

    def curves(self, hazards: Array, r: Array, weights: Weights) -> tuple[Array, Array]:
        """Return the standard arm's H, and the treated patients' Kaplan-Meier survival."""
        H = self.cumulative(hazards[0], r, weights * self.arms[0])
        return H, jnp.exp(-self.cumulative(hazards[1], None, weights))

    def at(self, H: Float[Array, " K"], times: Array) -> Array:
        """Return a cumulative hazard at any times up to the horizon."""
        return jnp.append(0, H)[self.sets.passed(times)]

    def projected(self, H: Float[Array, " t"], r: Array, weights: Weights) -> Float[Array, " t"]:
        """Return the treated patients' mean survival on the standard treatment at each H."""
        # One H at a time, or the way back holds a table of H by patients for every figure.
        return jax.lax.map(lambda each: mean(jnp.exp(-r * each), weights * self.arms[1]), H)

    def compared(self, hazards: Array, r: Array, weights: Weights) -> Params:
        """Return the two survivals at the horizon, and the area between their curves."""
        H, observed = self.curves(hazards, r, weights)
        at_nodes = self.projected(H[-1] * (nodes := _NODES.copy()), r, weights)
        logs = jnp.log(jnp.maximum(at_nodes, jnp.finfo(r.dtype).tiny ** 0.5))
        gain = observed - jnp.exp(jnp.interp(quotient(H, H[-1], 0), nodes, logs))
        area = jnp.diff(gain, prepend=0) @ self.sets.until(self.horizon)[1]
        return {"observed": observed[-1], "counterfactual": at_nodes[-1], "rmst_difference": area}


def follow_up(trial: Trial, horizon: Array) -> FollowUp:
    """Return the follow-up of a trial with explicit weights."""
    everyone = unchecked(trial, weights=jnp.ones_like(trial.y))  # A weight of 0 has a slope too.
    sets = risk_sets(everyone, trial.current, len(trial.y), len(trial.y))
    return FollowUp(sets, jnp.stack([trial.controls, trial.treated]), horizon)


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


def along_x(fit: Fitted) -> Counterfactual:
    """Return both treatments' curves."""
    terms, link, scales = _for_drawing(fit.live().sized, fit.trial, fit.live().root)

    def curve(is_new: bool, params: Params, patients: Trial) -> Array:
        arm = unchecked(patients, treated=np.full(len(patients.x), is_new))
        with jax.core.eval_context():  # Only the coefficients are ever traced.
            columns = _columns(terms, arm)
        response = link.response(params["coefficients"], columns)
        return response[0] if scales is None else jnp.exp(-scales[int(is_new)] * response.sum(0))

    return Counterfactual(partial(curve, False), new=partial(curve, True))


def of_patient(curve: Curve, patient: Trial) -> dict[str, Any]:
    """Return one patient's survival on the standard treatment."""
    trial = curve.inputs.trial
    if trial.auxiliary is not None:
        raise InputError("curve.at takes no auxiliary. Give that column among the covariates.")
    if not is_traced((trial.x, patient.x)) and not trial.x.min() <= patient.x[0] <= trial.x.max():
        raise InputError(f"The curve runs from x = {trial.x.min():g} to {trial.x.max():g} only.")
    found = _curves(curve.inputs.sized, trial, curve.inputs.root, "sandwich", None, patient)
    survival, se = found["counterfactual"], found["stderr"]["counterfactual"]
    return {"time": curve.time, "survival": survival, "se": se, "variance": "sandwich"}


def over_time(fit: Fitted, replicate: Callable[..., Any] | None) -> Curve:
    """Return the treated patients' curves, with errors that allow for the extrapolation."""
    require_curve(fit)
    inputs, variance = fit.live(), "model" if fit.variance == "model" else "sandwich"
    replicates = None if replicate is None else replicate(_in_replicate)[0]
    found = _curves(inputs.sized, inputs.trial, inputs.root, variance, replicates, None)
    found = nan_unless(fit.ok, found) if transforming() else found
    variance = variance if replicate is None else "bootstrap"
    return Curve(**found, n_new=fit.n_new, variance=variance, df=fit.df, inputs=inputs)


class _OverTime(Wrapper):
    """The model, reporting at every time the gain and the counterfactual, or one patient's."""

    model: Any
    patient: Trial | None = None

    def report(self, params: Params, data: Any, weights: Weights) -> Params:
        return self.at_hazards(params, data, weights, data.follow_up.hazards(weights)[0])

    def estimand(self, trial: Trial) -> None:
        return None  # So that no complier effect joins the curves.

    def at_hazards(self, params: Params, data: Any, weights: Weights, hazards: Array) -> Params:
        followed, r = data.follow_up, _relative_hazards(params, data)
        H, observed = followed.curves(hazards, r, weights)
        H = followed.at(H, times := followed.horizon * _SHARES.copy())
        standard = followed.projected(H, r, weights)
        if self.patient is not None:
            columns = data.terms.columns(self.patient)[:1]
            standard = jnp.exp(-H * _relative_hazards(params, data, columns))
        gain = followed.sets.step_at(observed, times) - standard
        return {"effect": gain, "counterfactual": standard}


def _relative_hazards(root: Params, data: Any, columns: Array | None = None) -> Array:
    own = data.regressions["coefficients"]
    columns = own.columns if columns is None else columns
    return own.response(without_treatment(root["coefficients"]), columns)[0]


def _in_replicate(refit: Refit) -> Array:
    return flatten(_OverTime(refit.model).report(refit.root, refit.data, refit.weights))


@Compiled
def _curves(
    model: Any, trial: Trial, root: Params, variance: str, replicates: Any, patient: Trial | None
) -> Params:
    timed, weights, count = _OverTime(model, patient), trial.weights, len(_SHARES)
    found = influence(as_problem(timed, trial), trial, root, data := model.prepare(trial))
    if replicates is not None:
        ok = ~jnp.isnan(replicates[:, 0])
        cov = sandwich(jnp.nan_to_num(replicates).T, ok.astype(float), None) / (jnp.sum(ok) - 1)
    elif variance == "model":
        cov = model_cov(timed.at_hazards, root, data, weights, found.sensitivity)
    else:
        cov = sandwich(found.values, trial.frequencies, trial.cluster)
    cov += extrapolation_cov(as_problem(model, trial), trial, data, found)
    of_effect, of_standard = jnp.diag(cov)[:count], jnp.diag(cov)[count:]
    variances = of_effect + of_standard + 2 * jnp.diag(cov, count), of_standard, of_effect
    effect, standard = found.report["effect"], found.report["counterfactual"]
    followed, times = data.follow_up, model.horizon * _SHARES.copy()
    H = followed.curves(followed.hazards(weights)[0], _relative_hazards(root, data), weights)[0]
    steps = jnp.diff(followed.at(H, times), prepend=0) * jnp.exp(root["coefficients"][0])
    return {
        "time": times,
        **dict(zip(NAMES, (standard + effect, standard, effect), strict=True)),
        "stderr": dict(zip(NAMES, map(square_root, variances), strict=True)),
        "reference_hazard": -jnp.expm1(-steps),
        "band_quantiles": simulated_quantiles(jax.lax.stop_gradient(cov[:count, :count])),
    }


@Compiled
def _for_drawing(model: Any, trial: Trial, root: Params) -> Any:
    """Return the terms, the link and, for survival, what turns each arm's hazards into its H."""
    data = model.prepare(trial)
    own, followed, scales = data.regressions["coefficients"], data.follow_up, None
    if followed is not None:
        r = own.response(root["coefficients"], own.columns).sum(axis=0)
        pairs = zip(followed.hazards(trial.weights)[0], followed.arms, strict=True)
        scales = [followed.cumulative(h, r, trial.weights * arm)[-1] for h, arm in pairs]
    return data.terms, replaced(own, columns=None, y=None, exposure=None), scales


@Compiled
def _columns(terms: Any, patients: Trial) -> PerRow:
    return PerRow(terms.columns(patients))
