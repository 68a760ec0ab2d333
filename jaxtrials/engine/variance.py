"""The sandwich, plain or corrected, the jackknife, and the allowance for extrapolation."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxtrials.data import AnyArray, Trial, is_traced, unchecked
from jaxtrials.engine.equations import Equations, Params, Weights, flatten
from jaxtrials.engine.influence import Influence, complier_effect, point_estimates, prepared_anew
from jaxtrials.engine.numerics.algebra import quotient
from jaxtrials.engine.runtime.gradients import where_finite
from jaxtrials.engine.runtime.tuning import batch_size
from jaxtrials.engine.status import Status, first_failure
from jaxtrials.engine.weighting import by_cluster, recounted

_FEW_PARAMETERS = 6
_ITERATIONS = 18
_LEAST_SEEN = 1e-4  # The share of the variance that must show in the residuals.


def independent_units(
    influence: Float[Array, "p n"], weights: Weights, cluster: AnyArray, *, centre: bool = True
) -> tuple[Float[Array, "p n"], Weights]:
    """Return the centred influence of each patient or cluster, and how often each occurs."""
    if cluster is not None:
        occupied = by_cluster(weights, cluster) > 0
        influence = by_cluster((influence * weights[None]).T, cluster).T
        weights = occupied.astype(weights.dtype)
    # The mean is zero already, but for reported totals such as a count of events.
    shift = (influence @ weights / weights.sum())[:, None] if centre else 0
    return influence - shift, weights


def sandwich(
    influence: Float[Array, "p n"], weights: Weights, cluster: AnyArray, *, centre: bool = True
) -> Float[Array, "p p"]:
    """Return the sum of squared influence values over patients or clusters, in NumPy or JAX."""
    values, counts = independent_units(influence, weights, cluster, centre=False)
    # Centring one factor is enough, and spares a copy of them all.
    counted = independent_units(values, counts, None, centre=centre)[0] * counts[None]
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
    sampled = 1 if trial.sampling_weights is None else trial.sampling_weights
    count = (by_cluster(trial.frequencies * sampled, trial.cluster) > 0).sum() - 1.0
    return count if is_traced(count) else float(count)


def extrapolation_cov(model: Equations, trial: Trial, data: Any, found: Influence) -> AnyArray:
    """Return the covariance of the errors that the data cannot settle, if the model counts any.

    A penalty P pulls the estimates by sensitivity P coefficients. Were the true coefficients
    drawn from its prior, that error would have the covariance sensitivity P sensitivity'.
    """
    precision, sd = model.penalty(data), model.allowance(found.report, trial)
    if precision is None and sd is None:
        return None
    moved = jax.tree.map(jnp.zeros_like, found.report)
    moved["effect"] += 0.0 if sd is None else sd
    if model.difference_of:  # The effect's interval comes from these two, so they must bear it.
        moved[model.difference_of[1]] -= moved["effect"]
    if {"uptake", "complier_effect"} <= moved.keys():
        moved["complier_effect"] = jax.jvp(complier_effect, (found.report,), (moved,))[1]
    cov = jnp.outer(flatten(moved), flatten(moved))
    return cov if precision is None else cov + found.sensitivity @ precision @ found.sensitivity.T


def jackknife(
    model: Any, trial: Trial, data: Any, root: Params, whole: Array, units: int, traced: bool
) -> tuple[Float[Array, "p p"], Array]:
    """Refit without each of `units` patients or clusters; return the covariance and a status.

    `whole` is the estimates from all of them.
    """
    weights, rows = trial.frequencies, len(trial.weights)

    def without(unit: Array) -> tuple[Array, Array, Array]:
        if trial.cluster is None:
            removed = jnp.where(jnp.arange(rows) == unit, jnp.minimum(weights, 1), 0)
            # A row of weight 3 is three patients, each left out in turn.
            count = weights[unit]
        else:
            removed = jnp.where(trial.cluster == unit, weights, 0)
            count = (jnp.sum(removed) > 0).astype(weights.dtype)
        rest = recounted(trial, weights - removed)
        given = model, prepared_anew(model, rest, data), rest.weights, root, rest
        estimates, found = point_estimates(*given, traced)
        # Leaving out a quarter of a patient has a quarter of the effect.
        share = jnp.minimum(count, 1)
        shift = where_finite(lambda moved, by: quotient(moved, by, 0), estimates - whole, share)
        return shift, count, found.status

    batch = min(units, batch_size(model.cost(rows)))
    shifts, counts, statuses = jax.lax.map(without, jnp.arange(units), batch_size=batch)
    # A parameter at infinity, such as a number needed to treat, must not spoil the others.
    known = jnp.all(jnp.isfinite(shifts), axis=0)
    total = jnp.sum(counts)
    failed = jnp.any((statuses != Status.OK) & (counts > 0))
    cov = (total - 1) / total * sandwich(jnp.where(known[None], shifts, 0).T, counts, None)
    cov = jnp.where(jnp.outer(known, known), cov, jnp.nan)
    return cov, first_failure((failed, Status.JACKKNIFE_FAILED))


def corrected(
    model: Equations, trial: Trial, root: Params, found: Influence, units: int
) -> tuple[Float[Array, "p p"], Array, Array]:
    """Return the covariance, the effect's degrees of freedom, and a status.

    This is the sandwich for small samples: corrected for leverage, with Satterthwaite's degrees of
    freedom. For least squares it is Bell and McCaffrey's (2002) method exactly. Their correction of
    a unit's residuals by (I - H)^-1/2 is the same as that of its scores by (I - L)^-1/2, where L is
    the unit's share of the equations' Jacobian, and in that form it suits any model (ours).

    Both take as a working model that y has independent noise of one variance. Where a leverage of
    1 hides part of the variance, the rest is scaled up to what that model expects.
    """
    rows, (flat, unravel) = trial.frequencies, ravel_pytree(root)
    shares = jnp.ones_like(rows) if trial.shares is None else trial.shares

    def scores(flat: Array, y: Array) -> Float[Array, "n q"]:
        data = model.prepare(unchecked(trial, y=y))
        in_weights = jax.jacrev(lambda w: model.total(unravel(flat), data, w))(trial.weights)
        return (in_weights * shares[None]).T

    def by_unit(values: Array) -> Array:
        if trial.cluster is None:
            return values
        return jax.ops.segment_sum(jnp.einsum("n,n...->n...", rows, values), trial.cluster, units)

    counts = rows if trial.cluster is None else 1.0 * (by_unit(jnp.ones_like(rows)) > 0)
    leverage = by_unit(jax.jacfwd(scores)(flat, trial.y)) @ found.inverse_bread[None]
    leverage = jnp.where(counts[:, None, None] > 0, leverage, 0)
    noise = jax.jvp(lambda y: scores(flat, y), (trial.y,), (jnp.ones_like(trial.y),))[1]
    spread = by_unit(noise[:, :, None] * noise[:, None, :])
    adjusted = jnp.einsum("pq,gqr->pgr", found.sensitivity, _inverse_root(leverage))
    expected, squares = jax.vmap(lambda b: _moments(b, leverage, spread, counts))(adjusted)
    whole = jnp.einsum("pq,gqr,pr,g->p", found.sensitivity, spread, found.sensitivity, counts)
    inflation = jnp.sqrt(jnp.maximum(1, quotient(whole, jnp.maximum(expected, 0), 1)))
    values = inflation[:, None] * jnp.einsum("pgq,gq->pg", adjusted, by_unit(found.scores.T))

    # What the report takes from the patients directly, such as a mean, is taken as each arm's mean.
    through_root = found.sensitivity @ found.scores
    direct = found.values - through_root
    direct -= (direct @ rows / jnp.sum(rows))[:, None]
    of_root = through_root[0] ** 2 @ rows * inflation[0] ** 2
    parts = [(of_root, quotient(squares[0], expected[0] ** 2, 0))]
    for arm in (~trial.treated, trial.treated):
        share = by_unit(arm * shares) / (arm @ trial.weights)
        rest = jnp.where(counts > 0, jnp.maximum(1 - share, _LEAST_SEEN), 1)
        values += by_unit((direct * arm[None]).T).T / jnp.sqrt(rest)[None]
        parts.append((direct[0] ** 2 @ (rows * arm), counts @ (share**2 / rest)))
    sizes, inverse_dfs = jnp.array(parts).T
    df = jnp.minimum(jnp.sum(sizes) ** 2 / (sizes**2 @ inverse_dfs), jnp.sum(counts) - 1)
    cov = (values * counts[None]) @ values.T
    hidden = (expected[0] < _LEAST_SEEN * whole[0]) | ~jnp.isfinite(cov[0, 0])
    return cov, jnp.nan_to_num(df, nan=1.0), first_failure((hidden, Status.TOO_FEW_UNITS))


def _inverse_root(leverage: Float[Array, "G q q"]) -> Float[Array, "G q q"]:
    """Return (I - L)^-1/2 by Newton-Schulz steps, with 0 along any leverage of 1."""
    identity = jnp.broadcast_to(jnp.eye(leverage.shape[1]), leverage.shape)

    def step(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        root, inverted = pair
        change = (3 * identity - inverted @ root) / 2
        return root @ change, change @ inverted

    root, inverted = jax.lax.fori_loop(0, _ITERATIONS, step, (identity - leverage, identity))
    return inverted @ root @ inverted


def _moments(b: Array, leverage: Array, spread: Array, counts: Array) -> tuple[Array, Array]:
    """Return tr M and tr M^2, where M is the working covariance of the units' corrected values.

    M is a diagonal plus P K P', so it is never formed.
    """
    a, c = jnp.einsum("gq,gqr->gr", b, leverage), jnp.einsum("gqr,gr->gq", spread, b)
    P, identity = jnp.concatenate([a, c], axis=1), jnp.eye(b.shape[1])
    K = jnp.block([[jnp.tensordot(counts, spread, 1), -identity], [-identity, 0 * identity]])
    diagonal, own = jnp.sum(b * c, axis=1), jnp.sum(P @ K * P, axis=1)
    low_rank = K @ (P.T * counts[None]) @ P
    squares = counts @ (diagonal * (diagonal + 2 * own)) + jnp.sum(low_rank * low_rank.T)
    return counts @ (diagonal + own), squares


def likely_widening(trial: Trial, further: list[Any], df: float | None) -> tuple[float, float]:
    """Return roughly how much wider the corrected interval is, and its degrees of freedom.

    This is cheap enough for every fit. It looks at the design alone, as that of a regression on
    the arm and the `further` columns.
    """
    counts, shares = trial.frequencies, 1 if trial.shares is None else trial.shares
    Z = np.column_stack([trial.treated, np.ones(len(counts)), *further])
    Z[:, 2:] -= np.average(Z[:, 2:], axis=0, weights=trial.analysis_weights)
    Z /= np.maximum(np.sqrt(trial.analysis_weights @ Z**2), 1e-300)
    inverted = np.linalg.inv((Z.T * trial.analysis_weights) @ Z + 1e-12 * np.eye(Z.shape[1]))
    pull = Z @ inverted[0] * shares
    sizes, moved = pull**2, Z * pull[:, None]
    if trial.cluster is not None:
        sums = [np.bincount(trial.cluster, counts * column) for column in (sizes, *moved.T)]
        sizes, moved, counts = sums[0], np.stack(sums[1:], axis=1), np.ones(len(sums[0]))
    hidden = np.sum(moved @ inverted * moved, axis=1)
    left = np.maximum(1 - quotient(hidden, sizes, 0), 1e-9)
    own_df = max(1.0, float((counts @ sizes) ** 2 / (counts @ (sizes**2 / left))))
    widening = np.sqrt(counts @ sizes / (counts @ (sizes * left)))
    # A series for t over z, since loading SciPy would take longer than the fit.
    rough = [1 + 1.21 / n + 1.44 / n**2 for n in (own_df, df or np.inf)]
    return float(widening * rough[0] / rough[1]), own_df
