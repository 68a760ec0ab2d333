"""Allocating real patients. The draws come from SHA-256 alone, so that a seed holds for ever."""

import collections
import hashlib
import numbers
import secrets
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxtrials.data import AnyArray, InputError
from jaxtrials.design.randomisation.base_scheme import Choice, Scheme
from jaxtrials.design.randomisation.labels import label

# These words are hashed into every draw, so they can never change.
_DRAW_PREFIX = "jaxtrials-1"
_CHOICE_NAMES = {Choice.BLOCK_LENGTH: "length", Choice.ARM: "arm"}


class Allocated(NamedTuple):
    """A patient's arm, and whether they are the first of a block."""

    arm: str
    starts_block: bool


class Allocator:
    """Gives patients their arms one at a time."""

    def __init__(self, scheme: Scheme, seed: str) -> None:
        self.scheme = scheme
        self._seed = seed
        self._counts = np.zeros((scheme._n_tallies, len(scheme._slot_arms)), "int64")
        self._block_ends = np.zeros(scheme._n_tallies, "int64")
        self._positions: collections.Counter[tuple[str, ...]] = collections.Counter()

    def allocate(self, levels: Sequence[int]) -> Allocated:
        """Allocate the next patient, given the number of their level of each factor."""
        scheme = self.scheme
        stream = scheme._stream(levels)
        self._positions[stream] += 1
        position = str(self._positions[stream])

        def draw(choice: Choice, total: AnyArray) -> int:
            message = (_DRAW_PREFIX, self._seed, _CHOICE_NAMES[choice], position, *stream)
            return int(digest(message), 16) % int(total)

        tallies = scheme._tallies(np, np.array(levels, "int64"))
        stratum = tallies[0]
        previous_end = self._block_ends[stratum]
        step = scheme._step(np, self._counts[tallies], previous_end, draw)
        self._counts[tallies, step.slot] += 1
        self._block_ends[stratum] = step.block_end

        arm = scheme.arms[scheme._slot_arms[step.slot]]
        return Allocated(arm=arm, starts_block=bool(step.block_end != previous_end))


def seed_text(seed: object) -> str:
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
    message = b"".join(b"%d:%b," % (len(part), part) for part in encoded)
    return hashlib.sha256(message).hexdigest()
