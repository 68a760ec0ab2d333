"""The interface of u functions that scale themselves to the data, and the default one."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrials.data.arrays import AnyArray
from jaxtrials.data.errors import InputError
from jaxtrials.data.trial import Trial
from jaxtrials.data.value import Value, rebuilt, replaced
from jaxtrials.engine.crossing import Compiled
from jaxtrials.engine.equations import Params, Weights
from jaxtrials.engine.model import Model
from jaxtrials.engine.numerics.algebra import quotient
from jaxtrials.engine.records import Record, encode_record
from jaxtrials.engine.runtime.functions import Function, as_vector
from jaxtrials.engine.runtime.programs import is_own

Functions = Callable[[Array], Float[Array, " m"]]
# Finite, for an optimiser that is given every leaf, and too far below 0 for one to pin it.
_UNPINNED = np.float64(-1000)
_CELLS, _JUMP = 2048, 0.02  # A kink errs by about one over the first, as a share of u.


class Setting(NamedTuple):
    """What a family may adapt to.

    Attributes:
        needed: How many functions the model needs.
        spread: The standard deviation of x.
        sigma: The standard deviation of the noise in x, where it is known.
        pinned_width: `width`, where a search has fixed it.
    """

    needed: int
    spread: Array
    sigma: Array | None
    pinned_width: Array | None = None

    @property
    def width(self) -> Array:
        """The distance over which the default u rises."""
        if self.pinned_width is not None:
            return self.pinned_width
        return self.spread / 2 if self.sigma is None else self.sigma / 2**0.5


def _as_scales(scales: Any) -> tuple[AnyArray, ...]:
    """Return (spread, sigma) with a number for None, so that a search changes no structure."""
    return tuple(_UNPINNED if s is None else s for s in scales or (None, None))


class Family(Record):
    """u functions of z, the distance from the cutoff, with u(0) = 0.

    For a family of your own, give it arrays as fields, which a search moves, and write `functions`.
    Its value at 0 is taken off. It may have kinks, but no jump (Robbins and Zhang 1989, Eq 6-8).

    >>> import jax, jax.numpy as jnp, jaxtrials as jt
    >>> class Tanh(jt.u.Family):
    ...     log_rate: jax.Array
    ...
    ...     def functions(self, setting):
    ...         rate, powers = jnp.exp(self.log_rate) / setting.width, range(setting.needed)
    ...         return lambda z: jnp.stack([jnp.tanh(rate * z) ** (j + 1) for j in powers])
    >>> model = jt.NormalUV(u=Tanh(jnp.zeros(())))

    Attributes:
        scales: Negative while the family takes its scale from each trial. A search pins the
            spread and sigma here, so that what it found is the same function of z on any data.
    """

    scales: Any = eqx.field(default=None, kw_only=True, converter=_as_scales)

    @abc.abstractmethod
    def functions(self, setting: Setting) -> Functions:
        """Return z -> at least `setting.needed` values."""

    def scaled_to(self, setting: Setting) -> Functions:
        """Return the functions, on the pinned scale if there is one."""
        spread, sigma = self._scales_in(setting)
        is_known = sigma > 0
        sigma = jnp.where(is_known, sigma, 1 if setting.sigma is None else setting.sigma)
        width = jnp.where(is_known, sigma / 2**0.5, spread / 2)
        known = None if setting.sigma is None else sigma
        u = self.functions(Setting(setting.needed, spread, known, width))
        return Anchored(Function(u)) if is_own(self) else u

    def pinned(self, setting: Setting) -> Self:
        """Return the family with its scale fixed, and with every parameter explicit."""
        return replaced(self, scales=self._scales_in(setting))

    def to_json(self) -> str:
        """Return the family as JSON, which `jaxtrials.from_json` reads back exactly.

        >>> import jaxtrials as jt
        >>> jt.from_json(jt.u.Powers((1, 2.5)).to_json()).exponents.tolist()
        [1.0, 2.5]
        """
        if not self.is_storable():
            raise InputError(
                f"{type(self).__name__} is not one of the families in jaxtrials.u, so JSON could "
                "not bring it back. Use pickle, or equinox.tree_serialise_leaves."
            )
        return encode_record(self)

    def is_storable(self) -> bool:
        """Return whether JSON knows this very class."""
        return "kind" in vars(type(self))

    @classmethod
    def restored(cls, state: dict[str, Any]) -> Any:
        return rebuilt(cls, state)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Release 89a618f pickled None for a scale that was not pinned.
        super().__setstate__(state | {"scales": _as_scales(state.get("scales"))})

    def _scales_in(self, setting: Setting) -> tuple[Array, ...]:
        pairs = zip(self.scales, _as_scales((setting.spread, setting.sigma)), strict=True)
        return tuple(jnp.where(self.scales[0] > 0, *pair) for pair in pairs)

    def projected(self) -> Self:
        """Return the nearest family whose parameters are allowed, after a step of a search."""
        return self


class Anchored(Value):
    """A u less its value at 0, so that a search may move a network's biases."""

    u: Any

    def __call__(self, z: Array) -> Float[Array, " m"]:
        return as_vector(self.u(z)) - as_vector(self.u(jnp.zeros_like(z)))


