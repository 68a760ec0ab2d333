"""Recovering a log, by guessing each row's cells until its checksum agrees."""

import collections
import itertools
from collections.abc import Iterator, Sequence

from jaxtrials.data.errors import listing
from jaxtrials.design.randomisation import cell_values, cells, errors, guesses, recovery, storage
from jaxtrials.design.randomisation.errors import AlteredError, on_lines
from jaxtrials.design.randomisation.logged_rule import BASES
from jaxtrials.design.randomisation.sheets import Sheet
from jaxtrials.design.randomisation.storage import LOG_CHECK, LOG_ID, LOG_NUMBER, LOG_SEAL

_GUESSES_PER_ROW = 600_000
# Once a row has failed, the search goes on only to improve the error message.
_GUESSES_AFTER_A_FAILURE = 5_000
_MOST_FAILURES = 20
# The length of the short lists of likely ids and seeds.
_SHORTLIST = 8

# The texts to try in each column.
_Options = dict[str, Sequence[str]]


def recover_log(sheet: Sheet, originals: Sequence[str]) -> recovery.Recovered:
    """Return a log's original rows, if its checksums prove every one and the seal its end.

    A row's check covers its cells and the check above it. Spreadsheets leave checks alone, so each
    row can be searched for by itself, and a match of 64 bits among so few guesses proves it.
    """
    scheme, scheme_text = sheet.scheme(originals)
    rule = storage.parse_rule(scheme_text)
    sheet = sheet.arranged(storage.log_header(scheme, rule))
    order = _allocation_order(sheet)

    labels: _Options = dict(scheme._factors)
    labels["arm"] = scheme.arms
    if rule is not None:
        labels["basis"] = BASES
    search = _RowSearch(sheet, labels=labels, scheme_text=scheme_text, originals=originals)
    proved, failed = _search_rows(sheet, order, search)

    try:
        if not proved:
            _require_intact_scheme_and_seed(sheet, scheme_text)
        if failed:
            suspects = "id" if rule is None else "id or an x"
            raise _failed_rows_error(sheet, failed, suspects)
        last_row = proved[order[-1]]
        last_row[LOG_SEAL] = storage.seal(last_row[LOG_CHECK])
        _require_seal(sheet, order[-1], last_row[LOG_SEAL])
    except AlteredError as error:
        error.proved = len(proved)
        raise

    in_sheet_order = [proved[index] for index in range(len(sheet.rows))]
    changes = recovery.layout_changes(sheet, order) + recovery.cell_changes(sheet, in_sheet_order)
    rows = [sheet.header, *(proved[index] for index in order)]
    original = storage.Stored(rows=rows, scheme=scheme, seed=search.seed)
    return recovery.Recovered(original=original, changes=changes)


class _RowSearch:
    """Guesses each row's cells. The first row to be proved settles the `seed`.

    `labels` has the possible values of the columns that have only a few.
    """

    def __init__(
        self, sheet: Sheet, *, labels: _Options, scheme_text: str, originals: Sequence[str]
    ) -> None:
        self.seed = ""
        self._header = sheet.header
        self._checked_columns = sheet.header[:LOG_CHECK]
        self._saved_seed = sheet.most_common("seed")
        self._labels = labels
        self._scheme_text = scheme_text
        self._originals = originals
        self._last_id_width = 0

    def original_row(
        self, row: list[str], *, number: int, check_above: str, most_guesses: int
    ) -> list[str] | None:
        """Return the original of a row, with no seal, or None if no guess has its checksum."""
        check = row[LOG_CHECK].strip()
        for guess in itertools.islice(self._guessed_rows(row, number), most_guesses):
            if storage.checksum(check_above, guess) == check:
                original = dict(zip(self._checked_columns, guess, strict=True))
                self.seed = original["seed"]
                self._last_id_width = len(original["id"])
                return [*guess, check, ""]
        return None

    def _guessed_rows(self, row: list[str], number: int) -> Iterator[tuple[str, ...]]:
        """Yield what a row may have been, less its check and seal, likeliest first."""
        saved = dict(zip(self._header, row, strict=True))
        options = self._options_besides_id_and_seed(saved, number)
        seeds = [self.seed] if self.seed else self._all_guesses(self._saved_seed)

        # Most ids are intact or as wide as the last, so the long list of guesses can wait.
        likeliest_id = next(guesses.ids_or_seeds(saved["id"], width=self._last_id_width))
        yield from self._combinations(options, ids=[likeliest_id], seeds=seeds[:1])

        ids = self._all_guesses(saved["id"], width=self._last_id_width)
        likely_ids = ids[:_SHORTLIST]
        yield from self._combinations(options, ids=likely_ids, seeds=seeds[:_SHORTLIST])

        # A label that was typed over is not restored, but the message can then name it.
        for column, labels in self._labels.items():
            with_any_label = options | {column: labels}
            yield from self._combinations(with_any_label, ids=likely_ids, seeds=seeds[:1])

        yield from self._combinations(options, ids=ids, seeds=seeds[:1])
        yield from self._combinations(options, ids=likely_ids, seeds=seeds)

    def _options_besides_id_and_seed(self, saved: dict[str, str], number: int) -> _Options:
        options: _Options = {
            "number": [str(number)],
            "time": list(guesses.times(saved["time"])),
            "scheme": [self._scheme_text],
            "format_version": [str(storage.version_for(self._scheme_text))],
        }
        # In a log with no rule on x, a factor may have that name.
        if "x" in saved and "x" not in self._labels:
            options["x"] = guesses.measurements(saved["x"], self._originals)
        for column, labels in self._labels.items():
            matches = [label for label in labels if cells.can_become(label, saved[column])]
            options[column] = matches or labels
        return options

    def _all_guesses(self, saved: str, *, width: int = 0) -> list[str]:
        return list(dict.fromkeys(guesses.ids_or_seeds(saved, self._originals, width=width)))

    def _combinations(
        self, options: _Options, *, ids: Sequence[str], seeds: Sequence[str]
    ) -> Iterator[tuple[str, ...]]:
        options = options | {"id": ids, "seed": seeds}
        return itertools.product(*(options[column] for column in self._checked_columns))


