"""One file in, one clean data frame out."""

from __future__ import annotations

import os
from collections.abc import Iterable
from typing import TYPE_CHECKING

from jaxtrials.data.names import find_column

if TYPE_CHECKING:
    import pandas as pd


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: Iterable[str] | None = None,
    id: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header_line: int | None = None,
    missing: Iterable[str] = (),
) -> pd.DataFrame:
    """Read a CSV file."""
    import pandas as pd

    header_line = header_line or 1
    frame = pd.read_csv(
        path,
        sep=delimiter or ",",
        decimal=decimal or ".",
        encoding=encoding,
        skiprows=header_line - 1,
        na_values=[".", *missing],
        float_precision="round_trip",
    )
    frame.index = pd.Index(frame.index + header_line + 1, name="line")
    if columns is None:
        return frame
    return pd.DataFrame({name: frame[find_column(name, frame.columns)] for name in columns})
