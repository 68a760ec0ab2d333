"""The sandwich variance, over patients or clusters, in NumPy or JAX."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxtrials.data import AnyArray, Trial, is_traced
from jaxtrials.engine.parameters import Weights
from jaxtrials.engine.status import Status
from jaxtrials.engine.weighting import by_cluster

_FEW_PARAMETERS = 6


class Variance(NamedTuple):
    """The sampling covariance of the estimates, by any method.

    Attributes:
        df: The effect's degrees of freedom, where the method gives its own.
    """

    cov: Float[Array, "p p"]
    status: AnyArray = np.int32(Status.OK)
    df: AnyArray = None


def independent_units(
    influence: Float[Array, "p n"], weights: Weights, cluster: AnyArray
) -> tuple[Float[Array, "p n"], Weights]:
    """Return the influence of each patient or cluster, and how often each occurs."""
    if cluster is None:
        return influence, weights
    is_occupied = by_cluster(weights, cluster) > 0
    sums = by_cluster((influence * weights[None]).T, cluster).T
    return sums, is_occupied.astype(weights.dtype)


def centred(values: Float[Array, "p n"], counts: Weights) -> Float[Array, "p n"]:
    """Return influence values less their mean, which is zero but for totals such as a count."""
    return values - (values @ counts / counts.sum())[:, None]


def sandwich(
    influence: Float[Array, "p n"], weights: Weights, cluster: AnyArray, *, centre: bool = True
) -> Float[Array, "p p"]:
    """Return the sum of squared influence values over patients or clusters."""
    values, counts = independent_units(influence, weights, cluster)
    # Centring one factor is enough, and spares a copy of the other.
    factor = centred(values, counts) if centre else values
    counted = factor * counts[None]
    if len(values) > _FEW_PARAMETERS or not is_traced(values):
        return counted @ values.T
    # XLA's matrix product is slow where the result is tiny and the sum is long.
    return jax.lax.map(lambda row: counted @ row, values)


def second_moments(terms: AnyArray, trial: Trial, *, centre: bool = False) -> AnyArray:
    """Return the sandwich of the weighted sums of terms that have a row for each patient."""
    values = terms.reshape(len(terms), -1).T
    if trial.shares is None or trial.cluster is not None:
        return sandwich(values, trial.analysis_weights, trial.cluster, centre=centre)
    counts = trial.frequencies * (trial.shares > 0)
    return sandwich(values * trial.shares[None], counts, None, centre=centre)


def degrees_of_freedom(trial: Trial) -> AnyArray:
    """Return one less than the number of clusters, or None without clusters."""
    if trial.cluster is None:
        return None
    sampling_weights = 1 if trial.sampling_weights is None else trial.sampling_weights
    sizes = by_cluster(trial.frequencies * sampling_weights, trial.cluster)
    df = (sizes > 0).sum() - 1.0
    return df if is_traced(df) else float(df)
