"""The moments that the exact Cox likelihood needs, by a series or by Fourier inversion.

With d events in a risk set whose odds are r_i, a set of d patients fails with a chance in
proportion to the product of their odds. The sum of those products is e_d, and the first two
derivatives of log e_d are the mean and the covariance of the failing patients' summed columns.
A patient of weight w counts w times. e_d is the elementary symmetric polynomial of degree d.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxtrials.regression.blocks import batch_maximum

NODES = 20  # The points at which the Fourier inversion evaluates the characteristic function.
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
    n_terms = len(sums)
    orders = _orders(n_terms)
    signs = _signs(n_terms)
    ratios = _ratios(sums, events, 2 * n_terms)
    leading_ratios = ratios[1 : n_terms + 1]  # e_(d - j) / e_d, for each order j.

    signed_first = first * signs[None]
    mean = jnp.sum(signed_first * leading_ratios[None], axis=1)

    # The second derivative of e_d has a term for each power sum, and one for each pair of them.
    singles = jnp.sum(second * (signs * orders * leading_ratios)[None, None], axis=2)
    lagged_first = _lagged(ratios[1:], signed_first)
    pairs = jnp.sum(signed_first[:, None] * lagged_first[None], axis=2)
    covariance = singles + pairs - mean[:, None] * mean[None]

    is_precise = ratios[0] > 0
    return mean.T, covariance.transpose(2, 0, 1), is_precise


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
    # Rows are points of the circle, and columns are patients.
    p = jax.nn.sigmoid(log_odds)[None]
    q = jax.nn.sigmoid(-log_odds)[None]
    angles = _angles(variance_of_events=(p * q)[0] @ weights)
    sine = jnp.sin(angles)[:, None]
    versine = 2 * jnp.sin(angles / 2)[:, None] ** 2  # 1 - cos, without cancellation.

    # Each point z has a share of P(d), in proportion to z^-d prod (q + p z).
    shrinkage = 2 * p * q * versine  # 1 - |q + p z|^2
    phase = jnp.arctan2(p * sine, 1 - p * versine) @ weights - events * angles
    modulus = jnp.exp(jnp.log1p(-shrinkage) @ weights / 2)
    shares = jax.lax.complex(modulus * jnp.cos(phase), modulus * jnp.sin(phase))
    shares = shares / jnp.sum(shares.real)

    # At the point z a patient fails with the complex "chance" p z / (q + p z), which is p + shift.
    shift_scale = p * q / (1 - shrinkage)
    shift_real = shift_scale * (p - q) * versine
    shift_imag = shift_scale * sine

    weighted_columns = weights[:, None] * columns
    total_shifts = jax.lax.complex(shift_real @ weighted_columns, shift_imag @ weighted_columns)
    mean_shift = (shares @ total_shifts).real
    mean = p[0] @ weighted_columns + mean_shift

    # As in a mixture, the covariance is that within the points plus that between them.
    patient_variances = (
        (p * q)[0]
        + shares.real @ ((q - p) * shift_real - shift_real**2 + shift_imag**2)
        - shares.imag @ ((q - p - 2 * shift_real) * shift_imag)
    )
    within = (weighted_columns.T * patient_variances[None]) @ columns
    mean_square_shift = ((total_shifts.T * shares[None]) @ total_shifts).real
    between = mean_square_shift - jnp.outer(mean_shift, mean_shift)
    return mean, within + between


def _angles(variance_of_events: Array) -> Float[Array, " NODES"]:
    """Return the angles of the points nearest to 1, of the M / 2 on the upper half circle."""
    sd = jnp.sqrt(jax.lax.stop_gradient(variance_of_events))
    points_in_half_circle = jnp.maximum(NODES, jnp.ceil(3.75 * sd + 5))
    return (jnp.arange(NODES, dtype=float) + 0.5) * jnp.pi / points_in_half_circle


def _orders(n_terms: int) -> Float[np.ndarray, "J 1"]:
    """Return j = 1, ..., J as a column."""
    return np.arange(1.0, n_terms + 1)[:, None]


def _signs(n_terms: int) -> Float[np.ndarray, "J 1"]:
    """Return the signs of the terms in Newton's identities: +1, -1, +1, ..."""
    return -((-1) ** _orders(n_terms))


