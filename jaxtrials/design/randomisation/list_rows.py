"""The rows that a scheme and a seed give to a list."""

import itertools
from collections.abc import Sequence

from jaxtrials.data.errors import InputError, whole
from jaxtrials.design.randomisation import storage
from jaxtrials.design.randomisation.allocator import Allocator
from jaxtrials.design.randomisation.base_scheme import Scheme, require_scheme
from jaxtrials.design.randomisation.minimisation import Minimisation
from jaxtrials.design.randomisation.schemes import PermutedBlocks
from jaxtrials.design.randomisation.storage import LIST_STORED

_MOST_ROWS = 10**6

Row = tuple[str | int, ...]


def checked_length(scheme: Scheme, n: int) -> int:
    """Return the number of allocations in each stratum, if the scheme can have such a list."""
    require_scheme(scheme)
    if isinstance(scheme, Minimisation):
        raise InputError(
            "Minimisation depends on the patients who arrive, so it has no list. Allocate one "
            "patient at a time to a log, with randomise_patient or --id."
        )
    return whole("n", n, low=1, high=_MOST_ROWS // scheme._n_tallies)


def columns(scheme: Scheme) -> tuple[str, ...]:
    """Return the names of the cells in each row of `allocations`."""
    after_factors = ["position", "arm"]
    if isinstance(scheme, PermutedBlocks):
        after_factors.append("block")
    # The stored columns are included only so that no factor takes one of their names.
    header = storage.header(scheme, after=[*after_factors, *LIST_STORED])
    return tuple(header[: -len(LIST_STORED)])


def allocations(scheme: Scheme, n: int, seed: str) -> tuple[Row, ...]:
    """Return `n` rows for each stratum, one stratum after another."""
    allocator = Allocator(scheme, seed)
    level_numbers = [range(len(levels)) for _, levels in scheme._factors]
    has_blocks = isinstance(scheme, PermutedBlocks)

    rows = []
    for stratum in itertools.product(*level_numbers):
        level_names = scheme._level_names(stratum).values()
        block = 0
        for position in range(1, n + 1):
            allocated = allocator.allocate(stratum)
            if allocated.starts_block:
                block += 1
            row: Row = (*level_names, position, allocated.arm)
            rows.append((*row, block) if has_blocks else row)
    return tuple(rows)


def record(scheme: Scheme, n: int, seed: str) -> list[str]:
    """Return the cells that end every stored row, and say how the list was made."""
    return [str(n), *storage.provenance(scheme, seed)]


def as_stored(columns: Sequence[str], rows: Sequence[Row], record: list[str]) -> storage.Rows:
    """Return a list as text, header first, with the `record` at the end of each row."""
    header = [*columns, *LIST_STORED]
    body = [[*map(str, row), *record] for row in rows]
    return [header, *body]
