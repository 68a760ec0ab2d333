"""Formulas for covariates. A formula is data: it names columns and a few fixed functions."""

import ast
import functools
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from jaxtrials.data.arrays import AnyArray
from jaxtrials.data.errors import InputError
from jaxtrials.data.formula_values import FUNCTIONS, NAME, Evaluator, Factor, spelled, typed

# A term is a product of variables, each the text of a column or a call. The intercept has none.
Term = tuple[str, ...]
_Coded = tuple[AnyArray, tuple[str, ...], tuple[str, ...]]

_TOKEN = re.compile(
    rf"""\s*(?:
        `(?P<quoted>[^`]+)`
      | (?P<label>"[^"]*"|'[^']*')
      | (?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.]))
      | (?:np\.)?(?P<function>{NAME})\s*(?=\()
      | (?P<keyword>(?:base|df|degree)\s*=(?!=))
      | (?P<name>{NAME})
      | (?P<comparison>[<>=!]=|[<>])
      | (?P<symbol>\*\*|[-+*/^:(),])
    )""",
    re.VERBOSE,
)
_INSTEAD = {
    **dict.fromkeys(("factor", "as.factor"), "Write C(site) for a factor."),
    **dict.fromkeys(("ns", "rcs", "cr"), "Write bs(age, df=4) for a spline."),
    "ln": "Write log(age) for the natural logarithm.",
}
_GRAMMAR = (
    "A formula has column names (in `backticks` if they hold spaces or signs), numbers, "
    f"+ - * / : ^, comparisons and {', '.join(FUNCTIONS)}. Leave out the outcome and the ~."
)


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
            parsed = _Parser(terms, self.columns)
            self.text, self._terms, self._squared = terms, parsed.terms, parsed.squared
            self._misread = parsed.misread
        else:
            self.text, self._squared, self._misread = " + ".join(map(str, terms)), [], None
            self._terms = [(_alias(name, self.columns),) for name in dict.fromkeys(terms)]
        self._variables = list(_variables(self._terms))
        wrapped = re.findall(r"C\(_v(\d+)_\)", " ".join(self._variables))
        calls = [code for code in self._variables if not re.fullmatch(r"(C\()?_v\d+_\)?", code)]
        self.computed = {self.columns[int(i)] for i in re.findall(r"_v(\d+)_", " ".join(calls))}
        self.factors = {self.columns[int(index)] for index in wrapped}

    def matrix(self, values: Mapping[str, Any]) -> _Coded:
        """Return the columns other than the intercept, their names, and the term of each.

        The first call fixes the levels, centres and knots, so later ones code new patients alike.
        """
        import pandas as pd

        if self._misread:
            raise self._misread
        if not self.columns:
            remedy = "Name one, or leave the covariates out."
            raise InputError(f"The formula {self.text!r} names no column. {remedy}")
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

    def _coded(self, variables: dict[str, Any], n: int) -> _Coded:
        """Have formulaic choose the contrasts and multiply out. It sees none of the user's text."""
        import formulaic
        import pandas as pd

        given: dict[str, Any] = {}
        spellings: dict[str, str] = {}  # Of formulaic's names for each variable and its columns.
        contrasts: dict[str, tuple[str, Any]] = {}
        for index, (code, value) in enumerate(variables.items()):
            key = f"f{index}"
            spellings[key] = name = spelled(code, self.columns)
            # As in R a boolean is a factor, so that smoker:age has a slope for non-smokers too.
            boolean = not isinstance(value, Factor) and value.dtype == bool and value.shape[1] == 1
            if boolean:
                value = Factor(value[:, 0].astype(int), [False, True])
            if isinstance(value, Factor):
                positions = range(len(value.levels))
                given[key] = pd.Series(pd.Categorical.from_codes(value.codes, positions))
                for position, level in enumerate(value.levels):
                    spellings[f"{key}[{position}]"] = f"{name}[{level}]"
                    spellings[f"{key}[T.{position}]"] = name if boolean else f"{name}[T.{level}]"
                    contrasts |= {} if boolean else {f"{key}[T.{position}]": (key, level)}
            elif value.shape[1] > 1 or code.startswith(("poly(", "bs(")):
                given[key] = dict(enumerate(value.astype(float).T, 1))
                spellings |= {f"{key}[{place}]": f"{name}[{place}]" for place in given[key]}
            else:
                given[key] = value[:, 0].astype(float)

        def named(label: str) -> str:
            return ":".join(spellings[part] for part in label.split(":"))

        keys = dict(zip(variables, given, strict=True))
        text = " + ".join(":".join(keys[code] for code in term) for term in self._terms)
        rows = pd.DataFrame(index=range(n))
        with np.errstate(all="ignore"):
            built = formulaic.model_matrix(text, rows, context=given, na_action="ignore")
        spec, indicators = built.model_spec, {}
        for label in spec.column_names:
            *others, last = label.split(":")
            if last in contrasts and not contrasts.keys() & others:
                key, level = contrasts[last]
                name = re.sub(r"^C\((.+)\)$", r"\1", named(":".join([*others, key])))
                indicators[named(label)] = f"{name} = {level}"
        self.indicators = indicators
        terms = [str(term) for term, indices in spec.term_indices.items() for _ in indices]
        names = tuple(map(named, spec.column_names[1:]))
        return np.array(built, float)[:, 1:], names, tuple(map(named, terms[1:]))


