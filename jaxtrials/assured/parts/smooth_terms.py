"""The terms of Smooth's curve: x on a tame scale, hinges along it, and Tweedie's term.

All are smooth functions of the weights, so that a repeated row and a weight of 2 are alike, a
weight of 0 is no row, and the influence values are true derivatives.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrials.data.trial import Trial
from jaxtrials.engine.model import Weights
from jaxtrials.engine.numerics.scaling import centre_and_scale, mean, variance

HINGES = 10  # At the deciles, and at the cutoff.
_DECILES = np.arange(1, 10) / 10
_WINDOW = 0.07  # A quantile is a mean over the patients who rank this near it.
_ROUNDED = 0.05  # A hinge's corner is rounded, so that a patient on a knot has a derivative.
_FENCE = 5.0  # How far beyond the arms' medians an x is extreme, in units of their distance.
_GRID = np.linspace(-6.4, 6.4, 129)
_KERNEL_WIDTH = 0.35
_DAMPING = 20.0  # Where fewer patients than this are near, Tweedie's term is mostly noise.


class _Standardised(NamedTuple):
    """x within its fences, in standard deviations."""

    fences: Float[Array, " 2"]
    centre: Array
    spread: Array
    whole_spread: Array

    def __call__(self, x: Array) -> Array:
        return (jnp.clip(x, *self.fences) - self.centre) / self.spread

    def beyond(self, x: Array) -> list[Array]:
        """Return how far x lies past each fence. These terms keep an outlier off the others."""
        past = (x - jnp.clip(x, *self.fences)) / self.whole_spread
        return [jnp.where(past < 0, past, 0), jnp.where(past > 0, past, 0)]


class _Scores(NamedTuple):
    """The normal score of x's mid-rank."""

    x: Float[Array, " n"]
    scores: Float[Array, " n"]

    def __call__(self, x: Array) -> Array:
        return jnp.interp(x, self.x, self.scores)


class Terms(NamedTuple):
    """What turns a patient into a row of the regression. x rises towards the treated side."""

    sign: Array
    scale: _Standardised | _Scores
    cutoff: Array  # On that scale, like the knots.
    knots: Float[Array, " 9"]
    tweedie: Float[Array, " grid"] | None
    centres: Float[Array, " c"]  # Of the covariates and the auxiliary.
    spreads: Float[Array, " c"]
    earlier: tuple[()] | None  # Whether there are terms for an earlier cohort, statically.

    @property
    def lines(self) -> int:
        """The number of terms before the hinges."""
        return 4 + len(self.centres) + 2 * (self.earlier is not None)

    def columns(self, patients: Trial, scaled: Array | None = None) -> Float[Array, "n k"]:
        """Return 1, T, T v, v, the covariates, the hinges, and a measurement's further terms.

        With an earlier cohort, marked by E, the covariates end with E and E v.
        """
        x, T = self.sign * patients.x, patients.treated.astype(float)
        scaled = self.scale(x) if scaled is None else scaled
        v = scaled - self.cutoff
        past = scaled[:, None] - self.knots[None]
        further = []
        if isinstance(self.scale, _Standardised) and self.tweedie is not None:
            below, share = _on_grid(scaled)
            m = (1 - share) * self.tweedie[below] + share * self.tweedie[below + 1]
            further = [m, *self.scale.beyond(x)]
        covariates = (_covariates(patients) - self.centres[None]) / self.spreads[None]
        if self.earlier is not None:
            E = jnp.zeros_like(v) if patients.earlier is None else patients.earlier.astype(float)
            covariates = jnp.column_stack([covariates, E, E * v])
        # Among the treated, a bend at the cutoff looks just like T v, however many they are.
        hinges = jnp.column_stack(
            [(past + jnp.sqrt(past**2 + _ROUNDED**2)) / 2, jnp.where(v > 0, v, 0)]
        )
        hinges /= HINGES**0.5
        return jnp.column_stack([jnp.ones_like(v), T, T * v, v, covariates, hinges, *further])


