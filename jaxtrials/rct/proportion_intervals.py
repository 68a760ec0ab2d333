"""Intervals and tests for counts of events.

Each arm is a pair, (events, patients). In the formulas, x0 of n0 patients have the event in the
standard arm, and x1 of n1 in the new one.
"""

import math
from typing import Any

import numpy as np

from jaxtrials.data import AnyArray
from jaxtrials.data.errors import InputError, require_choice, warn
from jaxtrials.engine import critical_value
from jaxtrials.engine.estimate import boundary

Count = tuple[int, int]
Interval = tuple[float, float]

# The search for a risk ratio's limits goes this far on the log scale.
_LARGEST_LOG_RATIO = 60.0


def as_count(name: str, pair: Any) -> Count:
    """Return (events, patients) as whole numbers, or raise an `InputError`."""
    events, patients = _two_numbers(pair)
    are_whole = events.is_integer() and patients.is_integer()
    if not (are_whole and patients > 0 and 0 <= events <= patients):
        raise InputError(
            f"{name} is {pair!r}. Give two whole numbers, the events and then all the patients, "
            "such as 17 and 52."
        )
    return int(events), int(patients)


def _two_numbers(pair: Any) -> tuple[float, float]:
    """Return a pair of numbers as floats, and anything else as two NaNs."""
    if isinstance(pair, str):  # Or "17" would be read as 1 and 7.
        return math.nan, math.nan
    try:
        first, second = pair
        return float(first), float(second)
    except (TypeError, ValueError):
        return math.nan, math.nan


def proportion_interval(
    events: int, patients: int, *, level: float = 0.95, method: str = "wilson"
) -> Interval:
    """Return (low, high) for one binomial proportion p = events / patients.

    "wilson" is the set of r with (p - r)^2 <= z^2 r (1 - r) / n (Wilson 1927). "wald" puts p for
    r on the right, and may pass 0 or 1. Where p is 0 or 1 it would have no width, so it warns and
    gives Wilson's.

    >>> import jaxtrials as jt
    >>> [round(limit, 3) for limit in jt.rct.proportion_interval(1, 50)]
    [0.004, 0.105]
    """
    events, n = as_count("The count", (events, patients))
    require_choice("method", method, ("wilson", "wald"))
    z = critical_value(level)
    p = events / n

    if method == "wald":
        if 0 < events < n:
            margin = z * math.sqrt(p * (1 - p) / n)
            return p - margin, p + margin
        warn(f"Wald's interval has no width at {events} events in {n}; this is Wilson's.")

    centre = events + z**2 / 2
    margin = z * math.sqrt(events * (1 - p) + z**2 / 4)
    low = (centre - margin) / (n + z**2) if events > 0 else 0.0
    high = (centre + margin) / (n + z**2) if events < n else 1.0
    return low, high


def newcombe(standard: Count, new: Count, level: float) -> Interval:
    """Return the risk difference's interval from the arms' Wilson limits (Newcombe 1998)."""
    x0, n0 = standard
    x1, n1 = new
    p0 = x0 / n0
    p1 = x1 / n1
    low0, high0 = proportion_interval(x0, n0, level=level)
    low1, high1 = proportion_interval(x1, n1, level=level)

    low = p1 - p0 - math.hypot(p1 - low1, high0 - p0)
    high = p1 - p0 + math.hypot(high1 - p1, p0 - low0)
    return low, high


def risk_ratio_score_interval(standard: Count, new: Count, level: float) -> Interval:
    """Return the risk ratios that Pearson's test accepts (Koopman 1984)."""
    x0, n0 = standard
    x1, n1 = new
    z = critical_value(level)
    events = x0 + x1
    if events == 0:
        return 0.0, math.inf

    def pearson(x: int, n: int, p: float) -> float:
        return (x - n * p) ** 2 / max(n * p * (1 - p), 1e-14 * p)

    def accepts(log_ratio: float) -> bool:
        # Given the ratio, the maximum likelihood estimate of p0 is a root of a quadratic.
        ratio = math.exp(log_ratio)
        b = ratio * (n1 + x0) + x1 + n0
        discriminant = max(b * b - 4 * ratio * (n0 + n1) * events, 0)
        p0 = 2 * events / (b + math.sqrt(discriminant))
        return pearson(x0, n0, p0) + pearson(x1, n1, ratio * p0) <= z**2

    if x0 > 0 and x1 > 0:
        estimate = math.log(x1 * n0 / (x0 * n1))
    else:
        estimate = math.copysign(_LARGEST_LOG_RATIO, x1 - x0)
    low = math.exp(boundary(accepts, estimate, -_LARGEST_LOG_RATIO)) if x1 > 0 else 0.0
    high = math.exp(boundary(accepts, estimate, _LARGEST_LOG_RATIO)) if x0 > 0 else math.inf
    return low, high


def odds_ratio_score_interval(standard: Count, new: Count, level: float) -> Interval:
    """Return the odds ratios that Pearson's test accepts (Cornfield 1956).

    With the margins fixed, the odds ratio is a function of the new arm's expected events, so the
    search is over those.
    """
    x0, n0 = standard
    x1, n1 = new
    z = critical_value(level)
    events = x0 + x1
    if events in (0, n0 + n1):
        return 0.0, math.inf

    def accepts(expected: float) -> bool:
        cells = _cells_with_margins(standard, new, expected)
        if min(cells) <= 0:
            return False
        return (x1 - expected) ** 2 * sum(1 / cell for cell in cells) <= z**2

    def odds_ratio(expected: float) -> float:
        a, b, c, d = _cells_with_margins(standard, new, expected)
        return a * d / (b * c) if b * c else math.inf

    fewest = boundary(accepts, x1, max(0, events - n0))
    most = boundary(accepts, x1, min(n1, events))
    return odds_ratio(fewest), odds_ratio(most)


def cells_of(standard: Count, new: Count) -> tuple[np.ndarray, np.ndarray]:
    """Return the observed two-by-two table, and the one expected under equal risks.

    The rows are the standard arm and the new one. The columns are the events and the others.
    """
    observed = np.array([(events, n - events) for events, n in (standard, new)], float)
    expected = np.outer(observed.sum(axis=1), observed.sum(axis=0)) / observed.sum()
    return observed, expected


def fisher_p(standard: Count, new: Count) -> float:
    """Return the probability, given the margins, of a table no likelier than this one."""
    from scipy.special import gammaln

    x0, n0 = standard
    x1, n1 = new
    events = x0 + x1

    # By Hoeffding's bound, tables further out than this have no probability in float64.
    centre = events * n1 // (n0 + n1)
    reach = 20 * math.isqrt(events + 1) + 20
    fewest = max(0, events - n0, centre - reach)
    most = min(n1, events, centre + reach)

    def log_mass(events_new: AnyArray) -> AnyArray:
        """Return the log of the hypergeometric probability, up to a constant."""
        return -sum(gammaln(cell + 1) for cell in _cells_with_margins(standard, new, events_new))

    log_masses = log_mass(np.arange(fewest, most + 1))
    masses = np.exp(log_masses - log_masses.max())
    no_likelier = log_masses <= log_mass(x1) + 1e-7
    return float(masses[no_likelier].sum() / masses.sum())


def _cells_with_margins(standard: Count, new: Count, events_new: AnyArray) -> tuple[AnyArray, ...]:
    """Return the table that has the observed margins, and `events_new` events in the new arm.

    The cells are the new arm's events and others, and then the standard arm's.
    """
    x0, n0 = standard
    x1, n1 = new
    events = x0 + x1
    return events_new, n1 - events_new, events - events_new, n0 - events + events_new
