"""Collecting the needed columns from the rows of a text file or a sheet."""

from collections.abc import Iterable, Sequence

from jaxtrials.app.reading.formats import totals
from jaxtrials.app.reading.limits import require_size
from jaxtrials.app.reading.names import column_names, id_positions, needed_positions
from jaxtrials.app.reading.options import Options
from jaxtrials.app.reading.raw import RawTable
from jaxtrials.data import InputError
from jaxtrials.data.cells import Cell, normalised, shown

Row = Sequence[Cell]
# A line number and the cells on that line.
NumberedRow = tuple[int, Row]

# The layout and the decimal mark are judged from this many rows.
SAMPLE_ROWS = 200


def is_blank(cells: Row) -> bool:
    """Say whether a row holds nothing."""
    return not any(map(shown, cells))


def gather(
    header: NumberedRow, body: Iterable[NumberedRow], options: Options, *, above: Row, max_rows: int
) -> RawTable:
    """Collect the needed columns of `body`, whose rows are as wide as the header.

    `above` is the row over the header, where a header of two rows has its other names.
    `max_rows` is a bound on the length of `body`, for the limits on size.
    """
    header_line, header_cells = header
    names = column_names(_completed_header(header_cells, above, options), options)
    positions = needed_positions(names, options, location=f" on line {header_line}", above=above)
    require_size(rows=max_rows, columns=len(positions))
    ids = id_positions(names, options)

    # One pass keeps only the needed cells, since a long file's rows may not all fit in memory.
    cells_at: dict[int, list[Cell]] = {k: [] for k in (*positions.values(), *ids.values())}
    lines: list[int] = []
    first_rows: list[Row] = []
    last_row: Row = ()
    summaries: list[totals.SummaryRow] = []
    for line, cells in body:
        first = _first_filled(cells)
        if first is None or line in options.skip_lines:
            continue
        if totals.is_summary_word(cells[first], summaries):
            summaries.append(totals.SummaryRow(line=line, column=first, word=shown(cells[first])))
        for position, column in cells_at.items():
            column.append(cells[position])
        lines.append(line)
        last_row = cells
        if len(first_rows) < SAMPLE_ROWS:
            first_rows.append(cells)

    if not lines:
        raise InputError(f"There are no rows of data below the column names on line {header_line}.")
    columns = {name: cells_at[position] for name, position in positions.items()}
    totals.refuse_named_totals(summaries, names, options, n_rows=len(lines))
    totals.refuse_unnamed_total(
        columns, first_rows=first_rows, last_row=last_row, last_line=lines[-1]
    )

    if options.columns is None:
        for name, position in positions.items():
            if not shown(header_cells[position]) and is_blank(columns[name]):
                del columns[name]

    return RawTable(
        columns=columns,
        names=names,
        lines=lines,
        sample=[cell for cells in first_rows for cell in cells],
        ids={name: cells_at[position] for name, position in ids.items()},
    )


def _completed_header(header: Row, above: Row, options: Options) -> Row:
    """Give a blank in the header the name above it, if that is needed and the header lacks it."""
    wanted = (*(options.columns or ()), *options.if_present)
    lacking = set(map(normalised, wanted)) - set(map(normalised, header))
    upper_names = {k: cell for k, cell in enumerate(above) if normalised(cell) in lacking}
    return [shown(cell) or upper_names.get(k, cell) for k, cell in enumerate(header)]


def _first_filled(cells: Row) -> int | None:
    """Return the position of a row's first cell that is not blank, if it has one."""
    first = cells[0]
    if isinstance(first, str) and first[:1].isalnum():  # The usual case, and quicker than `shown`.
        return 0
    return next((k for k, cell in enumerate(cells) if shown(cell)), None)
