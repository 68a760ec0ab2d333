"""The best u for a known density of x, by finite elements."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxtrials.data import Allocation, AnyArray, EstimationError, InputError, as_scalar
from jaxtrials.engine import Block, Result, Table, number

_ELEMENTS = 2000
_MASS_TOLERANCE = 1e-3
# Where an element's two Gauss-Legendre points lie, as shares of its length.
_POINTS = (1 + np.array([-1, 1]) / 3**0.5) / 2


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
        return Table(("z", "u"), list(zip(self.z, self.u, strict=True)))

    def blocks(self) -> list[Block]:
        return [
            f"With sigma {'known' if self.sigma_known else 'unknown'} and "
            f"{self.treated_share:.1%} of patients treated, the best u gives n Var(effect) = "
            f"{number(self.variance)}."
        ]

    def headline(self) -> dict[str, Any]:
        return {"variance": self.variance, "treated_share": self.treated_share}


def optimum(
    density: Callable[[np.ndarray], Any],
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
    (z, mass), (_, treated_mass) = _both_sides(density, allocation, limits)
    w2, share, lengths = sigma**2 + sigma_y**2, treated_mass.sum(), np.diff(z)

    # u is linear within each element, and the unknowns are its values beyond z = 0.
    near, far = 1 - _POINTS, _POINTS
    stiffness = sigma**4 * mass.sum(1) / lengths**2
    diagonal = _at_nodes(w2 * mass @ near**2 + stiffness, w2 * mass @ far**2 + stiffness)
    beside = w2 * mass @ (near * far) - stiffness
    mean_slope = _at_nodes(-mass.sum(1) / lengths, mass.sum(1) / lengths)
    constraints = np.stack([_at_nodes(mass @ near, mass @ far), mean_slope], axis=1)
    constraints = constraints[:, : 1 if sigma_known else 2]
    solved = solveh_banded(np.stack([beside, diagonal]), constraints)
    gram = constraints.T @ solved
    if not sigma_known and 1 - gram[0, 1] ** 2 / (gram[0, 0] * gram[1, 1]) < 1e-9:
        raise EstimationError(
            "The density is exponential on the standard side, so no u tells sigma from the shift. "
            "The effect can be estimated only with sigma known."
        )
    multipliers = np.linalg.inv(gram)[0]
    return Optimum(
        variance=float((multipliers[0] - w2) / share**2),
        z=z,
        u=np.append(0, solved @ multipliers),
        treated_share=float(share),
        sigma_known=bool(sigma_known),
    )


def _at_nodes(near: np.ndarray, far: np.ndarray) -> np.ndarray:
    """Add up what each element gives its two ends, leaving out the node on the cutoff."""
    return far + np.append(near[1:], 0)


def _both_sides(
    density: Callable[[np.ndarray], Any], allocation: Allocation, limits: tuple[float, float]
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the nodes and the mass at each Gauss point, for the standard and treated sides."""
    if not callable(density) or not isinstance(allocation, Allocation):
        raise InputError("Give a density and a rule, as in optimum(f, jt.above(1), ...).")
    if allocation.is_band:
        raise InputError("The exact optimum is for a sharp cutoff. For a band, use search_u.")
    cutoff = float(allocation.cutoff)
    ends = [as_scalar(end, "A limit") for end in limits] if np.shape(limits) == (2,) else None
    if not ends or not ends[0] < cutoff < ends[1]:
        raise InputError(f"limits is {limits!r}. Give (low, high) on either side of the cutoff.")
    sides = []
    for end in ends[:: allocation.sign]:
        # The elements are shortest at the cutoff, where u bends most.
        z = abs(end - cutoff) * np.linspace(0, 1, _ELEMENTS + 1) ** 2
        x = cutoff + np.sign(end - cutoff) * (z[:-1, None] + np.diff(z)[:, None] * _POINTS)
        f = np.asarray(density(x.ravel()), float)
        if f.shape != (x.size,) or not np.all(np.isfinite(f) & (f >= 0)):
            raise InputError("density must give one finite value of 0 or more for each x.")
        if not f.any():
            raise InputError("The density is 0 on one side of the cutoff. Check the cutoff.")
        # The floor keeps the equations solvable where a tail has underflowed.
        floored = np.maximum(f, 1e-100 * f.max()).reshape(x.shape)
        sides.append((z, floored * np.diff(z)[:, None] / 2))
    total = sum(mass.sum() for _, mass in sides)
    if abs(total - 1) > _MASS_TOLERANCE:
        raise InputError(
            f"The density integrates to {total:.4g} within the limits, not to 1. Widen the "
            "limits, or normalise it."
        )
    return [(z, mass / total) for z, mass in sides]
