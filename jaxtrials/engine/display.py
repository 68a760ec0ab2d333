"""Numbers, paragraphs and tables, formatted as plain text or as HTML."""

import html
import math
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, SupportsFloat

import numpy as np

from jaxtrials.data import AnyArray
from jaxtrials.engine.level import percent, shown_level

_WIDTH = 96
# The columns that are in the effect's units, and so are rounded by its standard error.
_ESTIMATE_COLUMNS = {"estimate", "effect", "se", "low", "high"}
_ESTIMATE_COLUMNS |= {"randomised", "randomised_se", "gap", "gap_se"}  # Those of a backtest.


class Table(NamedTuple):
    """Rows of plain values (text, numbers or None) under named columns."""

    columns: Sequence[str]
    rows: Sequence[Sequence[Any]]
    title: str = ""


class Bullets(NamedTuple):
    """A titled list of sentences. An empty one is not shown."""

    title: str
    items: Sequence[str]


Block = str | Table | Bullets


def number(value: AnyArray) -> str:
    """Format a number to four significant digits, keeping whole numbers whole."""
    value = float(value) + 0.0  # Adding zero turns -0.0 into 0.0.
    if math.isnan(value):
        return "n/a"
    if 1e4 <= abs(value) < 1e12:
        return f"{value:.0f}"
    return f"{value:.4g}"


class Numeral(str):
    """A number that has been rounded already, and that a table still aligns as a number."""


class Rounding(NamedTuple):
    """Formats figures to the second digit of their standard error `se`; without one, to four.

    With `in_points` they are differences of risks, and are shown in percentage points.
    """

    se: SupportsFloat | None = None
    in_points: bool = False

    @property
    def factor(self) -> int:
        """What a value is multiplied by before it is shown."""
        return 100 if self.in_points else 1

    def __call__(self, value: SupportsFloat) -> str:
        value = float(value) * self.factor + 0.0  # Adding zero turns -0.0 into 0.0.
        se = float(self.se or 0) * self.factor
        if not (1e-7 < se < math.inf and abs(value) < 1e12):
            return Numeral(number(value))

        decimals = max(0, 1 - math.floor(math.log10(se)))
        text = f"{value:.{decimals}f}"
        # A limit that is just short of 0 must not read as 0, unless it is only rounding error.
        if float(text) == 0 and abs(value) > 1e-12 * se:
            text = f"{value:.1g}"
        return Numeral(text)

    def amount(self, value: SupportsFloat) -> str:
        """Return a figure with its unit."""
        unit = " percentage points" if self.in_points else ""
        return f"{self(value)}{unit}"

    def span(self, low: SupportsFloat, high: SupportsFloat) -> str:
        """Return "1.3 to 2.9", with the unit."""
        return f"{self(low)} to {self.amount(high)}"

    def interval(self, value: SupportsFloat, low: SupportsFloat, high: SupportsFloat) -> str:
        """Return "2.1 (95% interval 1.3 to 2.9)"."""
        return f"{self.amount(value)} ({percent()} interval {self(low)} to {self(high)})"

    def table(self, table: Table, risks: Sequence[str] | None = None) -> Table:
        """Round a table's estimates and limits, each row by any standard error of its own.

        If only some rows are risks, `risks` gives their labels, and only they are shown in points.
        """
        if self.se is None:
            return table
        rows = [self._rounded_row(table.columns, values, risks) for values in table.rows]

        title = table.title
        if self.in_points and risks is None:
            title += ", in percentage points"
        return Table(columns=table.columns, rows=rows, title=title)

    def _rounded_row(
        self, columns: Sequence[str], values: Sequence[Any], risks: Sequence[str] | None
    ) -> list[Any]:
        row = dict(zip(columns, values, strict=True))
        label = values[0]
        in_points = self.in_points and (risks is None or label in risks)
        show = Rounding(se=row.get("se", self.se), in_points=in_points)

        if in_points and risks:
            row[columns[0]] = f"{label} (%)"
        return [show(value) if name in _ESTIMATE_COLUMNS else value for name, value in row.items()]


PLAIN = Rounding()


