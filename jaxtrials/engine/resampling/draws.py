"""Resampling counts that depend on the key and the replicate's index, and on nothing else.

They come from SplitMix64 (Steele, Lea and Flood 2014), a counter-based generator that passes
BigCrush. Output j of a stream is a fixed function of its seed and j, so draws vectorise, and they
do not change with JAX's version or settings. It is several times as fast here as JAX's Threefry.
A seed is two 32-bit words, the high one first.
"""

from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from jaxtrials.data import AnyArray, InputError, Rule, Trial, is_traced
from jaxtrials.engine.runtime.tuning import computed_once
from jaxtrials.engine.weighting import by_cluster

_MOST_PATIENTS = 2**31 - 1
_GAMMA = 0x9E3779B97F4A7C15
_ROUNDS = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB))
_LAST_SHIFT = 31

_Words = tuple[Array, Array]


def seed_of(key: Any) -> AnyArray:
    """Return the 64 bits of a JAX key, as two words."""
    dtype, shape = getattr(key, "dtype", np.dtype(object)), getattr(key, "shape", None)
    if jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        key = jax.random.key_data(key)
    elif dtype != np.uint32 or shape != (2,):
        raise InputError(f"key is {key!r}. Give one JAX key, such as key=jax.random.key(0).")
    return (key if is_traced(key) else np.asarray(key))[-2:]


def key_from(seed: AnyArray) -> Array:
    """Return the key with these two words, whichever generator JAX has as its default."""
    return jax.random.wrap_key_data(jnp.asarray(seed, jnp.uint32), impl="threefry2x32")


class Urn(eqx.Module):
    """What is drawn from: patients or clusters, in one stratum or in two.

    Attributes:
        first, total: The number of units in the first stratum, and in both.
        edges: With frequency weights, their running sum in the order of the strata.
        place: Each row's position among the units, where that is not the row's own.
        scale: With clusters, the weight that each row has for one draw of its cluster.
    """

    first: AnyArray
    total: AnyArray
    edges: AnyArray
    place: AnyArray
    scale: AnyArray
    rows: int = eqx.field(static=True)


def fill_urn(trial: Trial, weighted: bool, within_arms: bool) -> Urn:
    """Return the urn of a trial whose weights are explicit. Rows of weight zero are never drawn."""
    weights, rows = trial.frequencies, len(trial.weights)
    mass, treated, unit = weights, trial.treated, None
    if trial.cluster is not None:
        unit = trial.cluster
        mass = (jax.ops.segment_sum(weights, unit, rows) > 0).astype(weights.dtype)
        treated = jax.ops.segment_sum(weights * trial.treated, unit, rows) > 0
    total = jnp.sum(mass)
    first = jnp.sum(mass * ~treated) if within_arms else None
    if unit is not None or within_arms:
        order = jnp.argsort(jnp.where(mass > 0, treated & within_arms, 2), stable=True)
        mass, place = mass[order], jnp.argsort(order)
        unit = place if unit is None else place[unit]
    by_weight = weighted and trial.cluster is None
    edges = jnp.cumsum(mass) if by_weight else None
    return Urn(first, total, edges, unit, None if trial.cluster is None else weights, rows)


def resampling_rules(trial: Trial, within_arms: bool) -> Iterator[Rule]:
    """Yield what a trial must be like to be resampled as asked."""
    is_vast = 1.0 * (trial.n_standard + trial.n_new) > _MOST_PATIENTS
    yield Rule("The weights", is_vast, "add up to over 2e9 patients", "Use the sandwich variance.")
    if within_arms and trial.cluster is not None:
        arms = (trial.frequencies * side for side in (trial.treated, ~trial.treated))
        new, standard = (by_cluster(arm, trial.cluster) > 0 for arm in arms)
        problem = "have patients in both arms, so they cannot be resampled within arms"
        remedy = "Leave out within_arms (--within-arms)."
        yield Rule("Some clusters", (new & standard).any(), problem, remedy)


def resample(urn: Urn, seed: UInt32[Array, " 2"], index: Array) -> Float[Array, " n"]:
    """Return one replicate's weights: multinomial counts of as many units as there are."""
    seed, rows = substream_seed(seed, index), urn.rows
    tally = _tally(rows)
    if urn.edges is None:
        counts = tally(_units(urn, seed))
    else:
        # The weights may stand for more patients than there are rows, so draw a block at a time.
        def add(block: Array, counts: Array) -> Array:
            return counts + tally(_weighted_units(urn, seed, block * rows))

        blocks = jnp.ceil(jnp.round(urn.total) / rows).astype(jnp.int32)
        counts = jax.lax.fori_loop(0, blocks, add, jnp.zeros(rows, jnp.int32))
    weights = (counts if urn.place is None else counts[urn.place]).astype(float)
    return weights if urn.scale is None else weights * urn.scale


def _tally(places: int) -> Callable[[Array], Array]:
    """Return a function that counts how often each place occurs, and ignores negative ones."""

    @jax.custom_batching.custom_vmap
    def tally(units: Array) -> Array:
        counts = jnp.zeros(places, jnp.int32)
        return counts.at[units].add(1, mode="drop", wrap_negative_indices=False)

    @tally.def_vmap
    def _(size: int, _: Any, units: Array) -> tuple[Array, bool]:
        # Fused with a scatter's indexing, the generator is not vectorised, and is 8 times slower.
        starts = places * jnp.arange(size, dtype=units.dtype)[:, None]
        shifted = computed_once(jnp.where(units < 0, -1, units + starts))
        return _tally(size * places)(shifted.ravel()).reshape(size, places), True

    return tally


def _units(urn: Urn, seed: Array) -> Array:
    """Map 32 random bits to a unit by multiplying and shifting (Lemire 2019)."""
    draw, total = jnp.arange(urn.rows, dtype=jnp.uint32), urn.total.astype(jnp.uint32)
    first = total if urn.first is None else urn.first.astype(jnp.uint32)
    offset, count = jnp.where(draw < first, 0, first), jnp.where(draw < first, first, total - first)
    units = offset + high_word(words(seed, draw), count)
    return jnp.where(draw < total, units.astype(jnp.int32), -1)


def _weighted_units(urn: Urn, seed: Array, start: Array) -> Array:
    draw, first = start + jnp.arange(urn.rows), urn.total if urn.first is None else urn.first
    early = draw < jnp.round(first)
    offset, mass = jnp.where(early, 0, first), jnp.where(early, first, urn.total - first)
    below_one = 1 - jnp.finfo(mass.dtype).eps
    uniform = jnp.minimum(words(seed, draw).astype(float) * 2.0**-32, below_one)
    units = jnp.searchsorted(urn.edges, offset + uniform * mass, side="right")
    return jnp.where(draw < jnp.round(urn.total), units, -1).astype(jnp.int32)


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
