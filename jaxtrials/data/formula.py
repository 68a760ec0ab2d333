"""Formulas for covariates. A formula is data: it names columns and a few fixed functions."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxtrials.data.arrays import AnyArray
from jaxtrials.data.errors import InputError

_MATHS = {name: getattr(np, name) for name in ("log", "log1p", "log2", "log10", "exp", "sqrt")}
_FUNCTIONS = ("C", "I", "bs", "center", "poly", "scale", *_MATHS)
# formulaic evaluates terms as Python, so it sees only these tokens, with column names replaced.
_TOKEN = re.compile(
    r"""\s*(?:
        `(?P<quoted>[^`]+)`
      | (?P<power>(?:\*\*|\^)\s*\d(?:\.\d+)?(?![\d.]|\s*(?:\*\*|\^)))
      | (?P<number>\d+\.?\d*(?![\w.]))
      | (?:np\.)?(?P<function>[^\W\d][\w.]*)\s*(?=\()
      | (?P<keyword>(?:df|degree)\s*=(?!=))
      | (?P<name>[^\W\d][\w.]*)
      | (?P<symbol>[<>=]=|[-+/:(),<>]|\*(?!\s*\*))
    )""",
    re.VERBOSE,
)


class Formula:
    """The right-hand side of a model formula, or a list of column names.

    >>> Formula("age + C(site) + log(`CD4 count`)").columns
    ['age', 'site', 'CD4 count']
    """

    def __init__(self, terms: str | Sequence[str]) -> None:
        self.columns: list[str] = []
        self.levels: dict[str, Any] = {}  # Each factor's levels, once `matrix` has seen data.
        self._spec: Any = None
        if isinstance(terms, str):
            self.text, self._safe = terms, self._translate(terms.strip())
        else:
            self.text = " + ".join(map(str, terms))
            self._safe = " + ".join(map(self._alias, terms))
        self.factors = {self.columns[int(i)] for i in re.findall(r"C\(_v(\d+)_\)", self._safe)}

    def matrix(
        self, values: Mapping[str, Any]
    ) -> tuple[AnyArray, tuple[str, ...], tuple[str, ...]]:
        """Return the columns other than the intercept, their names, and the term of each.

        The first call fixes the levels, centres and knots, so later ones code new patients alike.
        """
        import formulaic
        import pandas as pd

        data = pd.DataFrame({self._alias(name): values[name] for name in self.columns})
        try:
            # Values that are not finite are reported, with their rows, when the trial is made.
            with np.errstate(all="ignore"):
                if self._spec is None:
                    built = formulaic.model_matrix(
                        self._safe, data, context=_MATHS, na_action="ignore"
                    )
                else:
                    built = self._spec.get_model_matrix(data, context=_MATHS)
        except (
            formulaic.errors.FormulaicError,
            LookupError,
            SyntaxError,
            TypeError,
            ValueError,
        ) as error:
            reason = self._restore(str(error).splitlines()[0])
            raise InputError(f"The formula {self.text!r} cannot be used: {reason}") from error
        spec = built.model_spec
        if spec.column_names[:1] != ("Intercept",):
            raise InputError(f"The formula {self.text!r} removes the intercept. Leave it in.")
        if self._spec is None:
            self._spec = spec
            for name in self.columns:
                if isinstance(values[name], pd.Categorical):
                    self.levels[name] = values[name].unique().sort_values()
                elif name in self.factors:
                    self.levels[name] = np.unique(values[name])
        terms = [str(term) for term, indices in spec.term_indices.items() for _ in indices]
        return (
            np.asarray(built, float)[:, 1:],
            tuple(map(self._restore, spec.column_names[1:])),
            tuple(map(self._restore, terms[1:])),
        )

    def _translate(self, text: str) -> str:
        pieces: list[str] = []
        position, in_call = 0, [False]  # For each open bracket, whether it is within a function.
        while position < len(text):
            token = _TOKEN.match(text, position)
            if token is None or token["function"] not in (None, *_FUNCTIONS):
                raise InputError(
                    f"The formula {text!r} cannot be read at {text[position:].strip()[:20]!r}. "
                    "A formula has column names (in `backticks` if they hold spaces or signs), "
                    f"numbers, + - * / : **, and the functions {', '.join(_FUNCTIONS)}. "
                    "Leave out the outcome and the ~."
                )
            name = token["quoted"] or token["name"]
            piece = self._alias(name) if name else token[token.lastgroup or 0].replace("^", "**")
            if piece == "(":
                in_call.append(in_call[-1] or (pieces or [""])[-1] in _FUNCTIONS)
            elif piece == ")" and len(in_call) > 1:
                in_call.pop()
            elif token["power"] and not in_call[-1] and pieces[-1:] != [")"]:
                raise InputError(
                    f"In the formula {text!r}, a bare power means interactions, and would add "
                    "nothing. To square a column, write I(age^2)."
                )
            pieces.append(piece)
            position = token.end()
        return " ".join(pieces).replace(" (", "(").replace("( ", "(").replace(" )", ")")

    def _alias(self, name: str) -> str:
        if name not in self.columns:
            self.columns.append(name)
        return f"_v{self.columns.index(name)}_"

    def _restore(self, text: str) -> str:
        return re.sub(r"_v(\d+)_", lambda alias: str(self.columns[int(alias[1])]), text)
