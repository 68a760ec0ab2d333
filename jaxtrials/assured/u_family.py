"""The interface of u functions that scale themselves to the data, and the default one."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float


class Setting(NamedTuple):
    """What a family may adapt to.

    Attributes:
        needed: How many functions the model needs.
        spread: The standard deviation of x.
        sigma: The standard deviation of the noise in x, where it is known.
    """

    needed: int
    spread: Array
    sigma: Array | None


class Family(eqx.Module):
    """u functions of z, the distance from the cutoff, with u(0) = 0."""

    @abc.abstractmethod
    def functions(self, setting: Setting) -> Callable[[Array], Float[Array, " m"]]:
        """Return z -> at least `setting.needed` values."""


class Default(Family):
    """v, z v, z^2 v, ..., with v = 1 - exp(-z / h).

    h is sigma / sqrt(2) where sigma is known, and otherwise half the standard deviation of x.
    """

    def functions(self, setting: Setting) -> Callable[[Array], Float[Array, " m"]]:
        width = setting.spread / 2 if setting.sigma is None else setting.sigma / 2**0.5

        def u(z: Array) -> Array:
            rise = -jnp.expm1(-z / width)
            return jnp.stack([rise * (z / setting.spread) ** j for j in range(setting.needed)])

        return u
