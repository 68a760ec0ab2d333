"""Warning of numbers such as -99 and 999, which may be codes for missing."""

import numpy as np

from jaxtrials.app.reading import codes
from jaxtrials.app.reading.options import Options
from jaxtrials.app.reading.part import Part
from jaxtrials.app.reading.raw import RawTable
from jaxtrials.data import Doubt, warn
from jaxtrials.data.doubts import sentinel_doubt


def warn_of_sentinels(part: Part, table: RawTable, options: Options) -> None:
    """Warn of the sentinels in each column, and record the finding in its metadata."""
    for name, metadata in part.metadata.items():
        if not _has_sentinels(part, name, options):
            continue
        values = _without_explained_codes(part, name, table, options)
        doubt = _doubt(part, name, values)
        metadata.doubt = doubt.finding if doubt else ""
        if doubt:
            warn(doubt)


def warn_of_excluded_sentinels(
    part: Part, name: str, table: RawTable, options: Options, *, keep: np.ndarray
) -> None:
    """Warn of a -99 that "age>=65" took for an amount, and that the kept rows would not show."""
    if not _has_sentinels(part, name, options):
        return
    values = _without_explained_codes(part, name, table, options)
    doubt = _doubt(part, name, values)
    if doubt is None:
        return

    # If the kept rows show it, `warn_of_sentinels` warns. This doubt's wording is never read.
    shows_in_kept_rows = sentinel_doubt(name, values[keep], rows=str, from_file=True)
    if not shows_in_kept_rows:
        warn(doubt)


def _has_sentinels(part: Part, name: str, options: Options) -> bool:
    is_numeric = part.frame[name].dtype.kind in "if"
    if not is_numeric or name == options.visit:
        return False
    return _doubt(part, name, part.frame[name].to_numpy(float)) is not None


def _without_explained_codes(
    part: Part, name: str, table: RawTable, options: Options
) -> np.ndarray:
    """Return a column with NaN for the numbers that `recode` gave, and for labelled categories."""
    replacements = codes.rules_for(name, table, options).values()
    explained: list[object] = [value for value in replacements if type(value) is float]

    column = part.frame[name]
    labels = part.metadata[name].labels
    is_categorical = labels.keys() >= set(column.dropna().tolist())
    if is_categorical:
        explained.extend(labels)

    values = column.to_numpy(float)
    return np.where(np.isin(values, np.array(explained)), np.nan, values)


def _doubt(part: Part, name: str, values: np.ndarray) -> Doubt | None:
    def describe_rows(mask: np.ndarray) -> str:
        of_sheet = f" of sheet {part.sheet!r}" if part.sheet else ""
        return part.describe_rows(mask) + of_sheet

    return sentinel_doubt(name, values, describe_rows, from_file=True)
