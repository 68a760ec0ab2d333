"""The sandwich for few patients or clusters: corrected for leverage, with Satterthwaite's df.

For least squares it is Bell and McCaffrey's (2002) method exactly. Their correction of a unit's
residuals by (I - H)^-1/2 is the same as that of its scores by (I - L)^-1/2, where L is the unit's
share of the equations' Jacobian, and in that form it suits any model (ours).

Both take as a working model that y has independent noise of one variance. Where a leverage of 1
hides part of the variance, the rest is scaled up to what that model expects.

In the shapes, G counts the units, which are patients or clusters, q the equations, and p the
estimates.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxtrials.data import Trial, unchecked
from jaxtrials.engine.influence import Influence
from jaxtrials.engine.numerics.algebra import quotient
from jaxtrials.engine.parameters import Params
from jaxtrials.engine.problem import Problem
from jaxtrials.engine.status import Status, first_failure
from jaxtrials.engine.variance import Variance, centred

_ITERATIONS = 18
_LEAST_VISIBLE = 1e-4  # The share of the variance that must show in the residuals.


class _Units(NamedTuple):
    """The independent units of a trial: its patients, or at most `bound` clusters."""

    trial: Trial
    bound: int

    def sums(self, values: Array) -> Array:
        """Return each unit's sum of values that have a row for each patient."""
        if self.trial.cluster is None:
            return values
        counted = jnp.einsum("n,n...->n...", self.trial.frequencies, values)
        return jax.ops.segment_sum(counted, self.trial.cluster, self.bound)

    @property
    def counts(self) -> Float[Array, " G"]:
        """How often each unit occurs."""
        if self.trial.cluster is None:
            return self.trial.frequencies
        sizes = self.sums(jnp.ones_like(self.trial.frequencies))
        return 1.0 * (sizes > 0)

    @property
    def shares(self) -> Float[Array, " n"]:
        """Each patient's weight for sampling and for loss."""
        trial = self.trial
        return jnp.ones_like(trial.frequencies) if trial.shares is None else trial.shares


class _WorkingModel(NamedTuple):
    """Each unit's leverage, and the covariance of its scores if y has noise of variance 1."""

    leverage: Float[Array, "G q q"]
    score_cov: Float[Array, "G q q"]
    counts: Float[Array, " G"]


class _Component(NamedTuple):
    """One source of the effect's variance, with its corrected influence on every estimate."""

    values: Float[Array, "p G"]
    variance: Array
    inverse_df: Array


def corrected(
    problem: Problem, trial: Trial, influence: Influence, *, root: Params, n_units: int
) -> Variance:
    """Return the corrected covariance, with the effect's degrees of freedom."""
    units = _Units(trial, n_units)
    counts = units.counts
    working = _working_model(problem, units, root, influence)
    of_root, is_hidden = _through_root(units, working, influence)

    # What the report takes from the patients directly is treated as a mean in each arm.
    direct = influence.values - influence.sensitivity @ influence.scores
    direct = centred(direct, trial.frequencies)
    components = [
        of_root,
        _mean_of_arm(units, direct, ~trial.treated),
        _mean_of_arm(units, direct, trial.treated),
    ]

    values = jnp.sum(jnp.stack([each.values for each in components]), axis=0)
    cov = (values * counts[None]) @ values.T
    df = jnp.minimum(_satterthwaite(components), jnp.sum(counts) - 1)
    too_few = is_hidden | ~jnp.isfinite(cov[0, 0])
    return Variance(
        cov=cov,
        status=first_failure((too_few, Status.TOO_FEW_UNITS)),
        df=jnp.nan_to_num(df, nan=1.0),
    )


def _working_model(
    problem: Problem, units: _Units, root: Params, influence: Influence
) -> _WorkingModel:
    trial = units.trial
    flat, unravel = ravel_pytree(root)

    def scores(point: Array, y: Array) -> Float[Array, "n q"]:
        data = problem.prepare(unchecked(trial, y=y))
        in_weights = jax.jacrev(problem.total, argnums=2)(unravel(point), data, trial.weights)
        return (in_weights * units.shares[None]).T

    jacobians = units.sums(jax.jacfwd(scores)(flat, trial.y))
    leverage = jacobians @ influence.inverse_bread[None]
    _, slopes_in_y = jax.jvp(lambda y: scores(flat, y), (trial.y,), (jnp.ones_like(trial.y),))
    return _WorkingModel(
        leverage=jnp.where(units.counts[:, None, None] > 0, leverage, 0),
        score_cov=units.sums(slopes_in_y[:, :, None] * slopes_in_y[:, None, :]),
        counts=units.counts,
    )


