"""The designs that assure those who must be, and treat no more than may be."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrials.data import AnyArray
from jaxtrials.data.allocation import Allocation, Band, between

_EXTREME_CHANCE = 0.1  # A band that is more lopsided than this randomises in name only.
_MOST_TREATED = 0.95
_RANKS = np.linspace(0, 1, 201)
_MIDDLE_HALF = slice(50, 151)  # Of those ranks.


class Shares(NamedTuple):
    """A design, in shares of the patients counted from the assured end.

    Attributes:
        chance: The chance of the new treatment, for those who are randomised.
    """

    assured: AnyArray
    randomised: AnyArray
    chance: AnyArray


class DesignSpace(NamedTuple):
    """The designs that are allowed.

    Attributes:
        assured: The rule that says who must get the new treatment.
        least, most: The bounds on the share of patients who are treated.
        ranks, edges: Shares of the patients from the assured end, and the x at which each ends.
        has_band: Whether a design may randomise a band.
    """

    assured: Allocation
    least: AnyArray
    most: AnyArray
    ranks: AnyArray
    edges: AnyArray
    has_band: bool

    @classmethod
    def of(
        cls, x: np.ndarray, assured: Allocation, *, least: float, most: float, has_band: bool
    ) -> Self:
        """Return the designs for a population with this x, of which `assured` treats `least`."""
        # The cutoff itself is among the edges, so that no interpolation can cross it.
        other_ranks = _RANKS[abs(_RANKS - least) > 1e-3]
        ranks = np.sort(np.append(other_ranks, least))
        edges = np.quantile(x, 1 - ranks if assured.sign > 0 else ranks)
        edges[ranks == least] = assured.cutoff

        most = min(most, _MOST_TREATED)
        return cls(
            assured=assured,
            least=np.float64(least),
            most=np.float64(max(least, most)),
            ranks=ranks,
            edges=edges,
            has_band=has_band,
        )

    def shares(self, point: Float[Array, " 3"]) -> Shares:
        """Return the design at a point of the unit cube, whose faces are the constraints.

        The coordinates run from the least to the most allowed of the share treated, the share
        assured, and the chance within the band.
        """
        treated = _from_to(self.least, self.most, point[0])
        assured = _from_to(self.least, treated, point[1] if self.has_band else 1)

        chance_if_all_randomised = (treated - assured) / (1 - assured)
        least_chance = jnp.maximum(chance_if_all_randomised, _EXTREME_CHANCE)
        most_chance = jnp.maximum(1 - _EXTREME_CHANCE, least_chance)
        chance = _from_to(least_chance, most_chance, point[2])
        return Shares(assured=assured, randomised=(treated - assured) / chance, chance=chance)

    def cutoff(self, shares: Shares) -> Allocation:
        """Return the rule that treats those who are assured, and nobody else."""
        return self.assured.moved_to(self._edge_at(shares.assured))

    def band(self, shares: Shares) -> Allocation:
        """Return the design as a band on x."""
        far = self._edge_at(shares.assured)
        near = self._edge_at(shares.assured + shares.randomised)
        if self.assured.sign > 0:
            return between(near, far, new="above", share=shares.chance)
        return between(far, near, new="below", share=shares.chance)

    def rounded(self, rule: Allocation) -> Allocation:
        """Return a rule that can be written in a protocol, and treats no more than this one."""
        if isinstance(rule, Band):
            low = self._rounded_edge(rule.low)
            high = self._rounded_edge(rule.high)
            if low < high:
                thousandths = max(int(1000 * rule.share), 1)
                return between(low, high, new=rule.rule, share=thousandths / 1000)
        return self.assured.moved_to(self._rounded_edge(rule.cutoff))

    def _edge_at(self, rank: AnyArray) -> AnyArray:
        return jnp.interp(rank, self.ranks, self.edges)

    def _rounded_edge(self, x: AnyArray) -> float:
        """Round towards the treated side, but never past the cutoff of those who are assured."""
        interquartile_range = np.ptp(self.edges[_MIDDLE_HALF])
        digits = 2 - int(np.floor(np.log10(interquartile_range)))
        scale = 10.0**digits

        # Times the sign, the treated side is upwards.
        sign = self.assured.sign
        raised = round(float(np.ceil(sign * float(x) * scale)) / scale, digits)
        capped = min(raised, sign * float(self.assured.cutoff))
        return sign * capped + 0.0  # Adding zero turns -0.0 into 0.0.


def _from_to(start: AnyArray, end: AnyArray, fraction: AnyArray) -> AnyArray:
    return start + fraction * (end - start)
