"""Sums of powers of the odds over each risk set, which the exact Cox likelihood's series takes.

For F quantities v, each function returns the sum of v_i r_i^j over the risk set at each of K
times, for j = 1, ..., J. The odds r are divided by a bound, so that no power overflows.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrials.engine.numerics.algebra import combined
from jaxtrials.regression.blocks import in_blocks
from jaxtrials.regression.kaplan_meier import RiskSets


def with_constant_slopes(
    sets: RiskSets,
    columns: Float[Array, "m q"],
    slopes: Float[Array, " q"],
    quantities: Float[Array, "F m"],
    *,
    n_terms: int,
) -> Float[Array, "F J K"]:
    """Return the sums where a patient's odds never change, so that one pass serves all times."""
    predictor = combined(columns, slopes)
    predictor = predictor - jnp.max(jax.lax.stop_gradient(predictor))
    orders = np.arange(1.0, n_terms + 1)
    powers = jnp.exp(predictor[:, None] * orders[None])

    def sums_of(quantity: Float[Array, " m"]) -> Float[Array, "J K"]:
        return sets.over_risk_sets(quantity[:, None] * powers).T

    return in_blocks(sums_of, (quantities,), cells=powers.size)


def with_varying_slopes(
    sets: RiskSets,
    columns: Float[Array, "m q"],
    slopes: Float[Array, "K q"],
    quantities: Float[Array, "F m"],
    *,
    events: Float[Array, " K"],
    n_terms: int,
    n_slots: int,
) -> Float[Array, "F J K"]:
    """Return the sums where the odds change with time, so that each sum takes its own pass.

    A time with d events needs only the first d powers. So the pairs of a time and a power that
    are needed are laid end to end in `n_slots` slots, and only those are computed.
    """
    powers_needed = jnp.minimum(jnp.round(events), n_terms)
    ends = jnp.cumsum(powers_needed).astype(int)
    starts = ends - powers_needed.astype(int)

    # Each slot's time and power. A slot that is left over has the power 0.
    slots = jnp.arange(n_slots)
    slot_times = jnp.sum(ends[None, :-1] <= slots[:, None], axis=1)
    slot_powers = jnp.where(slots < ends[-1], slots - starts[slot_times] + 1, 0)
    slot_slopes = slot_powers[:, None] * slopes[slot_times]
    slot_bounds = _largest_predictors(columns, slot_slopes)

    def sums_in_slot(time: Array, slopes: Array, bound: Array) -> Float[Array, " F"]:
        power_of_odds = jnp.exp(combined(columns, slopes) - bound)
        return jnp.where(sets.reach > time, power_of_odds, 0) @ quantities.T

    by_slot = in_blocks(
        sums_in_slot,
        (slot_times, slot_slopes, slot_bounds),
        cells=len(columns),
        wanted=slot_powers > 0,
    )

    # Powers past a time's own are read from later slots, and the series gives them no weight.
    places = jnp.minimum(starts[None] + np.arange(n_terms)[:, None], n_slots - 1)
    # A time for which the slots ran out gets sums of zero, which the series reports as imprecise.
    has_slots = ends <= n_slots
    return jnp.where(has_slots[None, None], by_slot.T[:, places], 0)


def _largest_predictors(
    columns: Float[Array, "m q"], slopes: Float[Array, "S q"]
) -> Float[Array, " S"]:
    """Return an upper bound on the patients' linear predictors, for each row of slopes."""
    at_lowest = slopes * jnp.min(columns, axis=0)[None]
    at_highest = slopes * jnp.max(columns, axis=0)[None]
    return jax.lax.stop_gradient(jnp.sum(jnp.maximum(at_lowest, at_highest), axis=1))
