"""Intervals and tests for counts of events. Each arm is a pair: (events, patients)."""

import math
from typing import Any

import numpy as np

from jaxtrials.data.errors import InputError, require_choice, warn
from jaxtrials.engine import PLAIN, Rounding, critical_value
from jaxtrials.engine.estimate import boundary

Count = tuple[int, int]
Interval = tuple[float, float]


def as_count(name: str, pair: Any) -> Count:
    """Return (events, patients) as whole numbers, or raise an `InputError`."""
    try:
        events, patients = (float(value) for value in (() if isinstance(pair, str) else pair))
    except (TypeError, ValueError):
        events = patients = math.nan
    if not (events.is_integer() and patients.is_integer() and 0 <= events <= patients > 0):
        raise InputError(
            f"{name} is {pair!r}. Give two whole numbers, the events and then all the patients, "
            "such as 17 and 52."
        )
    return int(events), int(patients)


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
    z, p = critical_value(level), events / n
    if method == "wald":
        if 0 < events < n:
            margin = z * math.sqrt(p * (1 - p) / n)
            return p - margin, p + margin
        warn(f"Wald's interval has no width at {events} events in {n}; this is Wilson's.")
    centre, margin = events + z**2 / 2, z * math.sqrt(events * (1 - p) + z**2 / 4)
    low, high = (centre - margin) / (n + z**2), (centre + margin) / (n + z**2)
    return (low if events else 0.0), (high if events < n else 1.0)


def newcombe(standard: Count, new: Count, level: float) -> Interval:
    """Return the risk difference's interval from the arms' Wilson limits (Newcombe 1998)."""
    (low0, high0), (low1, high1) = (proportion_interval(*a, level=level) for a in (standard, new))
    p0, p1 = standard[0] / standard[1], new[0] / new[1]
    return p1 - p0 - math.hypot(p1 - low1, high0 - p0), p1 - p0 + math.hypot(high1 - p1, p0 - low0)


def score_interval(standard: Count, new: Count, level: float, *, odds: bool) -> Interval:
    """Return the risk or odds ratios that Pearson's test accepts (Koopman 1984; Cornfield 1956)."""
    (x0, n0), (x1, n1), z = standard, new, critical_value(level)
    events = x0 + x1
    if events == 0 or (odds and events == n0 + n1):
        return 0.0, math.inf
    if odds:
        # With the margins fixed, the odds ratio is a function of one expected cell.
        def cells(e: float) -> tuple[float, ...]:
            return e, n1 - e, events - e, n0 - events + e

        def accepts(e: float) -> bool:
            return min(cells(e)) > 0 and (x1 - e) ** 2 * sum(1 / c for c in cells(e)) <= z**2

        def limit(end: int) -> float:
            a, b, c, d = cells(boundary(accepts, x1, end))
            return a * d / (b * c) if b * c else math.inf

        return limit(max(0, events - n0)), limit(min(n1, events))

    def accepts_ratio(log_ratio: float) -> bool:
        # The likeliest risks with this ratio solve a quadratic.
        ratio = math.exp(log_ratio)
        b = ratio * (n1 + x0) + x1 + n0
        p0 = 2 * events / (b + math.sqrt(max(b * b - 4 * ratio * (n0 + n1) * events, 0)))
        arms = ((x0, n0, p0), (x1, n1, ratio * p0))
        return sum((x - n * p) ** 2 / max(n * p * (1 - p), 1e-14 * p) for x, n, p in arms) <= z**2

    far = 60.0
    centre = math.log(x1 * n0 / (x0 * n1)) if x0 * x1 else math.copysign(far, x1 - x0)
    low, high = (math.exp(boundary(accepts_ratio, centre, end)) for end in (-far, far))
    return (low if x1 else 0.0), (high if x0 else math.inf)


def cells_of(standard: Count, new: Count) -> tuple[np.ndarray, np.ndarray]:
    """Return the observed two-by-two table, and the one expected under equal risks."""
    observed = np.array([(events, n - events) for events, n in (standard, new)], float)
    return observed, np.outer(observed.sum(1), observed.sum(0)) / observed.sum()


def fisher_p(standard: Count, new: Count) -> float:
    """Return the probability, given the margins, of a table no likelier than this one."""
    from scipy.special import gammaln

    (x0, n0), (x1, n1) = standard, new
    events = x0 + x1
    # By Hoeffding's bound, tables further out than this have no probability in float64.
    centre, reach = events * n1 // (n0 + n1), 20 * math.isqrt(events + 1) + 20
    k = np.arange(max(0, events - n0, centre - reach), min(n1, events, centre + reach) + 1)

    def log_mass(k: Any) -> Any:
        return -sum(gammaln(cell + 1) for cell in (k, n1 - k, events - k, n0 - events + k))

    logs = log_mass(k)
    masses = np.exp(logs - logs.max())
    return float(masses[logs <= log_mass(x1) + 1e-7].sum() / masses.sum())


def reciprocal_set(low: float, high: float) -> tuple[Interval, ...]:
    """Return 1 / d for d from low to high: two unbounded pieces if that passes 0 (Altman 1998)."""
    low, high = float(low), float(high)
    if low * high > 0:
        return ((1 / high, 1 / low),)
    harm = ((-math.inf, 1 / low),) if low < 0 else ()
    return harm + (((1 / high, math.inf),) if high > 0 else ())


def reciprocal_of(difference: float) -> float:
    """Return the number needed to treat."""
    return 1 / float(difference) if difference else math.inf


def nnt_sentence(nnt: float, pieces: tuple[Interval, ...], show: Rounding = PLAIN) -> str:
    """Put the number needed to treat and its 95% set into words; if rounded, to one decimal."""
    number = PLAIN if show.se is None else Rounding(se=1)
    if len(pieces) == 1:
        where = f"95% interval {number(pieces[0][0])} to {number(pieces[0][1])}"
    else:
        where = (
            f"95% set: {number(pieces[0][1])} or less, or {number(pieces[1][0])} or more, since "
            "the difference may be zero"
        )
    return (
        f"The number needed to treat is {number(nnt) if math.isfinite(nnt) else 'infinite'} "
        f"({where}). A positive number counts patients for one more event, a negative one for "
        "one fewer."
    )
