"""Projecting a Cox fit of the standard arm onto other patients, with errors (FLR Eq 20-29)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxtrials.assured.survival import curves
from jaxtrials.assured.survival.curves import NAMES, Curve, band_scale, require_curve
from jaxtrials.data import InputError, Trial
from jaxtrials.engine import Compiled, PerRow, Weights, array_module, sandwich, transforming
from jaxtrials.engine.fitted import Fitted, Inputs
from jaxtrials.engine.numerics.algebra import combined, inverse, square_root
from jaxtrials.engine.resampling.refits import Refit
from jaxtrials.engine.runtime.functions import require_unchanged
from jaxtrials.engine.runtime.gradients import nan_unless
from jaxtrials.regression import kaplan_meier
from jaxtrials.regression.cox import Counts, Cox, Slopes, chances
from jaxtrials.regression.glm import Coefficients
from jaxtrials.regression.kaplan_meier import RiskSets, product_limit, with_tolerance

_MOST_TIMES = 10_000


class Patients(NamedTuple):
    """Whom to project onto: their standardised columns, and shares that sum to 1."""

    columns: Float[Array, "m q"]
    shares: Float[Array, " m"]


class CoxData(NamedTuple):
    """The standard arm's regression, the treated arm, and the units of the columns."""

    cox: Cox
    new: RiskSets
    new_columns: Float[Array, "m q"]
    centre: Float[Array, " q"]
    scale: Float[Array, " q"]
    basis_scale: Float[Array, " b"]

    def treated(self, weights: Weights) -> Patients:
        """Return the treated patients."""
        own = self.new.weights(weights)
        return Patients(self.new_columns, own / jnp.sum(own))

    def alphas(self, coefficients: Coefficients, counts: Counts) -> Float[Array, " K"]:
        """Return the reference log odds at these coefficients."""
        return self.cox.alphas(self.cox.slopes(coefficients), counts)

    def alpha_variances(self, coefficients: Coefficients, counts: Counts) -> Float[Array, " K"]:
        """Return 1 / W_k, the variance of each alpha at fixed coefficients (Eq 27)."""
        alphas = self.alphas(coefficients, counts)
        return self.cox.spread(self.cox.slopes(coefficients), counts, alphas)[0]

    def at_horizon(
        self, fitted: Coefficients, alphas: Array, counts: Counts, columns: Array, horizon: Array
    ) -> Float[Array, "2 m"]:
        """Return each patient's survival on the standard treatment (Eq 20), and the time lost."""
        reached, left = self.cox.sets.until(horizon)
        odds = (counts.mixed & reached) * jnp.exp(alphas)
        steps = _Steps(odds, ~(all_fail(counts) & reached), left)
        return _outcomes(steps, self.cox.slopes(fitted), columns)

    def projected(
        self, coefficients: Coefficients, alphas: Array, counts: Counts, patients: Patients
    ) -> Float[Array, " K"]:
        """Return the patients' mean survival on the standard treatment at each time (Eq 22)."""
        steps = _Steps(counts.mixed * jnp.exp(alphas), ~all_fail(counts), jnp.zeros_like(alphas))
        slopes = self.cox.slopes(coefficients)
        return _walk(steps, slopes, patients.columns, lambda now: patients.shares @ now[0])[1]

    def curves(self, coefficients: Coefficients, weights: Weights) -> tuple[Array, Array]:
        """Return the treated's observed and counterfactual curves, each on its own times."""
        counts = self.cox.counts(weights)
        alphas = self.alphas(coefficients, counts)
        observed = kaplan_meier.product_limit(kaplan_meier.hazards(self.new, weights))
        return observed, self.projected(coefficients, alphas, counts, self.treated(weights))

    def observed(self, hazards: Array, horizon: Array) -> Float[Array, " 2"]:
        """Return the treated's survival to the horizon, and the mean time lost by then."""
        reached, left = self.new.until(horizon)
        hazards = hazards * reached

        def step(now: Array, time: tuple[Array, Array]) -> tuple[Array, None]:
            return now + now[0] * time[0] * jnp.where(np.arange(2) == 0, -1, time[1]), None

        # As in Kaplan-Meier's curve, a hazard of 1 has no slope.
        hazards = jnp.where(hazards >= 1, 1, hazards)
        return jax.lax.scan(step, jnp.array([1.0, 0]), (hazards, left))[0]


