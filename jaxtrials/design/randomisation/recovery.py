"""Working out what a list or log was, before a spreadsheet saved it."""

import contextlib
import dataclasses
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from jaxtrials.data.errors import InputError, listing
from jaxtrials.design.randomisation import cells, sheets, storage
from jaxtrials.design.randomisation.logged_rule import BASES
from jaxtrials.design.randomisation.rule import Scheme
from jaxtrials.design.randomisation.sheets import Sheet, on_lines
from jaxtrials.design.randomisation.storage import AlteredError, checksum

# Guesses for a row, and for each row once one has failed and only the message is at stake.
_GUESSES, _FEW_GUESSES = 600_000, 5_000
_MOST_FAILURES = 20


@dataclasses.dataclass
class Recovered:
    """The original rows, header first, and what had been done to them."""

    rows: storage.Rows
    scheme: Scheme
    seed: str
    changes: list[str]


Recoverer = Callable[[Sheet, Sequence[str]], Recovered]


@contextlib.contextmanager
def explaining(path: Path, kind: str, recoverer: Recoverer) -> Iterator[None]:
    """Turn a failed check of a "list" or a "log" into an error that gives the cause."""
    try:
        yield
    except AlteredError as error:
        if (found := kind_of(path)) != kind:
            name = "a log" if found == "log" else "a list made in advance"
            raise InputError(
                f"{path} is {name}, not a {kind}. Give the {kind}'s name, or read this file with "
                f"read_{found}."
            ) from None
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


def kind_of(path: Path) -> str:
    """Say whether a file holds a "list" or a "log"."""
    for sheet in sheets.readings(path):
        return sheet.kind
    raise storage.unreadable(path)


def recover(path: Path, recoverer: Recoverer, originals: Sequence[str] = ()) -> Recovered:
    """Return the original of a file, or raise the error that explains why there is none."""
    candidates: list[Recovered] = []
    failures: list[AlteredError] = []
    for sheet in sheets.readings(path):
        try:
            recovered = recoverer(sheet, originals)
        except AlteredError as error:
            failures.append(error)
            continue
        # A log's checksums cover every letter. A list's draws do not depend on its arms' names.
        if sheet.kind == "log" or not sheet.code_page_guessed:
            return recovered
        candidates += [recovered] * all(recovered.scheme != other.scheme for other in candidates)
    if not candidates:
        fallback = storage.unreadable(path)
        raise max(failures, key=lambda error: error.proved, default=fallback)
    labels = [set(re.findall(r'"([^"]*)"', recovered.rows[1][-3])) for recovered in candidates]
    unsure = [own - set.intersection(*labels) for own in labels]
    chosen = [p for own, p in zip(unsure, candidates, strict=True) if own <= set(originals)]
    if not chosen:
        label = min(unsure[0] - set(originals))
        raise sheet.lost(
            "its encoding changed to a code page that the allocations cannot identify",
            f"a label may be {label!r}, or be spelt with other letters",
            "label that has accents or other such letters",
        )
    return chosen[0]


def described(path: Path, recovered: Recovered) -> str:
    """Say what was done to a file."""
    return f"{path} has been saved or edited in a spreadsheet: {'; '.join(recovered.changes)}."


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
            error = storage.edited(
                sheet.path,
                f"column {column!r} on {where} is not what its {source}{example}",
                "Saving from a spreadsheet does not do that, so find out who did. Then undo "
                "it and run --check, or restore the file from a copy",
            )
            error.proved = len(sheet.rows) - len(places)
            raise error
        changes.append(f"{cause} in column {column!r} on {where}{example}")
    return changes


def recover_log(sheet: Sheet, originals: Sequence[str]) -> Recovered:
    """Return a log's original rows, if its checksums prove every one and the seal its end.

    A row's check covers its cells and the check above it. Spreadsheets leave checks alone, so each
    row can be searched for by itself, and a match of 64 bits among so few guesses proves it.
    """
    scheme, text = sheet.scheme(originals)
    rule = storage.parse_rule(text)
    sheet = sheet.arranged(storage.log_header(scheme, rule))
    order = _order(sheet)
    labels: dict[str, Sequence[str]] = {**dict(scheme._factors), "arm": scheme.arms}
    search = _Search(sheet, labels | ({"basis": BASES} if rule else {}), text, originals)
    proved: dict[int, list[str]] = {}
    failed: list[int] = []
    above = "check"
    for number, index in enumerate(order, 1):
        limit = _FEW_GUESSES if failed else _GUESSES
        if row := search.original(number, sheet.rows[index], above, limit):
            proved[index] = row
        else:
            failed.append(index)
        if len(failed) == _MOST_FAILURES:
            break
        above = sheet.rows[index][-2].strip()
    if failed:
        error = _unverified(sheet, failed, None if proved else text, has_x=rule is not None)
        error.proved = len(proved)
        raise error
    last = proved[order[-1]]
    last[-1] = checksum(last[-2], "seal")
    if sheet.rows[order[-1]][-1].strip() != last[-1]:
        what = f"the patients after number {len(order)} are missing, or the seal on line"
        error = storage.edited(sheet.path, f"{what} {sheet.lines[order[-1]]} has changed")
        error.proved = len(proved)
        raise error
    changes = sheet.changes + ["rows sorted"] * (order != sorted(order))
    changes += cell_changes(sheet, [proved[index] for index in range(len(order))])
    return Recovered([sheet.header, *proved.values()], scheme, search.seed or "", changes)


