"""Minimisation: the scheme that balances the arms at every level of several factors."""

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from types import ModuleType

import numpy as np

from jaxtrials.data import AnyArray
from jaxtrials.data.errors import InputError, listing, ordered, whole
from jaxtrials.design.randomisation.base_scheme import ARMS, Ratio, Scheme
from jaxtrials.design.randomisation.coin import coin_probability, exact_fraction, favour_lowest
from jaxtrials.design.randomisation.labels import Factors, by_factor, factor_levels

_MOST_SLOTS = 20


class Minimisation(Scheme, kind="minimisation"):
    """Favour the arm with the fewest patients like the next one (Oughton's notes, 3.3.2).

        score_k = sum over factors f of weight_f n_fk,

    where n_fk counts arm k's patients at the new patient's level of f. The lowest score gets the
    patient with `probability`, and the other arms share the rest. This is Pocock and Simon's
    method with the variance as the measure of imbalance. `weights` default to 1.

    An unequal ratio such as 1:2 is run as three equal shares, two of which are the second arm.
    By symmetry every patient, first to last, then has exactly the planned chance of each arm.

    >>> scheme = Minimisation(factors={"sex": ["F", "M"], "stage": [1, 2]}, weights={"stage": 2})
    >>> counts = {"sex": [5, 4], "stage": [2, 3]}
    >>> scheme.scores(counts), scheme.probabilities(counts)
    ({'standard': 9.0, 'new': 10.0}, {'standard': 0.8, 'new': 0.2})
    """

    factors: Factors
    weights: tuple[tuple[str, str], ...]
    probability: str

    def __init__(
        self,
        *,
        factors: Mapping[str, Sequence[object]],
        weights: Mapping[str, float | str] | None = None,
        probability: float | str = 0.8,
        arms: Sequence[object] = ARMS,
        ratio: Ratio = None,
    ) -> None:
        super().__init__(arms, ratio)
        if sum(self.ratio) > _MOST_SLOTS:
            raise InputError(
                f"The ratio has {sum(self.ratio)} shares, too many for minimisation to balance. "
                f"Give one whose parts add up to {_MOST_SLOTS} or less."
            )

        self.factors = factor_levels("factors", factors)
        if not self.factors:
            raise InputError("Minimisation has no factor to balance. Give at least one.")
        self.probability = coin_probability(probability, n_slots=sum(self.ratio))

        given = by_factor("weights", weights or {}, self.factors, default=1)
        self.weights = tuple(
            (name, str(exact_fraction(f"The weight of {name!r}", weight)))
            for (name, _), weight in zip(self.factors, given, strict=True)
        )
        if min(self._whole_weights) <= 0 or sum(self._whole_weights) > 10**9:
            raise InputError(
                f"weights is {weights!r}. Give positive numbers with a few digits, such as 1.5."
            )

    def scores(self, counts: Mapping[str, Sequence[int]]) -> dict[str, float]:
        """Return each arm's score, given each factor's arm counts at the next patient's level."""
        whole_scores = self._whole_scores(np, self._count_table(counts)).tolist()
        scores = [float(Fraction(score, self._weight_scale)) for score in whole_scores]
        return dict(zip(self.arms, scores, strict=True))

    def probabilities(self, counts: Mapping[str, Sequence[int]]) -> dict[str, float]:
        """Return the next patient's chance of each arm, given the same counts as `scores`."""
        odds = self._odds(np, self._count_table(counts), block_end=0)
        chances = odds / odds.sum()
        return dict(zip(self.arms, chances.tolist(), strict=True))

    def _count_table(self, counts: Mapping[str, Sequence[int]]) -> np.ndarray:
        """Return the user's counts as an array of shape (factors, arms)."""
        if not self._has_equal_arms:
            raise InputError(
                "With an unequal ratio the rule counts shares of arms, so arm counts do not "
                "determine it. Allocate with randomise_patient."
            )
        rows = [ordered("A count", row) for row in by_factor("counts", counts, self.factors)]
        if any(len(row) != len(self.arms) for row in rows):
            raise InputError(f"Give each factor one count for each of {listing(self.arms)}.")
        table = [[whole("A count", count, low=0) for count in row] for row in rows]
        return np.array(table, "int64")

    @property
    def _weight_scale(self) -> int:
        """The smallest multiplier that makes every weight a whole number."""
        return math.lcm(*(Fraction(weight).denominator for _, weight in self.weights))

    @property
    def _whole_weights(self) -> list[int]:
        # Whole numbers keep ties exact, where 0.1 + 0.2 would differ from 0.3.
        scale = self._weight_scale
        return [int(Fraction(weight) * scale) for _, weight in self.weights]

    @property
    def _factors(self) -> Factors:
        return self.factors

    @property
    def _slot_arms(self) -> tuple[int, ...]:
        return tuple(arm for arm, part in enumerate(self.ratio) for _ in range(part))

    @property
    def _n_tallies(self) -> int:
        return sum(len(levels) for _, levels in self.factors)

    def _tallies(self, xp: ModuleType, levels: AnyArray) -> AnyArray:
        # The tallies run through the first factor's levels, then the second's, and so on.
        n_levels = [len(choices) for _, choices in self.factors]
        first_tallies = np.cumsum([0, *n_levels[:-1]])
        return levels + xp.broadcast_to(xp.asarray(first_tallies), levels.shape)

    def _stream(self, levels: Sequence[int]) -> tuple[str, ...]:
        # There are no strata, so all patients share one sequence of draws.
        return ()

    def _whole_scores(self, xp: ModuleType, counts: AnyArray) -> AnyArray:
        """Return each slot's score, multiplied by `_weight_scale`."""
        weights = xp.asarray(self._whole_weights, "int64")
        return (weights[:, None] * counts).sum(axis=0)

    def _odds(self, xp: ModuleType, counts: AnyArray, block_end: AnyArray) -> AnyArray:
        return favour_lowest(xp, self._whole_scores(xp, counts), self.probability)

    def _method(self) -> str:
        factors = ", ".join(
            name if weight == "1" else f"{name} (weight {weight})" for name, weight in self.weights
        )
        return f"minimisation on {factors} with probability {self.probability}"
