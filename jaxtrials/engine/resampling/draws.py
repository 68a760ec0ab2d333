"""Resampling counts that depend on the key and the replicate's index, and on nothing else."""

from collections.abc import Callable, Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrials.data import AnyArray, InputError, Rule, Trial, is_traced
from jaxtrials.engine.resampling.splitmix import Seed, high_word, substream_seed, words
from jaxtrials.engine.runtime.tuning import computed_once
from jaxtrials.engine.weighting import by_cluster

_MOST_PATIENTS = 2**31 - 1
_NO_UNIT = -1  # Marks a spare draw. Shapes are static, so there may be more draws than units.


def seed_of(key: AnyArray) -> AnyArray:
    """Return the 64 bits of a JAX key, as two words."""
    dtype = getattr(key, "dtype", np.dtype(object))
    shape = getattr(key, "shape", None)
    if jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        key = jax.random.key_data(key)
    elif dtype != np.uint32 or shape != (2,):
        raise InputError(f"key is {key!r}. Give one JAX key, such as key=jax.random.key(0).")

    if not is_traced(key):
        key = np.asarray(key)
    return key[-2:]


def key_from(seed: AnyArray) -> Array:
    """Return the key with these two words, whichever generator JAX has as its default."""
    return jax.random.wrap_key_data(jnp.asarray(seed, jnp.uint32), impl="threefry2x32")


class Urn(eqx.Module):
    """The sampling units, which are patients or clusters, in one stratum or in two.

    With two strata, the units of the standard arm come first.

    Attributes:
        n_units: The number of units in all.
        n_first_stratum: The number in the first stratum, or None if there is only one.
        cumulative_weights: With frequency weights, their running sum in the order of the units.
        unit_of_row: Each row's position among the units, or None if it is the row's own.
        row_weights: With clusters, the weight that each row has for one draw of its cluster.
    """

    n_units: AnyArray
    n_first_stratum: AnyArray
    cumulative_weights: AnyArray
    unit_of_row: AnyArray
    row_weights: AnyArray
    n_rows: int = eqx.field(static=True)


def fill_urn(trial: Trial, weighted: bool, within_arms: bool) -> Urn:
    """Return the urn of a trial whose weights are explicit. Rows of weight zero are never drawn."""
    weights = trial.frequencies
    n_rows = len(trial.weights)
    is_clustered = trial.cluster is not None

    # A row stands for as many units as its frequency, and a cluster for one.
    if is_clustered:
        is_present = jax.ops.segment_sum(weights, trial.cluster, n_rows) > 0
        counts = is_present.astype(weights.dtype)
        treated = jax.ops.segment_sum(weights * trial.treated, trial.cluster, n_rows) > 0
    else:
        counts = weights
        treated = trial.treated
    n_units = jnp.sum(counts)
    n_first_stratum = jnp.sum(counts * ~treated) if within_arms else None

    unit_of_row = None
    if is_clustered or within_arms:
        # Sort into stratum 0, stratum 1, and then the empty units, which are never drawn.
        stratum = jnp.where(counts > 0, treated & within_arms, 2)
        order = jnp.argsort(stratum, stable=True)
        counts = counts[order]
        position = jnp.argsort(order)
        unit_of_row = position[trial.cluster] if is_clustered else position

    return Urn(
        n_units=n_units,
        n_first_stratum=n_first_stratum,
        cumulative_weights=jnp.cumsum(counts) if weighted and not is_clustered else None,
        unit_of_row=unit_of_row,
        row_weights=weights if is_clustered else None,
        n_rows=n_rows,
    )


def resampling_rules(trial: Trial, within_arms: bool) -> Iterator[Rule]:
    """Yield the rules that a trial must meet to be resampled as asked."""
    n_patients = 1.0 * (trial.n_standard + trial.n_new)
    yield Rule(
        field="The weights",
        broken=n_patients > _MOST_PATIENTS,
        problem="add up to over 2e9 patients",
        remedy="Use the sandwich variance.",
    )

    if within_arms and trial.cluster is not None:
        has_new = by_cluster(trial.frequencies * trial.treated, trial.cluster) > 0
        has_standard = by_cluster(trial.frequencies * ~trial.treated, trial.cluster) > 0
        yield Rule(
            field="Some clusters",
            broken=(has_new & has_standard).any(),
            problem="have patients in both arms, so they cannot be resampled within arms",
            remedy="Leave out within_arms (--within-arms).",
        )


