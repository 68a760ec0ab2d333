"""What a randomisation scheme is: one rule in whole numbers, for NumPy and JAX alike.

Real allocations draw from SHA-256 alone, so that a seed holds for ever.
"""

import abc
import collections
import functools
import hashlib
import math
import numbers
import secrets
from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from jaxtrials.data.errors import InputError, ordered, whole
from jaxtrials.design.randomisation.labels import Factors, exact, label, labels
from jaxtrials.engine.records import Record

ARMS = ("standard", "new")

# draw(purpose, total) is uniform on 0, ..., total - 1. Purpose 0 picks a block length, 1 an arm.
Draw = Callable[[int, Any], Any]
_PURPOSES = ("length", "arm")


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


def seed_text(seed: Any) -> str:
    """Return a seed as text, or 128 bits from the system if there is none."""
    if seed is None:
        # The letter stops a spreadsheet from taking the seed for a number and rounding it.
        return "s" + secrets.token_hex(16)
    if isinstance(seed, bool) or not isinstance(seed, str | numbers.Integral):
        raise InputError(f"seed is {seed!r}. Give a whole number or text, or leave it out.")
    return label("seed", seed)


def digest(parts: Iterable[str]) -> str:
    """Hash a list of texts. Each is led by its length, so that no two lists run together."""
    encoded = (part.encode() for part in parts)
    return hashlib.sha256(b"".join(b"%d:%b," % (len(part), part) for part in encoded)).hexdigest()


class Allocator:
    """Gives patients their arms one at a time."""

    def __init__(self, scheme: Scheme, seed: str) -> None:
        self._scheme, self._seed = scheme, seed
        self._counts = np.zeros((scheme._n_tallies, len(scheme._slot_arms)), "int64")
        self._block_ends = np.zeros(scheme._n_tallies, "int64")
        self._positions: collections.Counter[tuple[str, ...]] = collections.Counter()

    def allocate(self, levels: Sequence[int]) -> tuple[str, bool]:
        """Return the arm of a patient with these level numbers, and whether a block began."""
        scheme, stream = self._scheme, self._scheme._stream(levels)
        self._positions[stream] += 1
        rows = scheme._tallies(np, np.array(levels, "int64"))
        before = self._block_ends[rows[0]]
        step = scheme._step(np, self._counts[rows], before, functools.partial(self._draw, stream))
        self._counts[rows, step.slot] += 1
        self._block_ends[rows[0]] = step.block_end
        return scheme.arms[scheme._slot_arms[step.slot]], bool(step.block_end != before)

    def _draw(self, stream: tuple[str, ...], purpose: int, total: Any) -> int:
        position = str(self._positions[stream])
        message = ("jaxtrials-1", self._seed, _PURPOSES[purpose], position, *stream)
        return int(digest(message), 16) % int(total)
