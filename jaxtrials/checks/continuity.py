"""The checks that nothing but the treatment jumps at the cutoff: no covariate, nor the density."""

import numpy as np

from jaxtrials.data.trial import Trial, without_earlier
from jaxtrials.engine import Check, NotCheckable, moment_test, number, quantile, second_moments

_FEWEST_NEAR = 10
_VALUES = 4
_NORMAL_REFERENCE = 2.576 / 1.349  # For a triangular kernel, in interquartile ranges.
# A covariate that x explains so well is a function of x, and its residuals are no noise.
_LEAST_LEFT = 0.01
_FEWEST_HEAPED = 20


def covariate_jump(trial: Trial) -> Check:
    """Test that no covariate, nor the auxiliary, has a jump in its mean at the cutoff.

    This is the score test for a jump between two local quadratics that otherwise meet there. The
    residuals are those without a jump, so that a rare category raises no false alarm.
    """
    v = trial.allocation.sign * (trial.x - trial.allocation.cutoff)
    u = np.clip(v / (width := _width(trial, v)), -1, 1)
    kernel, T = 1 - abs(u), 1.0 * trial.treated
    near = trial.frequencies * (trial.analysis_weights * kernel > 0)
    if min(near @ T, near @ (1 - T)) < _FEWEST_NEAR:
        raise NotCheckable("too few patients lie near the cutoff")
    weights, (names, given) = trial.analysis_weights * kernel, _baseline(trial)
    varies = np.ptp(given[weights > 0], axis=0) > 0
    values = np.column_stack([T, given - np.average(given, axis=0, weights=weights)])
    smooth = np.stack([np.ones_like(u), u, T * u, u**2, T * u**2])
    sums = (smooth * weights) @ smooth.T, (smooth * weights) @ values
    left = values - smooth.T @ np.linalg.lstsq(*sums)[0]
    kept = varies & (weights @ left**2 > _LEAST_LEFT * (weights @ values**2))[1:]
    if not kept.any():
        raise NotCheckable("near the cutoff, each covariate is constant or follows from x")
    terms = (kernel * left[:, 0])[:, None] * left[:, 1:][:, kept]
    test = moment_test(terms, trial, np.zeros((kept.sum(), 0)))
    errors = np.sqrt(second_moments(terms, trial).diagonal() + 1e-300)
    sizes = abs(trial.analysis_weights @ terms) / errors
    return test.check(
        "covariate_jump",
        "the other baseline variables do not jump at the cutoff",
        "The patients on the two sides differ in more than their treatment. Check how x was "
        "recorded, who was lost, and that each covariate was measured before treatment.",
        f" Within {width:.3g} of it, the clearest jump is in {names[kept][sizes.argmax()]}.",
    )


def _width(trial: Trial, v: np.ndarray) -> float:
    """Return Silverman's width, which is narrow enough for the quadratics' bias not to show."""
    weights = trial.analysis_weights
    first, third = quantile(v, [0.25, 0.75], weights)
    widths = [_NORMAL_REFERENCE * (third - first) * weights.sum() ** -0.2]
    for arm in (trial.treated, ~trial.treated):
        if len(values := np.unique(abs(v[arm & (weights > 0)]))) < _VALUES:
            raise NotCheckable("an arm has too few distinct values of x")
        widths.append(values[_VALUES - 1])
    return float(max(widths))


def _baseline(trial: Trial) -> tuple[np.ndarray, np.ndarray]:
    count = 0 if trial.covariates is None else trial.covariates.shape[1]
    names = list(trial.source.covariates or (f"covariates[{j}]" for j in range(count)))[:count]
    names += [] if trial.auxiliary is None else [trial.source.name("auxiliary")]
    return np.array(names), trial.further_terms


def heaping(trial: Trial) -> Check:
    """Test for a jump in the density of x at the cutoff, in the spirit of McCrary (2008).

    Where the density is smooth, the log odds that a patient at distance r is on the treated side
    are proportional to r, but for terms in r^3. A jump gives them an intercept.
    """
    if trial.allocation.is_band or trial.hold_arms:
        raise NotCheckable("it needs arms that a single cutoff on x decided, and these were not")
    trial = without_earlier(trial)
    present = trial.analysis_weights > 0
    x, weights = trial.allocation.sign * trial.x, trial.analysis_weights
    # The recorded values may be rounded, and then the cutoff is in effect halfway between two.
    edge = (x[present & trial.treated].min() + x[present & ~trial.treated].max()) / 2
    low, first, third, high = quantile(x, [0.02, 0.25, 0.75, 0.98], weights)
    width = min((third - first) * weights.sum() ** (-1 / 7), edge - low, high - edge)
    near = present & (np.abs(x - edge) < width)
    sides = [near & side for side in (~trial.treated, trial.treated)]
    if weights @ near < _FEWEST_HEAPED or min(len(np.unique(x[side])) for side in sides) < 2:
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
