"""Working out what a list or log was before a spreadsheet saved it, and saying what changed.

This is the part that the two share. `list_recovery` and `log_recovery` find the original rows.
"""

import collections
import contextlib
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from jaxtrials.data.errors import InputError
from jaxtrials.design.randomisation import cells, errors, storage
from jaxtrials.design.randomisation.errors import AlteredError, on_lines
from jaxtrials.design.randomisation.readings import readings
from jaxtrials.design.randomisation.sheets import Kind, Sheet


class Recovered(NamedTuple):
    """A file as it was written, and the changes that a spreadsheet has made since."""

    original: storage.Stored
    changes: list[str]


# It takes one reading of a file, and the texts that the user has given as first typed.
Recoverer = Callable[[Sheet, Sequence[str]], Recovered]


class _ChangedCell(NamedTuple):
    line: int
    original: str
    saved: str


@contextlib.contextmanager
def explaining(path: Path, kind: Kind, recoverer: Recoverer) -> Iterator[None]:
    """Turn a failed check of a list or a log into an error that gives the cause."""
    try:
        yield
    except AlteredError as error:
        _require_kind(path, kind)
        try:
            recovered = recover(path, recoverer)
        except AlteredError as cause:
            raise cause from None
        if not recovered.changes:
            raise error
        raise AlteredError(
            f"{described(path, recovered)} No allocation is lost. To restore it, run jaxtrials "
            "randomize on it with --check (or call restore_file), and then go on as before."
        ) from None


def kind_of(path: Path) -> Kind:
    """Say whether a file holds a list or a log."""
    sheet = next(readings(path), None)
    if sheet is None:
        raise errors.unreadable(path)
    return sheet.kind


def recover(path: Path, recoverer: Recoverer, originals: Sequence[str] = ()) -> Recovered:
    """Return the original of a file, or raise the error that explains why there is none."""
    candidates: list[Recovered] = []
    failures: list[AlteredError] = []
    for sheet in readings(path):
        try:
            recovered = recoverer(sheet, originals)
        except AlteredError as error:
            failures.append(error)
            continue

        # A log's checksums cover every letter. A list's draws do not depend on its arms' names,
        # so several code pages may fit it.
        if sheet.kind == "log" or not sheet.code_page_guessed:
            return recovered
        if all(recovered.original.scheme != other.original.scheme for other in candidates):
            candidates.append(recovered)

    if candidates:
        return _choose_code_page(path, candidates, originals)
    if failures:
        raise max(failures, key=lambda error: error.proved)
    raise errors.unreadable(path)


def described(path: Path, recovered: Recovered) -> str:
    """Say what was done to a file."""
    return f"{path} has been saved or edited in a spreadsheet: {'; '.join(recovered.changes)}."


def layout_changes(sheet: Sheet, order: list[int]) -> list[str]:
    """Name what happened to a file as a whole, given the order that its rows are now in."""
    if order == sorted(order):
        return sheet.changes
    return [*sheet.changes, "rows sorted"]


def cell_changes(sheet: Sheet, original_rows: storage.Rows) -> list[str]:
    """Name what happened to the cells, given each row's original. Refuse if it was an edit."""
    changes = []
    for (column, cause), changed in _changed_cells(sheet, original_rows).items():
        where = on_lines([cell.line for cell in changed])
        example = ""
        if column != "scheme":
            example = f" ({changed[0].original!r} became {changed[0].saved!r})"

        if cause is None:
            evidence = "checksums show" if sheet.kind == "log" else "scheme and seed give"
            error = errors.edited(
                sheet.path,
                f"column {column!r} on {where} is not what its {evidence}{example}",
                remedy="Saving from a spreadsheet does not do that, so find out who did. Then "
                "undo it and run --check, or restore the file from a copy",
            )
            error.proved = len(sheet.rows) - len(changed)
            raise error
        changes.append(f"{cause} in column {column!r} on {where}{example}")
    return changes


def _changed_cells(
    sheet: Sheet, original_rows: storage.Rows
) -> dict[tuple[str, str | None], list[_ChangedCell]]:
    """Group the cells that have changed by column and cause. The cause of an edit is None."""
    is_log = sheet.kind == "log"
    has_rule = is_log and storage.parse_rule(original_rows[0][storage.LOG_SCHEME]) is not None

    def cause_in(column: str, original: str, saved: str) -> str | None:
        if is_log and column == "time":
            # The original time was found among those that the saved cell can stand for.
            return "times reformatted"
        cause = cells.cause(original, saved)
        if cause is None and has_rule and column == "x":
            return cells.ROUNDED if cells.shows_fewer_digits(original, saved) else None
        return cause

    groups = collections.defaultdict(list)
    for line, row, original_row in zip(sheet.lines, sheet.rows, original_rows, strict=True):
        for column, saved, original in zip(sheet.header, row, original_row, strict=True):
            if saved != original:
                cause = cause_in(column, original, saved)
                cell = _ChangedCell(line=line, original=original, saved=saved)
                groups[column, cause].append(cell)
    return groups


def _require_kind(path: Path, expected: Kind) -> None:
    kind = kind_of(path)
    if kind != expected:
        name = "a log" if kind == "log" else "a list made in advance"
        raise InputError(
            f"{path} is {name}, not a {expected}. Give the {expected}'s name, or read this file "
            f"with read_{kind}."
        ) from None


def _choose_code_page(
    path: Path, candidates: list[Recovered], originals: Sequence[str]
) -> Recovered:
    """Return the first reading of a list whose doubtful labels have all been given by the user."""
    labels = [_quoted_in_scheme(candidate) for candidate in candidates]
    in_every_reading = set.intersection(*labels)
    confirmed = in_every_reading | set(originals)
    for candidate, its_labels in zip(candidates, labels, strict=True):
        if its_labels <= confirmed:
            return candidate

    doubtful = min(labels[0] - confirmed)
    raise errors.lost(
        path,
        cause="its encoding changed to a code page that the allocations cannot identify",
        where=f"a label may be {doubtful!r}, or be spelt with other letters",
        needed="label that has accents or other such letters",
    )


def _quoted_in_scheme(recovered: Recovered) -> set[str]:
    """Return the texts in the JSON of a list's scheme."""
    scheme_text = recovered.original.rows[1][storage.LIST_SCHEME]
    return set(re.findall(r'"([^"]*)"', scheme_text))
