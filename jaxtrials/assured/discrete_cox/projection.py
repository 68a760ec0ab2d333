"""The survival that the standard arm's Cox fit projects for other patients (Eq 20-23)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxtrials.assured.discrete_cox.data import CoxData, Patients
from jaxtrials.engine import Params, Weights
from jaxtrials.engine.numerics.algebra import combined
from jaxtrials.regression.cox import Alphas, Counts, Slopes
from jaxtrials.regression.glm import Coefficients
from jaxtrials.regression.kaplan_meier import RiskSets
from jaxtrials.regression.reference_odds import odds_ratios


class Outcomes(NamedTuple):
    """Survival to a time, and the expected time lost before the horizon to events until then.

    At the horizon, the restricted mean survival time is the horizon less `time_lost`.
    """

    survival: Array
    time_lost: Array


class _Steps(NamedTuple):
    """What happens at each of the standard arm's event times.

    Attributes:
        odds: exp(alpha), or 0 at a time that is not to count.
        survivable: False where the whole risk set failed.
        time_left: The time from then to the horizon.
    """

    odds: Float[Array, " K"]
    survivable: Bool[Array, " K"]
    time_left: Float[Array, " K"]


def summaries(
    data: CoxData,
    coefficients: Coefficients,
    alphas: Alphas,
    treated_hazards: Array,
    *,
    weights: Weights,
    horizon: Array,
) -> Params:
    """Return all that a fit reports. The effect is Eq 21, and the counterfactual Eq 22."""
    observed = observed_outcomes(data.new, treated_hazards, horizon)

    treated = data.treated(weights)
    counts = data.cox.counts(weights)
    projected = patient_outcomes(
        data, coefficients, alphas, counts, columns=treated.columns, horizon=horizon
    )
    counterfactual = projected.survival @ treated.shares
    counterfactual_time_lost = projected.time_lost @ treated.shares

    return {
        "effect": observed.survival - counterfactual,
        "observed": observed.survival,
        "counterfactual": counterfactual,
        "rmst_difference": counterfactual_time_lost - observed.time_lost,
        **data.beta_and_gamma(coefficients),
    }


def observed_outcomes(arm: RiskSets, hazards: Float[Array, " K"], horizon: Array) -> Outcomes:
    """Return an arm's Kaplan-Meier outcomes at the horizon: the first term of Eq 21."""
    reached, time_left = arm.until(horizon)
    hazards = hazards * reached
    # As in `product_limit`, a hazard of 1 is a constant, with no derivative.
    hazards = jnp.where(hazards >= 1, 1, hazards)

    def advance(before: Outcomes, step: tuple[Array, Array]) -> tuple[Outcomes, None]:
        hazard, time_left = step
        failing = before.survival * hazard
        after = Outcomes(
            survival=before.survival - failing, time_lost=before.time_lost + failing * time_left
        )
        return after, None

    start = Outcomes(survival=jnp.ones(()), time_lost=jnp.zeros(()))
    at_horizon, _ = jax.lax.scan(advance, start, (hazards, time_left))
    return at_horizon


def patient_outcomes(
    data: CoxData,
    coefficients: Coefficients,
    alphas: Alphas,
    counts: Counts,
    *,
    columns: Float[Array, "m q"],
    horizon: Array,
) -> Outcomes:
    """Return each patient's outcomes at the horizon on the standard treatment (Eq 20, 23)."""
    reached, time_left = data.cox.sets.until(horizon)
    steps = _Steps(
        odds=(counts.informative & reached) * jnp.exp(alphas),
        survivable=~(counts.all_fail & reached),
        time_left=time_left,
    )
    return _final_outcomes(steps, data.cox.slopes(coefficients), columns)


def mean_survival(
    data: CoxData, coefficients: Coefficients, counts: Counts, patients: Patients
) -> Float[Array, " K"]:
    """Return the patients' mean survival on the standard treatment at each time (Eq 22).

    The alphas are solved at these coefficients, so a derivative counts their response.
    """
    alphas = data.alphas(coefficients, counts)
    steps = _Steps(
        odds=counts.informative * jnp.exp(alphas),
        survivable=~counts.all_fail,
        time_left=jnp.zeros_like(alphas),
    )
    slopes = data.cox.slopes(coefficients)
    _, means = _follow(
        steps, slopes, patients.columns, record=lambda now: patients.shares @ now.survival
    )
    return means


def _follow(
    steps: _Steps, slopes: Slopes, columns: Array, *, record: Callable[[Outcomes], PyTree]
) -> tuple[Outcomes, PyTree]:
    """Multiply out Eq 20. Return the last outcomes, and what `record` makes of those at each time.

    Taking one time after another saves holding a value for every time and patient.
    """
    slopes_vary = len(slopes) > 1
    first_ratios = jnp.exp(combined(columns, slopes[0]))

    def advance(before: Outcomes, at_time: tuple[_Steps, Array]) -> tuple[Outcomes, PyTree]:
        step, slopes_now = at_time
        ratios = jnp.exp(combined(columns, slopes_now)) if slopes_vary else first_ratios
        survival = before.survival * step.survivable / (1 + step.odds * ratios)
        failing = before.survival - survival
        after = Outcomes(survival=survival, time_lost=before.time_lost + failing * step.time_left)
        return after, record(after)

    start = Outcomes(survival=jnp.ones_like(first_ratios), time_lost=jnp.zeros_like(first_ratios))
    by_time: PyTree = (steps, slopes if slopes_vary else None)
    return jax.lax.scan(advance, start, by_time)


@jax.custom_jvp
def _final_outcomes(steps: _Steps, slopes: Slopes, columns: Array) -> Outcomes:
    final, _ = _follow(steps, slopes, columns, record=lambda _: None)
    return final


@_final_outcomes.defjvp
def _final_outcomes_jvp(
    primals: tuple[_Steps, Slopes, Array], tangents: tuple[_Steps, Slopes, Array]
) -> tuple[Outcomes, Outcomes]:
    """Give each patient's Eq 25 as matrix products, which spares a second loop over the times.

    A name that starts with d_ is a tangent: a small change in the thing named.
    """
    steps, slopes, columns = primals
    d_steps, d_slopes, d_columns = tangents
    final, history = _follow(steps, slopes, columns, record=lambda now: now)
    odds = steps.odds[:, None]

    # A rise in the reference odds at one time takes the same share off survival at all later times.
    ratios = odds_ratios(columns, slopes)
    share_lost = ratios / (1 + odds * ratios)
    lost_later = final.time_lost[None] - history.time_lost
    area_after = history.survival * steps.time_left[:, None] - lost_later

    # A change in a patient's predictor acts as a change in the odds, of the odds times as much.
    d_by_time = jnp.column_stack([d_steps.odds, odds * d_slopes])

    def change(slope_in_odds: Float[Array, "K m"]) -> Float[Array, " m"]:
        """Return the change in a quantity that has these slopes in each time's reference odds."""
        sums = d_by_time.T @ slope_in_odds
        through_odds = sums[0]
        through_slopes = sums[1:] * columns.T
        through_columns = ((odds * slopes).T @ slope_in_odds) * d_columns.T
        return through_odds + jnp.sum(through_slopes + through_columns, axis=0)

    # The sum over times of those failing times the change in the time left, summed by parts.
    d_time_left = d_steps.time_left
    through_time_left = d_time_left[0] + jnp.diff(d_time_left, append=0) @ history.survival

    d_final = Outcomes(
        survival=-final.survival * change(share_lost),
        time_lost=change(share_lost * area_after) + through_time_left,
    )
    return final, d_final
