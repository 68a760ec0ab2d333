"""Refusing multiple imputations that are stacked, in which each patient has several rows."""

import re

import numpy as np

from jaxtrials.data.arrays import AnyArray
from jaxtrials.data.cells import normalised
from jaxtrials.data.columns import Columns
from jaxtrials.data.errors import InputError, option

# As SPSS, SAS, mice, Stata and ADaM name the column.
_is_standard_name = re.compile(
    r"_?imputation_|\.imp|_mi_m|_mj|impnum|imputation[ _]?(?:number|num|no)"
).fullmatch
_is_possible_name = re.compile(r"_?imp|imputation|imputnm|imp_?(?:no|id)").fullmatch


def names_imputations(name: object) -> bool:
    """Say whether a column has a name that statistical packages give to an imputation's number."""
    return bool(_is_standard_name(normalised(name)))


def are_stacked(name: object, numbers: AnyArray) -> bool:
    """Say whether a column numbers several imputations."""
    levels, sizes = np.unique(numbers[np.isfinite(numbers)], return_counts=True)
    if names_imputations(name):
        return len(levels) > 1
    # Under a name that could mean something else, they must be 1, 2, 3, ... and of one size.
    imputed = levels > 0
    are_in_turn = np.array_equal(levels[imputed], 1 + np.arange(imputed.sum()))
    are_alike = imputed.sum() > 2 and len(set(sizes[imputed])) == 1 and sizes.max() > 1
    return bool(_is_possible_name(normalised(name))) and are_in_turn and are_alike


def stacked_error(name: str) -> InputError:
    """Return the refusal of the imputations that the column `name` numbers."""
    return InputError(
        f"Column {name!r} numbers multiple imputations. Taken together they would count each "
        "patient several times, and the interval would be too narrow. Choose the original data, "
        f"usually {option('where', f'{name}=0')}, or analyse each imputation in turn and pool "
        "the estimates by Rubin's rules."
    )


def require_one_imputation(columns: Columns) -> None:
    """Raise an `InputError` if a frame holds several imputations."""
    for name in columns.names:
        may_be_stacked = names_imputations(name) or _is_possible_name(normalised(name))
        if not may_be_stacked or not are_stacked(name, columns.numbers(name)):
            continue
        # IMP may also number the arms, as the investigational medicinal product.
        if names_imputations(name) or _have_a_column_in_common(columns, columns.numbers(name)):
            raise stacked_error(name)


def _have_a_column_in_common(columns: Columns, numbers: AnyArray) -> bool:
    """Say whether a column that varies has the same values under each of the `numbers` from 1."""
    for name in columns.names:
        texts = np.array([str(value) for value in columns[name]])
        first, *others = (sorted(texts[numbers == k]) for k in np.unique(numbers[numbers > 0]))
        if len(set(first)) > 1 and all(other == first for other in others):
            return True
    return False
