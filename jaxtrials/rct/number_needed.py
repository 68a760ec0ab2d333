"""The number needed to treat, which is the reciprocal of a risk difference."""

import math

from jaxtrials.engine import PLAIN, Rounding
from jaxtrials.engine.level import percent
from jaxtrials.rct.proportion_intervals import Interval


def number_needed(difference: float) -> float:
    """Return the number needed to treat, which is infinite where the risks are equal."""
    return 1 / float(difference) if difference else math.inf


def number_needed_set(low: float, high: float) -> tuple[Interval, ...]:
    """Return 1 / d for d from low to high: two unbounded pieces if that passes 0 (Altman 1998)."""
    low = float(low)
    high = float(high)
    if low * high > 0:
        return ((1 / high, 1 / low),)

    pieces = []
    if low < 0:
        pieces.append((-math.inf, 1 / low))
    if high > 0:
        pieces.append((1 / high, math.inf))
    return tuple(pieces)


def number_needed_sentence(nnt: float, pieces: tuple[Interval, ...], show: Rounding = PLAIN) -> str:
    """Put the number needed to treat and its set into words; if rounded, to one decimal."""
    figure = PLAIN if show.se is None else Rounding(se=1)
    estimate = figure(nnt) if math.isfinite(nnt) else "infinite"

    if len(pieces) == 1:
        [(low, high)] = pieces
        limits = f"{percent()} interval {figure(low)} to {figure(high)}"
    else:
        (_, negative_limit), (positive_limit, _) = pieces
        limits = (
            f"{percent()} set: {figure(negative_limit)} or less, or {figure(positive_limit)} or "
            "more, since the difference may be zero"
        )
    return (
        f"The number needed to treat is {estimate} ({limits}). A positive number counts patients "
        "for one more event, a negative one for one fewer."
    )
