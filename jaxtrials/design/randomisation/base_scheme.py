"""What a randomisation scheme is: one rule in whole numbers, for NumPy and JAX alike."""

import abc
import enum
import math
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import NamedTuple

from jaxtrials.data import AnyArray, InputError, ordered, whole
from jaxtrials.design.randomisation.labels import Factors, distinct_labels, position_of
from jaxtrials.engine.record import Record

ARMS = ("standard", "new")
Ratio = Sequence[int] | None


class Choice(enum.IntEnum):
    """The two random choices that can be made for a patient."""

    BLOCK_LENGTH = 0
    ARM = 1


# draw(choice, total) is uniform on 0, ..., total - 1.
Draw = Callable[[Choice, AnyArray], AnyArray]


class Step(NamedTuple):
    """One patient's allocation: the slot chosen, every slot's odds, and where their block ends."""

    slot: AnyArray
    odds: AnyArray
    block_end: AnyArray


class Scheme(Record):
    """The base of the randomisation schemes.

    A scheme keeps tallies: one for each stratum, or in minimisation one for each level of each
    factor. A tally counts the patients in each slot, and a slot is an arm or an equal share of
    one. The methods share three arguments:

    - `counts` holds the tallies that the next patient belongs to, one to a row.
    - `block_end` is how many patients their stratum will have once its current block is full.
    - `xp` is `numpy` for real allocations, and `jax.numpy` in simulation.

    Stored lists and logs are checked by running these rules again, so no rule may ever change
    what it does with a given draw.
    """

    arms: tuple[str, ...]
    ratio: tuple[int, ...]

    def __init__(self, arms: Sequence[object], ratio: Ratio) -> None:
        """Keep the arms in the caller's order, and their ratio in lowest terms."""
        self.arms = distinct_labels("the arms", arms, at_least=2)

        given = (1,) * len(self.arms) if ratio is None else ordered("ratio", ratio)
        parts = [whole("A part of the ratio", part, low=1, high=1000) for part in given]
        if len(parts) != len(self.arms):
            raise InputError(
                f"There are {len(self.arms)} arms and the ratio has {len(parts)} parts. "
                "Give one part for each arm, in the same order."
            )
        divisor = math.gcd(*parts)
        self.ratio = tuple(part // divisor for part in parts)

    @property
    @abc.abstractmethod
    def _factors(self) -> Factors:
        """The patient's characteristics that the rule looks at."""

    @abc.abstractmethod
    def _odds(self, xp: ModuleType, counts: AnyArray, block_end: AnyArray) -> AnyArray:
        """Return whole numbers proportional to each slot's probability."""

    @abc.abstractmethod
    def _method(self) -> str:
        """Name the rule and its settings."""

    def describe(self) -> str:
        """Name the scheme, its arms and its factors in a line."""
        arms = " : ".join(self.arms)
        return f"{self._method()}; {arms} = {self._ratio_text}"

    @property
    def _ratio_text(self) -> str:
        return ":".join(str(part) for part in self.ratio)

    @property
    def _has_equal_arms(self) -> bool:
        return max(self.ratio) == 1

    @property
    def _slot_arms(self) -> tuple[int, ...]:
        """The number of each slot's arm."""
        return tuple(range(len(self.arms)))

    @property
    def _n_tallies(self) -> int:
        return math.prod(len(levels) for _, levels in self._factors)

    def _tallies(self, xp: ModuleType, levels: AnyArray) -> AnyArray:
        """Map level numbers (..., factors) to tally numbers (..., rows): here, the stratum."""
        stratum = xp.zeros(levels.shape[:-1], "int64")
        for index, (_, choices) in enumerate(self._factors):
            stratum = stratum * len(choices) + levels[..., index]
        return stratum[..., None]

    def _stream(self, levels: Sequence[int]) -> tuple[str, ...]:
        """Name the patient's sequence of real draws: each stratum has its own."""
        return tuple(self._level_names(levels).values())

    def _level_names(self, levels: Sequence[int]) -> dict[str, str]:
        """Return a patient's level of each factor, given the levels' numbers."""
        pairs = zip(self._factors, levels, strict=True)
        return {factor: choices[level] for (factor, choices), level in pairs}

    def _level_numbers(self, values: Sequence[object]) -> list[int]:
        """Return the position of a patient's value of each factor among its levels."""
        pairs = zip(self._factors, values, strict=True)
        return [position_of(factor, value, choices) for (factor, choices), value in pairs]

    def _possible_ends(self, counts: AnyArray, block_end: AnyArray) -> list[AnyArray]:
        """Return the equally likely places where the next patient's block ends."""
        return [block_end]

    def _guess(self, xp: ModuleType, counts: AnyArray, chances: AnyArray) -> AnyArray:
        """Rank the arms as someone would who knows the scheme and every earlier allocation."""
        return chances

    def _step(self, xp: ModuleType, counts: AnyArray, block_end: AnyArray, draw: Draw) -> Step:
        """Allocate the next patient."""
        ends = self._possible_ends(counts, block_end)
        if len(ends) > 1:
            block_end = xp.asarray(ends)[draw(Choice.BLOCK_LENGTH, len(ends))]
        else:
            block_end = ends[0]

        # The slot is the first whose cumulative odds exceed the draw.
        odds = self._odds(xp, counts, block_end)
        cumulative_odds = xp.cumsum(odds)
        slot = (cumulative_odds <= draw(Choice.ARM, odds.sum())).sum()
        return Step(slot=slot, odds=odds, block_end=block_end)


def require_scheme(scheme: object) -> None:
    """Raise an `InputError` unless this is a scheme."""
    if not isinstance(scheme, Scheme):
        raise InputError(f"{scheme!r} is not a scheme. Give one such as PermutedBlocks(lengths=4).")
