"""Placebo cutoffs: effects estimated for standard patients, in whom the truth is null."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxtrials.data import AnyArray, InputError, JaxtrialsError, Trial
from jaxtrials.engine import Estimate, Fit, Model, Record, Rounding, p_text, quantile, quiet_fit
from jaxtrials.engine.check import TEST_LEVEL, Check, NotCheckable
from jaxtrials.engine.screening import urgent_checks
from jaxtrials.engine.variance import degrees_of_freedom
from jaxtrials.engine.weighting import with_fixed_shares
from jaxtrials.regression.contrast import arm_level, in_arm, mean_of

_SHARES_MOVED = (0.25, 0.5)  # Of the standard arm, to the treated side of a false cutoff.
_FEWEST_PATIENTS = 15
_FEWEST_EVENTS = 10
# A fit with any of these checks has no trustworthy Wald test.
_UNRELIABLE = {"weak_identification", "uniform_outcome", "no_variation", "few_near"}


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


class _Refit(NamedTuple):
    """The `effect` at a false cutoff, and its `gap` from no effect on the scale of the test."""

    effect: Estimate
    gap: Estimate


def placebos(fit: Fit) -> tuple[Placebo, ...]:
    """Refit as if the quarter, and the half, of the standard arm nearest the cutoff were treated.

    A cutoff at which the model has no trustworthy Wald test is skipped.
    """
    results = []
    for cutoff in _false_cutoffs(fit):
        with contextlib.suppress(JaxtrialsError, NotCheckable):
            results.append(_placebo(fit, cutoff))
    return tuple(results)


def placebo_check(results: tuple[Placebo, ...], *, is_local: bool = False) -> Check:
    """Return the most extreme placebo, with Bonferroni's correction."""
    if not results:
        raise NotCheckable("the standard arm is too small to identify the model at a false cutoff")

    worst = min(results, key=lambda placebo: placebo.p_value)
    p_value = min(1.0, len(results) * worst.p_value)

    show = Rounding(se=worst.se)
    if is_local:
        remedy = (
            "A jump where there is none casts doubt on that at the cutoff. Try a narrower "
            "bandwidth."
        )
    else:
        remedy = (
            "A model that cannot predict one part of the standard arm from the rest should not be "
            "trusted beyond it. Compare other models."
        )
    return Check(
        name="placebo",
        statistic=worst.effect,
        flagged=p_value < TEST_LEVEL,
        sentence=(
            f"At the false cutoff {worst.rule}, where there is no effect, the model finds "
            f"{show(worst.effect)} (standard error {show(worst.se)}; {p_text(p_value)}, "
            "allowing for the number of cutoffs tried)."
        ),
        remedy=remedy,
        p_value=p_value,
    )


def _false_cutoffs(fit: Fit) -> Iterator[float]:
    """Yield cutoffs within the standard arm, each halfway between two recorded values."""
    trial = fit.trial
    rule = trial.allocation

    # Only the trial's own standard patients count, short of any band.
    is_standard = trial.controls
    if rule.is_band:
        is_standard = is_standard & (rule.probability(trial.x) == 0)
    weights = trial.analysis_weights * is_standard
    if not weights.any():
        return

    shares = np.array(_SHARES_MOVED)
    if fit.estimand.quantity == "survival":
        # A survival model is compiled anew for each split of the patients, so it gets only one.
        shares = shares.mean(keepdims=True)

    x = rule.sign * trial.x  # It rises towards the treated side.
    for last_unmoved in np.unique(quantile(x, 1 - shares, weights))[::-1]:
        moved = weights * (x > last_unmoved)
        if min(moved.sum(), weights.sum() - moved.sum()) >= _FEWEST_PATIENTS:
            first_moved = x[moved > 0].min()
            yield float(rule.sign * (last_unmoved + first_moved) / 2)


def _placebo(fit: Fit, cutoff: float) -> Placebo:
    trial = with_fixed_shares(fit.trial)
    rule = trial.allocation.moved_to(cutoff)
    reallocated = trial.replace(allocation=rule, received=None, earlier=None, hold_arms=False)

    effect, gap = _refit(fit, reallocated)
    if not gap.se > 0:
        raise NotCheckable

    return Placebo(
        rule=rule.describe(trial.source.name("x")),
        cutoff=cutoff,
        effect=float(effect.value),
        se=float(effect.se),
        p_value=float(gap._replace(df=degrees_of_freedom(trial)).p_value),
    )


