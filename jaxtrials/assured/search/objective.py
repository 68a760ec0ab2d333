"""What a search minimises, and the parts into which it deals the patients."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, UInt32

from jaxtrials.assured.u.interface import Family, UModel
from jaxtrials.data.trial import Trial, unchecked
from jaxtrials.data.value import replaced
from jaxtrials.engine.equations import Params, Weights
from jaxtrials.engine.influence import find_root, influence
from jaxtrials.engine.resampling.draws import words
from jaxtrials.engine.variance import sandwich

_GRID = 41
_DRAWS = 16


class Objective(NamedTuple):
    """A model with its starting u pinned, a trial, and the pilot fit of the one to the other.

    The parameters stay at the pilot's `root` while u moves. Any u estimates the same ones, so
    that costs nothing in large trials, and the search cannot gain by moving them.
    """

    model: UModel
    trial: Trial
    root: Params
    status: Array
    z: Float[Array, " grid"]

    @property
    def start(self) -> Any:
        """The parameters of the starting u."""
        return eqx.filter(_without_scales(self.model.u), eqx.is_inexact_array)

    def judge(self, model: UModel, data: Any, weights: Weights) -> tuple[Array, Float[Array, " z"]]:
        """Return the log of n Var(effect) among the weighted patients, and u along `z`.

        The variance is the sandwich. u is the one combination of the functions that it rests on.
        """
        trial = unchecked(self.trial, weights=weights, counts=None)
        found = influence(model, trial, self.root, data, hold=True)
        variance = sandwich(found.values[:1], weights, trial.cluster)[0, 0]
        row = found.sensitivity[0]
        mix = -row[:-1] @ model.combination(self.root, data, weights) / row[-1]
        u = jax.vmap(model.u_of_distance(self.trial))(self.z) @ mix
        return jnp.log(jnp.sum(weights) * variance), u


def objective_for(model: UModel, trial: Trial) -> Objective:
    """Pin the model's u to the trial, which has explicit weights, and make the pilot fit."""
    setting = model.setting(trial)
    if isinstance(model.u, Family):
        model = replaced(model, u=model.u.pinned(setting))
    root, status = find_root(model, model.prepare(trial), trial.weights, None, traced=False)
    # The grid is even in z / (z + spread), so it is finest at the cutoff, where u bends most.
    farthest = jnp.max(jnp.where(trial.weights > 0, model.distance(trial), 0))
    t = jnp.linspace(0, 1, _GRID) * farthest / (farthest + setting.spread)
    return Objective(model, trial, root, status, setting.spread * t / (1 - t))


def roughness(u: Float[Array, " grid"], start: Float[Array, " grid"]) -> Array:
    """Return the mean squared second derivative of the change in u, free of all units."""
    bend = jnp.diff(u - start, 2) * (_GRID - 1) ** 2
    return jnp.mean(bend**2) / jnp.mean(start**2)


def _without_scales(u: Any) -> Any:
    return replaced(u, scales=None) if isinstance(u, Family) else u


def deal(trial: Trial, seed: UInt32[Array, " 2"], parts: int) -> Float[Array, "parts n"]:
    """Return the share of each row's patients in each part.

    Each patient, or each cluster, gets an independent draw, found by rank. Identical patients
    are dealt one by one and their rows share the outcome. To keep them together would make the
    part a function of x, which biases the u,v identities where x is a count or is rounded.
    """
    rows, weights = len(trial.y), trial.weights
    group = _distinct(trial) if trial.cluster is None else trial.cluster
    size = jax.ops.segment_sum(weights, group, rows)
    rank = jnp.maximum(jnp.cumsum(size > 0) - 1, 0)[group]
    patients = jnp.where((size > 0) & (trial.cluster is None), size, 1)[group]

    bits = words(seed, _DRAWS * rank[:, None] + jnp.arange(_DRAWS)[None])
    drawn = (bits % parts)[None] == jnp.arange(parts, dtype=bits.dtype)[:, None, None]
    counted = jnp.clip(patients[:, None] - jnp.arange(_DRAWS)[None], 0, 1)
    dealt = jnp.minimum(patients, _DRAWS)
    shares = jnp.sum(drawn * counted[None], axis=2) / dealt[None]
    # A larger group takes its first draws, shrunk to the variance of dealing all its patients.
    shrink = jnp.sqrt(dealt / patients)[None]
    return shrink * shares + (1 - shrink) / parts


def _distinct(trial: Trial) -> Array:
    """Number the distinct pairs (x, y), from the far end of the standard side."""
    x, y = trial.allocation.sign * trial.x, trial.allocation.sign * trial.y
    x, y, order = jax.lax.sort((x, y, jnp.arange(len(x))), num_keys=2)
    is_new = jnp.append(False, (x[1:] != x[:-1]) | (y[1:] != y[:-1]))
    return jnp.zeros_like(order).at[order].set(jnp.cumsum(is_new, dtype=order.dtype))
