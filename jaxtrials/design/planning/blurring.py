"""Allocation rules whose steps are blurred, so that the chance of an arm has a derivative."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtrials.data import AnyArray
from jaxtrials.data.allocation import Allocation, Band
from jaxtrials.design.planning.population import Column
from jaxtrials.engine import Model, traits_of

# In gaps between twentieths of x, which are a sixth of a normal x's sd. A wide blur steadies the
# derivatives, but a flexible curve would learn from it as from a band.
_BLUR = 0.9
_BLUR_FOR_FLEXIBLE_CURVE = 0.45
_SUBSAMPLE = 2048  # Enough patients to judge the spread of x, and few enough to sort quickly.


class BlurredCutoff(Allocation):
    """A cutoff whose probability rises over `width` on either side, or at once where that is 0."""

    width: AnyArray

    def __init__(self, rule: str, cutoff: AnyArray, width: AnyArray) -> None:
        self.rule = rule
        self.cutoff = cutoff
        self.width = width

    def probability(self, x: AnyArray) -> AnyArray:
        is_blurred = self.width > 0
        widths_beyond = self.sign * (x - self.cutoff) / jnp.where(is_blurred, self.width, 1)
        ramp = jnp.clip((widths_beyond + 1) / 2, 0, 1)
        smooth_step = ramp * ramp * (3 - 2 * ramp)
        return jnp.where(is_blurred, smooth_step, self.treats(x))


class BlurredBand(Band):
    """A band whose two edges are each a `BlurredCutoff`."""

    width: AnyArray

    def __init__(self, band: Band, width: AnyArray) -> None:
        super().__init__(rule=band.rule, near=band.near, cutoff=band.cutoff, share=band.share)
        self.width = width

    def moved_to(self, cutoff: float) -> Allocation:
        return BlurredCutoff(rule=self.rule, cutoff=cutoff, width=self.width)

    def probability(self, x: AnyArray) -> AnyArray:
        near_edge = BlurredCutoff(rule=f"at_or_{self.rule}", cutoff=self.near, width=self.width)
        far_edge = self.moved_to(self.cutoff)
        return self.share * near_edge.probability(x) + (1 - self.share) * far_edge.probability(x)


def blur_width(model: Model, x: Column) -> Array:
    """Return how far on either side of a cutoff to blur it. A discrete x is not blurred."""
    twentieths = jnp.quantile(x[:_SUBSAMPLE], np.arange(1, 20) / 20)
    typical_gap = jnp.median(jnp.diff(twentieths))
    blur = _BLUR_FOR_FLEXIBLE_CURVE if traits_of(model).flexible_curve else _BLUR
    return blur * jnp.where(is_discrete(x), 0, typical_gap)


def is_discrete(x: Column) -> Array:
    """Return whether most patients share their x with another, as counts do."""
    in_order = jnp.sort(x[:_SUBSAMPLE])
    ties = jnp.sum(jnp.diff(in_order) == 0)
    return 2 * ties > len(in_order)
