"""Families of u functions whose parameters a search can move. All but the powers are ours."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtrials.assured.u.interface import Family, Functions, Setting, saturating
from jaxtrials.data.arrays import AnyArray, as_scalar, is_traced
from jaxtrials.data.errors import InputError, whole
from jaxtrials.data.value import replaced
from jaxtrials.engine.resampling.draws import seed_of

_MOST_POWERS = 16


class Powers(Family):
    """u_j(z) = z^p_j, as in Robbins and Zhang (1989), with z in units of the sd of x.

    Args:
        exponents: The p_j, which a search moves. Each is at least 1, since a smaller one has an
            infinite slope at the cutoff. By default 1, 2, ..., as many as the model needs.

    >>> import jaxtrials as jt
    >>> jt.NormalUV(u=jt.u.Powers((1, 2))).u.exponents.tolist()
    [1.0, 2.0]
    """

    kind: ClassVar[str] = "u_powers"

    # The default has room for any model's exponents, so that a search changes no shape. Those
    # that no search has set are 0.
    powers: AnyArray
    as_needed: bool = eqx.field(static=True)

    def __init__(self, exponents: Sequence[float] | float | None = None) -> None:
        self.as_needed = exponents is None
        if exponents is None:
            self.powers = np.zeros(_MOST_POWERS)
            return
        if is_traced(exponents):
            self.powers = jnp.ravel(jnp.asarray(exponents, float))
            return
        given = np.atleast_1d(np.asarray(exponents, object))
        self.powers = np.array([as_scalar(power, "An exponent") for power in given])
        if not len(given) or min(self.powers) < 1 or len(set(self.powers)) < len(given):
            raise InputError(
                f"exponents is {exponents!r}. Give different numbers of at least 1, such as (1, 2)."
            )

    @property
    def exponents(self) -> AnyArray:
        """Those that were given or found, or else None."""
        if not self.as_needed:
            return self.powers
        found = self.powers[self.powers >= 1]
        return found if len(found) else None

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "exponents" in state:  # As release 89a618f pickled it.
            state = state | {"as_needed": (given := state["exponents"]) is None}
            state["powers"] = np.zeros(_MOST_POWERS) if given is None else given
        super().__setstate__(state)

    def functions(self, setting: Setting) -> Functions:
        powers = self._exponents(setting)

        def u(z: Array) -> Array:
            t = z / setting.spread
            # At the cutoff the logarithm is of no use, and only these powers have derivatives
            # of the first three orders that are finite and not zero.
            on_cutoff = sum(jnp.where(powers == whole, t**whole, 0) for whole in (1, 2, 3))
            return jnp.where(t > 0, jnp.exp(powers * jnp.log(jnp.where(t > 0, t, 1))), on_cutoff)

        return u

    def pinned(self, setting: Setting) -> Self:
        powers = self._exponents(setting)
        explicit = jnp.asarray(self.powers).at[: len(powers)].set(powers)
        return replaced(super().pinned(setting), powers=explicit)

    def projected(self) -> Self:
        is_unset = self.as_needed & (self.powers == 0)
        return replaced(self, powers=jnp.where(is_unset, 0, jnp.maximum(self.powers, 1)))

    def _exponents(self, setting: Setting) -> Array:
        if not self.as_needed:
            return jnp.asarray(self.powers)
        if setting.needed > _MOST_POWERS:
            raise InputError(f"The model needs {setting.needed} powers. Give their exponents.")
        found = self.powers[: setting.needed]
        return jnp.where(found > 0.5, found, jnp.arange(1.0, setting.needed + 1))


class Saturating(Family):
    """v, z v, z^2 v, ..., with v = 1 - exp(-z / (stretch h)), as many as the model needs.

    h is sigma / sqrt(2) where sigma is known, and otherwise half the standard deviation of x.

    Args:
        stretch: A search moves its logarithm. At 1 this is the default u of `NormalUV`.

    >>> import jaxtrials as jt
    >>> float(jt.NormalUV(u=jt.u.Saturating()).u.log_stretch)
    0.0
    """

    kind: ClassVar[str] = "u_saturating"

    log_stretch: AnyArray

    def __init__(self, *, stretch: float = 1.0) -> None:
        stretch = as_scalar(stretch, "stretch", positive=True)
        self.log_stretch = jnp.log(stretch) if is_traced(stretch) else np.log(stretch)

    def functions(self, setting: Setting) -> Functions:
        width = setting.width * jnp.exp(self.log_stretch)
        return lambda z: saturating(z, width, setting)


class Spline(Family):
    """The default functions of `NormalUV`, with s(t) - s(0) added to the first.

    s is a cubic spline in t = z / (z + h), with h as in `Saturating`, so its knots crowd towards
    the cutoff and it is bounded beyond the data. It starts at zero. One free function is enough:
    to first order, the effect's estimate depends on a single combination of the functions.

    Args:
        pieces: The number of cubic pieces, of equal length in t.

    >>> import jaxtrials as jt
    >>> jt.NormalUV(u=jt.u.Spline(pieces=5)).u.coefficients.shape
    (7,)
    """

    kind: ClassVar[str] = "u_spline"

    coefficients: AnyArray

    def __init__(self, *, pieces: int = 10) -> None:
        self.coefficients = np.zeros(whole("pieces", pieces) + 2)

    def functions(self, setting: Setting) -> Functions:
        pieces = len(self.coefficients) - 2

        def spline(t: Array) -> Array:
            # Each coefficient is the height of a smooth step, which is a sum of B-splines. A
            # step changes the slope in one place only, and the variance is mostly in the slope.
            along = jnp.clip(t * pieces + 2 - jnp.arange(pieces + 2), 0, 3)
            cubes = [jnp.maximum(along - knot, 0) ** 3 for knot in range(3)]
            return (cubes[0] - 3 * cubes[1] + 3 * cubes[2]) @ self.coefficients * (2 / pieces)

        return _default_plus(lambda t: spline(t) / 6, setting)


class MLP(Family):
    """The default functions of `NormalUV`, with s(t) - s(0) added to the first.

    s is a network of tanh layers in t = z / (z + h), with h as in `Saturating`. Its last layer
    starts at zero.

    Args:
        width: The number of units in each hidden layer.
        depth: The number of hidden layers.
        key: Draws the starting weights; by default, `jax.random.key(0)`.

    >>> import jaxtrials as jt
    >>> jt.NormalUV(u=jt.u.MLP(width=4, depth=2)).u.output.tolist()
    [0.0, 0.0, 0.0, 0.0]
    """

    kind: ClassVar[str] = "u_mlp"

    hidden: tuple[tuple[AnyArray, AnyArray], ...]
    output: AnyArray

    def __init__(self, *, width: int = 12, depth: int = 1, key: Array | None = None) -> None:
        width, depth = whole("width", width), whole("depth", depth)
        if is_traced(key):
            raise InputError("MLP draws its starting weights at once. Make it outside jit or vmap.")
        rng = np.random.default_rng([0, 0] if key is None else seed_of(key))
        # The first layer's steps are spread over the range of t, so that every part can bend.
        slopes = rng.uniform(2, 5, width)
        centres = 2 * (np.arange(width) + rng.uniform(size=width)) / width - 1
        matrices = rng.normal(size=(depth - 1, width, width)) / width**0.5
        later = [(matrix, np.zeros(width)) for matrix in matrices]
        self.hidden = ((slopes[:, None], -slopes * centres), *later)
        self.output = np.zeros(width)

    def functions(self, setting: Setting) -> Functions:
        def network(t: Array) -> Array:
            units = (2 * t - 1)[None]
            for matrix, bias in self.hidden:
                units = jnp.tanh(jnp.sum(matrix * units[None], axis=1) + bias)
            return units @ self.output / len(self.output)

        return _default_plus(network, setting)


def _default_plus(change: Callable[[Array], Array], setting: Setting) -> Functions:
    first = jnp.arange(setting.needed) == 0

    def u(z: Array) -> Array:
        added = change(z / (z + setting.width)) - change(jnp.zeros_like(setting.width))
        # The two calls may round differently, and u(0) must be exactly 0. Its slope is kept.
        added -= jnp.where(z == 0, jax.lax.stop_gradient(added), 0)
        return saturating(z, setting.width, setting) + jnp.where(first, added, 0)

    return u
