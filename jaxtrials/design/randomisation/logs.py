"""Allocating patients as they arrive, in a log that is checked each time it is read."""

import datetime
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxtrials.data import Allocation, InputError, normalised
from jaxtrials.design.randomisation import logged_rule, recovery, storage
from jaxtrials.design.randomisation.logged_rule import LoggedRule, has_share, scheme_for, x_text
from jaxtrials.design.randomisation.rule import Allocator, Scheme, label, require_scheme, seed_text
from jaxtrials.design.randomisation.schemes import by_factor
from jaxtrials.design.randomisation.storage import LOG_AFTER, LOG_BEFORE, LOG_STORED, checksum
from jaxtrials.engine import Block, Result, Table

_BECAUSE = {
    logged_rule.ASSURED: "assures them the new treatment",
    logged_rule.RANDOMISED: "is within the band, so they were randomised",
    logged_rule.STANDARD: "gives them the standard treatment",
}


class Assignment(Result, kind="assignment"):
    """One patient's arm. It holds neither the seed nor anyone else's allocation.

    Under a rule on x, `basis` is "assured", "randomised" or "standard".
    """

    id: str
    arm: str
    number: int
    levels: dict[str, str]
    x: float | None = None
    basis: str | None = None

    def headline(self) -> dict[str, Any]:
        always = {"id": self.id, "arm": self.arm, "number": self.number, "levels": self.levels}
        return always | self._by_rule()

    def table(self) -> Table:
        own = self._by_rule() | self.levels
        return Table((*LOG_BEFORE, *own, "arm"), [(self.number, self.id, *own.values(), self.arm)])

    def blocks(self) -> list[Block]:
        said = f"Patient {self.id} is allocated to {self.arm}."
        if self.x is None or self.basis is None:
            return [said, self.table()]
        # The table's four digits could put x on the wrong side of an edge.
        table = self.table()
        row = [x_text(self.x) if isinstance(cell, float) else cell for cell in table.rows[0]]
        said += f" Their x, {x_text(self.x)}, {_BECAUSE[self.basis]}."
        return [said, table._replace(rows=[row])]

    def _by_rule(self) -> dict[str, Any]:
        return dict(zip(storage.LOG_RULE, (self.x, self.basis), strict=True)) if self.basis else {}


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
        return Table(self.columns, self.rows)

    def blocks(self) -> list[Block]:
        arms, names = self.arms, self.scheme.arms
        balance = [("all", "", *(arms.count(arm) for arm in names))]
        factors, how = self.scheme._factors, self.scheme.describe()
        if (allocation := self.allocation) is not None:
            factors = (("basis", logged_rule.BASES), *factors)
            within = f"; within the band, {how}" * allocation.is_band
            how = f"{names[1]} where {allocation.describe()}{within}"
        for factor, levels in factors:
            column = self.columns.index(factor)
            seen = [(row[column], arm) for row, arm in zip(self.rows, arms, strict=True)]
            balance += [(factor, v, *(seen.count((v, arm)) for arm in names)) for v in levels]
        table = Table(("factor", "level", *names), balance)
        return [f"A log of {len(arms)} patients: {how}.", table]


