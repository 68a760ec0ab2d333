"""The value of a variable in a formula: a column, or functions and arithmetic of columns."""

import ast
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxtrials.data.cells import normalised
from jaxtrials.data.errors import InputError, listing

NAME = r"[^\W\d][\w.]*"


class Signature(NamedTuple):
    """The settings that a function takes after its first argument, and examples of its `usage`."""

    usage: str
    by_position: tuple[str, ...] = ()
    by_name: tuple[str, ...] = ()


FUNCTIONS = {
    "C": Signature(usage="C({x}), or C(a):C(b) for two factors"),
    "I": Signature(usage="I({x}), or I(a) + I(b) for two terms"),
    "bs": Signature(
        usage="bs({x}, df=4) or bs({x}, df=4, degree=2)",
        by_position=("df",),
        by_name=("df", "degree"),
    ),
    "center": Signature(usage="center({x}), or scale({x}, 50, 1) to centre on 50"),
    "poly": Signature(
        usage="poly({x}, 2), one term for each column", by_position=("degree",), by_name=("degree",)
    ),
    "scale": Signature(
        usage="scale({x}), or scale({x}, 50, 10) for tens from 50", by_position=("center", "scale")
    ),
    "log": Signature(
        usage="log({x}), or log({x}, 2) for another base", by_position=("base",), by_name=("base",)
    ),
    "log1p": Signature(usage="log1p({x})"),
    "log2": Signature(usage="log2({x})"),
    "log10": Signature(usage="log10({x})"),
    "exp": Signature(usage="exp({x})"),
    "sqrt": Signature(usage="sqrt({x})"),
}
_NUMPY_FUNCTIONS = ("log", "log1p", "log2", "log10", "exp", "sqrt")
_OPERATORS: dict[type, np.ufunc] = {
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

    codes: np.ndarray
    levels: list[Any]


# What a part of a formula works out to. An array of numbers or booleans is (patients, columns).
_Value = Factor | np.ndarray | float | str


def with_column_names(code: str, columns: Sequence[str]) -> str:
    """Put the columns' names back for their aliases."""
    return re.sub(r"\b_v(\d+)_\b", lambda alias: str(columns[int(alias[1])]), code)


def as_typed(code: str, columns: Sequence[str]) -> str:
    """Return a part of a formula as it would be typed, for a message."""
    names = [name if re.fullmatch(NAME, str(name)) else f"`{name}`" for name in columns]
    return with_column_names(code, names)


class Evaluator:
    """Works out variables for one set of patients.

    `learned` keeps the levels, centres and knots of the first patients for all later ones.
    `undefined` marks the patients who had a NaN at a step that would hide it, such as a comparison.
    """

    def __init__(self, text: str, values: Mapping[str, Any], learned: dict[str, Any]) -> None:
        self._text = text
        self._values = values
        self._learned = learned
        self._columns = list(values)

        n_patients = len(values[self._columns[0]])
        self.undefined = np.zeros(n_patients, bool)

    def variable(self, code: str) -> Factor | np.ndarray:
        """Return a variable's value. A constant, or a factor of one level, is refused."""
        node = ast.parse(code, mode="eval").body
        with np.errstate(all="ignore"):
            value = self._value(node)

        if not isinstance(value, Factor | np.ndarray):
            raise self._refusal(node, "names no column. Leave it out")
        if isinstance(value, Factor) and len(value.levels) < 2 and not self.undefined.any():
            inner = node.args[0] if isinstance(node, ast.Call) else node
            raise self._refusal(inner, f"is constant ({value.levels[0]!r}). Leave it out")
        return value

    def _value(self, node: ast.expr) -> _Value:
        match node:
            case ast.Constant(str(label)):
                return label
            case ast.Constant(int() | float() as number):
                return float(str(number))
            case ast.Name(alias):
                index = int(alias.removeprefix("_v").removesuffix("_"))
                return self._column(node, self._values[self._columns[index]])
            case ast.UnaryOp(operator, operand):
                function = _OPERATORS[type(operator)]
                return _array_or_float(function(self._numbers(operand)))
            case ast.BinOp(left, operator, right):
                return self._apply(node, operator, self._numbers(left), self._numbers(right))
            case ast.Compare(left, [comparison], [right]):
                return self._compare(node, comparison, left, right)
            case ast.Compare():
                raise self._refusal(node, "chains comparisons. Write I((40 < age) * (age < 60))")
            case ast.Call(ast.Name(name)) if name in FUNCTIONS:
                return self._call(node, name)
        raise self._refusal(node, "is not arithmetic. Join its parts by + - * / or ^")

    def _column(self, node: ast.expr, values: Any) -> Factor | np.ndarray:
        import pandas as pd

        if isinstance(values, pd.Categorical) or np.asarray(values).dtype.kind not in "biuf":
            return self._factor(node, values)

        # New patients' booleans arrive as numbers.
        column = np.asarray(values)[:, None]
        is_boolean = self._learned.setdefault(
            f"{ast.unparse(node)} is boolean", column.dtype == bool
        )
        if not is_boolean:
            return column
        if not np.isin(column, (0, 1)).all():
            raise self._refusal(node, "was true or false in the trial. Give 1 or 0")
        return column.astype(bool)

    def _factor(self, node: ast.expr, values: Any) -> Factor:
        """Return values as a factor, with the levels that the first patients had."""
        import pandas as pd

        categorical = pd.Categorical(values).remove_unused_categories()
        present = categorical.categories.tolist()
        levels = self._learned.setdefault(ast.unparse(node), present)

        unknown = [level for level in present if level not in levels]
        if unknown:
            raise self._refusal(
                node,
                f"has the level {unknown[0]!r}, which the trial did not. Use {listing(levels)}",
            )

        # A missing value has the code -1, and so takes the 0 that is appended.
        self.undefined |= categorical.codes < 0
        positions = np.array([levels.index(level) for level in present] + [0])
        return Factor(codes=positions[categorical.codes], levels=levels)

    def _numbers(self, node: ast.expr) -> np.ndarray | float:
        """Return a value in double precision, so that true + true is 2 and nothing overflows."""
        value = self._value(node)
        if isinstance(value, str):
            raise self._refusal(node, "is a label. A column's name goes in `backticks`")
        if isinstance(value, Factor):
            raise self._not_numbers(node, value)
        return value.astype(float) if isinstance(value, np.ndarray) else value

    def _apply(
        self, node: ast.expr, operator: ast.AST, left: np.ndarray | float, right: np.ndarray | float
    ) -> np.ndarray | float:
        widths = {np.shape(side)[1] for side in (left, right) if np.ndim(side)}
        if len(widths - {1}) > 1:
            raise self._refusal(node, "joins unequal numbers of columns. Write them as two terms")
        function = _OPERATORS[type(operator)]
        return _array_or_float(function(left, right))

    def _compare(
        self, node: ast.expr, operator: ast.cmpop, left_node: ast.expr, right_node: ast.expr
    ) -> np.ndarray | float:
        left = self._value(left_node)
        right = self._value(right_node)

        if isinstance(left, Factor):
            return self._compare_factor(left_node, operator, left, right)
        if isinstance(right, Factor):
            return self._compare_factor(right_node, operator, right, left)
        if isinstance(left, str) or isinstance(right, str):
            raise self._refusal(
                node, "compares numbers with a label. Compare with a number; yes is 1 and no is 0"
            )

        for side in (left, right):
            self.undefined |= np.isnan(np.atleast_2d(side)).any(axis=1)
        return self._apply(node, operator, left, right)

    def _compare_factor(
        self, node: ast.expr, operator: ast.cmpop, factor: Factor, other: _Value
    ) -> np.ndarray:
        """Return where the factor at `node` equals, or differs from, a level or another factor."""
        if isinstance(other, np.ndarray) or not isinstance(operator, ast.Eq | ast.NotEq):
            raise self._not_numbers(node, factor)

        if isinstance(other, Factor):
            is_equal = _normalised_labels(factor) == _normalised_labels(other)
        else:
            is_equal = np.isin(factor.codes, self._positions(node, factor.levels, other))
        holds = is_equal if isinstance(operator, ast.Eq) else ~is_equal
        return holds[:, None]

    def _positions(self, node: ast.expr, levels: list[Any], label: str | float) -> list[int]:
        """Return the levels that equal a label, or else those that do but for case and spaces."""
        exact = [position for position, level in enumerate(levels) if level == label]
        if exact:
            return exact

        spellings = {normalised(label), normalised(label).removesuffix(".0")}
        alike = [
            position for position, level in enumerate(levels) if normalised(level) in spellings
        ]
        if alike:
            return alike

        shown = label if isinstance(label, str) else f"{label:g}"
        raise self._refusal(
            node, f"has no level {shown!r}. Choose from {listing(map(repr, levels), 12)}"
        )

    def _call(self, node: ast.Call, name: str) -> _Value:
        settings = self._settings(node, name)
        argument = node.args[0]

        if name == "I":
            return self._value(argument)
        if name == "C":
            value = self._value(argument)
            if not isinstance(value, np.ndarray):
                return value
            return self._factor(node, self._one_column(node, value))

        x = self._numbers(argument)
        if "base" in settings:
            return self._logarithm(node, x, settings["base"])
        if name in _NUMPY_FUNCTIONS:
            return _array_or_float(getattr(np, name)(x))
        if not isinstance(x, np.ndarray):
            raise self._refusal(node, "names no column. Leave it out")
        return self._learned_transform(node, name, x, settings)

    def _settings(self, node: ast.Call, name: str) -> dict[str, float]:
        """Return the numbers that a call gives after its first argument, by name."""
        signature = FUNCTIONS[name]
        given = dict(zip(signature.by_position, node.args[1:], strict=False))
        for keyword in node.keywords:
            if keyword.arg in signature.by_name:
                given[keyword.arg] = keyword.value

        values = {key: self._value(value) for key, value in given.items()}
        settings = {key: value for key, value in values.items() if isinstance(value, float)}

        # Any that are unknown, repeated or not numbers have been left out.
        n_written = len(node.args) - 1 + len(node.keywords)
        if not node.args or len(settings) != n_written:
            x = as_typed(ast.unparse(node.args[0]), self._columns) if node.args else "age"
            usage = signature.usage.format(x=x)
            raise self._refusal(node, f"has the wrong arguments. Write {usage}")
        return settings

    def _logarithm(self, node: ast.Call, x: np.ndarray | float, base: float) -> np.ndarray | float:
        if base <= 0 or base == 1:
            raise self._refusal(node, "has no such base. Give a positive one other than 1")
        return _array_or_float(np.log(x) / np.log(base))

    def _learned_transform(
        self, node: ast.Call, name: str, x: np.ndarray, settings: dict[str, float]
    ) -> np.ndarray:
        """Apply center, scale, poly or bs, each of which learns a state from the first patients."""
        is_usable = np.isfinite(x).all(axis=1)
        if not is_usable.all():
            # One such patient would spoil the centre or the knots, and be lost among the rest.
            self.undefined |= ~is_usable
            return np.where(is_usable[:, None], x, np.nan)

        state = self._learned.setdefault(ast.unparse(node), {})
        if name == "poly":
            return self._polynomial(node, self._one_column(node, x), settings, state)
        if name == "bs":
            return self._spline(node, self._one_column(node, x), settings, state)

        if "center" not in state:
            state["center"] = settings.get("center", x.mean(axis=0))
        centred = x - state["center"]
        if name == "center":
            return centred

        if "scale" not in state:
            sd = np.sqrt((centred**2).sum(axis=0) / (len(centred) - 1))
            state["scale"] = settings.get("scale", sd)
            if not np.ptp(centred, axis=0).all():
                raise self._refusal(node.args[0], "is constant. Leave it out")
        return centred / state["scale"]

    def _polynomial(
        self, node: ast.Call, x: np.ndarray, settings: dict[str, float], state: dict[str, Any]
    ) -> np.ndarray:
        from formulaic.transforms import poly

        degree = settings.get("degree", 1.0)
        if not (degree.is_integer() and degree >= 1):
            raise self._refusal(node, "needs a whole degree of 1 or more")

        is_learning = not state
        if is_learning and degree >= len(np.unique(x)):
            raise self._too_many_columns(node, x, degree)
        return np.array(poly(x, int(degree), _state=state))

    def _spline(
        self, node: ast.Call, x: np.ndarray, settings: dict[str, float], state: dict[str, Any]
    ) -> np.ndarray:
        from formulaic.transforms import basis_spline

        degree = settings.get("degree", 3.0)
        df = settings.get("df", degree)
        if not (degree.is_integer() and df.is_integer() and 1 <= degree <= df):
            raise self._refusal(
                node,
                "needs a whole degree of 1 or more, and a whole df of at least the degree "
                f"({degree:g})",
            )

        is_learning = not state
        if is_learning and df >= len(np.unique(x)):
            raise self._too_many_columns(node, x, df)
        low, high = state.setdefault("range", (x.min(), x.max()))
        if x.min() < low or x.max() > high:
            raise self._refusal(node, f"was fitted from {low:g} to {high:g}. Give values within it")

        spline = basis_spline(x, df=int(df), degree=int(degree), _state=state)
        basis = np.column_stack(list(spline.values()))
        if is_learning and np.linalg.matrix_rank(basis - basis.mean(axis=0)) < df:
            raise self._too_many_columns(node, x, df)
        return basis

    def _too_many_columns(self, node: ast.Call, x: np.ndarray, n_columns: float) -> InputError:
        return self._refusal(
            node,
            f"asks for {n_columns:g} columns, more than its {len(np.unique(x))} distinct values "
            "can support. Ask for fewer, or make it a factor with C()",
        )

    def _one_column(self, node: ast.Call, value: np.ndarray) -> np.ndarray:
        if value.shape[1] > 1:
            raise self._refusal(node, "takes one column and is given several. Use the inner term")
        return value[:, 0]

    def _not_numbers(self, node: ast.expr, factor: Factor) -> InputError:
        name = as_typed(ast.unparse(node), self._columns)
        return self._refusal(
            node,
            f"holds labels ({listing(map(repr, factor.levels))}), not numbers. Use it as a term, "
            f"as in age:{name}, or pick a level with I({name} == {str(factor.levels[0])!r})",
        )

    def _refusal(self, node: ast.expr, reason: str) -> InputError:
        part = as_typed(ast.unparse(node), self._columns)
        return InputError(f"The formula {self._text!r} cannot be used: {part} {reason}.")


def _normalised_labels(factor: Factor) -> np.ndarray:
    """Return each patient's level as text, without its letter case and stray spaces."""
    return np.array([normalised(level) for level in factor.levels])[factor.codes]


def _array_or_float(value: Any) -> np.ndarray | float:
    # A Python float is compared with a single-precision column in that precision, as typed.
    return value if np.ndim(value) else float(value)
