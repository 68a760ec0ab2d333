"""The moments that the exact Cox likelihood needs, by a series or by Fourier inversion.

With d events in a risk set whose odds are r_i, a set of d patients fails with a chance in
proportion to the product of their odds. The sum of those products is e_d, and the first two
derivatives of log e_d are the mean and the covariance of the failing patients' summed columns.
A patient of weight w counts w times.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxtrials.regression.blocks import batch_maximum

NODES = 20
# The series takes a step for each event, so where weights are vast the inversion is quicker.
STEPS_PER_ROW = 4


def by_series(
    sums: Float[Array, "J K"],
    first: Float[Array, "q J K"],
    second: Float[Array, "q q J K"],
    events: Float[Array, " K"],
) -> tuple[Float[Array, "K q"], Float[Array, "K q q"], Bool[Array, " K"]]:
    """Return each risk set's mean and covariance, and whether they keep 10 digits of 16.

    The arguments are the sums of r^j, r^j x and r^j x x' for j = 1, ..., J, with no r above 1.
    e_d is the coefficient of z^d in exp(sum_j -(-z)^j sums_j / j), so its slope in a power sum
    is a multiple of e_(d - j). Terms past d are zero, and terms fall like the j-th power of the
    largest odds of failing. So a few serve a tie of any size, unless failing is likely.
    """
    count = len(sums)
    orders, signs = _orders(count)
    ratios = _ratios(sums, events, 2 * count)
    signed, leading = first * signs[None], ratios[1 : count + 1]
    mean = jnp.sum(signed * leading[None], axis=1)
    own = jnp.sum(second * (signs * orders * leading)[None, None], axis=2)
    pairs = jnp.sum(signed[:, None] * _lagged(ratios[1:], signed)[None], axis=2)
    covariance = own + pairs - mean[:, None] * mean[None]
    return mean.T, covariance.transpose(2, 0, 1), ratios[0] > 0


def by_fourier(
    log_odds: Float[Array, " m"],
    weights: Float[Array, " m"],
    columns: Float[Array, "m q"],
    events: Array,
) -> tuple[Float[Array, " q"], Float[Array, "q q"]]:
    """Return one risk set's mean and covariance. The odds must be scaled to expect d events.

    e_d is prod (1 + r_i) times P(d) under the Poisson-binomial law with p = r / (1 + r), and P(d)
    is the mean of the characteristic function over M points of the unit circle. That mean also
    holds P(d + M), P(d - M), ..., and points far from 1 add nothing. With M as set here both
    errors are below 1e-12, so 20 points and their mirror images suffice whatever d is.
    """
    p, q = jax.nn.sigmoid(log_odds)[None], jax.nn.sigmoid(-log_odds)[None]
    spread = jnp.sqrt(jax.lax.stop_gradient((p * q)[0] @ weights))
    half_circle = jnp.maximum(NODES, jnp.ceil(3.75 * spread + 5))
    angle = (jnp.arange(NODES, dtype=float) + 0.5) * jnp.pi / half_circle
    sine, versine = jnp.sin(angle)[:, None], 2 * jnp.sin(angle / 2)[:, None] ** 2
    shrinkage = 2 * p * q * versine
    phase = jnp.arctan2(p * sine, 1 - p * versine) @ weights - events * angle
    modulus = jnp.exp(jnp.log1p(-shrinkage) @ weights / 2)
    shares = jax.lax.complex(modulus * jnp.cos(phase), modulus * jnp.sin(phase))
    shares = shares / jnp.sum(shares.real)

    # At the point z a patient fails with the complex "chance" p z / (q + p z), which is p + shift.
    size, weighted = p * q / (1 - shrinkage), weights[:, None] * columns
    real, imaginary = size * (p - q) * versine, size * sine
    shifts = jax.lax.complex(real @ weighted, imaginary @ weighted)
    shift = (shares @ shifts).real
    variances = (
        (p * q)[0]
        + shares.real @ ((q - p) * real - real**2 + imaginary**2)
        - shares.imag @ ((q - p - 2 * real) * imaginary)
    )
    between = (shifts.T * shares[None] @ shifts).real - jnp.outer(shift, shift)
    return p[0] @ weighted + shift, weighted.T * variances[None] @ columns + between


def _orders(count: int) -> tuple[np.ndarray, np.ndarray]:
    orders = np.arange(1.0, count + 1)[:, None]
    return orders, -((-1) ** orders)


def _lagged(ratios: Float[Array, "L K"], values: Float[Array, "q J K"]) -> Array:
    """Return sum_j ratios_(a + j) values_j, for j from 1 and a = 0, ..., L - J - 1."""
    length = len(ratios) - values.shape[1]

    def add(lag: Array, total: Array) -> Array:
        window = jax.lax.dynamic_slice_in_dim(ratios, lag + 1, length, allow_negative_indices=False)
        value = jax.lax.dynamic_slice_in_dim(values, lag, 1, 1, allow_negative_indices=False)
        return total + window[None] * value

    zeros = jnp.zeros((len(values), length, ratios.shape[1]), values.dtype)
    return jax.lax.fori_loop(0, values.shape[1], add, zeros)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _ratios(sums: Float[Array, "J K"], events: Float[Array, " K"], lags: int) -> Array:
    """Return e_(d - a) / e_d for a = 0, ..., `lags`, or zeros where the series is imprecise.

    Newton's identities, k e_k = sum_j -(-1)^j sums_j e_(k - j), run up to k = d. Holding only
    ratios to the latest e_k keeps them in range.
    """
    count, limits = len(sums), jnp.finfo(sums.dtype)
    signed, ties = sums * _orders(count)[1], jnp.round(events).astype(jnp.int32)
    largest = batch_maximum(jnp.max(ties))

    def advance(state: tuple[Array, Array]) -> tuple[Array, Array]:
        order, ratios = state
        fall = order.astype(sums.dtype) / jnp.sum(signed * ratios[:count], axis=0)
        moved = jnp.pad(ratios[:-1] * fall[None], ((1, 0), (0, 0)), constant_values=1)
        return order + 1, jnp.where((order <= ties)[None], moved, ratios)

    start = jnp.broadcast_to(jnp.eye(lags + 1, 1, dtype=sums.dtype), (lags + 1, len(events)))
    _, ratios = jax.lax.while_loop(lambda at: at[0] <= largest, advance, (jnp.int32(1), start))

    # The terms sum to d. Large ones magnify rounding, and the last bounds those left out.
    shares = jnp.abs(sums * ratios[1 : count + 1]) / jnp.maximum(events, 1)[None]
    is_last = (_orders(count)[0] == count) & (ties > count)[None]
    small = shares < jnp.where(is_last, limits.eps**0.68, limits.eps**-0.33)
    sizes = jnp.abs(ratios[1 : count + 1]) + jnp.abs(ratios[count + 1 : 2 * count + 1])
    precise = jnp.all(small & (sizes < limits.max**0.45), axis=0)
    return jnp.where(precise[None], ratios, 0)


@_ratios.defjvp
def _(lags: int, primals: tuple[Array, Array], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    """Derivatives need only longer lags, so the loop is never differentiated."""
    orders, signs = _orders(len(primals[0]))
    longer, change = _ratios(*primals, lags + len(orders)), tangents[0] * (signs / orders)
    moved, ratios = _lagged(longer, change[None])[0], longer[: lags + 1]
    return ratios, moved - ratios * moved[:1]
