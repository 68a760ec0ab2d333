"""Attributes that a release made public, and that the library itself no longer uses."""

import warnings
from collections.abc import Callable
from typing import Any

# As version 0.2 scored them: the percentage of cuts that a model missed, and of how many trials.
_MISSED = {
    "AuxiliaryRegression": (8, 17),
    "DiscreteCox": (17, 7),
    "LogisticRisk": (20, 5),
    "NaiveChange": (69, 15),
    "NormalDensity": (8, 15),
    "NormalUV": (38, 15),
    "PoissonRate": (50, 2),
    "PoissonUV": (43, 8),
    "TwoEffects": (37, 15),
}


class Missed:
    """The attribute `missed` of the papers' models: a score from a backtest on real trials."""

    def __get__(self, model: object, kind: type) -> tuple[int, int]:
        scored = [base.__name__ for base in kind.__mro__ if base.__name__ in _MISSED]
        if not scored:
            raise AttributeError("missed")
        warnings.warn(
            f"{scored[0]}.missed is deprecated, and its figures are no longer updated. The "
            "manual's page on validation has the present ones.",
            DeprecationWarning,
            stacklevel=2,
        )
        return _MISSED[scored[0]]


class _CallableList(list[Any]):
    def __init__(self, items: list[Any], call: Callable[[], Any]) -> None:
        super().__init__(items)
        self._call = call

    def __call__(self) -> Any:
        return self._call()

    def __reduce__(self) -> tuple[type, tuple[list[Any]]]:
        return list, (list(self),)


class FindingsAndMethod:
    """`findings` in a result that had a method of that name before all results had the list.

    The attribute is the list, as in any result, and calling it gives what the method gave.
    """

    def __init__(self, method: Callable[[Any], Any]) -> None:
        self.method = method

    def __set_name__(self, owner: type, name: str) -> None:
        self.owner = owner

    def __get__(self, result: Any, kind: type) -> Any:
        if result is None:
            return self.method
        findings = super(self.owner, result).findings  # type: ignore[arg-type]
        return _CallableList(findings, lambda: self.method(result))
