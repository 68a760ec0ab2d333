"""The default bandwidth of a local regression at the cutoff.

An axis of length 2 holds the standard arm and then the treated.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxtrials.assured.parts.window import INSIDE, adjusted, window
from jaxtrials.data import Trial
from jaxtrials.engine import Compiled, centre_and_scale, second_moments
from jaxtrials.engine.numerics.algebra import mean, order_of
from jaxtrials.engine.numerics.inversion import inverse

_NORMAL_REFERENCE = 2.576  # Silverman's constant for a triangular kernel.
_NORMAL_IQR = 1.349
_ENOUGH = 10  # Distinct values in each arm for a pilot fit, and patients for the final fit.
_TERMS = 5  # Those of a quartic.


class _Spacing(NamedTuple):
    """How far each arm's patients lie from the cutoff.

    Attributes:
        nearest: Row k is the distance that has k distinct distances strictly inside it. Where an
            arm has too few, it is a little beyond the arm's farthest patient.
        patients_inside: The number of patients strictly inside each of those.
        farthest: The greatest distance.
        fits_quartics: Whether both arms have enough distinct distances for a quartic.
    """

    nearest: Float[Array, "k 2"]
    patients_inside: Float[Array, "k 2"]
    farthest: Float[Array, " 2"]
    fits_quartics: Bool[Array, ""]

    def limited(self, width: Array, *, least: Float[Array, " 2"]) -> Array:
        """Return the width, cut to the data's range and then raised to what both arms need."""
        return jnp.fmax(jnp.minimum(width, jnp.max(self.farthest)), jnp.max(least))


class _Stage(NamedTuple):
    """One step of the choice: the bandwidth for a derivative's jump between polynomials."""

    degree: Array
    derivative: Array
    least_width: Array  # For each arm.


class _Pilot(NamedTuple):
    """The value at 0, or the last coefficient, of each arm's polynomial in r = distance / width."""

    value: Float[Array, " 2"]
    bias: Float[Array, " 2"]  # The value that it would have if y were r to the next power.
    influence: Float[Array, " n"]


@Compiled
def best_bandwidth(trial: Trial) -> Array:
    """Return the bandwidth for y, or that for `received` if it is narrower.

    The latter counts only if enough patients within it took the other arm's treatment.
    """
    trial = jax.lax.stop_gradient(trial)
    if trial.received is None:
        return _least_error(trial, trial.y)

    outcomes = jnp.stack([trial.y, trial.received])
    for_y, for_uptake = jax.lax.map(lambda outcome: _least_error(trial, outcome), outcomes)
    crossed_over = (trial.received != trial.treated) & (trial.weights > 0)
    is_inside = window(trial, for_uptake).kernel > INSIDE
    n_crossed_over = trial.frequencies @ (crossed_over & is_inside)
    return jnp.where(n_crossed_over >= _ENOUGH, jnp.minimum(for_y, for_uptake), for_y)


def _least_error(trial: Trial, outcome: Array) -> Array:
    """Return the bandwidth that minimises the mean squared error of the jump between lines.

    For the jump in derivative d between polynomials of degree p, that error is about
    B^2 h^2(p + 1 - d) + V / h^(2d + 1), where B comes from the next power's coefficients. So
    quartics over each whole arm give the bandwidth for cubics, those for quadratics, and those for
    lines (Calonico, Cattaneo and Titiunik 2014). Three times the variance of B is added to B^2,
    lest a curvature of 0 by chance give a vast bandwidth (Imbens and Kalyanaraman 2012).

    The least widths are ours.
    """
    # Distances and y are put in standard units, so that their own units cannot matter.
    weights = trial.weights
    deviations = jnp.abs(trial.distance - mean(trial.distance, weights))
    unit = np.sqrt(np.pi / 2) * mean(deviations, weights)
    distance = jnp.abs(trial.distance) / unit
    spacing = _spacing(trial, distance)

    # The variances V are all estimated at one bandwidth, from Silverman's rule of thumb.
    robust_sd = jnp.minimum(1, _interquartile_range(trial.distance / unit, weights) / _NORMAL_IQR)
    rule_of_thumb = _NORMAL_REFERENCE * robust_sd * jnp.sum(weights) ** -0.2
    reference = spacing.limited(rule_of_thumb, least=spacing.nearest[_ENOUGH])

    centre, scale = centre_and_scale(outcome, weights)
    standardised = ((outcome - centre) / scale)[:, None]
    y = adjusted(standardised, trial, window(trial, reference * unit)).outcomes[:, 0]

    def next_widths(widths: Array, stage: _Stage) -> tuple[Array, None]:
        p = stage.degree
        d = stage.derivative
        pilot = _pilot(trial, distance, y, widths=_in_both(reference), degree=p, at_zero=d == 0)
        higher = _pilot(trial, distance, y, widths=widths, degree=p + 1, at_zero=False)

        # r runs backwards in the standard arm, which turns the sign of an odd derivative.
        signs = jnp.array([jnp.where(d % 2 == 0, -1.0, 1.0), 1.0])
        bias_factors = signs * pilot.bias / widths ** (p + 1)
        B = bias_factors @ higher.value
        V = reference * _variance(pilot, signs, trial)
        regulariser = jnp.where(p < 3, 3, 0) * _variance(higher, bias_factors, trial)

        ratio = (2 * d + 1) * V / (2 * (p + 1 - d) * (B**2 + regulariser))
        optimal = jnp.where(spacing.fits_quartics, ratio, 0) ** (1 / (2 * p + 3))
        return _in_both(spacing.limited(optimal, least=stage.least_width)), None

    least_widths = [spacing.nearest[_ENOUGH], spacing.nearest[4], _least_final_width(spacing)]
    stages = _Stage(
        degree=jnp.array([3, 2, 1]),
        derivative=jnp.array([3, 2, 0]),
        least_width=jnp.stack(least_widths),
    )
    whole_arms = jnp.maximum(spacing.farthest, spacing.nearest[_TERMS])
    widths, _ = jax.lax.scan(next_widths, whole_arms, stages)  # A scan compiles the step once.
    return widths[0] * unit


