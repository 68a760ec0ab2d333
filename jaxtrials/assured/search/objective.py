"""What a search minimises: the effect's estimated variance, and the roughness of its change."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxtrials.assured.u.interface import Family, UModel
from jaxtrials.data.trial import Trial
from jaxtrials.data.value import replaced
from jaxtrials.engine.estimate import find_root
from jaxtrials.engine.model import Weights
from jaxtrials.engine.numerics.layout import Params
from jaxtrials.engine.numerics.linalg import inverse
from jaxtrials.engine.variance import sandwich

_GRID = 41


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

    def model_at(self, parameters: Any) -> UModel:
        """Return the model whose u has these parameters."""
        return replaced(self.model, u=with_parameters(self.model.u, parameters))

    def judge(self, model: UModel, data: Any, weights: Weights) -> tuple[Array, Float[Array, " z"]]:
        """Return the log of n Var(effect) among the weighted patients, and u along `z`.

        The variance is the sandwich. u is the one combination of the functions that it rests on.
        """
        row = inverse(self.jacobian(model, data, weights))[0]
        influence = jax.grad(lambda w: row @ model.total(self.root, data, w))(weights)
        variance = sandwich(influence[None], weights, self.trial.cluster)[0, 0]
        mix = -row[:-1] @ model.combination(self.root, data, weights) / row[-1]
        u = jax.vmap(model.u_of_distance(self.trial))(self.z) @ mix
        return jnp.log(jnp.sum(weights) * variance), u

    def jacobian(self, model: UModel, data: Any, weights: Weights) -> Float[Array, "p p"]:
        """Return the slopes of the equations' sums, in the effect first and then the others."""
        others, unravel = ravel_pytree({k: v for k, v in self.root.items() if k != "effect"})

        def total(flat: Array) -> Array:
            return model.total(unravel(flat[1:]) | {"effect": flat[0]}, data, weights)

        return jax.jacfwd(total)(jnp.append(self.root["effect"], others))


def objective_for(model: UModel, trial: Trial) -> Objective:
    """Pin the model's u to the trial, which has explicit weights, and make the pilot fit."""
    setting = model.setting(trial)
    if isinstance(model.u, Family):
        model = replaced(model, u=model.u.pinned(setting))
    root, status = find_root(model, model.prepare(trial), trial.weights, None, differentiable=False)
    # The grid is even in z / (z + spread), so it is finest at the cutoff, where u bends most.
    farthest = jnp.max(jnp.where(trial.weights > 0, model.distance(trial), 0))
    t = jnp.linspace(0, 1, _GRID) * farthest / (farthest + setting.spread)
    return Objective(model, trial, root, status, setting.spread * t / (1 - t))


def roughness(u: Float[Array, " grid"], start: Float[Array, " grid"]) -> Array:
    """Return the mean squared second derivative of the change in u, free of all units."""
    bend = jnp.diff(u - start, 2) * (_GRID - 1) ** 2
    return jnp.mean(bend**2) / jnp.mean(start**2)


def with_parameters(u: Any, parameters: Any) -> Any:
    """Return u with other parameters, and with its own scales."""
    return eqx.combine(parameters, u)


def _without_scales(u: Any) -> Any:
    return replaced(u, scales=None) if isinstance(u, Family) else u
