"""The four schemes that can be listed in advance, optionally within strata."""

from collections.abc import Iterable, Mapping, Sequence
from types import ModuleType

from jaxtrials.data import AnyArray
from jaxtrials.data.errors import InputError, listing, ordered, whole
from jaxtrials.design.randomisation.base_scheme import ARMS, Ratio, Scheme
from jaxtrials.design.randomisation.coin import coin_probability, favour_lowest
from jaxtrials.design.randomisation.labels import Factors, factor_levels
from jaxtrials.design.randomisation.minimisation import Minimisation

_MOST_STRATA = 10_000
Strata = Mapping[str, Sequence[object]] | None


class _Stratified(Scheme):
    """A scheme that runs separately within each stratum."""

    strata: Factors

    def __init__(self, arms: Sequence[object], ratio: Ratio, strata: Strata) -> None:
        super().__init__(arms, ratio)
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
        if not self.strata:
            return super().describe()
        names = ", ".join(name for name, _ in self.strata)
        return f"{super().describe()}; within strata of {names}"

    def _require_equal_arms(self) -> None:
        if not self._has_equal_arms:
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
        self, *, arms: Sequence[object] = ARMS, ratio: Ratio = None, strata: Strata = None
    ) -> None:
        super().__init__(arms, ratio, strata)

    def _odds(self, xp: ModuleType, counts: AnyArray, block_end: AnyArray) -> AnyArray:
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
        arms: Sequence[object] = ARMS,
        ratio: Ratio = None,
        strata: Strata = None,
    ) -> None:
        super().__init__(arms, ratio, strata)
        shortest = sum(self.ratio)
        given = (2 * shortest, 3 * shortest) if lengths is None else lengths
        several = ordered("lengths", given) if isinstance(given, Iterable) else (given,)
        checked = [whole("A block length", length, low=1, high=10**6) for length in several]
        if not checked or len(set(checked)) < len(checked):
            raise InputError(f"lengths is {lengths!r}. Give one or more lengths, each once.")
        self.lengths = tuple(sorted(checked))

        indivisible = [length for length in self.lengths if length % shortest]
        if indivisible:
            raise InputError(
                f"A block of {listing(indivisible)} cannot hold the arms in the ratio "
                f"{self._ratio_text}. Use multiples of {shortest}."
            )

    def _possible_ends(self, counts: AnyArray, block_end: AnyArray) -> list[AnyArray]:
        # A new block starts only if this one is full. JAX cannot branch on that, so multiply.
        is_full = counts.sum() == block_end
        return [block_end + length * is_full for length in self.lengths]

    def _odds(self, xp: ModuleType, counts: AnyArray, block_end: AnyArray) -> AnyArray:
        counts_when_full = xp.asarray(self.ratio, "int64") * (block_end // sum(self.ratio))
        return counts_when_full - counts[0]

    def _guess(self, xp: ModuleType, counts: AnyArray, chances: AnyArray) -> AnyArray:
        if len(self.lengths) == 1:
            return chances
        # The block's length is hidden, so the guess is the arm furthest behind its share.
        # Both terms are multiplied by sum(ratio), to stay in whole numbers.
        expected = xp.asarray(self.ratio, "int64") * (counts.sum() + 1)
        observed = sum(self.ratio) * counts[0]
        return expected - observed

    def _method(self) -> str:
        lengths = " or ".join(str(length) for length in self.lengths)
        return f"permuted blocks of {lengths}"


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
        arms: Sequence[object] = ARMS,
        ratio: Ratio = None,
        strata: Strata = None,
    ) -> None:
        super().__init__(arms, ratio, strata)
        self._require_equal_arms()
        if len(self.arms) != 2:
            raise InputError("The biased coin has two arms. For more, use blocks or minimisation.")
        self.probability = coin_probability(probability, n_slots=2)

    def _odds(self, xp: ModuleType, counts: AnyArray, block_end: AnyArray) -> AnyArray:
        return favour_lowest(xp, counts[0], self.probability)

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
        arms: Sequence[object] = ARMS,
        ratio: Ratio = None,
        strata: Strata = None,
    ) -> None:
        super().__init__(arms, ratio, strata)
        self._require_equal_arms()
        self.initial = whole("initial", initial, low=0, high=10**4)
        self.added = whole("added", added, low=1, high=10**4)

    def _odds(self, xp: ModuleType, counts: AnyArray, block_end: AnyArray) -> AnyArray:
        in_other_arms = counts.sum() - counts[0]
        balls = self.initial + self.added * in_other_arms
        return xp.where(balls.sum() == 0, 1, balls)

    def _method(self) -> str:
        return f"Wei's urn UD({self.initial}, {self.added})"


# Every scheme, by the name under which a list or log stores it.
KINDS = {scheme.kind: scheme for scheme in (Simple, PermutedBlocks, BiasedCoin, Urn, Minimisation)}
