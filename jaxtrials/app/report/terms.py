"""A formula's terms and columns in words, such as "site = MN" for the column C(site)[T.MN]."""

import ast
from collections.abc import Callable, Sequence

from jaxtrials.data import Source
from jaxtrials.data.formula_parser import Parser, Term
from jaxtrials.data.formula_values import with_column_names

_FUNCTIONS = {
    "bs": "a spline in {}",
    "center": "centred {}",
    "exp": "the exponential of {}",
    "log": "the log of {}",
    "log10": "the base-10 log of {}",
    "log1p": "the log of 1 plus {}",
    "log2": "the base-2 log of {}",
    "poly": "a polynomial in {}",
    "scale": "rescaled {}",
    "sqrt": "the square root of {}",
}
_POWERS = {2: "squared", 3: "cubed"}


def in_words(source: Source, label: Callable[[str], str]) -> dict[str, str]:
    """Return the words for each of a source's `terms` and `covariates`.

    Where two of them would read alike, they keep the formula's spelling.
    """
    if source.formula is None or set(source.terms) <= set(source.formula.columns):
        variables_of = {term: {term: label(term)} for term in source.terms}
    else:
        variables_of = _variables_of_terms(source.formula.text, label)

    words = {}
    for column, term in zip(source.covariates, source.terms, strict=False):
        variables = variables_of.get(term, {term: term})
        words[term] = " by ".join(variables.values())
        words[column] = " by ".join(_parts_of_column(column, variables))

    spoken = list(words.values())
    return {name: text if spoken.count(text) == 1 else name for name, text in words.items()}


def _variables_of_terms(text: str, label: Callable[[str], str]) -> dict[str, dict[str, str]]:
    """Return, by each term's name, the name of each of its variables with the words for it."""
    columns: list[str] = []
    terms: list[Term] = Parser(text, columns).terms
    labels = [label(column) for column in columns]

    variables_of = {}
    for codes in terms:
        variables = {with_column_names(code, columns): _variable(code, labels) for code in codes}
        variables_of[":".join(variables)] = variables
    return variables_of


def _variable(code: str, labels: Sequence[str]) -> str:
    """Put a variable into words. Its code has aliases for the columns, and none of their text."""
    return with_column_names(_expression(ast.parse(code, mode="eval").body), labels)


def _expression(node: ast.expr) -> str:
    match node:
        case (
            ast.Call(func=ast.Name(id="log"), args=[value, base])
            | ast.Call(func=ast.Name(id="log"), args=[value], keywords=[ast.keyword(value=base)])
        ):
            return f"the base-{ast.unparse(base)} log of {_argument(value)}"
        case ast.Call(func=ast.Name(id="C" | "I"), args=[value]):
            return _expression(value)
        case ast.Call(func=ast.Name(id=function), args=[value, *_]) if function in _FUNCTIONS:
            return _FUNCTIONS[function].format(_argument(value))
        case ast.BinOp(left=value, op=ast.Pow(), right=ast.Constant(value=int(power))):
            return f"{_argument(value)} {_POWERS.get(power, f'to the power {power}')}"
    return ast.unparse(node)


def _argument(node: ast.expr) -> str:
    """Return an expression within another, in brackets unless it is a single column."""
    words = _expression(node)
    return words if isinstance(node, ast.Name) else f"({words})"


def _parts_of_column(column: str, variables: dict[str, str]) -> list[str]:
    """Return the words for each variable of a column, with any level or part of a basis."""
    names = list(variables)
    parts = []
    rest = column.removeprefix(names[0])
    for name, following in zip(names, [*names[1:], None], strict=True):
        if following is None:
            brackets = rest
        else:
            brackets, _, rest = rest.partition(f":{following}")

        level = brackets[1:-1].removeprefix("T.")
        if not brackets:
            parts.append(variables[name])
        elif name.startswith(("bs(", "poly(")):
            parts.append(f"{variables[name]}, part {level}")
        else:
            parts.append(f"{variables[name]} = {level}")
    return parts
