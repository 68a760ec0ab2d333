"""Tail areas and quantiles, for concrete and traced values alike."""

import importlib
import math
import statistics
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrials.data import AnyArray, InputError, is_traced
from jaxtrials.engine.runtime.gradients import constant_unless

Interval = tuple[AnyArray, AnyArray]  # The lower and upper limits.


def array_module(*values: AnyArray) -> ModuleType:
    """Return `jax.numpy` for traced values, and otherwise NumPy, which keeps float64."""
    return jnp if is_traced(values) else np


def critical_value(level: float, df: AnyArray = None) -> AnyArray:
    """Return the two-sided normal quantile, or the t quantile on `df` degrees of freedom."""
    if not 0 < level < 1:
        raise InputError(f"The confidence level is {level}. Give a fraction, such as 0.95.")
    if df is None:
        return statistics.NormalDist().inv_cdf((1 + level) / 2)
    if is_traced(df):
        return _t_quantile(1 - level, jax.lax.stop_gradient(df))
    return _special(df).stdtrit(np.asarray(df, float), (1 + level) / 2)


@jax.jit
def _t_quantile(tails: AnyArray, df: AnyArray) -> AnyArray:
    """Return the t with this two-sided tail area.

    JAX has the t distribution but not its inverse, so this bisects on log t, from -32 to 32.
    """

    def bisect(step: AnyArray, log_t: AnyArray) -> AnyArray:
        is_too_small = two_sided_p(jnp.exp(log_t), df) > tails
        return log_t + jnp.where(is_too_small, 16.0, -16.0) * 0.5**step

    log_t = jax.lax.fori_loop(0, 52, bisect, jnp.zeros_like(df, float))
    return jnp.exp(log_t)


def normal_cdf(z: AnyArray) -> AnyArray:
    """Return P(Z <= z)."""
    if is_traced(z):
        return _special(z).ndtr(z)
    # The standard library's function spares the time that SciPy takes to import.
    erfc = np.frompyfunc(math.erfc, nin=1, nout=1)
    twice_the_area = erfc(-np.asarray(z) / math.sqrt(2))
    return np.asarray(twice_the_area, float)[()] / 2


def normal_quantile(probability: AnyArray) -> AnyArray:
    """Return the z with P(Z <= z) = probability."""
    return _special(probability).ndtri(probability)


def two_sided_p(statistic: AnyArray, df: AnyArray = None) -> AnyArray:
    """Return the two-sided p-value of a normal or t statistic."""
    if df is None:
        return 2 * normal_cdf(-abs(statistic))

    if is_traced(df):
        df = jax.lax.stop_gradient(df)
    if is_traced(statistic):
        # At 0 and at infinity, the slope of betainc is infinite.
        is_nonzero = df + statistic**2 > df
        statistic = constant_unless(is_nonzero & jnp.isfinite(statistic), statistic)
    return _special((statistic, df)).betainc(df / 2, 0.5, df / (df + statistic**2))


def chi_squared_p(statistic: AnyArray, df: AnyArray) -> AnyArray:
    """Return the upper tail area of a chi-squared statistic."""
    return _special(statistic).gammaincc(df / 2, statistic / 2)


def _special(value: AnyArray) -> ModuleType:
    """Return JAX's special functions for a traced value, and otherwise SciPy's."""
    return importlib.import_module("jax.scipy.special" if is_traced(value) else "scipy.special")
