"""The exact power to compare two proportions, found by enumerating the two-by-two tables.

Each pair of arguments, such as `sizes` and `risks`, is for the standard arm and then the new.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

# Beyond these, the tables are too many to enumerate.
_MAX_REACH = 1000
_MAX_ARM_SIZE = 2e9


class _Arm(NamedTuple):
    """The binomial distribution of an arm's events, without its negligible tails."""

    size: float
    events: Floats
    probabilities: Floats


def chi_squared_power(sizes: Floats, risks: Floats, *, alpha: float, sides: int) -> float:
    """Return the power of Pearson's chi-squared test, or NaN if the tables are too many."""
    from scipy import special

    standard = _arm(sizes[0], risks[0])
    new = _arm(sizes[1], risks[1])
    if standard is None or new is None:
        return math.nan

    difference = _risk_differences(standard, new)
    true_sign = np.sign(risks[1] - risks[0])
    departure = np.abs(difference) if sides == 2 else true_sign * difference

    pooled_risk = (standard.events[:, None] + new.events) / (standard.size + new.size)
    null_se = np.sqrt(pooled_risk * (1 - pooled_risk) * (1 / standard.size + 1 / new.size))
    z = -special.ndtri(alpha / sides)
    return _probability(standard, new, departure > z * null_se)


def newcombe_power(
    sizes: Floats, risks: Floats, *, level: float, margin: float, better: str | None
) -> float:
    """Return the power of Newcombe's interval to show non-inferiority at a one-sided `level`.

    It is NaN if the tables are too many. If `better` is None, it is the lesser of the two sides'.
    """
    from scipy import special

    standard = _arm(sizes[0], risks[0])
    new = _arm(sizes[1], risks[1])
    if standard is None or new is None:
        return math.nan

    z = -special.ndtri(level)
    difference = _risk_differences(standard, new)
    worse_sides = {"lower": [1], "higher": [-1], None: [1, -1]}[better]
    powers = []
    for worse in worse_sides:
        standard_distance = _distance_to_wilson_limit(standard, z, side=-worse)
        new_distance = _distance_to_wilson_limit(new, z, side=worse)
        worst_case = worse * difference + np.hypot(standard_distance[:, None], new_distance)
        powers.append(_probability(standard, new, worst_case < margin))
    return min(powers)


def _arm(size: float, risk: float) -> _Arm | None:
    """Return the distribution of an arm's events, or None if it is too wide to enumerate."""
    from scipy import special

    mean = size * risk
    reach = 7 * math.sqrt(mean * (1 - risk)) + 7
    if reach > _MAX_REACH or size > _MAX_ARM_SIZE:
        return None

    fewest = max(0, round(mean - reach))
    most = min(size, round(mean + reach))
    events = np.arange(fewest, most + 1)
    cumulative = special.bdtr(events, int(size), risk)
    return _Arm(size=size, events=events, probabilities=np.diff(cumulative, prepend=0))


def _risk_differences(standard: _Arm, new: _Arm) -> Floats:
    """Return each table's new risk less its standard risk. Rows are the standard arm's counts."""
    return new.events / new.size - standard.events[:, None] / standard.size


def _distance_to_wilson_limit(arm: _Arm, z: float, *, side: int) -> Floats:
    """Return the signed distance from each observed risk to Wilson's limit, upper (1) or lower."""
    risk = arm.events / arm.size
    half_width = z * np.sqrt(arm.events * (1 - risk) + z**2 / 4)
    limit = (arm.events + z**2 / 2 + side * half_width) / (arm.size + z**2)
    return limit - risk


def _probability(standard: _Arm, new: _Arm, tables: NDArray[np.bool_]) -> float:
    """Return the total probability of the marked tables."""
    return float(standard.probabilities @ tables @ new.probabilities)
