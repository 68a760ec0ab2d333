"""The options of `read_table`, as the readers receive them."""

import dataclasses
from collections.abc import Mapping

from jaxtrials.data import normalised


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments of `read_table`, checked.

    `columns` holds every column that must be read, including those that only `id`, `visit` or
    `where` names. None stands for all of the file's columns.
    """

    columns: tuple[str, ...] | None
    id: str | None
    sheet: str | None
    encoding: str | None
    delimiter: str | None
    decimal: str | None
    header_line: int | None
    skip_lines: frozenset[int]
    missing: tuple[str, ...]
    recode: Mapping[str, str]
    labels: tuple[str, ...]
    rename: Mapping[int, str]
    visit: str | None
    fill_down: tuple[str, ...]
    if_present: tuple[str, ...]  # Further columns, which the file need not have.

    def is_id(self, name: str) -> bool:
        """Say whether a column is the one of patient ids."""
        return self.id is not None and normalised(name) == normalised(self.id)
