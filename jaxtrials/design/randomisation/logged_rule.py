"""An allocation rule on x as a log keeps it. The scheme sees only the patients within a band."""

from fractions import Fraction

from jaxtrials.data import InputError, as_scalar, is_traced, normalised
from jaxtrials.data.allocation import Allocation, Band, between
from jaxtrials.design.randomisation.base_scheme import Scheme
from jaxtrials.design.randomisation.schemes import Simple
from jaxtrials.engine.record import Record

# A patient's basis is the reason for their arm.
ASSURED = "assured"
RANDOMISED = "randomised"
STANDARD = "standard"
BASES = (ASSURED, RANDOMISED, STANDARD)

# Lets 0.667 stand for 2/3.
_SHARE_TOLERANCE = 0.002


class LoggedRule(Record, kind="logged_rule"):
    """The side that is assured, and the cutoff or a band's two edges. The share is the scheme's."""

    side: str
    edges: tuple[float, ...]

    @classmethod
    def of(cls, allocation: object) -> "LoggedRule":
        """Return what a log keeps of a rule."""
        if not isinstance(allocation, Allocation) or is_traced(allocation):
            raise InputError(f"allocation is {allocation!r}. Give one such as jt.between(5, 7).")
        if isinstance(allocation, Band):
            return cls(side=allocation.rule, edges=(float(allocation.low), float(allocation.high)))
        return cls(side=allocation.rule, edges=(float(allocation.cutoff),))

    def allocation(self, scheme: Scheme) -> Allocation:
        """Return the rule for the analysis."""
        if len(self.edges) == 1:
            return Allocation(rule=self.side, cutoff=self.edges[0])
        return between(self.edges[0], self.edges[1], new=self.side, share=_new_share(scheme))

    def recorded(self, x: float, scheme: Scheme) -> float:
        """Return a patient's x as it is stored. One within rounding error of an edge is on it."""
        allocation = self.allocation(scheme)
        x = float(allocation.snapped(as_scalar(x, "x")))
        return x if x in self.edges else to_15_digits(x)

    def basis(self, x: float) -> str:
        """Say how a recorded x is allocated. Stored logs are checked by this: never change it."""
        low = self.edges[0]
        high = self.edges[-1]
        if low <= x <= high:
            if low < high:
                return RANDOMISED
            # The patient is exactly at a sharp cutoff.
            return ASSURED if self.side.startswith("at_or") else STANDARD

        is_above = x > high
        assures_above = self.side.endswith("above")
        return ASSURED if is_above == assures_above else STANDARD


def to_15_digits(x: float) -> float:
    """Round x to the digits that a workbook keeps.

    This moves no patient across an edge, because an x so near one has already been put on it.
    """
    return float(f"{x:.15g}")


def x_text(x: float) -> str:
    """Return the shortest text that reads back as x."""
    # Adding zero turns -0.0 into 0.0.
    return repr(x + 0.0).removesuffix(".0")


def scheme_for(allocation: Allocation, scheme: Scheme | None) -> Scheme:
    """Return the scheme for a rule's band, by default simple randomisation at its share."""
    share = float(allocation.share) if isinstance(allocation, Band) else 0.5
    n_new, n_total = Fraction(share).limit_denominator(1000).as_integer_ratio()
    n_standard = n_total - n_new
    if not _is_near(n_new / n_total, share):
        raise InputError(f"The share {share:g} is no ratio of 1,000 patients or fewer. Round it.")

    if scheme is None:
        scheme = Simple(ratio=[n_standard, n_new])
    _require_standard_then_new(scheme)

    only_names_arms = isinstance(scheme, Simple) and scheme._has_equal_arms
    if not allocation.is_band and not only_names_arms:
        raise InputError(
            "A sharp cutoff randomises nobody, so the scheme would do nothing. Give a band "
            "(--between), or the simple scheme with no ratio, to name the arms."
        )
    if not shares_agree(scheme, allocation):
        scheme_share = _new_share(scheme)
        raise InputError(
            f"The band's share is {share:g}, but the scheme gives {scheme.arms[1]} to "
            f"{scheme_share:g} of its patients. Make them agree: the ratio {n_standard}:{n_new} "
            f"(--ratio), or the share {scheme_share:g} (--share)."
        )
    return scheme


def shares_agree(scheme: Scheme, allocation: Allocation) -> bool:
    """Say whether a scheme gives the new treatment as often as a band asks."""
    if not isinstance(allocation, Band):
        return True
    return _is_near(_new_share(scheme), float(allocation.share))


def _require_standard_then_new(scheme: Scheme) -> None:
    names = [normalised(arm) for arm in scheme.arms]
    if len(names) != 2 or names[0] == "new" or names[1] == "standard":
        raise InputError(
            f"The arms are {', '.join(scheme.arms)}. A rule on x needs two: the standard "
            "treatment first, and then the new one."
        )


def _new_share(scheme: Scheme) -> float:
    return scheme.ratio[1] / sum(scheme.ratio)


def _is_near(exact: float, share: float) -> bool:
    return abs(exact - share) <= _SHARE_TOLERANCE * min(share, 1 - share)
