"""Anderson and Rubin's statistic for an effect, minimised over the nuisance parameters.

The equations are linear in every parameter but at most one, which is searched on a grid. So at each
point of the grid, a patient's m equations are a matrix of k columns times a vector:

    columns       the equations,  se times their slope in the effect,  their other slopes
    coefficients  cos(angle),     sin(angle),                          the nuisance parameters

That stands for an effect of estimate + se tan(angle), since the statistic g' V^-1 g does not change
when all the equations are multiplied by cos(angle).
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from jaxtrials.engine import Fit, Params, second_moments
from jaxtrials.engine.moment_tests import linearised

_STEPS = 10
_STEPS_WITH_FIXED_VARIANCE = 2  # The first steps ignore the slope of V in the parameters.
_NUISANCE = slice(2, None)  # Their place among the columns, and among the coefficients.


def profile_statistic(fit: Fit, grid: Params) -> tuple[Callable[[np.ndarray], np.ndarray], int]:
    """Return the statistic as a function of an array of angles, and its degrees of freedom.

    Args:
        grid: The values to try for the nonlinear parameter, by its name. It is empty if the
            equations are linear in all the parameters.
    """
    model = fit.live().sized
    root = fit.live().root
    trial = fit.trial

    # `linearised` gives a slope for each entry of each parameter, sorted by name.
    names = np.array([name for name in sorted(root) for _ in range(np.size(root[name]))])
    is_effect = names == "effect"
    is_linear_nuisance = ~np.isin(names, ("effect", *grid))
    points = [root | {name: value} for name, values in grid.items() for value in values]

    sums = []
    moments = []
    for point in points or [root]:
        terms, slopes = linearised(model, trial, point)
        effect_column = fit.sampling_se * slopes[..., is_effect]
        nuisance_columns = slopes[..., is_linear_nuisance]
        columns = np.concatenate([terms[..., None], effect_column, nuisance_columns], axis=2)
        if np.isfinite(columns).all():
            _, m, k = columns.shape
            sums.append(np.tensordot(trial.frequencies, columns, 1))
            moments.append(second_moments(columns, trial).reshape(m, k, m, k))

    stacked_sums = np.stack(sums)
    stacked_moments = np.stack(moments)

    def statistic(angles: np.ndarray) -> np.ndarray:
        return _minimum_on_grid(_minimum_over_linear(stacked_sums, stacked_moments, angles))

    n_equations = terms.shape[1]
    n_nuisance = len(names) - 1
    return statistic, n_equations - n_nuisance


def _minimum_over_linear(
    sums: Float[np.ndarray, "points m k"],
    moments: Float[np.ndarray, "points m k m k"],
    angles: Float[np.ndarray, " angles"],
) -> Float[np.ndarray, "points angles"]:
    """Minimise g' V^-1 g over the linear nuisance parameters, by Gauss-Newton.

    Every point of the grid and every angle is done at once, along the first two axes.
    """
    n_points, m, k = sums.shape
    batch = (n_points, len(angles))
    flat_moments = moments.transpose(0, 4, 1, 2, 3).reshape(n_points, k, -1)

    coefficients = np.zeros((*batch, k))
    coefficients[..., 0] = np.cos(angles)
    coefficients[..., 1] = np.sin(angles)
    at_estimate = np.broadcast_to(np.eye(k)[0], coefficients.shape)

    minimum = np.full(batch, np.inf)
    for step in range(_STEPS):
        # The first step takes V at the estimate, and so gives only a starting point.
        variance_at = at_estimate if step == 0 else coefficients
        # The covariance of each column with the equations has the shape (points, angles, k, m, m).
        covariances = (variance_at @ flat_moments).reshape(*batch, m, k, m).swapaxes(2, 3)
        variance = np.einsum("pakmn,pak->pamn", covariances, variance_at)
        precision = _inverse(variance)

        g = (coefficients @ sums.swapaxes(1, 2))[..., None]
        weighted_g = precision @ g
        if step > 0:
            minimum = np.fmin(minimum, np.sum(g * weighted_g, axis=(2, 3)))

        slopes = sums[:, None, :, _NUISANCE]
        if step >= _STEPS_WITH_FIXED_VARIANCE:
            through_variance = covariances[:, :, _NUISANCE] @ weighted_g[:, :, None]
            slopes = slopes - through_variance[..., 0].swapaxes(2, 3)

        weighted_slopes = slopes.swapaxes(2, 3) @ precision
        update = _inverse(weighted_slopes @ slopes) @ weighted_slopes @ g
        coefficients[..., _NUISANCE] -= update[..., 0]
    return minimum


def _inverse(matrices: np.ndarray) -> np.ndarray:
    """Invert positive matrices in any units. A tiny ridge keeps a singular one harmless."""
    diagonals = np.diagonal(matrices, axis1=-2, axis2=-1)
    scale = np.sqrt(np.maximum(diagonals, 1e-150))
    units = scale[..., :, None] * scale[..., None, :]
    ridge = 1e-13 * np.eye(scale.shape[-1])
    return np.linalg.inv(matrices / units + ridge) / units


def _minimum_on_grid(values: Float[np.ndarray, "points angles"]) -> Float[np.ndarray, " angles"]:
    """Return the minimum over the grid, refined by a parabola through its neighbours."""
    best = values.argmin(axis=0)
    minimum = values.min(axis=0)

    # At an end of the grid the point stands in for both neighbours, so nothing is refined.
    is_interior = (best > 0) & (best < len(values) - 1)
    offset = np.where(is_interior, 1, 0)
    each_angle = np.arange(values.shape[1])
    before = values[best - offset, each_angle]
    after = values[best + offset, each_angle]

    curvature = np.maximum(before + after - 2 * minimum, 1e-12)
    return minimum - (after - before) ** 2 / (8 * curvature)
