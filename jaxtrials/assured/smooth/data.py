"""A trial as Smooth sees it: a penalised regression for y, and one for any treatment `received`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxtrials.assured.smooth.kinds import KINDS
from jaxtrials.assured.smooth.pilot import Response, Score, regression_with_priors
from jaxtrials.assured.smooth.survival import FollowUp, follow_up_of, in_periods
from jaxtrials.assured.smooth.terms import Terms, terms_of
from jaxtrials.data import AnyArray, replaced
from jaxtrials.engine.numerics.algebra import mean
from jaxtrials.engine.parameters import Params
from jaxtrials.engine.weighting import WeightedTrial
from jaxtrials.regression.glm import Penalised


class SmoothData(NamedTuple):
    """A prepared trial.

    Attributes:
        terms: The terms of the outcome's regression.
        regressions: Each regression, by the name of its parameter: "coefficients" for the
            outcome's, and "uptake_coefficients" for that of any treatment received.
        scales: The `bend`, `heterogeneity` and `slope_unit` of the outcome's regression.
        y_centre: The mean that was taken from a measurement, and otherwise 0.
        follow_up: The risk sets, for survival.
        trial: The trial itself.
    """

    terms: Terms
    regressions: dict[str, Penalised]
    scales: Params
    y_centre: Array
    follow_up: FollowUp | None
    trial: WeightedTrial

    @property
    def regression(self) -> Penalised:
        """The outcome's regression."""
        return self.regressions["coefficients"]


def prepared(
    trial: WeightedTrial, *, outcome: str, horizon: AnyArray, given: Params, score: Score
) -> SmoothData:
    """Return the outcome's regression, with the prior sds that are `given` or else a pilot's."""
    y = trial.y[None]
    exposure = jnp.ones((1, 1))
    y_centre = jnp.zeros(())
    follow_up = None

    if outcome == "measurement":
        y_centre = jax.lax.stop_gradient(mean(trial.y, trial.weights))
        y = y - y_centre
    elif outcome == "count" and trial.exposure is not None:
        exposure = trial.exposure[None]
    elif outcome == "survival":
        y, exposure = in_periods(trial, horizon)
        follow_up = follow_up_of(trial, horizon)

    response = Response(link=KINDS[outcome].link, y=y, exposure=exposure)
    terms = terms_of(trial, with_tweedie=outcome == "measurement", n_periods=len(y))
    regression, scales = regression_with_priors(response, terms, trial, score=score, given=given)
    return SmoothData(
        terms=terms,
        regressions={"coefficients": regression},
        scales=scales,
        y_centre=y_centre,
        follow_up=follow_up,
        trial=trial,
    )


def with_uptake(data: SmoothData, *, score: Score) -> SmoothData:
    """Add the regression of the treatment received, as a binary outcome with its own pilot."""
    response = Response(link="logit", y=data.trial.received[None], exposure=jnp.ones((1, 1)))
    terms = replaced(data.terms, density=None, n_periods=1)
    regression, _ = regression_with_priors(response, terms, data.trial, score=score, given={})
    return data._replace(regressions=data.regressions | {"uptake_coefficients": regression})
