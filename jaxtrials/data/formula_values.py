"""The value of a variable in a formula: a column, or functions and arithmetic of columns."""

import ast
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxtrials.data.arrays import AnyArray
from jaxtrials.data.cells import normalised
from jaxtrials.data.errors import InputError, listing

NAME = r"[^\W\d][\w.]*"
_MATHS = ("log", "log1p", "log2", "log10", "exp", "sqrt")
# Each function's settings by position and by name, and its spellings.
FUNCTIONS: dict[str, tuple[tuple[str, ...], tuple[str, ...], str]] = {
    "C": ((), (), "C({x}), or C(a):C(b) for two factors"),
    "I": ((), (), "I({x}), or I(a) + I(b) for two terms"),
    "bs": (("df",), ("df", "degree"), "bs({x}, df=4) or bs({x}, df=4, degree=2)"),
    "center": ((), (), "center({x}), or scale({x}, 50, 1) to centre on 50"),
    "poly": (("degree",), ("degree",), "poly({x}, 2), one term for each column"),
    "scale": (("center", "scale"), (), "scale({x}), or scale({x}, 50, 10) for tens from 50"),
    **{name: ((), (), name + "({x})") for name in _MATHS},
    "log": (("base",), ("base",), "log({x}), or log({x}, 2) for another base"),
}
_OPERATORS: dict[type, Any] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.UAdd: np.positive,
    ast.USub: np.negative,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}


class Factor(NamedTuple):
    """Each patient's position among the levels."""

    codes: AnyArray
    levels: list[Any]


def spelled(code: str, columns: Sequence[str]) -> str:
    """Put the columns' names back for their aliases."""
    return re.sub(r"\b_v(\d+)_\b", lambda alias: str(columns[int(alias[1])]), code)


def typed(code: str, columns: Sequence[str]) -> str:
    """Return a part of a formula as it would be typed, for a message."""
    names = [name if re.fullmatch(NAME, str(name)) else f"`{name}`" for name in columns]
    return spelled(code, names)


