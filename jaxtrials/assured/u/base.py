"""The base class of u functions that scale themselves to the data and can be searched."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrials.data import AnyArray, InputError, Value, replaced
from jaxtrials.data.value import rebuilt
from jaxtrials.engine import Record
from jaxtrials.engine.encoding import encode_record
from jaxtrials.engine.runtime.functions import Function, as_vector
from jaxtrials.engine.runtime.user_code import is_user_defined

Functions = Callable[[Array], Float[Array, " m"]]

# Marks a scale that is not pinned. An optimiser may be given every leaf, so this is finite, and
# too far below 0 for its steps to make it positive.
_UNPINNED = np.float64(-1000)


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
        if self.sigma is None:
            return self.spread / 2
        return self.sigma / 2**0.5


def _as_scales(scales: Sequence[AnyArray | None] | None) -> tuple[AnyArray, ...]:
    """Return (spread, sigma) with a number for None, so that pinning keeps the tree structure."""
    if not scales:
        return _UNPINNED, _UNPINNED
    return tuple(_UNPINNED if scale is None else scale for scale in scales)


class Family(Record):
    """u functions of z, the distance from the cutoff, with u(0) = 0.

    For a family of your own, give it arrays as fields, which a search moves, and write `functions`.
    Its value at 0 is subtracted. It may have kinks, but no jump (Robbins and Zhang 1989, Eq 6-8).

    >>> import jax, jax.numpy as jnp, jaxtrials as jt
    >>> class Tanh(jt.u.Family):
    ...     log_rate: jax.Array
    ...
    ...     def functions(self, setting):
    ...         rate = jnp.exp(self.log_rate) / setting.width
    ...         powers = range(1, setting.needed + 1)
    ...         return lambda z: jnp.stack([jnp.tanh(rate * z) ** power for power in powers])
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
        u = self.functions(self._pinned_setting(setting))
        if is_user_defined(self):
            return Anchored(u=Function(u))
        return u

    def pinned(self, setting: Setting) -> Self:
        """Return the family with its scale fixed, and with every parameter explicit."""
        return replaced(self, scales=self._scales_in(setting))

    def projected(self) -> Self:
        """Return the nearest family whose parameters are allowed, after a step of a search."""
        return self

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
        """Return whether the class has a JSON `kind` of its own, and not just an inherited one."""
        return "kind" in vars(type(self))

    @classmethod
    def restored(cls, state: dict[str, Any]) -> Self:
        return rebuilt(cls, state)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Release 89a618f pickled None for a scale that was not pinned.
        scales = _as_scales(state.get("scales"))
        super().__setstate__(state | {"scales": scales})

    def _scales_in(self, setting: Setting) -> tuple[Array, Array]:
        """Return the pinned spread and sigma, or else the setting's. An unknown sigma is < 0."""
        pinned_spread, pinned_sigma = self.scales
        trial_spread, trial_sigma = _as_scales((setting.spread, setting.sigma))
        is_pinned = pinned_spread > 0
        spread = jnp.where(is_pinned, pinned_spread, trial_spread)
        sigma = jnp.where(is_pinned, pinned_sigma, trial_sigma)
        return spread, sigma

    def _pinned_setting(self, setting: Setting) -> Setting:
        """Return the setting with any pinned scales in place of the trial's."""
        spread, sigma = self._scales_in(setting)
        is_known = sigma > 0
        # The family may have been pinned without a sigma that this trial's model has.
        stand_in = 1 if setting.sigma is None else setting.sigma
        sigma = jnp.where(is_known, sigma, stand_in)
        return Setting(
            needed=setting.needed,
            spread=spread,
            sigma=None if setting.sigma is None else sigma,
            pinned_width=jnp.where(is_known, sigma / 2**0.5, spread / 2),
        )


class Anchored(Value):
    """A u minus its value at 0, so that u(0) stays 0 when a search moves a network's biases."""

    u: Callable[[Any], Any]

    def __call__(self, z: Array) -> Float[Array, " m"]:
        value = as_vector(self.u(z))
        at_cutoff = as_vector(self.u(jnp.zeros_like(z)))
        return value - at_cutoff