def all_fail(counts: Counts) -> Bool[Array, " K"]:
    """Return the times at which a whole risk set fails, after which survival is 0."""
    return (counts.failing > 0) & ~counts.mixed


class _Steps(NamedTuple):
    """Each event time's reference odds, whether any survive it, and the time left after it."""

    odds: Float[Array, " K"]
    survivable: Bool[Array, " K"]
    left: Float[Array, " K"]


def _walk(steps: _Steps, slopes: Slopes, columns: Array, keep: Callable[[Any], Any]) -> Any:
    """Return each patient's final survival and time lost, and what is kept of them at each step."""
    varies, constant = len(slopes) > 1, jnp.exp(combined(columns, slopes[0]))

    def step(before: tuple[Array, Array], time: tuple[_Steps, Any]) -> Any:
        (odds, survivable, left), own_slopes = time
        ratios = jnp.exp(combined(columns, own_slopes)) if varies else constant
        survival = before[0] * survivable / (1 + odds * ratios)
        after = survival, before[1] + (before[0] - survival) * left
        return after, keep(after)

    start = jnp.ones_like(constant), jnp.zeros_like(constant)
    return jax.lax.scan(step, start, (steps, slopes if varies else None))


@jax.custom_jvp
def _outcomes(steps: _Steps, slopes: Slopes, columns: Array) -> Float[Array, "2 m"]:
    return jnp.stack(_walk(steps, slopes, columns, lambda _: None)[0])


