"""The FILE argument and the flags that say how to read it, shared by the commands."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxtrials.app.reading import read_table

if TYPE_CHECKING:
    import pandas as pd


def _flag(help: str) -> Any:
    return typer.Option(help=help, rich_help_panel="Reading the file", show_default=False)


@dataclasses.dataclass(frozen=True)
class FileFlags:
    """A data file, and the options of `read_table`."""

    file: Annotated[
        Path,
        typer.Argument(metavar="FILE", help="A CSV, TSV, Excel, Parquet, SAS, Stata or SPSS file."),
    ]
    id: Annotated[str | None, _flag("The column of patient ids, none of which may repeat.")] = None
    sheet: Annotated[str | None, _flag("The name of the workbook's sheet.")] = None
    encoding: Annotated[str | None, _flag("The text encoding, such as cp1250.")] = None
    delimiter: Annotated[str | None, _flag("The character between cells, or tab or space.")] = None
    decimal: Annotated[str | None, _flag("The decimal mark: . or ,")] = None
    header_line: Annotated[int | None, _flag("The line of column names, counted from 1.")] = None
    missing: Annotated[list[str] | None, _flag("A further code for missing. Repeatable.")] = None

    def read(self, columns: Iterable[str] | None = None) -> pd.DataFrame:
        """Return the named columns of the file, or all of them."""
        return read_table(
            self.file,
            columns=columns,
            id=self.id,
            sheet=self.sheet,
            encoding=self.encoding,
            delimiter=self.delimiter,
            decimal=self.decimal,
            header_line=self.header_line,
            missing=self.missing or (),
        )
