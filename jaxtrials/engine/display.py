"""Paragraphs and tables, as plain text or as HTML, and a progress bar for a terminal."""

import contextlib
import html
import math
import sys
import textwrap
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

_WIDTH = 96
_QUIET_SECONDS = 1.0
_FIGURES = {"estimate", "effect", "se", "low", "high"}
_FIGURES |= {"randomised", "randomised_se", "gap", "gap_se"}  # Those of a backtest.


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


def number(value: Any) -> str:
    """Format a number to four significant digits, keeping whole numbers whole."""
    value = float(value)
    if math.isnan(value):
        return "n/a"
    return f"{value:.0f}" if 1e4 <= abs(value) < 1e12 else f"{value + 0.0:.4g}"


class Numeral(str):
    """A number that has been rounded already, and that a table still aligns as a number."""


class Rounding(NamedTuple):
    """Formats figures to the second digit of their standard error `se`; without one, to four.

    With `in_points` they are differences of risks, and are shown in percentage points.
    """

    se: Any = None
    in_points: bool = False

    @property
    def factor(self) -> int:
        return 100 if self.in_points else 1

    def __call__(self, value: Any) -> str:
        value, se = float(value) * self.factor, float(self.se or 0) * self.factor
        if not (1e-7 < se < math.inf and abs(value) < 1e12):
            return Numeral(number(value))
        text = f"{value + 0.0:.{max(0, 1 - math.floor(math.log10(se)))}f}"
        # A limit that is just short of 0 must not read as 0.
        return Numeral(f"{value:.1g}" if abs(value) > 1e-12 * se and not float(text) else text)

    def amount(self, value: Any) -> str:
        """Return a figure with its unit."""
        return self(value) + " percentage points" * self.in_points

    def span(self, low: Any, high: Any) -> str:
        """Return "1.3 to 2.9", with the unit."""
        return f"{self(low)} to {self.amount(high)}"

    def interval(self, value: Any, low: Any, high: Any) -> str:
        """Return "2.1 (95% interval 1.3 to 2.9)"."""
        return f"{self.amount(value)} (95% interval {self(low)} to {self(high)})"

    def table(self, table: Table, risks: Sequence[str] | None = None) -> Table:
        """Round a table's estimates and limits, each row by any standard error of its own.

        `risks` names the rows that are such, in a table that has other figures too.
        """
        if self.se is None:
            return table
        rows = []
        for values in table.rows:
            row = dict(zip(table.columns, values, strict=True))
            in_points = self.in_points and (risks is None or values[0] in risks)
            show = Rounding(row.get("se", self.se), in_points)
            row[table.columns[0]] = f"{values[0]} (%)" if in_points and risks else values[0]
            rows.append([show(v) if name in _FIGURES else v for name, v in row.items()])
        unit = ", in percentage points" * (self.in_points and risks is None)
        return Table(table.columns, rows, table.title + unit)


PLAIN = Rounding()


def with_interval(result: Any, name: str = "effect", show: Rounding = PLAIN) -> str:
    """Return a parameter of a result with its 95% interval."""
    return show.interval(result.params[name], *result.conf_int(name=name))


def p_text(p_value: float) -> str:
    """Return "p = 0.03" or "p < 0.0001"."""
    return "p < 0.0001" if p_value < 1e-4 else f"p = {p_value:.2g}"


def cell(value: Any) -> str:
    """Format one value of a table."""
    if value is None or isinstance(value, str):
        return value or ""
    if np.asarray(value).dtype == bool:
        return "yes" if value else "no"
    return number(value)


def as_text(blocks: Iterable[Block]) -> str:
    """Lay blocks out for a terminal."""
    return "\n\n".join(filter(None, map(_block_text, blocks)))


def as_html(blocks: Iterable[Block]) -> str:
    """Lay blocks out for a page, with all text escaped."""
    return "\n".join(filter(None, map(_block_html, blocks)))


def _block_text(block: Block) -> str:
    if isinstance(block, str):
        return _wrap(block)
    if isinstance(block, Bullets):
        items = [_wrap(item, "  - ", "    ") for item in block.items]
        return "\n".join([f"{block.title}:", *items]) if items else ""
    lines = [list(block.columns), *([cell(value) for value in row] for row in block.rows)]
    for index, is_text in enumerate(_text_columns(block)):
        width = max(len(line[index]) for line in lines)
        for line in lines:
            line[index] = line[index].ljust(width) if is_text else line[index].rjust(width)
    title = [f"{block.title}:"] if block.title else []
    return "\n".join(title + [("  " + "  ".join(line)).rstrip() for line in lines])


def _block_html(block: Block) -> str:
    if isinstance(block, str):
        return f"<p>{html.escape(block)}</p>"
    title = f"<h4>{html.escape(block.title)}</h4>" if block.title else ""
    if isinstance(block, Bullets):
        items = "".join(f"<li>{html.escape(item)}</li>" for item in block.items)
        return f"{title}<ul>{items}</ul>" if items else ""
    sides = ["left" if is_text else "right" for is_text in _text_columns(block)]

    def row(tag: str, values: Sequence[Any]) -> str:
        cells = (
            f'<{tag} style="text-align:{side}">{html.escape(cell(value))}</{tag}>'
            for side, value in zip(sides, values, strict=True)
        )
        return f"<tr>{''.join(cells)}</tr>"

    body = "".join(row("td", values) for values in block.rows)
    return f"{title}<table><thead>{row('th', block.columns)}</thead><tbody>{body}</tbody></table>"


def _text_columns(table: Table) -> list[bool]:
    return [
        any(isinstance(row[index], str) and type(row[index]) is not Numeral for row in table.rows)
        for index in range(len(table.columns))
    ]


def _wrap(text: str, first: str = "", rest: str = "") -> str:
    lines = textwrap.TextWrapper(_WIDTH, first, rest, break_long_words=False)
    lines.break_on_hyphens = False
    return lines.fill(text)


@contextlib.contextmanager
def progress(label: str, total: int) -> Iterator[Callable[[int], None]]:
    """Yield `advance(steps)`. The bar appears on standard error once a second has passed."""
    started, done, bar = time.monotonic(), 0, None
    with contextlib.ExitStack() as stack:

        def advance(steps: int) -> None:
            nonlocal done, bar
            done += steps
            if bar is None and time.monotonic() - started > _QUIET_SECONDS and sys.stderr.isatty():
                from rich.console import Console
                from rich.progress import Progress

                bar = stack.enter_context(Progress(console=Console(stderr=True), transient=True))
                bar.add_task(label, total=total)
            if bar is not None:
                bar.update(bar.task_ids[0], completed=done)

        yield advance
