"""The fits or bootstraps that `vmap` returns together: taking them apart, and listing them."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np

from jaxtrials.data.arrays import AnyArray, is_traced
from jaxtrials.engine.numerics.distributions import array_module
from jaxtrials.engine.results.display import Block, Table
from jaxtrials.engine.status import Status

if TYPE_CHECKING:
    from jaxtrials.engine.results.fit import Fit

_ROWS_SHOWN = 20


def for_each(function: Callable[[Any], Any], batch: Any, shape: tuple[int, ...]) -> Any:
    """Apply a function to each member of a batch, and stack the arrays that it returns."""
    if is_traced(batch):
        for _ in shape:
            function = eqx.filter_vmap(function)
        return function(batch)
    arrays, rest = eqx.partition(batch, eqx.is_array)
    leaves, structure = jax.tree.flatten(jax.device_get(arrays))
    members = (jax.tree.unflatten(structure, [a[i] for a in leaves]) for i in np.ndindex(shape))

    def stacked(*parts: AnyArray) -> AnyArray:
        return array_module(parts).stack(parts).reshape(shape + np.shape(parts[0]))

    return jax.tree.map(stacked, *(function(eqx.combine(member, rest)) for member in members))


def status_names(status: AnyArray) -> Any:
    """Return the name of a status, or nested lists of the names of a batch's."""
    codes = np.asarray(status)
    return [*map(status_names, codes)] if codes.ndim else Status(int(codes)).name


def batch_table(fits: "Fit", figures: dict[str, AnyArray], title: str) -> Table:
    """Return a row for each fit: its place, its status and these figures, one column an entry."""
    shape = fits.batch_shape
    places = ["fit"] if len(shape) == 1 else [f"fit_{axis}" for axis in range(len(shape))]
    columns = dict(zip(places, np.indices(shape), strict=True))
    columns["status"] = np.array(status_names(fits.status), object)
    for name, values in {**figures, "n_standard": fits.n_standard, "n_new": fits.n_new}.items():
        for index in np.ndindex(np.shape(values)[len(shape) :]):
            columns[name + (str(list(index)) if index else "")] = np.asarray(values)[..., *index]
    rows = zip(*(values.ravel().tolist() for values in columns.values()), strict=True)
    return Table(tuple(columns), list(rows), title)


def batch_blocks(fits: "Fit", table: Table, kind: str) -> list[Block]:
    """Lay out the summary of a batch of this `kind` of result."""
    codes, counts = np.unique(np.asarray(fits.status), return_counts=True)
    size = " by ".join(map(str, fits.batch_shape))
    blocks: list[Block] = [f"{fits.account.model}: a batch of {size} {kind}."]
    if fits.is_derived:
        blocks.append("The effect here is a function of the parameters.")
    for code, count in zip(map(Status, codes.tolist()), counts, strict=True):
        if code != Status.OK:
            blocks.append(f"No estimate for {count} of them ({code.name}). {code.message}")
    blocks.append(table._replace(rows=table.rows[:_ROWS_SHOWN]))
    if len(table.rows) > _ROWS_SHOWN:
        blocks.append(f"These are the first {_ROWS_SHOWN}; to_frame() has them all.")
    return [*blocks, "No checks are run on a batch. Fit one trial concretely to see them."]
