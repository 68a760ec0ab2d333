"""Looking through a file's unused columns for signs that its outcome is a censored time."""

from typing import TYPE_CHECKING

from jaxtrials.app.data_flags import FileFlags
from jaxtrials.data import Doubt, InputError, collected, warn
from jaxtrials.data.provenance import Provenance
from jaxtrials.rct.hidden_censoring import USUAL_NAMES, censored_outcome_doubt

if TYPE_CHECKING:
    import pandas as pd

_SMALL_FILE = 5_000_000  # In bytes. Of a larger one, only the columns with usual names are read.


def columns_to_keep(file: FileFlags) -> tuple[str, ...]:
    """Return the columns that must be taken at the first reading, since a stream has no second."""
    return () if file.file.expanduser().is_file() else USUAL_NAMES


def warn_of_censoring(file: FileFlags, frame: "pd.DataFrame", outcome: str) -> None:
    """Warn if the outcome seems to be censored, and keep the doubt with the file's `frame`."""
    doubt = _doubt_from_file(file, outcome)
    if doubt is None:
        return
    warn(doubt)
    provenance = Provenance.of(frame)
    provenance.warnings.append(list(doubt))
    provenance.attach(frame)


def _doubt_from_file(file: FileFlags, outcome: str) -> Doubt | None:
    """Read the file again, apart, so that a fault in an unused column stops no analysis."""
    path = file.file.expanduser()
    if not path.is_file():
        return None

    selections: list[list[str] | None] = [[outcome]]
    if path.stat().st_size <= _SMALL_FILE:
        selections.insert(0, None)  # All columns.
    for columns in selections:
        try:
            with collected(silent=True):
                return censored_outcome_doubt(file.read(columns, *USUAL_NAMES), outcome)
        except InputError:
            continue
    return None
