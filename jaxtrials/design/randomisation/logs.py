"""Allocating patients as they arrive, in a log that is checked each time it is read."""

import datetime
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar

from jaxtrials.data.errors import InputError
from jaxtrials.data.names import normalised
from jaxtrials.design.randomisation import recovery, storage
from jaxtrials.design.randomisation.allocator import Allocator, seed_text
from jaxtrials.design.randomisation.labels import label, position_of
from jaxtrials.design.randomisation.locking import locked
from jaxtrials.design.randomisation.log_proof import prove_log
from jaxtrials.design.randomisation.minimisation import by_factor
from jaxtrials.design.randomisation.rule import Scheme, require_scheme
from jaxtrials.design.randomisation.storage import LOG_AFTER, LOG_BEFORE, LOG_STORED, checksum
from jaxtrials.engine.results.base import Result
from jaxtrials.engine.results.display import Block, Table


class Assignment(Result):
    """One patient's arm. It holds neither the seed nor anyone else's allocation."""

    kind: ClassVar[str] = "assignment"
    id: str
    arm: str
    number: int
    levels: dict[str, str]

    def headline(self) -> dict[str, Any]:
        return {"id": self.id, "arm": self.arm, "number": self.number, "levels": self.levels}

    def table(self) -> Table:
        row = (self.number, self.id, *self.levels.values(), self.arm)
        return Table((*LOG_BEFORE, *self.levels, "arm"), [row])

    def blocks(self) -> list[Block]:
        return [f"Patient {self.id} is allocated to {self.arm}.", self.table()]


class RandomisationLog(Result):
    """The patients allocated so far, in order. `to_frame` gives them."""

    kind: ClassVar[str] = "randomisation_log"
    scheme: Scheme
    seed: str
    columns: tuple[str, ...]
    rows: tuple[tuple[Any, ...], ...]

    @property
    def arms(self) -> tuple[str, ...]:
        """Each patient's arm."""
        column = self.columns.index("arm")
        return tuple(row[column] for row in self.rows)

    def table(self) -> Table:
        return Table(self.columns, self.rows)

    def blocks(self) -> list[Block]:
        arms, names = self.arms, self.scheme.arms
        balance = [("all", "", *(arms.count(arm) for arm in names))]
        for column, (factor, levels) in enumerate(self.scheme._factors, len(LOG_BEFORE)):
            seen = [(row[column], arm) for row, arm in zip(self.rows, arms, strict=True)]
            balance += [(factor, v, *(seen.count((v, arm)) for arm in names)) for v in levels]
        return [
            f"A log of {len(arms)} patients: {self.scheme.describe()}.",
            Table(("factor", "level", *names), balance),
        ]


def randomise_patient(
    path: str | os.PathLike[str],
    *,
    id: str | int,
    levels: Mapping[str, Any] | None = None,
    start: bool = False,
    scheme: Scheme | None = None,
    seed: int | str | None = None,
) -> Assignment:
    """Allocate the next patient, add them to the log at `path`, and return their arm.

    `levels` gives the patient's level of each factor. The first patient needs `start=True` and a
    `scheme`, so that a mistyped path never begins a second log. Later, `scheme` and `seed` come
    from the log, and are refused if they differ from it.

    Writers take turns under a lock, and the file is replaced in one step before the arm is
    returned. After a crash, run the call again: it either allocates the patient or says which
    arm they already have.

    >>> import tempfile
    >>> from jaxtrials.design import Minimisation
    >>> scheme = Minimisation(factors={"sex": ["F", "M"]}, probability=1)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     log = f"{folder}/log.csv"
    ...     first = randomise_patient(log, id="P1", levels={"sex": "F"}, start=True, scheme=scheme)
    ...     second = randomise_patient(log, id="P2", levels={"sex": "F"})
    >>> first.arm != second.arm
    True
    """
    # Resolving links makes every name of the log share one lock.
    path, patient = Path(path).resolve(), label("id", id)
    if scheme is not None:
        require_scheme(scheme)
    if start:
        if scheme is None:
            raise InputError("A new log needs a scheme. Give one with the first patient.")
        if path.exists():
            raise InputError(
                f"{path} already exists, and is never overwritten. To add to it, leave out "
                "start=True (--start)."
            )
        seed = seed_text(seed)
        rows = [storage.header(LOG_BEFORE, scheme, LOG_AFTER)]
        record = storage.provenance(scheme, seed)
        assignment = _append(rows, record, scheme, Allocator(scheme, seed), patient, levels)
        storage.create(path, storage.encoded(rows))
        return assignment
    if not path.is_file():
        raise InputError(
            f"There is no log {path}. Check the name. For the trial's first patient, give the "
            "scheme and start=True (--start)."
        )
    with locked(path):
        rows, recorded, recorded_seed, allocator = _read(path)
        if scheme is not None and scheme != recorded:
            raise InputError(
                f"The scheme differs from the log's, which is {rows[1][-len(LOG_STORED)]}. A "
                "scheme cannot change during a trial: leave it out to use the log's."
            )
        if seed is not None and seed_text(seed) != recorded_seed:
            raise InputError("The seed differs from the log's. Leave it out to use the log's.")
        _refuse_repeat(rows, patient)
        record = rows[1][-len(LOG_STORED) : -2]
        assignment = _append(rows, record, recorded, allocator, patient, levels)
        storage.replace(path, rows)
    return assignment


