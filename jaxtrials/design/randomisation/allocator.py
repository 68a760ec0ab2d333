"""Real allocations, from SHA-256 and whole numbers alone, so that a seed holds for ever."""

import collections
import functools
import hashlib
import numbers
import secrets
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from jaxtrials.data.errors import InputError
from jaxtrials.design.randomisation.labels import label
from jaxtrials.design.randomisation.rule import Scheme

_PURPOSES = ("length", "arm")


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
