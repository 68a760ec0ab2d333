"""The window of a local regression: its kernel, the covariates' slopes in it, and its width.

Throughout, v is the distance of x from the cutoff towards the treated side.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrials.data import AnyArray, Trial
from jaxtrials.engine import Compiled, array_module, centre_and_scale, second_moments
from jaxtrials.engine.numerics.algebra import cross_product, mean, order_of
from jaxtrials.engine.numerics.inversion import inverse

INSIDE = 1e-6  # A smaller kernel weight is a patient on the window's edge, but for rounding.
_NORMAL_REFERENCE = 2.576  # Silverman's constant for a triangular kernel.
_NORMAL_IQR = 1.349
_ENOUGH = 10  # Distinct values in each arm for a pilot fit, and patients for the last.
_TERMS = 5  # Those of a quartic.


def distance(trial: Trial) -> AnyArray:
    """Return v."""
    return trial.allocation.sign * (trial.x - trial.allocation.cutoff)


def window(trial: Trial, bandwidth: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Return the triangular weights, and the columns T, 1, u, Tu, u^2 and Tu^2, for u = v / h."""
    v = distance(trial)
    xp = array_module(v, bandwidth)
    u, T = xp.clip(v / bandwidth, -1, 1), 1.0 * trial.treated
    return 1 - abs(u), xp.stack([T, xp.ones_like(u), u, T * u, u**2, T * u**2], axis=1)


def adjusted(outcomes: Array, Z: Array, lines: Array, weights: Array) -> tuple[Array, Array, Any]:
    """Take from each column of `outcomes` its part in Z, fitted with `lines`.

    Also return the slopes, and Z in standard units with what `lines` leave of it.
    """
    if not Z.size:
        return outcomes, jnp.zeros((0, outcomes.shape[1])), None
    weights = jax.lax.stop_gradient(weights / jnp.sum(weights))
    centre, scale = centre_and_scale(Z, weights)
    Z = (Z - mean(Z, weights)[None]) / scale[None]
    on_lines = inverse(cross_product(lines, lines, weights)) @ cross_product(lines, Z, weights)
    left = Z - lines @ on_lines
    # A term that is constant or repeated within the window then adjusts for nothing more.
    ridge = jnp.finfo(Z.dtype).eps ** (2 / 3) * jnp.eye(len(centre))
    slopes = inverse(cross_product(left, left, weights) + ridge)
    slopes = slopes @ cross_product(left, outcomes, weights)
    return outcomes - Z @ slopes, slopes / scale[:, None], (Z, left)


class _Pilot(NamedTuple):
    """The value at 0, or the last coefficient, of each arm's polynomial in r = |v| / bandwidth."""

    value: Float[Array, " 2"]
    bias: Float[Array, " 2"]  # Were the truth r to the next power.
    influence: Float[Array, " n"]


@Compiled
def best_bandwidth(trial: Trial) -> Array:
    """Return the bandwidth for y, or that for `received` if it is narrower and can be judged."""
    trial = jax.lax.stop_gradient(trial)
    if trial.received is None:
        return _least_error(trial, trial.y)
    outcomes = jnp.stack([trial.y, trial.received])
    for_y, for_uptake = jax.lax.map(lambda outcome: _least_error(trial, outcome), outcomes)
    crossed = (trial.received != trial.treated) & (trial.weights > 0)
    near = trial.frequencies @ (crossed & (window(trial, for_uptake)[0] > INSIDE))
    return jnp.where(near >= _ENOUGH, jnp.minimum(for_y, for_uptake), for_y)


