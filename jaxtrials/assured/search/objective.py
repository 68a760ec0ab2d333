"""What a search minimises: the variance of the effect, and a penalty on a rough u."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxtrials.assured.u.base import Family
from jaxtrials.assured.u.model import UModel
from jaxtrials.data import Trial, replaced, unchecked
from jaxtrials.engine import Params, Weights, sandwich
from jaxtrials.engine.adapter.binding import as_problem
from jaxtrials.engine.influence import influence
from jaxtrials.engine.roots import find_root

_GRID_POINTS = 41


class Objective(NamedTuple):
    """A model with its starting u pinned, a trial, and the pilot fit of that model to that trial.

    The model's parameters stay at the pilot's while u moves. Every u estimates the same ones, so
    that costs nothing in large trials, and the search cannot gain by moving them.

    Attributes:
        root, status: The solution of the pilot fit's equations, and whether it was found.
        z: The distances from the cutoff at which u is reported and its roughness is measured.
    """

    model: UModel
    trial: Trial
    root: Params
    status: Array
    z: Float[Array, " grid"]

    @property
    def starting_parameters(self) -> PyTree:
        """The arrays of the starting u that a search may move, which exclude its scales."""
        u = self.model.u
        if isinstance(u, Family):
            u = replaced(u, scales=None)
        return eqx.filter(u, eqx.is_inexact_array)

    def evaluate(
        self, model: UModel, data: Any, weights: Weights
    ) -> tuple[Array, Float[Array, " grid"]]:
        """Return the log of n Var(effect) among the weighted patients, and u along `z`.

        The variance is the sandwich. u is the one combination of the model's functions on which
        the effect depends, to first order.
        """
        trial = unchecked(self.trial, weights=weights, counts=None)
        problem = replaced(as_problem(model, trial), nuisance="fixed")
        influences = influence(problem, trial, self.root, data)

        # The effect is the first estimate, and its equation is the last.
        variance = sandwich(influences.values[:1], weights, trial.cluster)[0, 0]
        loss = jnp.log(jnp.sum(weights) * variance)

        sensitivity = influences.sensitivity[0]
        combination = model.combination(self.root, data, weights)
        coefficients = -sensitivity[:-1] @ combination / sensitivity[-1]
        functions = jax.vmap(model.u_of_distance(self.trial))(self.z)
        return loss, functions @ coefficients


def objective_for(model: UModel, trial: Trial) -> Objective:
    """Pin the model's u to the trial, which has explicit weights, and make the pilot fit."""
    setting = model.setting(trial)
    if isinstance(model.u, Family):
        model = replaced(model, u=model.u.pinned(setting))

    problem = as_problem(model, trial)
    root, status = find_root(problem, model.prepare(trial), trial.weights)

    # The grid is even in t = z / (z + spread), so it is finest at the cutoff, where u bends most.
    farthest = jnp.max(jnp.where(trial.weights > 0, model.distance(trial), 0))
    t = jnp.linspace(0, 1, _GRID_POINTS) * farthest / (farthest + setting.spread)
    z = setting.spread * t / (1 - t)
    return Objective(model=model, trial=trial, root=root, status=status, z=z)


def roughness(u: Float[Array, " grid"], starting_u: Float[Array, " grid"]) -> Array:
    """Return the mean squared second derivative of the change in u, free of all units."""
    second_derivative = jnp.diff(u - starting_u, n=2) * (_GRID_POINTS - 1) ** 2
    return jnp.mean(second_derivative**2) / jnp.mean(starting_u**2)