class Evaluator:
    """Works out variables for one set of patients.

    A value is a `Factor`, a constant, or an array (patients, columns) of numbers or booleans.
    `learned` keeps the levels, centres and knots of the first patients for all later ones.
    `undefined` marks those whose value is not a number at a step that would hide it.
    """

    def __init__(self, text: str, values: Mapping[str, Any], learned: dict[str, Any]) -> None:
        self._text, self._values, self._learned = text, values, learned
        self._columns = list(values)
        self.undefined = np.zeros(len(values[self._columns[0]]), bool)

    def variable(self, code: str) -> Any:
        """Return a variable's value, which differs between patients or is refused."""
        node = ast.parse(code, mode="eval").body
        with np.errstate(all="ignore"):
            value = self._value(node)
        if not isinstance(value, Factor | np.ndarray):
            raise self._refusal(node, "names no column. Leave it out")
        if isinstance(value, Factor) and len(value.levels) < 2 and not self.undefined.any():
            inner = node.args[0] if isinstance(node, ast.Call) else node
            raise self._refusal(inner, f"is constant ({value.levels[0]!r}). Leave it out")
        return value

    def _value(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(str(label)):
                return label
            case ast.Constant(int() | float() as number):
                return float(str(number))
            case ast.Name(name):
                return self._column(node, self._values[self._columns[int(name[2:-1])]])
            case ast.UnaryOp(operator, operand):
                return _plain(_OPERATORS[type(operator)](self._numbers(operand)))
            case ast.BinOp(left, operator, right):
                return self._apply(node, operator, self._numbers(left), self._numbers(right))
            case ast.Compare(left, [comparison], [right]):
                return self._compare(node, comparison, left, right)
            case ast.Compare():
                raise self._refusal(node, "chains comparisons. Write I((40 < age) * (age < 60))")
            case ast.Call(ast.Name(name)) if name in FUNCTIONS:
                return self._call(node, name)
        raise self._refusal(node, "is not arithmetic. Join its parts by + - * / or ^")

    def _column(self, node: ast.expr, values: Any) -> Any:
        import pandas as pd

        if isinstance(values, pd.Categorical) or np.asarray(values).dtype.kind not in "biuf":
            return self._factor(node, values)
        values = np.asarray(values)[:, None]
        # New patients' booleans arrive as numbers.
        if self._learned.setdefault(f"{ast.unparse(node)} is boolean", values.dtype == bool):
            if not np.isin(values, (0, 1)).all():
                raise self._refusal(node, "was true or false in the trial. Give 1 or 0")
            return values.astype(bool)
        return values

    def _factor(self, node: ast.expr, values: Any) -> Factor:
        import pandas as pd

        found = pd.Categorical(values).remove_unused_categories()
        levels = self._learned.setdefault(ast.unparse(node), found.categories.tolist())
        if new := [level for level in found.categories.tolist() if level not in levels]:
            raise self._refusal(
                node, f"has the level {new[0]!r}, which the trial did not. Use {listing(levels)}"
            )
        self.undefined |= found.codes < 0
        positions = [*(levels.index(level) for level in found.categories.tolist()), 0]
        return Factor(np.array(positions)[found.codes], levels)

    def _numbers(self, node: ast.expr) -> Any:
        """Return a value in double precision, so that true + true is 2 and nothing overflows."""
        value = self._value(node)
        if isinstance(value, str):
            raise self._refusal(node, "is a label. A column's name goes in `backticks`")
        if isinstance(value, Factor):
            raise self._not_numbers(node, value)
        return value.astype(float) if isinstance(value, np.ndarray) else value

    def _apply(self, node: ast.expr, operator: ast.AST, left: Any, right: Any) -> Any:
        if len({np.shape(side)[1] for side in (left, right) if np.ndim(side)} - {1}) > 1:
            raise self._refusal(node, "joins unequal numbers of columns. Write them as two terms")
        return _plain(_OPERATORS[type(operator)](left, right))

    def _compare(self, node: ast.expr, operator: ast.cmpop, *operands: ast.expr) -> Any:
        sides = [self._value(operand) for operand in operands]
        if not any(isinstance(side, Factor | str) for side in sides):
            for side in sides:
                self.undefined |= np.isnan(np.atleast_2d(side)).any(axis=1)
            return self._apply(node, operator, *sides)
        if not isinstance(sides[0], Factor):
            sides, operands = sides[::-1], operands[::-1]
        factor, other = sides
        if not isinstance(factor, Factor):
            raise self._refusal(
                node, "compares numbers with a label. Compare with a number; yes is 1 and no is 0"
            )
        if isinstance(other, np.ndarray) or not isinstance(operator, ast.Eq | ast.NotEq):
            raise self._not_numbers(operands[0], factor)
        if isinstance(other, Factor):
            first, second = (np.array([*map(normalised, levels)])[codes] for codes, levels in sides)
            same = first == second
        else:
            same = np.isin(factor.codes, self._positions(operands[0], factor.levels, other))
        return (same == isinstance(operator, ast.Eq))[:, None]

    def _positions(self, node: ast.expr, levels: list[Any], label: str | float) -> list[int]:
        exact = [i for i, level in enumerate(levels) if level == label]
        wanted = {normalised(label), normalised(label).removesuffix(".0")}
        if found := exact or [i for i, level in enumerate(levels) if normalised(level) in wanted]:
            return found
        shown = label if isinstance(label, str) else f"{label:g}"
        raise self._refusal(
            node, f"has no level {shown!r}. Choose from {listing(map(repr, levels), 12)}"
        )

    def _call(self, node: ast.Call, name: str) -> Any:
        settings = self._settings(node, name)
        if name == "I":
            return self._value(node.args[0])
        if name == "C":
            value = self._value(node.args[0])
            if not isinstance(value, np.ndarray):
                return value
            return self._factor(node, self._one_column(node, value))
        x = self._numbers(node.args[0])
        if "base" in settings:
            if settings["base"] <= 0 or settings["base"] == 1:
                raise self._refusal(node, "has no such base. Give a positive one other than 1")
            return _plain(np.log(x) / np.log(settings["base"]))
        if name in _MATHS:
            return _plain(getattr(np, name)(x))
        if not np.ndim(x):
            raise self._refusal(node, "names no column. Leave it out")
        usable = np.isfinite(x).all(axis=1)
        if not usable.all():
            # One such patient would spoil the centre or the knots, and be lost among the rest.
            self.undefined |= ~usable
            return np.where(usable[:, None], x, np.nan)
        state = self._learned.setdefault(ast.unparse(node), {})
        if name in ("poly", "bs"):
            return self._basis(node, name, self._one_column(node, x), settings, state)
        x = x - state.setdefault("center", settings.get("center", x.mean(axis=0)))
        if name == "center":
            return x
        if "scale" not in state:
            state["scale"] = settings.get("scale", np.sqrt((x**2).sum(axis=0) / (len(x) - 1)))
            if not np.ptp(x, axis=0).all():
                raise self._refusal(node.args[0], "is constant. Leave it out")
        return x / state["scale"]

    def _settings(self, node: ast.Call, name: str) -> dict[str, float]:
        by_position, by_name, spellings = FUNCTIONS[name]
        given = dict(zip(by_position, node.args[1:], strict=False))
        given |= {str(word.arg): word.value for word in node.keywords if word.arg in by_name}
        settings = {key: self._value(value) for key, value in given.items()}
        if (
            not node.args
            or len(given) != len(node.args) - 1 + len(node.keywords)
            or not all(isinstance(value, float) for value in settings.values())
        ):
            x = typed(ast.unparse(node.args[0]), self._columns) if node.args else "age"
            raise self._refusal(node, f"has the wrong arguments. Write {spellings.format(x=x)}")
        return settings

    def _basis(
        self, node: ast.Call, name: str, x: AnyArray, settings: dict[str, float], state: Any
    ) -> AnyArray:
        from formulaic.transforms import basis_spline, poly

        degree = settings.get("degree", 1.0 if name == "poly" else 3.0)
        width, first = settings.get("df", degree), not state
        if not (degree.is_integer() and width.is_integer() and 1 <= degree <= width):
            rule = "a whole degree of 1 or more"
            rule += f", and a whole df of at least the degree ({degree:g})" if name == "bs" else ""
            raise self._refusal(node, f"needs {rule}")
        too_many = self._refusal(
            node,
            f"asks for {width:g} columns, more than its {len(np.unique(x))} distinct values can "
            "support. Ask for fewer, or make it a factor with C()",
        )
        if first and width >= len(np.unique(x)):
            raise too_many
        if name == "poly":
            return np.array(poly(x, int(degree), _state=state))
        low, high = state.setdefault("range", (x.min(), x.max()))
        if x.min() < low or x.max() > high:
            raise self._refusal(node, f"was fitted from {low:g} to {high:g}. Give values within it")
        spline = basis_spline(x, df=int(width), degree=int(degree), _state=state)
        basis = np.column_stack(list(spline.values()))
        if first and np.linalg.matrix_rank(basis - basis.mean(axis=0)) < width:
            raise too_many
        return basis

    def _one_column(self, node: ast.Call, value: AnyArray) -> AnyArray:
        if value.shape[1] > 1:
            raise self._refusal(node, "takes one column and is given several. Use the inner term")
        return value[:, 0]

    def _not_numbers(self, node: ast.expr, factor: Factor) -> InputError:
        name = typed(ast.unparse(node), self._columns)
        return self._refusal(
            node,
            f"holds labels ({listing(map(repr, factor.levels))}), not numbers. Use it as a term, "
            f"as in age:{name}, or pick a level with I({name} == {str(factor.levels[0])!r})",
        )

    def _refusal(self, node: ast.expr, reason: str) -> InputError:
        part = typed(ast.unparse(node), self._columns)
        return InputError(f"The formula {self._text!r} cannot be used: {part} {reason}.")


def _plain(value: Any) -> Any:
    # A Python float is compared with a single-precision column in that precision, as typed.
    return value if np.ndim(value) else float(value)