def _least_error(trial: Trial, outcome: Array) -> Array:
    """Return the bandwidth that minimises the mean squared error of the jump between lines.

    For the jump in derivative d between polynomials of degree p, that error is about
    B^2 h^2(p + 1 - d) + V / h^(2d + 1), where B comes from the next power's coefficients. So
    quartics over each whole arm give the bandwidth for cubics, those for quadratics, and those for
    lines (Calonico, Cattaneo and Titiunik 2014). Three times the variance of B is added to B^2,
    lest a curvature of 0 by chance give a vast bandwidth (Imbens and Kalyanaraman 2012).

    The least widths are ours.
    """
    v, weights, arms = distance(trial), trial.weights, jnp.stack([~trial.treated, trial.treated])
    unit = np.sqrt(np.pi / 2) * mean(jnp.abs(v - mean(v, weights)), weights)
    away, present = jnp.abs(v) / unit, arms & (weights > 0)[None]
    farthest = jnp.max(jnp.where(present, away[None], 0), axis=1)
    rungs, within = _nearest_values(away, present, trial.frequencies)
    has_quartic = jnp.all(jnp.isfinite(rungs[4]))
    rungs = jnp.where(jnp.isfinite(rungs), rungs, 1.25 * farthest[None])

    def limited(width: Array, least: Array) -> Array:
        return jnp.fmax(jnp.minimum(width, jnp.max(farthest)), jnp.max(least))

    robust = jnp.minimum(1, _interquartile(v / unit, weights) / _NORMAL_IQR)
    first = limited(_NORMAL_REFERENCE * robust * jnp.sum(weights) ** -0.2, rungs[_ENOUGH])
    kernel, columns = window(trial, first * unit)
    centre, scale = centre_and_scale(outcome, weights)
    y = ((outcome - centre) / scale)[:, None]
    y = adjusted(y, trial.further_terms, columns[:, :4], weights * kernel)[0][:, 0]

    def by_arm(values: Array) -> Array:
        return jnp.where(trial.treated, values[1], values[0])

    def pilot(widths: Array, degree: Array, is_value: Array | bool) -> _Pilot:
        # Powers of 2r - 1 keep their digits in single precision, where those of r would not.
        order = jnp.arange(_TERMS)
        wanted = jnp.where(is_value, 1 - 2 * (order % 2), (order == degree) * 2**order) * 1.0
        r, used = jnp.minimum(away / by_arm(widths), 1), degree >= order
        powers = [(2 * r - 1) ** j for j in range(2 * _TERMS - 1)]
        shares = arms * (weights * (1 - r))[None]
        moments = shares @ jnp.stack([*powers, *(y * power for power in powers[:5])], axis=1)
        gram = moments[:, order[:, None] + order[None]]
        gram = jnp.where(jnp.outer(used, used)[None], gram, np.eye(5)[None])
        sides = jnp.stack([moments[:, -5:], jnp.stack([wanted] * 2)], axis=2) * used[None, :, None]
        solved = jax.vmap(inverse)(gram) @ sides
        fitted, pull = (sum(by_arm(solved[:, j, k]) * powers[j] for j in range(5)) for k in (0, 1))
        next_power = r**2 * jnp.where(degree > 1, r, 1) * jnp.where(degree > 2, r, 1)
        bias = shares @ (pull * next_power)
        return _Pilot(solved[:, :, 0] @ wanted, bias, (1 - r) * pull * (y - fitted))

    def spread(fit: _Pilot, factors: Array) -> Array:
        return second_moments(fit.influence * by_arm(factors), trial, centre=True)[0, 0]

    def step(widths: Array, stage: tuple[Array, ...]) -> tuple[Array, None]:
        p, d, least = stage
        own = pilot(jnp.stack([first, first]), p, d == 0)
        higher = pilot(widths, p + 1, False)
        signs = jnp.array([jnp.where(d % 2 == 0, -1.0, 1.0), 1.0])  # r runs backwards in one arm.
        factors = signs * own.bias / widths ** (p + 1)
        squared_bias = (factors @ higher.value) ** 2 + 3 * (p < 3) * spread(higher, factors)
        ratio = (2 * d + 1) * first * spread(own, signs) / (2 * (p + 1 - d) * squared_bias)
        width = limited(jnp.where(has_quartic, ratio, 0) ** (1 / (2 * p + 3)), least)
        return jnp.stack([width, width]), None

    # The quadratics need three values in each arm, and enough patients, strictly inside.
    last = jnp.min(jnp.where(within[3:] >= _ENOUGH, rungs[3:], rungs[-1:]), axis=0)
    last = jnp.maximum(last, jnp.minimum(2.001 * rungs[0], jnp.max(farthest)))  # For a gap.
    least = jnp.stack([rungs[_ENOUGH], rungs[4], last])
    degrees, derivatives = jnp.array([[3, 2, 1], [3, 2, 0]])
    widths, _ = jax.lax.scan(step, jnp.maximum(farthest, rungs[5]), (degrees, derivatives, least))
    return widths[0] * unit


def _interquartile(values: Array, weights: Array) -> Array:
    wanted = jnp.array([0.25, 0.75]) * (1 - 1e-6) * jnp.sum(weights)  # Rounding breaks no tie.
    order = order_of(values)
    places = jnp.sum(jnp.cumsum(weights[order])[None] < wanted[:, None], axis=1)
    return jnp.diff(values[order[places]])[0]


def _nearest_values(away: Array, present: Array, counts: Array) -> tuple[Array, Array]:
    """Return each arm's nearest distinct distances, then inf; and the patients short of each."""
    rounding = jnp.finfo(away.dtype).eps ** 0.75

    def following(last: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        beyond = away[None] > last[:, None] + rounding
        found = jnp.min(jnp.where(present & beyond, away[None], jnp.inf), axis=1)
        return found, (found, jnp.sum(jnp.where(present & ~beyond, counts[None], 0), axis=1))

    return jax.lax.scan(following, -jnp.ones(2, away.dtype), length=_ENOUGH + 1)[1]
