"""Parquet, SAS, Stata and SPSS files, whose readers are the extra `files`."""

import dataclasses
import importlib
import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jaxtrials.app.reading.grid import column_names, id_columns, select
from jaxtrials.app.reading.request import Metadata, Options, RawTable, require_size
from jaxtrials.data.arrays import precision_of, widened
from jaxtrials.data.cells import Cell, as_cell
from jaxtrials.data.errors import InputError, option

Stored = tuple[Any, Metadata]  # A column as its reader gives it.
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
    columns = {}
    for k, values in read.items():
        about = Metadata(precision=precision_of(values))
        about.factor = stored[k] in categorical or arrow.types.is_dictionary(values.type)
        about.declared = "text" if "string" in str(values.type) else None
        columns[k] = values.to_pylist(), about
    return _table(columns, names, chosen, rows, options)


def read_statistical(path: Path, kind: str, options: Options) -> RawTable:
    """Return the needed columns of a file of kind sas7bdat, xport, dta or sav.

    Codes that the file declares missing, such as SPSS's user-missing and Stata's .a, are missing.
    """
    readstat = _extra("pyreadstat", path)
    read = partial(getattr(readstat, f"read_{kind}"), str(path), encoding=options.encoding)
    try:
        _, meta = read(metadataonly=True)
        stored, weight = meta.column_names, _spss_weight(path, meta) if kind == "sav" else ""
        names = column_names(stored, options)
        chosen = select(names, options)
        require_size(rows=meta.number_rows or 0, columns=len(chosen))
        positions = {*chosen.values(), *id_columns(names, options).values()}
        needed = list({stored[k] for k in positions}) or stored[:1]
        data, meta = read(usecols=needed, output_format="dict")
    except (readstat.ReadstatError, readstat.PyreadstatError, UnicodeError, OverflowError) as error:
        raise _damaged("SAS, Stata or SPSS", error) from None
    rows = len(data[needed[0]])
    require_size(rows=rows, columns=len(chosen))
    columns = {k: (data[stored[k]], _about(meta, stored[k], kind)) for k in positions}
    labels = {
        name: {as_cell(code): text for code, text in meta.variable_value_labels[stored[k]].items()}
        for name, k in chosen.items()
        if stored[k] in meta.variable_value_labels
    }
    table = _table(columns, names, chosen, rows, options)
    return dataclasses.replace(table, value_labels=labels, weight=weight)


def _about(meta: Any, name: str, kind: str) -> Metadata:
    """Say how a file stores a column, and what it declares it to be, if that is no amount."""
    stored_as = meta.readstat_variable_types[name]
    declared = "nominal" if meta.variable_measure.get(name) == "nominal" else None
    shape = meta.original_variable_types.get(name) or ""
    if stored_as == "string":
        declared = "text"
    elif kind in ("sas7bdat", "xport") and not _is_plain_format(shape):
        declared = f"having the format {shape}, whose labels are kept elsewhere"
    return Metadata(precision="float32" if stored_as == "float" else None, declared=declared)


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


def _cells(values: Any, about: Metadata) -> list[Cell]:
    if about.precision:
        values = widened(values, about.precision)
    return list(map(as_cell, values.tolist() if isinstance(values, np.ndarray) else values))


def _table(
    read: dict[int, Stored], names: list[str], chosen: dict[str, int], rows: int, options: Options
) -> RawTable:
    """Return the table of the columns that were `read`, by position."""
    kept = [k for k in range(rows) if k + 1 not in options.skip_lines]
    if not kept:
        raise InputError("The file has no rows of data.")
    cells = {k: _cells(*column) for k, column in read.items()}
    columns = {name: cells[k] for name, k in chosen.items()}
    about = {name: read[k][1] for name, k in chosen.items()}
    ids = {name: cells[k] for name, k in id_columns(names, options).items()}
    table = RawTable(columns, names, list(range(1, rows + 1)), "row", about=about, ids=ids)
    return table.subset(kept) if len(kept) < rows else table
