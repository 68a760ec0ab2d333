"""Families of u functions for `NormalUV` and `PoissonUV`, and the best u for a known density."""

from jaxtrials.assured.u.exact import Optimum, optimum
from jaxtrials.assured.u.families import MLP, Powers, Saturating, Spline

__all__ = ["MLP", "Optimum", "Powers", "Saturating", "Spline", "optimum"]
