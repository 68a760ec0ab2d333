"""SplitMix64 (Steele, Lea and Flood 2014), a counter-based generator that passes BigCrush.

Output j of a stream is a fixed function of its seed and j, so draws vectorise, and they do not
change with JAX's version or settings. It is several times as fast here as JAX's Threefry.
A seed is two 32-bit words, the high one first.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt32

_GAMMA = 0x9E3779B97F4A7C15
_ROUNDS = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB))
_LAST_SHIFT = 31

_Words = tuple[Array, Array]


def substream_seed(seed: UInt32[Array, " 2"], index: Array) -> UInt32[Array, " 2"]:
    """Return the seed of replicate `index`: that output of the stream of `seed`."""
    return jnp.stack(_output(seed, index.astype(jnp.uint32)))


def words(seed: UInt32[Array, " 2"], positions: Array) -> UInt32[Array, " n"]:
    """Return the random words at `positions`. Each output gives two, its low word first."""
    positions = positions.astype(jnp.uint32)
    high, low = _output(seed, positions >> 1)
    return jnp.where(positions & 1, high, low)


def high_word(left: Array, right: Array) -> Array:
    """Return the upper 32 bits of a product. `lax.mulhi` fails to compile inside `shard_map`."""
    if jnp.result_type(int) == jnp.int64:
        return (left.astype(jnp.uint64) * right.astype(jnp.uint64) >> 32).astype(jnp.uint32)
    (a, b), (c, d) = ((value >> 16, value & 0xFFFF) for value in (left, right))
    middle = a * d + (b * d >> 16)
    return a * c + (middle >> 16) + (b * c + (middle & 0xFFFF) >> 16)


def _output(seed: Array, position: Array) -> _Words:
    if jnp.result_type(int) == jnp.int32:
        return _output_in_32_bits(seed, position)
    high, low = seed.astype(jnp.uint64)
    state = (high << 32 | low) + (position.astype(jnp.uint64) + 1) * np.uint64(_GAMMA)
    for shift, multiplier in _ROUNDS:
        state = (state ^ state >> shift) * np.uint64(multiplier)
    state ^= state >> _LAST_SHIFT
    return (state >> 32).astype(jnp.uint32), state.astype(jnp.uint32)


def _output_in_32_bits(seed: Array, position: Array) -> _Words:
    """Give the same output where JAX has no 64-bit integers."""
    high, low = _times((jnp.zeros_like(position), position + 1), _GAMMA)
    state = high + seed[0] + (low + seed[1] < low), low + seed[1]
    for shift, multiplier in _ROUNDS:
        state = _times(_xor_shifted(state, shift), multiplier)
    return _xor_shifted(state, _LAST_SHIFT)


def _xor_shifted(state: _Words, shift: int) -> _Words:
    high, low = state
    return high ^ high >> shift, low ^ (low >> shift | high << (32 - shift))


def _times(state: _Words, constant: int) -> _Words:
    high, low = state
    upper, lower = map(np.uint32, divmod(constant, 2**32))
    return high * lower + low * upper + high_word(low, jnp.asarray(lower)), low * lower
