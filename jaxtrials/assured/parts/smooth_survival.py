"""Smooth's survival: periods for the regression, and then curves that step at the events.

The regression gives each patient's relative hazard r on the standard treatment. Where d of the
standard arm's N patients at risk fail, the cumulative hazard H rises by -log(1 - d / N) over
their mean r, and survival is exp(-H r). Were all r alike, that would be Kaplan-Meier's curve.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxtrials.data.trial import Trial
from jaxtrials.engine.model import Weights
from jaxtrials.engine.numerics.layout import Params
from jaxtrials.engine.numerics.scaling import mean, quotient
from jaxtrials.regression.risk_sets import RiskSets, risk_sets, with_tolerance

_PERIODS = np.array([0, 0.25, 0.5, 1])  # As shares of the horizon.
# The area needs the mean survival at every event time, and that is smooth in H. Interpolating
# between these shares of the last H spares a table of times by patients.
_NODES = np.linspace(0, 1, 13) ** 2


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
        failing, at_risk = map(
            jnp.stack, zip(*map(self.sets.counts, self.arms * weights[None]), strict=True)
        )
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
        return mean(jnp.exp(-r[:, None] * H[None]), weights * self.arms[1])

    def compared(self, hazards: Array, r: Array, weights: Weights) -> Params:
        """Return the two survivals at the horizon, and the area between their curves."""
        H, observed = self.curves(hazards, r, weights)
        at_nodes = self.projected(H[-1] * _NODES, r, weights)
        logs = jnp.log(jnp.maximum(at_nodes, jnp.finfo(r.dtype).tiny ** 0.5))
        gain = observed - jnp.exp(jnp.interp(quotient(H, H[-1], 0), _NODES, logs))
        area = jnp.diff(gain, prepend=0) @ self.sets.until(self.horizon)[1]
        return {"observed": observed[-1], "counterfactual": at_nodes[-1], "rmst_difference": area}


def follow_up(trial: Trial, horizon: Array) -> FollowUp:
    """Return the follow-up of a trial with explicit weights."""
    sets = risk_sets(trial, trial.current, len(trial.y), len(trial.y))
    return FollowUp(sets, jnp.stack([trial.controls, trial.treated]), horizon)
