"""Censored times in Smooth: the periods of follow-up, and survival from relative hazards.

The regression gives each patient's relative hazard r on the standard treatment. Where d of the
standard arm's N patients at risk fail, the cumulative hazard H rises by -log(1 - d / N) over
their mean r, and survival is exp(-H r). Were all r alike, that would be Kaplan-Meier's curve.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxtrials.data import Trial, unchecked
from jaxtrials.engine.numerics.algebra import mean, quotient
from jaxtrials.engine.parameters import Params, Weights
from jaxtrials.regression.kaplan_meier import RiskSets, risk_sets, with_tolerance

STANDARD, NEW = 0, 1  # The rows of whatever has one for each arm.

_PERIOD_EDGES = np.array([0, 0.25, 0.5, 1])  # As shares of the horizon.
# The area needs the mean survival at every event time, and that is smooth in H. Interpolating
# between these shares of the last H spares a table of times by patients.
_NODES = np.linspace(0, 1, 13) ** 2

# The share of each arm's risk set that fails at each time.
Hazards = Float[Array, "2 K"]


def in_periods(trial: Trial, horizon: Array) -> tuple[Float[Array, "3 n"], Float[Array, "3 n"]]:
    """Return the events and the time at risk in each period. Nothing after the horizon counts."""
    ends = with_tolerance(_PERIOD_EDGES[1:] * horizon)
    last_period = jnp.sum(trial.y[None] > ends[:, None], axis=0)
    is_last = last_period[None] == np.arange(len(ends))[:, None]
    events = trial.event[None] * is_last

    since_start = (trial.y / horizon)[None] - _PERIOD_EDGES[:-1, None]
    time_at_risk = jnp.clip(since_start, 0, np.diff(_PERIOD_EDGES)[:, None])
    return events, time_at_risk


class FollowUp(NamedTuple):
    """The trial's risk sets, who is in its standard arm and in its new one, and the horizon."""

    sets: RiskSets
    arms: Bool[Array, "2 n"]
    horizon: Array

    def hazards(self, weights: Weights) -> Hazards:
        """Return the share of each arm's risk set that fails, at each time up to the horizon."""
        failing, at_risk = self._counts(weights)
        is_in_time, _ = self.sets.until(self.horizon)
        return quotient(failing, at_risk, otherwise=0) * is_in_time[None]

    def hazard_variances(self, weights: Weights) -> Float[Array, "2 K"]:
        """Return the binomial variances of `hazards`."""
        hazards = self.hazards(weights)
        _, at_risk = self._counts(weights)
        return quotient(hazards * (1 - hazards), at_risk, otherwise=0)

    def cumulative_hazard(
        self, arm: int, hazards: Hazards, r: Array, weights: Weights
    ) -> Float[Array, " K"]:
        """Return an arm's H, which is that of a patient whose relative hazard is 1."""
        in_arm = weights * self.arms[arm]
        addends = jnp.column_stack([self.sets.weights(in_arm), self.sets.weights(in_arm * r)])
        sums = self.sets.over_risk_sets(addends)
        over_mean_r = quotient(sums[:, 0], sums[:, 1], otherwise=0)
        return jnp.cumsum(_log_steps(hazards[arm]) * over_mean_r)

    def observed(self, hazards: Hazards) -> Float[Array, " K"]:
        """Return the treated patients' Kaplan-Meier survival."""
        return jnp.exp(-jnp.cumsum(_log_steps(hazards[NEW])))

    def at(self, H: Float[Array, " K"], times: Array) -> Array:
        """Return a cumulative hazard at any times up to the horizon."""
        return jnp.append(0, H)[self.sets.passed(times)]

    def projected(self, H: Float[Array, " t"], r: Array, weights: Weights) -> Float[Array, " t"]:
        """Return the treated patients' mean survival on the standard treatment at each H."""

        def mean_survival(one_H: Array) -> Array:
            return mean(jnp.exp(-r * one_H), weights * self.arms[NEW])

        # One H at a time, or the reverse pass holds a table of H by patients for every estimate.
        return jax.lax.map(mean_survival, H)

    def compared(self, hazards: Hazards, r: Array, weights: Weights) -> Params:
        """Return the two survivals at the horizon, and the area between their curves."""
        observed = self.observed(hazards)
        H = self.cumulative_hazard(STANDARD, hazards, r, weights)

        nodes = _NODES.copy()
        at_nodes = self.projected(H[-1] * nodes, r, weights)
        log_at_nodes = jnp.log(jnp.maximum(at_nodes, jnp.finfo(r.dtype).tiny ** 0.5))
        share_of_last = quotient(H, H[-1], otherwise=0)
        counterfactual = jnp.exp(jnp.interp(share_of_last, nodes, log_at_nodes))

        _, time_left = self.sets.until(self.horizon)
        area = jnp.diff(observed - counterfactual, prepend=0) @ time_left
        return {"observed": observed[-1], "counterfactual": at_nodes[-1], "rmst_difference": area}

    def _counts(self, weights: Weights) -> tuple[Float[Array, "2 K"], Float[Array, "2 K"]]:
        """Return how many of each arm fail at each time, and how many are at risk."""
        by_arm = [self.sets.counts(weights * arm) for arm in self.arms]
        failing, at_risk = zip(*by_arm, strict=True)
        return jnp.stack(failing), jnp.stack(at_risk)


def follow_up_of(trial: Trial, horizon: Array) -> FollowUp:
    """Return the follow-up of a trial with explicit weights."""
    # A row of weight 0 keeps its place, since the estimate has a derivative in that weight too.
    everyone = unchecked(trial, weights=jnp.ones_like(trial.y))
    n_rows = len(trial.y)
    return FollowUp(
        sets=risk_sets(everyone, trial.current, n_rows, n_rows),
        arms=jnp.stack([trial.controls, trial.treated]),
        horizon=horizon,
    )


def _log_steps(hazards: Float[Array, " K"]) -> Float[Array, " K"]:
    """Return -log(1 - hazard), kept finite where everyone at risk fails."""
    return -jnp.log1p(-jnp.minimum(hazards, 1 - jnp.finfo(hazards.dtype).eps))
