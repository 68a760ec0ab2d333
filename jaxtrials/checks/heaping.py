"""Checks on the distribution of the baseline measurement."""

import numpy as np
from numpy.polynomial.legendre import legvander

from jaxtrials.checks.naming import quantile
from jaxtrials.data.arrays import AnyArray
from jaxtrials.data.trial import Trial
from jaxtrials.engine.check import Check
from jaxtrials.engine.numerics.distributions import normal_cdf
from jaxtrials.engine.numerics.moment_tests import NotCheckable, moment_test
from jaxtrials.engine.results.display import number

_FEWEST_NEAR = 20


def heaping(trial: Trial) -> Check:
    """Test for a jump in the density of x at the cutoff, in the spirit of McCrary (2008).

    Where the density is smooth, the log odds that a patient at distance r is on the treated side
    are proportional to r, but for terms in r^3. A jump gives them an intercept.
    """
    present = trial.frequencies > 0
    x, weights = trial.allocation.sign * trial.x, trial.frequencies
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


def normal_levels(trial: Trial) -> Check:
    """Test that x is normal, by Neyman's (1937) smooth test of order 4."""
    weights = trial.frequencies
    centred = trial.x - np.average(trial.x, weights=weights)
    z = centred / np.sqrt(np.average(centred**2, weights=weights))

    def terms(z: AnyArray) -> AnyArray:
        return legvander(2 * normal_cdf(z) - 1, 4)[:, 1:]

    # A change of the mean or the variance moves the sums by their covariance with its score.
    nodes, masses = np.polynomial.hermite_e.hermegauss(60)
    free = (terms(nodes).T * masses) @ np.stack([nodes, nodes**2 - 1], 1)
    exact = np.diag(weights.sum() / np.array([3, 5, 7, 9])) if trial.cluster is None else None
    return moment_test(terms(z), trial, free, exact).check(
        "normal_levels",
        f"{trial.source.name('x')} is normally distributed",
        "NormalDensity is biased unless the true levels are normal. Use NormalUV.",
    )
