"""Schemes that can be listed in advance, each optionally within strata."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar

from jaxtrials.data.errors import InputError, listing, ordered, whole
from jaxtrials.design.randomisation.labels import Factors, factor_levels
from jaxtrials.design.randomisation.rule import (
    ARMS,
    Draw,
    Scheme,
    arms_and_ratio,
    coin,
    favour_least,
)

_MOST_STRATA = 10_000
Strata = Mapping[str, Sequence[Any]] | None


class _Stratified(Scheme):
    strata: Factors

    def __init__(self, arms: Sequence[Any], ratio: Sequence[int] | None, strata: Strata) -> None:
        self.arms, self.ratio = arms_and_ratio(arms, ratio)
        self.strata = factor_levels("strata", strata)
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


class Simple(_Stratified):
    """Independent allocations: P(arm k) = ratio_k / sum(ratio) (Oughton's notes, 3.2.1).

    >>> Simple(arms=["Placebo", "Drug"], ratio=[1, 2]).describe()
    'simple randomisation; Placebo : Drug = 1:2'
    """

    kind: ClassVar[str] = "simple"

    def __init__(
        self,
        *,
        arms: Sequence[Any] = ARMS,
        ratio: Sequence[int] | None = None,
        strata: Strata = None,
    ) -> None:
        super().__init__(arms, ratio, strata)

    def _odds(self, xp: Any, counts: Any, block_end: Any) -> Any:
        return xp.asarray(self.ratio, "int64")

    def _method(self) -> str:
        return "simple randomisation"


class PermutedBlocks(_Stratified):
    """Blocks that each hold the arms in exact ratio, in random order (Oughton's notes, 3.2.2).

    P(arm k) is proportional to the places left for k in the block. `lengths` is one length, or
    several equally likely ones; by default, twice and three times sum(ratio). Within a stratum,
    the values n_k / ratio_k never differ by more than max(lengths) / sum(ratio).

    >>> PermutedBlocks(strata={"site": ["Leeds", "York"]}).describe()
    'permuted blocks of 4 or 6; standard : new = 1:1; within strata of site'
    """

    kind: ClassVar[str] = "permuted_blocks"
    lengths: tuple[int, ...]

    def __init__(
        self,
        *,
        lengths: int | Sequence[int] | None = None,
        arms: Sequence[Any] = ARMS,
        ratio: Sequence[int] | None = None,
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

    def _block_end(self, xp: Any, counts: Any, block_end: Any, draw: Draw) -> Any:
        length = xp.asarray(self.lengths, "int64")[draw(0, len(self.lengths))]
        return block_end + length * (counts.sum() == block_end)

    def _possible_ends(self, counts: Any, block_end: int) -> set[int]:
        return {block_end + length * int(counts.sum() == block_end) for length in self.lengths}

    def _odds(self, xp: Any, counts: Any, block_end: Any) -> Any:
        return xp.asarray(self.ratio, "int64") * (block_end // sum(self.ratio)) - counts[0]

    def _guess(self, xp: Any, counts: Any, chances: Any) -> Any:
        if len(self.lengths) == 1:
            return chances
        # The block's length is hidden, so the guess is the arm furthest behind its share.
        return xp.asarray(self.ratio, "int64") * (counts.sum() + 1) - sum(self.ratio) * counts[0]

    def _method(self) -> str:
        return f"permuted blocks of {' or '.join(map(str, self.lengths))}"


class BiasedCoin(_Stratified):
    """Efron's biased coin for two equal arms (Oughton's notes, 3.2.3.1).

    The smaller arm gets the next patient with `probability`; level arms toss a fair coin.

    >>> BiasedCoin(probability=2 / 3).describe()
    "Efron's biased coin with probability 2/3; standard : new = 1:1"
    """

    kind: ClassVar[str] = "biased_coin"
    probability: str

    def __init__(
        self,
        *,
        probability: float | str = "2/3",
        arms: Sequence[Any] = ARMS,
        ratio: Sequence[int] | None = None,
        strata: Strata = None,
    ) -> None:
        super().__init__(arms, ratio, strata)
        self._require_equal_arms()
        if len(self.arms) != 2:
            raise InputError("The biased coin has two arms. For more, use blocks or minimisation.")
        self.probability = coin(probability, 2)

    def _odds(self, xp: Any, counts: Any, block_end: Any) -> Any:
        return favour_least(xp, counts[0], self.probability)

    def _method(self) -> str:
        return f"Efron's biased coin with probability {self.probability}"


class Urn(_Stratified):
    """Wei's urn UD(initial, added) for equal arms (Oughton's notes, 3.2.3.2).

    After n patients, n_k of them in arm k, P(arm k) is proportional to
    initial + added (n - n_k). An empty urn gives every arm the same chance.

    >>> Urn(initial=1, added=8).describe()
    "Wei's urn UD(1, 8); standard : new = 1:1"
    """

    kind: ClassVar[str] = "urn"
    initial: int
    added: int

    def __init__(
        self,
        *,
        initial: int = 1,
        added: int = 1,
        arms: Sequence[Any] = ARMS,
        ratio: Sequence[int] | None = None,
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
