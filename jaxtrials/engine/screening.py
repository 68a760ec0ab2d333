"""Checks that apply to every model, and are cheap enough for every summary."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxtrials.data import Trial, listing
from jaxtrials.engine.check import WEAK_F, Check, as_checks
from jaxtrials.engine.description import bandwidth_of
from jaxtrials.engine.display import number
from jaxtrials.engine.estimand import Estimand
from jaxtrials.engine.far_projection import far_projection
from jaxtrials.engine.fitted import Fitted
from jaxtrials.engine.numerics.algebra import quotient
from jaxtrials.engine.requirements import unused_fields
from jaxtrials.engine.traits import traits_of
from jaxtrials.engine.weight_checks import weight_checks
from jaxtrials.engine.widening import likely_widening, projected

_FEW_PATIENTS = 10
_FEW_EVENTS = 10
_FEW_CLUSTERS = 20
_AMPLE_ARM = 30
_MUCH_WIDER = 1.15
_UNLIKELY_Z = 2.81  # One correctly randomised trial in 200 exceeds it.
# Under the models, fewer than 1 in 100 simulated trials of 200 patients exceed either of these:
# see benchmarks/diagnostics.py.
_LARGE_INFLUENCE = 0.7  # In standard errors.
_FAR_BEYOND = 1.0  # In ranges of the standard arm.


def cheap_checks(fit: Fitted) -> Iterator[Check]:
    """Yield the doubts about the data, the model's own checks, and then the general ones."""
    trial = fit.trial
    yield from as_checks(trial.source.doubts)
    yield from fit.model.checks(fit)
    yield from _possibly_urgent(fit)
    yield from _few_clusters(fit)
    yield from _small_arm(fit)
    if rarest := _rarest_outcome(fit):
        yield _few_events(fit, rarest)
    if trial.allocation is not None and not fit.estimand.is_local:
        yield reach(trial, trial.allocation.sign * trial.x, trial.source.name("x"))
        yield from far_projection(fit)
    if fit.se > 0:
        yield _influential_patient(fit)


def urgent_checks(fit: Fitted) -> list[Check]:
    """Return the flagged checks that `fit` raises as warnings."""
    checks = [*fit.model.checks(fit), *_possibly_urgent(fit)]
    rarest = _rarest_outcome(fit)
    if rarest and rarest.total < _FEW_EVENTS:  # Wording a check that passes would slow every fit.
        checks.append(_few_events(fit, rarest))
    return [check for check in checks if check.flagged and check.urgent]


def _possibly_urgent(fit: Fitted) -> Iterator[Check]:
    """Yield the checks that can be urgent, whatever the model."""
    yield from _unused_columns(fit)
    yield from _no_variation(fit)
    yield from _small_sample(fit)
    yield from _weak_uptake(fit)
    yield from _band_share(fit)
    yield from weight_checks(fit.trial)

    further_checks = fit.live().further_checks
    if further_checks is not None:
        yield from further_checks.open()


def _unused_columns(fit: Fitted) -> Iterator[Check]:
    unused = unused_fields(fit.model, fit.trial)
    if unused:
        yield Check(
            name="unused_column",
            statistic=1.0,
            flagged=True,
            sentence=f"This model does not use the trial's {listing(unused)}.",
            remedy="Leave that out, or choose a model that does, such as Smooth.",
            urgent=True,
        )


def _no_variation(fit: Fitted) -> Iterator[Check]:
    """Flag a standard error that is no more than rounding error."""
    effect = fit.estimates[0]
    is_ratio = fit.estimand.is_ratio
    if is_ratio and effect == 0:
        return

    rounding_error = 1e-12 * abs(effect)
    if not is_ratio and fit.trial.event is None:
        # An effect of 0 is itself rounding error, whose size is set by the outcome's.
        rounding_error = max(rounding_error, 1e-14 * np.abs(fit.trial.y).max())

    if fit.cov[0, 0] <= rounding_error**2:
        yield Check(
            name="no_variation",
            statistic=0.0,
            flagged=True,
            sentence="The model fits every patient exactly, so the standard error means nothing.",
            remedy="Check that the outcome is not a copy of another column.",
            urgent=True,
        )


def _small_sample(fit: Fitted) -> Iterator[Check]:
    """Judge how much wider the interval would be with the small-sample correction."""
    if fit.variance != "sandwich":
        return
    trial = fit.trial
    is_adjusted = trial.covariates is not None and "covariates" in fit.model.uses
    has_ample_arms = min(fit.n_standard, fit.n_new) >= _AMPLE_ARM
    if has_ample_arms and trial.has_plain_rows and not is_adjusted:
        return

    sampling_share = float(quotient(fit.sampling_se**2, fit.se**2, otherwise=1))
    regressors = _regressors(fit, is_adjusted=is_adjusted)
    widening, df = likely_widening(trial, regressors, fit.df, sampling_share=sampling_share)

    flagged = widening > _MUCH_WIDER
    units = "patients" if trial.cluster is None else "clusters"
    ending = ", so the plain sandwich's interval is too narrow." if flagged else "."
    yield Check(
        name="small_sample",
        statistic=widening,
        flagged=flagged,
        sentence=f"The standard error rests, in effect, on about {df + 1:.0f} {units}{ending}",
        remedy='Use variance="corrected" (--variance corrected).',
        urgent=True,
    )