def randomise_patient(
    path: str | os.PathLike[str],
    *,
    id: str | int,
    levels: Mapping[str, Any] | None = None,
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
    path, patient = Path(path).resolve(), label("id", id)
    if scheme is not None:
        require_scheme(scheme)
    rule = None if allocation is None else LoggedRule.of(allocation)
    if start:
        if allocation is not None:
            scheme = scheme_for(allocation, scheme)
        if scheme is None:
            remedy = "Give one with the first patient."
            raise InputError(f"A new log needs a scheme, or a rule on x. {remedy}")
        if path.exists():
            raise InputError(
                f"{path} already exists, and is never overwritten. To add to it, leave out "
                "start=True (--start)."
            )
        seed = seed_text(seed)
        rows = [storage.log_header(scheme, rule)]
        record = storage.provenance(scheme, seed, rule)
        assignment = _append(rows, record, Allocator(scheme, seed), patient, levels, x)
        storage.create(path, storage.encoded(rows))
        return assignment
    if not path.is_file():
        raise InputError(
            f"There is no log {path}. Check the name. For the trial's first patient, give the "
            "scheme and start=True (--start)."
        )
    with storage.locked(path):
        with recovery.explaining(path, "log", recovery.recover_log):
            rows, recorded, recorded_seed = storage.read(path)
            allocator = _replay(path, rows, recorded, recorded_seed)
        record = rows[1][-len(LOG_STORED) : -2]
        if scheme is not None and scheme != recorded:
            raise InputError(
                f"The scheme differs from the log's, which is {record[0]}. A scheme "
                "cannot change during a trial: leave it out to use the log's."
            )
        if seed is not None and seed_text(seed) != recorded_seed:
            raise InputError("The seed differs from the log's. Leave it out to use the log's.")
        kept = _rule_of(rows)
        if allocation is not None and (rule != kept or not has_share(recorded, allocation)):
            own = f"is {kept.allocation(recorded).describe()}" if kept else "has none"
            raise InputError(
                f"The rule on x differs from the log's, which {own}. A rule cannot change during "
                "a trial: leave it out to use the log's."
            )
        assignment = _append(rows, record, allocator, patient, levels, x)
        storage.replace(path, rows)
    return assignment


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
    with recovery.explaining(path, "log", recovery.recover_log):
        return log_of(path, *storage.read(path))


def log_of(path: Path, rows: storage.Rows, scheme: Scheme, seed: str) -> RandomisationLog:
    """Return the log that these rows of a file make, after the same checks as `read_log`."""
    _replay(path, rows, scheme, seed)
    columns, *patients = (row[: -len(LOG_STORED)] for row in rows)
    rule = _rule_of(rows)
    typed = ((int(n), id, float(x) if rule else x, *rest) for n, id, x, *rest in patients)
    return RandomisationLog(scheme, seed, tuple(columns), tuple(typed), rule)


def _rule_of(rows: storage.Rows) -> LoggedRule | None:
    return storage.parse_rule(dict(zip(rows[0], rows[1], strict=True))["scheme"])


def _arm(allocator: Allocator, codes: list[int], basis: str | None) -> str:
    """Outside a band no draw is used, so blocks and tallies hold the randomised patients alone."""
    if basis in (logged_rule.ASSURED, logged_rule.STANDARD):
        return allocator.scheme.arms[basis == logged_rule.ASSURED]
    return allocator.allocate(codes)[0]


def _append(
    rows: storage.Rows,
    record: list[str],
    allocator: Allocator,
    patient: str,
    levels: Mapping[str, Any] | None,
    x: float | None,
) -> Assignment:
    wanted = _identity(patient)
    for row in rows[1:]:
        if _identity(row[1]) == wanted:
            raise InputError(
                f"Patient {row[1]} is already in the log as number {row[0]}, allocated to "
                f"{row[-len(LOG_AFTER)]}. Nobody is randomised twice: check the id."
            )
    scheme, rule, basis, by_rule = allocator.scheme, storage.parse_rule(record[0]), None, []
    if rule is not None:
        if x is None:
            raise InputError("This log allocates by a rule on x. Give the patient's x (--x).")
        x = rule.recorded(x, scheme)
        by_rule = [x_text(x), basis := rule.basis(x)]
    elif x is not None:
        raise InputError(
            "This log has no rule on x, so x would be ignored. Leave it out, or start a log "
            "with an allocation (--between LOW HIGH)."
        )
    factors = scheme._factors
    codes = scheme._level_numbers(by_factor("levels", {} if levels is None else levels, factors))
    named = {name: choices[code] for (name, choices), code in zip(factors, codes, strict=True)}
    arm = _arm(allocator, codes, basis)
    number, time = len(rows), f"{datetime.datetime.now(datetime.UTC):%Y-%m-%dT%H:%M:%SZ}"
    cells = [str(number), patient, *by_rule, *named.values(), arm, time, *record]
    check = checksum(rows[-1][-2], *cells)
    if number > 1:
        rows[-1][-1] = ""
    # Only the last row is sealed, which is how the loss of rows from the end shows.
    rows.append([*cells, check, checksum(check, "seal")])
    return Assignment(patient, arm, number, named, x, basis)


def _replay(path: Path, rows: storage.Rows, scheme: Scheme, seed: str) -> Allocator:
    rule = _rule_of(rows)
    if rows[0] != storage.log_header(scheme, rule):
        raise storage.edited(path, "its columns have changed")
    allocator = Allocator(scheme, seed)
    for line, row in enumerate(rows[1:], 2):
        if len(row) != len(rows[0]) or row[-2] != checksum(rows[line - 2][-2], *row[:-2]):
            raise storage.edited(path, f"line {line} has changed, or one before it is missing")
        own, basis = row[len(LOG_BEFORE) : -len(LOG_AFTER)], None
        if rule is not None:
            x, basis, *own = own
            if basis != rule.basis(float(x)):
                raise storage.edited(path, f"the basis on line {line} is not what the rule gives")
        if _arm(allocator, scheme._level_numbers(own), basis) != row[-len(LOG_AFTER)]:
            raise storage.edited(path, f"the arm on line {line} is not what the seed gives")
    if rows[-1][-1] != checksum(rows[-1][-2], "seal") or any(row[-1] for row in rows[1:-1]):
        raise storage.edited(path, "its last patients are missing, or its seal has changed")
    return allocator


def _identity(patient: str) -> str:
    # Most readers of the log would take 007 and 7 for one patient.
    return patient.lstrip("0") if patient.isdecimal() else normalised(patient)
