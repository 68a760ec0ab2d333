"""The FILE argument and the flags that say how to read it, shared by the commands."""

import dataclasses
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxtrials.app.flags import given_flags, panel
from jaxtrials.app.reading import read_table
from jaxtrials.data.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

_flag = panel("Reading the file", show_default=False)


@dataclasses.dataclass(frozen=True)
class FileFlags:
    """A data file, and the options of `read_table`."""

    file: Annotated[
        Path,
        typer.Argument(metavar="FILE", help="A CSV, TSV, Excel, Parquet, SAS, Stata or SPSS file."),
    ]
    id: Annotated[
        str | None, _flag("The column of patient ids. It joins sheets, and pairs visits.")
    ] = None
    where: Annotated[
        list[str] | None,
        _flag(
            "Rows to use: 'visit=Week 12', 'site!=Hull' or 'age>=65'. Repeatable.",
            metavar="CONDITION",
        ),
    ] = None
    visit: Annotated[
        str | None,
        _flag(
            "The column of visits, to pair by --id: sbp.Week12 is then sbp at Week 12.",
            metavar="COLUMN",
        ),
    ] = None
    fill_down: Annotated[
        list[str] | None,
        _flag("A column whose blanks take the value above. Repeatable.", metavar="COLUMN"),
    ] = None
    sheet: Annotated[str | None, _flag("The name of the workbook's sheet.")] = None
    encoding: Annotated[str | None, _flag("The text encoding, such as cp1250.")] = None
    delimiter: Annotated[str | None, _flag("The character between cells, or tab or space.")] = None
    decimal: Annotated[str | None, _flag("The decimal mark: . or ,")] = None
    header_line: Annotated[int | None, _flag("The line of column names, counted from 1.")] = None
    skip_line: Annotated[list[int] | None, _flag("A line to leave out. Repeatable.")] = None
    missing: Annotated[
        list[str] | None, _flag("A code for missing: 999, or weight:999 in one column. Repeatable.")
    ] = None
    recode: Annotated[
        list[str] | None,
        _flag("A value to replace: '<50=25', 'crp:<50=25' or '* kg=*'. Repeatable."),
    ] = None
    labels: Annotated[
        list[str] | None, _flag("A column to read as text, or by its value labels. Repeatable.")
    ] = None
    rename: Annotated[
        list[str] | None, _flag("A new name for the column at a position: 4=after. Repeatable.")
    ] = None

    def read(self, columns: Iterable[str] | None = None, *if_present: str) -> "pd.DataFrame":
        """Return the named columns of the file, or all of them."""
        options = given_flags(**vars(self))
        options["skip_lines"] = options.pop("skip_line", ())
        options["recode"] = _pairs("--recode", self.recode, "'<50=25'")
        options["rename"] = _pairs("--rename", self.rename, "4=after")
        return read_table(options.pop("file"), columns=columns, _if_present=if_present, **options)


def _pairs(flag: str, entries: list[str] | None, example: str) -> dict[Any, str]:
    """Split each entry at its last "=", so that "<=50=25" replaces "<=50"."""
    pairs = {}
    for entry in entries or ():
        old, equals, new = entry.rpartition("=")
        if not equals or old.rpartition(":")[2] in ("<", ">"):
            raise InputError(f"{flag} {entry!r} gives no new value. Write it as {flag} {example}.")
        pairs[old] = new
    return pairs
