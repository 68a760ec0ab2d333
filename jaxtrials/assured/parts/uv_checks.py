"""Tests of the u,v models' assumptions, by further u functions."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from numpy.polynomial import polynomial

from jaxtrials.assured.parts.change_model import ChangeModel, noise_variance, weighted_sd
from jaxtrials.data import AnyArray, Trial
from jaxtrials.engine import Fitted, Model, number
from jaxtrials.engine.check import Check, NotCheckable
from jaxtrials.engine.moment_tests import ChiSquared, linear_gmm, linearised, moment_test
from jaxtrials.engine.numerics.algebra import quantile, quotient

Equations = Callable[..., list[AnyArray]]  # Those of `NormalUV`, which all normal models imply.

_SPARE = 2  # How many more u functions than unknowns a test takes.
_PER_ARM = 3  # How many it takes on each side, where each arm has a constant shift.
_LINEARISATIONS = 2
_INFLATION = 10.0  # From simulated trials of 100 to 1,000 patients.
_SAME_ANSWER = "further u functions give the same answer"


def normal_diagnostics(
    equations: Equations,
    model: ChangeModel,
    trial: Trial,
    fit: Fitted | None,
    **further: Callable[[], Check],
) -> dict[str, Callable[[], Check]]:
    """Return the checks that all normal models have, with any `further` ones of this model."""
    checks: dict[str, Callable[[], Check]] = {}
    has_j_test = fit is not None and "j_statistic" in fit.statistics
    if not has_j_test:  # Otherwise the fit has tested its own spare functions.
        checks["overidentification"] = partial(_overidentification, equations, model, trial)
    checks.update(further)
    if fit is not None:
        checks["noise_with_level"] = partial(_noise_with_level, model, fit)
    return checks


def _overidentification(equations: Equations, model: ChangeModel, trial: Trial) -> Check:
    """Test that u (D - c) + sigma2 u' has mean zero for more u functions than unknowns."""
    constant, slopes = _normal_moments(equations, model, trial)
    estimate = linear_gmm(constant, slopes, trial)
    terms = constant + slopes @ estimate

    test = moment_test(terms, trial, free=_total(slopes, trial))
    return _bartlett_corrected(test, terms, trial).check(
        name="overidentification",
        hypothesis=_SAME_ANSWER,
        remedy=(
            "The shift may depend on the level, the noise may not be normal, or a given sigma may "
            "be wrong. Try a drift term, or x and y on another scale such as the log."
        ),
    )


def count_overidentification(model: Model, fit: Fitted) -> Check:
    """Test the equations of `PoissonUV` for more u functions than it has unknowns."""
    trial = fit.trial
    root = fit.live().root

    # z is measured from the treated count that is next to the standard side.
    allocation = trial.allocation
    count = np.round(allocation.cutoff)
    nearest_treated = count if allocation.treats(count) else count + allocation.sign
    distance = allocation.sign * (nearest_treated - trial.x)
    z = np.maximum(distance, 0)
    previous_z = np.maximum(distance + allocation.sign, 0) * (trial.x >= 1)  # At x - 1.

    width = np.average(z, weights=trial.analysis_weights * ~trial.treated)
    n_unknowns = len(root) - 1  # Without the effect.
    powers = range(1, n_unknowns + _SPARE + 1)
    columns = {
        "u": _saturating_powers(z, width, powers) * trial.standing_for[:, None],
        "previous_u": _saturating_powers(previous_z, width, powers),
    }
    terms, slopes = linearised(model, trial, root, columns)

    # The effect has the last equation to itself, and is the last of the sorted names.
    test = moment_test(terms[:, :-1], trial, free=_total(slopes, trial)[:-1, :-1])
    return test.check(
        name="overidentification",
        hypothesis=_SAME_ANSWER,
        remedy=(
            'g does not follow the outcome: try g="saturating" or another g. Or the baseline count '
            "has more than Poisson noise, and the model does not suit it."
        ),
    )


