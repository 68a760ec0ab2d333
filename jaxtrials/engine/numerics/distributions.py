"""Tail areas and quantiles, for concrete and traced values alike."""

import importlib
import math
import statistics
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrials.data import AnyArray, InputError, is_traced
from jaxtrials.engine.runtime.gradients import constant_unless


def array_module(*values: Any) -> ModuleType:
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
    """Bisect on the logarithm, since JAX has the t distribution but not its inverse."""

    def halve(step: AnyArray, log_t: AnyArray) -> AnyArray:
        return log_t + jnp.where(two_sided_p(jnp.exp(log_t), df) > tails, 16.0, -16.0) * 0.5**step

    return jnp.exp(jax.lax.fori_loop(0, 52, halve, jnp.zeros_like(df, float)))


def normal_cdf(z: AnyArray) -> AnyArray:
    """Return P(Z <= z)."""
    if is_traced(z):
        return _special(z).ndtr(z)
    return np.asarray(np.frompyfunc(math.erfc, 1, 1)(-np.asarray(z) / math.sqrt(2)), float)[()] / 2


def normal_quantile(probability: AnyArray) -> AnyArray:
    """Return the z with P(Z <= z) = probability."""
    return _special(probability).ndtri(probability)


def two_sided_p(statistic: AnyArray, df: AnyArray = None) -> AnyArray:
    """Return the two-sided p-value of a normal or t statistic."""
    if df is None:
        return 2 * normal_cdf(-abs(statistic))
    df = jax.lax.stop_gradient(df) if is_traced(df) else df
    if is_traced(statistic):  # At 0 and at infinity, the slope of betainc is infinite.
        statistic = constant_unless((df + statistic**2 > df) & jnp.isfinite(statistic), statistic)
    return _special((statistic, df)).betainc(df / 2, 0.5, df / (df + statistic**2))


def chi_squared_p(statistic: AnyArray, df: AnyArray) -> AnyArray:
    """Return the upper tail area of a chi-squared statistic."""
    return _special(statistic).gammaincc(df / 2, statistic / 2)


def _special(value: AnyArray) -> Any:
    return importlib.import_module("jax.scipy.special" if is_traced(value) else "scipy.special")