def _regressors(fit: Fitted, *, is_adjusted: bool) -> list[np.ndarray]:
    """Return the further columns of a regression on the arm that has the model's leverages."""
    trial = fit.trial
    model = fit.model
    # Such a model takes its slopes from the standard arm, so a treated patient has no leverage.
    projects = model.needs_allocation and not fit.estimand.is_local

    regressors = []
    if is_adjusted:
        has_common_slopes = not projects or traits_of(model).flexible_curve
        covariates = trial.covariates
        regressors.append(covariates if has_common_slopes else projected(trial, covariates))
    if trial.earlier is not None:
        regressors.append(trial.earlier)
    if trial.x is not None and not model.whole_cohort:
        regressors.append(projected(trial, trial.x[:, None]) if projects else trial.x)
    return regressors


def _weak_uptake(fit: Fitted) -> Iterator[Check]:
    """Judge the rule as an instrument for the treatment received, by its first-stage F."""
    if fit.trial.received is None or "uptake" not in fit.names:
        return
    uptake = float(fit.params["uptake"])
    index = fit.names.index("uptake")
    f_statistic = float(quotient(uptake**2, fit.cov[index, index])) if uptake else 0.0

    yield Check(
        name="weak_uptake",
        statistic=f_statistic,
        flagged=f_statistic < WEAK_F or uptake < 0,
        sentence=(
            f"The rule changes the share who took the new treatment by {number(uptake)}, with an "
            f"F statistic of {f_statistic:.3g}, where {WEAK_F:g} or more is wanted."
        ),
        remedy=(
            "Check that received is 1 for the new treatment. Judge complier_effect by its "
            "interval, which is sound but may be unbounded, and not by its standard error."
        ),
        urgent=True,
    )


def _band_share(fit: Fitted) -> Iterator[Check]:
    """Test the share treated within a band against the rule's, which the u,v models weight by."""
    trial = fit.trial
    rule = trial.allocation
    if rule is None or not rule.is_band or trial.hold_arms:
        return

    probability = rule.probability(trial.x)
    is_in_band = (probability > 0) & (probability < 1)
    weights = trial.analysis_weights * trial.current * is_in_band
    excess_treated = weights * (trial.treated - probability)

    shares = 1 if trial.shares is None else trial.shares
    variance = np.sum(weights * shares * probability * (1 - probability))
    if trial.cluster is not None:
        excess_by_cluster = np.bincount(trial.cluster, excess_treated)
        variance = max(variance, np.sum(excess_by_cluster**2))
    if not variance > 0:
        return

    z = float(excess_treated.sum() / np.sqrt(variance))
    observed = weights @ trial.treated / weights.sum()
    expected = weights @ probability / weights.sum()
    yield Check(
        name="band_share",
        statistic=z,
        flagged=abs(z) > _UNLIKELY_Z,
        sentence=(
            f"Within the band {observed:.0%} had the new treatment, "
            f"where the rule gives {expected:.0%}."
        ),
        remedy="Give the chance that was used as share= (--share), or find who is missing.",
        urgent=fit.model.whole_cohort,
    )


def _few_clusters(fit: Fitted) -> Iterator[Check]:
    trial = fit.trial
    if trial.cluster is None:
        return
    n_clusters = len(np.unique(trial.cluster[trial.analysed > 0]))
    yield Check(
        name="few_clusters",
        statistic=float(n_clusters),
        flagged=n_clusters < _FEW_CLUSTERS and fit.variance == "sandwich",
        sentence=f"The variance rests on {n_clusters} clusters.",
        remedy='With so few the sandwich runs small: use variance="corrected".',
    )


def _small_arm(fit: Fitted) -> Iterator[Check]:
    n_smaller = float(min(fit.n_standard, fit.n_new))
    # The degrees of freedom of a sandwich over clusters take no account of an arm's size.
    is_over_clusters = fit.trial.cluster is not None and fit.variance != "corrected"
    if n_smaller < _FEW_PATIENTS and (fit.df is None or is_over_clusters):
        yield Check(
            name="small_arm",
            statistic=n_smaller,
            flagged=True,
            sentence=f"One arm has only {number(n_smaller)} patients.",
            remedy="Large-sample intervals are unreliable.",
        )


class _Tally(NamedTuple):
    """How often an outcome occurred in one arm."""

    total: float
    outcome: str
    arm: str


