"""The families and their base classes under one name, by which released pickles know them."""

from jaxtrials.assured.u.base import Anchored, Family, Functions, Setting
from jaxtrials.assured.u.built_in import MLP, Powers, Saturating, Spline
from jaxtrials.assured.u.continuity import has_jump
from jaxtrials.assured.u.model import UModel, along_standard_side

__all__ = [
    "MLP",
    "Anchored",
    "Family",
    "Functions",
    "Powers",
    "Saturating",
    "Setting",
    "Spline",
    "UModel",
    "along_standard_side",
    "has_jump",
]
