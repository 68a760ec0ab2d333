"""Randomisation lists, made in advance, and checked against their scheme and seed."""

import itertools
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jaxtrials.data.errors import InputError, whole
from jaxtrials.design.randomisation import cells, recovery, storage
from jaxtrials.design.randomisation.rule import Allocator, Scheme, require_scheme, seed_text
from jaxtrials.design.randomisation.schemes import Minimisation, PermutedBlocks
from jaxtrials.design.randomisation.sheets import Sheet, on_lines
from jaxtrials.design.randomisation.storage import LIST_STORED
from jaxtrials.engine import Block, Result, Table

_MOST_ROWS = 10**6
# A list has no checksums, and a wrong seed can give a few arms by chance. This many prove it.
_CONCLUSIVE_ROWS = 64
_MOST_SEEDS = 24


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
        storage.create(Path(path), storage.encoded(self._stored()))

    def _stored(self, record: list[str] | None = None) -> storage.Rows:
        record = record or [str(self.n), *storage.provenance(self.scheme, self.seed)]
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
    with recovery.explaining(path, "list", recover_list):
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


def recover_list(sheet: Sheet, originals: Sequence[str]) -> recovery.Recovered:
    """Match a saved list, row for row, with the one that its scheme and seed give."""
    scheme, text = sheet.scheme(originals)
    found = sheet.usual("seed")
    sheet = sheet.arranged(randomisation_list(scheme, n=1, seed=found)._stored()[0])
    n = cells.whole(sheet.usual("list_length")) or 0
    if n * scheme._n_tallies != len(sheet.rows):
        raise storage.edited(
            sheet.path,
            f"rows have been added or removed, or filtered out. It has {len(sheet.rows)}, and its "
            f"scheme and column 'list_length' call for {n * scheme._n_tallies}",
        )
    given = [seed for seed in originals if cells.cause(seed, found) is not None]
    count = None if found.isdecimal() else cells.whole(found)
    as_found = [found] if count is None else [str(count), found]
    trusted = given + as_found * (cells.irrecoverable(found) != cells.ROUNDED)
    guesses = itertools.islice(cells.guesses(found, ()), _MOST_SEEDS)
    failures = []
    for seed in filter(None, dict.fromkeys([*trusted, *guesses])):
        header, *rows = randomisation_list(scheme, n=n, seed=seed)._stored()
        order = _places(sheet, rows, scheme, n)
        try:
            changes = recovery.cell_changes(sheet, [rows[place] for place in order])
        except storage.AlteredError as error:
            failures.append(error)
            # A wrong seed changes about half the arms, so a few changes are edits.
            if len(rows) >= _CONCLUSIVE_ROWS and error.proved > 0.9 * len(rows):
                raise
            continue
        if seed in trusted or len(rows) >= _CONCLUSIVE_ROWS:
            changes = sheet.changes + ["rows sorted"] * (order != sorted(order)) + changes
            return recovery.Recovered([header, *rows], scheme, seed, changes)
        if not cells.irrecoverable(found):
            raise storage.edited(
                sheet.path,
                f"its arms are not what its scheme and the seed {found!r} give. The seed {seed!r} "
                "gives them, and a spreadsheet may have changed column 'seed', but so short a "
                "list cannot prove it",
                f"If that was the seed, run --check --original {seed}. Otherwise restore the "
                "file from a copy",
            )
    # A seed such as 2024-01-05 looks like a date, and is to blame only if the arms are far off.
    nearly = bool(failures) and failures[0].proved > 0.75 * len(sheet.rows) and found in trusted
    if (cause := cells.irrecoverable(found)) and not nearly:
        raise sheet.lost(cause, f"column 'seed', on every line, has {found!r}", "seed")
    raise sheet.lost_labels(text) or failures[0]


def _places(sheet: Sheet, rows: storage.Rows, scheme: Scheme, n: int) -> list[int]:
    """Return where each of the sheet's rows belongs among the original ones."""
    factors, order, strays = scheme._factors, [], []
    free = set(range(len(rows)))
    fitting = [
        {
            found: [i for i, level in enumerate(levels) if cells.cause(level, found) is not None]
            for found in {row[column] for row in sheet.rows}
        }
        for column, (_, levels) in enumerate(factors)
    ]
    for index, (line, row) in enumerate(zip(sheet.lines, sheet.rows, strict=True)):
        strata = [0]
        for (_, levels), codes, found in zip(factors, fitting, row, strict=False):
            strata = [stratum * len(levels) + code for stratum in strata for code in codes[found]]
        position = cells.whole(row[len(factors)]) or 0
        places = free & {stratum * n + position - 1 for stratum in strata if 1 <= position <= n}
        if not places:
            strays.append(line)
            continue
        # Levels such as 1.1 and 1.10 come to look alike, so the other cells must tell them apart.
        order.append(min(places, key=lambda at: (_edits(rows[at], row), at != index, at)))
        free.remove(order[-1])
    if strays:
        what = f"the stratum or position on {on_lines(strays)} is repeated, or is not what its"
        raise storage.edited(sheet.path, f"{what} scheme gives")
    return order


def _edits(original: list[str], row: list[str]) -> int:
    return sum(cells.cause(*pair) is None for pair in zip(original, row, strict=True))
