"""The cells of a list or log, as they are after a spreadsheet has saved it."""

import collections
import dataclasses
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

from jaxtrials.data.errors import listing
from jaxtrials.design.randomisation import cell_values, cells, errors, guesses, storage
from jaxtrials.design.randomisation.base_scheme import Scheme
from jaxtrials.design.randomisation.errors import AlteredError, on_lines

Kind = Literal["list", "log"]


@dataclasses.dataclass(kw_only=True)
class Sheet:
    """One reading of a file: its rows, their line numbers, and the changes to its layout."""

    path: Path
    header: list[str]
    rows: storage.Rows
    lines: list[int]
    changes: list[str]
    code_page_guessed: bool = False

    @property
    def kind(self) -> Kind:
        """Whether the file is a list or a log."""
        if "list_length" not in self.header:
            return "log"
        if "seal" not in self.header:
            return "list"
        # One of the two is a factor's name, and factors come before the seed.
        after_seed = self.header[self.header.index("seed") :]
        return "log" if "seal" in after_seed else "list"

    def most_common(self, column: str) -> str:
        """Return what most rows have in a column that should be the same in all."""
        index = self.header.index(column)
        counts = collections.Counter(row[index] for row in self.rows)
        cell, _ = counts.most_common(1)[0]
        return cell.strip()

    def scheme(self, originals: Sequence[str]) -> tuple[Scheme, str]:
        """Return the scheme, and its text with any lost labels put back."""
        scheme_text = guesses.scheme_with_originals(self.most_common("scheme"), originals)
        version = cell_values.count(self.most_common("format_version")) or 0
        storage.require_version(self.path, version, scheme_text)
        if not self.most_common("seed"):
            raise errors.edited(self.path, "column 'seed' is empty")

        scheme = storage.parse_scheme(scheme_text)
        if scheme is None:
            raise self.lost_labels_error(scheme_text) or errors.unreadable(self.path)
        return scheme, scheme_text

    def lost_labels_error(self, scheme_text: str) -> AlteredError | None:
        """Return an error if the scheme has labels in which characters have become "?"."""
        labels = dict.fromkeys(re.findall(r'"([^"]*\?[^"]*)"', scheme_text))
        if not labels:
            return None
        return errors.lost(
            self.path,
            cause=cells.CHARACTERS_LOST,
            where=f"column 'scheme', on every line, has {listing(map(repr, labels), 8)}",
            needed="label, in the scheme's order,",
        )

    def arranged(self, columns: Sequence[str]) -> "Sheet":
        """Return the sheet with these columns, in their order."""
        changes = list(self.changes)
        unmatched = dict(enumerate(self.header))
        order = []
        for name in columns:
            index = self._find_column(name, unmatched)
            order.append(index)
            heading = unmatched.pop(index)
            if heading != name:
                changes.append(f"the heading {name!r} changed")

        for index in unmatched:
            self._require_empty_column(index)
        if unmatched:
            changes.append("empty columns added")
        if order != sorted(order):
            changes.append("columns moved")

        rows = [[row[index] for index in order] for row in self.rows]
        return dataclasses.replace(self, header=list(columns), rows=rows, changes=changes)

    def _find_column(self, name: str, headings: dict[int, str]) -> int:
        """Return the position of the heading that is this name, or else of one made from it."""
        for index, heading in headings.items():
            if heading == name:
                return index
        for index, heading in headings.items():
            if cells.can_become(name, heading):
                return index
        raise errors.edited(self.path, f"it has no column {name!r}")

    def _require_empty_column(self, index: int) -> None:
        heading = self.header[index]
        filled = [line for line, row in zip(self.lines, self.rows, strict=True) if row[index]]
        if not heading and not filled:
            return
        what = f"column {index + 1} ({heading!r}) has been added"
        if filled:
            what += f", with cells on {on_lines(filled)}"
        raise errors.edited(self.path, what, remedy="Move it to another file, and run --check")
