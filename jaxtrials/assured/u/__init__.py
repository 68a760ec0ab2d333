"""Families of u functions for `NormalUV` and `PoissonUV`, and the best u for a known density.

A search changes a family's numbers and never its tree structure, so what
`eqx.tree_serialise_leaves` saves of a searched model loads into the model that it started from.
"""

from jaxtrials.assured.u.base import Family, Setting
from jaxtrials.assured.u.built_in import MLP, Powers, Saturating, Spline
from jaxtrials.assured.u.exact import Optimum, optimum

__all__ = ["MLP", "Family", "Optimum", "Powers", "Saturating", "Setting", "Spline", "optimum"]
