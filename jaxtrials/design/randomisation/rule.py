"""What a randomisation scheme is: one rule in whole numbers, for NumPy and JAX alike."""

import abc
import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from jaxtrials.data.arguments import ordered, whole
from jaxtrials.data.errors import InputError
from jaxtrials.design.randomisation.labels import Factors, exact, labels
from jaxtrials.engine.results.base import Record

ARMS = ("standard", "new")
_MOST_STRATA = 10_000

# draw(purpose, total) is uniform on 0, ..., total - 1. Purpose 0 picks a block length, 1 an arm.
Draw = Callable[[int, Any], Any]


class Step(NamedTuple):
    """One allocation: the slot chosen, every slot's odds, and where the current block ends."""

    slot: Any
    odds: Any
    block_end: Any


class Scheme(Record):
    """The base of the randomisation schemes.

    A scheme keeps tallies: one for each stratum, or in minimisation one for each level of each
    factor. A tally counts the patients in each slot, and a slot is an arm or an equal share of
    one. `counts` holds the tallies that the next patient belongs to, one to a row. `xp` is
    `numpy` for real allocations and `jax.numpy` in simulation.

    Stored lists and logs are checked by running these rules again, so no rule may ever change
    what it does with a given draw.
    """

    arms: tuple[str, ...]
    ratio: tuple[int, ...]

    # A scheme holds no arrays, so its methods need not be pytrees. Equinox's wrapping of them
    # would take most of the time of a real allocation.
    __getattribute__ = object.__getattribute__

    @property
    @abc.abstractmethod
    def _factors(self) -> Factors:
        """The patient's characteristics that the rule looks at."""

    @abc.abstractmethod
    def _odds(self, xp: Any, counts: Any, block_end: Any) -> Any:
        """Return whole numbers proportional to each slot's probability."""

    @abc.abstractmethod
    def _method(self) -> str:
        """Name the rule and its settings."""

    def describe(self) -> str:
        """Name the scheme, its arms and its factors in a line."""
        return f"{self._method()}; {' : '.join(self.arms)} = {':'.join(map(str, self.ratio))}"

    @property
    def _slot_arms(self) -> tuple[int, ...]:
        return tuple(range(len(self.arms)))

    @property
    def _n_tallies(self) -> int:
        return math.prod(len(levels) for _, levels in self._factors)

    def _tallies(self, xp: Any, levels: Any) -> Any:
        """Map level numbers (..., factors) to tally numbers (..., rows): here, the stratum."""
        stratum = xp.zeros(levels.shape[:-1], "int64")
        for index, (_, choices) in enumerate(self._factors):
            stratum = stratum * len(choices) + levels[..., index]
        return stratum[..., None]

    def _stream(self, levels: Sequence[int]) -> tuple[str, ...]:
        """Name the patient's sequence of real draws: each stratum has its own."""
        return tuple(choices[i] for (_, choices), i in zip(self._factors, levels, strict=True))

    def _block_end(self, xp: Any, counts: Any, block_end: Any, draw: Draw) -> Any:
        return block_end

    def _possible_ends(self, counts: Any, block_end: int) -> set[int]:
        """Return every value that `_block_end` could give."""
        return {block_end}

    def _guess(self, xp: Any, counts: Any, chances: Any) -> Any:
        """Rank the arms as someone would who knows the scheme and every earlier allocation."""
        return chances

    def _step(self, xp: Any, counts: Any, block_end: Any, draw: Draw) -> Step:
        block_end = self._block_end(xp, counts, block_end, draw)
        odds = self._odds(xp, counts, block_end)
        return Step((xp.cumsum(odds) <= draw(1, odds.sum())).sum(), odds, block_end)


def require_scheme(scheme: Any) -> None:
    """Raise an `InputError` unless this is a scheme."""
    if not isinstance(scheme, Scheme):
        raise InputError(f"{scheme!r} is not a scheme. Give one such as PermutedBlocks(lengths=4).")


def arms_and_ratio(arms: Any, ratio: Any) -> tuple[tuple[str, ...], tuple[int, ...]]:
    """Return the arms in the caller's order, and their ratio in lowest terms."""
    names = labels("the arms", arms, 2)
    given = (1,) * len(names) if ratio is None else ordered("ratio", ratio)
    parts = [whole("A part of the ratio", part, 1, 1000) for part in given]
    if len(parts) != len(names):
        raise InputError(
            f"There are {len(names)} arms and the ratio has {len(parts)} parts. "
            "Give one part for each arm, in the same order."
        )
    return names, tuple(int(part) for part in np.array(parts) // math.gcd(*parts))


def coin(probability: Any, n_slots: int) -> str:
    """Return the chance of the balancing choice, as the text of an exact fraction."""
    fraction = exact("probability", probability)
    if not Fraction(1, n_slots) <= fraction <= 1:
        raise InputError(
            f"probability is {probability}. It is the chance of the choice that restores "
            f"balance: give one from 1/{n_slots} to 1."
        )
    return str(fraction)


def favour_least(xp: Any, scores: Any, probability: str) -> Any:
    """Return odds that give the lowest score `probability`, and the others equal shares.

    Slots that tie for lowest are equally likely to be the favoured one.
    """
    top, bottom = Fraction(probability).as_integer_ratio()
    least = scores == scores.min()
    ties, rest = least.sum(), bottom - top
    return xp.where(least, top * (len(scores) - 1) + (ties - 1) * rest, ties * rest)


def require_few_strata(strata: Factors) -> Factors:
    """Return the strata, unless there are more than any trial could fill."""
    count = math.prod(len(levels) for _, levels in strata)
    if count > _MOST_STRATA:
        raise InputError(
            f"These factors make {count:,} strata, and the limit is {_MOST_STRATA:,}. "
            "Use fewer factors, or minimisation."
        )
    return strata
