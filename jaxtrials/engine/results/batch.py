"""Tables and summaries of a batch of results, as `vmap` returns."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxtrials.data import AnyArray, is_traced
from jaxtrials.engine.display import Block, Table
from jaxtrials.engine.fitted import Fitted
from jaxtrials.engine.numerics.distributions import array_module
from jaxtrials.engine.parameters import indexed
from jaxtrials.engine.status import Status, status_names

_ROWS_SHOWN = 20


def for_each(function: Callable[[Any], Any], batch: Any, shape: tuple[int, ...]) -> Any:
    """Apply a function to each member of a batch, and stack the arrays that it returns."""
    if is_traced(batch):
        for _ in shape:
            function = eqx.filter_vmap(function)
        return function(batch)

    arrays, static = eqx.partition(batch, eqx.is_array)
    leaves, structure = jax.tree.flatten(jax.device_get(arrays))

    def member(index: tuple[int, ...]) -> Any:
        own_arrays = jax.tree.unflatten(structure, [leaf[index] for leaf in leaves])
        return eqx.combine(own_arrays, static)

    def stacked(*parts: AnyArray) -> AnyArray:
        return array_module(parts).stack(parts).reshape(shape + np.shape(parts[0]))

    results = [function(member(index)) for index in np.ndindex(shape)]
    return jax.tree.map(stacked, *results)


def batch_table(fits: Fitted, figures: dict[str, AnyArray], title: str) -> Table:
    """Return a row for each fit: its place, its status and these figures, one column an entry."""
    shape = fits.batch_shape
    axes = ["fit"] if len(shape) == 1 else [f"fit_{axis}" for axis in range(len(shape))]
    columns = dict(zip(axes, np.indices(shape), strict=True))
    columns["status"] = np.array(status_names(fits.status), object)

    figures = figures | {"n_standard": fits.n_standard, "n_new": fits.n_new}
    for name, values in figures.items():
        shape_of_one = np.shape(values)[len(shape) :]
        for index in np.ndindex(shape_of_one):
            columns[indexed(name, index)] = np.asarray(values)[..., *index]

    flat_columns = [values.ravel().tolist() for values in columns.values()]
    return Table(tuple(columns), list(zip(*flat_columns, strict=True)), title)


def batch_blocks(fits: Fitted, model: str, table: Table, kind: str) -> list[Block]:
    """Lay out the summary of a batch of this `kind` of result."""
    size = " by ".join(map(str, fits.batch_shape))
    blocks: list[Block] = [f"{model}: a batch of {size} {kind}."]
    if fits.is_derived:
        blocks.append("The effect here is a function of the parameters.")

    codes, counts = np.unique(np.asarray(fits.status), return_counts=True)
    for code, count in zip(codes.tolist(), counts, strict=True):
        status = Status(code)
        if status != Status.OK:
            blocks.append(f"No estimate for {count} of them ({status.name}). {status.message}")

    blocks.append(table._replace(rows=table.rows[:_ROWS_SHOWN]))
    if len(table.rows) > _ROWS_SHOWN:
        blocks.append(f"These are the first {_ROWS_SHOWN}; to_frame() has them all.")
    blocks.append("No checks are run on a batch. Fit one trial concretely to see them.")
    return blocks
