"""Reading Parquet, SAS, Stata and SPSS files, whose libraries come with the extra `files`."""

import dataclasses
import importlib
import math
import re
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxtrials.app.reading.limits import require_size
from jaxtrials.app.reading.names import column_names, id_positions, needed_positions
from jaxtrials.app.reading.options import Options
from jaxtrials.app.reading.raw import Metadata, RawTable
from jaxtrials.data.arrays import precision_of, widened
from jaxtrials.data.cells import Cell, as_cell, shown
from jaxtrials.data.errors import InputError, option

if TYPE_CHECKING:
    from pyreadstat import metadata_container as FileMetadata

# SAS's formats for an amount. Any other may stand for labels or dates.
_is_plain_format = re.compile(r"(?:BEST|F|D|Z|E|COMMAX?|DOLLAR|PERCENT|NULL)?[\d.]*").fullmatch


class _Stored(NamedTuple):
    """A column as its library gives it."""

    values: list[object] | np.ndarray
    metadata: Metadata


class _Layout(NamedTuple):
    """A file's column names, and the positions of the columns to read."""

    names: list[str]
    needed: dict[str, int]
    ids: dict[str, int]

    @classmethod
    def of(cls, stored_names: Sequence[str], options: Options) -> "_Layout":
        names = column_names(stored_names, options)
        needed = needed_positions(names, options)
        return cls(names=names, needed=needed, ids=id_positions(names, options))

    def positions(self) -> set[int]:
        return {*self.needed.values(), *self.ids.values()}


def read_parquet(path: Path, options: Options) -> RawTable:
    """Return the needed columns of a Parquet file."""
    arrow = _import_extra("pyarrow", path)
    parquet = _import_extra("pyarrow.parquet", path)
    try:
        with path.open("rb") as stream:
            file = parquet.ParquetFile(stream)
            stored_names = file.schema_arrow.names
            n_rows = file.metadata.num_rows
            layout = _Layout.of(stored_names, options)
            require_size(rows=n_rows, columns=len(layout.needed))

            arrays = {}
            for position in layout.positions():
                name = stored_names[position]
                namesakes = file.read(columns=[name])  # Several columns may have one name.
                arrays[position] = namesakes.column(stored_names[:position].count(name))
            pandas_columns = (file.schema_arrow.pandas_metadata or {}).get("columns", [])
    except (arrow.ArrowException, OSError) as error:
        raise _damaged_error("Parquet", error) from None

    categorical = {
        column.get("name") for column in pandas_columns if column["pandas_type"] == "categorical"
    }
    stored = {}
    for position, array in arrays.items():
        metadata = Metadata(
            precision=precision_of(array),
            factor=stored_names[position] in categorical or arrow.types.is_dictionary(array.type),
            declared="text" if "string" in str(array.type) else None,
        )
        stored[position] = _Stored(values=array.to_pylist(), metadata=metadata)
    return _table(stored, layout, options, n_rows=n_rows)


def read_statistical(path: Path, kind: str, options: Options) -> RawTable:
    """Return the needed columns of a file of kind sas7bdat, xport, dta or sav.

    Codes that the file declares missing, such as SPSS's user-missing and Stata's .a, are missing.
    """
    readstat = _import_extra("pyreadstat", path)
    read = partial(getattr(readstat, f"read_{kind}"), str(path), encoding=options.encoding)
    try:
        _, meta = read(metadataonly=True)
        stored_names = meta.column_names
        weight = _spss_weight(path, meta) if kind == "sav" else ""
        layout = _Layout.of(stored_names, options)
        require_size(rows=meta.number_rows or 0, columns=len(layout.needed))

        # At least one column is read, to count the rows.
        to_read = list({stored_names[k] for k in layout.positions()}) or stored_names[:1]
        data, meta = read(usecols=to_read, output_format="dict")
    except (readstat.ReadstatError, readstat.PyreadstatError, UnicodeError, OverflowError) as error:
        raise _damaged_error("SAS, Stata or SPSS", error) from None
    n_rows = len(data[to_read[0]])
    require_size(rows=n_rows, columns=len(layout.needed))

    stored = {}
    for position in layout.positions():
        name = stored_names[position]
        stored[position] = _Stored(values=data[name], metadata=_column_metadata(meta, name, kind))

    value_labels = {}
    variable_labels = {}
    for name, position in layout.needed.items():
        variable_label = shown(meta.column_names_to_labels.get(stored_names[position]) or "")
        if variable_label:
            variable_labels[name] = variable_label
        labels = meta.variable_value_labels.get(stored_names[position])
        if labels is not None:
            value_labels[name] = {as_cell(code): text for code, text in labels.items()}

    table = _table(stored, layout, options, n_rows=n_rows)
    return dataclasses.replace(
        table, value_labels=value_labels, variable_labels=variable_labels, weight=weight
    )


