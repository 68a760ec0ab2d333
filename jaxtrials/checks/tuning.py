"""The loss that `calibrate` minimises, and its minimisation over the logs of a model's scales."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtrials.data import AnyArray, EstimationError, InputError, Trial, replaced
from jaxtrials.engine import Estimate, Fit, Model, array_module
from jaxtrials.engine.compiled import Compiled
from jaxtrials.engine.fit import fit, quiet_fit
from jaxtrials.engine.wrapper import WithAllowance

_SEARCH_RADIUS = 5  # How far a log scale may move from its start.


class Cut(NamedTuple):
    """A trial as a rule would have left it, and the known answer.

    Attributes:
        kept: The trial under the rule, with weight 0 on the patients who contradict it.
        answer: The effect according to the whole trial, with influence values on the same rows.
    """

    kept: Trial
    answer: Estimate


class Score(NamedTuple):
    """The gap between a cut's estimate and its known answer, and the loss that it brings."""

    loss: AnyArray
    gap: AnyArray
    gap_se: AnyArray


class Scorer(NamedTuple):
    """How a model does on one cut.

    Attributes:
        untuned: The score of the model as it was given.
        at: From the logs of the scales to the score, and the gradient of its loss.
    """

    untuned: Score
    at: Callable[[AnyArray], tuple[Score, AnyArray]]


def scorer_of(model: Model, cut: Cut) -> Scorer:
    """Return the scorer of a model's own scales or, if it has none, of an added allowance."""
    fitted = quiet_fit(model, cut.kept)
    if not fitted.se > 0:
        raise InputError("The estimate has no standard error.")

    if model.scales():
        return _scorer_of_scales(model, cut, fitted)
    return _scorer_of_allowance(model, cut, fitted)


def _scorer_of_scales(model: Model, cut: Cut, fitted: Fit) -> Scorer:
    def at(log_scales: AnyArray) -> tuple[Score, AnyArray]:
        gradient, (loss, gap, gap_se) = _gradient_through_fit(model, cut, log_scales)
        return Score(loss=loss, gap=gap, gap_se=gap_se), gradient

    return Scorer(untuned=_score(fitted, cut), at=at)


@Compiled
def _gradient_through_fit(model: Model, cut: Cut, log_scales: Array) -> tuple[Array, Array]:
    """Refit at these scales. Return the loss's gradient, and the score as an array."""

    def loss(log_scales: Array) -> tuple[Array, Array]:
        scales = dict(zip(model.scales(), jnp.exp(log_scales), strict=True))
        score = _score(fit(replaced(model, **scales), cut.kept), cut)
        return score.loss, jnp.stack(score)

    return jax.jacfwd(loss, has_aux=True)(log_scales)


def _scorer_of_allowance(model: Model, cut: Cut, fitted: Fit) -> Scorer:
    # An allowance moves no estimate, and adds a variance in proportion to its square. So one more
    # fit, with an allowance of 1, serves for all its values.
    with_unit_allowance = quiet_fit(WithAllowance(model, sd=1.0), cut.kept)
    before = fitted.estimate().on_normal_scale().allowance
    after = with_unit_allowance.estimate().on_normal_scale().allowance
    unit_variance = after**2 - before**2

    def at(log_scales: AnyArray) -> tuple[Score, AnyArray]:
        added_variance = unit_variance * np.exp(2 * log_scales)  # There is a single scale.
        score = _score(fitted, cut, allowance=added_variance[0] ** 0.5)
        z = score.gap / score.gap_se
        gradient = added_variance * (1 - z**2) / score.gap_se**2
        return score, gradient

    return Scorer(untuned=_score(fitted, cut), at=at)


def _score(fitted: Fit, cut: Cut, allowance: AnyArray = 0.0) -> Score:
    """Score a fit to a cut, with a further `allowance` on the normal scale."""
    estimate = fitted.estimate(with_influence=True)
    # As an estimate from the whole trial, on which the patients set aside have no influence.
    influence = estimate.influence * (cut.kept.weights > 0)
    gap = estimate._replace(influence=influence, trial=cut.answer.trial) - cut.answer

    xp = array_module(gap.se)
    gap_se = xp.hypot(gap.se, allowance)
    loss = xp.log(gap_se) + (gap.value / gap_se) ** 2 / 2
    return Score(loss=loss, gap=gap.value, gap_se=gap_se)


def best_log_scales(
    trials: Sequence[Sequence[Scorer]], *, start: AnyArray, prior_sd: float
) -> AnyArray:
    """Minimise the sum over trials of their cuts' mean loss, under a normal prior about `start`."""
    from scipy.optimize import minimize

    def objective(log_scales: AnyArray) -> tuple[float, AnyArray]:
        loss = np.sum((log_scales - start) ** 2) / (2 * prior_sd**2)
        gradient = (log_scales - start) / prior_sd**2
        for scorers in trials:
            for scorer in scorers:
                score, cut_gradient = scorer.at(log_scales)
                loss = loss + score.loss / len(scorers)
                gradient = gradient + cut_gradient / len(scorers)
        return float(loss), gradient

    bounds = [(value - _SEARCH_RADIUS, value + _SEARCH_RADIUS) for value in start]
    optimum = minimize(objective, start, jac=True, bounds=bounds, options={"gtol": 1e-3})
    if not np.isfinite([optimum.fun, *optimum.jac]).all():
        raise EstimationError("Some cut has no estimate, or no gradient, at the scales tried.")
    return optimum.x
