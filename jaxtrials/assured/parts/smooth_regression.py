"""Smooth's regression for each kind of outcome: its link, its priors and its dispersion."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrials.assured.parts.smooth_terms import HINGES, Terms, terms_of, without_treatment
from jaxtrials.data.arrays import AnyArray
from jaxtrials.data.trial import Trial
from jaxtrials.engine.estimate import constant
from jaxtrials.engine.model import Weights
from jaxtrials.engine.numerics.layout import Params
from jaxtrials.engine.numerics.linalg import cross_product, inverse
from jaxtrials.engine.numerics.scaling import mean, quotient, variance
from jaxtrials.engine.numerics.solve import implicit
from jaxtrials.regression.glm import Coefficients, Linear, Logistic, Poisson, bounded_exp
from jaxtrials.regression.penalised import Penalised, PiecewiseExponential
from jaxtrials.regression.risk_sets import with_tolerance

# Prior sds. A measurement's are in sds of y, and the others' on the scale of the link.
MEASUREMENT = {"bend": 0.25, "heterogeneity": 0.2}
OTHERWISE = {"bend": 0.6, "heterogeneity": 0.3}
_MEASUREMENT_SLOPE, _TWEEDIE = 10.0, 2.0
_SLOPE, _EFFECT = 0.7, 10.0  # The second only keeps an arm with one outcome finite.
_PERIOD, _EFFECT_IN_PERIOD = 3.0, 0.3
_PERIOD_STARTS = np.array([0, 0.25, 0.5, 1])  # As shares of the horizon.


class Data(NamedTuple):
    """A trial as Smooth sees it. `shift` was taken from a measurement."""

    terms: Terms
    penalised: Penalised
    treated: Float[Array, " n"]
    shift: Array

    @property
    def columns(self) -> Float[Array, "n k"]:
        """Each patient's terms."""
        return self.penalised.regression.columns


def prepared(trial: Trial, outcome: str, scales: Params, horizon: Array | None) -> Data:
    """Return the regression of a trial whose weights are explicit."""
    terms, Z = terms_of(trial, is_measurement=outcome == "measurement")
    T, weights, lines, one = Z[:, 1], trial.weights, terms.lines, jnp.ones(())

    def precision(effect: float, slope: float, *further: float) -> Array:
        sds = [np.inf, effect, scales["heterogeneity"], *[slope] * (lines - 3)]
        if terms.earlier is not None:
            # Its level is as free as the effect, and its slope half as free as the effect's.
            sds[-2:] = (
                effect,
                (MEASUREMENT if outcome == "measurement" else OTHERWISE)["heterogeneity"] / 2,
            )
        return jnp.array([sd**-2.0 for sd in (*sds, *[scales["bend"]] * HINGES, *further)], float)

    if outcome == "measurement":
        shift = jax.lax.stop_gradient(mean(trial.y, weights))
        unit, dispersion = _spreads(
            jnp.column_stack([Z[:, :lines], Z[:, -2:]]),
            trial.y - shift,
            weights,
            [1] if terms.earlier is None else [1, lines - 2],
        )
        prior = precision(np.inf, _MEASUREMENT_SLOPE, _TWEEDIE, *[_MEASUREMENT_SLOPE] * 2) / unit
        return Data(terms, Penalised(Linear(Z, trial.y - shift), prior, dispersion), T, shift)
    if outcome == "binary":
        penalised = Penalised(Logistic(Z, trial.y), precision(_EFFECT, _SLOPE), one)
    elif outcome == "count":
        exposure = jnp.ones_like(T) if trial.exposure is None else trial.exposure
        penalised = Penalised(Poisson(Z, trial.y, exposure), precision(_EFFECT, _SLOPE), one)
        penalised = penalised._replace(dispersion=_overdispersion(penalised, weights))
    else:
        starts = _PERIOD_STARTS * horizon
        period = jnp.sum(trial.y[:, None] > with_tolerance(starts)[None, 1:], axis=1)
        events = trial.event[:, None] * jax.nn.one_hot(period, len(starts))
        regression = PiecewiseExponential(Z, events, _time_in_periods(trial.y / horizon), T)
        periods = np.repeat([_PERIOD, _EFFECT_IN_PERIOD], len(starts))
        penalised = Penalised(regression, precision(_EFFECT, _SLOPE, *periods), one)
    return Data(terms, penalised, T, jnp.zeros(()))


