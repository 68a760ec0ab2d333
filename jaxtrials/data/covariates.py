"""Deciding whether a covariate is a number or a factor, and coding new patients alike."""

from collections import Counter
from typing import Any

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

_MANY_LEVELS = 20


def covariate(columns: Columns, name: str, keep: AnyArray, formula: Formula, source: Source) -> Any:
    """Return a column as numbers or as a factor that has only the levels in use."""
    import pandas as pd

    values, is_factor = columns.values(name)[keep], name in formula.factors
    levels, labels = distinct(values), columns.value_labels(name)
    if labels and set(levels) <= labels.keys() and not isinstance(levels[0], bool):
        named = [labels[level] for level in sorted(levels)]
        columns.notes.append(f"In {name}, {listing((spelled(n, code=True) for n in named), 8)}.")
        # A 0 and a 1 are a factor already; C() asks for the codes, and text keeps its order.
        if not (is_factor or values.dtype == object or set(levels) <= {0, 1}):
            positions = np.searchsorted(sorted(levels), values)
            return pd.Categorical.from_codes(positions, pd.Index(named, dtype=object))
    # As a factor, a boolean keeps the slope of both its levels in a term such as smoker:age.
    if all(isinstance(level, bool) for level in levels) and not labels:
        return values.astype(bool)
    stored = columns.find(name) in (*columns.provenance.exact, *columns.provenance.factors)
    if values.dtype != object:
        declared = columns.provenance.declared.get(columns.find(name))
        if declared and len(levels) > 2 and not (stored or is_factor or name in formula.computed):
            stored = declared == "text" and not (values % 1).any()
            used = f"a factor of {len(levels)} levels" if stored else "a number, with one slope"
            finding = f"The file declares {name} as {declared}. It is used as {used}."
            if stored and len(levels) <= _MANY_LEVELS:
                columns.notes.append(finding)
            else:
                remedy = f"Write C({name}) for a factor, or I({name}) for a number."
                columns.speak(Doubt(finding, remedy))
        if stored and not is_factor:
            return pd.Categorical(values)
        return values if values.dtype.kind in "iu" and is_factor else values * 1.0
    if (ordered := columns.categories(name)) is not None:
        tidy = [shown(level) if isinstance(level, str) else level for level in ordered]
        order = [level for level in dict.fromkeys([*tidy, *levels]) if level in levels]
        return pd.Categorical(values, order)
    if not (is_factor or stored):
        counts = Counter(values.tolist())
        cells = [float(v) if isinstance(v, bool) else as_cell(v) for v in counts]
        # A stray "<50" must not turn a measurement into a factor.
        if answers(cells) is None and mostly_numbers(cells, list(counts.values())):
            return as_numbers(values, f"Column {name!r} (a covariate)", source.rows)
        columns.speak(factor_doubt(name, values.astype(str).astype(object), source.rows))
    return pd.Categorical(values.astype(str))


def coded_alike(given: Columns, formula: Formula) -> AnyArray:
    """Return the covariates of new patients, coded as the formula coded the trial's."""
    values = {name: new_values(given, name, formula.levels.get(name)) for name in formula.columns}
    values |= {name: levels[values[name]] for name, levels in formula.levels.items()}
    matrix = formula.matrix(values)[0]
    require_finite(matrix, formula, given.source)
    return matrix


def new_values(given: Columns, name: str, levels: Any) -> AnyArray:
    """Return a column of new patients as numbers, or as positions among the trial's levels."""
    known, rows = [] if levels is None else list(levels), given.source.rows
    values = given.values(name, known)
    if (gaps := missing_in(values)).any():
        raise InputError(f"Column {name!r} is missing in {rows(gaps)}. Fill it in.")
    if levels is None:
        return as_numbers(values, f"Column {name!r}", rows)
    if any(isinstance(level, Label) for level in known):
        values = given.labels(name, known)
    if values.dtype == object:
        # A level that the trial had is itself, however like another it is spelled.
        pairs = zip(given[name].tolist(), values.tolist(), strict=True)
        exact = (typed if isinstance(typed, str) and typed in known else v for typed, v in pairs)
        values = np.fromiter(exact, object)
    meant = {value: exactly_meant_by(value, known) for value in distinct(values)}
    found = np.array([known.index(meant[v][0]) if meant[v] else -1 for v in values.tolist()], int)
    if (found < 0).any():
        raise InputError(
            f"Column {name!r} has {values[found < 0].tolist()[0]!r} in {rows(found < 0)}, which "
            f"the trial did not have. Choose from {listing(levels, 12)}."
        )
    return found


def require_finite(matrix: AnyArray, formula: Formula, source: Source) -> None:
    """Raise an `InputError` where a formula has made a value that is not finite."""
    if (broken := ~np.isfinite(matrix)).any():
        raise InputError(
            f"A covariate of {formula.text!r} is not finite in {source.rows(broken)}. Check its "
            "values, and that the formula's functions suit them."
        )
