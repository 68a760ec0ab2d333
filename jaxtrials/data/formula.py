"""Formulas for covariates. A formula is data: it names columns and a few fixed functions."""

import re
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np

from jaxtrials.data.arrays import AnyArray
from jaxtrials.data.errors import InputError
from jaxtrials.data.formula_terms import Parser, Term, alias
from jaxtrials.data.formula_values import Evaluator, Factor, spelled, typed


class Formula:
    """The right-hand side of a model formula, or a list of column names.

    >>> Formula("age + C(site) + log(`CD4 count`)").columns
    ['age', 'site', 'CD4 count']
    """

    # Such as "site = 2" for the column "C(site)[T.2]", once `matrix` has seen data.
    indicators: Mapping[str, str] = MappingProxyType({})

    def __init__(self, terms: str | Sequence[str]) -> None:
        self.columns: list[str] = []
        self.levels: dict[str, Any] = {}  # Each factor's levels, once `matrix` has seen data.
        self._learned: dict[str, Any] = {}
        self._terms: list[Term]
        if isinstance(terms, str):
            parsed = Parser(terms, self.columns)
            self.text, self._terms, self._squared = terms, parsed.terms, parsed.squared
            self._misread = parsed.misread
        else:
            self.text, self._squared, self._misread = " + ".join(map(str, terms)), [], None
            self._terms = [(alias(name, self.columns),) for name in dict.fromkeys(terms)]
        self._variables = list(dict.fromkeys(code for term in self._terms for code in term))
        wrapped = re.findall(r"C\(_v(\d+)_\)", " ".join(self._variables))
        calls = " ".join(
            code for code in self._variables if not re.fullmatch(r"(C\()?_v\d+_\)?", code)
        )
        self.computed = {self.columns[int(index)] for index in re.findall(r"_v(\d+)_", calls)}
        self.factors = {self.columns[int(index)] for index in wrapped}

    def matrix(
        self, values: Mapping[str, Any]
    ) -> tuple[AnyArray, tuple[str, ...], tuple[str, ...]]:
        """Return the columns other than the intercept, their names, and the term of each.

        The first call fixes the levels, centres and knots, so later ones code new patients alike.
        """
        import pandas as pd

        if self._misread:
            raise self._misread
        if not self.columns:
            raise InputError(
                f"The formula {self.text!r} names no column. Name one, or leave the covariates out."
            )
        learned = dict(self._learned)
        evaluator = Evaluator(self.text, {name: values[name] for name in self.columns}, learned)
        variables = {code: evaluator.variable(code) for code in self._variables}
        for code in self._squared:
            if isinstance(value := variables.get(code), np.ndarray) and value.dtype != bool:
                name = typed(code, self.columns)
                raise InputError(
                    f"The formula {self.text!r} cannot be used: outside a function, {name} times "
                    f"itself is only {name}. For its square, write I({name}^2)."
                )
        matrix, names, terms = self._coded(variables, len(evaluator.undefined))
        # Values that are not finite are reported, with their rows, when the trial is made.
        matrix[evaluator.undefined] = np.nan
        if not self._learned:
            self._learned = learned
            for name in self.columns:
                if isinstance(values[name], pd.Categorical):
                    self.levels[name] = values[name].unique().sort_values()
                elif name in self.factors:
                    self.levels[name] = np.unique(values[name])
        return matrix, names, terms

    def _coded(
        self, variables: dict[str, Any], n: int
    ) -> tuple[AnyArray, tuple[str, ...], tuple[str, ...]]:
        """Have formulaic choose the contrasts and multiply out. It sees none of the user's text."""
        import formulaic
        import pandas as pd

        given: dict[str, Any] = {}
        suffixes: dict[str, str] = {}
        contrasts: dict[str, tuple[str, Any]] = {}
        for index, (code, value) in enumerate(variables.items()):
            key = f"f{index}"
            # As in R a boolean is a factor, so that smoker:age has a slope for non-smokers too.
            boolean = not isinstance(value, Factor) and value.dtype == bool and value.shape[1] == 1
            if boolean:
                value = Factor(value[:, 0].astype(int), [False, True])
            if isinstance(value, Factor):
                positions = range(len(value.levels))
                given[key] = pd.Series(pd.Categorical.from_codes(value.codes, positions))
                for position, level in enumerate(value.levels):
                    suffixes[f"{key}[{position}]"] = f"[{level}]"
                    suffixes[f"{key}[T.{position}]"] = "" if boolean else f"[T.{level}]"
                    contrasts |= {} if boolean else {f"{key}[T.{position}]": (key, level)}
            elif value.shape[1] > 1 or code.startswith(("poly(", "bs(")):
                given[key] = dict(enumerate(value.astype(float).T, 1))
            else:
                given[key] = value[:, 0].astype(float)

        def named(label: str) -> str:
            return re.sub(
                r"f(\d+)(\[[^]]*\])?",
                lambda part: (
                    spelled(self._variables[int(part[1])], self.columns)
                    + suffixes.get(part[0], part[2] or "")
                ),
                label,
            )

        keys = dict(zip(variables, given, strict=True))
        text = " + ".join(":".join(keys[code] for code in term) for term in self._terms)
        with np.errstate(all="ignore"):
            built = formulaic.model_matrix(
                text, pd.DataFrame(index=range(n)), context=given, na_action="ignore"
            )
        spec, indicators = built.model_spec, {}
        for label in spec.column_names:
            *others, last = label.split(":")
            if last in contrasts and not contrasts.keys() & others:
                key, level = contrasts[last]
                name = re.sub(r"^C\((.+)\)$", r"\1", named(":".join([*others, key])))
                indicators[named(label)] = f"{name} = {level}"
        self.indicators = indicators
        terms = [str(term) for term, indices in spec.term_indices.items() for _ in indices]
        return (
            np.array(built, float)[:, 1:],
            tuple(map(named, spec.column_names[1:])),
            tuple(map(named, terms[1:])),
        )
