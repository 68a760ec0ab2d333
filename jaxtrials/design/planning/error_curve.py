"""How a design's standard error falls with its size, where that is not as 1 / sqrt(n)."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxtrials.data import AnyArray
from jaxtrials.engine import Record


class Precision(NamedTuple):
    """The standard error that the test uses, and the estimate's own sd and bias."""

    se: AnyArray
    sd: AnyArray
    bias: AnyArray


class ErrorCurve(Record, kind="error_curve"):
    """The standard error, and its allowance for extrapolation, at each number analysed.

    Attributes:
        sampling, bias: The estimate's sd and bias in the population described. Without them it is
            taken to vary about the truth by the whole `se`, which is the cautious reckoning.
        large_size: The size of the trials that judged whether the model is biased.
    """

    sizes: np.ndarray
    se: np.ndarray
    allowance: np.ndarray
    sampling: np.ndarray | None = None
    bias: np.ndarray | None = None
    large_size: int | None = None

    def at(self, analysed: ArrayLike) -> Precision:
        """Return the se, sd and bias. Below the first size n se^2 is held, and past the last se."""
        log_size = np.log(analysed)
        log_grid = np.log(self.sizes)
        below_grid = (log_grid[0] - log_size).clip(0)

        def interpolated(errors: np.ndarray) -> AnyArray:
            return np.exp(np.interp(log_size, log_grid, np.log(errors)) + below_grid / 2)

        return Precision(
            se=interpolated(self.se),
            sd=interpolated(self.se if self.sampling is None else self.sampling),
            bias=0.0 if self.bias is None else np.interp(log_size, log_grid, self.bias),
        )
