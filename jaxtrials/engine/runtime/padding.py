"""Rounding sizes up, so that trials of nearly equal size share one compilation."""

import numpy as np

from jaxtrials.data.source import Source
from jaxtrials.data.trial import ROW_FIELDS, Trial, unchecked
from jaxtrials.engine.weighting import weighed

_NO_SOURCE = Source()


def bucket(size: int, smallest: int = 256) -> int:
    """Round up by at most a quarter, to a number with three significant bits.

    Sizes from 65,536 have five, since there the wasted rows cost more than compiling again.

    >>> bucket(200), bucket(1000), bucket(1025), bucket(100_000)
    (256, 1024, 1280, 102400)
    """
    step = 1 << max(0, int(size).bit_length() - (3 if size < 2**16 else 5))
    return max(smallest, -(-int(size) // step) * step)


def extended(trial: Trial, least: int = 0) -> Trial:
    """Return a concrete trial with explicit weights, and with rows of weight zero appended."""
    rows = len(trial.y)
    size = bucket(max(rows, least))

    def extend(values: np.ndarray) -> np.ndarray:
        longer = np.empty((size, *values.shape[1:]), values.dtype)
        # A copy of a real patient keeps every function of the data finite.
        longer[:rows], longer[rows:] = values, values[0]
        return longer

    names = (*ROW_FIELDS, "chance")
    fields = {f: extend(np.asarray(v)) for f in names if (v := getattr(trial, f)) is not None}
    fields["weights"] = np.zeros(size)
    fields["weights"][:rows] = 1 if trial.weights is None else trial.weights
    return unchecked(trial, **fields, source=_NO_SOURCE)


def padded(trial: Trial) -> Trial:
    """Return a concrete trial as compiled code is to see it."""
    return weighed(extended(trial))


def for_compiling(trial: Trial, *, traced: bool) -> Trial:
    """Return a trial with explicit weights, and no names that would force a new compilation."""
    return weighed(unchecked(trial, source=_NO_SOURCE)) if traced else padded(trial)
