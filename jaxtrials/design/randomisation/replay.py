"""Running a scheme many times in JAX, by the same rule that makes real lists."""

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrials.data import InputError, listing, missing_in
from jaxtrials.design.randomisation.rule import Factors, Scheme, position_of
from jaxtrials.engine import Compiled, transforming, uncompiled
from jaxtrials.engine.display import progress

if TYPE_CHECKING:
    from jaxtrials.data.columns import Columns

_BATCH_NUMBERS = 2**21


def patients_in(frame: Any) -> "Columns":
    """Return the columns of a frame that has at least one patient."""
    from jaxtrials.data.columns import Columns

    if not (patients := Columns(frame)).n_rows:
        raise InputError("There are no patients. Give one row for each.")
    return patients


def complete(patients: "Columns", name: str, levels: Sequence[str] = ()) -> list[Any]:
    """Return a column that may have no gaps."""
    values = patients.labels(name, levels) if levels else patients[name]
    if len(gaps := np.flatnonzero(missing_in(values))):
        raise InputError(
            f"Column {name!r} is missing in rows {listing(gaps + 1)} (counting from 1). The "
            "scheme needs it for every patient: give the value used at randomisation."
        )
    return values.tolist()


def level_numbers(patients: "Columns", factors: Factors) -> Any:
    """Return each patient's position among each factor's levels, as (patients, factors)."""
    found = np.zeros((patients.n_rows, len(factors)), "int64")
    for index, (name, choices) in enumerate(factors):
        values = complete(patients, name, choices)
        known = {v: position_of(f"A value of {name!r}", v, choices) for v in dict.fromkeys(values)}
        found[:, index] = [known[value] for value in values]
    return found


def run_scheme(scheme: Scheme, levels: Any, bits: Any) -> tuple[Any, Any]:
    """Allocate patients with these level numbers (patients, factors), from two random words each.

    Return each patient's arm number, and the chance that an informed guess at it was right.
    """
    slot_arms = jnp.asarray(scheme._slot_arms)
    membership = slot_arms[None, :] == jnp.arange(len(scheme.arms))[:, None]

    def allocate(state: Any, patient: Any) -> tuple[Any, Any]:
        (counts, ends), (rows, words) = state, patient
        own = counts[rows]
        slot, odds, end = scheme._step(jnp, own, ends[rows[0]], lambda i, total: words[i] % total)
        chances = (membership * odds[None, :]).sum(axis=1) / odds.sum()
        ranks = scheme._guess(jnp, own, chances)
        guessed = jnp.mean(chances, where=ranks == ranks.max())
        return (counts.at[rows, slot].add(1), ends.at[rows[0]].set(end)), (slot_arms[slot], guessed)

    counts = jnp.zeros((scheme._n_tallies, len(slot_arms)), "int64")
    patients = scheme._tallies(jnp, levels), bits
    return jax.lax.scan(allocate, (counts, counts[:, 0]), patients)[1]


def in_batches(
    run: Callable[[Any], Any], key: Any, replicates: int, shape: tuple[int, int], numbers_each: int
) -> Iterator[Any]:
    """Yield `run(bits)` as NumPy values, for batches of bounded memory.

    Each replicate gets random 63-bit words of this shape. They depend on its number alone, so the
    batch size changes no result.
    """
    if transforming():
        raise InputError("This function cannot run under jit, grad or vmap. Call it directly.")
    key = _typed(key)
    size = max(1, min(replicates, _BATCH_NUMBERS // numbers_each))
    with progress("Randomising", replicates) as advance:
        for first in range(0, replicates, size):
            wanted = min(size, replicates - first)
            batch = uncompiled(run)(_bits(key, np.arange(first, first + size), shape))
            yield jax.tree.map(lambda leaf, wanted=wanted: np.asarray(leaf)[:wanted], batch)
            advance(wanted)


# Compiled apart from the schemes, because the generator is the slowest part to compile.
@Compiled
def _bits(key: Any, numbers: Any, shape: tuple[int, int]) -> Any:
    words = jax.vmap(lambda n: jax.random.bits(jax.random.fold_in(key, n), shape, "uint64"))
    return (words(numbers) >> 1).astype("int64")


def _typed(key: Any) -> Any:
    if isinstance(key, jax.Array | np.ndarray):
        if key.dtype == np.uint32 and key.shape == (2,):
            return jax.random.wrap_key_data(jnp.asarray(key))
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            return key
    raise InputError(f"key is {key!r}. Give one JAX key, such as jax.random.key(0).")