def _pilot(
    trial: Trial, distance: Array, y: Array, *, widths: Array, degree: Array, at_zero: Array | bool
) -> _Pilot:
    """Fit a polynomial in each arm, for its value at 0 or else for its last coefficient.

    The degree is traced, so every fit has the shapes of a quartic, with its spare terms masked.
    """
    r = jnp.minimum(distance / _for_each_patient(widths, trial), 1)
    kernel = 1 - r
    arm_weights = _arms(trial) * (trial.weights * kernel)[None]

    # Powers of 2r - 1 keep their digits in single precision, where those of r would not.
    powers = [(2 * r - 1) ** j for j in range(2 * _TERMS - 1)]
    basis = powers[:_TERMS]
    exponents = jnp.arange(_TERMS)
    is_used = exponents <= degree
    value_at_zero = 1 - 2 * (exponents % 2)
    last_coefficient = (exponents == degree) * 2**exponents
    contrast = 1.0 * jnp.where(at_zero, value_at_zero, last_coefficient)

    # One product gives the sums of the powers, for the Gram matrix, and then those of y times each.
    sums = arm_weights @ jnp.stack(powers + [y * term for term in basis], axis=1)
    gram = sums[:, exponents[:, None] + exponents[None]]
    gram = jnp.where(jnp.outer(is_used, is_used)[None], gram, np.eye(_TERMS)[None])
    right_sides = jnp.stack([sums[:, -_TERMS:], _in_both(contrast)], axis=2)
    solutions = jax.vmap(inverse)(gram) @ (right_sides * is_used[None, :, None])

    def polynomial(coefficients: Float[Array, "2 terms"]) -> Array:
        terms = [_for_each_patient(coefficients[:, j], trial) * basis[j] for j in range(_TERMS)]
        return sum(terms[1:], start=terms[0])

    coefficients = solutions[:, :, 0]
    residuals = y - polynomial(coefficients)
    multipliers = polynomial(solutions[:, :, 1])  # The value is the weighted sum of y times these.
    next_power = r**2 * jnp.where(degree > 1, r, 1) * jnp.where(degree > 2, r, 1)  # Up to r^4.
    return _Pilot(
        value=coefficients @ contrast,
        bias=arm_weights @ (multipliers * next_power),
        influence=kernel * multipliers * residuals,
    )


def _variance(pilot: _Pilot, factors: Float[Array, " 2"], trial: Trial) -> Array:
    """Return the sandwich variance of `factors @ pilot.value`."""
    influence = pilot.influence * _for_each_patient(factors, trial)
    return second_moments(influence, trial, centre=True)[0, 0]


def _spacing(trial: Trial, distance: Array) -> _Spacing:
    present = _arms(trial) & (trial.weights > 0)[None]
    farthest = jnp.max(jnp.where(present, distance[None], 0), axis=1)
    counts = trial.frequencies
    rounding = jnp.finfo(distance.dtype).eps ** 0.75

    def step_outwards(previous: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        is_beyond = distance[None] > previous[:, None] + rounding
        following = jnp.min(jnp.where(present & is_beyond, distance[None], jnp.inf), axis=1)
        n_inside = jnp.sum(jnp.where(present & ~is_beyond, counts[None], 0), axis=1)
        return following, (following, n_inside)

    before_all = -jnp.ones(2, distance.dtype)
    _, (nearest, patients_inside) = jax.lax.scan(step_outwards, before_all, length=_ENOUGH + 1)
    exists = jnp.isfinite(nearest)
    return _Spacing(
        nearest=jnp.where(exists, nearest, 1.25 * farthest[None]),
        patients_inside=patients_inside,
        farthest=farthest,
        fits_quartics=jnp.all(exists[_TERMS - 1]),
    )


def _least_final_width(spacing: _Spacing) -> Float[Array, " 2"]:
    """Return the least width at which `AtCutoff` can fit each arm's quadratic.

    It holds three values of x and enough patients strictly inside, and is twice any gap at the
    cutoff.
    """
    has_enough = spacing.patients_inside[3:] >= _ENOUGH
    for_patients = jnp.min(jnp.where(has_enough, spacing.nearest[3:], spacing.nearest[-1:]), axis=0)
    for_gap = jnp.minimum(2.001 * spacing.nearest[0], jnp.max(spacing.farthest))
    return jnp.maximum(for_patients, for_gap)


def _interquartile_range(values: Array, weights: Array) -> Array:
    # The targets are a little short, so that rounding cannot decide a tie.
    targets = jnp.array([0.25, 0.75]) * (1 - 1e-6) * jnp.sum(weights)
    order = order_of(values)
    cumulative = jnp.cumsum(weights[order])
    ranks = jnp.sum(cumulative[None] < targets[:, None], axis=1)
    lower, upper = values[order[ranks]]
    return upper - lower


def _arms(trial: Trial) -> Bool[Array, "2 n"]:
    return jnp.stack([~trial.treated, trial.treated])


def _in_both(value: Array) -> Array:
    """Return one value for each arm, the same in both."""
    return jnp.stack([value, value])


def _for_each_patient(by_arm: Float[Array, " 2"], trial: Trial) -> Float[Array, " n"]:
    return jnp.where(trial.treated, by_arm[1], by_arm[0])
