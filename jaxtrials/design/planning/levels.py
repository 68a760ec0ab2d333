"""A distribution of true levels."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jaxtrials.data.arrays import AnyArray, as_numbers, is_traced
from jaxtrials.data.errors import InputError


class NormalMixture(eqx.Module):
    """A sampler `(key, n) -> levels` from the density sum_j weight_j N(mean_j, sd_j^2).

    Args:
        means, sds: One number each for a normal distribution, or one for each peak.
        weights: The peaks' relative sizes, equal by default.
        log: The mixture is that of the levels' logarithms, so the levels are positive.

    >>> import jax
    >>> two_peaks = NormalMixture(means=[125, 152], sds=[6, 8], weights=[0.6, 0.4])
    >>> round(float(two_peaks(jax.random.key(0), 50_000).mean()))
    136
    """

    means: AnyArray
    sds: AnyArray
    weights: AnyArray
    log: bool = eqx.field(static=True)

    def __init__(
        self,
        means: ArrayLike,
        sds: ArrayLike,
        weights: ArrayLike | None = None,
        *,
        log: bool = False,
    ) -> None:
        self.means, self.sds = _per_peak("means", means), _per_peak("sds", sds)
        equal = np.ones(len(self.means))
        self.weights = _per_peak("weights", equal if weights is None else weights)
        self.log = bool(log)
        if not len(self.means) == len(self.sds) == len(self.weights):
            raise InputError(
                f"There are {len(self.means)} means, {len(self.sds)} sds and {len(self.weights)} "
                "weights. Give one of each for every peak."
            )
        if not is_traced((self.sds, self.weights)) and (
            np.any(self.sds < 0) or np.any(self.weights <= 0)
        ):
            raise InputError("An sd is negative, or a weight is not positive. Correct it.")

    def __call__(self, key: Array, n: int) -> Float[Array, " n"]:
        levels = self._drawn(key, n)[1]
        return jnp.exp(levels) if self.log else levels

    def _log_chance(self, key: Array, n: int, *, held: bool) -> Float[Array, " n"]:
        """Return the log chance of each draw's peak and, if levels are `held`, of its level."""
        peak, levels = jax.lax.stop_gradient(self._drawn(key, n))
        means, sds = jnp.asarray(self.means)[peak], jnp.asarray(self.sds)[peak]
        of_peak = jnp.log(self.weights / jnp.sum(self.weights))[peak]
        return of_peak + jax.scipy.stats.norm.logpdf(levels, means, sds) if held else of_peak

    def _drawn(self, key: Array, n: int) -> tuple[Array, Float[Array, " n"]]:
        chooser, deviation = jax.random.normal(key, (2, n))
        edges = jax.scipy.special.ndtri(jnp.cumsum(self.weights)[:-1] / jnp.sum(self.weights))
        peak = jnp.sum(chooser[:, None] > edges[None], axis=1)
        return peak, jnp.asarray(self.means)[peak] + jnp.asarray(self.sds)[peak] * deviation


def _per_peak(name: str, values: ArrayLike) -> AnyArray:
    array = as_numbers(values, name, lambda _: "the list")
    if array.ndim > 1 or not array.size or not (is_traced(array) or np.isfinite(array).all()):
        raise InputError(f"{name} is {values!r}. Give a finite number for each peak.")
    return array.reshape(-1)
