"""The confidence level of the intervals that summaries, tables, JSON, plots and reports show."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

from jaxtrials.data.errors import require_fraction

_LEVEL: ContextVar[float] = ContextVar("level", default=0.95)


@contextlib.contextmanager
def reporting_level(level: float) -> Iterator[None]:
    """Within this block, summaries, frames, JSON and plots give intervals at this level.

    Each names its level. A result that stores intervals, as `backtest` and `subgroups` do, keeps
    the level at which it was made. A call such as `fit.conf_int()` is not affected: it has its own
    argument.

    >>> import jaxtrials as jt
    >>> trial = jt.Trial(x=range(60), y=[1, 3, 5] * 20, allocation=jt.above(29))
    >>> fit = jt.fit(jt.NaiveChange(), trial)
    >>> with jt.reporting_level(0.9):
    ...     "90% interval" in " ".join(fit.summary().split())
    True
    """
    require_fraction("The confidence level (--level)", level)
    token = _LEVEL.set(float(level))
    try:
        yield
    finally:
        _LEVEL.reset(token)


def shown_level() -> float:
    """Return the level of the intervals that are shown."""
    return _LEVEL.get()


def percent(level: float | None = None) -> str:
    """Return a level as text, such as "95%"; by default, the level that is shown."""
    return f"{100 * (shown_level() if level is None else level):.10g}%"


def one_sided_percent() -> str:
    """Return the level of one limit of the intervals that are shown, such as "97.5%"."""
    return percent((1 + shown_level()) / 2)
