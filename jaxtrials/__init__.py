"""Assured-allocation and randomised trials, as estimating equations in JAX."""

from jaxtrials.data.errors import EstimationError, InputError, JaxtrialsError, JaxtrialsWarning

__all__ = ["EstimationError", "InputError", "JaxtrialsError", "JaxtrialsWarning"]
