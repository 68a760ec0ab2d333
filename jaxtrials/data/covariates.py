"""Deciding whether a covariate is a number or a factor, and coding new patients alike."""

from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxtrials.data.arrays import AnyArray, as_numbers
from jaxtrials.data.cells import answers, as_cell, shown
from jaxtrials.data.columns import Columns
from jaxtrials.data.doubts import factor_doubt
from jaxtrials.data.errors import Doubt, InputError, listing
from jaxtrials.data.formula import Formula
from jaxtrials.data.labels import Label, distinct, exactly_meant_by, missing_in, spelled
from jaxtrials.data.numerals import mostly_numbers
from jaxtrials.data.source import Source

if TYPE_CHECKING:
    import pandas as pd

_MANY_LEVELS = 20


def covariate(columns: Columns, name: str, keep: AnyArray, formula: Formula, source: Source) -> Any:
    """Return a column as an array of numbers, or as a `Categorical` of the levels in use."""
    values = columns.values(name)[keep]
    levels = distinct(values)
    labels = columns.value_labels(name)

    is_fully_labelled = bool(labels) and set(levels) <= labels.keys()
    if is_fully_labelled and not isinstance(levels[0], bool):
        codes = listing((spelled(labels[level], code=True) for level in sorted(levels)), 8)
        columns.notes.append(f"In {name}, {codes}.")
        # A 0 and a 1 are a factor already; C() asks for the codes, and text keeps its order.
        if not (name in formula.factors or values.dtype == object or set(levels) <= {0, 1}):
            return _labelled_factor(values, labels)

    # As a factor, a boolean keeps the slope of both its levels in a term such as smoker:age.
    if not labels and all(isinstance(level, bool) for level in levels):
        return values.astype(bool)
    if values.dtype == object:
        return _from_text(columns, name, values, formula, source)
    return _from_numbers(columns, name, values, formula)


def _labelled_factor(codes: AnyArray, labels: dict[Any, Label]) -> "pd.Categorical":
    """Return a factor whose levels are a file's value labels, in the order of their codes."""
    import pandas as pd

    levels = sorted(distinct(codes))
    categories = pd.Index([labels[level] for level in levels], dtype=object)
    return pd.Categorical.from_codes(np.searchsorted(levels, codes), categories)


def _is_stored_as_factor(columns: Columns, name: str) -> bool:
    """Say whether a file stores the column as categories, or it was read as labels."""
    name = columns.find(name)
    return name in columns.provenance.exact or name in columns.provenance.factors


def _from_numbers(columns: Columns, name: str, values: AnyArray, formula: Formula) -> Any:
    """Return a column of numbers as it is, or as a factor if its file says that it is one."""
    import pandas as pd

    if name in formula.factors:  # C() will make the factor, and whole numbers name its levels.
        return values if values.dtype.kind in "iu" else values * 1.0
    if _is_stored_as_factor(columns, name):
        return pd.Categorical(values)

    declared = columns.provenance.declared.get(columns.find(name))
    n_levels = len(distinct(values))
    if not declared or n_levels <= 2 or name in formula.computed:
        return values * 1.0

    is_factor = declared == "text" and not (values % 1).any()
    use = f"a factor of {n_levels} levels" if is_factor else "a number, with one slope"
    finding = f"The file declares {name} as {declared}. It is used as {use}."
    if is_factor and n_levels <= _MANY_LEVELS:
        columns.notes.append(finding)
    else:
        remedy = f"Write C({name}) for a factor, or I({name}) for a number."
        columns.warn(Doubt(finding=finding, remedy=remedy))
    return pd.Categorical(values) if is_factor else values * 1.0


def _from_text(
    columns: Columns, name: str, values: AnyArray, formula: Formula, source: Source
) -> Any:
    """Return a column of objects as a factor, unless it is mostly numbers."""
    import pandas as pd

    categories = columns.categories(name)
    if categories is not None:
        levels = distinct(values)
        declared = [shown(level) if isinstance(level, str) else level for level in categories]
        order = [level for level in dict.fromkeys([*declared, *levels]) if level in levels]
        return pd.Categorical(values, order)

    if name not in formula.factors and not _is_stored_as_factor(columns, name):
        # A stray "<50" must not turn a measurement into a factor.
        if _is_measurement(values):
            return as_numbers(values, f"Column {name!r} (a covariate)", source.rows)
        columns.warn(factor_doubt(name, values.astype(str).astype(object), source.rows))
    return pd.Categorical(values.astype(str))


def _is_measurement(values: AnyArray) -> bool:
    """Say whether a column of objects is mostly numbers, and is not one of yes and no."""
    counts = Counter(values.tolist())
    cells = [float(value) if isinstance(value, bool) else as_cell(value) for value in counts]
    return answers(cells) is None and mostly_numbers(cells, list(counts.values()))


def coded_alike(given: Columns, formula: Formula) -> AnyArray:
    """Return the covariates of new patients, coded as the formula coded the trial's."""
    values = {name: new_values(given, name, formula.levels.get(name)) for name in formula.columns}
    for name, levels in formula.levels.items():
        positions = values[name]
        values[name] = levels[positions]

    matrix, _, _ = formula.matrix(values)
    require_finite(matrix, formula, given.source)
    return matrix


def new_values(given: Columns, name: str, levels: Any) -> AnyArray:
    """Return a column of new patients as numbers, or as positions among the trial's `levels`."""
    known = [] if levels is None else list(levels)
    values = given.values(name, known)

    gaps = missing_in(values)
    if gaps.any():
        raise InputError(f"Column {name!r} is missing in {given.source.rows(gaps)}. Fill it in.")
    if levels is None:
        return as_numbers(values, f"Column {name!r}", given.source.rows)

    if any(isinstance(level, Label) for level in known):
        values = given.labels(name, known)
    if values.dtype == object:
        # Cleaning merges like spellings, but two that the trial kept apart must stay apart.
        restored = (
            typed if isinstance(typed, str) and typed in known else cleaned
            for typed, cleaned in zip(given[name].tolist(), values.tolist(), strict=True)
        )
        values = np.fromiter(restored, object)
    return _positions_among(known, values, name, given.source)


def _positions_among(levels: list[Any], values: AnyArray, name: str, source: Source) -> AnyArray:
    """Return the position of the level that each value stands for, which there must be."""
    position_of = {}
    for value in distinct(values):
        matches = exactly_meant_by(value, levels)
        if matches:
            position_of[value] = levels.index(matches[0])

    is_unknown = np.array([value not in position_of for value in values.tolist()], bool)
    if is_unknown.any():
        raise InputError(
            f"Column {name!r} has {values[is_unknown].tolist()[0]!r} in {source.rows(is_unknown)}, "
            f"which the trial did not have. Choose from {listing(levels, 12)}."
        )
    return np.array([position_of[value] for value in values.tolist()], int)


def require_finite(matrix: AnyArray, formula: Formula, source: Source) -> None:
    """Raise an `InputError` where a formula has made a value that is not finite."""
    broken = ~np.isfinite(matrix)
    if broken.any():
        raise InputError(
            f"A covariate of {formula.text!r} is not finite in {source.rows(broken)}. Check its "
            "values, and that the formula's functions suit them."
        )
