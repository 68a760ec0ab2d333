"""CSV, TSV and other delimited text.

The standard library splits the lines, since it counts them and leaves every cell as it was typed.
"""

import codecs
import csv
import dataclasses
import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence

from jaxtrials.app.reading.grid import SAMPLE_ROWS, Record, find_header, gather, is_blank
from jaxtrials.app.reading.request import Options, RawTable, require_size, skipping
from jaxtrials.data.cells import marked_encoding, shown
from jaxtrials.data.errors import InputError, option

# In order of preference: commas also turn up inside names and numbers.
_DELIMITERS = "\t;|,"
_NAME_ENCODING = (
    f"Name the file's encoding, as in {option('encoding', 'cp1250')}, cp1251, cp1252, mac-roman or "
    "shift-jis, or save it as UTF-8."
)
# What other encodings leave in text read as cp1252, and Western European writing does not.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7f\xa0]{4}|[ŸŽƒˆ¤¦¨¬¯¸]|[£¥³¹][a-zà-ÿ]|[a-z][¹¿]|[ÂÃ][^\x00-\x7fÀ-ÿ]|â€"  # noqa: RUF001
)


def read_text(content: bytes, options: Options) -> RawTable:
    """Return the needed columns of a delimited file."""
    lines = _decoded_lines(content, options.encoding)
    declared = re.fullmatch(r'"?sep=(.)"?[\s,;]*', lines[0], re.IGNORECASE)
    start = (options.header_line or (2 if declared else 1)) - 1
    for line in options.skip_lines:
        if start < line <= len(lines) and lines[line - 1].count('"') % 2 == 0:
            lines[line - 1] = ""
    delimiter = options.delimiter or (declared[1] if declared else _sniff(lines, start))
    if delimiter == " ":
        lines = [line.strip(" ") for line in lines]
    sample = _sample(lines, start, delimiter)
    position = find_header(sample, options)
    (line, names), below = sample[position], sample[position + 1 :]
    unsplit = all(len(row) == 1 and re.search("[,;\t]", str(row[0])) for _, row in sample)
    if unsplit and options.delimiter is None:
        raise InputError(
            f"Line {line} and those below it are each one quoted cell, as when a spreadsheet "
            "holds the whole table in its first column. Split it into columns and save it "
            f"again, or read it as one column with {option('delimiter', ',')}."
        )
    width = _usual_width(below) if below else len(names)
    if width == len(names) + 1 and all(re.match(r'"\d+"', lines[k - 1]) for k, _ in below):
        names = ["", *names]  # R's write.table gives its quoted row numbers no header cell.
    body = _body(lines, (line, names), width, delimiter, options)
    above = sample[position - 1][1] if position else ()
    table = gather((line, names), above, body, len(lines) - line - 1, options)
    return dataclasses.replace(table, delimiter=delimiter)


def _records(
    lines: Sequence[str], start: int, delimiter: str, *, strict: bool
) -> Iterator[tuple[int, int, list[str]]]:
    """Yield the first line, last line and cells of each record."""
    padded_quote = re.compile(rf'" +(?={re.escape(delimiter)}|$)')
    source = (
        (padded_quote.sub('"', line) if '" ' in line else line) + "\n"
        for line in itertools.islice(lines, start, None)
    )
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True, strict=strict)
    last = start
    try:
        for cells in reader:
            first, last = last + 1, start + reader.line_num
            yield first, last, cells
    except csv.Error:
        if strict:
            raise _stray_quote(last + 1) from None


def _stray_quote(line: int) -> InputError:
    return InputError(
        f"Line {line} has a quotation mark that does not close at the end of its cell. "
        'Remove it, or write it twice ("") inside a quoted cell.'
    )


def _sample(lines: Sequence[str], start: int, delimiter: str) -> list[Record]:
    records = _records(lines, start, delimiter, strict=False)
    filled = ((line, cells) for line, _, cells in records if not is_blank(cells))
    return list(itertools.islice(filled, SAMPLE_ROWS))


