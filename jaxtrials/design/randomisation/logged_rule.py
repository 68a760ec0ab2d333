"""An allocation rule on x as a log keeps it. The scheme sees only the patients within a band."""

from fractions import Fraction
from typing import Any

from jaxtrials.data import InputError, as_scalar, is_traced, normalised
from jaxtrials.data.allocation import Allocation, Band, between
from jaxtrials.design.randomisation.rule import ARMS, Scheme
from jaxtrials.design.randomisation.schemes import Simple
from jaxtrials.engine.records import Record

ASSURED, RANDOMISED, STANDARD = BASES = ("assured", "randomised", "standard")
# Lets 0.667 stand for 2/3.
_SHARE_TOLERANCE = 0.002


class LoggedRule(Record, kind="logged_rule"):
    """The side that is assured, and the cutoff or a band's two edges. The share is the scheme's."""

    side: str
    edges: tuple[float, ...]

    @classmethod
    def of(cls, allocation: Any) -> "LoggedRule":
        """Return what a log keeps of a rule."""
        if not isinstance(allocation, Allocation) or is_traced(allocation):
            raise InputError(f"allocation is {allocation!r}. Give one such as jt.between(5, 7).")
        if isinstance(allocation, Band):
            return cls(allocation.rule, (float(allocation.low), float(allocation.high)))
        return cls(allocation.rule, (float(allocation.cutoff),))

    def allocation(self, scheme: Scheme) -> Allocation:
        """Return the rule for the analysis."""
        if len(self.edges) == 1:
            return Allocation(self.side, self.edges[0])
        return between(self.edges[0], self.edges[1], self.side, _share(scheme))

    def recorded(self, x: Any, scheme: Scheme) -> float:
        """Return a patient's x, put on an edge if it is there but for rounding."""
        x = float(self.allocation(scheme).snapped(as_scalar(x, "x")))
        return x if x in self.edges else shortened(x)

    def basis(self, x: float) -> str:
        """Say how a recorded x is allocated. Stored logs are checked by this: never change it."""
        low, high = self.edges[0], self.edges[-1]
        if low <= x <= high:
            if low < high:
                return RANDOMISED
            return ASSURED if self.side.startswith("at_or") else STANDARD
        return ASSURED if (x > high) == self.side.endswith("above") else STANDARD


def shortened(x: float) -> float:
    """Return the 15 digits that a workbook keeps. An x so near an edge is on it already."""
    return float(f"{x:.15g}")


def x_text(x: float) -> str:
    """Return the shortest text that reads back as x."""
    return repr(x + 0.0).removesuffix(".0")


def scheme_for(allocation: Allocation, scheme: Scheme | None) -> Scheme:
    """Return the scheme for a rule's band, by default simple randomisation at its share."""
    share = float(allocation.share) if isinstance(allocation, Band) else 0.5
    new, total = Fraction(share).limit_denominator(1000).as_integer_ratio()
    if not _is_near(new / total, share):
        raise InputError(f"The share {share:g} is no ratio of 1,000 patients or fewer. Round it.")
    scheme = Simple(ratio=[total - new, new]) if scheme is None else scheme
    names = [*map(normalised, scheme.arms)]
    if len(names) != 2 or names[0] == ARMS[1] or names[1] == ARMS[0]:
        raise InputError(
            f"The arms are {', '.join(scheme.arms)}. A rule on x needs two: the standard "
            "treatment first, and then the new one."
        )
    if not allocation.is_band and (not isinstance(scheme, Simple) or max(scheme.ratio) > 1):
        raise InputError(
            "A sharp cutoff randomises nobody, so the scheme would do nothing. Give a band "
            "(--between), or the simple scheme with no ratio, to name the arms."
        )
    if not has_share(scheme, allocation):
        raise InputError(
            f"The band's share is {share:g}, but the scheme gives {scheme.arms[1]} to "
            f"{_share(scheme):g} of its patients. Make them agree: the ratio {total - new}:{new} "
            f"(--ratio), or the share {_share(scheme):g} (--share)."
        )
    return scheme


def has_share(scheme: Scheme, allocation: Allocation) -> bool:
    """Say whether a scheme gives the new treatment as often as a band asks."""
    return not isinstance(allocation, Band) or _is_near(_share(scheme), float(allocation.share))


def _share(scheme: Scheme) -> float:
    return scheme.ratio[1] / sum(scheme.ratio)


def _is_near(exact: float, share: float) -> bool:
    return abs(exact - share) <= _SHARE_TOLERANCE * min(share, 1 - share)
