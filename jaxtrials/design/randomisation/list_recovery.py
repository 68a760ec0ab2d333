"""Recovering a list, by matching it row for row with the one that its scheme and seed give."""

import itertools
from collections.abc import Sequence

from jaxtrials.design.randomisation import (
    cell_values,
    cells,
    errors,
    guesses,
    list_rows,
    recovery,
    storage,
)
from jaxtrials.design.randomisation.allocator import seed_text
from jaxtrials.design.randomisation.base_scheme import Scheme
from jaxtrials.design.randomisation.errors import AlteredError, on_lines
from jaxtrials.design.randomisation.sheets import Sheet

# A list has no checksums, and a wrong seed can give a few arms by chance. This many prove it.
_CONCLUSIVE_ROWS = 64
_MOST_GUESSED_SEEDS = 24


def recover_list(sheet: Sheet, originals: Sequence[str]) -> recovery.Recovered:
    """Return a list's original rows, if its scheme and a seed that can be relied on give them."""
    scheme, scheme_text = sheet.scheme(originals)
    saved_seed = sheet.most_common("seed")
    header, *_ = _original_rows(scheme, n=1, seed=saved_seed)
    sheet = sheet.arranged(header)
    n = _list_length(sheet, scheme)
    is_conclusive = len(sheet.rows) >= _CONCLUSIVE_ROWS

    trusted_seeds = _trusted_seeds(saved_seed, originals)
    guessed_seeds = itertools.islice(guesses.ids_or_seeds(saved_seed), _MOST_GUESSED_SEEDS)
    seeds = [seed for seed in dict.fromkeys([*trusted_seeds, *guessed_seeds]) if seed]
    seed_loss = cells.suspected_loss(saved_seed)

    failures = []
    for seed in seeds:
        _, *rows = _original_rows(scheme, n=n, seed=seed)
        order = _original_positions(sheet, rows, scheme, n)
        try:
            cell_changes = recovery.cell_changes(sheet, [rows[position] for position in order])
        except AlteredError as error:
            # A wrong seed changes about half the arms, so a few changes are edits.
            if is_conclusive and error.proved > 0.9 * len(rows):
                raise
            failures.append(error)
            continue

        if seed in trusted_seeds or is_conclusive:
            return recovery.Recovered(
                original=storage.Stored(rows=[header, *rows], scheme=scheme, seed=seed),
                changes=recovery.layout_changes(sheet, order) + cell_changes,
            )
        if not seed_loss:
            raise _unproved_seed_error(sheet, saved_seed, seed)

    # A seed such as 2024-01-05 looks like a date, and is to blame only if the arms are far off.
    most_rows_match = bool(failures) and failures[0].proved > 0.75 * len(sheet.rows)
    seed_seems_intact = most_rows_match and saved_seed in trusted_seeds
    if seed_loss and not seed_seems_intact:
        where = f"column 'seed', on every line, has {saved_seed!r}"
        raise errors.lost(sheet.path, cause=seed_loss, where=where, needed="seed")
    raise sheet.lost_labels_error(scheme_text) or failures[0]


def _original_rows(scheme: Scheme, *, n: int, seed: str) -> storage.Rows:
    """Return the stored rows, header first, of the list that a scheme and a seed give."""
    n = list_rows.checked_length(scheme, n)
    seed = seed_text(seed)
    return list_rows.as_stored(
        columns=list_rows.columns(scheme),
        rows=list_rows.allocations(scheme, n, seed),
        record=list_rows.record(scheme, n, seed),
    )


def _list_length(sheet: Sheet, scheme: Scheme) -> int:
    """Return the number of allocations in each stratum, if the sheet has that many rows."""
    n = cell_values.count(sheet.most_common("list_length")) or 0
    n_rows = n * scheme._n_tallies
    if n_rows != len(sheet.rows):
        raise errors.edited(
            sheet.path,
            f"rows have been added or removed, or filtered out. It has {len(sheet.rows)}, and its "
            f"scheme and column 'list_length' call for {n_rows}",
        )
    return n


def _trusted_seeds(saved_seed: str, originals: Sequence[str]) -> list[str]:
    """Return the seeds that are no guesses: the user's, and the file's unless it was rounded."""
    seeds = [seed for seed in originals if cells.can_become(seed, saved_seed)]
    if cells.suspected_loss(saved_seed) == cells.ROUNDED:
        return seeds

    # A number format may have turned 1000 into 1,000.00.
    unformatted = None if saved_seed.isdecimal() else cell_values.count(saved_seed)
    if unformatted is not None:
        seeds.append(str(unformatted))
    return [*seeds, saved_seed]


def _unproved_seed_error(sheet: Sheet, saved_seed: str, guessed_seed: str) -> AlteredError:
    return errors.edited(
        sheet.path,
        f"its arms are not what its scheme and the seed {saved_seed!r} give. The seed "
        f"{guessed_seed!r} gives them, and a spreadsheet may have changed column 'seed', but so "
        "short a list cannot prove it",
        remedy=f"If that was the seed, run --check --original {guessed_seed}. Otherwise restore "
        "the file from a copy",
    )


def _original_positions(
    sheet: Sheet, original_rows: storage.Rows, scheme: Scheme, n: int
) -> list[int]:
    """Return where each of the sheet's rows belongs among the original ones."""
    # A row starts with its level of each factor, and then its position in the stratum.
    n_factors = len(scheme._factors)
    stratum_cells = [tuple(row[:n_factors]) for row in sheet.rows]
    strata = {saved: _possible_strata(scheme, saved) for saved in set(stratum_cells)}

    unclaimed = set(range(len(original_rows)))
    order = []
    stray_lines = []
    for index, row in enumerate(sheet.rows):
        position = cell_values.count(row[n_factors]) or 0
        possible = {stratum * n + position - 1 for stratum in strata[stratum_cells[index]]}
        possible &= unclaimed
        if not possible or not 1 <= position <= n:
            stray_lines.append(sheet.lines[index])
            continue

        # Levels such as 1.1 and 1.10 come to look alike, so the other cells must tell them apart.
        # Failing that, the row is taken not to have moved.
        closest = min(possible, key=lambda at: (_n_edits(original_rows[at], row), at != index, at))
        order.append(closest)
        unclaimed.remove(closest)

    if stray_lines:
        raise errors.edited(
            sheet.path,
            f"the stratum or position on {on_lines(stray_lines)} is repeated, or is not what its "
            "scheme gives",
        )
    return order


def _possible_strata(scheme: Scheme, saved_levels: Sequence[str]) -> list[int]:
    """Return the numbers of the strata whose levels a spreadsheet could have saved as these."""
    strata = [0]
    for (_, levels), saved in zip(scheme._factors, saved_levels, strict=True):
        matches = [number for number, level in enumerate(levels) if cells.can_become(level, saved)]
        strata = [stratum * len(levels) + number for stratum in strata for number in matches]
    return strata


def _n_edits(original_row: list[str], row: list[str]) -> int:
    """Count the cells that differ in a way that no spreadsheet accounts for."""
    pairs = zip(original_row, row, strict=True)
    return sum(not cells.can_become(original, saved) for original, saved in pairs)