def _search_rows(
    sheet: Sheet, order: list[int], search: _RowSearch
) -> tuple[dict[int, list[str]], list[int]]:
    """Return the original of each row that is proved, by its index, and the rows that failed."""
    proved = {}
    failed: list[int] = []
    check_above = sheet.header[LOG_CHECK]
    for number, index in enumerate(order, start=1):
        row = sheet.rows[index]
        most_guesses = _GUESSES_AFTER_A_FAILURE if failed else _GUESSES_PER_ROW
        original = search.original_row(
            row, number=number, check_above=check_above, most_guesses=most_guesses
        )
        if original is None:
            failed.append(index)
        else:
            proved[index] = original

        if len(failed) == _MOST_FAILURES:
            break
        check_above = row[LOG_CHECK].strip()
    return proved, failed


def _allocation_order(sheet: Sheet) -> list[int]:
    """Return the rows' indices in order of allocation, if each patient is there once."""
    numbers = [cell_values.count(row[LOG_NUMBER]) or 0 for row in sheet.rows]
    lines_of = collections.defaultdict(list)
    for line, number in zip(sheet.lines, numbers, strict=True):
        lines_of[number].append(line)

    if 0 in lines_of:
        raise errors.edited(sheet.path, f"column 'number' has no count on {on_lines(lines_of[0])}")
    for number, lines in lines_of.items():
        if len(lines) > 1:
            raise errors.edited(sheet.path, f"patient number {number} is on {on_lines(lines)}")
    if max(numbers) > len(numbers):
        # One mistyped number could be huge, so the search for gaps is bounded.
        end = min(max(numbers), 10 * len(numbers) + 1000)
        absent = [number for number in range(1, end) if number not in lines_of]
        raise errors.edited(
            sheet.path,
            f"no row has number {listing(absent)}, so patients were deleted or filtered out",
        )
    return sorted(range(len(numbers)), key=lambda index: numbers[index])


def _require_seal(sheet: Sheet, last_index: int, seal: str) -> None:
    if sheet.rows[last_index][LOG_SEAL].strip() != seal:
        raise errors.edited(
            sheet.path,
            f"the patients after number {len(sheet.rows)} are missing, or the seal on line "
            f"{sheet.lines[last_index]} has changed",
        )


def _require_intact_scheme_and_seed(sheet: Sheet, scheme_text: str) -> None:
    """Refuse a scheme or a seed that looks damaged, which would make every row fail."""
    if error := sheet.lost_labels_error(scheme_text):
        raise error
    seed = sheet.most_common("seed")
    if cause := cells.suspected_loss(seed):
        where = f"column 'seed', on every line, has {seed!r}"
        raise errors.lost(sheet.path, cause=cause, where=where, needed="seed or id")


def _failed_rows_error(sheet: Sheet, failed: list[int], suspects: str) -> AlteredError:
    """Return the error for rows that no guess proved. `suspects` names what the user can give."""
    where = on_lines([sheet.lines[index] for index in failed])
    if len(failed) == _MOST_FAILURES:
        where += " at least"

    time = sheet.rows[failed[0]][sheet.header.index("time")]
    if not any(guesses.times(time)):
        return errors.edited(
            sheet.path,
            f"column 'time' has lost its date on {where} ({time!r})",
            remedy="Save the workbook again with the times shown in full, or restore it from a "
            "copy",
        )

    for index in failed:
        patient_id = sheet.rows[index][LOG_ID]
        if cause := cells.suspected_loss(patient_id):
            # An id such as 01-02-003 looks like a date and may be intact, so allow for an edit.
            return errors.lost(
                sheet.path,
                cause=cause,
                where=f"column 'id' has {patient_id!r} on line {sheet.lines[index]}, and the "
                f"checksums fail on {where}. If those ids are right, the rows have been edited",
                needed="id",
            )

    return errors.edited(
        sheet.path,
        f"the checksums fail on {where}, and nothing that a spreadsheet is known to do accounts "
        f"for it. An {suspects}, a time, a check or several cells have changed",
        remedy=f"If it is an {suspects}, give the right one with --check --original TEXT. "
        "Otherwise restore the file from a copy",
    )
