"""The built-in families of u functions. All but the powers are ours."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrials.assured.u.base import Family, Functions, Setting
from jaxtrials.data import AnyArray, InputError, as_scalar, is_traced, replaced, whole
from jaxtrials.engine import seed_of

_MOST_POWERS = 16


class Powers(Family, kind="u_powers"):
    """u_j(z) = z^p_j, as in Robbins and Zhang (1989), with z in units of the sd of x.

    Args:
        exponents: The p_j, which a search moves. Each is at least 1, since a smaller one has an
            infinite slope at the cutoff. By default 1, 2, ..., as many as the model needs.

    >>> import jaxtrials as jt
    >>> jt.NormalUV(u=jt.u.Powers((1, 2))).u.exponents.tolist()
    [1.0, 2.0]
    """

    # By default `powers` has room for any model's exponents, so that a search changes no shape.
    # An entry is 0 until a search sets it.
    powers: AnyArray
    as_needed: bool = eqx.field(static=True)

    def __init__(self, exponents: Sequence[float] | float | None = None) -> None:
        self.as_needed = exponents is None
        if exponents is None:
            self.powers = np.zeros(_MOST_POWERS)
        elif is_traced(exponents):
            self.powers = jnp.ravel(jnp.asarray(exponents, float))
        else:
            self.powers = _checked_exponents(exponents)

    @property
    def exponents(self) -> AnyArray:
        """The exponents that were given or that a search found, or else None."""
        if not self.as_needed:
            return self.powers
        searched = self.powers[self.powers >= 1]
        return searched if len(searched) else None

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "exponents" in state:  # As release 89a618f pickled it.
            exponents = state["exponents"]
            powers = np.zeros(_MOST_POWERS) if exponents is None else exponents
            state = state | {"powers": powers, "as_needed": exponents is None}
        super().__setstate__(state)

    def functions(self, setting: Setting) -> Functions:
        powers = self._exponents(setting)

        def u(z: Array) -> Array:
            t = z / setting.spread
            is_positive = t > 0
            log_t = jnp.log(jnp.where(is_positive, t, 1))
            off_cutoff = jnp.exp(powers * log_t)
            # The logarithm fails at the cutoff. There only the powers 1, 2 and 3 have a first,
            # second or third derivative that is finite and not zero.
            on_cutoff = sum(jnp.where(powers == power, t**power, 0) for power in (1, 2, 3))
            return jnp.where(is_positive, off_cutoff, on_cutoff)

        return u

    def pinned(self, setting: Setting) -> Self:
        powers = self._exponents(setting)
        explicit = jnp.asarray(self.powers).at[: len(powers)].set(powers)
        return replaced(super().pinned(setting), powers=explicit)

    def projected(self) -> Self:
        is_unset = self.as_needed & (self.powers == 0)
        allowed = jnp.maximum(self.powers, 1)
        return replaced(self, powers=jnp.where(is_unset, 0, allowed))

    def _exponents(self, setting: Setting) -> Array:
        if not self.as_needed:
            return jnp.asarray(self.powers)
        if setting.needed > _MOST_POWERS:
            raise InputError(f"The model needs {setting.needed} powers. Give their exponents.")
        searched = self.powers[: setting.needed]
        is_set = searched > 0.5
        defaults = jnp.arange(1.0, setting.needed + 1)
        return jnp.where(is_set, searched, defaults)


def _checked_exponents(exponents: Sequence[float] | float) -> np.ndarray:
    """Return the exponents as a vector, or raise unless they are distinct and at least 1."""
    given = np.atleast_1d(np.asarray(exponents, object))
    powers = np.array([as_scalar(power, "An exponent") for power in given])
    if len(powers) == 0 or min(powers) < 1 or len(set(powers)) < len(powers):
        raise InputError(
            f"exponents is {exponents!r}. Give different numbers of at least 1, such as (1, 2)."
        )
    return powers


class Saturating(Family, kind="u_saturating"):
    """v, z v, z^2 v, ..., with v = 1 - exp(-z / (stretch h)), as many as the model needs.

    h is sigma / sqrt(2) where sigma is known, and otherwise half the standard deviation of x.

    Args:
        stretch: A search moves its logarithm. At 1 this is the default u of `NormalUV`.

    >>> import jaxtrials as jt
    >>> float(jt.NormalUV(u=jt.u.Saturating()).u.log_stretch)
    0.0
    """

    log_stretch: AnyArray

    def __init__(self, *, stretch: float = 1.0) -> None:
        stretch = as_scalar(stretch, "stretch", positive=True)
        self.log_stretch = jnp.log(stretch) if is_traced(stretch) else np.log(stretch)

    def functions(self, setting: Setting) -> Functions:
        width = setting.width * jnp.exp(self.log_stretch)
        return lambda z: _saturating(z, width, setting)


class Spline(Family, kind="u_spline"):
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

    coefficients: AnyArray

    def __init__(self, *, pieces: int = 10) -> None:
        self.coefficients = np.zeros(whole("pieces", pieces) + 2)

    def functions(self, setting: Setting) -> Functions:
        pieces = len(self.coefficients) - 2

        def spline(t: Array) -> Array:
            # Each coefficient is the height of a smooth step, which is a sum of B-splines. A
            # step changes the slope in one place only, and the variance is mostly in the slope.
            into_step = jnp.clip(t * pieces + 2 - jnp.arange(pieces + 2), 0, 3)
            cubes = [jnp.maximum(into_step - knot, 0) ** 3 for knot in range(3)]
            steps = cubes[0] - 3 * cubes[1] + 3 * cubes[2]  # Each rises from 0 to 6.
            return steps @ self.coefficients * (2 / pieces) / 6

        return _default_plus(spline, setting)


class MLP(Family, kind="u_mlp"):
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

    hidden: tuple[tuple[AnyArray, AnyArray], ...]
    output: AnyArray

    def __init__(self, *, width: int = 12, depth: int = 1, key: Array | None = None) -> None:
        width = whole("width", width)
        depth = whole("depth", depth)
        if is_traced(key):
            raise InputError("MLP draws its starting weights at once. Make it outside jit or vmap.")
        seed = [0, 0] if key is None else seed_of(key)
        rng = np.random.default_rng(seed)

        # The first layer's steps are spread over the range of t, so that every part can bend.
        slopes = rng.uniform(2, 5, width)
        centres = 2 * (np.arange(width) + rng.uniform(size=width)) / width - 1
        first_layer = (slopes[:, None], -slopes * centres)

        matrices = rng.normal(size=(depth - 1, width, width)) / width**0.5
        later_layers = [(matrix, np.zeros(width)) for matrix in matrices]

        self.hidden = (first_layer, *later_layers)
        self.output = np.zeros(width)

    def functions(self, setting: Setting) -> Functions:
        def network(t: Array) -> Array:
            units = (2 * t - 1)[None]
            for matrix, bias in self.hidden:
                units = jnp.tanh(jnp.sum(matrix * units[None], axis=1) + bias)
            return units @ self.output / len(self.output)

        return _default_plus(network, setting)


def _saturating(z: Array, width: Array, setting: Setting) -> Float[Array, " m"]:
    """Return v, z v, z^2 v, ..., with v = 1 - exp(-z / width) and z in units of the spread."""
    v = -jnp.expm1(-z / width)
    return jnp.stack([v * (z / setting.spread) ** power for power in range(setting.needed)])


def _default_plus(s: Callable[[Array], Array], setting: Setting) -> Functions:
    """Return the default functions, with s(t) - s(0) added to the first, for t = z / (z + h)."""
    is_first = jnp.arange(setting.needed) == 0

    def u(z: Array) -> Array:
        t = z / (z + setting.width)
        added = s(t) - s(jnp.zeros_like(setting.width))
        # The two calls may round differently, and u(0) must be exactly 0. Its slope is kept.
        added -= jnp.where(z == 0, jax.lax.stop_gradient(added), 0)
        return _saturating(z, setting.width, setting) + jnp.where(is_first, added, 0)

    return u
