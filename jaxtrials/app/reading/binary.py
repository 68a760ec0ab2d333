"""Parquet, SAS, Stata and SPSS files, whose readers are the extra `files`."""

import importlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxtrials.app.reading.header import column_names, select
from jaxtrials.app.reading.request import Cell, Options, RawTable, as_cell, option, require_size
from jaxtrials.data.errors import InputError


def read_parquet(path: Path, options: Options) -> RawTable:
    """Return the needed columns of a Parquet file."""
    arrow, parquet = _extra("pyarrow", path), _extra("pyarrow.parquet", path)
    try:
        with path.open("rb") as stream:
            file = parquet.ParquetFile(stream)
            stored, rows = file.schema_arrow.names, file.metadata.num_rows
            names = column_names(stored, options)
            chosen = select(names, options)
            require_size(rows=rows, columns=len(chosen))
            columns = {}
            for name, k in chosen.items():
                twin = stored[:k].count(stored[k])
                values = file.read(columns=[stored[k]]).column(twin)
                columns[name] = _cells(values.to_pylist(), values.type == arrow.float32())
    except (arrow.ArrowException, OSError) as error:
        raise _damaged("Parquet", error) from None
    return _table(columns, names, rows, options, {})


def read_statistical(path: Path, kind: str, options: Options) -> RawTable:
    """Return the needed columns of a file of kind sas7bdat, xport, dta or sav.

    Codes that the file declares missing, such as SPSS's user-missing and Stata's .a, are missing.
    """
    readstat = _extra("pyreadstat", path)
    read = getattr(readstat, f"read_{kind}")
    try:
        _, meta = read(str(path), metadataonly=True, encoding=options.encoding)
        stored = meta.column_names
        names = column_names(stored, options)
        chosen = select(names, options)
        require_size(rows=meta.number_rows or 0, columns=len(chosen))
        needed = list({stored[k] for k in chosen.values()}) or stored[:1]
        data, meta = read(
            str(path), usecols=needed, encoding=options.encoding, output_format="dict"
        )
    except (readstat.ReadstatError, readstat.PyreadstatError, UnicodeError, OverflowError) as error:
        raise _damaged("SAS, Stata or SPSS", error) from None
    rows = len(data[needed[0]])
    require_size(rows=rows, columns=len(chosen))
    single = {name for name, type in meta.readstat_variable_types.items() if type == "float"}
    columns = {name: _cells(data[stored[k]], stored[k] in single) for name, k in chosen.items()}
    labels = {name: meta.variable_value_labels.get(stored[k], {}) for name, k in chosen.items()}
    return _table(columns, names, rows, options, labels)


def require_one_whole_member(content: bytes) -> None:
    """Refuse SAS transport files that would be read as other rows than they hold."""
    if content.count(b"HEADER RECORD*******MEMB") > 1:
        raise InputError("The transport file holds several data sets. Export the one needed alone.")
    if len(content) % 80:
        raise InputError("The transport file is cut short. Copy or export it again.")


def _extra(module: str, path: Path) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"Reading {path.name} needs {module}. In your clone of jaxtrials, run: "
            'pip install ".[files]"'
        ) from None


def _damaged(kind: str, error: Exception) -> InputError:
    remedy = "Export it again, or as CSV."
    if isinstance(error, UnicodeError) or "encoding" in str(error):
        remedy = f"Name its encoding, as in {option('encoding', 'cp1252')}."
    return InputError(f"The file cannot be read as {kind} ({error}). {remedy}")


def _cells(values: Any, single_precision: bool) -> list[Cell]:
    if single_precision:
        # Widened bit for bit, a stored 0.1 would be 0.10000000149, and so above a cutoff of 0.1.
        values = np.array(values, dtype=np.float32).astype(str).astype(float)
    return list(map(as_cell, values.tolist() if isinstance(values, np.ndarray) else values))


def _table(
    columns: Mapping[str, Sequence[Cell]],
    names: Sequence[str],
    rows: int,
    options: Options,
    value_labels: Mapping[str, Mapping[Cell, str]],
) -> RawTable:
    kept = [k for k in range(1, rows + 1) if k not in options.skip_lines]
    if not kept:
        raise InputError("The file has no rows of data.")
    if len(kept) < rows:
        columns = {name: [cells[k - 1] for k in kept] for name, cells in columns.items()}
    return RawTable(columns, names, kept, unit="row", value_labels=value_labels)
