"""The base class of models whose u is a free choice."""

import abc
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxtrials.assured.u.base import Family, Functions, Setting
from jaxtrials.assured.u.built_in import Saturating
from jaxtrials.data import AnyArray, InputError, Trial, replaced
from jaxtrials.engine import Compiled, Model, Params, Weights
from jaxtrials.engine.runtime.functions import as_vector

_PLOTTED_POINTS = 200


class UModel(Model):
    """A model whose u is a free choice. Its equations are linear in u, with the effect's last."""

    u: eqx.AbstractVar[Any]
    u_columns: ClassVar[tuple[str, ...]]
    """The fields of the prepared data that are linear in u, with a column for each function."""

    @abc.abstractmethod
    def distance(self, trial: Trial) -> Float[Array, " n"]:
        """Return each patient's z, the argument of u, which is positive on the standard side.

        For a measurement it is `-trial.distance`. For a count it is taken from the nearest count
        that is treated.
        """

    @abc.abstractmethod
    def setting(self, trial: Trial) -> Setting:
        """Return what a family adapts to in this trial."""

    def u_of_distance(self, trial: Trial) -> Functions:
        """Return z -> the vector of u values, scaled to this trial where u is a family."""
        u = Saturating() if self.u is None else self.u
        if isinstance(u, Family):
            return u.scaled_to(self.setting(trial))
        return lambda z: as_vector(u(z))

    def with_parameters(self, parameters: PyTree) -> Self:
        """Return the model with these parameters in its u, whose scales are kept."""
        return replaced(self, u=eqx.combine(parameters, self.u))

    def is_sound(self, data: Any) -> AnyArray:
        """Return whether u, in the prepared data, is one for which the model's identity holds."""
        return np.True_

    def combination(self, params: Params, data: Any, weights: Weights) -> Float[Array, "k m"]:
        """Return the matrix that turns the m functions' equations into the k that are solved."""
        return jnp.eye(data.u.shape[1])


def along_standard_side(model: Model, trial: Trial) -> tuple[AnyArray, AnyArray]:
    """Return distances from the cutoff out to the farthest standard patient, and u at each."""
    if not isinstance(model, UModel):
        raise InputError(
            f"{type(model).__name__} has no single set of u functions. Give a fit of NormalUV "
            "or PoissonUV, or a search."
        )
    return _along_standard_side(model, trial)


@Compiled
def _along_standard_side(model: UModel, trial: Trial) -> tuple[Array, Array]:
    is_standard = ~trial.treated & (trial.weights > 0)
    farthest = jnp.max(jnp.where(is_standard, model.distance(trial), 0))
    z = jnp.linspace(0, 1, _PLOTTED_POINTS) * farthest
    u = model.u_of_distance(trial)
    return z, jax.vmap(u)(z)
