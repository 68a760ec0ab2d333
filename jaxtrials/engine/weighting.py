"""From counts of patients to weights in the equations: sampling weights, and lost outcomes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrials.data import AnyArray, Trial, is_traced, unchecked
from jaxtrials.engine.numerics.algebra import centre_and_scale, cross_product, quotient, summed
from jaxtrials.engine.numerics.solve import implicit, solve_newton
from jaxtrials.engine.status import Status

_RIDGE = 1e-7  # Gives a group that lost nobody a finite coefficient.


class WeightedTrial(Trial):
    """A trial as compiled code sees it. `weights` is explicit, and is the weight in an estimate.

    Attributes:
        counts: The frequencies, where sampling or loss makes them differ from the weights.
    """

    counts: AnyArray = None

    @property
    def frequencies(self) -> AnyArray:
        return self.weights if self.counts is None else self.counts

    @property
    def shares(self) -> AnyArray:
        if self.counts is None:
            return None
        return quotient(self.weights, self.counts, otherwise=0)

    @property
    def analysis_weights(self) -> AnyArray:
        return self.weights

    @property
    def missing_sampling_share(self) -> AnyArray:
        """The fraction of a real trial's sampling variance that is absent from these rows.

        It is None for real patients. Planning overrides it, for rows that stand for a population.
        """
        return None


def weighted(trial: Trial) -> Trial:
    """Return the trial with explicit weights, which are those of an estimate."""
    if isinstance(trial, WeightedTrial):
        return trial
    counts = None if trial.shares is None else trial.frequencies

    # The constructor is bypassed, since its validation cannot run on traced values.
    view = object.__new__(WeightedTrial)
    vars(view).update(vars(trial), weights=trial.analysis_weights, chance=None, counts=counts)
    return view


def by_cluster(values: AnyArray, cluster: AnyArray) -> AnyArray:
    """Return the sum over each cluster's rows. Traced sums are padded with zeros to one a row."""
    if is_traced((values, cluster)):
        return jax.ops.segment_sum(values, cluster, len(values))
    sums = np.zeros((cluster.max() + 1, *values.shape[1:]))
    np.add.at(sums, cluster, values)
    return sums


def recounted(trial: Any, counts: Float[Array, " n"]) -> Trial:
    """Return a `WeightedTrial` with other frequencies, and its model of loss fitted again."""
    if trial.counts is None:
        return unchecked(trial, weights=counts)

    unweighted = object.__new__(Trial)
    vars(unweighted).update(vars(trial), weights=counts)
    del vars(unweighted)["counts"]
    if trial.seen is not None:
        unweighted = unchecked(unweighted, chance=chances(unweighted))
    return weighted(unweighted)


@jax.jit
def chances(trial: Trial) -> Float[Array, " n"]:
    """Return each P(seen | arm, cohort, x, covariates, auxiliary), by logistic regression."""
    weights = trial.frequencies
    if trial.sampling_weights is not None:
        weights = weights * trial.sampling_weights
    weights = weights * jnp.sum(trial.frequencies) / jnp.sum(weights)
    design = _loss_design(trial, weights)

    def score(beta: Array, design: Array, weights: Array) -> Array:
        residuals = trial.seen - jax.nn.sigmoid(design @ beta)
        return summed(weights * residuals, design) - _RIDGE * beta

    def score_and_jacobian(beta: Array) -> tuple[Array, Array]:
        # Gradients come from `implicit` below, and must not pass through the solver.
        fixed_design, fixed_weights = jax.lax.stop_gradient((design, weights))
        variances = jax.nn.sigmoid(fixed_design @ beta) * jax.nn.sigmoid(-fixed_design @ beta)
        information = cross_product(fixed_design, fixed_design, fixed_weights * variances)
        information = information + _RIDGE * jnp.eye(len(beta))
        return score(beta, fixed_design, fixed_weights), -information

    start = jnp.zeros(design.shape[1])
    root, status = solve_newton(score_and_jacobian, start, has_jacobian=True)
    beta = implicit(lambda beta: score(beta, design, weights), root)

    # A lost patient's weight is 0, and must not be divided by a chance of nearly 0.
    chance = jnp.where(trial.seen, jax.nn.sigmoid(design @ beta), 1)
    return jnp.where(status == Status.OK, chance, jnp.nan)


def _loss_design(trial: Trial, weights: Float[Array, " n"]) -> Float[Array, "n k"]:
    """Return an intercept and the standardised predictors of loss."""
    columns = [trial.treated, trial.earlier, trial.x, trial.further_terms]
    predictors = jnp.column_stack([column for column in columns if column is not None])
    predictors = predictors.astype(float)

    centre, scale = centre_and_scale(predictors, weights)
    standardised = (predictors - centre[None]) / scale[None]
    return jnp.column_stack([jnp.ones_like(weights), standardised])


def with_fixed_shares(trial: Trial) -> Trial:
    """Return a concrete trial with its weights for loss turned into fixed sampling weights.

    They are then not estimated again when its rule or its rows change.
    """
    if trial.seen is None:
        return trial
    return trial.replace(sampling_weights=trial.shares, seen=None)