class _Token(NamedTuple):
    kind: str
    text: str


class _Parser:
    """Expands a formula to `terms`. Columns get aliases, so no name is ever read as code.

    `squared` holds the variables that were multiplied by themselves. That adds nothing to a
    factor, and would lose the square of a number. `misread` is the error for a minus that removes
    nothing. It waits for the matrix, since a caller that takes only sums has better advice.
    """

    def __init__(self, text: str, columns: list[str]) -> None:
        self._text, self._columns = text, columns
        self.squared: list[str] = []
        self.misread: InputError | None = None
        self._tokens, self._at = self._scan(text.strip()), 0
        texts = [token.text for token in self._tokens]
        if texts.count("(") != texts.count(")"):
            raise self._refusal("its brackets do not pair up. Close each one that is opened")
        terms = self._sum([()]) if self._tokens else []
        if self._next().text:
            raise self._misplaced()
        self.terms = [term for term in terms if term]
        if columns and not self.terms and not self.misread:
            raise self._refusal("it removes every term. Leave the covariates out instead")

    def _scan(self, text: str) -> list[_Token]:
        tokens, position = [], 0
        while position < len(text):
            token = _TOKEN.match(text, position)
            if token is None or token["function"] not in (None, *FUNCTIONS):
                rest = text[position:].strip()[:20]
                advice = _INSTEAD.get(token["function"], _GRAMMAR) if token else _GRAMMAR
                raise InputError(f"The formula {text!r} cannot be read at {rest!r}. {advice}")
            kind = str(token.lastgroup)
            piece, position = token[kind], token.end()
            if kind in ("quoted", "name"):
                kind, piece = "name", _alias(piece, self._columns)
            elif kind == "label":
                piece = repr(piece[1:-1])
            elif kind == "number":
                piece = re.sub(r"^0+(?=\d)", "", piece)
            tokens.append(_Token(kind, "**" if piece == "^" else piece))
        return tokens

    def _sum(self, terms: list[Term]) -> list[Term]:
        start = first = self._at
        while self._at == start or self._next().text in ("+", "-"):
            removing = False
            while sign := self._take("+", "-"):
                removing ^= sign == "-"
            previous, first, part = first, self._at, self._product()
            if _is_number(part) and part != [()]:
                if part == [("0",)]:
                    raise self._refusal("0 removes the intercept. Leave it in")
                raise self._not_a_term(self._since(previous))
            if not removing:
                terms = _unique([*terms, *part])
                continue
            if () in part:
                raise self._refusal("it removes the intercept. Leave it in")
            removed = set(map(frozenset, part))
            if not removed & set(map(frozenset, terms)):
                self.misread = self.misread or self._refusal(
                    f"a minus removes a term, and {self._since(first)} is not among those before "
                    f"it. To subtract, write I({self._since(previous)}). A name with a hyphen goes "
                    "in `backticks`"
                )
            terms = [term for term in terms if frozenset(term) not in removed]
        return terms

    def _product(self) -> list[Term]:
        return self._chain(self._interaction, "*", "/")

    def _interaction(self) -> list[Term]:
        return self._chain(self._power, ":")

    def _chain(self, operand: Callable[[], list[Term]], *operators: str) -> list[Term]:
        start, left = self._at, operand()
        while operator := self._take(*operators):
            right = operand()
            if _is_number(left) or _is_number(right):
                raise self._not_a_term(self._since(start).replace(":", "*"))
            # Between two sums, as in (a + b) * (a + c), only interactions can be meant.
            if 1 in (len(left), len(right)):
                self.squared += [v for v in _variables(left) if v in _variables(right)]
            crossed = _crossed([_variables(left)] if operator == "/" else left, right)
            left = _unique([*{"*": left + right, "/": left, ":": []}[operator], *crossed])
        return left

    def _power(self) -> list[Term]:
        start, terms = self._at, self._atom()
        if not self._take("**"):
            return terms
        base, power = self._since(start, -1), self._next()
        self._at += 1
        order = int(power.text) if power.text.isdecimal() else 0
        crossed = functools.reduce(_crossed, [terms] * (min(order, len(terms)) - 1), terms)
        if not order or (order > 1 and len(crossed) == len(terms)):
            raise self._refusal(
                "outside a function a power asks for interactions, as in (age + sex)^2, and this "
                f"one adds none. To raise numbers to a power, write "
                f"I({base}^{power.text if power.kind == 'number' else 2})"
            )
        return crossed

    def _atom(self) -> list[Term]:
        kind, text = self._next()
        if kind == "function":
            return [(self._call(),)]
        if kind not in ("name", "number") and text != "(":
            raise self._misplaced()
        self._at += 1
        if text != "(":
            return [()] if text == "1" else [(text,)]
        terms = self._sum([])
        if not self._take(")"):
            raise self._misplaced()
        return terms

    def _call(self) -> str:
        start, depth = self._at, 1
        self._at += 2
        while depth and self._next().text:
            depth += {"(": 1, ")": -1}.get(self._next().text, 0)
            self._at += 1
        code = " ".join(token.text for token in self._tokens[start : self._at])
        try:
            # Python's parser gives the arithmetic its precedence. Nothing is ever run by Python.
            return ast.unparse(ast.parse(code))
        except (SyntaxError, ValueError, RecursionError):
            raise self._refusal(
                f"{self._since(start)} is not arithmetic. Within a function, join columns and "
                "numbers by + - * / ^ or a comparison, as in I(age * weight)"
            ) from None

    def _next(self) -> _Token:
        return self._tokens[self._at] if self._at < len(self._tokens) else _Token("end", "")

    def _take(self, *texts: str) -> str | None:
        if (text := self._next().text) not in texts:
            return None
        self._at += 1
        return text

    def _since(self, start: int, short: int = 0) -> str:
        code = " ".join(token.text for token in self._tokens[start : self._at + short])
        return typed(re.sub(r"(?<=[\w(]) (?=\()|(?<=\() | (?=[),])", "", code), self._columns)

    def _misplaced(self) -> InputError:
        kind, text = self._next()
        if kind == "comparison":
            return self._refusal("a comparison goes inside I(), as in I(age > 50)")
        found = f"{typed(text, self._columns)!r} is out of place" if text else "it ends too soon"
        return self._refusal(
            f"{found}. Join terms with +, as in age + C(site), and put a name that holds spaces "
            "or signs in `backticks`"
        )

    def _not_a_term(self, example: str) -> InputError:
        return self._refusal(f"a number is not a term. Arithmetic goes in I(), as in I({example})")

    def _refusal(self, reason: str) -> InputError:
        return InputError(f"The formula {self._text!r} cannot be used: {reason}.")


def _alias(name: str, columns: list[str]) -> str:
    """Return what stands for a column in a variable's text, and add it to `columns`."""
    if name not in columns:
        columns.append(name)
    return f"_v{columns.index(name)}_"


def _is_number(terms: list[Term]) -> bool:
    return len(terms) == 1 and all(variable[0] in "0123456789." for variable in terms[0])


def _variables(terms: Iterable[Term]) -> Term:
    return tuple(dict.fromkeys(variable for term in terms for variable in term))


def _crossed(left: list[Term], right: list[Term]) -> list[Term]:
    return _unique(_variables([first, second]) for first in left for second in right)


def _unique(terms: Iterable[Term]) -> list[Term]:
    found: dict[frozenset[str], Term] = {}
    for term in terms:
        found.setdefault(frozenset(term), term)
    return list(found.values())