class _Search:
    """Guesses each row's cells. The first row to be proved settles the seed."""

    def __init__(
        self, sheet: Sheet, labels: dict[str, Sequence[str]], scheme: str, originals: Sequence[str]
    ) -> None:
        self.seed: str | None = None
        self._header, self._labels, self._originals = sheet.header, labels, originals
        self._scheme, self._found_seed, self._width = scheme, sheet.usual("seed"), 0

    def original(self, number: int, row: list[str], above: str, limit: int) -> list[str] | None:
        found = dict(zip(self._header, row, strict=True))
        check = found["check"].strip()
        for guess in itertools.islice(self._guesses(number, found), limit):
            if checksum(above, *guess) == check:
                self.seed, self._width = guess[-2], len(guess[1])
                return [*guess, check, ""]
        return None

    def _guesses(self, number: int, found: dict[str, str]) -> Iterator[tuple[str, ...]]:
        def guessed(text: str, width: int = 0) -> list[str]:
            return list(dict.fromkeys(cells.guesses(text, self._originals, width)))

        options: dict[str, Sequence[str]] = {
            "number": [str(number)],
            "time": list(cells.times(found["time"])),
            "scheme": [self._scheme],
            "seed": [self.seed] if self.seed else guessed(self._found_seed),
            "format_version": [str(storage.version_for(self._scheme))],
        }
        if "x" in found and "x" not in self._labels:
            options["x"] = cells.measurements(found["x"], self._originals)
        for name, choices in self._labels.items():
            fitting = [choice for choice in choices if cells.cause(choice, found[name]) is not None]
            options[name] = fitting or choices
        # Most ids are intact or as wide as the last, so the long list of guesses can wait.
        options["id"] = [next(cells.guesses(found["id"], (), self._width))]
        likely = options | {"seed": options["seed"][:1]}
        yield from self._product(likely)
        options["id"] = guessed(found["id"], self._width)
        yield from self._product(options | {"id": options["id"][:8], "seed": options["seed"][:8]})
        # A label that was typed over is not restored, but the message can then name it.
        for name, choices in self._labels.items():
            yield from self._product(likely | {name: choices, "id": options["id"][:8]})
        yield from self._product(options | {"seed": options["seed"][:1]})
        yield from self._product(options | {"id": options["id"][:8]})

    def _product(self, options: dict[str, Sequence[str]]) -> Iterator[tuple[str, ...]]:
        return itertools.product(*(options[name] for name in self._header[:-2]))


def _order(sheet: Sheet) -> list[int]:
    """Return the rows' positions in order of allocation, if each patient is there once."""
    numbers = [cells.whole(row[0]) or 0 for row in sheet.rows]
    lines: dict[int, list[int]] = {}
    for line, number in zip(sheet.lines, numbers, strict=True):
        lines.setdefault(number, []).append(line)
    if 0 in lines:
        raise storage.edited(sheet.path, f"column 'number' has no count on {on_lines(lines[0])}")
    for number, repeats in lines.items():
        if len(repeats) > 1:
            raise storage.edited(sheet.path, f"patient number {number} is on {on_lines(repeats)}")
    if max(lines) > len(lines):
        absent = [n for n in range(1, min(max(lines), 10 * len(lines) + 1000)) if n not in lines]
        what = f"no row has number {listing(absent)}, so patients were deleted or filtered out"
        raise storage.edited(sheet.path, what)
    return sorted(range(len(numbers)), key=numbers.__getitem__)


def _unverified(sheet: Sheet, failed: list[int], scheme: str | None, has_x: bool) -> AlteredError:
    """`scheme` is given if no row was proved, so that it and the seed are in doubt too."""
    if scheme is not None:
        seed = sheet.usual("seed")
        if error := sheet.lost_labels(scheme):
            return error
        if cause := cells.irrecoverable(seed):
            return sheet.lost(cause, f"column 'seed', on every line, has {seed!r}", "seed or id")
    where = on_lines([sheet.lines[index] for index in failed])
    where += " at least" * (len(failed) == _MOST_FAILURES)
    time = sheet.rows[failed[0]][sheet.header.index("time")]
    if not any(cells.times(time)):
        return storage.edited(
            sheet.path,
            f"column 'time' has lost its date on {where} ({time!r})",
            "Save the workbook again with the times shown in full, or restore it from a copy",
        )
    for index in failed:
        if cause := cells.irrecoverable(patient := sheet.rows[index][1]):
            # An id such as 01-02-003 looks like a date and may be intact, so allow for an edit.
            return sheet.lost(
                cause,
                f"column 'id' has {patient!r} on line {sheet.lines[index]}, and the checksums "
                f"fail on {where}. If those ids are right, the rows have been edited",
                "id",
            )
    or_x = " or an x" * has_x
    return storage.edited(
        sheet.path,
        f"the checksums fail on {where}, and nothing that a spreadsheet is known to do accounts "
        f"for it. An id{or_x}, a time, a check or several cells have changed",
        f"If it is an id{or_x}, give the right one with --check --original TEXT. Otherwise "
        "restore the file from a copy",
    )
