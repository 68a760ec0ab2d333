"""The terms of Smooth's curve: x on a tame scale, its rank, hinges, and Tweedie's term.

All depend on the weights through sums alone, so that a repeated row and a weight of 2 are alike,
and a weight of 0 is no row. All move continuously with x, the rank included, so that a gradient
in x tells what moving x would do.
"""

from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrials.data import AnyArray, Trial
from jaxtrials.engine import centre_and_scale, cross_product
from jaxtrials.engine.numerics.algebra import mean, order_of, quotient, summed, variance
from jaxtrials.engine.numerics.inversion import inverse
from jaxtrials.engine.parameters import Weights

# Where the columns are. Covariates follow these, and then Tweedie's term and a cohort's two.
LEVEL, JUMP, SLOPE, RANK = 0, 1, 4, 7
EFFECT_SLOPES, LINES, HINGES = slice(2, 4), slice(4, 7), slice(8, 18)

_FENCE = 5.0  # How far beyond the arms' medians an x is extreme, in units of their distance.
# A quantile is the mean of x between two ranks, which moves more steadily than one patient does.
_MIDDLE, _DECILES = np.array([0.45, 0.55]), np.arange(0.5, 10) / 10
_RUNGS = np.array([NormalDist().cdf(z) for z in np.linspace(-2.7, 2.7, 19)])
_GRID = np.linspace(-6.4, 6.4, 129)
_KERNEL_WIDTH = 0.35
_DAMPING = 20.0  # Where fewer patients than this are near, the shape of f is mostly noise.


class Terms(NamedTuple):
    """What turns a patient into a row of the regression.

    Attributes:
        sign, cutoff: x times the sign rises towards the treated side, and is taken from the cutoff.
        fences, spread: v is that distance within the fences, over its sd there.
        whole_spread: The sd of x, the unit of what lies past a fence.
        rungs: The quantiles of that distance, between which the rank is interpolated.
        treated_mean: The treated patients' mean v and w.
        centres, spreads: Those of the covariates and the auxiliary.
        middle, density: The mean v, and for a measurement the patients on a grid about it.
    """

    sign: Array
    cutoff: Array
    fences: Float[Array, " 2"]
    spread: Array
    whole_spread: Array
    knots: Float[Array, " 10"]
    rungs: Float[Array, " 18"]
    treated_mean: Float[Array, " 2"]
    centres: Float[Array, " c"]
    spreads: Float[Array, " c"]
    middle: Array
    density: AnyArray
    earlier: tuple[()] | None  # Whether there are terms for an earlier cohort, statically.

    def columns(self, patients: Trial) -> Float[Array, "n k"]:
        """Return 1, T, T v, T w, v, x past each fence, w, the hinges, the covariates, m, E, E v."""
        x, T = self.sign * patients.x - self.cutoff, patients.treated.astype(float)
        within, w = jnp.clip(x, *self.fences), _normal_score(x, self.rungs)
        v, past = within / self.spread, (x - within) / self.whole_spread
        effect = T[:, None] * (jnp.column_stack([v, w]) - self.treated_mean[None]) / 2**0.5
        lines = [v, jnp.where(past < 0, past, 0), jnp.where(past > 0, past, 0)]
        hinges = jax.nn.relu(v[:, None] - self.knots[None]) / len(self.knots) ** 0.5
        further = [(patients.further_terms - self.centres[None]) / self.spreads[None]]
        if self.density is not None:
            tweedie, (below, share) = _mean_shift(self.density), _on_grid(v - self.middle)
            further.append((1 - share) * tweedie[below] + share * tweedie[below + 1])
        if self.earlier is not None:
            E = jnp.zeros_like(v) if patients.earlier is None else patients.earlier.astype(float)
            further += [E, E * v]
        return jnp.column_stack([jnp.ones_like(v), T, effect, *lines, w, hinges, *further])

    def straight(self, count: int) -> np.ndarray:
        """Return which of `count` columns make parallel lines: 1, T, any E, v, any covariates."""
        cohort = [] if self.earlier is None else [count - 2]
        covariates = HINGES.stop + np.arange(len(self.centres))
        return np.r_[LEVEL, JUMP, cohort, SLOPE, covariates].astype(int)

    def trough(self) -> Array:
        """Return how far the log density of v curves upwards near the cutoff, as between peaks."""
        v = _GRID.copy() + self.middle
        kernel = _kernel(v[None] - np.linspace(-0.6, 0.6, 7)[:, None]) * self.density[None]
        size, first, second = (kernel @ v**power for power in range(3))
        spread = quotient(second, size, 0) - quotient(first, size, 0) ** 2
        return jax.nn.relu(jnp.max((spread / _KERNEL_WIDTH**2 - 1) * size / (size + _DAMPING / 4)))


def without_treatment(coefficients: Float[Array, " p"]) -> Float[Array, " p"]:
    """Return the coefficients that give every patient's mean on the standard treatment."""
    return coefficients * ~np.isin(np.arange(len(coefficients)), np.r_[JUMP, EFFECT_SLOPES])


