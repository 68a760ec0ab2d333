"""The rows of a log: checking those that it has, and adding the next."""

import dataclasses
import datetime
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from jaxtrials.data import InputError, normalised
from jaxtrials.design.randomisation import errors, logged_rule, storage
from jaxtrials.design.randomisation.allocator import Allocator
from jaxtrials.design.randomisation.assignment import Assignment
from jaxtrials.design.randomisation.base_scheme import Scheme
from jaxtrials.design.randomisation.labels import by_factor
from jaxtrials.design.randomisation.logged_rule import LoggedRule, x_text
from jaxtrials.design.randomisation.storage import (
    LOG_ARM,
    LOG_BEFORE,
    LOG_CHECK,
    LOG_ID,
    LOG_NUMBER,
    LOG_SCHEME,
    LOG_SEAL,
)


class Patient(NamedTuple):
    """A patient to allocate, as the user describes them."""

    id: str
    levels: Mapping[str, object]
    x: float | None


@dataclasses.dataclass
class LogRows:
    """A log's rows, header first, with an allocator that has seen every patient in them."""

    rows: storage.Rows
    rule: LoggedRule | None
    provenance: list[str]
    allocator: Allocator

    @classmethod
    def empty(cls, scheme: Scheme, seed: str, rule: LoggedRule | None) -> "LogRows":
        """Return a log that has no patients yet."""
        return cls(
            rows=[storage.log_header(scheme, rule)],
            rule=rule,
            provenance=storage.provenance(scheme, seed, rule),
            allocator=Allocator(scheme, seed),
        )

    @classmethod
    def verified(cls, path: Path, stored: storage.Stored) -> "LogRows":
        """Return a stored log, after checking every row and allocating its patients again."""
        header, *patients = stored.rows
        first_row = dict(zip(header, patients[0], strict=True))
        rule = storage.parse_rule(first_row["scheme"])
        if header != storage.log_header(stored.scheme, rule):
            raise errors.edited(path, "its columns have changed")

        log = cls(
            rows=[header],
            rule=rule,
            provenance=patients[0][LOG_SCHEME:LOG_CHECK],
            allocator=Allocator(stored.scheme, stored.seed),
        )
        for row in patients:
            log._replay(path, row)

        *earlier, last = patients
        is_sealed = last[LOG_SEAL] == storage.seal(last[LOG_CHECK])
        if not is_sealed or any(row[LOG_SEAL] for row in earlier):
            raise errors.edited(path, "its last patients are missing, or its seal has changed")
        return log

    def add(self, patient: Patient) -> Assignment:
        """Allocate a new patient, and append their row."""
        self._require_new(patient.id)
        x, basis = self._x_and_basis(patient.x)
        scheme = self.allocator.scheme
        levels = scheme._level_numbers(by_factor("levels", patient.levels, scheme._factors))

        assignment = Assignment(
            id=patient.id,
            arm=self._next_arm(levels, basis),
            number=len(self.rows),
            levels=scheme._level_names(levels),
            x=x,
            basis=basis,
        )
        self._append(assignment)
        return assignment

    def _replay(self, path: Path, row: list[str]) -> None:
        """Append a stored row, if its check, its basis and its arm are as they should be."""
        line = len(self.rows) + 1
        check = storage.checksum(self.rows[-1][LOG_CHECK], row[:LOG_CHECK])
        if len(row) != len(self.rows[0]) or row[LOG_CHECK] != check:
            raise errors.edited(path, f"line {line} has changed, or one before it is missing")

        baseline = row[len(LOG_BEFORE) : LOG_ARM]
        if self.rule is None:
            basis = None
            level_names = baseline
        else:
            x, basis, *level_names = baseline
            if basis != self.rule.basis(float(x)):
                raise errors.edited(path, f"the basis on line {line} is not what the rule gives")

        levels = self.allocator.scheme._level_numbers(level_names)
        if self._next_arm(levels, basis) != row[LOG_ARM]:
            raise errors.edited(path, f"the arm on line {line} is not what the seed gives")
        self.rows.append(row)

    def _require_new(self, patient_id: str) -> None:
        identity = _identity(patient_id)
        for row in self.rows[1:]:
            if _identity(row[LOG_ID]) == identity:
                raise InputError(
                    f"Patient {row[LOG_ID]} is already in the log as number {row[LOG_NUMBER]}, "
                    f"allocated to {row[LOG_ARM]}. Nobody is randomised twice: check the id."
                )

    def _x_and_basis(self, x: float | None) -> tuple[float | None, str | None]:
        """Return x as it is recorded, and the patient's basis. Without a rule, both are None."""
        if self.rule is None:
            if x is not None:
                raise InputError(
                    "This log has no rule on x, so x would be ignored. Leave it out, or start a "
                    "log with an allocation (--between LOW HIGH)."
                )
            return None, None

        if x is None:
            raise InputError("This log allocates by a rule on x. Give the patient's x (--x).")
        recorded = self.rule.recorded(x, self.allocator.scheme)
        return recorded, self.rule.basis(recorded)

    def _next_arm(self, levels: list[int], basis: str | None) -> str:
        """Return the next patient's arm.

        Outside a band no draw is used, so blocks and tallies hold only the randomised patients.
        """
        arms = self.allocator.scheme.arms
        if basis == logged_rule.STANDARD:
            return arms[0]
        if basis == logged_rule.ASSURED:
            return arms[1]
        return self.allocator.allocate(levels).arm

    def _append(self, assignment: Assignment) -> None:
        """Append a new patient's row, and move the seal to it."""
        cells = [str(assignment.number), assignment.id]
        if assignment.x is not None and assignment.basis is not None:
            cells += [x_text(assignment.x), assignment.basis]
        time = datetime.datetime.now(datetime.UTC).strftime(storage.TIME_FORMAT)
        cells += [*assignment.levels.values(), assignment.arm, time, *self.provenance]

        row_above = self.rows[-1]
        check = storage.checksum(row_above[LOG_CHECK], cells)
        if assignment.number > 1:
            row_above[LOG_SEAL] = ""
        self.rows.append([*cells, check, storage.seal(check)])


def _identity(patient_id: str) -> str:
    """Return a form of an id that is the same for all its spellings."""
    # Most readers of the log would take 007 and 7 for one patient.
    return patient_id.lstrip("0") if patient_id.isdecimal() else normalised(patient_id)
