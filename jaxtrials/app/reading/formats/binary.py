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

from jaxtrials.app.reading.formats import spss
from jaxtrials.app.reading.formats.dates import with_dates
from jaxtrials.app.reading.formats.encoding import iconv_name
from jaxtrials.app.reading.limits import require_size
from jaxtrials.app.reading.names import column_names, id_positions, needed_positions
from jaxtrials.app.reading.options import Options
from jaxtrials.app.reading.raw import Metadata, RawTable
from jaxtrials.data.arrays import precision_of, widened
from jaxtrials.data.cells import Cell, as_cell, shown
from jaxtrials.data.errors import InputError, option

if TYPE_CHECKING:
    from pyreadstat import metadata_container as FileMetadata

_SAS_KINDS = ("sas7bdat", "xport")
# SAS's formats for an amount. Any other may stand for labels or dates.
_is_plain_format = re.compile(r"(?:BEST|F|D|Z|E|COMMAX?|DOLLAR|PERCENT|NULL)?[\d.]*").fullmatch


class _Stored(NamedTuple):
    """A column's cells, and how the file stores them."""

    cells: list[Cell]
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
        stored[position] = _Stored(cells=_cells(array.to_pylist(), metadata), metadata=metadata)
    return _table(stored, layout, options, n_rows=n_rows)


def read_statistical(path: Path, kind: str, options: Options) -> RawTable:
    """Return the needed columns of a file of kind sas7bdat, xport, dta or sav.

    Codes that the file declares missing, such as SPSS's user-missing and Stata's .a, are missing.
    """
    readstat = _import_extra("pyreadstat", path)
    read = partial(
        getattr(readstat, f"read_{kind}"),
        str(path),
        encoding=options.encoding and iconv_name(options.encoding),
        disable_datetime_conversion=True,
    )
    try:
        _, meta = read(metadataonly=True)
        stored_names = meta.column_names
        types = meta.readstat_variable_types
        numeric_names = [name for name in stored_names if types[name] != "string"]
        weight = spss.weight_column(path, numeric_names) if kind == "sav" else ""
        layout = _Layout.of(stored_names, options)
        require_size(rows=meta.number_rows or 0, columns=len(layout.needed))

        # At least one column is read, to count the rows.
        to_read = list({stored_names[k] for k in layout.positions()}) or stored_names[:1]
        data, meta = read(usecols=to_read, output_format="dict")
    except (readstat.ReadstatError, readstat.PyreadstatError, UnicodeError, OverflowError) as error:
        if options.encoding and "character set" in str(error):
            raise InputError(
                f"{option('encoding', options.encoding)} is not an encoding of SAS, Stata or SPSS "
                "files. Give one such as utf-8, cp1252 or latin-1."
            ) from None
        raise _damaged_error("SAS, Stata or SPSS", error) from None
    n_rows = len(data[to_read[0]])
    require_size(rows=n_rows, columns=len(layout.needed))

    stored = {}
    for position in layout.positions():
        name = stored_names[position]
        stored[position] = _stored_column(data[name], meta, name, kind)

    value_labels = {}
    variable_labels = {}
    for name, position in layout.needed.items():
        variable_label = shown(meta.column_names_to_labels.get(stored_names[position]) or "")
        if variable_label:
            variable_labels[name] = variable_label
        labels = meta.variable_value_labels.get(stored_names[position])
        if labels is not None:
            display_format = meta.original_variable_types.get(stored_names[position]) or ""
            codes = with_dates(list(map(as_cell, labels)), display_format, kind)
            value_labels[name] = dict(zip(codes, labels.values(), strict=True))

    table = _table(stored, layout, options, n_rows=n_rows)
    return dataclasses.replace(
        table, value_labels=value_labels, variable_labels=variable_labels, weight=weight
    )


def _stored_column(
    values: list[object] | np.ndarray, meta: "FileMetadata", name: str, kind: str
) -> _Stored:
    """Return the values of a column as the numbers, texts or dates that were entered."""
    metadata = _column_metadata(meta, name, kind)
    cells = _cells(values, metadata)

    width = meta.variable_storage_width[name]
    if kind in _SAS_KINDS and 0 < width < 8:
        entered = {cell: _untruncated(cell, width) for cell in set(cells)}
        cells = [entered[cell] for cell in cells]

    display_format = meta.original_variable_types.get(name) or ""
    return _Stored(cells=with_dates(cells, display_format, kind), metadata=metadata)


def _column_metadata(meta: "FileMetadata", name: str, kind: str) -> Metadata:
    """Say how a file stores a column, and what it declares it to be, if that is not an amount."""
    stored_as = meta.readstat_variable_types[name]
    display_format = meta.original_variable_types.get(name) or ""
    if stored_as == "string":
        declared = "text"
    elif kind in _SAS_KINDS and not _is_plain_format(display_format):
        declared = f"having the format {display_format}, whose labels are kept elsewhere"
    elif meta.variable_measure.get(name) == "nominal":
        declared = "nominal"
    else:
        declared = None
    return Metadata(precision="float32" if stored_as == "float" else None, declared=declared)


def _untruncated(cell: Cell, width: int) -> Cell:
    """Return the shortest decimal that SAS would store as this number in `width` bytes.

    SAS drops the last bytes of a number whose LENGTH is under 8, without rounding.

    >>> _untruncated(6.299999237060547, 4)
    6.3
    """
    if isinstance(cell, str) or not math.isfinite(cell) or cell.is_integer():
        return cell

    _, exponent = math.frexp(cell)
    significant_bits = 8 * width - 11
    spacing = math.ldexp(1, exponent - significant_bits)
    for places in range(1, 23):
        decimal = math.ceil(abs(cell) * 10**places) / 10**places
        if decimal < abs(cell) + spacing:
            return math.copysign(decimal, cell)
    return cell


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

    cells = {position: column.cells for position, column in stored.items()}
    table = RawTable(
        columns={name: cells[position] for name, position in layout.needed.items()},
        names=layout.names,
        lines=list(range(1, n_rows + 1)),
        unit="row",
        metadata={name: stored[position].metadata for name, position in layout.needed.items()},
        ids={name: cells[position] for name, position in layout.ids.items()},
    )
    return table.subset(kept_rows) if len(kept_rows) < n_rows else table


def _cells(values: list[object] | np.ndarray, metadata: Metadata) -> list[Cell]:
    if metadata.precision:
        values = widened(values, metadata.precision)
    if isinstance(values, np.ndarray):
        values = values.tolist()
    return [as_cell(value) for value in values]
