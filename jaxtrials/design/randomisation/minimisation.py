"""Pocock-Simon minimisation."""

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any, ClassVar

import numpy as np

from jaxtrials.data.errors import InputError, listing, ordered, whole
from jaxtrials.design.randomisation.labels import Factors, exact, factor_levels, pairs, position_of
from jaxtrials.design.randomisation.rule import ARMS, Scheme, arms_and_ratio, coin, favour_least

_MOST_SLOTS = 20


class Minimisation(Scheme):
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

    kind: ClassVar[str] = "minimisation"
    factors: Factors
    weights: tuple[tuple[str, str], ...]
    probability: str

    def __init__(
        self,
        *,
        factors: Mapping[str, Sequence[Any]],
        weights: Mapping[str, float | str] | None = None,
        probability: float | str = 0.8,
        arms: Sequence[Any] = ARMS,
        ratio: Sequence[int] | None = None,
    ) -> None:
        self.arms, self.ratio = arms_and_ratio(arms, ratio)
        if sum(self.ratio) > _MOST_SLOTS:
            raise InputError(
                f"The ratio has {sum(self.ratio)} shares, too many for minimisation to balance. "
                f"Give one whose parts add up to {_MOST_SLOTS} or less."
            )
        self.factors = factor_levels("factors", factors)
        if not self.factors:
            raise InputError("Minimisation has no factor to balance. Give at least one.")
        self.probability = coin(probability, sum(self.ratio))
        given = by_factor("weights", weights or {}, self.factors, default=1)
        self.weights = tuple(
            (name, str(exact(f"The weight of {name!r}", weight)))
            for (name, _), weight in zip(self.factors, given, strict=True)
        )
        if min(self._whole_weights) <= 0 or sum(self._whole_weights) > 10**9:
            raise InputError(
                f"weights is {weights!r}. Give positive numbers with a few digits, such as 1.5."
            )

    def scores(self, counts: Mapping[str, Sequence[int]]) -> dict[str, float]:
        """Return each arm's score, given each factor's arm counts at the next patient's level."""
        scale = Fraction(self.weights[0][1]) / self._whole_weights[0]
        scores = self._scores(np, self._table(counts)).tolist()
        return {arm: float(scale * score) for arm, score in zip(self.arms, scores, strict=True)}

    def probabilities(self, counts: Mapping[str, Sequence[int]]) -> dict[str, float]:
        """Return the next patient's chance of each arm, given the same counts as `scores`."""
        odds = self._odds(np, self._table(counts), 0)
        return dict(zip(self.arms, (odds / odds.sum()).tolist(), strict=True))

    def _table(self, counts: Mapping[str, Sequence[int]]) -> Any:
        if max(self.ratio) > 1:
            raise InputError(
                "With an unequal ratio the rule counts shares of arms, so arm counts do not "
                "determine it. Allocate with randomise_patient."
            )
        rows = [ordered("A count", row) for row in by_factor("counts", counts, self.factors)]
        if any(len(row) != len(self.arms) for row in rows):
            raise InputError(f"Give each factor one count for each of {listing(self.arms)}.")
        return np.array([[whole("A count", n, 0) for n in row] for row in rows], "int64")

    @property
    def _whole_weights(self) -> list[int]:
        # Whole numbers keep ties exact, where 0.1 + 0.2 would differ from 0.3.
        fractions = [Fraction(weight) for _, weight in self.weights]
        scale = math.lcm(*(fraction.denominator for fraction in fractions))
        return [int(fraction * scale) for fraction in fractions]

    @property
    def _factors(self) -> Factors:
        return self.factors

    @property
    def _slot_arms(self) -> tuple[int, ...]:
        return tuple(arm for arm, part in enumerate(self.ratio) for _ in range(part))

    @property
    def _n_tallies(self) -> int:
        return sum(len(levels) for _, levels in self.factors)

    def _tallies(self, xp: Any, levels: Any) -> Any:
        starts = np.cumsum([0, *(len(choices) for _, choices in self.factors[:-1])])
        return levels + xp.broadcast_to(xp.asarray(starts), levels.shape)

    def _stream(self, levels: Sequence[int]) -> tuple[str, ...]:
        return ()

    def _scores(self, xp: Any, counts: Any) -> Any:
        return (xp.asarray(self._whole_weights, "int64")[:, None] * counts).sum(axis=0)

    def _odds(self, xp: Any, counts: Any, block_end: Any) -> Any:
        return favour_least(xp, self._scores(xp, counts), self.probability)

    def _method(self) -> str:
        names = (name if w == "1" else f"{name} (weight {w})" for name, w in self.weights)
        return f"minimisation on {', '.join(names)} with probability {self.probability}"


def by_factor(name: str, given: Any, factors: Factors, default: Any = None) -> list[Any]:
    """Return a mapping's values in the order of the factors."""
    names = [factor for factor, _ in factors]
    items = pairs(name, given, "{'sex': ...}")
    if items and not names:
        raise InputError(f"The scheme has no strata or factors. Leave {name} out.")
    found = {position_of(f"A factor in {name}", key, names): value for key, value in items}
    if len(found) < len(items):
        raise InputError(f"A factor is named twice in {name}. Give each once.")
    absent = [repr(factor) for index, factor in enumerate(names) if index not in found]
    if absent and default is None:
        raise InputError(f"{name} has nothing for {listing(absent)}. Give every factor.")
    return [found.get(index, default) for index in range(len(names))]
