"""What each model says of the response on the standard treatment, as numbers to draw."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtrials.assured.auxiliary_regression import AuxiliaryRegression
from jaxtrials.assured.discrete_cox import DiscreteCox
from jaxtrials.assured.logistic_risk import LogisticRisk
from jaxtrials.assured.naive_change import NaiveChange
from jaxtrials.assured.parts.change_model import ChangeModel
from jaxtrials.assured.poisson_rate import PoissonRate
from jaxtrials.assured.poisson_uv import PoissonUV
from jaxtrials.assured.survival.cox_projection import Patients
from jaxtrials.checks.naming import inner
from jaxtrials.checks.randomised import arm_level
from jaxtrials.data.arrays import AnyArray
from jaxtrials.data.trial import Trial
from jaxtrials.engine.numerics.distributions import critical_value
from jaxtrials.engine.numerics.moment_tests import evaluated
from jaxtrials.engine.results.display import number
from jaxtrials.engine.results.fit import Fit
from jaxtrials.engine.runtime.functions import require_unchanged
from jaxtrials.engine.runtime.padding import padded
from jaxtrials.engine.runtime.precision import compiled, working_precision
from jaxtrials.regression.risk_sets import with_tolerance

# From values of x to the response, and then its lower and upper limits where it has them.
Line = Callable[[AnyArray], tuple[AnyArray, ...]]

_BATCH = 256


class Projection(NamedTuple):
    """The response on the scale of a model's effect.

    Attributes:
        level: From weights to those patients' observed response; NaN where it is unknown.
        exposure: Each patient's share in a level, beside their weight.
        points: Each patient's response, where one patient's says anything.
        line: The standard treatment's response, where it is a function of x alone.
        expected: Each patient's, where it depends on covariates too.
        is_known: Whether the effect is known to compare `level` with a counterfactual.
    """

    label: str
    level: Callable[[AnyArray], float]
    exposure: AnyArray
    points: AnyArray = None
    line: Line | None = None
    expected: AnyArray = None
    is_known: bool = True


def projection(fit: Fit) -> Projection:
    """Return what the fit estimates of the response, and no more."""
    require_unchanged(fit.model)
    model, trial = inner(fit.model), fit.trial
    name = trial.source.name
    if isinstance(model, DiscreteCox):
        return _survival(fit)
    if isinstance(model, PoissonRate):
        label = f"mean {name('y')}"
        if trial.exposure is not None:
            label = f"{name('y')} / {name('exposure')}"
        return _regression(fit, _means(label, trial.y, trial.exposure), np.exp)
    if isinstance(model, LogisticRisk):
        from scipy.special import expit

        return _regression(fit, _means(f"risk of {name('y')}", trial.y), expit)
    if isinstance(model, AuxiliaryRegression):
        label, w = name("y"), trial.y
        if trial.auxiliary is not None:
            c = float(fit.params["c"] if model.c is None else model.c)
            factor = "" if abs(c) == 1 else f"{number(abs(c))} * "
            label += f" {'-' if c >= 0 else '+'} {factor}{name('auxiliary')}"
            w = w - c * trial.auxiliary
        return _regression(fit, _means(label, w)._replace(points=w), np.asarray)
    plain = _means(name("y"), trial.y)._replace(points=trial.y)
    if isinstance(model, NaiveChange):
        return plain._replace(line=lambda x: (x + fit.params["c"],))
    # These models estimate the treated patients' mean, and no regression on x.
    return plain._replace(is_known=isinstance(model, ChangeModel | PoissonUV))


def _means(label: str, values: AnyArray, exposure: AnyArray = None) -> Projection:
    shares = np.ones(len(values)) if exposure is None else exposure
    return Projection(label, lambda weights: weights @ values / (weights @ shares), shares)


def _regression(fit: Fit, seen: Projection, mean: Callable[[AnyArray], AnyArray]) -> Projection:
    trial, params = fit.trial, fit.params
    coefficients = np.append(params["a"], params["b"])
    places = [i for i, name in enumerate(fit.names) if name == "a"]
    places += [i for i, name in enumerate(fit.names) if name.partition("[")[0] == "b"]

    def design(x: AnyArray) -> AnyArray:
        return np.column_stack([np.ones(len(x)), evaluated(fit.model.transform, x)])

    if "gamma" in params:
        linear = design(trial.x) @ coefficients + trial.covariates @ params["gamma"]
        return seen._replace(expected=mean(linear))

    def line(x: AnyArray) -> tuple[AnyArray, ...]:
        columns = design(x)
        linear = columns @ coefficients
        if "c" in params:  # The points move with an estimated c, so a band would mislead.
            return (mean(linear),)
        variance = np.sum(columns @ fit.cov[np.ix_(places, places)] * columns, axis=1)
        margin = critical_value(0.95, fit.df) * np.sqrt(np.abs(variance))
        with np.errstate(over="ignore"):
            return mean(linear), mean(linear - margin), mean(linear + margin)

    return seen._replace(line=line)


def _survival(fit: Fit) -> Projection:
    trial, horizon = fit.trial, fit.model.horizon
    _, kaplan_meier = arm_level(fit.model, trial)

    def level(weights: AnyArray) -> float:
        survival = kaplan_meier(weights)[0]
        followed = weights @ (with_tolerance(trial.y) >= horizon) > 0
        return survival if followed or survival == 0 else np.nan

    def survival_of(patients: Trial) -> AnyArray:
        model, root = fit.live().sized.open(), fit.live().root
        with working_precision():
            found = _at_horizon(model, padded(trial), root["coefficients"], padded(patients))
            return np.asarray(found)[: len(patients.y)]

    def line(x: AnyArray) -> tuple[AnyArray, ...]:
        # `curve.at` would give a band too, but at the cost of a sandwich for each x.
        return (survival_of(Trial(x, np.zeros(len(x)), trial.allocation)),)

    label = f"survival to {trial.source.name('y')} = {number(horizon)}"
    seen = Projection(label, level, np.ones(len(trial.y)))
    if trial.covariates is None:
        return seen._replace(line=line)
    return seen._replace(expected=survival_of(trial))


@compiled
def _at_horizon(model: DiscreteCox, trial: Trial, fitted: Array, patients: Trial) -> Array:
    """Return each patient's survival to the horizon on the standard treatment."""
    data, weights = model.prepare(trial), trial.weights
    alphas = data.alphas(fitted, weights)

    def survival(columns: Array) -> Array:
        curve = data.projected(fitted, alphas, weights, Patients(columns[None], jnp.ones(1)))
        return data.cox.sets.step_at(curve, model.horizon)

    columns = (model.raw_terms(patients)[0] - data.centre[None]) / data.scale[None]
    return jax.lax.map(survival, columns, batch_size=_BATCH)
