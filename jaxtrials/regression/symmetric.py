"""The denominator of the exact Cox likelihood, by two routes.

With d events in a risk set whose odds are r_i, the denominator is e_d: the sum, over all sets of
d patients, of the product of their odds. A patient of weight w counts w times.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

_NODES = 20


def log_by_fourier(
    log_odds: Float[Array, " m"], weights: Float[Array, " m"], events: Array
) -> Array:
    """Return log e_d for ties of any size. The odds must be scaled to expect about d events.

    e_d is prod (1 + r_i) times P(d) under the Poisson-binomial law with p = r / (1 + r), and P(d)
    is the mean of the characteristic function over M points of the unit circle. That mean also
    holds P(d + M), P(d - M), ..., and points far from 1 add nothing. With M as set here both
    errors are below 1e-12, so 20 points and their mirror images suffice whatever d is.
    """
    p, q = jax.nn.sigmoid(log_odds)[None], jax.nn.sigmoid(-log_odds)[None]
    spread = jnp.sqrt(jax.lax.stop_gradient((p * q)[0] @ weights))
    half_circle = jnp.maximum(_NODES, jnp.ceil(3.75 * spread + 5))
    angle = (jnp.arange(_NODES, dtype=float) + 0.5) * jnp.pi / half_circle
    sine, versine = jnp.sin(angle)[:, None], 2 * jnp.sin(angle / 2)[:, None] ** 2
    log_modulus = jnp.log1p(-2 * p * q * versine) @ weights / 2
    phase = jnp.arctan2(p * sine, 1 - p * versine) @ weights - events * angle
    probability = jnp.exp(log_modulus) @ jnp.cos(phase) / half_circle
    return jax.nn.softplus(log_odds) @ weights + jnp.log(probability)


def log_by_power_sums(power_sums: Float[Array, "K D"], events: Float[Array, " K"]) -> Array:
    """Return log e_d from the sums of r, r^2, ..., r^d, by Newton's identities.

    This is fast, but its terms alternate in sign: see `is_precise`. Sums past d are ignored.
    """
    scaled, log_scale = _scaled(power_sums, events)
    signs = (-1.0) ** jnp.arange(scaled.shape[1])
    return jnp.log(_recursion(scaled * signs[None], events)) - events * log_scale


def is_precise(power_sums: Float[Array, "K D"], events: Float[Array, " K"]) -> Bool[Array, ""]:
    """Return whether `log_by_power_sums` keeps 60% of the digits: 10 of 16 in float64.

    The same recursion with every sign positive bounds the size of what cancels.
    """
    limits = jnp.finfo(power_sums.dtype)
    needed = jnp.arange(power_sums.shape[1])[None] < events[:, None]
    in_range = (power_sums > limits.tiny / limits.eps) & (power_sums < limits.max**0.9)
    scaled, _ = _scaled(power_sums, events)
    signs = jnp.array([[-1.0], [1.0]]) ** jnp.arange(scaled.shape[1])[None]
    kept, cancelled = jax.vmap(lambda sign: _recursion(scaled * sign[None], events))(signs)
    return jnp.all(in_range | ~needed) & jnp.all(cancelled * limits.eps**0.4 < kept)


def _scaled(power_sums: Array, events: Array) -> tuple[Array, Array]:
    """Scale each risk set's odds to sum to d, which keeps e_1, ..., e_d below exp(d)."""
    orders = jnp.arange(1, power_sums.shape[1] + 1, dtype=float)[None]
    needed = orders <= events[:, None]
    logs = jnp.log(jnp.where(needed, power_sums, 1))
    log_scale = jax.lax.stop_gradient(jnp.log(jnp.maximum(events, 1)) - logs[:, 0])
    exponents = jnp.where(needed, logs + orders * log_scale[:, None], 0)
    return jnp.where(needed, jnp.exp(exponents), 0), log_scale


def _recursion(signed: Float[Array, "K D"], events: Float[Array, " K"]) -> Float[Array, " K"]:
    """Run j e_j = sum_i signed_i e_(j - i) up to j = d.

    Each e_j, once known, is added into the sums of all later ones, so no step needs a reduction.
    """
    signed = signed.T

    def step(sums: Array, order: Array) -> tuple[Array, Array]:
        latest = sums[0] / order
        return jnp.pad(sums[1:], ((0, 1), (0, 0))) + signed * latest[None], latest

    orders = jnp.arange(1, len(signed) + 1, dtype=float)
    _, values = jax.lax.scan(step, signed, orders)
    return jnp.sum(jnp.where(orders[:, None] == events[None], values, 0), axis=0) + (events == 0)
