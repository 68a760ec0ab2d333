"""Risk sets, and the product-limit estimate of survival (Kaplan and Meier 1958)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxtrials.data import AnyArray, Trial, is_traced
from jaxtrials.engine.numerics.algebra import order_of, quotient
from jaxtrials.engine.parameters import Weights


def with_tolerance(time: AnyArray) -> AnyArray:
    """Return the latest time that is tied with `time`: within 1e-8 of it, or 5e-7 in float32."""
    tolerance = max(1e-8, 4 * float(jnp.finfo(time.dtype).eps))
    return time * (1 + tolerance)


class RiskSets(NamedTuple):
    """An arm's m patients and its K distinct event times, padded to static shapes.

    Attributes:
        rows: Where each of the arm's patients is in the trial.
        present: True for a patient, and False for padding.
        event: Whether the patient's follow-up ended in an event.
        reach: The number of event times at which the patient is at risk.
        times: The event times in order, padded with infinity.
        overflows: Whether there were more than K event times.
    """

    rows: Int[Array, " m"]
    present: Bool[Array, " m"]
    event: Bool[Array, " m"]
    reach: Int[Array, " m"]
    times: Float[Array, " K"]
    overflows: Bool[Array, ""]

    def weights(self, weights: Weights) -> Float[Array, " m"]:
        """Return the arm's weights, from the trial's."""
        return jnp.where(self.present, self.select(weights), 0)

    def select(self, values: Float[Array, "n ..."]) -> Float[Array, "m ..."]:
        """Return the arm's rows of a trial's values."""
        # Checks of the indices would take time to compile.
        selection = jnp.asarray(values).at[self.rows]
        return selection.get(mode="promise_in_bounds", wrap_negative_indices=False)

    def tally(self, values: Float[Array, "m c"]) -> tuple[Float[Array, "K c"], Float[Array, " K"]]:
        """Return each time's sums over those who fail, and its first column's over the risk set."""
        # There is a group for each reach from 0 to K: first of the censored, then of the failing.
        n_reaches = len(self.times) + 1
        group = self.reach + jnp.int32(n_reaches) * self.event
        sums = jax.ops.segment_sum(values, group, num_segments=2 * n_reaches)
        censored = sums[1:n_reaches]
        failing = sums[n_reaches + 1 :]

        leaving = (censored + failing)[:, 0]
        return failing, jax.lax.cumsum(leaving, reverse=True)

    def over_risk_sets(self, values: Float[Array, "m ..."]) -> Float[Array, "K ..."]:
        """Sum values over the patients at risk at each time. The sets are nested."""
        leaving = jax.ops.segment_sum(values, self.reach, num_segments=len(self.times) + 1)[1:]
        return jax.lax.cumsum(leaving, reverse=True)

    def counts(self, weights: Weights) -> tuple[Float[Array, " K"], Float[Array, " K"]]:
        """Return the numbers failing and at risk, from the trial's weights."""
        failing, at_risk = self.tally(self.weights(weights)[:, None])
        return failing[:, 0], at_risk

    def step_at(self, survival: Float[Array, " K"], times: Array) -> Array:
        """Evaluate a survival curve, given just after each event time, at any times."""
        return jnp.append(1, survival)[self.passed(times)]

    def passed(self, times: Array) -> Array:
        """Return how many event times have come by each of `times`."""
        limits = with_tolerance(jax.lax.stop_gradient(times))
        return jnp.searchsorted(self.times, limits, side="right", method="compare_all")

    def until(self, horizon: Array) -> tuple[Bool[Array, " K"], Float[Array, " K"]]:
        """Return which event times come by the horizon, and the time then left to it."""
        reached = self.times <= with_tolerance(horizon)
        return reached, horizon - jnp.where(reached, self.times, horizon)


def risk_sets(trial: Trial, members: Bool[AnyArray, " n"], patients: int, times: int) -> RiskSets:
    """Return the risk sets of the `members` with weight, padded to `patients` and to `times`.

    NumPy arrays are sorted in NumPy, which is far quicker than XLA and has nothing to compile.
    """
    traced = is_traced((members, trial.y, trial.event, trial.weights))
    xp = jnp if traced else np
    members = members & (trial.weights > 0)

    # Sort the members by time. The other rows come last, and serve as padding.
    y = xp.where(members, trial.y, xp.inf)
    by_time = order_of(y) if traced else np.argsort(y, stable=True)
    rows = by_time[:patients]
    sorted_y = y[rows]
    present = members[rows]
    event = present & (trial.event[rows] == 1)

    # Number the groups of tied times. Each group that holds an event is an event time.
    starts_group = xp.append(True, sorted_y[1:] > with_tolerance(sorted_y[:-1]))
    group = xp.cumsum(starts_group) - 1
    static_length = {"length": len(rows)} if traced else {}
    events_in_group = xp.bincount(group, weights=event * 1.0, **static_length)
    starts_event_time = starts_group & (events_in_group[group] > 0)

    reach = xp.cumsum(starts_event_time)
    first_to_reach = xp.searchsorted(reach, xp.arange(1, times + 1))
    event_times = xp.append(sorted_y, xp.inf)[first_to_reach]

    # Back in the trial's order, rounding within a tie changes not even the order of a sum.
    order = slice(None) if traced else np.argsort(rows)
    return RiskSets(
        rows=(rows * present)[order].astype(np.int32),
        present=present[order],
        event=event[order],
        reach=reach[order].astype(np.int32),
        times=event_times,
        overflows=reach[-1] > times,
    )


def hazards(sets: RiskSets, weights: Weights) -> Float[Array, " K"]:
    """Return the share of each risk set that fails."""
    failing, at_risk = sets.counts(weights)
    return quotient(failing, at_risk, otherwise=0)


def hazard_variances(sets: RiskSets, weights: Weights) -> Float[Array, " K"]:
    """Return the binomial variances, from which the delta method gives Greenwood's formula."""
    failing, at_risk = sets.counts(weights)
    return quotient(failing * (at_risk - failing), at_risk**3, otherwise=0)


def product_limit(hazards: Float[Array, " K"]) -> Float[Array, " K"]:
    """Return survival just after each event time. It is 0 once a whole risk set has failed."""
    all_fail = hazards >= 1
    log_survival = jnp.cumsum(jnp.log1p(-jnp.where(all_fail, 0, hazards)))
    return jnp.where(jnp.cumsum(all_fail) > 0, 0, jnp.exp(log_survival))