def response(outcome: str, coefficients: Coefficients, columns: Array) -> Float[Array, " n"]:
    """Return each patient's mean, rate, risk, or survival to the horizon."""
    if outcome == "survival":
        return survival(coefficients, columns, jnp.ones(1))[:, 0]
    inverse_link = {"binary": jax.nn.sigmoid, "count": bounded_exp}.get(outcome, lambda at: at)
    return inverse_link(columns @ coefficients)


def survival(coefficients: Coefficients, columns: Array, shares: AnyArray) -> Float[Array, "n t"]:
    """Return each patient's survival to each share of the horizon."""
    hazards = PiecewiseExponential.hazards(coefficients, columns, columns[:, 1])
    return jnp.exp(-hazards @ _time_in_periods(shares).T)


def restricted_mean(coefficients: Coefficients, columns: Array) -> Float[Array, " n"]:
    """Return the area under each patient's curve, as a share of the horizon."""
    hazards = PiecewiseExponential.hazards(coefficients, columns, columns[:, 1])[:, :-1]
    lost = -jnp.expm1(-hazards * np.diff(_PERIOD_STARTS)[None])
    reached = survival(coefficients, columns, jnp.asarray(_PERIOD_STARTS[:-1]))
    return jnp.sum(reached * lost / hazards, axis=1)


def on_both_treatments(data: Data) -> tuple[Array, Array]:
    """Return the rows on the treatment that was given, and on the standard one."""
    return data.columns, without_treatment(data.columns)


def _time_in_periods(shares: Float[Array, " t"]) -> Float[Array, "t J"]:
    lengths = np.append(np.diff(_PERIOD_STARTS), np.inf)
    return jnp.clip(shares[:, None] - _PERIOD_STARTS[None], 0, lengths[None])


def _spreads(
    lines: Array, y: Float[Array, " n"], weights: Weights, jumps: list[int]
) -> tuple[Array, Array]:
    """Return the variance of y without the `jumps` of the treatment and of an earlier cohort,
    and that about a line in each group.

    Taking them out makes the priors, and so the error, the same for any size of effect.
    """
    gram, products = cross_product(lines, lines, weights), (weights * y) @ lines
    # A trace of ridge serves an arm whose patients share one x, and a fence that nobody is past.
    gram += jnp.finfo(gram.dtype).eps ** 0.6 * jnp.sum(weights) * jnp.eye(len(gram))
    parallel = np.array([*jumps, 0, 3, len(gram) - 2, len(gram) - 1])
    sizes = (inverse(gram[np.ix_(parallel, parallel)]) @ products[parallel])[: len(jumps)]
    residuals = y - lines @ (inverse(gram) @ products)
    least = jnp.finfo(gram.dtype).eps * variance(y, weights)
    return variance(y - lines[:, parallel[: len(jumps)]] @ sizes, weights) + least, mean(
        residuals**2, weights
    ) + least


def _overdispersion(plain: Penalised, weights: Weights) -> Array:
    """Return Pearson's dispersion about the Poisson fit, or 1 if that is less."""
    found = constant(plain).solve(jax.lax.stop_gradient(weights), None).params
    means = plain.regression.mean(implicit(lambda at: plain.total(at, weights), found))
    squares = quotient((plain.regression.y - means) ** 2, means, 0)
    return jnp.maximum(mean(squares, weights * (means > 0)), 1)
