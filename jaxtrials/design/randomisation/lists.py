"""Randomisation lists, made in advance."""

import itertools
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar

from jaxtrials.data.arguments import whole
from jaxtrials.data.errors import InputError
from jaxtrials.design.randomisation import recovery, storage
from jaxtrials.design.randomisation.allocator import Allocator, seed_text
from jaxtrials.design.randomisation.list_proof import prove_list
from jaxtrials.design.randomisation.minimisation import Minimisation
from jaxtrials.design.randomisation.rule import Scheme, require_scheme
from jaxtrials.design.randomisation.schemes import PermutedBlocks
from jaxtrials.design.randomisation.sheets import Sheet
from jaxtrials.design.randomisation.storage import LIST_STORED
from jaxtrials.engine.results.base import Result
from jaxtrials.engine.results.display import Block, Table

_MOST_ROWS = 10**6


class RandomisationList(Result):
    """`n` allocations for each stratum. `to_frame` gives them; the summary shows only totals."""

    kind: ClassVar[str] = "randomisation_list"
    scheme: Scheme
    seed: str
    n: int
    columns: tuple[str, ...]
    rows: tuple[tuple[Any, ...], ...]

    @property
    def arms(self) -> tuple[str, ...]:
        """The arm of every row, stratum after stratum."""
        column = self.columns.index("arm")
        return tuple(row[column] for row in self.rows)

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write the list as CSV, with its scheme and seed. An existing file is never replaced."""
        record = [str(self.n), *storage.provenance(self.scheme, self.seed)]
        storage.create(Path(path), storage.encoded(self._stored(record)))

    def _stored(self, record: list[str]) -> storage.Rows:
        return [[*self.columns, *LIST_STORED], *([*map(str, row), *record] for row in self.rows)]

    def headline(self) -> dict[str, Any]:
        return {"seed": self.seed, "n": self.n, **super().headline()}

    def table(self) -> Table:
        return Table(self.columns, self.rows)

    def blocks(self) -> list[Block]:
        strata, arms = len(self.rows) // self.n, self.arms
        each = f" in each of {strata} strata" if strata > 1 else ""
        return [
            f"A list of {self.n} allocations{each}: {self.scheme.describe()}. Seed {self.seed}.",
            Table(("arm", "patients"), [(arm, arms.count(arm)) for arm in self.scheme.arms]),
        ]


def randomisation_list(
    scheme: Scheme, *, n: int, seed: int | str | None = None
) -> RandomisationList:
    """Return `n` allocations for each stratum of the scheme.

    Each draw is the SHA-256 hash of the seed, the stratum and the position, so the list is the
    same on any machine and with any version of JAX or NumPy. A longer list, or one with more
    levels, keeps the allocations already made. The last block may be cut short. Without `seed`,
    one is drawn from the system: prefer that for a real trial, as a small seed can be guessed.

    >>> from jaxtrials.design import PermutedBlocks
    >>> scheme = PermutedBlocks(lengths=4, arms=["A", "B"])
    >>> "".join(randomisation_list(scheme, n=12, seed=1).arms)
    'BAABAABBBAAB'
    """
    require_scheme(scheme)
    if isinstance(scheme, Minimisation):
        raise InputError(
            "Minimisation depends on the patients who arrive, so it has no list. Allocate one "
            "patient at a time to a log, with randomise_patient or --id."
        )
    n, seed = whole("n", n, 1, _MOST_ROWS // scheme._n_tallies), seed_text(seed)
    in_blocks = isinstance(scheme, PermutedBlocks)
    own = ("position", "arm", "block") if in_blocks else ("position", "arm")
    columns = storage.header((), scheme, (*own, *LIST_STORED))[: -len(LIST_STORED)]
    allocator, rows = Allocator(scheme, seed), []
    for levels in itertools.product(*(range(len(choices)) for _, choices in scheme._factors)):
        block = 0
        for position in range(1, n + 1):
            arm, began = allocator.allocate(levels)
            block += began
            rows.append((*scheme._stream(levels), position, arm, block)[: len(columns)])
    return RandomisationList(scheme, seed, n, tuple(columns), tuple(rows))


def read_list(path: str | os.PathLike[str]) -> RandomisationList:
    """Read a stored list, and check every row against its recorded scheme and seed.

    >>> import tempfile
    >>> from jaxtrials.design import Simple, randomisation_list
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     randomisation_list(Simple(), n=4, seed=1).write(f"{folder}/list.csv")
    ...     len(read_list(f"{folder}/list.csv").arms)
    4
    """
    path = Path(path)
    with recovery.explaining(path, "list", prove):
        return list_of(path, *storage.read(path))


def list_of(path: Path, rows: storage.Rows, scheme: Scheme, seed: str) -> RandomisationList:
    """Return the list that these rows of a file make, after the same checks as `read_list`."""
    if tuple(rows[0][-len(LIST_STORED) :]) != LIST_STORED:
        raise storage.edited(path, "its columns have changed")
    length = rows[1][-len(LIST_STORED)]
    if not length.isdecimal() or int(length) * scheme._n_tallies != len(rows) - 1:
        raise storage.edited(path, "rows have been added or removed")
    if not seed.strip():
        raise storage.unreadable(path)
    result = randomisation_list(scheme, n=int(length), seed=seed)
    expected = result._stored(rows[1][-len(LIST_STORED) :])
    for line, (found, wanted) in enumerate(zip(rows, expected, strict=True), 1):
        if found != wanted:
            raise storage.edited(path, f"line {line} is not what its scheme and seed give")
    return result


def prove(sheet: Sheet, originals: Sequence[str]) -> recovery.Proof:
    """Match a saved list with the one that its scheme and seed give."""

    def stored(scheme: Scheme, n: int, seed: str) -> storage.Rows:
        made = randomisation_list(scheme, n=n, seed=seed)
        return made._stored([str(n), *storage.provenance(scheme, made.seed)])

    return prove_list(sheet, originals, stored)
