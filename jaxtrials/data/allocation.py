"""Who gets the new treatment."""

import operator
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxtrials.data.arrays import AnyArray, as_scalar, is_traced, precision_of
from jaxtrials.data.errors import InputError, ordered, require_choice, require_fraction
from jaxtrials.data.rounding import is_on_cutoff
from jaxtrials.data.value import Value


class _Comparison(NamedTuple):
    holds: Callable[[AnyArray, AnyArray], AnyArray]
    symbol: str


_COMPARISONS = {
    "above": _Comparison(holds=operator.gt, symbol=">"),
    "at_or_above": _Comparison(holds=operator.ge, symbol=">="),
    "below": _Comparison(holds=operator.lt, symbol="<"),
    "at_or_below": _Comparison(holds=operator.le, symbol="<="),
}


class Allocation(Value):
    """A rule on the baseline measurement x. Make one with `above`, a sibling, or `between`."""

    rule: str = eqx.field(static=True)
    cutoff: AnyArray

    def __init__(self, rule: str, cutoff: float) -> None:
        self.rule = rule
        self.cutoff = as_scalar(cutoff, "The cutoff")

    @property
    def is_band(self) -> bool:
        """Whether some patients are randomised."""
        return False

    @property
    def sign(self) -> int:
        """+1 where high x is treated, -1 where low x is."""
        return 1 if self.rule.endswith("above") else -1

    def treats(self, x: AnyArray) -> AnyArray:
        """Return whether the rule gives the new treatment at each x.

        An x that equals the cutoff but for rounding is on the cutoff.

        >>> bool(above(6.3).treats((6.2 + 6.4) / 2))
        False
        """
        is_treated = self.compares(x)
        on_cutoff = is_on_cutoff(x, self.cutoff)
        if type(is_treated).__module__.startswith("polars"):  # It combines only with its own kind.
            on_cutoff = type(is_treated)(on_cutoff)

        if self.rule.startswith("at_or"):
            return is_treated | on_cutoff
        return is_treated & ~on_cutoff

    def compares(self, x: AnyArray) -> AnyArray:
        """Return the exact comparison with the cutoff, for an x that is already `snapped`."""
        return _COMPARISONS[self.rule].holds(x, self.cutoff)

    def probability(self, x: AnyArray) -> AnyArray:
        """Return the chance of the new treatment at each x of a trial."""
        return 1.0 * self.compares(x)

    def snapped(self, x: AnyArray, precision: str | None = None) -> AnyArray:
        """Return x, once stored in `precision`, with those on the cutoff put exactly on it."""
        on_cutoff = is_on_cutoff(x, self.cutoff, precision)
        if is_traced(x) or is_traced(self.cutoff):
            return x + jax.lax.stop_gradient(jnp.where(on_cutoff, self.cutoff - x, 0))
        return np.where(on_cutoff, self.cutoff, x)

    def moved_to(self, cutoff: float) -> "Allocation":
        """Return the sharp rule with this direction at another cutoff."""
        return Allocation(self.rule, cutoff)

    def describe(self, name: str = "x") -> str:
        """Return the rule as text, such as "x > 145"."""
        return f"{name} {_COMPARISONS[self.rule].symbol} {float(self.cutoff):.10g}"


class Band(Allocation):
    """A rule that randomises from `near` to `cutoff`, and assures all beyond. See `between`.

    `treats` says who is assured the new treatment.
    """

    near: AnyArray
    share: AnyArray

    def __init__(self, rule: str, near: float, cutoff: float, share: float) -> None:
        self.rule = rule
        self.near = near
        self.cutoff = cutoff
        self.share = share

    @property
    def is_band(self) -> bool:
        return True

    @property
    def low(self) -> AnyArray:
        """The least x that is randomised."""
        return self.near if self.sign > 0 else self.cutoff

    @property
    def high(self) -> AnyArray:
        """The greatest x that is randomised."""
        return self.cutoff if self.sign > 0 else self.near

    def probability(self, x: AnyArray) -> AnyArray:
        x = self.snapped(x)
        is_randomised = (x >= self.low) & (x <= self.high)
        return self.compares(x) + self.share * is_randomised

    def snapped(self, x: AnyArray, precision: str | None = None) -> AnyArray:
        for edge in (self.near, self.cutoff):
            x = Allocation(self.rule, edge).snapped(x, precision or precision_of(x))
        return x

    def describe(self, name: str = "x") -> str:
        band = f"{float(self.low):.10g} <= {name} <= {float(self.high):.10g}"
        chance = f"{100 * float(self.share):.3g}%"
        return f"{super().describe(name)}, and at random ({chance}) where {band}"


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


def between(low: float, high: float, new: str = "above", share: float = 0.5) -> Band:
    """Randomise where low <= x <= high, and assure the new treatment on the side `new`.

    Those on the other side get the standard one (Trochim and Cappelleri 1992; Owen and Varian
    2020). `share` is the chance of the new treatment within the band. A trial with this rule needs
    each patient's arm, and the effect is still that among all the treated.

    >>> between(140, 160).probability(np.array([130, 140, 160, 170])).tolist()
    [0.0, 0.5, 0.5, 1.0]
    """
    require_choice("new", new, ("above", "below"))
    low = as_scalar(low, "low")
    high = as_scalar(high, "high")
    share = as_scalar(share, "share")
    if not is_traced((low, high)) and low >= high:
        remedy = f"Give low < high; for no band, use jt.{new}."
        raise InputError(f"The band runs from {low:g} to {high:g}. {remedy}")
    if not is_traced(share):
        require_fraction("share", share)

    if new == "above":
        return Band(rule=new, near=low, cutoff=high, share=share)
    return Band(rule=new, near=high, cutoff=low, share=share)


def require_allocation(allocation: object) -> None:
    """Raise an `InputError` unless this is an allocation rule."""
    if not isinstance(allocation, Allocation):
        raise InputError(f"allocation is {allocation!r}. Give a rule such as jt.above(145).")


def as_rules(allocation: Any) -> tuple[Allocation, ...]:
    """Return one rule, or a list of them, as a tuple."""
    is_several = isinstance(allocation, Iterable) and not isinstance(allocation, str)
    rules = ordered("allocation", allocation) if is_several else (allocation,)
    if not rules:
        raise InputError("allocation is empty. Give rules such as [jt.above(140), jt.above(150)].")
    for rule in rules:
        require_allocation(rule)
    return rules
