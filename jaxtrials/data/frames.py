"""From the columns of a data frame to the fields of a trial."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxtrials.data.arrays import AnyArray, as_numbers
from jaxtrials.data.columns import (
    Columns,
    distinct,
    has_label,
    label_key,
    missing_in,
    unknown_label,
)
from jaxtrials.data.errors import InputError, listing
from jaxtrials.data.formula import Formula
from jaxtrials.data.source import Source


def read_fields(
    frame: Any,
    names: dict[str, str],
    covariates: str | Sequence[str] | None,
    arms: tuple[str | None, Any, Any],
    positive: Any,
) -> tuple[dict[str, AnyArray], Source]:
    """Return the complete rows of the columns in `names`, by field, and what was left out."""
    columns = Columns(frame)
    fields = {field: columns[name] for field, name in names.items()}
    formula = Formula(covariates) if covariates is not None and len(covariates) else None
    used = {names[field]: values for field, values in fields.items()}
    used |= {name: columns[name] for name in formula.columns} if formula else {}
    source = columns.source

    arm, standard, new = arms
    wanted = np.ones(len(fields["y"]), bool)
    if arm is not None:
        if "treated" in names:
            raise InputError("Give either treated or arm, not both.")
        used[arm], names = columns[arm], names | {"treated": arm}
        in_standard, fields["treated"], labels = split_arms(used[arm], arm, standard, new)
        wanted = in_standard | fields["treated"] | missing_in(used[arm])
        source = dataclasses.replace(source, arms=labels)
    elif standard is not None or new is not None:
        raise InputError("standard and new are labels of a column; name it with arm (--arm).")

    gaps = {name: missing_in(values) & wanted for name, values in used.items()}
    incomplete = functools.reduce(np.logical_or, gaps.values())
    missing = tuple((str(name), int(gap.sum())) for name, gap in gaps.items() if gap.any())
    keep = wanted & ~incomplete
    if not keep.any():
        counts = listing(f"{name!r} misses {count}" for name, count in missing)
        raise InputError(f"No complete row is left ({counts or 'no rows'}). Check the columns.")
    source = dataclasses.replace(
        source.subset(keep),
        columns=tuple((field, str(name)) for field, name in names.items()),
        missing=missing,
        n_dropped=int(incomplete.sum()),
        n_other_arms=int((~wanted).sum()),
    )
    fields = {field: values[keep] for field, values in fields.items()}
    if positive is not None:
        fields["y"] = _binary(fields["y"], names["y"], positive)
    if formula:
        kept = {name: covariate(columns, name, keep, formula, source) for name in formula.columns}
        fields["covariates"], made, terms = formula.matrix(kept)
        _require_finite(fields["covariates"], formula, source)
        source = dataclasses.replace(source, covariates=made, terms=terms, formula=formula)
    return fields, source


def split_arms(
    values: AnyArray, column: str, standard: Any, new: Any
) -> tuple[AnyArray, AnyArray, tuple[str, str]]:
    """Return who is in the standard arm, who is in the new one, and the two labels."""
    if standard is None:
        raise InputError(
            f"Say which label of column {column!r} is the standard arm, with standard= "
            f"(--standard). It holds {listing(map(repr, distinct(values)), 8)}."
        )
    in_standard = has_label(values, standard)
    if not in_standard.any():
        raise unknown_label(values, standard, column)
    if new is None:
        others = distinct(values[~in_standard])
        if len({label_key(label) for label in others}) != 1:
            raise InputError(
                f"Say which label of column {column!r} is the new arm, with new= (--new). "
                f"Besides the standard it holds {listing(map(repr, others), 8) or 'nothing'}."
            )
        new = others[0]
    in_new = has_label(values, new)
    if not in_new.any():
        raise unknown_label(values, new, column)
    if (in_new & in_standard).any():
        raise InputError(f"standard and new both name arm {new!r}. Give two different labels.")
    return in_standard, in_new, (_spelled(standard), _spelled(new))


def _spelled(label: Any) -> str:
    """A file's yes and no are read as booleans, and go back to being words."""
    return ("yes" if label else "no") if isinstance(label, bool) else str(label)


def _binary(values: AnyArray, column: str, positive: Any) -> AnyArray:
    labels = distinct(values)
    if len({label_key(label) for label in labels}) > 2:
        raise InputError(
            f"Column {column!r} (y) has more than two values: {listing(map(repr, labels))}. "
            "A binary outcome has two; recode it."
        )
    counts = has_label(values, positive)
    if not counts.any():
        raise unknown_label(values, positive, column)
    return counts


def covariate(columns: Columns, name: str, keep: AnyArray, formula: Formula, source: Source) -> Any:
    """Return a column as numbers or as a factor that has only the levels in use."""
    import pandas as pd

    values, declared = columns[name][keep], columns.categories(name)
    if values.dtype != object:
        return values if values.dtype.kind in "iu" and name in formula.factors else values * 1.0
    levels = distinct(values)
    if declared is not None:
        return pd.Categorical(values, [level for level in declared if level in levels])
    numeric = [isinstance(level, int | float) or _reads_as_number(level) for level in levels]
    if name not in formula.factors and 2 * sum(numeric) > len(levels):
        # Mostly numbers: a stray "<50" must not turn a measurement into a factor.
        return as_numbers(values, f"Column {name!r} (a covariate)", source.rows)
    return pd.Categorical(values.astype(str))


def coded_alike(given: Columns, formula: Formula) -> AnyArray:
    """Return the covariates of new patients, coded as the formula coded the trial's."""
    values = {name: new_values(given, name, formula.levels.get(name)) for name in formula.columns}
    values |= {name: levels[values[name]] for name, levels in formula.levels.items()}
    matrix = formula.matrix(values)[0]
    _require_finite(matrix, formula, given.source)
    return matrix


def new_values(given: Columns, name: str, levels: Any) -> AnyArray:
    """Return a column of new patients as numbers, or as positions among the trial's levels."""
    values, rows = given[name], given.source.rows
    if (gaps := missing_in(values)).any():
        raise InputError(f"Column {name!r} is missing in {rows(gaps)}. Fill it in.")
    if levels is None:
        return as_numbers(values, f"Column {name!r}", rows)
    # An exact match comes first, since "01" and "1" may be two levels.
    alike = {label_key(label): position for position, label in enumerate(levels)}
    exact = {str(label): position for position, label in enumerate(levels)}
    found = np.array([exact.get(str(v), alike.get(label_key(v), -1)) for v in values], int)
    if (found < 0).any():
        raise InputError(
            f"Column {name!r} has {values[found < 0].tolist()[0]!r} in {rows(found < 0)}, which "
            f"the trial did not have. Choose from {listing(levels, 12)}."
        )
    return found


def _require_finite(matrix: AnyArray, formula: Formula, source: Source) -> None:
    if (broken := ~np.isfinite(matrix)).any():
        raise InputError(
            f"A covariate of {formula.text!r} is not finite in {source.rows(broken)}. Check its "
            "values, and that the formula's functions suit them."
        )


def _reads_as_number(label: Any) -> bool:
    return isinstance(label_key(label), float) and any(map(str.isdigit, str(label)))
