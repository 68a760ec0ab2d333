"""The CSV format of lists and logs."""

import csv
import dataclasses
import io
import json
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from jaxtrials.data import InputError, listing, normalised
from jaxtrials.design.randomisation import errors, files, schemes
from jaxtrials.design.randomisation.allocator import digest
from jaxtrials.design.randomisation.base_scheme import Scheme
from jaxtrials.design.randomisation.logged_rule import LoggedRule

FORMAT_VERSION = 1
# Only a log with a rule on x has this version, so earlier releases still read all the others.
_RULE_VERSION = 2

# Every row records how it was made.
PROVENANCE = ("scheme", "seed", "format_version")
# A list ends with these columns.
LIST_STORED = ("list_length", *PROVENANCE)
# A log has LOG_BEFORE, then LOG_RULE if it has a rule on x, the scheme's factors, and LOG_AFTER.
LOG_BEFORE = ("number", "id")
LOG_RULE = ("x", "basis")
LOG_STORED = (*PROVENANCE, "check", "seal")
LOG_AFTER = ("arm", "time", *LOG_STORED)

# The positions of cells in a row. Those that follow the factors are counted from the end.
LIST_LENGTH = -4
LIST_SCHEME = -3
LOG_NUMBER = 0
LOG_ID = 1
LOG_X = 2
LOG_ARM = -7
LOG_SCHEME = -5
LOG_VERSION = -3
LOG_CHECK = -2
LOG_SEAL = -1

# A cell that starts with one of these is stored after an apostrophe, so that a spreadsheet does not
# run it. They are the signs that start a formula, in ASCII and full width, and the apostrophe.
GUARDED = tuple("=+-@\uff1d\uff0b\uff0d\uff20'")
# The csv module reads no longer cell by default.
_LONGEST_CELL = 131_072
_BYTE_ORDER_MARK = "\ufeff"

TIME_FORMAT = "%Y-%m-%dT%H:%M:%SZ"

Rows = list[list[str]]


class Stored(NamedTuple):
    """The rows of a list or log, header first, with the scheme and seed that they record."""

    rows: Rows
    scheme: Scheme
    seed: str


def provenance(scheme: Scheme, seed: str, rule: LoggedRule | None = None) -> list[str]:
    """Return the cells that record how a row was made."""
    fields: dict[str, object] = {"kind": scheme.kind}
    for field in dataclasses.fields(scheme):
        fields[field.name] = getattr(scheme, field.name)
    if rule is not None:
        fields["allocation"] = [rule.side, *rule.edges]

    scheme_text = json.dumps(fields, ensure_ascii=False, separators=(",", ":"))
    if len(scheme_text) > _LONGEST_CELL:
        raise InputError("The scheme is too long for a CSV cell. Use fewer or shorter levels.")
    return [scheme_text, seed, str(version_for(scheme_text))]


def version_for(scheme_text: str) -> int:
    """Return the format version of a file with this cell for its scheme."""
    return _RULE_VERSION if '"allocation":' in scheme_text else FORMAT_VERSION


def header(scheme: Scheme, *, before: Sequence[str] = (), after: Sequence[str]) -> list[str]:
    """Return the column names, with the scheme's factors between the fixed ones."""
    factors = [name for name, _ in scheme._factors]
    clashes = [repr(name) for name in factors if normalised(name) in (*before, *after)]
    if clashes:
        raise InputError(f"The file has its own column {listing(clashes)}. Rename the factor.")
    return [*before, *factors, *after]


def log_header(scheme: Scheme, rule: LoggedRule | None) -> list[str]:
    """Return a log's column names."""
    before = LOG_BEFORE if rule is None else LOG_BEFORE + LOG_RULE
    return header(scheme, before=before, after=LOG_AFTER)


def checksum(check_above: str, cells: Sequence[str]) -> str:
    """Return the check of a log's row, which covers its cells and the check of the row above."""
    # The letter keeps it text in a spreadsheet.
    return "h" + digest([check_above, *cells])[:16]


def seal(check: str) -> str:
    """Return the seal of a log whose last row has this check.

    Only the last row is sealed, which is how the loss of rows from the end shows.
    """
    return checksum(check, ["seal"])


def parse_scheme(scheme_text: str) -> Scheme | None:
    """Return the scheme that a cell records, or None if the cell is not valid."""
    try:
        fields = json.loads(scheme_text)
        fields.pop("allocation", None)
        scheme_class = schemes.KINDS[fields.pop("kind")]
        scheme = scheme_class(**fields)

        rule = parse_rule(scheme_text)
        if rule is not None:
            rule.allocation(scheme).describe()  # This raises unless the rule is valid.
    except (AttributeError, LookupError, TypeError, ValueError):
        return None
    return scheme


def parse_rule(scheme_text: str) -> LoggedRule | None:
    """Return the rule on x, if there is one, from a cell that `parse_scheme` accepts."""
    allocation = json.loads(scheme_text).get("allocation")
    if allocation is None:
        return None
    return LoggedRule(side=allocation[0], edges=tuple(allocation[1:]))


def read(path: Path) -> Stored:
    """Read a list or log, without yet checking its rows."""
    content = files.read_bytes(path)
    try:
        text = content.decode().removeprefix(_BYTE_ORDER_MARK)
        lines = csv.reader(io.StringIO(text, newline=""), strict=True)
        rows = [unguarded(line) for line in lines if line]

        first_row = dict(zip(rows[0], rows[1], strict=True))
        version = int(first_row["format_version"])
        scheme_text = first_row["scheme"]
        seed = first_row["seed"]
    except (csv.Error, LookupError, ValueError) as error:
        raise errors.unreadable(path) from error

    require_version(path, version, scheme_text)
    scheme = parse_scheme(scheme_text)
    if scheme is None:
        raise errors.unreadable(path)
    return Stored(rows=rows, scheme=scheme, seed=seed)


def require_version(path: Path, version: int, scheme_text: str) -> None:
    """Refuse a file from a later release."""
    latest = version_for(scheme_text)
    if version > latest:
        raise InputError(
            f"{path} has format version {version}, and this jaxtrials reads such a file up to "
            f"{latest}. Upgrade jaxtrials."
        )


def encoded(rows: Rows) -> bytes:
    """Return rows, header first, as they are stored."""
    is_log = rows[0][LOG_SEAL] == "seal"
    has_rule = is_log and rows[-1][LOG_VERSION] == str(_RULE_VERSION)

    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for row in rows:
        cells = [f"'{cell}" if cell.startswith(GUARDED) else cell for cell in row]
        if has_rule:
            # A negative x is no formula, and must reach the analysis as a number.
            cells[LOG_X] = row[LOG_X]
        writer.writerow(cells)
    return text.getvalue().encode()


def unguarded(row: Sequence[str]) -> list[str]:
    """Return a stored row without the apostrophes that guard its cells."""
    return [cell.removeprefix("'") for cell in row]
