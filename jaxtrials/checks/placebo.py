"""Placebo cutoffs: effects estimated for standard patients, in whom the truth is null."""

import contextlib
from collections.abc import Iterator

import numpy as np

from jaxtrials.data import AnyArray, InputError, JaxtrialsError, Trial
from jaxtrials.engine import Estimate, Fit, Model, Record, Rounding, p_text, quantile, quiet_fit
from jaxtrials.engine.check import TEST_LEVEL, Check, NotCheckable, Verdict
from jaxtrials.engine.screening import urgent_checks
from jaxtrials.engine.variance import degrees_of_freedom
from jaxtrials.engine.weighting import with_fixed_shares
from jaxtrials.regression.contrast import arm_level, in_arm, mean_of

_SHARES = (0.25, 0.5)
_FEWEST_PATIENTS = 15
_FEWEST_EVENTS = 10
_IN_DOUBT = {"weak_identification", "uniform_outcome", "no_variation", "few_near"}
_Found = tuple[Estimate, Estimate]  # The effect, and the gap from no effect that is tested.


class Placebo(Record, kind="placebo"):
    """The effect that the model finds at a false cutoff, where the truth is 0 or a ratio of 1.

    The false cutoffs treat the nearest quarter and half of the standard arm (three eighths for
    survival). A regression is refitted to the standard arm alone. A u,v model would read the edge
    of that arm as an effect, so it is refitted to everyone, with the estimated effect taken out of
    the treated. A model that does not declare `whole_cohort` gets the second way, unless its effect
    is a ratio, its outcome is binary or censored, or its rules refuse a shifted outcome.
    """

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
        with contextlib.suppress(JaxtrialsError, NotCheckable):
            found.append(_placebo(fit, cutoff))
    return tuple(found)


def placebo_check(found: tuple[Placebo, ...], is_local: bool = False) -> Check:
    """Return the most extreme placebo, with Bonferroni's correction."""
    if not found:
        raise NotCheckable("the standard arm is too small to identify the model at a false cutoff")
    worst = min(found, key=lambda placebo: placebo.p_value)
    p_value, show = min(1.0, len(found) * worst.p_value), Rounding(worst.se)
    return Verdict("placebo", worst.effect, p_value < TEST_LEVEL, p_value).worded(
        f"At the false cutoff {worst.rule}, where there is no effect, the model finds "
        f"{show(worst.effect)} (standard error {show(worst.se)}; {p_text(p_value)}, "
        "allowing for the number of cutoffs tried).",
        "A jump where there is none casts doubt on that at the cutoff. Try a narrower bandwidth."
        if is_local
        else "A model that cannot predict one part of the standard arm from the rest should not be "
        "trusted beyond it. Compare other models.",
    )


def _cutoffs(fit: Fit) -> Iterator[float]:
    """Yield cutoffs that lie halfway between two recorded values."""
    trial, rule = fit.trial, fit.trial.allocation
    # Only the trial's own standard patients count, short of any band.
    short = rule.probability(trial.x) == 0 if rule.is_band else True
    x, standard = rule.sign * trial.x, trial.analysis_weights * (trial.controls & short)
    if not standard.any():
        return
    # A survival model is compiled anew for each split of the patients, so it gets one.
    shares = np.array([np.mean(_SHARES)] if fit.model.estimand(trial) == "survival" else _SHARES)
    for last in np.unique(quantile(x, 1 - shares, standard))[::-1]:
        moved = standard * (x > last)
        if min(moved.sum(), standard.sum() - moved.sum()) >= _FEWEST_PATIENTS:
            yield float(rule.sign * (last + x[moved > 0].min()) / 2)


