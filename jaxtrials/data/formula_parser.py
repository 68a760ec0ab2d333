"""Expanding the text of a formula to its terms.

Each column gets an alias, such as `_v0_`, so that no name is ever read as code. A variable is a
column or a call, and its "code" is its text with those aliases: `log(_v0_)`.
"""

import ast
import re
from collections.abc import Callable, Iterable
from typing import NamedTuple

from jaxtrials.data.errors import InputError
from jaxtrials.data.formula_values import FUNCTIONS, NAME, as_typed

# A term is a product of variables, each given by its code. The intercept has none.
Term = tuple[str, ...]
_INTERCEPT: Term = ()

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


class _Token(NamedTuple):
    kind: str  # A group of `_TOKEN`, or "end".
    text: str


class Parser:
    """A recursive-descent parser: a sum of products of interactions of powers of atoms.

    It appends each column that it meets to `columns`.

    Attributes:
        terms: The formula's terms, without the intercept.
        squared: The variables that were multiplied by themselves. That adds nothing to a factor,
            and would lose the square of a number.
        deferred_error: The error for a minus that removes nothing. It is raised only when the
            matrix is made, since a caller that takes only sums has better advice.
    """

    def __init__(self, text: str, columns: list[str]) -> None:
        self._text = text
        self._columns = columns
        self._tokens = self._scan(text.strip())
        self._position = 0
        self.squared: list[str] = []
        self.deferred_error: InputError | None = None

        texts = [token.text for token in self._tokens]
        if texts.count("(") != texts.count(")"):
            raise self._refusal("its brackets do not pair up. Close each one that is opened")

        terms = self._sum([_INTERCEPT]) if self._tokens else []
        if self._peek().text:
            raise self._misplaced()

        self.terms = [term for term in terms if term != _INTERCEPT]
        if columns and not self.terms and not self.deferred_error:
            raise self._refusal("it removes every term. Leave the covariates out instead")

    def _scan(self, text: str) -> list[_Token]:
        tokens = []
        position = 0
        while position < len(text):
            match = _TOKEN.match(text, position)
            if match is None or match["function"] not in (None, *FUNCTIONS):
                rest = text[position:].strip()[:20]
                advice = _INSTEAD.get(match["function"], _GRAMMAR) if match else _GRAMMAR
                raise InputError(f"The formula {text!r} cannot be read at {rest!r}. {advice}")

            kind = str(match.lastgroup)
            tokens.append(self._token(kind, match[kind]))
            position = match.end()
        return tokens

    def _token(self, kind: str, text: str) -> _Token:
        """Return a token, spelled as Python's parser will need it within a call."""
        if kind in ("quoted", "name"):
            return _Token(kind="name", text=alias(text, self._columns))
        if kind == "label":
            text = repr(text[1:-1])
        elif kind == "number":
            text = re.sub(r"^0+(?=\d)", "", text)
        elif text == "^":
            text = "**"
        return _Token(kind=kind, text=text)

    def _sum(self, terms: list[Term]) -> list[Term]:
        """Add to `terms`, and remove from them, the products that follow."""
        previous_start = self._position
        while True:
            is_removal = self._take_signs()
            start = self._position
            product = self._product()
            self._require_term(product, previous_start)

            if is_removal:
                terms = self._without(terms, product, start=start, previous_start=previous_start)
            else:
                terms = _unique([*terms, *product])

            if self._peek().text not in ("+", "-"):
                return terms
            previous_start = start

    def _take_signs(self) -> bool:
        """Pass over any plus and minus signs, and return whether they amount to a minus."""
        n_minus = 0
        while self._peek().text in ("+", "-"):
            if self._take("+", "-") == "-":
                n_minus += 1
        return n_minus % 2 == 1

    def _require_term(self, product: list[Term], previous_start: int) -> None:
        """Refuse a number in a sum, but for 1, the intercept."""
        if product == [("0",)]:
            raise self._refusal("0 removes the intercept. Leave it in")
        if _is_number(product) and product != [_INTERCEPT]:
            raise self._not_a_term(self._text_since(previous_start))

    def _without(
        self, terms: list[Term], removed: list[Term], *, start: int, previous_start: int
    ) -> list[Term]:
        """Return `terms` less those `removed`, whose text begins at the token `start`."""
        if _INTERCEPT in removed:
            raise self._refusal("it removes the intercept. Leave it in")

        unwanted = {frozenset(term) for term in removed}
        remaining = [term for term in terms if frozenset(term) not in unwanted]
        if len(remaining) == len(terms) and not self.deferred_error:
            self.deferred_error = self._refusal(
                f"a minus removes a term, and {self._text_since(start)} is not among those before "
                f"it. To subtract, write I({self._text_since(previous_start)}). A name with a "
                "hyphen goes in `backticks`"
            )
        return remaining

    def _product(self) -> list[Term]:
        return self._chain(self._interaction, "*", "/")

    def _interaction(self) -> list[Term]:
        return self._chain(self._power, ":")

    def _chain(self, operand: Callable[[], list[Term]], *operators: str) -> list[Term]:
        """Parse operands that are joined by any of `operators`, from left to right."""
        start = self._position
        left = operand()
        while operator := self._take(*operators):
            right = operand()
            if _is_number(left) or _is_number(right):
                raise self._not_a_term(self._text_since(start).replace(":", "*"))

            # Between two sums, as in (a + b) * (a + c), only interactions can be meant.
            if len(left) == 1 or len(right) == 1:
                on_right = variables_of(right)
                self.squared += [
                    variable for variable in variables_of(left) if variable in on_right
                ]
            left = _joined(left, operator, right)
        return left

    def _power(self) -> list[Term]:
        start = self._position
        terms = self._atom()
        if self._peek().text != "**":
            return terms

        base = self._text_since(start)
        self._position += 1
        exponent = self._peek()
        self._position += 1
        order = int(exponent.text) if exponent.text.isdecimal() else 0

        interactions = terms
        for _ in range(min(order, len(terms)) - 1):
            interactions = _crossed(interactions, terms)

        adds_nothing = order > 1 and len(interactions) == len(terms)
        if order == 0 or adds_nothing:
            power = exponent.text if exponent.kind == "number" else 2
            raise self._refusal(
                "outside a function a power asks for interactions, as in (age + sex)^2, and this "
                f"one adds none. To raise numbers to a power, write I({base}^{power})"
            )
        return interactions

    def _atom(self) -> list[Term]:
        """Parse a call, a column, a number, or a sum in brackets."""
        token = self._peek()
        if token.kind == "function":
            return [(self._call(),)]

        if token.kind in ("name", "number"):
            self._position += 1
            return [_INTERCEPT] if token.text == "1" else [(token.text,)]

        if not self._take("("):
            raise self._misplaced()
        terms = self._sum([])
        if not self._take(")"):
            raise self._misplaced()
        return terms

    def _call(self) -> str:
        """Pass over a function and its arguments, and return their code."""
        start = self._position
        self._position += 2  # The function's name and its opening bracket.
        depth = 1
        while depth and self._peek().text:
            depth += {"(": 1, ")": -1}.get(self._peek().text, 0)
            self._position += 1

        try:
            # Python's parser gives the arithmetic its precedence. Nothing is ever run by Python.
            return ast.unparse(ast.parse(self._code_since(start)))
        except (SyntaxError, ValueError, RecursionError):
            raise self._refusal(
                f"{self._text_since(start)} is not arithmetic. Within a function, join columns and "
                "numbers by + - * / ^ or a comparison, as in I(age * weight)"
            ) from None

    def _peek(self) -> _Token:
        """Return the next token, without passing over it."""
        if self._position < len(self._tokens):
            return self._tokens[self._position]
        return _Token(kind="end", text="")

    def _take(self, *texts: str) -> str | None:
        """Pass over the next token and return its text, if it is one of these."""
        text = self._peek().text
        if text not in texts:
            return None
        self._position += 1
        return text

    def _code_since(self, start: int) -> str:
        return " ".join(token.text for token in self._tokens[start : self._position])

    def _text_since(self, start: int) -> str:
        """Return the tokens from `start` to here as they would be typed, for a message."""
        without_bracket_spaces = re.sub(
            r"(?<=[\w(]) (?=\()|(?<=\() | (?=[),])", "", self._code_since(start)
        )
        return as_typed(without_bracket_spaces, self._columns)

    def _misplaced(self) -> InputError:
        kind, text = self._peek()
        if kind == "comparison":
            return self._refusal("a comparison goes inside I(), as in I(age > 50)")
        problem = (
            f"{as_typed(text, self._columns)!r} is out of place" if text else "it ends too soon"
        )
        return self._refusal(
            f"{problem}. Join terms with +, as in age + C(site), and put a name that holds spaces "
            "or signs in `backticks`"
        )

    def _not_a_term(self, example: str) -> InputError:
        return self._refusal(f"a number is not a term. Arithmetic goes in I(), as in I({example})")

    def _refusal(self, reason: str) -> InputError:
        return InputError(f"The formula {self._text!r} cannot be used: {reason}.")


