"""SplitMix64 (Steele, Lea and Flood 2014), a counter-based generator that passes BigCrush.

Output j of a stream is a fixed function of its seed and j, so draws vectorise, and they do not
change with JAX's version or settings. It is several times as fast here as JAX's Threefry.
A seed is two 32-bit words, the high one first.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt32

Seed = UInt32[Array, " 2"]
_Words = tuple[Array, Array]  # The high and low halves of 64-bit numbers.

_INCREMENT = 0x9E3779B97F4A7C15
_MIXING_ROUNDS = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB))  # Shifts and multipliers.
_LAST_SHIFT = 31


def substream_seed(seed: Seed, index: Array) -> Seed:
    """Return the seed of replicate `index`, which is that output of the stream of `seed`."""
    return jnp.stack(_output(seed, index.astype(jnp.uint32)))


def words(seed: Seed, positions: Array) -> UInt32[Array, " n"]:
    """Return the random words at `positions`. Each output gives two, its low word first."""
    positions = positions.astype(jnp.uint32)
    high, low = _output(seed, positions >> 1)
    return jnp.where(positions & 1, high, low)


def high_word(left: Array, right: Array) -> Array:
    """Return the upper 32 bits of a product. `lax.mulhi` fails to compile inside `shard_map`."""
    if _has_64_bit_integers():
        product = left.astype(jnp.uint64) * right.astype(jnp.uint64)
        return (product >> 32).astype(jnp.uint32)

    # Long multiplication, with digits of 16 bits.
    left_high, left_low = _halves(left)
    right_high, right_low = _halves(right)
    first_middle = left_high * right_low + ((left_low * right_low) >> 16)
    second_middle = left_low * right_high + (first_middle & 0xFFFF)
    return left_high * right_high + (first_middle >> 16) + (second_middle >> 16)


def _halves(word: Array) -> tuple[Array, Array]:
    return word >> 16, word & 0xFFFF


def _has_64_bit_integers() -> bool:
    return jnp.result_type(int) == jnp.int64


def _output(seed: Seed, position: Array) -> _Words:
    """Return the stream's 64-bit output at each position."""
    if not _has_64_bit_integers():
        return _output_in_32_bits(seed, position)

    seed_high, seed_low = seed.astype(jnp.uint64)
    start = (seed_high << 32) | seed_low
    state = start + (position.astype(jnp.uint64) + 1) * np.uint64(_INCREMENT)

    for shift, multiplier in _MIXING_ROUNDS:
        state = (state ^ (state >> shift)) * np.uint64(multiplier)
    state ^= state >> _LAST_SHIFT
    return (state >> 32).astype(jnp.uint32), state.astype(jnp.uint32)


def _output_in_32_bits(seed: Seed, position: Array) -> _Words:
    """Give the same output where JAX has no 64-bit integers."""
    steps = jnp.zeros_like(position), position + 1
    state = _plus(_times(steps, _INCREMENT), seed)

    for shift, multiplier in _MIXING_ROUNDS:
        state = _times(_xor_shifted(state, shift), multiplier)
    return _xor_shifted(state, _LAST_SHIFT)


def _plus(state: _Words, seed: Seed) -> _Words:
    """Return state + seed, modulo 2**64."""
    high, low = state
    low_sum = low + seed[1]
    carry = low_sum < low
    return high + seed[0] + carry, low_sum


def _times(state: _Words, constant: int) -> _Words:
    """Return state * constant, modulo 2**64."""
    high, low = state
    constant_high = np.uint32(constant >> 32)
    constant_low = np.uint32(constant & 0xFFFFFFFF)
    carry = high_word(low, jnp.asarray(constant_low))
    return high * constant_low + low * constant_high + carry, low * constant_low


def _xor_shifted(state: _Words, shift: int) -> _Words:
    """Return state ^ (state >> shift)."""
    high, low = state
    shifted_high = high >> shift
    shifted_low = (low >> shift) | (high << (32 - shift))
    return high ^ shifted_high, low ^ shifted_low
