"""Separation in a logistic regression: covariate levels in which all patients have one outcome."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxtrials.engine import Weights


class Levels(NamedTuple):
    """Sets of patients whose log odds the covariates can move while leaving all others alone.

    Each of the k columns has a level: the patients above its least value, such as one site. So has
    each of the t terms: the patients below the greatest sum of its columns, which for a factor is
    its reference level.

    Attributes:
        least: Each column's least value.
        term_indicators: 1 where a column belongs to a term, and otherwise 0.
        greatest: The greatest sum of each term's columns.
        tolerance: The rounding error to allow in that sum.
    """

    least: Float[Array, " k"]
    term_indicators: Float[Array, "k t"]
    greatest: Float[Array, " t"]
    tolerance: Float[Array, " t"]

    def members(self, covariates: Float[Array, "n k"]) -> Bool[Array, "n k+t"]:
        """Return who is in each level, for NumPy or JAX arrays."""
        above_least = covariates > self.least[None]
        term_sums = covariates @ self.term_indicators
        below_greatest = term_sums < (self.greatest - self.tolerance)[None]

        xp = covariates.__array_namespace__()
        return xp.concat([above_least, below_greatest], axis=1)


def find_levels(covariates: Float[Array, "n k"], term_numbers: tuple[int, ...]) -> Levels:
    """Return the levels of the covariates, given the number of each column's term."""
    n_terms = len(set(term_numbers))
    term_indicators = jnp.asarray(np.eye(n_terms)[list(term_numbers)], covariates.dtype)
    greatest = (covariates @ term_indicators).max(axis=0)
    return Levels(
        least=covariates.min(axis=0),
        term_indicators=term_indicators,
        greatest=greatest,
        # A spline's columns add up to 1 only within rounding error.
        tolerance=16 * jnp.finfo(covariates.dtype).eps * jnp.abs(greatest),
    )


class _Search(NamedTuple):
    """The state of `set_aside_separated`. `next_round` is 0 once a round has found nothing."""

    kept: Bool[Array, " n"]
    rounds: Int[Array, " m"]
    next_round: Int[Array, ""]


def set_aside_separated(
    members: Bool[Array, "n m"], y: Float[Array, " n"], weights: Weights
) -> tuple[Bool[Array, " n"], Int[Array, " m"]]:
    """Set aside each level whose patients all have one outcome.

    That may leave another level with one outcome, so the search repeats until it finds none.

    Returns:
        The patients who are kept, and each level's round, as `Support` describes them.
    """
    indicators = members.astype(weights.dtype)

    def one_round(search: _Search) -> _Search:
        kept_weights = jnp.where(search.kept & (weights > 0), weights, 0)
        has_events = (kept_weights * (y > 0.5)) @ indicators > 0
        has_non_events = (kept_weights * (y < 0.5)) @ indicators > 0
        separated = has_events != has_non_events

        signed_round = jnp.where(has_events, search.next_round, -search.next_round)
        in_separated_level = jnp.any(members & separated[None], axis=1)
        return _Search(
            kept=search.kept & ~in_separated_level,
            rounds=jnp.where(separated, signed_round, search.rounds),
            next_round=jnp.where(jnp.any(separated), search.next_round + 1, 0),
        )

    start = _Search(
        kept=jnp.ones(len(y), bool),
        rounds=jnp.zeros(members.shape[1], jnp.int32),
        next_round=jnp.int32(1),
    )
    end = jax.lax.while_loop(lambda search: search.next_round > 0, one_round, start)
    return end.kept, end.rounds
