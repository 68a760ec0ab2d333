"""Who gets the new treatment."""

import operator

import equinox as eqx

from jaxtrials.data.arrays import AnyArray, as_scalar
from jaxtrials.data.value import Value

_RULES = {
    "above": (operator.gt, ">"),
    "at_or_above": (operator.ge, ">="),
    "below": (operator.lt, "<"),
    "at_or_below": (operator.le, "<="),
}


class Allocation(Value):
    """A rule on the baseline measurement x. Make one with `above` or its three siblings."""

    rule: str = eqx.field(static=True)
    cutoff: AnyArray

    def __init__(self, rule: str, cutoff: float) -> None:
        self.rule = rule
        self.cutoff = as_scalar(cutoff, "The cutoff")

    @property
    def sign(self) -> int:
        """+1 where high x is treated, -1 where low x is."""
        return 1 if self.rule.endswith("above") else -1

    def treats(self, x: AnyArray) -> AnyArray:
        """Return whether the rule gives the new treatment at each x."""
        return _RULES[self.rule][0](x, self.cutoff)

    def moved_to(self, cutoff: float) -> "Allocation":
        """Return the same rule at another cutoff."""
        return Allocation(self.rule, cutoff)

    def describe(self, name: str = "x") -> str:
        """Return the rule as text, such as "x > 145"."""
        return f"{name} {_RULES[self.rule][1]} {float(self.cutoff):.10g}"


def above(cutoff: float) -> Allocation:
    """Give the new treatment where x > cutoff.

    >>> above(145).describe("pressure")
    'pressure > 145'
    """
    return Allocation("above", cutoff)


def at_or_above(cutoff: float) -> Allocation:
    """Give the new treatment where x >= cutoff.

    >>> bool(at_or_above(3).treats(3))
    True
    """
    return Allocation("at_or_above", cutoff)


def below(cutoff: float) -> Allocation:
    """Give the new treatment where x < cutoff.

    >>> bool(below(300).treats(300))
    False
    """
    return Allocation("below", cutoff)


def at_or_below(cutoff: float) -> Allocation:
    """Give the new treatment where x <= cutoff.

    >>> at_or_below(300).describe("CD4")
    'CD4 <= 300'
    """
    return Allocation("at_or_below", cutoff)
