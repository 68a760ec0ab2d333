"""The schemes: four that can be listed in advance, optionally within strata, and minimisation."""

import math
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from jaxtrials.data.errors import InputError, listing, ordered, real, whole
from jaxtrials.design.randomisation.rule import ARMS, Factors, Scheme, labels, position_of

_MOST_STRATA, _MOST_SLOTS = 10_000, 20
Ratio = Sequence[int] | None
Strata = Mapping[str, Sequence[Any]] | None


class _Stratified(Scheme):
    strata: Factors

    def __init__(self, arms: Sequence[Any], ratio: Ratio, strata: Strata) -> None:
        super().__init__(arms, ratio)
        self.strata = _factor_levels("strata", strata)
        if self._n_tallies > _MOST_STRATA:
            raise InputError(
                f"These factors make {self._n_tallies:,} strata, and the limit is "
                f"{_MOST_STRATA:,}. Use fewer factors, or minimisation."
            )

    @property
    def _factors(self) -> Factors:
        return self.strata

    def describe(self) -> str:
        names = ", ".join(name for name, _ in self.strata)
        return super().describe() + (f"; within strata of {names}" if names else "")

    def _require_equal_arms(self) -> None:
        if max(self.ratio) > 1:
            raise InputError(
                f"{type(self).__name__} balances equal arms only. For an unequal ratio use "
                "permuted blocks or minimisation."
            )


class Simple(_Stratified, kind="simple"):
    """Independent allocations: P(arm k) = ratio_k / sum(ratio) (Oughton's notes, 3.2.1).

    >>> Simple(arms=["Placebo", "Drug"], ratio=[1, 2]).describe()
    'simple randomisation; Placebo : Drug = 1:2'
    """

    def __init__(
        self, *, arms: Sequence[Any] = ARMS, ratio: Ratio = None, strata: Strata = None
    ) -> None:
        super().__init__(arms, ratio, strata)

    def _odds(self, xp: Any, counts: Any, block_end: Any) -> Any:
        return xp.asarray(self.ratio, "int64")

    def _method(self) -> str:
        return "simple randomisation"


class PermutedBlocks(_Stratified, kind="permuted_blocks"):
    """Blocks that each hold the arms in exact ratio, in random order (Oughton's notes, 3.2.2).

    P(arm k) is proportional to the places left for k in the block. `lengths` is one length, or
    several equally likely ones; by default, twice and three times sum(ratio). Within a stratum,
    the values n_k / ratio_k never differ by more than max(lengths) / sum(ratio).

    >>> PermutedBlocks(strata={"site": ["Leeds", "York"]}).describe()
    'permuted blocks of 4 or 6; standard : new = 1:1; within strata of site'
    """

    lengths: tuple[int, ...]

    def __init__(
        self,
        *,
        lengths: int | Sequence[int] | None = None,
        arms: Sequence[Any] = ARMS,
        ratio: Ratio = None,
        strata: Strata = None,
    ) -> None:
        super().__init__(arms, ratio, strata)
        unit = sum(self.ratio)
        given = (2 * unit, 3 * unit) if lengths is None else lengths
        several = ordered("lengths", given) if isinstance(given, Iterable) else (given,)
        self.lengths = tuple(sorted(whole("A block length", n, 1, 10**6) for n in several))
        if not several or len(set(self.lengths)) < len(self.lengths):
            raise InputError(f"lengths is {lengths!r}. Give one or more lengths, each once.")
        if wrong := [length for length in self.lengths if length % unit]:
            raise InputError(
                f"A block of {listing(wrong)} cannot hold the arms in the ratio "
                f"{':'.join(map(str, self.ratio))}. Use multiples of {unit}."
            )

    def _possible_ends(self, counts: Any, block_end: Any) -> list[Any]:
        is_full = counts.sum() == block_end
        return [block_end + length * is_full for length in self.lengths]

    def _odds(self, xp: Any, counts: Any, block_end: Any) -> Any:
        return xp.asarray(self.ratio, "int64") * (block_end // sum(self.ratio)) - counts[0]

    def _guess(self, xp: Any, counts: Any, chances: Any) -> Any:
        if len(self.lengths) == 1:
            return chances
        # The block's length is hidden, so the guess is the arm furthest behind its share.
        return xp.asarray(self.ratio, "int64") * (counts.sum() + 1) - sum(self.ratio) * counts[0]

    def _method(self) -> str:
        return f"permuted blocks of {' or '.join(map(str, self.lengths))}"


class BiasedCoin(_Stratified, kind="biased_coin"):
    """Efron's biased coin for two equal arms (Oughton's notes, 3.2.3.1).

    The smaller arm gets the next patient with `probability`; level arms toss a fair coin.

    >>> BiasedCoin(probability=2 / 3).describe()
    "Efron's biased coin with probability 2/3; standard : new = 1:1"
    """

    probability: str

    def __init__(
        self,
        *,
        probability: float | str = "2/3",
        arms: Sequence[Any] = ARMS,
        ratio: Ratio = None,
        strata: Strata = None,
    ) -> None:
        super().__init__(arms, ratio, strata)
        self._require_equal_arms()
        if len(self.arms) != 2:
            raise InputError("The biased coin has two arms. For more, use blocks or minimisation.")
        self.probability = _coin(probability, 2)

    def _odds(self, xp: Any, counts: Any, block_end: Any) -> Any:
        return _favour_least(xp, counts[0], self.probability)

    def _method(self) -> str:
        return f"Efron's biased coin with probability {self.probability}"


class Urn(_Stratified, kind="urn"):
    """Wei's urn UD(initial, added) for equal arms (Oughton's notes, 3.2.3.2).

    After n patients, n_k of them in arm k, P(arm k) is proportional to
    initial + added (n - n_k). An empty urn gives every arm the same chance.

    >>> Urn(initial=1, added=8).describe()
    "Wei's urn UD(1, 8); standard : new = 1:1"
    """

    initial: int
    added: int

    def __init__(
        self,
        *,
        initial: int = 1,
        added: int = 1,
        arms: Sequence[Any] = ARMS,
        ratio: Ratio = None,
        strata: Strata = None,
    ) -> None:
        super().__init__(arms, ratio, strata)
        self._require_equal_arms()
        self.initial = whole("initial", initial, 0, 10**4)
        self.added = whole("added", added, 1, 10**4)

    def _odds(self, xp: Any, counts: Any, block_end: Any) -> Any:
        balls = self.initial + self.added * (counts.sum() - counts[0])
        return xp.where(balls.sum() == 0, 1, balls)

    def _method(self) -> str:
        return f"Wei's urn UD({self.initial}, {self.added})"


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
        factors: Mapping[str, Sequence[Any]],
        weights: Mapping[str, float | str] | None = None,
        probability: float | str = 0.8,
        arms: Sequence[Any] = ARMS,
        ratio: Ratio = None,
    ) -> None:
        super().__init__(arms, ratio)
        if sum(self.ratio) > _MOST_SLOTS:
            raise InputError(
                f"The ratio has {sum(self.ratio)} shares, too many for minimisation to balance. "
                f"Give one whose parts add up to {_MOST_SLOTS} or less."
            )
        self.factors = _factor_levels("factors", factors)
        if not self.factors:
            raise InputError("Minimisation has no factor to balance. Give at least one.")
        self.probability = _coin(probability, sum(self.ratio))
        given = by_factor("weights", weights or {}, self.factors, default=1)
        self.weights = tuple(
            (name, str(_exact(f"The weight of {name!r}", weight)))
            for (name, _), weight in zip(self.factors, given, strict=True)
        )
        if min(self._whole_weights) <= 0 or sum(self._whole_weights) > 10**9:
            remedy = "Give positive numbers with a few digits, such as 1.5."
            raise InputError(f"weights is {weights!r}. {remedy}")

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
        return _favour_least(xp, self._scores(xp, counts), self.probability)

    def _method(self) -> str:
        names = (name if w == "1" else f"{name} (weight {w})" for name, w in self.weights)
        return f"minimisation on {', '.join(names)} with probability {self.probability}"


