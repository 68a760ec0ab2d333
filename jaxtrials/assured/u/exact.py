"""The best u for a known density of x, by finite elements."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxtrials.data import Allocation, AnyArray, EstimationError, InputError, as_scalar
from jaxtrials.engine import Block, Result, Table, number

Density = Callable[[np.ndarray], ArrayLike]

_ELEMENTS = 2000
_MASS_TOLERANCE = 1e-3
# Where an element's two Gauss-Legendre points lie, as shares of its length.
_POINTS = (1 + np.array([-1, 1]) / 3**0.5) / 2
# The values there of the linear basis functions of its two nodes, near to and far from the cutoff.
_NEAR_BASIS = 1 - _POINTS
_FAR_BASIS = _POINTS


class Optimum(Result, kind="u_optimum"):
    """The best u for `NormalUV`, and the variance that it gives.

    Attributes:
        variance: n Var(effect), in large trials.
        z, u: The function, at distances z from the cutoff, scaled to a mean of 1 over all patients.
        treated_share: The share of patients beyond the cutoff.
    """

    variance: float
    z: AnyArray
    u: AnyArray
    treated_share: float
    sigma_known: bool

    def table(self) -> Table:
        """Return the function."""
        rows = list(zip(self.z, self.u, strict=True))
        return Table(columns=("z", "u"), rows=rows)

    def blocks(self) -> list[Block]:
        known = "known" if self.sigma_known else "unknown"
        return [
            f"With sigma {known} and {self.treated_share:.1%} of patients treated, the best u "
            f"gives n Var(effect) = {number(self.variance)}."
        ]

    def headline(self) -> dict[str, Any]:
        return {"variance": self.variance, "treated_share": self.treated_share}


class _Mesh(NamedTuple):
    """The finite elements on one side of the cutoff.

    Attributes:
        z: The distances of the nodes from the cutoff, starting at 0.
        mass: The probability at each Gauss point: a row for each element, and two columns.
    """

    z: np.ndarray
    mass: np.ndarray


def optimum(
    density: Density,
    allocation: Allocation,
    *,
    limits: tuple[float, float],
    sigma: float,
    sigma_known: bool,
    sigma_y: float | None = None,
) -> Optimum:
    """Return the u that gives `NormalUV` its least variance, for a known density f of x.

    With w2 = sigma^2 + sigma_y^2 and p the share treated,

        n Var(effect) = ((w2 E u^2 + sigma^4 E u'^2) / (E u)^2 - w2) / p^2

    and an unknown sigma asks for E u' = 0. So the best u solves

        w2 u - sigma^4 (f u')' / f = k1 + k2 f' / f,     u = 0 at the cutoff

    with k2 = 0 where sigma is known. This assumes a constant effect, no drift, and outcome noise
    of constant variance. Robbins and Zhang (1989, Remark 1) left the choice open; this is ours.

    Args:
        density: x -> f(x), on NumPy arrays: the density of the measurement, noise included.
        limits: (low, high), a range of x that holds all but a trace of the density.
        sigma: The standard deviation of the noise in x.
        sigma_known: Whether the analysis will be given sigma, or must estimate it.
        sigma_y: The standard deviation of the noise in y; by default, sigma.

    >>> import jaxtrials as jt
    >>> from scipy.stats import norm
    >>> f = norm(0, 5**0.5).pdf  # True levels with sd 2, and noise with sd 1.
    >>> best = jt.u.optimum(f, jt.above(1), limits=(-15, 15), sigma=1, sigma_known=True)
    >>> round(best.variance, 2)
    15.08
    """
    from scipy.linalg import solveh_banded

    sigma = as_scalar(sigma, "sigma", positive=True)
    sigma_y = sigma if sigma_y is None else as_scalar(sigma_y, "sigma_y")
    if sigma_y < 0:
        raise InputError(f"sigma_y is {sigma_y:g}. Give a standard deviation of 0 or more.")
    standard, treated = _meshes(density, allocation, limits)
    treated_share = treated.mass.sum()
    w2 = sigma**2 + sigma_y**2

    # u is linear within each element, and the unknowns are its values at the nodes beyond z = 0.
    # They minimise a quadratic form, given E u = 1 and, for an unknown sigma, E u' = 0.
    form = _quadratic_form(standard, w2=w2, sigma=sigma)
    constraints = _mean_and_mean_slope(standard)
    if sigma_known:
        constraints = constraints[:, :1]
    solutions = solveh_banded(form, constraints)
    gram = constraints.T @ solutions
    if not sigma_known:
        _require_distinct_constraints(gram)

    lagrange_multipliers = np.linalg.inv(gram)[0]
    least_form = lagrange_multipliers[0]
    return Optimum(
        variance=float((least_form - w2) / treated_share**2),
        z=standard.z,
        u=np.append(0, solutions @ lagrange_multipliers),
        treated_share=float(treated_share),
        sigma_known=bool(sigma_known),
    )


def _quadratic_form(mesh: _Mesh, *, w2: float, sigma: float) -> np.ndarray:
    """Return the tridiagonal matrix of w2 E u^2 + sigma^4 E u'^2, in upper banded form."""
    stiffness = sigma**4 * mesh.mass.sum(axis=1) / np.diff(mesh.z) ** 2
    weighted_mass = w2 * mesh.mass
    diagonal = _at_nodes(
        near=weighted_mass @ _NEAR_BASIS**2 + stiffness,
        far=weighted_mass @ _FAR_BASIS**2 + stiffness,
    )
    off_diagonal = weighted_mass @ (_NEAR_BASIS * _FAR_BASIS) - stiffness
    return np.stack([off_diagonal, diagonal])


def _mean_and_mean_slope(mesh: _Mesh) -> np.ndarray:
    """Return two columns, whose products with u at the nodes are E u and E u'."""
    mean = _at_nodes(near=mesh.mass @ _NEAR_BASIS, far=mesh.mass @ _FAR_BASIS)
    mass_per_length = mesh.mass.sum(axis=1) / np.diff(mesh.z)
    mean_slope = _at_nodes(near=-mass_per_length, far=mass_per_length)
    return np.stack([mean, mean_slope], axis=1)


def _at_nodes(*, near: np.ndarray, far: np.ndarray) -> np.ndarray:
    """Add up what each element gives its two ends, leaving out the node on the cutoff."""
    return far + np.append(near[1:], 0)


def _require_distinct_constraints(gram: np.ndarray) -> None:
    """Raise if E u' is in proportion to E u for every u, so that both cannot be set."""
    squared_correlation = gram[0, 1] ** 2 / (gram[0, 0] * gram[1, 1])
    if 1 - squared_correlation < 1e-9:
        raise EstimationError(
            "The density is exponential on the standard side, so no u tells sigma from the shift. "
            "The effect can be estimated only with sigma known."
        )


def _meshes(
    density: Density, allocation: Allocation, limits: tuple[float, float]
) -> tuple[_Mesh, _Mesh]:
    """Return the meshes of the standard and the treated side, whose masses add up to 1."""
    if not callable(density) or not isinstance(allocation, Allocation):
        raise InputError("Give a density and a rule, as in optimum(f, jt.above(1), ...).")
    if allocation.is_band:
        raise InputError("The exact optimum is for a sharp cutoff. For a band, use search_u.")

    cutoff = float(allocation.cutoff)
    low, high = _checked_limits(limits, cutoff)
    is_treated_above = allocation.sign > 0
    standard = _mesh(density, cutoff, end=low if is_treated_above else high)
    treated = _mesh(density, cutoff, end=high if is_treated_above else low)

    total = standard.mass.sum() + treated.mass.sum()
    if abs(total - 1) > _MASS_TOLERANCE:
        raise InputError(
            f"The density integrates to {total:.4g} within the limits, not to 1. Widen the "
            "limits, or normalise it."
        )
    standard = standard._replace(mass=standard.mass / total)
    treated = treated._replace(mass=treated.mass / total)
    return standard, treated


def _checked_limits(limits: tuple[float, float], cutoff: float) -> tuple[float, float]:
    """Return the limits, or raise unless they are two numbers with the cutoff between them."""
    if np.shape(limits) == (2,):
        low, high = (as_scalar(limit, "A limit") for limit in limits)
        if low < cutoff < high:
            return low, high
    raise InputError(f"limits is {limits!r}. Give (low, high) on either side of the cutoff.")


def _mesh(density: Density, cutoff: float, *, end: float) -> _Mesh:
    """Return the elements from the cutoff to `end`."""
    # The elements are shortest at the cutoff, where u bends most.
    z = abs(end - cutoff) * np.linspace(0, 1, _ELEMENTS + 1) ** 2
    lengths = np.diff(z)[:, None]
    gauss_points = z[:-1, None] + lengths * _POINTS
    x = cutoff + np.sign(end - cutoff) * gauss_points

    f = np.asarray(density(x.ravel()), float)
    if f.shape != (x.size,) or not np.all(np.isfinite(f) & (f >= 0)):
        raise InputError("density must give one finite value of 0 or more for each x.")
    if not f.any():
        raise InputError("The density is 0 on one side of the cutoff. Check the cutoff.")

    # The floor keeps the equations solvable where a tail has underflowed.
    floored = np.maximum(f, 1e-100 * f.max()).reshape(x.shape)
    return _Mesh(z=z, mass=floored * lengths / 2)
