"""What a randomisation scheme is: one rule in whole numbers, for NumPy and JAX alike.

Real allocations draw from SHA-256 alone, so that a seed holds for ever.
"""

import abc
import collections
import hashlib
import math
import numbers
import secrets
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from jaxtrials.data import InputError, Label, listing, meant_by, normalised, ordered, whole
from jaxtrials.engine.records import Record

ARMS = ("standard", "new")
Factors = tuple[tuple[str, tuple[str, ...]], ...]

# draw(purpose, total) is uniform on 0, ..., total - 1. Purpose 0 picks a block length, 1 an arm.
Draw = Callable[[int, Any], Any]
_PURPOSES = ("length", "arm")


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

    def __init__(self, arms: Sequence[Any], ratio: Sequence[int] | None) -> None:
        """Keep the arms in the caller's order, and their ratio in lowest terms."""
        self.arms = labels("the arms", arms, 2)
        given = (1,) * len(self.arms) if ratio is None else ordered("ratio", ratio)
        parts = [whole("A part of the ratio", part, 1, 1000) for part in given]
        if len(parts) != len(self.arms):
            raise InputError(
                f"There are {len(self.arms)} arms and the ratio has {len(parts)} parts. "
                "Give one part for each arm, in the same order."
            )
        self.ratio = tuple(part // math.gcd(*parts) for part in parts)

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

    def _level_numbers(self, values: Sequence[Any]) -> list[int]:
        """Find a patient's value of each factor among its levels."""
        given = zip(self._factors, values, strict=True)
        return [position_of(name, value, choices) for (name, choices), value in given]

    def _possible_ends(self, counts: Any, block_end: Any) -> list[Any]:
        """Return the equally likely places where the next patient's block ends."""
        return [block_end]

    def _guess(self, xp: Any, counts: Any, chances: Any) -> Any:
        """Rank the arms as someone would who knows the scheme and every earlier allocation."""
        return chances

    def _step(self, xp: Any, counts: Any, block_end: Any, draw: Draw) -> tuple[Any, Any, Any]:
        """Return the slot chosen, every slot's odds, and where the current block ends."""
        ends = self._possible_ends(counts, block_end)
        block_end = xp.asarray(ends)[draw(0, len(ends))] if len(ends) > 1 else ends[0]
        odds = self._odds(xp, counts, block_end)
        return (xp.cumsum(odds) <= draw(1, odds.sum())).sum(), odds, block_end


def require_scheme(scheme: Any) -> None:
    """Raise an `InputError` unless this is a scheme."""
    if not isinstance(scheme, Scheme):
        raise InputError(f"{scheme!r} is not a scheme. Give one such as PermutedBlocks(lengths=4).")


def label(name: str, value: Any) -> str:
    """Return a name, level or id as one line of text. The number 1.0 is "1"."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    usable = isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value))
    text = unicodedata.normalize("NFC", str(value)).strip() if usable else ""
    if not text or len(text) > 200 or any(unicodedata.category(c) in ("Cc", "Cs") for c in text):
        remedy = "Give a number, or one line of text of 1 to 200 characters."
        raise InputError(f"{name} is {value!r}. {remedy}")
    return text


def labels(name: str, values: Any, least: int) -> tuple[str, ...]:
    """Return at least `least` labels that differ by more than letter case and spaces."""
    texts = tuple(label(f"One of {name}", value) for value in ordered(name, values))
    if len(texts) < least:
        raise InputError(f"There are too few of {name} ({len(texts)}). Give at least {least}.")
    if len(set(map(normalised, texts))) < len(texts):
        raise InputError(f"There is a repeat among {name} ({listing(texts, 12)}). Give each once.")
    return texts


def position_of(name: str, value: Any, choices: Sequence[str]) -> int:
    """Find a value among declared labels, forgiving letter case, spaces and a reader's guesses."""
    text = normalised(label(name, value))
    known = [normalised(choice) for choice in choices]
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        # A file reader turns the level "01" into 1, and both "1.1" and "1.10" into 1.1.
        found = [index for index, choice in enumerate(known) if _as_number(choice) == value]
        if len(found) > 1:
            raise InputError(
                f"{name} is the number {value}, which could be any of "
                f"{listing(repr(choices[index]) for index in found)}. Give it as text."
            )
        if found:
            return found[0]
    # A stored list puts an apostrophe before text that a spreadsheet would run.
    for spelling in (text, text.removeprefix("'")):
        if spelling in known:
            return known.index(spelling)
    if isinstance(value, bool) and (meant := meant_by(value, choices)):  # As a file's yes is read.
        return choices.index(meant[0])
    if isinstance(value, Label):
        return position_of(name, value.code, choices)
    raise InputError(f"{name} is {value!r}. Use one of {listing(map(repr, choices), 12)}.")


def _as_number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None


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
        self.scheme, self._seed = scheme, seed
        self._counts = np.zeros((scheme._n_tallies, len(scheme._slot_arms)), "int64")
        self._block_ends = np.zeros(scheme._n_tallies, "int64")
        self._positions: collections.Counter[tuple[str, ...]] = collections.Counter()

    def allocate(self, levels: Sequence[int]) -> tuple[str, bool]:
        """Return the arm of a patient with these level numbers, and whether a block began."""
        scheme, stream = self.scheme, self.scheme._stream(levels)
        self._positions[stream] += 1

        def draw(purpose: int, total: Any) -> int:
            position = str(self._positions[stream])
            message = ("jaxtrials-1", self._seed, _PURPOSES[purpose], position, *stream)
            return int(digest(message), 16) % int(total)

        rows = scheme._tallies(np, np.array(levels, "int64"))
        before = self._block_ends[rows[0]]
        slot, _, self._block_ends[rows[0]] = scheme._step(np, self._counts[rows], before, draw)
        self._counts[rows, slot] += 1
        return scheme.arms[scheme._slot_arms[slot]], bool(self._block_ends[rows[0]] != before)