@_outcomes.defjvp
def _(primals: tuple[_Steps, Array, Array], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    """Give Eq 25 as matrix products, which spares a second loop over the times."""
    (steps, slopes, columns), (of_steps, of_slopes, of_columns) = primals, tangents
    (survival, lost), (alive, lost_so_far) = _walk(steps, slopes, columns, lambda now: now)
    ratios = jnp.exp(jax.vmap(combined, (None, 0))(columns, slopes))
    # A rise in one time's odds takes the same share off survival at every later time.
    share = ratios / (1 + steps.odds[:, None] * ratios)
    later = alive * steps.left[:, None] - (lost[None] - lost_so_far)
    by_time = jnp.column_stack([of_steps.odds, steps.odds[:, None] * of_slopes])

    def change(slope: Float[Array, "K m"]) -> Array:
        sums, in_columns = by_time.T @ slope, (steps.odds[:, None] * slopes).T @ slope
        return sums[0] + jnp.sum(sums[1:] * columns.T + in_columns * of_columns.T, axis=0)

    of_left = of_steps.left[0] + jnp.diff(of_steps.left, append=0) @ alive
    changes = -survival * change(share), change(share * later) + of_left
    return jnp.stack([survival, lost]), jnp.stack(changes)


def survival_curve(fit: Fitted, replicate: Callable[..., Any] | None) -> Curve:
    """Return the curves of a fit, with errors from its variance or from bootstrap replicates."""
    require_curve(fit)
    variance = "model" if fit.variance == "model" else "sandwich"
    found = _run(_treated_curves, fit.live(), variance)
    if replicate is not None:
        variance = "bootstrap"
        values, _ = replicate(_replicate_curves)
        xp = array_module(values)
        found["stderr"] = {name: xp.nanstd(values[name], axis=0, ddof=1) for name in NAMES}
        deviations = abs(values["effect"] - found["effect"][None])
        scale = band_scale(found["stderr"]["effect"])
        found["band_quantiles"] = curves.band_quantiles(xp.max(deviations / scale[None], axis=1))
    found = _distinct_times(nan_unless(fit.ok, found) if transforming() else found)
    return Curve(**found, n_new=fit.n_new, variance=variance, df=fit.df, inputs=fit.live())


def patient_curve(curve: Curve, patient: Trial) -> dict[str, Any]:
    """Return one patient's survival on the standard treatment (Eq 20, 28)."""
    variance = "model" if curve.variance == "model" else "sandwich"
    found = _distinct_times(_run(_one_curve, curve.inputs, variance, patient))
    return found | {"variance": variance}


def _run(function: Callable[..., Any], inputs: Inputs, *arguments: Any) -> dict[str, Any]:
    require_unchanged(inputs.model)
    model = inputs.sized
    if model.sizes.standard_times + model.sizes.new_times > _MOST_TIMES:
        raise InputError(
            f"The curves' covariance would span over {_MOST_TIMES} event times. Round the times "
            "more coarsely or, under a transformation, give event_times."
        )
    return function(model, inputs.trial, inputs.root["coefficients"], *arguments)


def _distinct_times(found: dict[str, Any]) -> dict[str, Any]:
    """Drop repeats of a time. Under a transformation they stay, to keep the length static."""
    if transforming():
        return found
    last = np.append(found["time"][1:] > with_tolerance(found["time"][:-1]), True)
    timed = {name: values for name, values in found.items() if name != "band_quantiles"}
    return found | jax.tree.map(lambda values: values[last], timed)


def _times(data: CoxData, horizon: Array) -> Array:
    """Return both arms' event times in order, with the horizon in place of any later ones."""
    times = jnp.concatenate([data.new.times, data.cox.sets.times, horizon[None]])
    return jnp.sort(jnp.where(times < horizon, times, horizon))


def _on_times(data: CoxData, times: Array, observed: Array, projected: Array) -> dict[str, Array]:
    """Return the two curves, and the first less the second (Eq 21)."""
    seen, expected = data.new.step_at(observed, times), data.cox.sets.step_at(projected, times)
    return dict(zip(NAMES, (seen, expected, seen - expected), strict=True))


def _replicate_curves(refit: Refit) -> dict[str, Array]:
    found = refit.data.curves(refit.root["coefficients"], refit.weights)
    return _on_times(refit.data, _times(refit.data, refit.model.compared_at), *found)


@Compiled
def _treated_curves(model: Any, trial: Trial, fitted: Array, variance: str) -> dict[str, Any]:
    data, weights = model.prepare(trial), trial.weights
    times = _times(data, model.horizon)
    projection = _Projection(model, data, fitted, weights, data.treated(weights))
    hazards = kaplan_meier.hazards(data.new, weights)

    if variance == "model":
        in_hazards = jax.jacfwd(product_limit)(hazards)
        of_hazards = kaplan_meier.hazard_variances(data.new, weights)
        greenwood = in_hazards * of_hazards[None] @ in_hazards.T
        cov = jax.scipy.linalg.block_diag(greenwood, projection.model_cov())
    else:
        observed = jax.jacrev(lambda at: product_limit(kaplan_meier.hazards(data.new, at)))
        influence = jnp.concatenate([observed(weights), projection.influence(sampled=True)])
        cov = sandwich(influence, weights, trial.cluster)

    # Before an arm's first event its curve is 1, whose variance is the row of zeros put first.
    cov, passed = jnp.pad(cov, (1, 0)), data.cox.sets.passed(times)
    seen, expected = data.new.passed(times), jnp.where(passed > 0, passed + len(hazards), 0)
    of_effect = (cov[seen] - cov[expected])[:, seen] - (cov[seen] - cov[expected])[:, expected]
    variances = cov[seen, seen], cov[expected, expected], jnp.diag(of_effect)
    return {
        "time": times,
        **_on_times(data, times, product_limit(hazards), projection.mean),
        "stderr": dict(zip(NAMES, map(square_root, variances), strict=True)),
        "reference_hazard": _reference_hazard(data, projection, times),
        "band_quantiles": curves.simulated_quantiles(jax.lax.stop_gradient(of_effect)),
    }


@Compiled
def _one_curve(model: Any, trial: Trial, fitted: Array, variance: str, patient: Trial) -> Any:
    data = model.prepare(trial)
    columns = (model.raw_terms(patient)[0][:1] - data.centre[None]) / data.scale[None]
    projection = _Projection(model, data, fitted, trial.weights, Patients(columns, jnp.ones(1)))
    if variance == "model":
        cov = projection.model_cov()
    else:
        cov = sandwich(projection.influence(sampled=False), trial.weights, trial.cluster)
    times, sets = _times(data, model.horizon), data.cox.sets
    error = jnp.append(0, square_root(jnp.diag(cov)))[sets.passed(times)]
    return {"time": times, "survival": sets.step_at(projection.mean, times), "se": error}


@Compiled
def at_horizon(model: Any, trial: Trial, fitted: Array, patients: Trial) -> PerRow:
    """Return each patient's survival to the horizon on the standard treatment."""
    data = model.prepare(trial)
    counts = data.cox.counts(trial.weights)
    columns = (model.raw_terms(patients)[0] - data.centre[None]) / data.scale[None]
    alphas = data.alphas(fitted, counts)
    return PerRow(data.at_horizon(fitted, alphas, counts, columns, model.horizon)[0])


class _Projection:
    """A mean projected curve (Eq 22-23), with its slopes in the alphas and coefficients (Eq 25)."""

    def __init__(
        self, model: Any, data: CoxData, fitted: Array, weights: Weights, patients: Patients
    ) -> None:
        self.data, self.fitted, self.weights, self.patients = data, fitted, weights, patients
        self.model = model
        self.counts = counts = data.cox.counts(weights)
        self.alphas = data.alphas(fitted, counts)
        mixed, alive = counts.mixed, jnp.cumsum(all_fail(counts)) == 0
        self.variances, _ = data.cox.spread(data.cox.slopes(fitted), counts, self.alphas)
        predictors = data.cox.slopes(fitted) @ patients.columns.T

        def log_steps(alphas: Array) -> Float[Array, "K m"]:
            return -jax.nn.softplus(alphas[:, None] + predictors) * mixed[:, None]

        # Step k depends on alpha_k alone, so one pass gives every slope. The chain rule through
        # the running product is then a matrix product, where `jacfwd` would take K passes.
        steps, slopes = jax.jvp(log_steps, (self.alphas,), (jnp.ones_like(self.alphas),))
        self.each = jnp.exp(jnp.cumsum(steps, axis=0)) * alive[:, None]
        self.mean = self.each @ patients.shares
        self.in_alphas = jnp.tril(self.each * patients.shares[None] @ slopes.T)
        self.in_coefficients = jax.jacfwd(
            lambda at: data.projected(at, data.alphas(at, counts), counts, patients)
        )(fitted)
        self.coefficient_cov = inverse(-data.cox.linearised(fitted, counts)[1])

    def model_cov(self) -> Float[Array, "K K"]:
        """Return Eq 24, with Eq 27 as a diagonal plus a term of low rank.

        For one patient its two terms are those of Eq 28, and `in_coefficients` is -S times Eq 29.
        """
        return (
            self.in_alphas * self.variances[None] @ self.in_alphas.T
            + self.in_coefficients @ self.coefficient_cov @ self.in_coefficients.T
        )

    def influence(self, *, sampled: bool) -> Float[Array, "K n"]:
        """Return the derivative in each weight; if `sampled`, in those of the treated too."""
        cox, new, weights = self.data.cox, self.data.new, self.weights
        expected = cox.each_time(chances, cox.slopes(self.fitted), self.counts.mixed, self.alphas)
        number, reach = jnp.arange(1, len(expected) + 1)[:, None], cox.sets.reach[None]
        fails = (reach == number) & cox.sets.event[None]
        of_alphas = (fails - expected) * self.variances[:, None]
        of_coefficients = self.coefficient_cov @ jax.jacrev(self.model.total, 2)(
            {"coefficients": self.fitted}, self.data, weights
        )
        total = self.in_coefficients @ of_coefficients
        total = total.at[:, cox.sets.rows].add(self.in_alphas @ of_alphas * cox.sets.present[None])
        if sampled:
            of_mean = (self.each - self.mean[:, None]) / jnp.sum(new.weights(weights))
            total = total.at[:, new.rows].add(of_mean * new.present[None])
        return total


def _reference_hazard(data: CoxData, projection: _Projection, times: Array) -> Array:
    """Return the hazard at each time where X and all covariates are 0."""
    sets, mixed = data.cox.sets, projection.counts.mixed
    at_zero = data.cox.slopes(projection.fitted) @ (-data.centre / data.scale)
    crude = kaplan_meier.hazards(sets, projection.weights)  # 0 or 1 where there is no alpha.
    hazards = jnp.where(mixed, jax.nn.sigmoid(projection.alphas + at_zero), crude)
    latest = jnp.maximum(sets.passed(times) - 1, 0)
    is_event_time = (sets.passed(times) > 0) & (times <= with_tolerance(sets.times[latest]))
    return jnp.where(is_event_time, hazards[latest], 0)