def _rarest_outcome(fit: Fitted) -> _Tally | None:
    """Count the events, or the patients without one, in the arm that has fewer."""
    trial = fit.trial
    estimand = fit.estimand
    counts = trial.analysed
    outcomes = _countable_outcomes(fit, estimand, counts)
    if not outcomes:
        return None

    if estimand.is_local:
        counts = counts * (abs(trial.distance) < bandwidth_of(fit))

    arms = {"standard": counts * trial.controls, "new": counts * trial.treated}
    if estimand.is_ratio and fit.effect == 0:
        del arms["new"]  # A ratio of 0 gets an exact limit, which needs no events in this arm.

    return min(
        _Tally(total=float(in_arm @ values), outcome=outcome, arm=arm)
        for outcome, values in outcomes.items()
        for arm, in_arm in arms.items()
    )


def _few_events(fit: Fitted, rarest: _Tally) -> Check:
    where = " within the bandwidth" if fit.estimand.is_local else ""
    return Check(
        name="few_events_in_arm",
        statistic=rarest.total,
        flagged=rarest.total < _FEW_EVENTS,
        sentence=(
            f"The {rarest.arm} arm's count of {rarest.outcome}{where} is {number(rarest.total)}."
        ),
        remedy=(
            f"With under {_FEW_EVENTS} there are too few events for the interval, which may be "
            "too narrow. Report the counts beside it, and read it as rough."
        ),
        urgent=fit.trial.allocation is not None,
    )


def _countable_outcomes(
    fit: Fitted, estimand: Estimand, analysed: np.ndarray
) -> dict[str, np.ndarray]:
    """Return each row's count of every outcome that could be rare, by its description.

    A measurement has no such outcome.
    """
    trial = fit.trial

    # A row that is not analysed takes the outcome of one that is, so that it decides nothing.
    y = np.where(analysed > 0, trial.y, trial.y[analysed.argmax()])

    if trial.event is not None and "event" in fit.model.uses:
        horizon = np.inf if estimand.horizon is None else estimand.horizon
        events = trial.event * (y <= horizon)
        if horizon == np.inf:
            return {"events": events}
        return {
            "events by the horizon": events,
            "patients with no event by the horizon": 1 - events,
        }

    if trial.source.is_binary and estimand.quantity != "rate":
        return {"events": 1.0 * (y > y.min()), "patients without the event": 1.0 * (y < y.max())}

    is_count = y.min() >= 0 and (y == y.round()).all()
    if is_count and (fit.ratios or np.count_nonzero(y) < len(y) / 2):
        return {"events": y}
    return {}


def reach(trial: Trial, x: np.ndarray, name: str) -> Check:
    """Compare how far the treated lie beyond the standard arm with that arm's own range.

    `x` rises towards the treated side. The range leaves out the farthest 2.5% of the arm.
    """
    standard_weights = trial.analysis_weights * ~trial.treated
    treated_weights = trial.analysis_weights * trial.treated
    low, high = np.quantile(x, [0.025, 1], weights=standard_weights, method="inverted_cdf")
    beyond = np.average(x, weights=treated_weights) - high
    in_ranges = float(beyond / (high - low)) if high > low else np.inf

    return Check(
        name="extrapolation",
        statistic=in_ranges,
        flagged=in_ranges > _FAR_BEYOND,
        sentence=_reach_in_words(in_ranges, name),
        remedy=(
            "So far out, the estimate rests on the model's form alone: see the sensitivity "
            "analysis."
        ),
    )


def _reach_in_words(in_ranges: float, name: str) -> str:
    if in_ranges <= 0:
        return f"The average treated patient does not lie beyond the standard arm in {name}."
    if np.isinf(in_ranges):
        return f"All or nearly all of the standard arm have the same value of {name}."
    share = "under 1%" if in_ranges < 0.01 else f"{in_ranges:.0%}"
    return (
        f"The average treated patient lies beyond the standard arm by {share} of that arm's "
        f"range of {name}."
    )


def _influential_patient(fit: Fitted) -> Check:
    """Find the patient whose removal would move the effect by the most standard errors."""
    trial = fit.trial
    one_patient = np.minimum(trial.frequencies, 1)
    shifts = np.abs(fit.influence["effect"]) * one_patient / fit.se
    largest = float(shifts.max())

    is_largest = shifts == largest
    is_tied = np.count_nonzero(is_largest) > 1
    who = "any one of several patients" if is_tied else "one patient"
    records = "those patients' records" if is_tied else "that patient's record"
    size = f"{largest:.2g}"
    shift = "1 standard error" if size == "1" else f"{size} standard errors"

    return Check(
        name="influential_patient",
        statistic=largest,
        flagged=largest > _LARGE_INFLUENCE,
        sentence=(
            f"Leaving out {who} ({trial.source.rows(is_largest)}) moves the effect by about "
            f"{shift}."
        ),
        remedy=f"Check {records}, and report the analysis with and without them.",
    )
