"""Wording that the errors of several readers share."""

import contextlib
from collections.abc import Iterator

from jaxtrials.data import InputError, option


@contextlib.contextmanager
def naming_sheet(sheet: str | None) -> Iterator[None]:
    """Say on which sheet an error arose, if there are several."""
    try:
        yield
    except InputError as error:
        if sheet is None:
            raise
        raise InputError(f"On sheet {sheet!r}: {error}") from None


def skip_option(*lines: int) -> str:
    """Spell the option that leaves out these lines."""
    return option("skip_lines", list(lines), *lines)


def labels_option(column: str) -> str:
    """Spell the option that keeps a column as text."""
    return option("labels", [column], column)
