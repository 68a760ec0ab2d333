"""Risk sets, and the product-limit estimate of survival (Kaplan and Meier 1958)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxtrials.data import AnyArray, Trial, is_traced
from jaxtrials.engine.equations import Weights
from jaxtrials.engine.numerics.algebra import order_of, quotient


def with_tolerance(time: AnyArray) -> AnyArray:
    """Return the latest time that is tied with `time`: within 1e-8 of it, or 5e-7 in float32."""
    return time * (1 + max(1e-8, 4 * float(jnp.finfo(time.dtype).eps)))


class RiskSets(NamedTuple):
    """An arm's patients, and its K distinct event times.

    Attributes:
        rows: Where each of the arm's patients is in the trial.
        present: False for places that only fill the static size.
        reach: The number of event times at which the patient is at risk.
        times: The event times, and infinity in the places left over.
        overflows: Whether there were more event times than places.
    """

    rows: Int[Array, " m"]
    present: Bool[Array, " m"]
    event: Bool[Array, " m"]
    reach: Int[Array, " m"]
    times: Float[Array, " K"]
    overflows: Bool[Array, ""]

    def weights(self, weights: Weights) -> Float[Array, " m"]:
        """Return the arm's weights, from the trial's."""
        return jnp.where(self.present, self.own(weights), 0)

    def own(self, values: Float[Array, "n ..."]) -> Float[Array, "m ..."]:
        """Return the arm's rows, without the checks of indices that take time to compile."""
        places = jnp.asarray(values).at[self.rows]
        return places.get(mode="promise_in_bounds", wrap_negative_indices=False)

    def tally(self, values: Float[Array, "m c"]) -> tuple[Float[Array, "K c"], Float[Array, " K"]]:
        """Sum the values over those who fail at each time, and their first column over the set."""
        places = len(self.times) + 1
        sums = jax.ops.segment_sum(values, self.reach + jnp.int32(places) * self.event, 2 * places)
        censored, failing = sums[1:places], sums[places + 1 :]
        return failing, jax.lax.cumsum((censored + failing)[:, 0], reverse=True)

    def over_risk_sets(self, values: Float[Array, "m ..."]) -> Float[Array, "K ..."]:
        """Sum values over the patients at risk at each time. The sets are nested."""
        leaving = jax.ops.segment_sum(values, self.reach, len(self.times) + 1)[1:]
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
    """Return the risk sets of the `members` with weight, in arrays of the two static sizes.

    NumPy arrays are sorted in NumPy, which is far quicker than XLA and has nothing to compile.
    """
    xp = jnp if is_traced((members, trial.y, trial.event, trial.weights)) else np
    members = members & (trial.weights > 0)
    keys = xp.where(members, trial.y, xp.inf)
    rows = (np.argsort(keys, stable=True) if xp is np else order_of(keys))[:patients]
    present, ordered = members[rows], keys[rows]
    event = present & (trial.event[rows] == 1)

    opens = xp.append(True, ordered[1:] > with_tolerance(ordered[:-1]))
    tie = xp.cumsum(opens) - 1
    size = {} if xp is np else {"length": len(rows)}
    has_event = xp.bincount(tie, event * 1.0, **size)[tie] > 0
    reach = xp.cumsum(opens & has_event)
    first = xp.searchsorted(reach, xp.arange(1, times + 1))
    grid = xp.append(ordered, xp.inf)[first]
    # In the trial's order, rounding within a tie changes not even the order of a sum.
    order = np.argsort(rows) if xp is np else slice(None)
    rows, own_reach = (values[order].astype(np.int32) for values in (rows * present, reach))
    return RiskSets(rows, present[order], event[order], own_reach, grid, reach[-1] > times)


def hazards(sets: RiskSets, weights: Weights) -> Float[Array, " K"]:
    """Return the share of each risk set that fails."""
    return quotient(*sets.counts(weights), 0)


def hazard_variances(sets: RiskSets, weights: Weights) -> Float[Array, " K"]:
    """Return the binomial variances, from which the delta method gives Greenwood's formula."""
    failing, at_risk = sets.counts(weights)
    return quotient(failing * (at_risk - failing), at_risk**3, 0)


def product_limit(hazards: Float[Array, " K"]) -> Float[Array, " K"]:
    """Return survival just after each event time. It is 0 once a whole risk set has failed."""
    all_fail = hazards >= 1
    log_survival = jnp.cumsum(jnp.log1p(-jnp.where(all_fail, 0, hazards)))
    return jnp.where(jnp.cumsum(all_fail) > 0, 0, jnp.exp(log_survival))
