"""The check that patients were not nudged across the cutoff."""

import numpy as np

from jaxtrials.data.trial import Trial, without_earlier
from jaxtrials.engine.check import Check, NotCheckable
from jaxtrials.engine.numerics.moment_tests import moment_test
from jaxtrials.engine.numerics.scaling import quantile
from jaxtrials.engine.results.display import number

_FEWEST_NEAR = 20


def heaping(trial: Trial) -> Check:
    """Test for a jump in the density of x at the cutoff, in the spirit of McCrary (2008).

    Where the density is smooth, the log odds that a patient at distance r is on the treated side
    are proportional to r, but for terms in r^3. A jump gives them an intercept.
    """
    if trial.allocation.is_band or trial.hold_arms:
        raise NotCheckable("no one cutoff on x parts the arms")
    trial = without_earlier(trial)
    present = trial.mass > 0
    x, weights = trial.allocation.sign * trial.x, trial.mass
    # The recorded values may be rounded, and then the cutoff is in effect halfway between two.
    edge = (x[present & trial.treated].min() + x[present & ~trial.treated].max()) / 2
    low, first, third, high = quantile(x, [0.02, 0.25, 0.75, 0.98], weights)
    width = min((third - first) * weights.sum() ** (-1 / 7), edge - low, high - edge)
    near = present & (np.abs(x - edge) < width)
    sides = [near & side for side in (~trial.treated, trial.treated)]
    if weights @ near < _FEWEST_NEAR or min(len(np.unique(x[side])) for side in sides) < 2:
        raise NotCheckable("too few patients, or values of x, lie near the cutoff")
    r = np.abs(x - edge) / width
    kernel, side, line = near * (1 - r), 2.0 * trial.treated - 1, np.stack([r, np.ones_like(r)], 1)
    slope = (weights * kernel) @ (r * side) / ((weights * kernel) @ r**2)
    terms = line * (kernel * (side - slope * r))[:, None]
    standard, new = (number(weights @ members) for members in sides)
    return moment_test(terms, trial, ((weights * kernel * r) @ line)[:, None]).check(
        "heaping",
        f"{trial.source.name('x')} is spread smoothly across the cutoff",
        "Values may have been rounded or nudged across the cutoff, or one arm may have lost more "
        "patients. Check how x was recorded, and that every screened patient is here.",
        f" Within {width:.3g} of it lie {standard} standard and {new} treated patients.",
    )
