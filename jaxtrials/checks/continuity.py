"""The checks that nothing but the treatment jumps at the cutoff: no covariate, nor the density."""

import numpy as np

from jaxtrials.data.patients import Patients
from jaxtrials.data.trial import Trial, without_earlier
from jaxtrials.engine import Check, NotCheckable, moment_test, number, quantile, second_moments
from jaxtrials.engine.term_names import further_terms_in_words

_FEWEST_NEAR_PER_ARM = 10
_FEWEST_DISTINCT_VALUES = 4
_NORMAL_REFERENCE = 2.576 / 1.349  # For a triangular kernel, in interquartile ranges.
# A covariate with less of its variance unexplained is a function of x: its residuals are no noise.
_LEAST_UNEXPLAINED = 0.01
_FEWEST_NEAR_FOR_HEAPING = 20


def covariate_jump(trial: Trial) -> Check:
    """Test that no covariate, nor the auxiliary, has a jump in its mean at the cutoff.

    This is the score test for a jump between two local quadratics that otherwise meet there. The
    residuals are those without a jump, so that a rare category raises no false alarm.
    """
    bandwidth = _silverman_bandwidth(trial)
    u = np.clip(trial.distance / bandwidth, -1, 1)
    kernel = 1 - abs(u)
    weights = trial.analysis_weights * kernel
    treated = 1.0 * trial.treated

    near = trial.frequencies * (weights > 0)
    if min(near @ treated, near @ (1 - treated)) < _FEWEST_NEAR_PER_ARM:
        raise NotCheckable("too few patients lie near the cutoff")

    # Regress the treatment, and each covariate, on two quadratics that meet at the cutoff.
    covariates = trial.further_terms
    centred = covariates - np.average(covariates, axis=0, weights=weights)
    responses = np.column_stack([treated, centred])
    design = np.stack([np.ones_like(u), u, treated * u, u**2, treated * u**2])
    weighted_design = design * weights
    coefficients = np.linalg.lstsq(weighted_design @ design.T, weighted_design @ responses)[0]
    residuals = responses - design.T @ coefficients
    treatment_residuals = residuals[:, 0]
    covariate_residuals = residuals[:, 1:]

    varies = np.ptp(covariates[weights > 0], axis=0) > 0
    has_noise = weights @ covariate_residuals**2 > _LEAST_UNEXPLAINED * (weights @ centred**2)
    tested = varies & has_noise
    if not tested.any():
        raise NotCheckable("near the cutoff, each covariate is constant or follows from x")

    scores = (kernel * treatment_residuals)[:, None] * covariate_residuals[:, tested]
    test = moment_test(scores, trial, free=np.zeros((tested.sum(), 0)))

    errors = np.sqrt(second_moments(scores, trial).diagonal() + 1e-300)
    z = abs(trial.analysis_weights @ scores) / errors
    clearest = np.array(further_terms_in_words(trial))[tested][z.argmax()]
    return test.check(
        name="covariate_jump",
        hypothesis="the other baseline variables do not jump at the cutoff",
        remedy=(
            "The patients on the two sides differ in more than their treatment. Check how x was "
            "recorded, who was lost, and that each covariate was measured before treatment."
        ),
        detail=f" Within {bandwidth:.3g} of it, the clearest jump is in {clearest}.",
    )


def _silverman_bandwidth(trial: Trial) -> float:
    """Return Silverman's bandwidth, which is narrow enough for the quadratics' bias not to show.

    It is widened if need be, to reach a few distinct values of x in each arm.
    """
    distance = trial.distance
    weights = trial.analysis_weights
    lower_quartile, upper_quartile = quantile(distance, [0.25, 0.75], weights)
    bandwidth = _NORMAL_REFERENCE * (upper_quartile - lower_quartile) * weights.sum() ** -0.2

    for arm in (trial.treated, ~trial.treated):
        distinct = np.unique(abs(distance[arm & (weights > 0)]))
        if len(distinct) < _FEWEST_DISTINCT_VALUES:
            raise NotCheckable("an arm has too few distinct values of x")
        bandwidth = max(bandwidth, distinct[_FEWEST_DISTINCT_VALUES - 1])
    return float(bandwidth)


def heaping(trial: Trial) -> Check:
    """Test for a jump in the density of x at the cutoff, in the spirit of McCrary (2008).

    Where the density is smooth, the log odds that a patient at distance r is on the treated side
    are proportional to r, but for terms in r^3. A jump gives them an intercept.
    """
    if trial.allocation.is_band or trial.hold_arms:
        raise NotCheckable("it needs arms that a single cutoff on x decided, and these were not")

    trial = without_earlier(trial)
    weights = trial.analysis_weights
    present = weights > 0
    x = trial.allocation.sign * trial.x  # It rises towards the treated side.

    # The recorded values may be rounded, and then the cutoff is in effect halfway between two.
    edge = (x[present & trial.treated].min() + x[present & ~trial.treated].max()) / 2
    low, lower_quartile, upper_quartile, high = quantile(x, [0.02, 0.25, 0.75, 0.98], weights)
    usual_bandwidth = (upper_quartile - lower_quartile) * weights.sum() ** (-1 / 7)
    bandwidth = min(usual_bandwidth, edge - low, high - edge)

    near = present & (np.abs(x - edge) < bandwidth)
    near_standard = near & ~trial.treated
    near_treated = near & trial.treated
    n_distinct = min(len(np.unique(x[near_standard])), len(np.unique(x[near_treated])))
    if weights @ near < _FEWEST_NEAR_FOR_HEAPING or n_distinct < 2:
        raise NotCheckable("too few patients, or values of x, lie near the cutoff")

    # Regress the side, as -1 or +1, on r through the origin, and test for an intercept.
    r = np.abs(x - edge) / bandwidth
    kernel = near * (1 - r)
    side = 2.0 * trial.treated - 1
    local_weights = weights * kernel
    slope = local_weights @ (r * side) / (local_weights @ r**2)
    design = np.stack([r, np.ones_like(r)], axis=1)
    scores = design * (kernel * (side - slope * r))[:, None]
    jacobian = (local_weights * r) @ design
    test = moment_test(scores, trial, free=jacobian[:, None])

    n_standard, n_treated, *_ = Patients.of(trial).count(near)
    return test.check(
        name="heaping",
        hypothesis=f"{trial.source.name('x')} is spread smoothly across the cutoff",
        remedy=(
            "Values may have been rounded or nudged across the cutoff, or one arm may have lost "
            "more patients. Check how x was recorded, and that every screened patient is here."
        ),
        detail=(
            f" Within {bandwidth:.3g} of it lie {number(n_standard)} standard and "
            f"{number(n_treated)} treated patients."
        ),
    )