def resample(urn: Urn, seed: Seed, index: Array) -> Float[Array, " n"]:
    """Return one replicate's weights: multinomial counts of as many units as there are."""
    replicate_seed = substream_seed(seed, index)
    if urn.cumulative_weights is None:
        tally = _tally_function(urn.n_rows)
        counts = tally(_draw_uniformly(urn, replicate_seed))
    else:
        counts = _counts_by_weight(urn, replicate_seed)

    if urn.unit_of_row is not None:
        counts = counts[urn.unit_of_row]
    weights = counts.astype(float)
    if urn.row_weights is not None:
        weights = weights * urn.row_weights
    return weights


def _draw_uniformly(urn: Urn, seed: Seed) -> Array:
    """Return the unit of each draw, with equal chances within a stratum."""
    draw = jnp.arange(urn.n_rows, dtype=jnp.uint32)
    n_units = urn.n_units.astype(jnp.uint32)
    n_first = n_units if urn.n_first_stratum is None else urn.n_first_stratum.astype(jnp.uint32)

    is_in_first = draw < n_first
    stratum_start = jnp.where(is_in_first, 0, n_first)
    stratum_size = jnp.where(is_in_first, n_first, n_units - n_first)

    # Multiplying and shifting maps 32 random bits to a range (Lemire 2019).
    units = stratum_start + high_word(words(seed, draw), stratum_size)
    return jnp.where(draw < n_units, units.astype(jnp.int32), _NO_UNIT)


def _counts_by_weight(urn: Urn, seed: Seed) -> Array:
    """Return how often each row is drawn, where rows have frequency weights.

    The weights may stand for more patients than there are rows, so the draws come in blocks.
    """
    tally = _tally_function(urn.n_rows)

    def add_block(block: Array, counts: Array) -> Array:
        return counts + tally(_draw_by_weight(urn, seed, first_draw=block * urn.n_rows))

    n_blocks = jnp.ceil(jnp.round(urn.n_units) / urn.n_rows).astype(jnp.int32)
    return jax.lax.fori_loop(0, n_blocks, add_block, jnp.zeros(urn.n_rows, jnp.int32))


def _draw_by_weight(urn: Urn, seed: Seed, first_draw: Array) -> Array:
    """Return the row of each draw of one block, with chances in proportion to the weights."""
    draw = first_draw + jnp.arange(urn.n_rows)
    n_first = urn.n_units if urn.n_first_stratum is None else urn.n_first_stratum

    is_in_first = draw < jnp.round(n_first)
    stratum_start = jnp.where(is_in_first, 0, n_first)
    stratum_size = jnp.where(is_in_first, n_first, urn.n_units - n_first)

    # In float32 the largest words would round to 1, and fall beyond the stratum.
    below_one = 1 - jnp.finfo(stratum_size.dtype).eps
    uniform = jnp.minimum(words(seed, draw).astype(float) * 2.0**-32, below_one)
    points = stratum_start + uniform * stratum_size
    units = jnp.searchsorted(urn.cumulative_weights, points, side="right")
    return jnp.where(draw < jnp.round(urn.n_units), units, _NO_UNIT).astype(jnp.int32)


def _tally_function(n_bins: int) -> Callable[[Array], Array]:
    """Return a function that counts how often each unit was drawn, and ignores `_NO_UNIT`."""

    @jax.custom_batching.custom_vmap
    def tally(units: Array) -> Array:
        counts = jnp.zeros(n_bins, jnp.int32)
        return counts.at[units].add(1, mode="drop", wrap_negative_indices=False)

    @tally.def_vmap
    def tally_batch(n_replicates: int, is_batched: list[bool], units: Array) -> tuple[Array, bool]:
        """Count a batch in one long tally, in which each replicate has its own range of bins."""
        first_bins = n_bins * jnp.arange(n_replicates, dtype=units.dtype)[:, None]
        bins = jnp.where(units < 0, _NO_UNIT, units + first_bins)
        # Fused with a scatter's indexing, the generator is not vectorised, and is 8 times slower.
        bins = computed_once(bins)
        counts = _tally_function(n_replicates * n_bins)(bins.ravel())
        return counts.reshape(n_replicates, n_bins), True

    return tally