def noise_between_visits(equations: Equations, model: ChangeModel, trial: Trial) -> Check:
    """Test E d^2 = 2 sigma2, by how much it adds to the J of the u,v equations for x alone.

    d is y - x less the shift of the patient's arm. The unknowns are the two shifts, and sigma2.
    """
    arms = model.shift_terms(trial)
    change = trial.y - trial.x
    uv_constant, uv_slopes = _normal_moments(equations, model, trial)
    unrestricted = linear_gmm(uv_constant, uv_slopes, trial)

    # The added equation is quadratic in the shifts, so it is linearised about the last estimate.
    estimate = unrestricted
    for _ in range(_LINEARISATIONS):
        d = change - arms @ estimate[:2]
        added_slopes = -2 * np.column_stack([arms * d[:, None], np.ones_like(d)])
        added_constant = d**2 - 2 * estimate[2] - added_slopes @ estimate
        constant = np.column_stack([uv_constant, added_constant])
        slopes = np.concatenate([uv_slopes, added_slopes[:, None]], axis=1)
        estimate = linear_gmm(constant, slopes, trial, start=estimate)

    terms = constant + slopes @ estimate
    jacobian = _total(slopes, trial)
    j_with = moment_test(terms, trial, free=jacobian).statistic
    j_without = moment_test(terms[:, :-1], trial, free=jacobian[:-1]).statistic
    test = ChiSquared(statistic=max(j_with - j_without, 0.0), df=1)

    d = change - arms @ unrestricted[:2]
    noise_in_x = unrestricted[2]
    noise_in_y = np.average(d**2, weights=trial.analysis_weights) - noise_in_x
    return _bartlett_corrected(test, terms, trial).check(
        name="noise_between_visits",
        hypothesis="the noise is the same at both visits",
        remedy=(
            "TwoEffects is biased by unequal noise. Use NormalUV, which does not need it to be "
            "equal."
        ),
        detail=(
            f" Its variance appears to be {number(noise_in_x)} in {trial.source.name('x')} and "
            f"{number(noise_in_y)} in {trial.source.name('y')}."
        ),
    )


def _noise_with_level(model: ChangeModel, fit: Fitted) -> Check:
    """Test E u (d^2 - w2) = sigma^4 E u'', where u(0) = u'(0) = 0 and w2 is the variance of d.

    This is Stein's identity applied twice. Unlike the spread of d against x, it holds for any
    distribution of true levels.
    """
    trial = fit.trial
    weights = trial.analysis_weights
    drift = model.shift_terms(trial)
    shifts = np.hstack([fit.params[name] for name in model.shift_names])
    d = trial.y - trial.x - drift @ shifts
    sigma2 = noise_variance(model, fit.params)

    u = _u_functions(model, trial, powers=(2, 4), derivative=0)
    d2u = _u_functions(model, trial, powers=(2, 4), derivative=2)
    uncentred = u * d[:, None] ** 2 - sigma2**2 * d2u
    w2 = np.sum(weights @ uncentred) / np.sum(weights @ u)
    terms = uncentred - u * w2

    # Each patient also moves the sums through the estimates of the shifts and of sigma2.
    influence_on_shifts = np.column_stack([fit.influence[name] for name in model.shift_names])
    through_estimates = -2 * influence_on_shifts @ ((drift.T * weights * d) @ u)
    if model.known_sigma is None:
        through_estimates -= 2 * sigma2 * np.outer(fit.influence["sigma2"], weights @ d2u)
    if trial.shares is not None:  # The influence values hold the shares already.
        through_estimates = quotient(through_estimates, trial.shares[:, None], otherwise=0)

    lower_sd, upper_sd = _sd_in_each_half(d, trial)
    test = moment_test(terms + through_estimates, trial, free=(weights @ u)[:, None])
    return _bartlett_corrected(test, terms, trial).check(
        name="noise_with_level",
        hypothesis="the noise is the same at all levels",
        remedy="The model needs constant noise in x. Try x and y on a log or square-root scale.",
        detail=(
            f" The change has sd {number(lower_sd)} in the lower half of the standard arm and "
            f"{number(upper_sd)} in the upper."
        ),
    )