def alias(name: str, columns: list[str]) -> str:
    """Return what stands for a column in a variable's code, and add it to `columns`."""
    if name not in columns:
        columns.append(name)
    return f"_v{columns.index(name)}_"


def variables_of(terms: Iterable[Term]) -> Term:
    """Return each variable of these terms once, in order of appearance."""
    return tuple(dict.fromkeys(variable for term in terms for variable in term))


def _is_number(terms: list[Term]) -> bool:
    return len(terms) == 1 and all(variable[0] in "0123456789." for variable in terms[0])


def _joined(left: list[Term], operator: str, right: list[Term]) -> list[Term]:
    """Return the terms of `left * right`, `left / right` or `left : right`, as R expands them."""
    if operator == "*":
        return _unique([*left, *right, *_crossed(left, right)])
    if operator == "/":
        all_of_left = variables_of(left)
        return _unique([*left, *_crossed([all_of_left], right)])
    return _crossed(left, right)


def _crossed(left: list[Term], right: list[Term]) -> list[Term]:
    """Return the interaction of each term on the left with each on the right."""
    return _unique(variables_of([first, second]) for first in left for second in right)


def _unique(terms: Iterable[Term]) -> list[Term]:
    """Return the terms without repeats, counting a:b and b:a as one."""
    by_variables: dict[frozenset[str], Term] = {}
    for term in terms:
        by_variables.setdefault(frozenset(term), term)
    return list(by_variables.values())