def has_jump(u: Functions, typical: Array, farthest: Array) -> Array:
    """Return whether u differs from the integral of its slope, from the cutoff to `farthest`."""
    t = np.linspace(0, 1, _CELLS + 1) ** 2 * farthest / (farthest + typical)
    z = typical * t / (1 - t)  # Finest near the cutoff, however far the farthest patient lies.
    values, middles = jax.vmap(u)(z), (z[1:] + z[:-1]) / 2
    rises = jax.jvp(jax.vmap(u), (middles,), (jnp.diff(z),))[1]
    sizes = abs(values[1:]) + jnp.mean(abs(values), axis=0, keepdims=True)
    errors = jnp.cumsum(quotient(jnp.diff(values, axis=0) - rises, sizes, 0), axis=0)
    return jnp.any(abs(errors) > _JUMP)


class Default(Family):
    """v, z v, z^2 v, ..., with v = 1 - exp(-z / h).

    h is sigma / sqrt(2) where sigma is known, and otherwise half the standard deviation of x.
    """

    def functions(self, setting: Setting) -> Functions:
        return lambda z: saturating(z, setting.width, setting)


def saturating(z: Array, width: Array, setting: Setting) -> Float[Array, " m"]:
    """Return v, z v, z^2 v, ..., with v = 1 - exp(-z / width) and z in units of the spread."""
    rise = -jnp.expm1(-z / width)
    return jnp.stack([rise * (z / setting.spread) ** j for j in range(setting.needed)])


class UModel(Model):
    """A model whose u is a free choice. Its equations are linear in u, with the effect's last."""

    u: eqx.AbstractVar[Any]
    u_columns: ClassVar[tuple[str, ...]]
    """The fields of the prepared data that are linear in u, with a column for each function."""

    @abc.abstractmethod
    def distance(self, trial: Trial) -> Float[Array, " n"]:
        """Return each patient's z, which is positive within the standard side."""

    @abc.abstractmethod
    def setting(self, trial: Trial) -> Setting:
        """Return what a family adapts to in this trial."""

    def u_of_distance(self, trial: Trial) -> Functions:
        """Return z -> the vector of u values, scaled to this trial where u is a family."""
        u = Default() if self.u is None else self.u
        if isinstance(u, Family):
            return u.scaled_to(self.setting(trial))
        return lambda z: as_vector(u(z))

    def with_parameters(self, parameters: Any) -> Self:
        """Return the model whose u has these parameters, and its own scales."""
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
    present = ~trial.treated & (trial.weights > 0)
    z = jnp.linspace(0, 1, 200) * jnp.max(jnp.where(present, model.distance(trial), 0))
    return z, jax.vmap(model.u_of_distance(trial))(z)
