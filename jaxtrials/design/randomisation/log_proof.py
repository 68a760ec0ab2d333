"""Finding the rows that a log's checksums were made from.

A row's check covers its cells and the check above it. Spreadsheets leave checks alone, so each row
can be searched for by itself, and a match of 64 bits among so few guesses proves it.
"""

import itertools
from collections.abc import Iterator, Sequence

from jaxtrials.data.errors import InputError, listing
from jaxtrials.design.randomisation import cells, storage
from jaxtrials.design.randomisation.logged_rule import BASES
from jaxtrials.design.randomisation.recovery import Proof, UnprovedError, cell_changes
from jaxtrials.design.randomisation.sheets import Sheet, on_lines
from jaxtrials.design.randomisation.storage import checksum

# Guesses for a row, and for each row once one has failed and only the message is at stake.
_GUESSES, _FEW_GUESSES = 600_000, 5_000
_MOST_FAILURES = 20


def prove_log(sheet: Sheet, originals: Sequence[str]) -> Proof:
    """Return a log's original rows, if its checksums prove every one and the seal its end."""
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
        error = _unproved(sheet, failed, None if proved else text, has_x=rule is not None)
        raise UnprovedError(error, len(proved))
    last = proved[order[-1]]
    last[-1] = checksum(last[-2], "seal")
    if sheet.rows[order[-1]][-1].strip() != last[-1]:
        what = f"the patients after number {len(order)} are missing, or the seal on line"
        error = storage.edited(sheet.path, f"{what} {sheet.lines[order[-1]]} has changed")
        raise UnprovedError(error, len(proved))
    changes = sheet.changes + ["rows sorted"] * (order != sorted(order))
    changes += cell_changes(sheet, [proved[index] for index in range(len(order))])
    return Proof([sheet.header, *proved.values()], scheme, search.seed or "", changes)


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
    numbers = [cells.whole(row[0]) for row in sheet.rows]
    if strays := [line for line, number in zip(sheet.lines, numbers, strict=True) if not number]:
        raise storage.edited(sheet.path, f"column 'number' has no count on {on_lines(strays)}")
    lines: dict[int, list[int]] = {}
    for line, number in zip(sheet.lines, numbers, strict=True):
        lines.setdefault(number or 0, []).append(line)
    for number, repeats in lines.items():
        if len(repeats) > 1:
            raise storage.edited(sheet.path, f"patient number {number} is on {on_lines(repeats)}")
    if max(lines) > len(lines):
        absent = [n for n in range(1, min(max(lines), 10 * len(lines) + 1000)) if n not in lines]
        raise storage.edited(
            sheet.path,
            f"no row has number {listing(absent)}, so patients were deleted or filtered out",
        )
    return sorted(range(len(numbers)), key=lambda index: numbers[index] or 0)


def _unproved(sheet: Sheet, failed: list[int], scheme: str | None, *, has_x: bool) -> InputError:
    """`scheme` is given if no row was proved, so that it and the seed are in doubt too."""
    if scheme is not None:
        seed = sheet.usual("seed")
        if error := sheet.lost_labels(scheme):
            return error
        if cause := cells.irrecoverable(seed):
            return sheet.lost(cause, f"column 'seed', on every line, has {seed!r}", "seed or id")
    where = on_lines([sheet.lines[index] for index in failed])
    where += " at least" * (len(failed) == _MOST_FAILURES)
    stamp = sheet.rows[failed[0]][sheet.header.index("time")]
    if not any(cells.times(stamp)):
        return storage.edited(
            sheet.path,
            f"column 'time' has lost its date on {where} ({stamp!r})",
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
