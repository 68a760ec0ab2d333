"""The terms of Smooth's curve, in named blocks.

All depend on the weights through sums alone, so that a repeated row and a weight of 2 are alike,
and a weight of 0 is no row. All move continuously with x, the rank included, so that a gradient
in x tells what moving x would do.
"""

from statistics import NormalDist
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrials.assured.smooth import tweedie
from jaxtrials.data import AnyArray, Trial, Value
from jaxtrials.engine import centre_and_scale
from jaxtrials.engine.numerics.algebra import mean, order_of, variance
from jaxtrials.engine.parameters import Weights

_FENCE = 5.0  # How far beyond the arms' medians an x is extreme, in units of their distance.

# A quantile is the mean of x between two ranks, which moves more steadily than one patient does.
# These are the edges of such ranges of ranks.
_MEDIAN = np.array([0.45, 0.55])
_QUARTILES = np.array([0.2, 0.3, 0.7, 0.8])
_DECILES = np.arange(0.5, 10) / 10
_RANK_EDGES = np.array([NormalDist().cdf(z) for z in np.linspace(-2.7, 2.7, 19)])


class Blocks(NamedTuple):
    """The number of coefficients in each block of terms.

    The fields are in the order of the coefficients. Pickled fits hold those, so the order is fixed.
    """

    level: int = 1  # a
    jump: int = 1  # e
    effect_slopes: int = 2  # g_1 and g_2
    slope: int = 1  # b
    tails: int = 2  # The slopes past the two fences.
    rank: int = 1  # c
    hinges: int = 10  # d_j
    covariates: int = 0  # With any auxiliary.
    tweedie: int = 0  # r
    cohort_level: int = 0
    cohort_slope: int = 0
    periods: int = 0  # Shifts of the log hazard after the first period. They have no columns.

    def span(self, name: str) -> slice:
        """Return where a block lies among the coefficients."""
        start = sum(self[: self._fields.index(name)])
        return slice(start, start + getattr(self, name))

    def place(self, name: str) -> int:
        """Return the index of a block that has one coefficient."""
        return self.span(name).start

    def places(self, *names: str) -> np.ndarray:
        """Return the indices of several blocks' coefficients, in the order named."""
        indices = np.arange(sum(self))
        return np.concatenate([indices[self.span(name)] for name in names])


# The blocks up to the hinges are in the same places in every fit.
COMMON_BLOCKS = Blocks()


class Terms(Value):
    """What turns a patient into a row of the regression.

    Attributes:
        fences: The distances from the cutoff at which v is clipped.
        spread: The sd of the clipped distance, which is the unit of v.
        whole_spread: The sd of x, which is the unit of what lies past a fence.
        knots: Where the hinges are, in v.
        quantiles: Those of the distance, between which its rank is interpolated.
        treated_mean: The treated patients' mean v and w.
        covariate_means, covariate_sds: Those of the covariates and the auxiliary.
        density: The density of v, for Tweedie's term. Only a measurement has one.
        has_cohort: Whether there is an earlier cohort.
        n_periods: The number of periods of follow-up.
    """

    fences: Float[Array, " 2"]
    spread: Array
    whole_spread: Array
    knots: Float[Array, " 10"]
    quantiles: Float[Array, " 18"]
    treated_mean: Float[Array, " 2"]
    covariate_means: Float[Array, " c"]
    covariate_sds: Float[Array, " c"]
    density: tweedie.Density | None
    has_cohort: bool = eqx.field(static=True)
    n_periods: int = eqx.field(static=True)

    @property
    def blocks(self) -> Blocks:
        """The size of each block."""
        return Blocks(
            hinges=len(self.knots),
            covariates=len(self.covariate_means),
            tweedie=int(self.density is not None),
            cohort_level=int(self.has_cohort),
            cohort_slope=int(self.has_cohort),
            periods=self.n_periods - 1,
        )

    def by_block(self, patients: Trial) -> dict[str, Array]:
        """Return these patients' columns, by the name of their block."""
        distance = _distance_from_centre(patients)
        clipped = jnp.clip(distance, *self.fences)
        v = clipped / self.spread
        w = _normal_score(distance, self.quantiles)
        T = patients.treated.astype(float)

        past_fence = (distance - clipped) / self.whole_spread
        past_low = jnp.where(past_fence < 0, past_fence, 0)
        past_high = jnp.where(past_fence > 0, past_fence, 0)
        about_treated_mean = jnp.column_stack([v, w]) - self.treated_mean[None]
        centred_covariates = patients.further_terms - self.covariate_means[None]

        blocks = {
            "level": jnp.ones_like(v),
            "jump": T,
            "effect_slopes": T[:, None] * about_treated_mean / 2**0.5,
            "slope": v,
            "tails": jnp.column_stack([past_low, past_high]),
            "rank": w,
            "hinges": jax.nn.relu(v[:, None] - self.knots[None]) / len(self.knots) ** 0.5,
            "covariates": centred_covariates / self.covariate_sds[None],
        }
        if self.density is not None:
            blocks["tweedie"] = self.density.term(v)
        if self.has_cohort:
            E = jnp.zeros_like(v) if patients.earlier is None else patients.earlier.astype(float)
            blocks["cohort_level"] = E
            blocks["cohort_slope"] = E * v
        return blocks

    def columns(self, patients: Trial) -> Float[Array, "n k"]:
        """Return these patients' rows of the design matrix."""
        blocks = self.by_block(patients)
        return jnp.column_stack([blocks[name] for name in Blocks._fields if name in blocks])


