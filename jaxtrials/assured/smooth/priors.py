"""Smooth's priors: the manual's table of constants, and which of them each block of terms takes.

Every prior is normal about 0, and is given by its sd.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtrials.assured.smooth.terms import Blocks
from jaxtrials.data import AnyArray

FLAT = math.inf


class Constants(NamedTuple):
    """One column of the table. `pilot.py` has the formulas for `bend` and `heterogeneity`."""

    level: float
    jump: float
    slope: float
    rank: float
    cohort_slope: float

    pilot_bend: float
    least_bend: float
    bend_per_error: float
    bend_growth: float

    least_heterogeneity: float
    effect_share: float
    typical_heterogeneity: float  # Only the start of the search in `calibrate`.

    # These do not depend on the link.
    rival_heterogeneity: float = 0.3
    rival_growth: float = 1.5
    least_tweedie: float = 0.5
    tweedie_growth: float = 80.0
    period: float = 3.0  # It only keeps the hazard of a period without events finite.


# In sds of y.
MEASUREMENT = Constants(
    level=FLAT,
    jump=FLAT,
    slope=10,
    rank=0.15,
    cohort_slope=0.1,
    pilot_bend=0.4,
    least_bend=0.15,
    bend_per_error=2.5,
    bend_growth=2,
    least_heterogeneity=0.02,
    effect_share=0.3,
    typical_heterogeneity=0.2,
)
# For counts and hazards.
LOG_RATE = Constants(
    level=FLAT,
    jump=10,
    slope=1.5,
    rank=0.5,
    cohort_slope=0.15,
    pilot_bend=1.2,
    least_bend=0.5,
    bend_per_error=1,
    bend_growth=2.25,
    least_heterogeneity=0.15,
    effect_share=0.4,
    typical_heterogeneity=0.3,
)
# The prior on the level only keeps the log odds of a group without events finite.
LOG_ODDS = LOG_RATE._replace(level=100.0)

BY_LINK = {"identity": MEASUREMENT, "logit": LOG_ODDS, "log": LOG_RATE}


class Priors(NamedTuple):
    """The priors of one regression, for any `bend` and `heterogeneity`.

    Attributes:
        constants: The column of the table for its link.
        blocks: The sizes of its blocks of terms.
        unit: The unit of every sd: the sd of y for a measurement, and otherwise 1.
        tweedie: The sd of the coefficient of Tweedie's term, if there is one.
    """

    constants: Constants
    blocks: Blocks
    unit: AnyArray
    tweedie: AnyArray

    def sds(self, *, bend: AnyArray, heterogeneity: AnyArray) -> dict[str, AnyArray]:
        """Return the prior sd of each block's coefficients, by the block's name."""
        return {
            "level": self.constants.level,
            "jump": self.constants.jump,
            "effect_slopes": heterogeneity,
            "slope": self.constants.slope,
            "tails": self.constants.slope,
            "rank": self.constants.rank,
            "hinges": bend,
            "covariates": self.constants.slope,
            "tweedie": self.tweedie,
            "cohort_level": self.constants.jump,
            "cohort_slope": self.constants.cohort_slope,
            "periods": self.constants.period,
        }

    def precision(self, *, bend: AnyArray, heterogeneity: AnyArray) -> Float[Array, " p"]:
        """Return 1 / sd^2 for each coefficient, on the scale of the regression."""
        sds = self.sds(bend=bend, heterogeneity=heterogeneity)
        precisions: list[AnyArray] = []
        for name, size in self.blocks._asdict().items():
            precisions.extend(sds[name] ** -2.0 for _ in range(size))
        return jnp.array(precisions, float) / self.unit**2
