"""Allocating patients as they arrive, in a log that is checked each time it is read."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxtrials.data import Allocation, InputError
from jaxtrials.design.randomisation import files, locking, recovery, storage
from jaxtrials.design.randomisation.allocator import seed_text
from jaxtrials.design.randomisation.assignment import Assignment
from jaxtrials.design.randomisation.base_scheme import Scheme, require_scheme
from jaxtrials.design.randomisation.labels import label
from jaxtrials.design.randomisation.log_recovery import recover_log
from jaxtrials.design.randomisation.log_rows import LogRows, Patient
from jaxtrials.design.randomisation.logged_rule import BASES, LoggedRule, scheme_for, shares_agree
from jaxtrials.engine import Block, Result, Table


class RandomisationLog(Result, kind="randomisation_log"):
    """The patients allocated so far, in order. `to_frame` gives them."""

    scheme: Scheme
    seed: str
    columns: tuple[str, ...]
    rows: tuple[tuple[Any, ...], ...]
    rule: LoggedRule | None = None

    @property
    def allocation(self) -> Allocation | None:
        """The rule on x, if there is one, for `Trial.from_frame`."""
        return None if self.rule is None else self.rule.allocation(self.scheme)

    @property
    def arms(self) -> tuple[str, ...]:
        """Each patient's arm."""
        column = self.columns.index("arm")
        return tuple(row[column] for row in self.rows)

    def table(self) -> Table:
        return Table(columns=self.columns, rows=self.rows)

    def blocks(self) -> list[Block]:
        return [f"A log of {len(self.rows)} patients: {self._method()}.", self._balance()]

    def _method(self) -> str:
        """Say how the patients are allocated."""
        allocation = self.allocation
        if allocation is None:
            return self.scheme.describe()
        assured = f"{self.scheme.arms[1]} where {allocation.describe()}"
        if not allocation.is_band:
            return assured
        return f"{assured}; within the band, {self.scheme.describe()}"

    def _balance(self) -> Table:
        """Count the patients in each arm: in all, and at each level of each factor."""
        factors = self.scheme._factors
        if self.rule is not None:
            factors = (("basis", BASES), *factors)

        arm_column = self.columns.index("arm")
        balance = [("all", "", *self._arm_counts(self.arms))]
        for factor, levels in factors:
            column = self.columns.index(factor)
            for level in levels:
                arms = [row[arm_column] for row in self.rows if row[column] == level]
                balance.append((factor, level, *self._arm_counts(arms)))
        return Table(columns=("factor", "level", *self.scheme.arms), rows=balance)

    def _arm_counts(self, arms: Sequence[str]) -> list[int]:
        return [arms.count(arm) for arm in self.scheme.arms]


def randomise_patient(
    path: str | os.PathLike[str],
    *,
    id: str | int,
    levels: Mapping[str, object] | None = None,
    start: bool = False,
    scheme: Scheme | None = None,
    seed: int | str | None = None,
    x: float | None = None,
    allocation: Allocation | None = None,
) -> Assignment:
    """Allocate the next patient, add them to the log at `path`, and return their arm.

    `levels` gives the patient's level of each factor. The first patient needs `start=True` and a
    `scheme`, so that a mistyped path never begins a second log. Later, `scheme` and `seed` come
    from the log, and are refused if they differ from it.

    With an `allocation` such as `between(140, 160)`, which is likewise fixed at the start, every
    patient needs `x`. The scheme, by default simple randomisation, sees only those within the band.
    Its arms are the standard one and then the new one, in a ratio that gives the band's share.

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
    path = Path(path).resolve()
    patient = Patient(id=label("id", id), levels={} if levels is None else levels, x=x)
    if scheme is not None:
        require_scheme(scheme)
    rule = None if allocation is None else LoggedRule.of(allocation)

    if start:
        if allocation is not None:
            scheme = scheme_for(allocation, scheme)
        return _start_log(path, patient, scheme=scheme, seed=seed, rule=rule)
    return _add_to_log(path, patient, scheme=scheme, seed=seed, allocation=allocation)


def read_log(path: str | os.PathLike[str]) -> RandomisationLog:
    """Read a log, and check its rows against their hashes and its arms against its seed.

    >>> import tempfile
    >>> from jaxtrials.design import Minimisation
    >>> scheme = Minimisation(factors={"sex": ["F", "M"]})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     log = f"{folder}/log.csv"
    ...     first = randomise_patient(log, id="P1", levels={"sex": "F"}, start=True, scheme=scheme)
    ...     list(read_log(log).arms) == [first.arm]
    True
    """
    path = Path(path)
    with recovery.explaining(path, "log", recover_log):
        return verified_log(path, storage.read(path))


def verified_log(path: Path, stored: storage.Stored) -> RandomisationLog:
    """Return the log that the rows of a file make, after the same checks as `read_log`."""
    log = LogRows.verified(path, stored)
    columns, *patients = (row[: -len(storage.LOG_STORED)] for row in log.rows)

    rows = []
    for cells in patients:
        values: dict[str, object] = dict(zip(columns, cells, strict=True))
        values["number"] = int(cells[storage.LOG_NUMBER])
        if log.rule is not None:
            values["x"] = float(cells[storage.LOG_X])
        rows.append(tuple(values.values()))

    return RandomisationLog(
        scheme=stored.scheme,
        seed=stored.seed,
        columns=tuple(columns),
        rows=tuple(rows),
        rule=log.rule,
    )


def _start_log(
    path: Path,
    patient: Patient,
    *,
    scheme: Scheme | None,
    seed: int | str | None,
    rule: LoggedRule | None,
) -> Assignment:
    if scheme is None:
        raise InputError(
            "A new log needs a scheme, or a rule on x. Give one with the first patient."
        )
    if path.exists():
        raise InputError(
            f"{path} already exists, and is never overwritten. To add to it, leave out "
            "start=True (--start)."
        )

    log = LogRows.empty(scheme, seed_text(seed), rule)
    assignment = log.add(patient)
    files.create(path, storage.encoded(log.rows))
    return assignment


def _add_to_log(
    path: Path,
    patient: Patient,
    *,
    scheme: Scheme | None,
    seed: int | str | None,
    allocation: Allocation | None,
) -> Assignment:
    if not path.is_file():
        raise InputError(
            f"There is no log {path}. Check the name. For the trial's first patient, give the "
            "scheme and start=True (--start)."
        )

    with locking.locked(path):
        with recovery.explaining(path, "log", recover_log):
            stored = storage.read(path)
            log = LogRows.verified(path, stored)

        if scheme is not None and scheme != stored.scheme:
            scheme_text = stored.rows[1][storage.LOG_SCHEME]
            raise InputError(
                f"The scheme differs from the log's, which is {scheme_text}. A scheme "
                "cannot change during a trial: leave it out to use the log's."
            )
        if seed is not None and seed_text(seed) != stored.seed:
            raise InputError("The seed differs from the log's. Leave it out to use the log's.")
        if allocation is not None:
            _require_same_rule(allocation, log.rule, stored.scheme)

        assignment = log.add(patient)
        files.replace(path, storage.encoded(log.rows))
    return assignment


def _require_same_rule(allocation: Allocation, logged: LoggedRule | None, scheme: Scheme) -> None:
    if LoggedRule.of(allocation) == logged and shares_agree(scheme, allocation):
        return
    described = "has none" if logged is None else f"is {logged.allocation(scheme).describe()}"
    raise InputError(
        f"The rule on x differs from the log's, which {described}. A rule cannot change during "
        "a trial: leave it out to use the log's."
    )