def without_treatment(coefficients: Float[Array, " p"]) -> Float[Array, " p"]:
    """Return the coefficients that give every patient's mean on the standard treatment."""
    is_kept = np.ones(len(coefficients), bool)
    is_kept[COMMON_BLOCKS.places("jump", "effect_slopes")] = False
    return coefficients * is_kept


def terms_of(trial: Trial, *, with_tweedie: bool, n_periods: int) -> Terms:
    """Return the terms that suit a trial with explicit weights."""
    weights = trial.weights
    distance = _distance_from_centre(trial)
    order = order_of(distance)
    sorted_distance = distance[order]
    sorted_weights = weights[order]

    fences = _fences(trial, order, sorted_distance, sorted_weights)
    clipped = jnp.clip(distance, *fences)
    spread = jnp.sqrt(variance(clipped, weights))
    v = clipped / spread
    deciles = _quantiles(v[order], sorted_weights, _DECILES)

    quantiles = _quantiles(sorted_distance, sorted_weights, _RANK_EDGES)
    w = _normal_score(distance, quantiles)

    covariates = jnp.asarray(trial.further_terms)
    return Terms(
        fences=fences,
        spread=spread,
        whole_spread=jnp.sqrt(variance(distance, weights)),
        knots=jnp.append(deciles, 0),  # 0 is the cutoff.
        quantiles=quantiles,
        treated_mean=mean(jnp.column_stack([v, w]), weights * trial.treated),
        covariate_means=mean(covariates, weights),
        covariate_sds=_covariate_sds(covariates, weights),
        density=tweedie.density_of(v, weights) if with_tweedie else None,
        has_cohort=trial.earlier is not None,
        n_periods=n_periods,
    )


def _distance_from_centre(patients: Trial) -> AnyArray:
    """Return the distance beyond the cutoff, or beyond the middle of a randomised band."""
    rule = patients.allocation
    if rule.is_band:
        return patients.distance + (rule.high - rule.low) / 2
    return patients.distance


def _fences(trial: Trial, order: Array, sorted_distance: Array, sorted_weights: Weights) -> Array:
    """Return the two distances beyond which an x is extreme."""
    arms = jnp.stack([trial.controls, trial.treated])[:, order]
    low = _quantiles(sorted_distance, sorted_weights * arms[0], _MEDIAN)[0]
    high = _quantiles(sorted_distance, sorted_weights * arms[1], _MEDIAN)[0]

    if trial.allocation.is_band or trial.hold_arms:
        # The arms' medians may then be close, or reversed.
        first_quartile, _, third_quartile = _quantiles(sorted_distance, sorted_weights, _QUARTILES)
        low = jnp.minimum(low, first_quartile)
        high = jnp.maximum(high, third_quartile)

    margin = _FENCE * (high - low)
    return jnp.stack([low - margin, high + margin])


def _covariate_sds(covariates: Float[Array, "n c"], weights: Weights) -> Float[Array, " c"]:
    """Return each covariate's sd, or infinity for a constant one, whose column is then 0."""
    _, scales = centre_and_scale(covariates, weights)
    varies = jnp.isfinite(scales)
    # Those scales have no derivative. These sds scale a prior, so the estimate depends on them.
    sds = jnp.sqrt(jnp.where(varies, variance(covariates, weights), 1))
    return jnp.where(varies, sds, jnp.inf)


def _quantiles(sorted_values: Float[Array, " n"], weights: Weights, edges: np.ndarray) -> Array:
    """Return the mean value between each rank in `edges` and the next."""
    ranks = jnp.append(0, jnp.cumsum(weights)) / jnp.sum(weights)
    low = edges[:-1, None]
    high = edges[1:, None]
    shares = jnp.clip(ranks[None, 1:], low, high) - jnp.clip(ranks[None, :-1], low, high)
    return jnp.sum(shares * sorted_values[None], axis=1) / np.diff(edges)


def _normal_score(x: Float[Array, " n"], quantiles: Float[Array, " 18"]) -> Float[Array, " n"]:
    """Return the normal score of the rank, which is linear in x from one quantile to the next."""
    starts = quantiles[:-1, None]
    gaps = jnp.diff(quantiles)[:, None]
    past_start = x[None] - starts
    rounding = jnp.finfo(x.dtype).eps ** 0.6 * jnp.abs(starts)

    # Tied values span several quantiles, and get the middle one's rank.
    is_tie = gaps <= rounding
    side_of_tie = jnp.where(jnp.abs(past_start) > rounding, jnp.sign(past_start), 0)
    share_of_gap = jnp.clip(past_start / jnp.where(is_tie, 1, gaps), 0, 1)
    share_passed = jnp.where(is_tie, 0.5 + 0.5 * side_of_tie, share_of_gap)

    ranks = (_RANK_EDGES[1:] + _RANK_EDGES[:-1]) / 2
    return jax.scipy.special.ndtri(ranks[0] + np.diff(ranks) @ share_passed)