def _through_root(
    units: _Units, working: _WorkingModel, influence: Influence
) -> tuple[_Component, Array]:
    """Return the component from the equations, and whether leverage hides nearly all of it."""
    sensitivity = influence.sensitivity
    adjusted = jnp.einsum("pq,gqr->pgr", sensitivity, _inverse_root(working.leverage))
    expected, expected_square = jax.vmap(lambda each: _traces(each, working))(adjusted)

    true_variance = jnp.einsum(
        "pq,gqr,pr,g->p", sensitivity, working.score_cov, sensitivity, working.counts
    )
    shortfall = quotient(true_variance, jnp.maximum(expected, 0), 1)
    inflation = jnp.sqrt(jnp.maximum(1, shortfall))
    values = jnp.einsum("pgq,gq->pg", adjusted, units.sums(influence.scores.T))

    uncorrected = (sensitivity @ influence.scores)[0]
    component = _Component(
        values=inflation[:, None] * values,
        variance=uncorrected**2 @ units.trial.frequencies * inflation[0] ** 2,
        inverse_df=quotient(expected_square[0], expected[0] ** 2, 0),
    )
    return component, expected[0] < _LEAST_VISIBLE * true_variance[0]


def _mean_of_arm(units: _Units, direct: Float[Array, "p n"], arm: Array) -> _Component:
    """Return the component from one arm's direct influence. A unit's leverage is its share."""
    trial = units.trial
    leverage = units.sums(arm * units.shares) / (arm @ trial.weights)
    visible = jnp.where(units.counts > 0, jnp.maximum(1 - leverage, _LEAST_VISIBLE), 1)
    values = units.sums((direct * arm[None]).T).T
    return _Component(
        values=values / jnp.sqrt(visible)[None],
        variance=direct[0] ** 2 @ (trial.frequencies * arm),
        inverse_df=units.counts @ (leverage**2 / visible),
    )


def _satterthwaite(components: list[_Component]) -> Array:
    """Return the degrees of freedom of a sum of independent estimates of variance."""
    variances = jnp.array([each.variance for each in components])
    inverse_dfs = jnp.array([each.inverse_df for each in components])
    return jnp.sum(variances) ** 2 / (variances**2 @ inverse_dfs)


def _inverse_root(leverage: Float[Array, "G q q"]) -> Float[Array, "G q q"]:
    """Return (I - L)^-1/2 by Newton-Schulz steps, with 0 along any leverage of 1."""
    identity = jnp.broadcast_to(jnp.eye(leverage.shape[1]), leverage.shape)

    def step(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        root, inverted = pair
        change = (3 * identity - inverted @ root) / 2
        return root @ change, change @ inverted

    root, inverted = jax.lax.fori_loop(0, _ITERATIONS, step, (identity - leverage, identity))
    return inverted @ root @ inverted


def _traces(adjusted: Float[Array, "G q"], working: _WorkingModel) -> tuple[Array, Array]:
    """Return tr M and tr M^2, where M is the working covariance of the units' corrected values.

    M is a diagonal plus P K P', with P of 2q columns, so it is never formed.
    """
    leverage, score_cov, counts = working
    through_leverage = jnp.einsum("gq,gqr->gr", adjusted, leverage)
    through_scores = jnp.einsum("gqr,gr->gq", score_cov, adjusted)
    diagonal = jnp.sum(adjusted * through_scores, axis=1)

    identity = jnp.eye(adjusted.shape[1])
    total_cov = jnp.tensordot(counts, score_cov, 1)
    P = jnp.concatenate([through_leverage, through_scores], axis=1)
    K = jnp.block([[total_cov, -identity], [-identity, 0 * identity]])
    low_rank_diagonal = jnp.sum(P @ K * P, axis=1)
    low_rank = K @ (P.T * counts[None]) @ P

    trace = counts @ (diagonal + low_rank_diagonal)
    on_diagonal = counts @ (diagonal * (diagonal + 2 * low_rank_diagonal))
    return trace, on_diagonal + jnp.sum(low_rank * low_rank.T)
