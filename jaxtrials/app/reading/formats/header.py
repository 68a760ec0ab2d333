"""Finding the line of column names among the first rows of a text file or a sheet."""

from collections import Counter
from collections.abc import Sequence

from jaxtrials.app.reading.codes import tidied
from jaxtrials.app.reading.formats.grid import NumberedRow, Row
from jaxtrials.app.reading.names import has_columns
from jaxtrials.app.reading.options import Options
from jaxtrials.data import InputError, listing, option
from jaxtrials.data.cells import shown
from jaxtrials.data.numerals import is_number


def find_header(sample: Sequence[NumberedRow], options: Options) -> int:
    """Return the position of the header in `sample`, the first rows that are not blank."""
    if not sample:
        raise InputError("The file holds no table. Check that it was saved completely.")

    if options.header_line is not None:
        first_line, _ = sample[0]
        if first_line != options.header_line:
            raise InputError(
                f"Line {options.header_line} holds no column names. The next line with anything "
                f"on it is {option('header_line', first_line)}."
            )
        return 0

    position = _likeliest(sample, options)
    _refuse_data_above(sample[position], sample[:position])
    return position


def _likeliest(sample: Sequence[NumberedRow], options: Options) -> int:
    """Return the row that names the needed columns, or else the first that is full."""
    rows = [cells for _, cells in sample]
    guess = _first_full_row(rows)
    if options.columns:
        if guess > 0 and _is_lower_of_two(rows[guess], rows[guess - 1], options):
            return guess
        # One name alone could be a label in a row of data, so it cannot move the header down.
        n_searched = len(rows) if len(options.columns) > 1 else guess
        for position in (guess, *range(n_searched)):
            if has_columns(rows[position], options):
                return position

    line, cells = sample[guess]
    if _is_data(cells, below=rows[guess + 1 :]):
        raise InputError(
            f"Line {line} ({listing(map(shown, cells))}) looks like data, not column names. "
            f"Add a line of names above it, or give the layout, as in "
            f"{option('header_line', line)} or {option('delimiter', 'space')}."
        )
    return guess


def _first_full_row(rows: Sequence[Row]) -> int:
    """Pass over titles, export details and group headings, which leave most columns empty."""
    filled = [{k for k, cell in enumerate(cells) if shown(cell)} for cells in rows]
    used = _used_columns(filled)
    for position in range(len(rows) - 1):
        columns = filled[position]
        # R and pandas leave their column of row names unnamed, so the first gap does not count.
        gaps = used - columns - {min(used)}
        is_sparse = bool(gaps) and 2 * len(columns & used) <= len(used)
        first_text = shown(rows[position][min(columns)])
        is_export_detail = len(columns) <= 2 and first_text.endswith(":")
        if is_sparse or is_export_detail:
            continue

        # A row of group headings has the names below it, in its gaps, and numbers only later.
        next_fills_gaps = bool(gaps & filled[position + 1])
        numbers_come_later = not _has_number(rows[position + 1]) and _has_number(rows[-1])
        if not (next_fills_gaps and numbers_come_later):
            return position
    return 0


def _used_columns(filled: Sequence[set[int]]) -> set[int]:
    """Return the columns filled in most of the later rows, or failing that in any of them."""
    counts = Counter(k for columns in filled[len(filled) // 2 :] for k in columns)
    usual = {k for k, count in counts.items() if 4 * count > len(filled)}
    return usual or set(counts)


def _is_lower_of_two(cells: Row, above: Row, options: Options) -> bool:
    """Say whether a row has the needed names, once its blanks take the headings above them."""
    names = [shown(cell) or heading for cell, heading in zip(cells, above, strict=False)]
    return not _has_number(cells) and has_columns(names, options)


def _is_data(cells: Row, below: Sequence[Row]) -> bool:
    """Say whether a row is data. A header may hold years, but it also has a word above a number."""
    if all(shown(cell)[:1].isdigit() for cell in cells):
        return True
    if not _has_number(cells):
        return False
    words = [k for k, cell in enumerate(cells) if tidied(cell, {}) and not is_number(cell)]
    under_words = [row[k] for row in below[:5] for k in words if k < len(row)]
    return not _has_number(under_words)


def _has_number(cells: Row) -> bool:
    return any(map(is_number, cells))


def _refuse_data_above(header: NumberedRow, above: Sequence[NumberedRow]) -> None:
    header_line, names = header
    width = sum(bool(shown(name)) for name in names)
    fewest_cells = min(width, max(3, width / 2))
    for line, cells in above:
        texts = [text for text in map(shown, cells) if text]
        is_full = len(texts) >= fewest_cells and not texts[0].endswith(":")
        if is_full and _has_number(texts):
            raise InputError(
                f"Line {line} looks like data, but it is above the column names on line "
                f"{header_line}. Move the names to the top, or leave out all above them with "
                f"{option('header_line', header_line)}."
            )