KINDS = {s.kind: s for s in (Simple, PermutedBlocks, BiasedCoin, Urn, Minimisation)}


def by_factor(name: str, given: Any, factors: Factors, default: Any = None) -> list[Any]:
    """Return a mapping's values in the order of the factors."""
    names = [factor for factor, _ in factors]
    items = _pairs(name, given, "{'sex': ...}")
    if items and not names:
        raise InputError(f"The scheme has no strata or factors. Leave {name} out.")
    found = {position_of(f"A factor in {name}", key, names): value for key, value in items}
    if len(found) < len(items):
        raise InputError(f"A factor is named twice in {name}. Give each once.")
    absent = [repr(factor) for index, factor in enumerate(names) if index not in found]
    if absent and default is None:
        raise InputError(f"{name} has nothing for {listing(absent)}. Give every factor.")
    return [found.get(index, default) for index in range(len(names))]


def _pairs(name: str, given: Any, example: str) -> list[tuple[Any, Any]]:
    """Return the items of a mapping, or of its stored form as a list of pairs."""
    items = list(given.items()) if isinstance(given, Mapping) else given
    if not isinstance(items, list | tuple) or not all(
        isinstance(item, list | tuple) and len(item) == 2 for item in items
    ):
        raise InputError(f"{name} is {given!r}. Give a dict such as {example}.")
    return list(items)


def _factor_levels(name: str, given: Any) -> Factors:
    """Return each factor's name with its levels."""
    items = _pairs(name, () if given is None else given, "{'sex': ['female', 'male']}")
    names = labels(f"the names in {name}", [factor for factor, _ in items], 0)
    return tuple(
        (factor, labels(f"the levels of {factor!r}", levels, 1))
        for factor, (_, levels) in zip(names, items, strict=True)
    )


def _exact(name: str, value: Any) -> Fraction:
    """Return the fraction that was meant: 2/3 for the float 2 / 3 as for the text "2/3"."""
    try:
        fraction = Fraction(value if isinstance(value, str) else real(name, value))
    except (ValueError, ZeroDivisionError):
        raise InputError(f"{name} is {value!r}. Give a number such as 0.8 or 2/3.") from None
    return fraction.limit_denominator(10**6)


def _coin(probability: Any, n_slots: int) -> str:
    """Return the chance of the balancing choice, as the text of an exact fraction."""
    fraction = _exact("probability", probability)
    if not Fraction(1, n_slots) <= fraction <= 1:
        raise InputError(
            f"probability is {probability}. It is the chance of the choice that restores "
            f"balance: give one from 1/{n_slots} to 1."
        )
    return str(fraction)


def _favour_least(xp: Any, scores: Any, probability: str) -> Any:
    """Return odds that give the lowest score `probability`, and the others equal shares.

    Slots that tie for lowest are equally likely to be the favoured one.
    """
    top, bottom = Fraction(probability).as_integer_ratio()
    least = scores == scores.min()
    ties, rest = least.sum(), bottom - top
    return xp.where(least, top * (len(scores) - 1) + (ties - 1) * rest, ties * rest)
