"""Multiplying a formula's variables out to a design matrix, with formulaic.

Formulaic chooses the contrasts. It sees none of the user's text: each variable gets a key, such as
"f0", and each level a number, and the names that come back are translated.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxtrials.data.formula_parser import Term
from jaxtrials.data.formula_values import Factor, with_column_names


class DesignMatrix(NamedTuple):
    """The columns of a formula, without the intercept."""

    matrix: np.ndarray
    names: tuple[str, ...]
    terms: tuple[str, ...]  # The term that made each column.
    indicators: dict[str, str]  # Such as "site = 2" for the column "C(site)[T.2]".


def design_matrix(
    terms: Sequence[Term],
    variables: Mapping[str, Factor | np.ndarray],
    *,
    columns: Sequence[str],
    n_rows: int,
) -> DesignMatrix:
    """Return the matrix of `terms`, given each variable's value by its code."""
    import formulaic
    import pandas as pd

    context = _Context(columns)
    key_of = {code: context.add(code, value) for code, value in variables.items()}
    term_texts = [":".join(key_of[code] for code in term) for term in terms]

    no_columns = pd.DataFrame(index=range(n_rows))
    with np.errstate(all="ignore"):
        built = formulaic.model_matrix(
            " + ".join(term_texts), no_columns, context=context.values, na_action="ignore"
        )

    # The intercept is the first column.
    spec = built.model_spec
    labels = spec.column_names[1:]
    term_labels = [str(term) for term, indices in spec.term_indices.items() for _ in indices][1:]
    return DesignMatrix(
        matrix=np.array(built, float)[:, 1:],
        names=tuple(map(context.name_of, labels)),
        terms=tuple(map(context.name_of, term_labels)),
        indicators=context.indicators(labels),
    )


class _Context:
    """The variables as formulaic sees them, and the user's names for the labels that it gives."""

    def __init__(self, columns: Sequence[str]) -> None:
        self.values: dict[str, Any] = {}
        self._columns = columns
        self._names: dict[str, str] = {}
        # For a label such as "f0[T.1]": the key of its factor, and its level.
        self._contrasts: dict[str, tuple[str, Any]] = {}

    def add(self, code: str, value: Factor | np.ndarray) -> str:
        """Add a variable, and return its key."""
        key = f"f{len(self.values)}"
        self._names[key] = with_column_names(code, self._columns)

        if isinstance(value, Factor):
            self._add_factor(key, value)
        elif value.dtype == bool and value.shape[1] == 1:
            self._add_boolean(key, value[:, 0])
        elif value.shape[1] > 1 or code.startswith(("poly(", "bs(")):
            self._add_basis(key, value)
        else:
            self.values[key] = value[:, 0].astype(float)
        return key

    def _add_factor(self, key: str, factor: Factor) -> None:
        self._add_levels(key, factor)
        for position, level in enumerate(factor.levels):
            label = f"{key}[T.{position}]"
            self._names[label] = f"{self._names[key]}[T.{level}]"
            self._contrasts[label] = key, level

    def _add_boolean(self, key: str, values: np.ndarray) -> None:
        # As in R a boolean is a factor, so that smoker:age has a slope for non-smokers too.
        self._add_levels(key, Factor(codes=values.astype(int), levels=[False, True]))
        self._names[f"{key}[T.1]"] = self._names[key]

    def _add_levels(self, key: str, factor: Factor) -> None:
        import pandas as pd

        positions = range(len(factor.levels))
        self.values[key] = pd.Series(pd.Categorical.from_codes(factor.codes, positions))
        for position, level in enumerate(factor.levels):
            self._names[f"{key}[{position}]"] = f"{self._names[key]}[{level}]"

    def _add_basis(self, key: str, basis: np.ndarray) -> None:
        self.values[key] = dict(enumerate(basis.astype(float).T, start=1))
        for number in self.values[key]:
            self._names[f"{key}[{number}]"] = f"{self._names[key]}[{number}]"

    def name_of(self, label: str) -> str:
        """Return the user's name for one of formulaic's terms or columns."""
        return ":".join(self._names[part] for part in label.split(":"))

    def indicators(self, labels: Sequence[str]) -> dict[str, str]:
        """Return a name such as "site = 2" for each column whose only contrast is its last part."""
        indicators = {}
        for label in labels:
            *others, last = label.split(":")
            if last not in self._contrasts or not self._contrasts.keys().isdisjoint(others):
                continue
            key, level = self._contrasts[last]
            term = self.name_of(":".join([*others, key]))
            without_c = re.sub(r"^C\((.+)\)$", r"\1", term)
            indicators[self.name_of(label)] = f"{without_c} = {level}"
        return indicators
