"""Working out what a list or log was, before a spreadsheet saved it."""

import contextlib
import dataclasses
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from jaxtrials.data.errors import InputError
from jaxtrials.design.randomisation import cells, sheets, storage
from jaxtrials.design.randomisation.rule import Scheme
from jaxtrials.design.randomisation.sheets import Sheet, on_lines


@dataclasses.dataclass
class Proof:
    """The original rows, header first, and what had been done to them."""

    rows: storage.Rows
    scheme: Scheme
    seed: str
    changes: list[str]


class UnprovedError(storage.AlteredError):
    """A reading proved only some rows. The one that proved most has the likeliest cause."""

    def __init__(self, error: InputError | str, proved: int = 0) -> None:
        super().__init__(str(error))
        self.proved = proved


Prover = Callable[[Sheet, Sequence[str]], Proof]


@contextlib.contextmanager
def explaining(path: Path, kind: str, prove: Prover) -> Iterator[None]:
    """Turn a failed check of a "list" or a "log" into an error that gives the cause."""
    try:
        yield
    except storage.AlteredError as error:
        if (found := kind_of(path)) != kind:
            name = "a log" if found == "log" else "a list made in advance"
            raise InputError(
                f"{path} is {name}, not a {kind}. Give the {kind}'s name, or read this file with "
                f"read_{found}."
            ) from None
        try:
            proof = recover(path, prove)
        except storage.AlteredError as cause:
            raise cause from None
        if not proof.changes:
            raise error
        raise storage.AlteredError(
            f"{described(path, proof)} No allocation is lost. To restore it, run jaxtrials "
            "randomize on it with --check (or call restore_file), and then go on as before."
        ) from None


def kind_of(path: Path) -> str:
    """Say whether a file holds a "list" or a "log"."""
    for sheet in sheets.readings(path):
        return sheet.kind
    raise storage.unreadable(path)


def recover(path: Path, prove: Prover, originals: Sequence[str] = ()) -> Proof:
    """Return the original of a file, or raise the error that explains why there is none."""
    proofs: list[Proof] = []
    failures: list[storage.AlteredError] = []
    for sheet in sheets.readings(path):
        try:
            proof = prove(sheet, originals)
        except storage.AlteredError as error:
            failures.append(error)
            continue
        # A log's checksums cover every letter. A list's draws do not depend on its arms' names.
        if sheet.kind == "log" or not sheet.code_page_guessed:
            return proof
        proofs += [proof] * all(proof.scheme != other.scheme for other in proofs)
    if not proofs:
        fallback = storage.unreadable(path)
        raise max(failures, key=lambda error: getattr(error, "proved", 0), default=fallback)
    labels = [set(re.findall(r'"([^"]*)"', proof.rows[1][-3])) for proof in proofs]
    unsure = [own - set.intersection(*labels) for own in labels]
    chosen = [p for own, p in zip(unsure, proofs, strict=True) if own <= set(originals)]
    if not chosen:
        label = min(unsure[0] - set(originals))
        raise sheet.lost(
            "its encoding changed to a code page that the allocations cannot identify",
            f"a label may be {label!r}, or be spelt with other letters",
            "label that has accents or other such letters",
        )
    return chosen[0]


def described(path: Path, proof: Proof) -> str:
    """Say what was done to a file."""
    return f"{path} has been saved or edited in a spreadsheet: {'; '.join(proof.changes)}."


def cell_changes(sheet: Sheet, originals: storage.Rows) -> list[str]:
    """Name what happened to the cells, given each row's original. Refuse if it was an edit."""
    seen: dict[tuple[str, str | None], list[tuple[int, str, str]]] = {}
    is_log = sheet.kind == "log"
    has_rule = is_log and storage.parse_rule(originals[0][-len(storage.LOG_STORED)]) is not None
    for line, row, original in zip(sheet.lines, sheet.rows, originals, strict=True):
        for column, found, before in zip(sheet.header, row, original, strict=True):
            if found != before:
                # A log's times are proved only among those that `cells.times` offers.
                timed = is_log and column == "time"
                cause = "times reformatted" if timed else cells.cause(before, found)
                if has_rule and column == "x" and cells.shows_fewer_digits(before, found):
                    cause = cause or cells.ROUNDED
                seen.setdefault((column, cause), []).append((line, before, found))
    changes = []
    for (column, cause), places in seen.items():
        _, before, found = places[0]
        where = on_lines([line for line, *_ in places])
        example = f" ({before!r} became {found!r})" * (column != "scheme")
        if cause is None:
            source = "checksums show" if is_log else "scheme and seed give"
            raise UnprovedError(
                storage.edited(
                    sheet.path,
                    f"column {column!r} on {where} is not what its {source}{example}",
                    "Saving from a spreadsheet does not do that, so find out who did. Then undo "
                    "it and run --check, or restore the file from a copy",
                ),
                proved=len(sheet.rows) - len(places),
            )
        changes.append(f"{cause} in column {column!r} on {where}{example}")
    return changes
