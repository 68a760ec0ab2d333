"""Placebo cutoffs: effects estimated for standard patients, in whom the truth is null."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from jaxtrials.data.arrays import AnyArray
from jaxtrials.data.errors import InputError, JaxtrialsError
from jaxtrials.data.trial import Trial
from jaxtrials.engine.check import TEST_LEVEL, Check, NotCheckable
from jaxtrials.engine.fit import quiet_fit
from jaxtrials.engine.model import Model
from jaxtrials.engine.numerics.distributions import two_sided_p
from jaxtrials.engine.numerics.scaling import quantile
from jaxtrials.engine.results.base import Record
from jaxtrials.engine.results.display import number, p_text
from jaxtrials.engine.results.fit import Fit
from jaxtrials.engine.screening import urgent_checks
from jaxtrials.engine.variance import degrees_of_freedom, standard_error
from jaxtrials.engine.weighting import with_fixed_shares
from jaxtrials.regression.contrast import arm_level, mean_of

_SHARES = (0.25, 0.5)
_FEWEST_PATIENTS = 15
_FEWEST_EVENTS = 10
_IN_DOUBT = {"weak_identification", "uniform_outcome", "no_variation", "few_near"}
_Estimate = tuple[float, float, float]  # The effect, its standard error, and z.


class Placebo(Record):
    """The effect that the model finds at a false cutoff, where the truth is 0 or a ratio of 1.

    The false cutoffs treat the nearest quarter and half of the standard arm (three eighths for
    survival). A regression is refitted to the standard arm alone. A u,v model would read the edge
    of that arm as an effect, so it is refitted to everyone, with the estimated effect taken out of
    the treated. A model that does not declare `whole_cohort` gets the second way, unless its effect
    is a ratio, its outcome is binary or censored, or its rules refuse a shifted outcome.
    """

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


def placebo_check(found: tuple[Placebo, ...], is_local: bool = False) -> Check:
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
        f"{number(worst.effect)} (standard error {number(worst.se)}; {p_text(p_value)}, "
        "allowing for the number of cutoffs tried).",
        "A jump where there is none casts doubt on that at the cutoff. Try a narrower bandwidth."
        if is_local
        else "A model that cannot predict one part of the standard arm from the rest should not be "
        "trusted beyond it. Compare other models.",
        p_value,
    )


def _cutoffs(fit: Fit) -> Iterator[float]:
    """Yield cutoffs that lie halfway between two recorded values."""
    trial, sign = fit.trial, fit.trial.allocation.sign
    x, standard = sign * trial.x, trial.mass * _assured_standard(trial)
    if not standard.any():
        return
    # A survival model is compiled anew for each split of the patients, so it gets one.
    shares = np.array([np.mean(_SHARES)] if fit.model.estimand(trial) == "survival" else _SHARES)
    for last in np.unique(quantile(x, 1 - shares, standard))[::-1]:
        moved = standard * (x > last)
        if min(moved.sum(), standard.sum() - moved.sum()) >= _FEWEST_PATIENTS:
            yield float(sign * (last + x[moved > 0].min()) / 2)


def _assured_standard(trial: Trial) -> AnyArray:
    """Return the trial's own standard patients, short of any band."""
    short = trial.allocation.probability(trial.x) == 0 if trial.allocation.is_band else True
    return trial.controls & short


def _placebo(fit: Fit, cutoff: float) -> Placebo:
    model, trial = fit.model, with_fixed_shares(fit.trial)
    moved = trial.replace(
        allocation=trial.allocation.moved_to(cutoff), received=None, earlier=None, hold_arms=False
    )
    if model.whole_cohort:
        effect, error, z = _on_whole_cohort(fit, moved)
    elif model.whole_cohort is not None or model.ratios or _events(trial) is not None:
        effect, error, z = _on_standard_arm(fit, moved)
    else:  # The whole cohort suits a difference in means, whatever it draws on.
        try:
            effect, error, z = _on_whole_cohort(fit, moved)
        except InputError:  # The model's own rules refuse a shifted outcome.
            effect, error, z = _on_standard_arm(fit, moved)
    rule = moved.allocation.describe(trial.source.name("x"))
    p_value = float(two_sided_p(z, degrees_of_freedom(trial)))
    return Placebo(rule, cutoff, effect, error, p_value)


