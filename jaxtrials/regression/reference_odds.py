"""The solver for the discrete Cox model's reference odds, exp(alpha_k), at fixed slopes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxtrials.engine.numerics.algebra import combined
from jaxtrials.regression.blocks import batch_maximum

_MOST_STEPS = 200
_WINDOW_CELLS = 2**15  # The times in a window, multiplied by the patients.


class _State(NamedTuple):
    """The state of Newton's method. A time that is solved has no steps left."""

    odds: Float[Array, " K"]
    steps_left: Int[Array, " K"]
    first_unsolved: Int[Array, ""]


def odds_ratios(columns: Float[Array, "m q"], slopes: Float[Array, "K q"]) -> Float[Array, "K m"]:
    """Return each patient's odds of failing relative to the reference, for each row of slopes."""
    return jnp.exp(jax.vmap(combined, in_axes=(None, 0))(columns, slopes))


@jax.jit
def solve_reference_odds(
    columns: Float[Array, "m q"],
    slopes: Float[Array, "#K q"],
    *,
    reach: Int[Array, " m"],
    weights: Float[Array, " m"],
    events: Float[Array, " K"],
    at_risk: Float[Array, " K"],
    wanted: Bool[Array, " K"],
) -> Float[Array, " K"]:
    """Return the odds that make the expected events equal those seen, at each wanted time.

    They are 1 at the other times, and NaN where Newton's method does not converge.

    One over the expected survivors is concave in the odds, and linear if all patients are alike.
    So Newton's method climbs from 0 to the root quickly, and needs no safeguard. Each step is taken
    in a window that opens at the first unsolved time, so that slow times hold back few others.
    """
    n_times = len(wanted)
    width = min(n_times, max(4, _WINDOW_CELLS // len(columns)))
    tolerance = jnp.finfo(slopes.dtype).eps ** 0.4

    def advance(state: _State) -> _State:
        start = jnp.minimum(state.first_unsolved, n_times - width)

        def window(values: Array) -> Array:
            return jax.lax.dynamic_slice_in_dim(values, start, width, allow_negative_indices=False)

        def with_window(values: Array, new: Array) -> Array:
            return jax.lax.dynamic_update_slice_in_dim(
                values, new, start, axis=0, allow_negative_indices=False
            )

        odds = window(state.odds)
        steps_left = window(state.steps_left)
        times = (start + jnp.arange(width)).astype(jnp.int32)
        step = _newton_step(
            odds,
            ratios=odds_ratios(columns, slopes if len(slopes) == 1 else window(slopes)),
            in_risk_set=reach[None] > times[:, None],
            weights=weights,
            events=window(events),
            at_risk=window(at_risk),
        )
        step = jnp.where(steps_left == 1, jnp.nan, step)  # It has not converged.
        step = jnp.where(steps_left == 0, 0, step)  # It is solved already.

        still_moving = step > tolerance * odds
        all_steps_left = with_window(state.steps_left, jnp.where(still_moving, steps_left - 1, 0))
        return _State(
            odds=with_window(state.odds, odds + step),
            steps_left=all_steps_left,
            first_unsolved=_first_true(all_steps_left > 0),
        )

    initial = _State(
        odds=jnp.where(wanted, 0, 1).astype(float),
        steps_left=jnp.where(wanted, _MOST_STEPS, 0).astype(jnp.int32),
        first_unsolved=_first_true(wanted),
    )
    return jax.lax.while_loop(lambda state: state.first_unsolved < n_times, advance, initial).odds


def _newton_step(
    odds: Float[Array, " W"],
    *,
    ratios: Float[Array, "#W m"],
    in_risk_set: Bool[Array, "W m"],
    weights: Float[Array, " m"],
    events: Float[Array, " W"],
    at_risk: Float[Array, " W"],
) -> Float[Array, " W"]:
    """Return Newton's step in the odds, for 1 / expected survivors = 1 / observed survivors."""
    chance_of_surviving = jnp.where(in_risk_set, 1 / (1 + odds[:, None] * ratios), 0)
    expected_events = odds * ((ratios * chance_of_surviving) @ weights)
    slope_of_expected = (ratios * chance_of_surviving * chance_of_surviving) @ weights

    expected_survivors = at_risk - expected_events
    survivors = at_risk - events
    return (events - expected_events) * expected_survivors / (survivors * slope_of_expected)


def _first_true(flags: Bool[Array, " K"]) -> Int[Array, ""]:
    """Return the first place that is flagged in any member of a batch, or K if there is none."""
    return jnp.argmax(jnp.append(batch_maximum(flags), True))
