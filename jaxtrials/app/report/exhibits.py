"""A report's figures and tables: their numbers on the page, and each as a file of its own."""

import csv
import io
import itertools
import math
from collections.abc import Iterator
from typing import Any

from jaxtrials.app.report.flow import flow_diagram
from jaxtrials.app.report.layout import Contents, Part
from jaxtrials.app.report.names import Arms
from jaxtrials.app.report.pictures import Picture, as_svg
from jaxtrials.engine.display import Block, Numeral, Table, cell

# A spreadsheet takes a cell that starts with one of these, at full width too, for a formula.
_FORMULA_SIGNS = tuple("=+-@\uff1d\uff0b\uff0d\uff20")


def numbered(contents: Contents) -> Contents:
    """Return the contents with "Figure 1." or "Table 1." before each caption and title."""
    figure_numbers = itertools.count(1)
    table_numbers = itertools.count(1)

    def figure(picture: Picture) -> Picture:
        if picture.image is None:
            return picture
        return picture._replace(caption=f"Figure {next(figure_numbers)}. {picture.caption}")

    def table(block: Block) -> Block:
        if not isinstance(block, Table):
            return block
        return block._replace(title=f"Table {next(table_numbers)}. {block.title}".rstrip())

    def within(part: Part) -> Part:
        blocks = [table(block) for block in part.blocks]
        return part._replace(blocks=blocks, pictures=[figure(each) for each in part.pictures])

    lead = contents.lead._replace(pictures=[figure(each) for each in contents.lead.pictures])
    sections = {
        heading: [within(part) for part in parts] for heading, parts in contents.sections.items()
    }
    return contents._replace(lead=lead, sections=sections)


def as_files(contents: Contents, arms: Arms) -> dict[str, bytes]:
    """Return each figure as SVG and each table as CSV, by file names that have their numbers."""
    parts = list(_parts(contents))
    images = [picture.image for part in parts for picture in part.pictures if picture.image]
    tables = [block for part in parts for block in part.blocks if isinstance(block, Table)]

    files = {}
    for number, image in enumerate(images, start=1):
        files[f"figure-{number}.svg"] = as_svg(image.figure)
    for number, table in enumerate(tables, start=1):
        files[f"table-{number}.csv"] = as_csv(table)
    for part in parts:
        if part.flow:
            columns = list(part.flow[0])
            rows = [[step[column] for column in columns] for step in part.flow]
            files["flow.svg"] = as_svg(flow_diagram(part.flow, arms))
            files["flow.csv"] = as_csv(Table(columns=columns, rows=rows))

    captions = [picture.caption for part in parts for picture in part.pictures if picture.image]
    captions += [table.title for table in tables]
    files["captions.txt"] = "".join(f"{text}\n" for text in captions).encode(errors="replace")
    return files


def _parts(contents: Contents) -> Iterator[Part]:
    """Yield the parts in the order of the page, whose first pictures are the lead's."""
    yield Part(pictures=contents.lead.pictures)
    for parts in contents.sections.values():
        yield from parts


def as_csv(table: Table) -> bytes:
    """Return a table as the page rounds it. A byte order mark tells Excel that it is UTF-8."""
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_ALL)
    for values in (table.columns, *table.rows):
        writer.writerow(_inert(value) for value in values)
    return text.getvalue().encode("utf-8-sig", errors="backslashreplace")


def _inert(value: Any) -> str:
    """Return a cell's text, after an apostrophe if a spreadsheet would run it as a formula."""
    text = cell(value)
    is_figure = isinstance(value, Numeral) or not isinstance(value, str)
    if is_figure and _is_one_number(text):
        return text
    return f"'{text}" if text.lstrip().startswith(_FORMULA_SIGNS) else text


def _is_one_number(text: str) -> bool:
    try:
        return math.isfinite(float(text))
    except ValueError:
        return False
