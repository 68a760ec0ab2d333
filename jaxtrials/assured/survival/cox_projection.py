"""Projecting a Cox fit of the standard arm onto other patients (FLR Eq 20, 22)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxtrials.engine.equations import Weights
from jaxtrials.engine.numerics.algebra import combined
from jaxtrials.regression import kaplan_meier
from jaxtrials.regression.cox import Counts, Cox, Slopes
from jaxtrials.regression.glm import Coefficients
from jaxtrials.regression.kaplan_meier import RiskSets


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