def _sd_in_each_half(d: AnyArray, trial: Trial) -> tuple[float, float]:
    """Return the sd of d among standard patients below, and above, their median of x + y."""
    level = trial.x + trial.y
    standard = trial.analysis_weights * ~trial.treated
    is_upper = level > quantile(level, 0.5, standard)
    if not standard @ is_upper:
        raise NotCheckable("the data take too few distinct values")
    return weighted_sd(d, standard * ~is_upper), weighted_sd(d, standard * is_upper)


def _bartlett_corrected(test: ChiSquared, terms: AnyArray, trial: Trial) -> ChiSquared:
    """Apply a Bartlett-type factor, since these skewed terms inflate a test in a small trial."""
    n_equations = terms.shape[1]
    factor = 1 + _INFLATION * n_equations / float(trial.analysis_weights.sum())
    return ChiSquared(statistic=test.statistic / factor, df=test.df)


def _total(per_patient: AnyArray, trial: Trial) -> AnyArray:
    """Return the weighted sum over the first axis, which is the patients'."""
    return np.tensordot(trial.analysis_weights, per_patient, axes=1)


def _normal_moments(
    equations: Equations, model: ChangeModel, trial: Trial
) -> tuple[AnyArray, AnyArray]:
    """Return the u,v equations as a constant and slopes in the shifts and, last, sigma2."""
    drift = model.shift_terms(trial)
    sigma = model.known_sigma
    n_unknowns = drift.shape[1] + (sigma is None)
    n_functions = _PER_ARM if _has_shift_in_each_arm(model) else n_unknowns + _SPARE

    powers = range(1, n_functions + 1)
    u = _u_functions(model, trial, powers, derivative=0)
    du = _u_functions(model, trial, powers, derivative=1)

    def moments(*, D: AnyArray, c: AnyArray, sigma2: float) -> AnyArray:
        return equations(D, trial.treated, u, du, c=c, sigma2=sigma2, effect=0)[0]

    # The moments are linear, so a slope is their value at one unit of that unknown alone.
    zero = np.zeros_like(trial.y)
    slopes = [moments(D=zero, c=term, sigma2=0) for term in drift.T]
    if not sigma:
        slopes.append(moments(D=zero, c=zero, sigma2=1))
    constant = moments(D=trial.y - trial.x, c=zero, sigma2=(sigma or 0) ** 2)
    return constant, np.stack(slopes, axis=2)


def _has_shift_in_each_arm(model: ChangeModel) -> bool:
    return len(model.shift_names) > 1


def _u_functions(
    model: ChangeModel, trial: Trial, powers: Sequence[int], *, derivative: int
) -> AnyArray:
    """Return a derivative in x of u functions on each side where the model's shift is constant."""
    z = np.abs(trial.distance)

    def on_side(members: AnyArray, dz_dx: int) -> AnyArray:
        width = np.average(z, weights=trial.analysis_weights * members)
        if not width:
            raise NotCheckable("a whole arm sits on the cutoff")
        in_z = _saturating_powers(z, width, powers, derivative=derivative)
        return members[:, None] * dz_dx**derivative * in_z

    sides = [on_side(trial.standing_for, dz_dx=-trial.allocation.sign)]
    if _has_shift_in_each_arm(model):
        sides.append(on_side(trial.treated, dz_dx=trial.allocation.sign))
    return np.concatenate(sides, axis=1)


def _saturating_powers(
    z: AnyArray, width: float, powers: Sequence[int], *, derivative: int = 0
) -> AnyArray:
    """Return powers of t = 1 - exp(-z / width), or a derivative of them in z.

    They are bounded, so that a few distant patients cannot decide a test.
    """
    degree = max(powers)
    coefficients = np.eye(degree + 1)[:, list(powers)]  # A polynomial in t in each column.
    for _ in range(derivative):
        # dt/dz is (1 - t) / width, and to multiply by 1 - t is to difference the coefficients.
        slope = polynomial.polyder(coefficients) / width
        coefficients = np.diff(slope, axis=0, prepend=0, append=0)

    t = -np.expm1(-z / width)
    return polynomial.polyvander(t, degree) @ coefficients
