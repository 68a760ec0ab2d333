"""Smooth's estimating equations, and the model that solves them."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, cast

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxtrials.assured.smooth import checks, curves, effects
from jaxtrials.assured.smooth.data import SmoothData, prepared, with_uptake
from jaxtrials.assured.smooth.description import DescribedSmooth
from jaxtrials.assured.smooth.kinds import KINDS
from jaxtrials.assured.survival.curves import Curve
from jaxtrials.data import AnyArray, Trial, as_scalar, require_choice
from jaxtrials.engine import Fitted, Root, Status, first_failure, summed
from jaxtrials.engine.description import OWN_METHOD, Counterfactual
from jaxtrials.engine.equations import parts_of_total
from jaxtrials.engine.estimand import estimand_of
from jaxtrials.engine.numerics.algebra import is_collinear
from jaxtrials.engine.parameters import Params, Weights
from jaxtrials.engine.traits import Traits
from jaxtrials.engine.uptake import has_uptake
from jaxtrials.engine.weighting import WeightedTrial
from jaxtrials.regression.glm import Penalised


def equations(
    weights: Array, Z: Array, y: Array, mu: Array, phi: Array, P: Array, beta: Array
) -> Array:
    """The penalised score, Z' (y - mu) / phi - P beta, where P is 1 / (prior sd)^2.

    y and its mean mu have a row for each period of follow-up: three for survival, whose later two
    have a level of their own, and otherwise one.
    """
    excess = mu - y  # The sign is changed last, on the sums.
    of_terms = summed(weights * excess.sum(axis=0), Z)
    of_periods = jnp.sum(weights[None] * excess, axis=1)
    return -jnp.append(of_terms, of_periods[1:]) / phi - P * beta


def _score(regression: Penalised, weights: Weights, beta: Array) -> Array:
    return equations(
        weights=weights,
        Z=regression.columns,
        y=regression.y,
        mu=regression.mean(beta),
        phi=regression.dispersion,
        P=regression.precision,
        beta=beta,
    )


class Smooth(DescribedSmooth):
    """A penalised regression on both arms, whose interval allows for extrapolation.

    The method is ours. With T = 1 for the treated, and the identity, logit or log link,

        link(mean y) = a + b v + c w + sum_j d_j (v - k_j)+ / sqrt(10) + r m(v)
                       + T (e + (g_1 v + g_2 w) / sqrt(2))

    v is x from the cutoff towards the treated side, in sds. Beyond fences at five times the
    distance between the arms' medians, x has slopes of its own. w is the normal score of x's rank.
    Within the last bracket, both are taken from their means among the treated. The knots k are
    the deciles of v and the cutoff. m, for a measurement only, follows f'/f, by which regression
    to the mean bends the curve (Tweedie's formula; Efron 2011).

    The priors are normal about 0. Two of them set most of the allowance for extrapolation: `bend`,
    the sd of each d, and `heterogeneity`, the sd of each g. They are in sds of y for a measurement,
    and otherwise on the log or logit scale. Both grow with what a pilot fit shows: the first with
    the bend that can be seen, and the second with the size of the effect. The dispersion is the
    variance about parallel lines, or for counts the pilot's Pearson statistic. The manual's page on
    Smooth has every prior.

    The effect compares the treated patients' mean outcome, "observed", with their mean
    "counterfactual" at T = 0: a difference, or for counts a ratio. Survival is censored at the
    horizon, and the regression is of hazards that may change at a quarter and at half of it. Its
    "observed" is Kaplan-Meier's, and its counterfactual steps at the standard arm's events.

    What the priors leave unsettled is `fit.extrapolation_sd`, and is part of `fit.se`. Influence
    values, the jackknife and the bootstrap hold the terms, the priors and the dispersion fixed.
    Gradients count them all.

    It assumes that the curve bends, and the effect changes with x, by no more than in the real
    trials on which the priors were chosen. So its 95% is an average over such trials, and no
    guarantee for one population. `calibrate` chooses the scales from trials of your own.

    Args:
        outcome: "measurement", "binary", "count" or "survival". By default it is survival where
            there is an event column, a count where there is an exposure, binary where y has two
            values, and otherwise a measurement. Give it where a binary y is traced.
        horizon: For survival, the time of comparison. `fit.curve` has the times up to it.
        bend, heterogeneity: A fixed prior sd, in place of the pilot's. `fit.statistics` has
            those that were used.

    Covariates and an auxiliary are further terms like v. With a randomised band, v is measured from
    its middle. An earlier cohort shares the curve, with a free shift and a small change of slope.
    With `received`, "uptake" is the effect in the same model of that binary outcome.

    >>> import numpy as np, jaxtrials as jt
    >>> level, noise, later_noise = np.random.default_rng(0).normal(size=(3, 1000))
    >>> x = 2 * level + noise
    >>> y = 2 * level + later_noise - 3 * (x > 1)  # Simulated, with an effect of -3.
    >>> fit = jt.fit(jt.Smooth(), jt.Trial(x=x, y=y, allocation=jt.above(1)))
    >>> round(float(fit.effect)), bool(fit.se > fit.sampling_se)
    (-3, True)
    """

    attribution: ClassVar[str] = OWN_METHOD
    traits: ClassVar[Traits] = Traits(nuisance="fixed", flexible_curve=True)

    outcome: str | None = eqx.field(static=True)
    horizon: AnyArray
    bend: AnyArray
    heterogeneity: AnyArray
    is_inferred: bool = eqx.field(static=True, repr=False)

    def __init__(
        self,
        outcome: str | None = None,
        horizon: float | None = None,
        *,
        bend: float | None = None,
        heterogeneity: float | None = None,
    ) -> None:
        if outcome is not None:
            require_choice("outcome", outcome, KINDS)
        self.outcome = outcome
        self.is_inferred = outcome is None
        self.horizon = _positive_or_none(horizon, "horizon")
        self.bend = _positive_or_none(bend, "bend")
        self.heterogeneity = _positive_or_none(heterogeneity, "heterogeneity")

    def prepare(self, trial: Trial) -> SmoothData:
        data = prepared(
            cast(WeightedTrial, trial),  # Compiled code sees no other kind.
            outcome=self._outcome_on(trial),
            horizon=self.horizon,
            given=self._given_scales(),
            score=_score,
        )
        if has_uptake(estimand_of(self, trial), trial):
            return with_uptake(data, score=_score)
        return data

    def start(self, data: SmoothData) -> Params:
        return {
            name: jnp.zeros_like(regression.precision)
            for name, regression in data.regressions.items()
        }

    def total(self, params: Params, data: SmoothData, weights: Weights) -> Array:
        scores = [
            _score(regression, weights, params[name])
            for name, regression in data.regressions.items()
        ]
        return jnp.concatenate(scores)

    def solve(self, data: SmoothData, weights: Weights, near: Params | None) -> Root:
        root = {}
        statuses = []
        for name, regression in data.regressions.items():
            score = partial(_score, regression, weights)
            root[name], status = regression.solve(score, weights, near[name] if near else None)
            statuses.append(status)

        # The priors would share a repeated term's slope out in silence. Replicates are not checked.
        has_repeated_term = near is None and is_collinear(_linear_columns(data), weights)
        status = first_failure((has_repeated_term, Status.COLLINEAR), *statuses)
        return Root(params=root, status=status)

    def report(self, params: Params, data: SmoothData, weights: Weights) -> Params:
        hazards = None if data.follow_up is None else data.follow_up.hazards(weights)
        return effects.report(params, data, weights, hazards)

    def patient_terms(self, params: Params, data: SmoothData, trial: Trial) -> list[Array]:
        level = data.terms.blocks.place("level")
        centred = params["coefficients"].at[level].add(-data.y_centre)
        return [parts_of_total(self, params | {"coefficients": centred}, data, trial.weights)]

    def penalty(self, data: SmoothData) -> Array:
        precisions = [regression.precision for regression in data.regressions.values()]
        return jnp.diag(jnp.concatenate(precisions))

    def model_cov(
        self, params: Params, data: SmoothData, weights: Weights, sensitivity: Array
    ) -> Array:
        return effects.model_cov(effects.report, params, data, weights, sensitivity)

    def statistics(self, params: Params, data: SmoothData, weights: Weights) -> Params:
        gaps = checks.group_gaps(data, params["coefficients"])
        return {"dispersion": data.regression.dispersion, **data.scales, **gaps}

    def cost(self, rows: int) -> int:
        if self.outcome == "measurement":
            return rows
        cost_per_row = 2 if rows < 10_000 else 16
        return cost_per_row * rows

    def counterfactual(self, fit: Fitted) -> Counterfactual:
        return curves.along_x(fit)

    def curve(self, fit: Fitted, replicate: Callable[..., Any] | None) -> Curve | None:
        return curves.over_time(fit, replicate) if self.outcome == "survival" else None

    def patient_curve(self, curve: Curve, patient: Trial) -> dict[str, AnyArray]:
        """Return one patient's times, survival and standard errors, for `Curve.at`."""
        return curves.of_patient(curve, patient)


def _positive_or_none(value: float | None, name: str) -> AnyArray:
    return None if value is None else as_scalar(value, name, positive=True)


def _linear_columns(data: SmoothData) -> Array:
    """Return the columns of parallel lines through the arms, with any covariates."""
    places = data.terms.blocks.places("level", "jump", "cohort_level", "slope", "covariates")
    return data.regression.columns[:, places]
