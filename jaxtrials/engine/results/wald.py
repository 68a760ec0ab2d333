"""A fit's intervals and p-value, each on the scale that suits the parameter."""

import operator
from typing import TYPE_CHECKING

import numpy as np

from jaxtrials.data.arrays import AnyArray
from jaxtrials.engine.numerics import intervals
from jaxtrials.engine.numerics.distributions import array_module, critical_value, two_sided_p
from jaxtrials.engine.runtime.slopes import where_finite

if TYPE_CHECKING:
    from jaxtrials.engine.results.fit import Fit


def p_value(fit: "Fit") -> AnyArray:
    """Return the two-sided p-value against no effect."""
    xp, effect, se = array_module(fit.estimates, fit.cov), fit.effect, fit.se
    df = _for_each_entry(fit.df, effect)
    with np.errstate(divide="ignore", invalid="ignore"):
        if "effect" in fit.ratios:
            wald = two_sided_p(where_finite(lambda r, s: xp.log(r) * r / s, effect, se), df)
            none_seen = where_finite(
                lambda expected, shape: xp.minimum(1, 2 * (1 + expected / shape) ** -shape),
                *_events_expected(fit, effect),
            )
            return xp.where(effect == 0, none_seen, wald)[()]
        z = where_finite(operator.truediv, effect, se)
        if fit.difference_of:
            risks, cov, usable = _risks(fit)
            slopes = np.reshape([1, -1], (*[1] * (risks.ndim - 1), 2)) / (risks * (1 - risks))
            log_odds = xp.log(risks / (1 - risks))
            error = xp.sqrt(xp.einsum("...i,...ij,...j", slopes, cov, slopes))
            z = xp.where(usable, (log_odds[..., 0] - log_odds[..., 1]) / error, z)[()]
        return two_sided_p(z, df)


def conf_int(fit: "Fit", level: float, name: str) -> intervals.Interval:
    """Return the limits for the parameter `name`, which is no alias."""
    if name in fit.reciprocals:
        return intervals.reciprocal(*conf_int(fit, level, "effect"))
    critical = critical_value(level, fit.df)
    if name == "complier_effect" and "uptake" in fit.names:
        return intervals.fieller(*_pair(fit, "effect", "uptake"), critical)
    value = fit.params[name]
    margin = fit.stderr[name] * _for_each_entry(critical, value)
    if name == "effect" and fit.difference_of:
        risks, cov, usable = _risks(fit)
        low, high = intervals.difference_of_risks(risks, cov, critical)
        xp = array_module(usable, critical)
        return xp.where(usable, low, value - margin)[()], xp.where(usable, high, value + margin)[()]
    if name in fit.probabilities:
        return intervals.on_logit_scale(value, margin)
    if name not in fit.ratios:
        return value - margin, value + margin
    xp, tail = array_module(value, margin), -np.log((1 - level) / 2)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        low = where_finite(lambda r, m: r / xp.exp(m / r), value, margin)
        high = where_finite(lambda r, m: r * xp.exp(m / r), value, margin)
        limit = where_finite(
            lambda expected, shape: shape * xp.expm1(tail / shape) / expected,
            *_events_expected(fit, value),
        )
    return xp.where(value == 0, 0.0, low)[()], xp.where(value == 0, limit, high)[()]


def _for_each_entry(figure: AnyArray, values: AnyArray) -> AnyArray:
    """Line up a figure that each fit of a batch has one of with a parameter that is an array."""
    if not getattr(figure, "ndim", 0):
        return figure
    return figure.reshape(figure.shape + (1,) * (values.ndim - figure.ndim))


def _pair(fit: "Fit", *names: str) -> tuple[AnyArray, AnyArray]:
    """Return two scalar parameters and their covariance."""
    places = np.array([fit.names.index(name) for name in names])
    return fit.estimates[..., places], fit.cov[..., places[:, None], places[None]]


def _risks(fit: "Fit") -> tuple[AnyArray, AnyArray, AnyArray]:
    """Return the two risks and their covariance, or stand-ins at 0 or 1, and which it is."""
    risks, cov = _pair(fit, *fit.difference_of)
    xp, variances = array_module(risks, cov), cov.diagonal(axis1=-2, axis2=-1)
    usable = ((risks > 0) & (risks < 1 - 1e-12) & (variances > 0)).all(axis=-1)
    stand_in = xp.broadcast_to(np.eye(2), cov.shape)
    return (
        xp.where(usable[..., None], risks, 0.5),
        xp.where(usable[..., None, None], cov, stand_in),
        usable,
    )


def _events_expected(fit: "Fit", ratio: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Return the mean and the gamma shape of the treated patients' expected events.

    The gamma law carries the error of the projection into the exact Poisson limit.
    """
    if "expected_events" not in fit.statistics:
        return np.nan, np.nan
    name = "counterfactual" if "counterfactual" in fit.params else "expected"  # As stored.
    shape = where_finite(lambda value, se: (value / se) ** 2, fit.params[name], fit.stderr[name])
    return _for_each_entry(fit.statistics["expected_events"], ratio), _for_each_entry(shape, ratio)
