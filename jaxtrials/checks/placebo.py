"""Placebo cutoffs: effects estimated for standard patients, in whom the truth is null."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from jaxtrials.assured.discrete_cox import DiscreteCox
from jaxtrials.assured.logistic_risk import LogisticRisk
from jaxtrials.assured.normal_density import NormalDensity
from jaxtrials.assured.parts.change_model import ChangeModel
from jaxtrials.assured.parts.projection import ProjectionModel
from jaxtrials.assured.poisson_uv import PoissonUV
from jaxtrials.checks import naming as support
from jaxtrials.data.arrays import AnyArray
from jaxtrials.data.errors import InputError, JaxtrialsError
from jaxtrials.data.trial import Trial
from jaxtrials.engine.check import TEST_LEVEL, Check
from jaxtrials.engine.model import Model
from jaxtrials.engine.numerics.distributions import two_sided_p
from jaxtrials.engine.numerics.moment_tests import NotCheckable
from jaxtrials.engine.results.base import Record
from jaxtrials.engine.results.display import number
from jaxtrials.engine.results.fit import Fit
from jaxtrials.engine.screening import urgent_checks

_SHARES = (0.25, 0.5)
_FEWEST_PATIENTS = 15
_FEWEST_EVENTS = 10
_IN_DOUBT = {"weak_identification", "uniform_outcome", "no_variation"}
_Estimate = tuple[float, float, float]  # The effect, its standard error, and z.


class Placebo(Record):
    """The effect that the model finds at a false cutoff, where the truth is 0 or a ratio of 1."""

    kind: ClassVar[str] = "placebo"

    rule: str
    cutoff: float
    effect: float
    se: float
    p_value: float


def placebos(fit: Fit) -> tuple[Placebo, ...]:
    """Refit as if the quarter, and the half, of the standard arm nearest the cutoff were treated.

    A cutoff at which the model has no trustworthy Wald test is passed by.
    """
    found = []
    for cutoff in _cutoffs(fit):
        try:
            found.append(_placebo(fit, cutoff))
        except (JaxtrialsError, NotCheckable):
            continue
    return tuple(found)


def placebo_check(found: tuple[Placebo, ...]) -> Check:
    """Return the most extreme placebo, with Bonferroni's correction."""
    if not found:
        raise NotCheckable("the standard arm is too small to identify the model at a false cutoff")
    worst = min(found, key=lambda placebo: placebo.p_value)
    p_value = min(1.0, len(found) * worst.p_value)
    return Check(
        "placebo",
        worst.effect,
        p_value < TEST_LEVEL,
        f"At the false cutoff {worst.rule}, where there is no effect, the model finds "
        f"{number(worst.effect)} (standard error {number(worst.se)}; {support.p_text(p_value)}, "
        "allowing for the number of cutoffs tried).",
        "A model that cannot predict one part of the standard arm from the rest should not be "
        "trusted beyond it. Compare other models.",
        p_value,
    )


def _cutoffs(fit: Fit) -> Iterator[float]:
    """Yield cutoffs that lie halfway between two recorded values."""
    trial, sign = fit.trial, fit.trial.allocation.sign
    x, standard = sign * trial.x, trial.frequencies * ~trial.treated
    # A survival model is compiled anew for each split of the patients, so it gets one.
    shares = np.array([np.mean(_SHARES)] if isinstance(fit.model, DiscreteCox) else _SHARES)
    for last in np.unique(support.quantile(x, 1 - shares, standard))[::-1]:
        moved = standard * (x > last)
        if min(moved.sum(), standard.sum() - moved.sum()) >= _FEWEST_PATIENTS:
            yield float(sign * (last + x[moved > 0].min()) / 2)


