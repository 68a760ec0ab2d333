"""Who gets the new treatment."""

import operator
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxtrials.data.arrays import NARROW, AnyArray, as_scalar, is_traced, precision_of
from jaxtrials.data.errors import InputError, ordered, require_choice, require_fraction
from jaxtrials.data.value import Value

_RULES = {
    "above": (operator.gt, ">"),
    "at_or_above": (operator.ge, ">="),
    "below": (operator.lt, "<"),
    "at_or_below": (operator.le, "<="),
}
# Room for a mean or a difference of decimals, which loses digits: 140.3 - 140 is not 0.3.
_ROUNDING = 3e-13
_SINGLE = 2.0**-23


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
        given, on = self.compares(x), self._is_on_cutoff(x, None)
        if type(given).__module__.startswith("polars"):
            on = type(given)(on)
        return given | on if self.rule.startswith("at_or") else given & ~on

    def compares(self, x: AnyArray) -> AnyArray:
        """Return the bare comparison, which is all that a trial's x needs, as it is `snapped`."""
        return _RULES[self.rule][0](x, self.cutoff)

    def probability(self, x: AnyArray) -> AnyArray:
        """Return the chance of the new treatment at each x of a trial."""
        return 1.0 * self.compares(x)

    def snapped(self, x: AnyArray, precision: str | None = None) -> AnyArray:
        """Return x, once stored in `precision`, with those on the cutoff put exactly on it."""
        on = self._is_on_cutoff(x, precision)
        if is_traced(x) or is_traced(self.cutoff):
            return x + jax.lax.stop_gradient(jnp.where(on, self.cutoff - x, 0))
        return np.where(on, self.cutoff, x)

    def _is_on_cutoff(self, x: AnyArray, precision: str | None) -> AnyArray:
        found = {precision, precision_of(x), precision_of(self.cutoff)}
        xp: Any = jnp if is_traced(x) or is_traced(self.cutoff) else np
        x, cutoff = xp.asarray(x, float), xp.asarray(self.cutoff, float)
        if xp is jnp:
            x, cutoff = jax.lax.stop_gradient((x, cutoff))
            found.add(precision_of(x))
        elif found <= {None, "float32"} and cutoff.ndim == 0 and cutoff != 0:
            gaps = abs(x - cutoff)
            if not gaps[gaps <= 2 * _SINGLE * abs(cutoff)].any():
                return gaps == 0  # The usual case, and many times quicker.
        precision = next((name for name in NARROW if name in found), None)
        with np.errstate(all="ignore"):
            # A cutoff of zero has no size of its own to measure rounding by.
            size = xp.where(xp.isfinite(x), abs(x), 0).sum() / max(x.size, 1)
            # Half precision is too coarse for any allowance beyond its own rounding.
            share = _SINGLE if "float32" in found else _ROUNDING
            room = xp.where(cutoff == 0, _ROUNDING * size, share * abs(cutoff))
            on = (abs(x - cutoff) <= room) & ((x != xp.round(x)) | (cutoff != xp.round(cutoff)))
            narrow = jnp.dtype(precision or "float32")
            alike = x.astype(narrow) == cutoff.astype(narrow)
            if precision is None:
                alike &= _was_single(x, xp) | _was_single(cutoff, xp)
            return on | (x == cutoff) | (alike & xp.isfinite(cutoff.astype(narrow)))

    def moved_to(self, cutoff: float) -> "Allocation":
        """Return the sharp rule with this direction at another cutoff."""
        return Allocation(self.rule, cutoff)

    def describe(self, name: str = "x") -> str:
        """Return the rule as text, such as "x > 145"."""
        return f"{name} {_RULES[self.rule][1]} {float(self.cutoff):.10g}"


class Band(Allocation):
    """A rule that randomises from `near` to `cutoff`, and assures all beyond. See `between`.

    `treats` says who is assured the new treatment.
    """

    near: AnyArray
    share: AnyArray

    def __init__(self, rule: str, near: float, cutoff: float, share: float) -> None:
        self.rule, self.near, self.cutoff, self.share = rule, near, cutoff, share

    @property
    def is_band(self) -> bool:
        return True

    @property
    def low(self) -> AnyArray:
        """The least x that is randomised."""
        return self.near if self.sign > 0 else self.cutoff

    @property
    def high(self) -> AnyArray:
        """The greatest."""
        return self.cutoff if self.sign > 0 else self.near

    def probability(self, x: AnyArray) -> AnyArray:
        x = self.snapped(x)
        return self.compares(x) + self.share * ((x >= self.low) & (x <= self.high))

    def snapped(self, x: AnyArray, precision: str | None = None) -> AnyArray:
        for edge in (self.near, self.cutoff):
            x = Allocation(self.rule, edge).snapped(x, precision or precision_of(x))
        return x

    def describe(self, name: str = "x") -> str:
        band = f"{float(self.low):.10g} <= {name} <= {float(self.high):.10g}"
        chance = f"{100 * float(self.share):.3g}%"
        return f"{super().describe(name)}, and at random ({chance}) where {band}"


def _was_single(value: AnyArray, xp: Any) -> AnyArray:
    """Say whether a number is like 0.10000000149, a float32 that was widened bit for bit."""
    is_round = value * 1024 == xp.round(value * 1024)
    return (value.astype(np.float32).astype(value.dtype) == value) & ~is_round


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
    low, high, share = as_scalar(low, "low"), as_scalar(high, "high"), as_scalar(share, "share")
    if not is_traced((low, high)) and low >= high:
        remedy = f"Give low < high; for no band, use jt.{new}."
        raise InputError(f"The band runs from {low:g} to {high:g}. {remedy}")
    if not is_traced(share):
        require_fraction("share", share)
    return Band(new, low, high, share) if new == "above" else Band(new, high, low, share)


def require_allocation(allocation: Any) -> None:
    """Raise an `InputError` unless this is an allocation rule."""
    if not isinstance(allocation, Allocation):
        raise InputError(f"allocation is {allocation!r}. Give a rule such as jt.above(145).")


def as_rules(allocation: Any) -> tuple[Allocation, ...]:
    """Return one rule, or a list of them, as a tuple."""
    is_several = isinstance(allocation, Iterable) and not isinstance(allocation, str)
    if not (rules := ordered("allocation", allocation) if is_several else (allocation,)):
        raise InputError("allocation is empty. Give rules such as [jt.above(140), jt.above(150)].")
    for rule in rules:
        require_allocation(rule)
    return rules