def with_interval(result: Any, name: str = "effect", show: Rounding = PLAIN) -> str:
    """Return a parameter of a result with its interval."""
    low, high = result.conf_int(shown_level(), name=name)
    return show.interval(result.params[name], low, high)


def p_text(p_value: float) -> str:
    """Return "p = 0.03" or "p < 0.0001"."""
    return "p < 0.0001" if p_value < 1e-4 else f"p = {p_value:.2g}"


def cell(value: Any) -> str:
    """Format one value of a table."""
    if value is None:
        return ""
    if isinstance(value, str):
        return value
    if np.asarray(value).dtype == bool:
        return "yes" if value else "no"
    return number(value)


def without_repeats(blocks: Iterable[Block], title: str) -> list[Block]:
    """Return the blocks, with each item of the lists called `title` only where it first comes."""
    said: set[str] = set()
    kept: list[Block] = []
    for block in blocks:
        if isinstance(block, Bullets) and block.title == title:
            unsaid = [item for item in dict.fromkeys(block.items) if item not in said]
            said.update(unsaid)
            kept.append(Bullets(title=title, items=unsaid))
        else:
            kept.append(block)
    return kept


def as_text(blocks: Iterable[Block]) -> str:
    """Lay blocks out for a terminal."""
    parts = [_block_text(block) for block in blocks]
    return "\n\n".join(part for part in parts if part)


def _block_text(block: Block) -> str:
    if isinstance(block, str):
        return _wrap(block)
    if isinstance(block, Bullets):
        return _bullets_text(block)
    return _table_text(block)


def _bullets_text(bullets: Bullets) -> str:
    items = [_wrap(item, first_indent="  - ", later_indent="    ") for item in bullets.items]
    if not items:
        return ""
    return "\n".join([f"{bullets.title}:", *items])


def _table_text(table: Table) -> str:
    rows = [list(table.columns)]
    for values in table.rows:
        rows.append([cell(value) for value in values])

    for column, is_text in enumerate(_text_columns(table)):
        width = max(len(row[column]) for row in rows)
        for row in rows:
            row[column] = row[column].ljust(width) if is_text else row[column].rjust(width)

    lines = [("  " + "  ".join(row)).rstrip() for row in rows]
    if table.title:
        lines.insert(0, f"{table.title}:")
    return "\n".join(lines)


def _wrap(text: str, first_indent: str = "", later_indent: str = "") -> str:
    return textwrap.fill(
        text,
        width=_WIDTH,
        initial_indent=first_indent,
        subsequent_indent=later_indent,
        break_long_words=False,
        break_on_hyphens=False,
    )


def as_html(blocks: Iterable[Block]) -> str:
    """Lay blocks out for a page, with all text escaped."""
    parts = [_block_html(block) for block in blocks]
    return "\n".join(part for part in parts if part)


def _block_html(block: Block) -> str:
    if isinstance(block, str):
        return f"<p>{html.escape(block)}</p>"
    if isinstance(block, Bullets):
        return _bullets_html(block)
    return _table_html(block)


def _bullets_html(bullets: Bullets) -> str:
    items = "".join(f"<li>{html.escape(item)}</li>" for item in bullets.items)
    if not items:
        return ""
    return f"{_title_html(bullets.title)}<ul>{items}</ul>"


def _table_html(table: Table) -> str:
    alignments = ["left" if is_text else "right" for is_text in _text_columns(table)]

    def row(tag: str, values: Sequence[Any]) -> str:
        cells = "".join(
            f'<{tag} style="text-align:{alignment}">{html.escape(cell(value))}</{tag}>'
            for alignment, value in zip(alignments, values, strict=True)
        )
        return f"<tr>{cells}</tr>"

    head = row("th", table.columns)
    body = "".join(row("td", values) for values in table.rows)
    return f"{_title_html(table.title)}<table><thead>{head}</thead><tbody>{body}</tbody></table>"


def _title_html(title: str) -> str:
    return f"<h4>{html.escape(title)}</h4>" if title else ""


def _text_columns(table: Table) -> list[bool]:
    """Return whether each column holds any text, and so is aligned to the left."""

    def is_text(value: object) -> bool:
        return isinstance(value, str) and not isinstance(value, Numeral)

    return [any(is_text(row[column]) for row in table.rows) for column in range(len(table.columns))]
