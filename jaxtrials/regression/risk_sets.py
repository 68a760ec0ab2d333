"""One arm's event times, and who is at risk at each."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxtrials.data.arrays import AnyArray
from jaxtrials.data.trial import Trial
from jaxtrials.engine.model import Weights


def with_tolerance(time: AnyArray) -> AnyArray:
    """Return the latest time that is tied with `time`: within 1e-8 of it, or 5e-7 in float32."""
    return time * (1 + max(1e-8, 4 * float(jnp.finfo(time.dtype).eps)))


def running_sum(values: Array, *, reverse: bool = False) -> Array:
    """Return cumulative sums along the first axis."""
    return jax.lax.cumsum(values, reverse=reverse)


class RiskSets(NamedTuple):
    """An arm's patients in order of time, and its K distinct event times.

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
        return weights[self.rows] * self.present

    def over_events(self, values: Float[Array, "m ..."]) -> Float[Array, "K ..."]:
        """Sum values over the patients who fail at each time."""
        return self._by_reach(values, jnp.where(self.event, self.reach, 0))

    def over_risk_sets(self, values: Float[Array, "m ..."]) -> Float[Array, "K ..."]:
        """Sum values over the patients at risk at each time. The sets are nested."""
        return running_sum(self._by_reach(values, self.reach), reverse=True)

    def counts(self, weights: Weights) -> tuple[Float[Array, " K"], Float[Array, " K"]]:
        """Return the numbers failing and at risk, from the trial's weights."""
        own = self.weights(weights)
        return self.over_events(own), self.over_risk_sets(own)

    def step_at(self, survival: Float[Array, " K"], times: Array) -> Array:
        """Evaluate a survival curve, given just after each event time, at any times."""
        return jnp.append(1, survival)[self.passed(times)]

    def passed(self, times: Array) -> Array:
        """Return how many event times have come by each of `times`."""
        limits = with_tolerance(jax.lax.stop_gradient(times))
        return jnp.searchsorted(self.times, limits, side="right", method="compare_all")

    def area(self, survival: Float[Array, " K"], horizon: Array) -> Array:
        """Return the area under a survival curve from 0 to `horizon`."""
        edges = jnp.where(self.times <= with_tolerance(horizon), self.times, horizon)
        return jnp.append(1, survival) @ jnp.diff(edges, prepend=0, append=horizon)

    def _by_reach(self, values: Array, reach: Array) -> Array:
        return jax.ops.segment_sum(values, reach, len(self.times) + 1)[1:]


def risk_sets(trial: Trial, members: Bool[Array, " n"], patients: int, times: int) -> RiskSets:
    """Return the risk sets of the `members` with weight, in arrays of the two static sizes."""
    members = members & (trial.weights > 0)
    keys = jax.lax.stop_gradient(jnp.where(members, trial.y, jnp.inf))
    rows = jnp.argsort(keys)[:patients]
    present, ordered = members[rows], keys[rows]
    event = present & (trial.event[rows] == 1)

    opens = jnp.append(True, ordered[1:] > with_tolerance(ordered[:-1]))
    tie = jnp.cumsum(opens) - 1
    has_event = jax.ops.segment_sum(event.astype(int), tie, len(rows))[tie] > 0
    reach = jnp.cumsum(opens & has_event)
    places = jnp.where(opens & has_event, reach - 1, times)
    grid = jnp.full(times, jnp.inf).at[places].set(trial.y[rows], mode="drop")
    return RiskSets(rows, present, event, reach, grid, reach[-1] > times)