def without_treatment(columns: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """Return the same patients' rows on the standard treatment."""
    return columns.at[:, 1:3].set(0)


def terms_of(trial: Trial, *, is_measurement: bool) -> tuple[Terms, Float[Array, "n k"]]:
    """Return the terms that suit a trial with explicit weights, and its patients' rows."""
    sign, weights = jnp.asarray(trial.allocation.sign, float), trial.weights
    x, rule = sign * trial.x, trial.allocation
    cutoff = sign * ((rule.low + rule.high) / 2 if rule.is_band else rule.cutoff)
    # As probabilities, which `expected_se` blurs so that they have a slope in the cutoff.
    if rule.is_band:
        beyond = rule.moved_to(sign * cutoff).probability(trial.x)
    else:
        beyond = jnp.where(trial.current, trial.treated, rule.probability(trial.x))
    order = jnp.argsort(x)
    scale: _Standardised | _Scores
    if is_measurement:
        arms = (weights * arm for arm in (trial.controls, trial.treated))
        low, high = (_quantiles(x[order], arm[order], np.array([0.5]))[0] for arm in arms)
        if rule.is_band or trial.hold_arms:  # The arms' medians may then be close, or reversed.
            quartiles = _quantiles(x[order], weights[order], np.array([0.25, 0.75]))
            low, high = jnp.minimum(low, quartiles[0]), jnp.maximum(high, quartiles[1])
        fences = jnp.stack([low - _FENCE * (high - low), high + _FENCE * (high - low)])
        within = jnp.clip(x, *fences)
        spreads = (jnp.sqrt(variance(values, weights)) for values in (within, x))
        scale = _Standardised(fences, mean(within, weights), *spreads)
        scaled, at_cutoff = scale(x), scale(cutoff)
    else:
        scale = _Scores(x[order], _normal_scores(x[order], weights[order]))
        scaled = jnp.zeros_like(x).at[order].set(scale.scores)
        at_cutoff = jax.scipy.special.ndtri(jnp.clip(mean(1 - beyond, weights), 1e-3, 1 - 1e-3))
    knots = _quantiles(scaled[order], weights[order], _DECILES)
    tweedie = _tweedie(scaled, weights) if is_measurement else None
    covariates = _covariates(trial)
    # Unlike a change of units, these scale a prior, so the estimate has a slope in them.
    varies = jnp.isfinite(centre_and_scale(covariates, weights)[1])
    spread = jnp.where(
        varies, jnp.sqrt(jnp.where(varies, variance(covariates, weights), 1)), jnp.inf
    )
    earlier = None if trial.earlier is None else ()
    terms = Terms(
        sign, scale, at_cutoff, knots, tweedie, mean(covariates, weights), spread, earlier
    )
    return terms, terms.columns(trial, scaled)


def _covariates(patients: Trial) -> Float[Array, "n c"]:
    given = [part for part in (patients.covariates, patients.auxiliary) if part is not None]
    return jnp.column_stack([jnp.zeros((len(patients.x), 0)), *given])


def _quantiles(ordered: Float[Array, " n"], weights: Weights, levels: np.ndarray) -> Array:
    ranks = jnp.append(0, jnp.cumsum(weights)) / jnp.sum(weights)
    t = jnp.clip((ranks[None] - levels[:, None]) / (2 * _WINDOW) + 0.5, 0, 1)
    return jnp.diff(t * t * (3 - 2 * t), axis=1) @ ordered


def _normal_scores(ordered: Float[Array, " n"], weights: Weights) -> Float[Array, " n"]:
    tie = jnp.cumsum(jnp.append(False, ordered[1:] != ordered[:-1]))
    sizes, total = jax.ops.segment_sum(weights, tie, len(weights)), jnp.sum(weights)
    ranks = (jnp.cumsum(sizes) - sizes / 2)[tie] / total
    least = 0.25 / total  # Keeps the score of a row without weight finite.
    return jax.scipy.special.ndtri(jnp.clip(ranks, least, 1 - least))


def _on_grid(values: Array) -> tuple[Array, Array]:
    """Return the grid point below each value, and the value's share of the way to the next."""
    place = jnp.clip((values - _GRID[0]) / (_GRID[1] - _GRID[0]), 0, len(_GRID) - 1)
    below = jnp.minimum(place.astype(jnp.int32), len(_GRID) - 2)
    return below, place - below


def _tweedie(values: Float[Array, " n"], weights: Weights) -> Float[Array, " grid"]:
    """Return the mean of the values under a kernel about each grid point, less that point.

    It is proportional to f'/f. The straight line that a normal f would give is taken out, so
    that where patients are few the term fades towards that line.
    """
    below, share = _on_grid(values)
    mass = jnp.zeros(len(_GRID)).at[below].add(weights * (1 - share))
    mass = mass.at[below + 1].add(weights * share)
    distance = _GRID[None] - _GRID[:, None]
    kernel = np.exp(-((distance / _KERNEL_WIDTH) ** 2) / 2)
    normal = -_GRID[:, None] * _KERNEL_WIDTH**2 / (1 + _KERNEL_WIDTH**2)
    return (kernel * (distance - normal)) @ mass / (kernel @ mass + _DAMPING)