def read_log(path: str | os.PathLike[str]) -> RandomisationLog:
    """Read a log, and check its rows against their hashes and its arms against its seed."""
    rows, scheme, seed, _ = _read(Path(path))
    return _result(rows, scheme, seed)


def log_of(path: Path, rows: storage.Rows, scheme: Scheme, seed: str) -> RandomisationLog:
    """Return the log that these rows of a file make, after the same checks as `read_log`."""
    _replay(path, rows, scheme, seed)
    return _result(rows, scheme, seed)


def _result(rows: storage.Rows, scheme: Scheme, seed: str) -> RandomisationLog:
    columns, *patients = (row[: -len(LOG_STORED)] for row in rows)
    return RandomisationLog(
        scheme, seed, tuple(columns), tuple((int(row[0]), *row[1:]) for row in patients)
    )


def _append(
    rows: storage.Rows,
    record: list[str],
    scheme: Scheme,
    allocator: Allocator,
    patient: str,
    levels: Mapping[str, Any] | None,
) -> Assignment:
    factors = scheme._factors
    given = by_factor("levels", {} if levels is None else levels, factors)
    codes = [position_of(n, v, choices) for (n, choices), v in zip(factors, given, strict=True)]
    named = {name: choices[code] for (name, choices), code in zip(factors, codes, strict=True)}
    arm, _ = allocator.allocate(codes)
    number, now = len(rows), datetime.datetime.now(datetime.UTC)
    cells = [str(number), patient, *named.values(), arm, f"{now:%Y-%m-%dT%H:%M:%SZ}", *record]
    check = checksum(rows[-1][-2], *cells)
    if number > 1:
        rows[-1][-1] = ""
    # Only the last row is sealed, which is how the loss of rows from the end shows.
    rows.append([*cells, check, checksum(check, "seal")])
    return Assignment(patient, arm, number, named)


def _read(path: Path) -> tuple[storage.Rows, Scheme, str, Allocator]:
    with recovery.explaining(path, "log", prove_log):
        rows, scheme, seed = storage.read(path)
        return rows, scheme, seed, _replay(path, rows, scheme, seed)


def _replay(path: Path, rows: storage.Rows, scheme: Scheme, seed: str) -> Allocator:
    if rows[0] != storage.header(LOG_BEFORE, scheme, LOG_AFTER):
        raise storage.edited(path, "its columns have changed")
    allocator = Allocator(scheme, seed)
    for line, row in enumerate(rows[1:], 2):
        if len(row) != len(rows[0]) or row[-2] != checksum(rows[line - 2][-2], *row[:-2]):
            raise storage.edited(path, f"line {line} has changed, or one before it is missing")
        given = zip(scheme._factors, row[len(LOG_BEFORE) : -len(LOG_AFTER)], strict=True)
        codes = [position_of(name, level, choices) for (name, choices), level in given]
        if allocator.allocate(codes)[0] != row[-len(LOG_AFTER)]:
            raise storage.edited(path, f"the arm on line {line} is not what the seed gives")
    if rows[-1][-1] != checksum(rows[-1][-2], "seal") or any(row[-1] for row in rows[1:-1]):
        raise storage.edited(path, "its last patients are missing, or its seal has changed")
    return allocator


def _refuse_repeat(rows: storage.Rows, patient: str) -> None:
    wanted = _identity(patient)
    for row in rows[1:]:
        if _identity(row[1]) == wanted:
            raise InputError(
                f"Patient {row[1]} is already in the log as number {row[0]}, allocated to "
                f"{row[-len(LOG_AFTER)]}. Nobody is randomised twice: check the id."
            )


def _identity(patient: str) -> str:
    # Most readers of the log would take 007 and 7 for one patient.
    return patient.lstrip("0") if patient.isdecimal() else normalised(patient)
