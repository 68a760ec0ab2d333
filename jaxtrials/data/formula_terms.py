"""Reading a formula's text into terms, with the operators of R's formulas."""

import ast
import functools
import re
from collections.abc import Callable, Iterable
from typing import NamedTuple

from jaxtrials.data.errors import InputError
from jaxtrials.data.formula_values import FUNCTIONS, NAME, typed

# A term is a product of variables, each the text of a column or a call. The intercept has none.
Term = tuple[str, ...]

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


class _Token(NamedTuple):
    kind: str
    text: str


class Parser:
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
        self._require_brackets_paired()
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
                raise InputError(
                    f"The formula {text!r} cannot be read at {text[position:].strip()[:20]!r}. "
                    + _INSTEAD.get(
                        token["function"] if token else "",
                        "A formula has column names (in `backticks` if they hold spaces or signs), "
                        f"numbers, + - * / : ^, comparisons and {', '.join(FUNCTIONS)}. "
                        "Leave out the outcome and the ~.",
                    )
                )
            kind = str(token.lastgroup)
            piece, position = token[kind], token.end()
            if kind in ("quoted", "name"):
                kind, piece = "name", alias(piece, self._columns)
            elif kind == "label":
                piece = repr(piece[1:-1])
            elif kind == "number":
                piece = re.sub(r"^0+(?=\d)", "", piece)
            tokens.append(_Token(kind, "**" if piece == "^" else piece))
        return tokens

    def _require_brackets_paired(self) -> None:
        texts = [token.text for token in self._tokens]
        if texts.count("(") != texts.count(")"):
            raise self._refusal("its brackets do not pair up. Close each one that is opened")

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


def alias(name: str, columns: list[str]) -> str:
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