def _lagged(ratios: Float[Array, "L K"], values: Float[Array, "q J K"]) -> Array:
    """Return sum_j ratios_(a + j) values_j, for j from 1 and a = 0, ..., L - J - 1."""
    n_rows, n_terms, n_times = values.shape
    n_lags = len(ratios) - n_terms

    def add_term(j: Array, total: Array) -> Array:
        window = jax.lax.dynamic_slice_in_dim(ratios, j + 1, n_lags, allow_negative_indices=False)
        value = jax.lax.dynamic_slice_in_dim(values, j, 1, axis=1, allow_negative_indices=False)
        return total + window[None] * value

    zeros = jnp.zeros((n_rows, n_lags, n_times), values.dtype)
    return jax.lax.fori_loop(0, n_terms, add_term, zeros)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _ratios(sums: Float[Array, "J K"], events: Float[Array, " K"], lags: int) -> Array:
    """Return e_(d - a) / e_d for a = 0, ..., `lags`, or zeros where the series is imprecise.

    Newton's identities, k e_k = sum_j -(-1)^j sums_j e_(k - j), run up to k = d. Holding only
    ratios to the latest e_k keeps them in range.
    """
    n_terms = len(sums)
    signed_sums = sums * _signs(n_terms)
    degrees = jnp.round(events).astype(jnp.int32)
    highest_degree = batch_maximum(jnp.max(degrees))

    def is_unfinished(state: tuple[Array, Array]) -> Array:
        k, _ = state
        return k <= highest_degree

    def advance(state: tuple[Array, Array]) -> tuple[Array, Array]:
        k, ratios = state
        # This is e_(k - 1) / e_k, which turns ratios to e_(k - 1) into ratios to e_k.
        rescaling = k.astype(sums.dtype) / jnp.sum(signed_sums * ratios[:n_terms], axis=0)
        next_ratios = jnp.pad(ratios[:-1] * rescaling[None], ((1, 0), (0, 0)), constant_values=1)
        return k + 1, jnp.where((k <= degrees)[None], next_ratios, ratios)

    # e_0 is 1, and all before it are 0.
    at_degree_zero = jnp.eye(lags + 1, 1, dtype=sums.dtype)
    start = jnp.broadcast_to(at_degree_zero, (lags + 1, len(events)))
    _, ratios = jax.lax.while_loop(is_unfinished, advance, (jnp.int32(1), start))

    return jnp.where(_is_precise(sums, ratios, events)[None], ratios, 0)


def _is_precise(
    sums: Float[Array, "J K"], ratios: Float[Array, "L K"], events: Float[Array, " K"]
) -> Bool[Array, " K"]:
    """Return the times at which rounding, truncation and overflow all leave the series precise."""
    n_terms = len(sums)
    limits = jnp.finfo(sums.dtype)
    leading_ratios = ratios[1 : n_terms + 1]
    later_ratios = ratios[n_terms + 1 : 2 * n_terms + 1]

    # The terms sum to d. Large ones magnify rounding, and the last bounds those left out.
    relative_terms = jnp.abs(sums * leading_ratios) / jnp.maximum(events, 1)[None]
    is_truncated = jnp.round(events) > n_terms
    is_last_kept = (_orders(n_terms) == n_terms) & is_truncated[None]
    is_small = relative_terms < jnp.where(is_last_kept, limits.eps**0.68, limits.eps**-0.33)

    is_in_range = jnp.abs(leading_ratios) + jnp.abs(later_ratios) < limits.max**0.45
    return jnp.all(is_small & is_in_range, axis=0)


@_ratios.defjvp
def _ratios_jvp(
    lags: int, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Differentiate the ratios from those at longer lags, so that the loop need not be."""
    sums, events = primals
    d_sums, _ = tangents
    n_terms = len(sums)
    longer_ratios = _ratios(sums, events, lags + n_terms)
    ratios = longer_ratios[: lags + 1]

    # The slope of e_k in power sum j is sign_j e_(k - j) / j. The quotient rule does the rest.
    d_terms = d_sums * (_signs(n_terms) / _orders(n_terms))
    d_numerators = _lagged(longer_ratios, d_terms[None])[0]
    return ratios, d_numerators - ratios * d_numerators[:1]