def _refit(fit: Fit, reallocated: Trial) -> _Refit:
    """Refit at a false cutoff, in whichever of the two ways suits the model. See `Placebo`."""
    model = fit.model
    if model.whole_cohort:
        return _refit_to_whole_cohort(fit, reallocated)

    is_declared = model.whole_cohort is not None
    if is_declared or model.ratios or _event_indicator(fit.trial) is not None:
        return _refit_to_standard_arm(fit, reallocated)

    # The whole cohort suits any difference in means, whichever patients the model draws on.
    try:
        return _refit_to_whole_cohort(fit, reallocated)
    except InputError:  # The model's own rules refuse a shifted outcome.
        return _refit_to_standard_arm(fit, reallocated)


def _refit_to_standard_arm(fit: Fit, reallocated: Trial) -> _Refit:
    """Refit to the patients who really had the standard treatment."""
    estimand = fit.estimand
    is_standard = ~fit.trial.treated & fit.trial.current
    # Weights of zero, unlike a subset, let the compiled fit be used again.
    trial = reallocated.replace(weights=reallocated.frequencies * is_standard)
    _require_events(trial, is_ratio=estimand.is_ratio)

    effect = _reliable_effect(fit.model.for_placebo(trial), trial)
    if effect.scale == "log" and effect.value <= 0:  # Its logarithm is infinitely far from 0.
        return _Refit(effect=effect, gap=Estimate(value=np.inf, se=1.0))
    if effect.scale == "log" or not estimand.is_probability:
        return _Refit(effect=effect, gap=effect)

    # A projected risk is far from normal, and its log odds much less so.
    _, level = arm_level(fit.model, trial)
    observed = in_arm(level, trial, trial.treated)
    projected = observed - effect
    if not (0 < observed.value < 1 and 0 < projected.value < 1):
        raise NotCheckable
    log_odds_ratio = observed._replace(scale="logit") - projected._replace(scale="logit")
    return _Refit(effect=effect, gap=log_odds_ratio)


def _require_events(trial: Trial, *, is_ratio: bool) -> None:
    """Raise NotCheckable if an arm has too few events, or too few patients without one."""
    indicator = _event_indicator(trial)
    events = trial.y if is_ratio else indicator
    if events is None:
        return

    arms = trial.analysis_weights * np.stack([trial.treated, ~trial.treated])
    if np.min(arms @ events) < _FEWEST_EVENTS:
        raise NotCheckable
    if indicator is not None and np.min(arms @ (1 - events)) < _FEWEST_EVENTS:
        raise NotCheckable


def _refit_to_whole_cohort(fit: Fit, reallocated: Trial) -> _Refit:
    """Refit with the estimated effect taken out of the treated patients' outcomes.

    The u,v identities hold over a whole population. The standard arm alone is cut off at the
    real cutoff, and would show regression to the mean as an effect.
    """
    model = fit.model.for_placebo(reallocated)
    trial = fit.trial
    estimand = fit.estimand

    # The adjustment is the estimated effect. But an outcome such as a count may not be shifted
    # below 0, so for a difference in means it is the counterfactual mean, which replaces y.
    replaces_y = estimand.quantity == "mean" and not estimand.is_ratio
    adjustment = fit.estimate(with_influence=True)
    if replaces_y:
        treated_mean = in_arm(mean_of(trial.y, np.ones_like(trial.y)), trial, trial.treated)
        adjustment = treated_mean - adjustment

    def effect_after(amount: float) -> Estimate:
        if replaces_y:
            untreated_y = amount
        elif estimand.is_ratio:
            untreated_y = trial.y / amount
        else:
            untreated_y = trial.y - amount
        y = np.where(trial.treated, untreated_y, trial.y)
        return _reliable_effect(model, reallocated.replace(y=y))

    step = 1e-4 * Estimate.of(0, adjustment.influence, trial).se
    if not step > 0:
        raise NotCheckable

    # The adjustment is itself an estimate, whose error is passed on by the chain rule.
    refitted = effect_after(adjustment.value)
    slope = (effect_after(adjustment.value + step).value - refitted.value) / step
    influence = refitted.influence + slope * adjustment.influence
    effect = Estimate.of(refitted.value, influence, reallocated, allowance=refitted.allowance)
    return _Refit(effect=effect, gap=effect._replace(value=effect.value - estimand.null))


def _reliable_effect(model: Model, trial: Trial) -> Estimate:
    """Return the model's effect, or raise NotCheckable if its Wald test is not to be trusted."""
    fit = quiet_fit(model, trial)
    if any(check.name in _UNRELIABLE for check in urgent_checks(fit)):
        raise NotCheckable
    return fit.estimate(with_influence=True)


def _event_indicator(trial: Trial) -> AnyArray | None:
    """Return who had the event, for a survival or binary outcome, and otherwise None."""
    if trial.event is not None:
        return trial.event
    return trial.y if np.isin(trial.y, (0, 1)).all() else None
