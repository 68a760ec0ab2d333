"""Running a scheme many times in JAX, by the same rule that makes real lists."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrials.data import AnyArray, InputError
from jaxtrials.design.randomisation.base_scheme import Choice, Scheme
from jaxtrials.engine import Compiled, transforming, uncompiled
from jaxtrials.engine.progress import progress

# A scheme takes one random word for each of a patient's choices.
WORDS_PER_PATIENT = len(Choice)
# A batch of replicates holds about this many numbers in memory.
_BATCH_NUMBERS = 2**21


class Run(NamedTuple):
    """Each patient's arm number, and the chance that an informed guess at it was right."""

    arms: Array
    predictability: Array


class _State(NamedTuple):
    counts: Array
    block_ends: Array


def run_scheme(scheme: Scheme, levels: AnyArray, words: Array) -> Run:
    """Allocate patients in order, given a row of level numbers and random words for each."""
    slot_arms = jnp.asarray(scheme._slot_arms)
    arm_has_slot = slot_arms[None, :] == jnp.arange(len(scheme.arms))[:, None]

    def allocate(state: _State, patient: tuple[Array, Array]) -> tuple[_State, Run]:
        tallies, patient_words = patient
        stratum = tallies[0]
        counts = state.counts[tallies]

        def draw(choice: Choice, total: AnyArray) -> Array:
            return patient_words[choice.value] % total

        step = scheme._step(jnp, counts, state.block_ends[stratum], draw)

        # The guess is one of the arms that rank highest, chosen at random.
        chances = (arm_has_slot * step.odds[None, :]).sum(axis=1) / step.odds.sum()
        ranks = scheme._guess(jnp, counts, chances)
        predictability = jnp.mean(chances, where=ranks == ranks.max())

        next_state = _State(
            counts=state.counts.at[tallies, step.slot].add(1),
            block_ends=state.block_ends.at[stratum].set(step.block_end),
        )
        return next_state, Run(arms=slot_arms[step.slot], predictability=predictability)

    start = _State(
        counts=jnp.zeros((scheme._n_tallies, len(slot_arms)), "int64"),
        block_ends=jnp.zeros(scheme._n_tallies, "int64"),
    )
    _, run = jax.lax.scan(allocate, start, (scheme._tallies(jnp, levels), words))
    return run


def in_batches(
    simulate: Callable[[Array], Any],
    *,
    key: object,
    replicates: int,
    words_shape: tuple[int, int],
    numbers_per_replicate: int,
) -> Iterator[Any]:
    """Yield `simulate(words)`, a pytree of NumPy arrays, for batches of bounded memory.

    Each replicate gets random 63-bit words of the shape `words_shape`. They depend on its number
    alone, so the batch size changes no result.
    """
    if transforming():
        raise InputError("This function cannot run under jit, grad or vmap. Call it directly.")
    key = _typed_key(key)
    batch_size = max(1, min(replicates, _BATCH_NUMBERS // numbers_per_replicate))

    with progress("Randomising", replicates) as advance:
        for first in range(0, replicates, batch_size):
            # The last batch is run at full size too, so that nothing is compiled again.
            words = _random_words(key, np.arange(first, first + batch_size), words_shape)
            batch = uncompiled(simulate)(words)
            n_wanted = min(batch_size, replicates - first)
            yield _first_replicates(batch, n_wanted)
            advance(n_wanted)


def _first_replicates(batch: Any, count: int) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[:count], batch)


# Compiled apart from the schemes, because the generator is the slowest part to compile.
@Compiled
def _random_words(key: Array, replicate_numbers: Array, shape: tuple[int, int]) -> Array:
    def words_for(number: Array) -> Array:
        return jax.random.bits(jax.random.fold_in(key, number), shape, "uint64")

    # Dropping one bit keeps a word positive as a signed integer.
    words = jax.vmap(words_for)(replicate_numbers)
    return (words >> 1).astype("int64")


def _typed_key(key: object) -> AnyArray:
    """Return one JAX key, converting it if it is of the older kind from `PRNGKey`."""
    if isinstance(key, jax.Array | np.ndarray):
        if key.dtype == np.uint32 and key.shape == (2,):
            return jax.random.wrap_key_data(jnp.asarray(key))
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            return key
    raise InputError(f"key is {key!r}. Give one JAX key, such as jax.random.key(0).")
