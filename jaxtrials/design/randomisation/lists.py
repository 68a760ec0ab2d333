"""Randomisation lists, made in advance, and checked against their scheme and seed."""

import os
from pathlib import Path
from typing import Any

from jaxtrials.design.randomisation import errors, files, list_rows, recovery, storage
from jaxtrials.design.randomisation.allocator import seed_text
from jaxtrials.design.randomisation.base_scheme import Scheme
from jaxtrials.design.randomisation.list_recovery import recover_list
from jaxtrials.design.randomisation.storage import LIST_LENGTH, LIST_STORED
from jaxtrials.engine import Block, Result, Table


class RandomisationList(Result, kind="randomisation_list"):
    """`n` allocations for each stratum. `to_frame` gives them; the summary shows only totals."""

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
        record = list_rows.record(self.scheme, self.n, self.seed)
        rows = list_rows.as_stored(self.columns, self.rows, record)
        files.create(Path(path), storage.encoded(rows))

    def headline(self) -> dict[str, Any]:
        return {"seed": self.seed, "n": self.n, **super().headline()}

    def table(self) -> Table:
        return Table(columns=self.columns, rows=self.rows)

    def blocks(self) -> list[Block]:
        n_strata = len(self.rows) // self.n
        in_each = f" in each of {n_strata} strata" if n_strata > 1 else ""
        arms = self.arms
        totals = [(arm, arms.count(arm)) for arm in self.scheme.arms]
        return [
            f"A list of {self.n} allocations{in_each}: {self.scheme.describe()}. Seed {self.seed}.",
            Table(columns=("arm", "patients"), rows=totals),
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
    n = list_rows.checked_length(scheme, n)
    seed = seed_text(seed)
    return RandomisationList(
        scheme=scheme,
        seed=seed,
        n=n,
        columns=list_rows.columns(scheme),
        rows=list_rows.allocations(scheme, n, seed),
    )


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
    with recovery.explaining(path, "list", recover_list):
        return verified_list(path, storage.read(path))


def verified_list(path: Path, stored: storage.Stored) -> RandomisationList:
    """Return the list that the rows of a file make, after the same checks as `read_list`."""
    header, *body = stored.rows
    if tuple(header[-len(LIST_STORED) :]) != LIST_STORED:
        raise errors.edited(path, "its columns have changed")
    length = body[0][LIST_LENGTH]
    if not length.isdecimal() or int(length) * stored.scheme._n_tallies != len(body):
        raise errors.edited(path, "rows have been added or removed")
    if not stored.seed.strip():
        raise errors.unreadable(path)

    result = randomisation_list(stored.scheme, n=int(length), seed=stored.seed)
    record = body[0][-len(LIST_STORED) :]
    expected_rows = list_rows.as_stored(result.columns, result.rows, record)
    for line, (row, expected) in enumerate(zip(stored.rows, expected_rows, strict=True), start=1):
        if row != expected:
            raise errors.edited(path, f"line {line} is not what its scheme and seed give")
    return result