def terms_of(trial: Trial, *, is_measurement: bool) -> Terms:
    """Return the terms that suit a trial with explicit weights."""
    rule, weights = trial.allocation, trial.weights
    sign = jnp.asarray(rule.sign, float)
    cutoff = sign * ((rule.low + rule.high) / 2 if rule.is_band else rule.cutoff)
    x = sign * trial.x - cutoff
    order = order_of(x)
    ordered, counts = x[order], weights[order]
    arms = jnp.stack([trial.controls, trial.treated])[:, order]
    low, high = (_quantiles(ordered, counts * arm, _MIDDLE)[0] for arm in arms)
    if rule.is_band or trial.hold_arms:  # The arms' medians may then be close, or reversed.
        first, third = _quantiles(ordered, counts, np.array([0.2, 0.3, 0.7, 0.8]))[::2]
        low, high = jnp.minimum(low, first), jnp.maximum(high, third)
    fences = jnp.stack([low - _FENCE * (high - low), high + _FENCE * (high - low)])
    within, rungs = jnp.clip(x, *fences), _quantiles(ordered, counts, _RUNGS)
    spread, whole_spread = (jnp.sqrt(variance(values, weights)) for values in (within, x))
    v = within / spread
    knots = jnp.append(_quantiles(v[order], counts, _DECILES), 0)
    treated_mean = mean(jnp.column_stack([v, _normal_score(x, rungs)]), weights * trial.treated)
    covariates, middle, density = jnp.asarray(trial.further_terms), mean(v, weights), None
    # Unlike a change of units, these scale a prior, so the estimate has a slope in them.
    varies = jnp.isfinite(centre_and_scale(covariates, weights)[1])
    spreads = jnp.sqrt(jnp.where(varies, variance(covariates, weights), 1))
    if is_measurement:
        below, share = _on_grid(v - middle)
        density = jnp.zeros(len(_GRID)).at[below].add(weights * (1 - share))
        density = density.at[below + 1].add(weights * share)
    return Terms(
        *(sign, cutoff, fences, spread, whole_spread, knots, rungs, treated_mean),
        *(mean(covariates, weights), jnp.where(varies, spreads, jnp.inf), middle, density),
        earlier=None if trial.earlier is None else (),
    )


def _quantiles(ordered: Float[Array, " n"], weights: Weights, edges: np.ndarray) -> Array:
    """Return the mean value between each rank in `edges` and the next."""
    ranks = jnp.append(0, jnp.cumsum(weights)) / jnp.sum(weights)
    low, high = edges[:-1, None], edges[1:, None]
    shares = jnp.clip(ranks[None, 1:], low, high) - jnp.clip(ranks[None, :-1], low, high)
    return jnp.sum(shares * ordered[None], axis=1) / np.diff(edges)


def _normal_score(x: Float[Array, " n"], rungs: Float[Array, " 18"]) -> Float[Array, " n"]:
    """Return the normal score of the rank, which is linear in x from one rung to the next."""
    past, gaps = x[None] - rungs[:-1, None], jnp.diff(rungs)[:, None]
    rounding = jnp.finfo(x.dtype).eps ** 0.6 * jnp.abs(rungs[:-1, None])
    # Tied values share several rungs, and get the middle one's rank.
    on_tie = 0.5 + 0.5 * jnp.where(jnp.abs(past) > rounding, jnp.sign(past), 0)
    is_tie = gaps <= rounding
    climbed = jnp.where(is_tie, on_tie, jnp.clip(past / jnp.where(is_tie, 1, gaps), 0, 1))
    ranks = (_RUNGS[1:] + _RUNGS[:-1]) / 2
    return jax.scipy.special.ndtri(ranks[0] + np.diff(ranks) @ climbed)


def _on_grid(values: Array) -> tuple[Array, Array]:
    """Return the grid point below each value, and the value's share of the way to the next."""
    place = jnp.clip((values - _GRID[0]) / (_GRID[1] - _GRID[0]), 0, len(_GRID) - 1)
    below = jnp.minimum(place.astype(jnp.int32), len(_GRID) - 2)
    return below, place - below


def _kernel(distance: AnyArray) -> Array:
    return jnp.exp(-((distance / _KERNEL_WIDTH) ** 2) / 2)


def _mean_shift(density: Float[Array, " grid"]) -> Float[Array, " grid"]:
    """Return the mean of the values under a kernel about each grid point, less that point.

    It is proportional to f'/f. The straight line that a normal f would give is taken out, so
    that where patients are few the term fades towards that line.
    """
    distance = jnp.asarray(_GRID[None] - _GRID[:, None])
    normal = -_GRID[:, None] * _KERNEL_WIDTH**2 / (1 + _KERNEL_WIDTH**2)
    kernel = _kernel(distance)
    return (kernel * (distance - normal)) @ density / (kernel @ density + _DAMPING)


def parallel_lines(
    Z: Array, y: Float[Array, " n"], terms: Terms, weights: Weights
) -> tuple[Array, Array, Array]:
    """Return the sd of y without the jumps between groups, the variance about a line through
    each, and their slope in that sd."""
    places = np.r_[terms.straight(Z.shape[1]), LINES.start + 1 : LINES.stop]
    lines, slope = Z[:, places], 2 + (terms.earlier is not None)
    gram = cross_product(lines, lines, weights)
    # A trace of ridge serves a fence that nobody is past.
    gram += jnp.finfo(gram.dtype).eps ** 0.6 * jnp.sum(weights) * jnp.eye(len(gram))
    fitted = inverse(gram) @ summed(weights * y, lines)
    rounding = jnp.finfo(gram.dtype).eps * variance(y, weights)
    unit = jnp.sqrt(variance(y - lines[:, :slope] @ fitted[:slope], weights) + rounding)
    return unit, mean((y - lines @ fitted) ** 2, weights) + rounding, fitted[slope] / unit