def _placebo(fit: Fit, cutoff: float) -> Placebo:
    model, trial = support.inner(fit.model), fit.trial
    moved = trial.replace(allocation=trial.allocation.moved_to(cutoff))
    if isinstance(model, ChangeModel | PoissonUV):
        effect, error, z = _on_whole_cohort(fit, moved)
    elif isinstance(model, ProjectionModel) or model.ratios or _events(trial) is not None:
        effect, error, z = _on_standard_arm(fit, moved)
    else:
        try:
            effect, error, z = _on_whole_cohort(fit, moved)
        except InputError:  # The model's own rules refuse a shifted outcome.
            effect, error, z = _on_standard_arm(fit, moved)
    rule = moved.allocation.describe(trial.source.name("x"))
    p_value = float(two_sided_p(z, support.degrees_of_freedom(trial)))
    return Placebo(rule, cutoff, effect, error, p_value)


def _on_standard_arm(fit: Fit, moved: Trial) -> _Estimate:
    # Weights of zero, unlike a subset, let the compiled fit be used again.
    trial = moved.replace(weights=moved.frequencies * ~fit.trial.treated)
    events = trial.y if "effect" in fit.ratios else _events(trial)
    if events is not None:
        sides = trial.frequencies * np.stack([trial.treated, ~trial.treated])
        others = np.inf if _events(trial) is None else np.min(sides @ (1 - events))
        if min(np.min(sides @ events), others) < _FEWEST_EVENTS:
            raise NotCheckable
    found = _trusted_fit(fit.model, trial)
    effect, influence = float(found.effect), found.influence["effect"]
    if isinstance(fit.model, LogisticRisk | DiscreteCox):
        # A projected risk is far from normal, and its log odds much less so.
        seen, on_seen = found.params["observed"], found.influence["observed"]
        risks, slopes = np.array([seen, seen - effect]), np.stack([on_seen, on_seen - influence])
        if not np.all((risks > 0) & (risks < 1)):
            raise NotCheckable
        log_odds, on_log_odds = np.log(risks / (1 - risks)), slopes.T / (risks * (1 - risks))
        z = _z(log_odds[0] - log_odds[1], on_log_odds[:, 0] - on_log_odds[:, 1], trial)
    elif "effect" in fit.ratios:
        z = _z(np.log(effect), influence / effect, trial) if effect > 0 else np.inf
    else:
        z = _z(effect, influence, trial)
    return effect, float(found.se), z


def _z(estimate: float, influence: AnyArray, trial: Trial) -> float:
    if not (error := support.standard_error(influence, trial)) > 0:
        raise NotCheckable
    return float(estimate / error)


def _on_whole_cohort(fit: Fit, moved: Trial) -> _Estimate:
    """Refit with the estimated effect taken out of the treated patients' outcomes.

    The u,v identities hold over a whole population. The standard arm alone is cut off at the
    real cutoff, and would show regression to the mean as an effect.
    """
    model, treated = support.inner(fit.model), fit.trial.treated
    name = "counterfactual" if isinstance(model, PoissonUV) else "effect"
    if isinstance(model, NormalDensity) and model.sigma is None:
        # A second cutoff close to the false one would identify nothing.
        model = NormalDensity(support.quantile(moved.x, 0.5, moved.frequencies * ~moved.treated))

    def refit(value: float) -> Fit:
        restored = value if name == "counterfactual" else moved.y - value
        return _trusted_fit(model, moved.replace(y=np.where(treated, restored, moved.y)))

    value, step = fit.params[name], 1e-4 * fit.stderr[name]
    if not step > 0:
        raise NotCheckable
    found = refit(value)
    slope = (refit(value + step).effect - found.effect) / step
    effect, influence = float(found.effect), found.influence["effect"] + slope * fit.influence[name]
    return effect, support.standard_error(influence, moved), _z(effect, influence, moved)


def _trusted_fit(model: Model, trial: Trial) -> Fit:
    found = support.quiet_fit(model, trial)
    if _IN_DOUBT & {check.name for check in urgent_checks(found)}:
        raise NotCheckable
    return found


def _events(trial: Trial) -> AnyArray:
    """Return who had the event, for a survival or binary outcome, and otherwise None."""
    if trial.event is not None:
        return trial.event
    return trial.y if np.isin(trial.y, (0, 1)).all() else None
