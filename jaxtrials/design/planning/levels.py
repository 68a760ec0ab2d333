"""A distribution for the patients' true levels."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from jaxtrials.data import InputError
from jaxtrials.data.arrays import AnyArray, as_numbers, is_traced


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
        self.means = _per_peak("means", means)
        self.sds = _per_peak("sds", sds)
        if weights is None:
            weights = np.ones(len(self.means))
        self.weights = _per_peak("weights", weights)
        self.log = bool(log)

        if not len(self.means) == len(self.sds) == len(self.weights):
            raise InputError(
                f"There are {len(self.means)} means, {len(self.sds)} sds and {len(self.weights)} "
                "weights. Give one of each for every peak."
            )
        is_concrete = not is_traced((self.sds, self.weights))
        if is_concrete and (np.any(self.sds < 0) or np.any(self.weights <= 0)):
            raise InputError("An sd is negative, or a weight is not positive. Correct it.")

    def __call__(self, key: Array, n: int) -> Float[Array, " n"]:
        _, levels = self._peaks_and_levels(key, n)
        return jnp.exp(levels) if self.log else levels

    def _log_chance_of_peaks(self, key: Array, n: int) -> Float[Array, " n"]:
        """Return the log probability of the peak from which each level was drawn."""
        peaks, _ = jax.lax.stop_gradient(self._peaks_and_levels(key, n))
        return jnp.log(self.weights / jnp.sum(self.weights))[peaks]

    def _log_density_given_peaks(self, key: Array, n: int) -> Float[Array, " n"]:
        """Return the log density of each level within its peak, with the draws held constant."""
        peaks, levels = jax.lax.stop_gradient(self._peaks_and_levels(key, n))
        means = jnp.asarray(self.means)[peaks]
        sds = jnp.asarray(self.sds)[peaks]
        return jax.scipy.stats.norm.logpdf(levels, means, sds)

    def _peaks_and_levels(self, key: Array, n: int) -> tuple[Int[Array, " n"], Float[Array, " n"]]:
        """Draw each patient's peak and level. With `log`, the level is a logarithm."""
        for_peak, deviations = jax.random.normal(key, (2, n))
        cumulative_shares = jnp.cumsum(self.weights)[:-1] / jnp.sum(self.weights)
        thresholds = jax.scipy.special.ndtri(cumulative_shares)
        peaks = jnp.sum(for_peak[:, None] > thresholds[None], axis=1)

        means = jnp.asarray(self.means)[peaks]
        sds = jnp.asarray(self.sds)[peaks]
        return peaks, means + sds * deviations


def _per_peak(name: str, values: ArrayLike) -> AnyArray:
    """Return one finite number for each peak, as a vector."""
    array = as_numbers(values, name, lambda _: "the list")
    is_finite = is_traced(array) or np.isfinite(array).all()
    if array.ndim > 1 or array.size == 0 or not is_finite:
        raise InputError(f"{name} is {values!r}. Give a finite number for each peak.")
    return array.reshape(-1)
