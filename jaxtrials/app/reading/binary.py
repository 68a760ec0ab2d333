"""Parquet, SAS, Stata and SPSS files, whose readers are the extra `files`."""

import dataclasses
import importlib
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxtrials.app.reading.grid import column_names, id_columns, select
from jaxtrials.app.reading.request import Options, RawTable, require_size
from jaxtrials.data.arrays import precision_of, widened
from jaxtrials.data.cells import Cell, as_cell
from jaxtrials.data.errors import InputError, option

_is_plain_format = re.compile(r"(?:BEST|F|D|Z|E|COMMAX?|DOLLAR|PERCENT|NULL)?[\d.]*").fullmatch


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
            read = {
                k: file.read(columns=[stored[k]]).column(stored[:k].count(stored[k]))
                for k in {*chosen.values(), *id_columns(names, options).values()}
            }
            described = (file.schema_arrow.pandas_metadata or {}).get("columns", [])
    except (arrow.ArrowException, OSError) as error:
        raise _damaged("Parquet", error) from None
    categorical = {each.get("name") for each in described if each["pandas_type"] == "categorical"}
    factors = [
        name
        for name, k in chosen.items()
        if stored[k] in categorical or arrow.types.is_dictionary(read[k].type)
    ]
    columns = {k: (values.to_pylist(), precision_of(values)) for k, values in read.items()}
    declared = {name: "text" for name, k in chosen.items() if "string" in str(read[k].type)}
    table = _table(columns, names, chosen, rows, options)
    return dataclasses.replace(table, factors=factors, declared=declared)


def read_statistical(path: Path, kind: str, options: Options) -> RawTable:
    """Return the needed columns of a file of kind sas7bdat, xport, dta or sav.

    Codes that the file declares missing, such as SPSS's user-missing and Stata's .a, are missing.
    """
    readstat = _extra("pyreadstat", path)
    read = getattr(readstat, f"read_{kind}")
    try:
        _, meta = read(str(path), metadataonly=True, encoding=options.encoding)
        stored, weight = meta.column_names, _spss_weight(path, meta) if kind == "sav" else ""
        names = column_names(stored, options)
        chosen = select(names, options)
        require_size(rows=meta.number_rows or 0, columns=len(chosen))
        positions = {*chosen.values(), *id_columns(names, options).values()}
        needed = list({stored[k] for k in positions}) or stored[:1]
        data, meta = read(
            str(path), usecols=needed, encoding=options.encoding, output_format="dict"
        )
    except (readstat.ReadstatError, readstat.PyreadstatError, UnicodeError, OverflowError) as error:
        raise _damaged("SAS, Stata or SPSS", error) from None
    rows = len(data[needed[0]])
    require_size(rows=rows, columns=len(chosen))
    types = meta.readstat_variable_types
    columns = {
        k: (data[stored[k]], "float32" if types[stored[k]] == "float" else None) for k in positions
    }
    labels = {
        name: {as_cell(code): text for code, text in meta.variable_value_labels[stored[k]].items()}
        for name, k in chosen.items()
        if stored[k] in meta.variable_value_labels
    }
    declared = {n: said for n, k in chosen.items() if (said := _declared(meta, stored[k], kind))}
    table = _table(columns, names, chosen, rows, options)
    return dataclasses.replace(table, value_labels=labels, declared=declared, weight=weight)


def _declared(meta: Any, name: str, kind: str) -> str:
    """Say what a file declares a column to be, if that is no amount."""
    if meta.readstat_variable_types[name] == "string":
        return "text"
    shape = meta.original_variable_types.get(name) or ""
    if kind in ("sas7bdat", "xport") and not _is_plain_format(shape):
        return f"having the format {shape}, whose labels are kept elsewhere"
    return "nominal" if meta.variable_measure.get(name) == "nominal" else ""


def _spss_weight(path: Path, meta: Any) -> str:
    """Return the column of an SPSS file's WEIGHT BY. The header counts in 8-byte cells."""
    with path.open("rb") as stream:
        header = stream.read(80)
    place = int.from_bytes(header[76:], "little" if header[64] else "big")
    for name in meta.column_names:
        if place == 1:
            return name
        place -= -(-meta.variable_storage_width[name] // 8)
    return ""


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


def _cells(values: Any, precision: str | None) -> list[Cell]:
    if precision:
        values = widened(values, precision)
    return list(map(as_cell, values.tolist() if isinstance(values, np.ndarray) else values))


def _table(
    read: Mapping[int, tuple[Any, str | None]],
    names: Sequence[str],
    chosen: Mapping[str, int],
    rows: int,
    options: Options,
) -> RawTable:
    """Return the table of the values and precisions that were `read`, by position."""
    kept = [k for k in range(rows) if k + 1 not in options.skip_lines]
    if not kept:
        raise InputError("The file has no rows of data.")
    cells = {k: _cells(*column) for k, column in read.items()}
    table = RawTable(
        {name: cells[k] for name, k in chosen.items()},
        names,
        list(range(1, rows + 1)),
        unit="row",
        precisions={name: precision for name, k in chosen.items() if (precision := read[k][1])},
        ids={name: cells[k] for name, k in id_columns(names, options).items()},
    )
    return table.subset(kept) if len(kept) < rows else table