def _on_standard_arm(fit: Fit, moved: Trial) -> _Estimate:
    # Weights of zero, unlike a subset, let the compiled fit be used again.
    trial = moved.replace(weights=moved.frequencies * (~fit.trial.treated & fit.trial.current))
    events = trial.y if "effect" in fit.ratios else _events(trial)
    if events is not None:
        sides = trial.mass * np.stack([trial.treated, ~trial.treated])
        others = np.inf if _events(trial) is None else np.min(sides @ (1 - events))
        if min(np.min(sides @ events), others) < _FEWEST_EVENTS:
            raise NotCheckable
    found = _trusted_fit(fit.model.for_placebo(trial), trial)
    effect, influence = float(found.effect), found.influence["effect"]
    allowance = found.extrapolation_sd
    if fit.model.estimand(trial) in ("risk", "survival") and "effect" not in fit.ratios:
        # A projected risk is far from normal, and its log odds much less so.
        seen, on_seen = arm_level(fit.model, trial)[1](trial.mass * trial.treated)
        on_seen = on_seen * trial.treated * (1 if trial.shares is None else trial.shares)
        risks, slopes = np.array([seen, seen - effect]), np.stack([on_seen, on_seen - influence])
        if not np.all((risks > 0) & (risks < 1)):
            raise NotCheckable
        log_odds, on_log_odds = np.log(risks / (1 - risks)), slopes.T / (risks * (1 - risks))
        on_gap, allowance = (
            on_log_odds[:, 0] - on_log_odds[:, 1],
            allowance / (risks[1] * (1 - risks[1])),
        )
        z = _z(log_odds[0] - log_odds[1], on_gap, trial, allowance)
    elif "effect" in fit.ratios:
        z = (
            _z(np.log(effect), influence / effect, trial, allowance / effect)
            if effect > 0
            else np.inf
        )
    else:
        z = _z(effect, influence, trial, allowance)
    return effect, float(found.se), z


def _z(estimate: float, influence: AnyArray, trial: Trial, allowance: float) -> float:
    if not (error := np.hypot(standard_error(influence, trial), allowance)) > 0:
        raise NotCheckable
    return float(estimate / error)


def _on_whole_cohort(fit: Fit, moved: Trial) -> _Estimate:
    """Refit with the estimated effect taken out of the treated patients' outcomes.

    The u,v identities hold over a whole population. The standard arm alone is cut off at the
    real cutoff, and would show regression to the mean as an effect.
    """
    model, trial, treated = fit.model.for_placebo(moved), fit.trial, fit.trial.treated
    value, on_value = fit.effect, fit.influence["effect"]
    # A mean that is no change, such as a count's, may not be shifted below 0. So it is replaced.
    if is_mean := model.estimand(trial) == "mean" and "effect" not in fit.ratios:
        seen, on_seen = mean_of(trial.y, np.ones_like(trial.y))(trial.mass * treated)
        on_seen = on_seen * treated * (1 if trial.shares is None else trial.shares)
        value, on_value = seen - value, on_seen - on_value

    def refit(value: float) -> Fit:
        restored = (
            value if is_mean else trial.y / value if "effect" in fit.ratios else trial.y - value
        )
        return _trusted_fit(model, moved.replace(y=np.where(treated, restored, trial.y)))

    if not (step := 1e-4 * standard_error(on_value, trial)) > 0:
        raise NotCheckable
    found = refit(value)
    slope = (refit(value + step).effect - found.effect) / step
    effect, influence = float(found.effect), found.influence["effect"] + slope * on_value
    z = _z(effect - ("effect" in fit.ratios), influence, moved, found.extrapolation_sd)
    return effect, float(np.hypot(standard_error(influence, moved), found.extrapolation_sd)), z


def _trusted_fit(model: Model, trial: Trial) -> Fit:
    found = quiet_fit(model, trial)
    if _IN_DOUBT & {check.name for check in urgent_checks(found)}:
        raise NotCheckable
    return found


def _events(trial: Trial) -> AnyArray:
    """Return who had the event, for a survival or binary outcome, and otherwise None."""
    if trial.event is not None:
        return trial.event
    return trial.y if np.isin(trial.y, (0, 1)).all() else None