def _usual_width(records: Sequence[Record]) -> int:
    counts = Counter(len(cells) for _, cells in records)
    return max(counts, key=lambda width: (counts[width], width))


def _sniff(lines: Sequence[str], start: int) -> str:
    """Choose the delimiter that gives rows of one width, from the earliest line on."""
    scores = {}
    for delimiter in _DELIMITERS:
        sample = _sample(lines, start, delimiter)
        if sample and (width := _usual_width(sample[len(sample) // 2 :])) > 1:
            fits = [len(cells) == width for _, cells in sample]
            first = fits.index(True)
            scores[delimiter] = (sum(fits) - fits[first:].count(False) * 2, -first)
    if scores:
        return max(scores, key=scores.__getitem__)
    spaced = _sample([line.strip(" ") for line in lines[start : start + SAMPLE_ROWS]], 0, " ")
    return " " if len(spaced) > 1 and all(len(cells) > 1 for _, cells in spaced) else ","


def _body(
    lines: Sequence[str], header: Record, usual: int, delimiter: str, options: Options
) -> Iterator[Record]:
    """Yield the records below the header, refusing any whose cells may have shifted."""
    width = len(header[1])
    named = max(k for k, name in enumerate(header[1], 1) if shown(name))
    records = _records(lines, header[0] - 1, delimiter, strict=True)
    for line, last, cells in itertools.islice(records, 1, None):
        spanned = lines[line - 1 : last] if last > line else ()
        if spanned and all(text.count(delimiter) >= named - 1 for text in spanned if text):
            raise _stray_quote(line)  # Two stray marks have made whole rows into one cell.
        if len(cells) != width:
            if line in options.skip_lines or is_blank(cells):
                continue
            is_ragged = named <= len(cells) < width or len(cells) == usual > width
            if not is_ragged or not is_blank(cells[width:]):
                raise InputError(
                    f"The header on line {header[0]} has {width} cells, but line {line} has "
                    f"{len(cells)}. Correct it (a cell that holds {delimiter!r} needs quotation "
                    f"marks), or leave it out with {skipping(line)}. If the layout was misjudged, "
                    f"give it, as in {option('header_line', header[0])} or "
                    f"{option('delimiter', ';')}."
                )
            cells = (cells + [""] * width)[:width]
        yield line, cells


def _decoded_lines(content: bytes, encoding: str | None) -> list[str]:
    """Return the lines of a file, without their ends."""
    require_size(rows=max(content.count(b"\n"), content.count(b"\r")) - 1)
    text = _decode(content, encoding).lstrip("\ufeff").replace("\x00", "")
    if re.search(r"[\x01-\x08\x0e-\x19]", text[:4096]):
        raise InputError("The file is not text or any known kind of table. Save it as CSV.")
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


def _decode(content: bytes, encoding: str | None) -> str:
    encoding = encoding or marked_encoding(content) or _evident_encoding(content)
    if encoding:
        return _strictly(content, encoding)
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:
        text = _strictly(content, "cp1252")
    if odd := _NOT_WESTERN.search(text):
        line = text.count("\n", 0, odd.start()) + 1
        raise InputError(
            f"The file is not all UTF-8, and as Windows text (cp1252) line {line} would hold "
            f"{text[max(0, odd.start() - 3) : odd.end() + 3]!r}. {_NAME_ENCODING}"
        )
    return text


def _evident_encoding(content: bytes) -> str | None:
    if content.startswith(codecs.BOM_UTF8):
        return "utf-8"
    start = content[:400]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _strictly(content: bytes, encoding: str) -> str:
    try:
        return content.decode(encoding)
    except LookupError:
        raise InputError(f"There is no text encoding {encoding!r}. {_NAME_ENCODING}") from None
    except UnicodeDecodeError as error:
        line = content[: error.start].decode(encoding, "replace").count("\n") + 1
        raise InputError(f"Line {line} is not {encoding} text. {_NAME_ENCODING}") from None
