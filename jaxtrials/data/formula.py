"""Formulas for covariates. A formula is data: it names columns and a few fixed functions."""

import re
from collections.abc import Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np

from jaxtrials.data.errors import InputError
from jaxtrials.data.formula_matrix import design_matrix
from jaxtrials.data.formula_parser import Parser, Term, alias, variables_of
from jaxtrials.data.formula_values import Evaluator, Factor, as_typed


class Formula:
    """The right-hand side of a model formula, or a list of column names.

    Attributes:
        columns: The columns that it names.
        factors: Those of them that are written as C(name).
        computed: Those of them that are within any other call.
        levels: Each factor's levels, once `matrix` has seen data.
        indicators: Such as "site = 2" for the column "C(site)[T.2]", once `matrix` has seen data.

    >>> Formula("age + C(site) + log(`CD4 count`)").columns
    ['age', 'site', 'CD4 count']
    """

    # Pickled trials hold a formula, so its attributes keep their names, the private ones too.
    indicators: Mapping[str, str] = MappingProxyType({})

    def __init__(self, terms: str | Sequence[str]) -> None:
        self.columns: list[str] = []
        self.levels: dict[str, Any] = {}
        self._learned: dict[str, Any] = {}  # The levels, centres and knots of the first data.

        if isinstance(terms, str):
            parsed = Parser(terms, self.columns)
            self.text = terms
            self._terms: list[Term] = parsed.terms
            self._squared = parsed.squared
            self._misread = parsed.deferred_error
        else:
            self.text = " + ".join(map(str, terms))
            self._terms = [(alias(name, self.columns),) for name in dict.fromkeys(terms)]
            self._squared = []
            self._misread = None

        self._variables = list(variables_of(self._terms))
        calls = [code for code in self._variables if not re.fullmatch(r"(C\()?_v\d+_\)?", code)]
        self.computed = self._columns_matching(r"_v(\d+)_", calls)
        self.factors = self._columns_matching(r"C\(_v(\d+)_\)", self._variables)

    def _columns_matching(self, pattern: str, codes: Iterable[str]) -> set[str]:
        """Return the columns whose alias's number the pattern captures in any of these codes."""
        return {self.columns[int(index)] for index in re.findall(pattern, " ".join(codes))}

    def matrix(
        self, values: Mapping[str, Any]
    ) -> tuple[np.ndarray, tuple[str, ...], tuple[str, ...]]:
        """Return the columns other than the intercept, their names, and the term of each.

        The first call fixes the levels, centres and knots, so later ones code new patients alike.
        """
        if self._misread:
            raise self._misread
        if not self.columns:
            remedy = "Name one, or leave the covariates out."
            raise InputError(f"The formula {self.text!r} names no column. {remedy}")

        learned = dict(self._learned)  # A copy, so that a call that fails fixes nothing.
        evaluator = Evaluator(self.text, {name: values[name] for name in self.columns}, learned)
        variables = {code: evaluator.variable(code) for code in self._variables}
        self._refuse_lost_squares(variables)

        n_rows = len(evaluator.undefined)
        design = design_matrix(self._terms, variables, columns=self.columns, n_rows=n_rows)
        # Values that are not finite are reported, with their rows, when the trial is made.
        design.matrix[evaluator.undefined] = np.nan

        self.indicators = design.indicators
        if not self._learned:
            self._learned = learned
            self._record_levels(values)
        return design.matrix, design.names, design.terms

    def _refuse_lost_squares(self, variables: Mapping[str, Factor | np.ndarray]) -> None:
        """Refuse age * age, which as an interaction is only age."""
        for code in self._squared:
            value = variables.get(code)
            if isinstance(value, np.ndarray) and value.dtype != bool:
                name = as_typed(code, self.columns)
                raise InputError(
                    f"The formula {self.text!r} cannot be used: outside a function, {name} times "
                    f"itself is only {name}. For its square, write I({name}^2)."
                )

    def _record_levels(self, values: Mapping[str, Any]) -> None:
        import pandas as pd

        for name in self.columns:
            if isinstance(values[name], pd.Categorical):
                self.levels[name] = values[name].unique().sort_values()
            elif name in self.factors:
                self.levels[name] = np.unique(values[name])