def _column_metadata(meta: "FileMetadata", name: str, kind: str) -> Metadata:
    """Say how a file stores a column, and what it declares it to be, if that is not an amount."""
    stored_as = meta.readstat_variable_types[name]
    display_format = meta.original_variable_types.get(name) or ""
    if stored_as == "string":
        declared = "text"
    elif kind in ("sas7bdat", "xport") and not _is_plain_format(display_format):
        declared = f"having the format {display_format}, whose labels are kept elsewhere"
    elif meta.variable_measure.get(name) == "nominal":
        declared = "nominal"
    else:
        declared = None
    return Metadata(precision="float32" if stored_as == "float" else None, declared=declared)


def _spss_weight(path: Path, meta: "FileMetadata") -> str:
    """Return the column of an SPSS file's WEIGHT BY, or "" if it has none."""
    with path.open("rb") as stream:
        header = stream.read(80)

    # The header gives the weight's place in a row, in slots of 8 bytes counted from 1.
    weight_slot = int.from_bytes(header[76:], "little" if header[64] else "big")
    slot = 1
    for name in meta.column_names:
        if slot == weight_slot:
            return name
        slot += math.ceil(meta.variable_storage_width[name] / 8)
    return ""


def require_one_whole_member(content: bytes) -> None:
    """Refuse SAS transport files that would be read as other rows than they hold."""
    if content.count(b"HEADER RECORD*******MEMB") > 1:
        raise InputError("The transport file holds several data sets. Export the one needed alone.")
    if len(content) % 80:
        raise InputError("The transport file is cut short. Copy or export it again.")


def _import_extra(module: str, path: Path) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"Reading {path.name} needs {module}. In your clone of jaxtrials, run: "
            'pip install ".[files]"'
        ) from None


def _damaged_error(kind: str, error: Exception) -> InputError:
    remedy = "Export it again, or as CSV."
    if isinstance(error, UnicodeError) or "encoding" in str(error):
        remedy = f"Name its encoding, as in {option('encoding', 'cp1252')}."
    return InputError(f"The file cannot be read as {kind} ({error}). {remedy}")


def _table(
    stored: Mapping[int, _Stored], layout: _Layout, options: Options, *, n_rows: int
) -> RawTable:
    """Return the table of the columns that were read. `stored` has them by position."""
    kept_rows = [k for k in range(n_rows) if k + 1 not in options.skip_lines]
    if not kept_rows:
        raise InputError("The file has no rows of data.")

    cells = {position: _cells(column) for position, column in stored.items()}
    table = RawTable(
        columns={name: cells[position] for name, position in layout.needed.items()},
        names=layout.names,
        lines=list(range(1, n_rows + 1)),
        unit="row",
        metadata={name: stored[position].metadata for name, position in layout.needed.items()},
        ids={name: cells[position] for name, position in layout.ids.items()},
    )
    return table.subset(kept_rows) if len(kept_rows) < n_rows else table


def _cells(column: _Stored) -> list[Cell]:
    values = column.values
    if column.metadata.precision:
        values = widened(values, column.metadata.precision)
    if isinstance(values, np.ndarray):
        values = values.tolist()
    return [as_cell(value) for value in values]
