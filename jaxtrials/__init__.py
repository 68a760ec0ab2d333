"""Assured-allocation and randomised trials, as estimating equations in JAX."""

import lazy_loader

from jaxtrials.compatibility import moved  # noqa: F401
from jaxtrials.version import __version__  # noqa: F401

# The names are in __init__.pyi, and each loads on first use.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