def _placebo(fit: Fit, cutoff: float) -> Placebo:
    model, trial = fit.model, with_fixed_shares(fit.trial)
    rule = trial.allocation.moved_to(cutoff)
    moved = trial.replace(allocation=rule, received=None, earlier=None, hold_arms=False)
    if model.whole_cohort:
        effect, gap = _on_whole_cohort(fit, moved)
    elif model.whole_cohort is not None or model.ratios or _events(trial) is not None:
        effect, gap = _on_standard_arm(fit, moved)
    else:  # The whole cohort suits a difference in means, whatever it draws on.
        try:
            effect, gap = _on_whole_cohort(fit, moved)
        except InputError:  # The model's own rules refuse a shifted outcome.
            effect, gap = _on_standard_arm(fit, moved)
    if not gap.se > 0:
        raise NotCheckable
    p_value = float(gap._replace(df=degrees_of_freedom(trial)).p_value)
    where = rule.describe(trial.source.name("x"))
    return Placebo(where, cutoff, float(effect.value), float(effect.se), p_value)


def _on_standard_arm(fit: Fit, moved: Trial) -> _Found:
    # Weights of zero, unlike a subset, let the compiled fit be used again.
    trial = moved.replace(weights=moved.frequencies * (~fit.trial.treated & fit.trial.current))
    events = trial.y if "effect" in fit.ratios else _events(trial)
    if events is not None:
        sides = trial.analysis_weights * np.stack([trial.treated, ~trial.treated])
        others = np.inf if _events(trial) is None else np.min(sides @ (1 - events))
        if min(np.min(sides @ events), others) < _FEWEST_EVENTS:
            raise NotCheckable
    effect = _trusted_fit(fit.model.for_placebo(trial), trial)
    if effect.scale == "log" and effect.value <= 0:
        return effect, Estimate(np.inf, 1.0)
    if effect.scale == "log" or fit.model.estimand(trial) not in ("risk", "survival"):
        return effect, effect
    # A projected risk is far from normal, and its log odds much less so.
    seen = in_arm(arm_level(fit.model, trial)[1], trial, trial.treated)
    risks = seen, seen - effect
    if not all(0 < risk.value < 1 for risk in risks):
        raise NotCheckable
    return effect, risks[0]._replace(scale="logit") - risks[1]._replace(scale="logit")


def _on_whole_cohort(fit: Fit, moved: Trial) -> _Found:
    """Refit with the estimated effect taken out of the treated patients' outcomes.

    The u,v identities hold over a whole population. The standard arm alone is cut off at the
    real cutoff, and would show regression to the mean as an effect.
    """
    model, trial, treated = fit.model.for_placebo(moved), fit.trial, fit.trial.treated
    taken, is_ratio = fit.estimate(with_influence=True), "effect" in fit.ratios
    # A mean that is no change, such as a count's, may not be shifted below 0. So it is replaced.
    if is_mean := model.estimand(trial) == "mean" and not is_ratio:
        taken = in_arm(mean_of(trial.y, np.ones_like(trial.y)), trial, treated) - taken

    def refit(value: float) -> Estimate:
        restored = value if is_mean else trial.y / value if is_ratio else trial.y - value
        return _trusted_fit(model, moved.replace(y=np.where(treated, restored, trial.y)))

    if not (step := 1e-4 * Estimate.of(0, taken.influence, trial).se) > 0:
        raise NotCheckable
    found = refit(taken.value)
    slope = (refit(taken.value + step).value - found.value) / step
    influence = found.influence + slope * taken.influence
    effect = Estimate.of(found.value, influence, moved, found.allowance)
    return effect, effect._replace(value=effect.value - is_ratio)


def _trusted_fit(model: Model, trial: Trial) -> Estimate:
    found = quiet_fit(model, trial)
    if _IN_DOUBT & {check.name for check in urgent_checks(found)}:
        raise NotCheckable
    return found.estimate(with_influence=True)


def _events(trial: Trial) -> AnyArray:
    """Return who had the event, for a survival or binary outcome, and otherwise None."""
    if trial.event is not None:
        return trial.event
    return trial.y if np.isin(trial.y, (0, 1)).all() else None
