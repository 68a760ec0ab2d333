"""Matching a saved list, row for row, with the one that its scheme and seed give."""

import itertools
from collections.abc import Callable, Sequence

from jaxtrials.design.randomisation import cells, storage
from jaxtrials.design.randomisation.recovery import Proof, UnprovedError, cell_changes
from jaxtrials.design.randomisation.rule import Scheme
from jaxtrials.design.randomisation.sheets import Sheet, on_lines

# A list has no checksums, and a wrong seed can give a few arms by chance. This many prove it.
_PROVING_ROWS = 64
_MOST_SEEDS = 24


def prove_list(
    sheet: Sheet, originals: Sequence[str], stored: Callable[[Scheme, int, str], storage.Rows]
) -> Proof:
    """Return a list's original rows. `stored` makes them from a scheme, a length and a seed."""
    scheme, text = sheet.scheme(originals)
    found = sheet.usual("seed")
    sheet = sheet.arranged(stored(scheme, 1, found)[0])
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
        header, *rows = stored(scheme, n, seed)
        try:
            order = _places(sheet, rows, scheme, n)
            changes = cell_changes(sheet, [rows[place] for place in order])
        except UnprovedError as error:
            failures.append(error)
            # A wrong seed changes about half the arms, so a few changes are edits.
            if len(rows) >= _PROVING_ROWS and error.proved > 0.9 * len(rows):
                raise
            continue
        if seed in trusted or len(rows) >= _PROVING_ROWS:
            changes = sheet.changes + ["rows sorted"] * (order != sorted(order)) + changes
            return Proof([header, *rows], scheme, seed, changes)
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
