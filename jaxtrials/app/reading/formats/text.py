"""Reading CSV, TSV and other delimited text.

The standard library splits the lines, since it counts them and leaves every cell as it was typed.
"""

import csv
import dataclasses
import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence

from jaxtrials.app.reading.formats.encoding import decoded_lines
from jaxtrials.app.reading.formats.grid import SAMPLE_ROWS, NumberedRow, gather, is_blank
from jaxtrials.app.reading.formats.header import find_header
from jaxtrials.app.reading.messages import skip_option
from jaxtrials.app.reading.options import Options
from jaxtrials.app.reading.raw import RawTable
from jaxtrials.data.cells import shown
from jaxtrials.data.errors import InputError, option

# In order of preference: commas also turn up inside names and numbers.
_DELIMITERS = "\t;|,"
# A first line such as "sep=;" tells Excel the delimiter.
_DECLARED_DELIMITER = re.compile(r'"?sep=(.)"?[\s,;]*', re.IGNORECASE)


def read_text(content: bytes, options: Options) -> RawTable:
    """Return the needed columns of a delimited file."""
    lines = decoded_lines(content, options.encoding)
    declared = _DECLARED_DELIMITER.fullmatch(lines[0])
    first_line = options.header_line or (2 if declared else 1)
    start = first_line - 1

    # Blank the skipped lines, unless one opens or closes a quoted cell of several lines.
    for line in options.skip_lines:
        if first_line <= line <= len(lines) and lines[line - 1].count('"') % 2 == 0:
            lines[line - 1] = ""

    delimiter = options.delimiter or (declared[1] if declared else _sniff(lines, start))
    if delimiter == " ":
        lines = [line.strip(" ") for line in lines]

    sample = _sample(lines, start, delimiter)
    position = find_header(sample, options)
    header_line, names = sample[position]
    if options.delimiter is None:
        _refuse_unsplit(sample, header_line)

    below = sample[position + 1 :]
    usual_width = _usual_width(below) if below else len(names)
    # R's write.table gives its quoted row numbers no header cell.
    if usual_width == len(names) + 1 and all(_has_row_number(lines[k - 1]) for k, _ in below):
        names = ["", *names]

    header = (header_line, names)
    body = _body(lines, header, options, delimiter=delimiter, usual_width=usual_width)
    above = sample[position - 1][1] if position else ()
    table = gather(header, body, options, above=above, max_rows=len(lines) - header_line - 1)
    return dataclasses.replace(table, delimiter=delimiter)


def _has_row_number(line: str) -> bool:
    return bool(re.match(r'"\d+"', line))


def _refuse_unsplit(sample: Sequence[NumberedRow], header_line: int) -> None:
    if all(len(cells) == 1 and re.search("[,;\t]", str(cells[0])) for _, cells in sample):
        raise InputError(
            f"Line {header_line} and those below it are each one quoted cell, as when a "
            "spreadsheet holds the whole table in its first column. Split it into columns and "
            f"save it again, or read it as one column with {option('delimiter', ',')}."
        )


def _records(
    lines: Sequence[str], start: int, delimiter: str, *, strict: bool
) -> Iterator[tuple[int, int, list[str]]]:
    """Yield the first line, last line and cells of each record after the first `start` lines.

    If `strict`, a stray quotation mark is an error.
    """
    padded_quote = re.compile(rf'" +(?={re.escape(delimiter)}|$)')

    def unpadded_lines() -> Iterator[str]:
        for line in itertools.islice(lines, start, None):
            if '" ' in line:
                line = padded_quote.sub('"', line)
            yield line + "\n"

    reader = csv.reader(unpadded_lines(), delimiter=delimiter, skipinitialspace=True, strict=strict)
    last_line = start
    try:
        for cells in reader:
            first_line = last_line + 1
            last_line = start + reader.line_num
            yield first_line, last_line, cells
    except csv.Error:
        if strict:
            raise _stray_quote_error(last_line + 1) from None


def _stray_quote_error(line: int) -> InputError:
    return InputError(
        f"Line {line} has a quotation mark that does not close at the end of its cell. "
        'Remove it, or write it twice ("") inside a quoted cell.'
    )


def _sample(lines: Sequence[str], start: int, delimiter: str) -> list[NumberedRow]:
    """Return the first rows that are not blank."""
    records = _records(lines, start, delimiter, strict=False)
    filled = ((line, cells) for line, _, cells in records if not is_blank(cells))
    return list(itertools.islice(filled, SAMPLE_ROWS))


def _usual_width(rows: Sequence[NumberedRow]) -> int:
    """Return the commonest number of cells, and the greatest in a tie."""
    counts = Counter(len(cells) for _, cells in rows)
    return max(counts, key=lambda width: (counts[width], width))


def _sniff(lines: Sequence[str], start: int) -> str:
    """Choose the delimiter that gives rows of one width, from the earliest line on."""
    scores = {}
    for delimiter in _DELIMITERS:
        sample = _sample(lines, start, delimiter)
        if not sample:
            continue
        width = _usual_width(sample[len(sample) // 2 :])
        if width > 1:
            fits = [len(cells) == width for _, cells in sample]
            first_fit = fits.index(True)
            later_misfits = fits[first_fit:].count(False)
            scores[delimiter] = (sum(fits) - 2 * later_misfits, -first_fit)
    if scores:
        return max(scores, key=lambda delimiter: scores[delimiter])

    stripped = [line.strip(" ") for line in lines[start : start + SAMPLE_ROWS]]
    by_space = _sample(stripped, start=0, delimiter=" ")
    is_spaced = len(by_space) > 1 and all(len(cells) > 1 for _, cells in by_space)
    return " " if is_spaced else ","


def _body(
    lines: Sequence[str], header: NumberedRow, options: Options, *, delimiter: str, usual_width: int
) -> Iterator[NumberedRow]:
    """Yield the rows below the header, refusing any whose cells may have shifted."""
    header_line, names = header
    width = len(names)
    named_width = max(k for k, name in enumerate(names, 1) if shown(name))

    records = _records(lines, header_line - 1, delimiter, strict=True)
    for line, last_line, cells in itertools.islice(records, 1, None):
        if last_line > line:
            spanned = [text for text in lines[line - 1 : last_line] if text]
            if all(text.count(delimiter) >= named_width - 1 for text in spanned):
                raise _stray_quote_error(line)  # Two stray marks made whole rows into one cell.

        if len(cells) != width:
            if line in options.skip_lines or is_blank(cells):
                continue
            # Two kinds of ragged row lose nothing.
            lacks_unnamed_cells = named_width <= len(cells) < width
            has_trailing_blanks = len(cells) == usual_width > width and is_blank(cells[width:])
            if not (lacks_unnamed_cells or has_trailing_blanks):
                raise InputError(
                    f"The header on line {header_line} has {width} cells, but line {line} has "
                    f"{len(cells)}. Correct it (a cell that holds {delimiter!r} needs quotation "
                    f"marks), or leave it out with {skip_option(line)}. If the layout was "
                    f"misjudged, give it, as in {option('header_line', header_line)} or "
                    f"{option('delimiter', ';')}."
                )
            cells = (cells + [""] * width)[:width]
        yield line, cells
