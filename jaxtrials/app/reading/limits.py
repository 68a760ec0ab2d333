"""The limits on the size of a table."""

from jaxtrials.data import InputError

MAX_BYTES = 500_000_000
MAX_ROWS = 5_000_000
MAX_CELLS = 50_000_000


def require_size(*, size: int = 0, rows: int = 0, columns: int = 0) -> None:
    """Raise an `InputError` if a table is past one of the limits. `size` is in bytes."""
    for amount, limit, unit in [
        (size, MAX_BYTES, "bytes"),
        (rows, MAX_ROWS, "rows"),
        (rows * columns, MAX_CELLS, "cells"),
    ]:
        if amount > limit:
            raise InputError(
                f"The table is past the limit of {limit:,} {unit}. "
                "Save a copy with only the rows and columns that the analysis needs."
            )
