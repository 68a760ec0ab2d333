"""Reading from an SPSS file's dictionary what pyreadstat does not report."""

import struct
from collections.abc import Sequence
from pathlib import Path

_HEADER_BYTES = 176
_NUMERIC = 0  # The width that a variable record gives for a number.


def weight_column(path: Path, numeric_columns: Sequence[str]) -> str:
    """Return the column of the file's WEIGHT BY, or "" if it has none.

    The header gives the number of its variable record, from 1. A text takes many records and a
    number takes one, so the weight is found by counting the numbers' records.
    """
    with path.open("rb") as stream:
        header = stream.read(_HEADER_BYTES)
        order = "<" if header[64] else ">"
        (weight_record,) = struct.unpack_from(f"{order}i", header, 76)

        widths = []
        for _ in range(weight_record):
            record_type, width, has_label, n_missing = struct.unpack(
                f"{order}4i16x", stream.read(32).ljust(32)
            )
            if record_type != 2:  # The variable records have ended.
                return ""
            widths.append(width)
            if has_label:
                (label_bytes,) = struct.unpack(f"{order}i", stream.read(4))
                stream.read(label_bytes + -label_bytes % 4)
            stream.read(8 * abs(n_missing))

    if not widths or widths[-1] != _NUMERIC:
        return ""
    return numeric_columns[widths.count(_NUMERIC) - 1]
