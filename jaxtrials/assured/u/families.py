"""u functions that scale themselves to the data, and whose parameters a search can move.

All but the powers are ours.
"""

import abc
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrials.data import AnyArray, InputError, Trial, as_scalar, is_traced, whole
from jaxtrials.data.value import Value, rebuilt, replaced
from jaxtrials.engine import Compiled, Model, Params, Weights, quotient, seed_of
from jaxtrials.engine.encoding import encode_record
from jaxtrials.engine.records import Record
from jaxtrials.engine.runtime.functions import Function, as_vector
from jaxtrials.engine.runtime.programs import is_user_defined

Functions = Callable[[Array], Float[Array, " m"]]
# Finite, for an optimiser that is given every leaf, and too far below 0 for one to pin it.
_UNPINNED = np.float64(-1000)
_CELLS, _JUMP = 2048, 0.02  # A kink errs by about one over the first, as a share of u.
_MOST_POWERS = 16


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
        return Anchored(Function(u)) if is_user_defined(self) else u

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
        u = Saturating() if self.u is None else self.u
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


class Powers(Family, kind="u_powers"):
    """u_j(z) = z^p_j, as in Robbins and Zhang (1989), with z in units of the sd of x.

    Args:
        exponents: The p_j, which a search moves. Each is at least 1, since a smaller one has an
            infinite slope at the cutoff. By default 1, 2, ..., as many as the model needs.

    >>> import jaxtrials as jt
    >>> jt.NormalUV(u=jt.u.Powers((1, 2))).u.exponents.tolist()
    [1.0, 2.0]
    """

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
            remedy = "Give different numbers of at least 1, such as (1, 2)."
            raise InputError(f"exponents is {exponents!r}. {remedy}")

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
        return lambda z: saturating(z, width, setting)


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
            along = jnp.clip(t * pieces + 2 - jnp.arange(pieces + 2), 0, 3)
            cubes = [jnp.maximum(along - knot, 0) ** 3 for knot in range(3)]
            return (cubes[0] - 3 * cubes[1] + 3 * cubes[2]) @ self.coefficients * (2 / pieces)

        return _default_plus(lambda t: spline(t) / 6, setting)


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
