"""Checks that apply to every model, and are cheap enough for every summary."""

import itertools
from collections.abc import Iterator

import numpy as np

from jaxtrials.data import Trial, listing
from jaxtrials.data.doubts import vanishing_doubt
from jaxtrials.engine.check import WEAK_F, Check, Verdict, as_checks
from jaxtrials.engine.description import bandwidth_of
from jaxtrials.engine.display import number
from jaxtrials.engine.fitted import Fitted
from jaxtrials.engine.numerics.algebra import quotient
from jaxtrials.engine.requirements import unused_fields
from jaxtrials.engine.variance import likely_widening

_FEW_PATIENTS = 10
_FEW_EVENTS = 10
_FEW_CLUSTERS = 20
_AMPLE_ARM = 30
_MUCH_WIDER = 1.15
_LEAST_CHANCE = 0.1
_MANY_ALIKE = 4
_UNLIKELY_Z = 2.81  # One right trial in 200 exceeds it.
# Under the models, fewer than 1 in 100 simulated trials of 200 patients exceed either of these:
# see benchmarks/diagnostics.py.
_LARGE_PULL = 0.7
_FAR_BEYOND = 1.0


def cheap_checks(fit: Fitted) -> Iterator[Check]:
    """Yield the doubts about the data, the model's own checks, and then the general ones."""
    yield from as_checks(fit.trial.source.doubts)
    yield from fit.model.checks(fit)
    yield from _general(fit)
    yield from _sample_size(fit)
    yield from _few_events(fit)
    if fit.trial.allocation is not None and not fit.model.is_local:
        trial = fit.trial
        yield reach(trial, trial.allocation.sign * trial.x, trial.source.name("x"))
    if fit.se > 0:
        yield _single_patients(fit)


def urgent_checks(fit: Fitted) -> list[Check]:
    """Return the flagged checks that `fit` raises as warnings."""
    checks = (*fit.model.checks(fit), *_general(fit))
    return [check for check in checks if check.flagged and check.urgent]


def _general(fit: Fitted) -> Iterator[Check]:
    """Yield the checks that can be urgent, whatever the model."""
    if unused := unused_fields(fit.model, fit.trial):
        finding = f"This model does not use the trial's {listing(unused)}."
        remedy = "Leave that out, or choose a model that does, such as Smooth."
        yield Check("unused_column", 1.0, True, finding, remedy, urgent=True)
    for check in (_no_variation, _small_sample, _weak_uptake, _band_share):
        yield from check(fit)
    yield from weight_checks(fit.trial)
    if (further := fit.live().further_checks) is not None:
        yield from further.open()


def _small_sample(fit: Fitted) -> Iterator[Check]:
    trial, uses = fit.trial, fit.model.uses
    further = [trial.covariates] if trial.covariates is not None and "covariates" in uses else []
    ample = min(fit.n_standard, fit.n_new) >= _AMPLE_ARM
    if fit.variance != "sandwich" or (ample and trial.has_plain_rows and not further):
        return
    further += [] if trial.earlier is None else [trial.earlier]
    further += [trial.x] if trial.x is not None and not fit.model.whole_cohort else []
    widening, df = likely_widening(trial, further, fit.df)
    units = "patients" if trial.cluster is None else "clusters"
    yield Verdict("small_sample", widening, widening > _MUCH_WIDER, urgent=True).worded(
        f"The standard error rests, in effect, on about {df + 1:.0f} {units}"
        + (", so the plain sandwich's interval is too narrow." if widening > _MUCH_WIDER else "."),
        'Use variance="corrected" (--variance corrected).',
    )


def weight_checks(trial: Trial) -> Iterator[Check]:
    """Yield the checks of frequencies, and of the weights for lost outcomes."""
    counts, present = trial.frequencies, trial.frequencies > 0
    baseline = {"x": trial.x, "auxiliary": trial.auxiliary}
    given = {trial.source.name(f): v for f, v in baseline.items() if v is not None}
    if trial.weights is not None and trial.cluster is None and not trial.source.is_binary:
        parts = (trial.treated, trial.current, *given.values(), trial.covariates)
        each = counts[present].mean()
        cells = np.column_stack([part for part in parts if part is not None])[present]
        if each > _MANY_ALIKE and len(np.unique(cells, axis=0)) > 0.9 * len(cells):
            yield Verdict("cell_means", float(each), True, urgent=True).worded(
                f"A row stands for {number(each)} patients on average, and like patients all have "
                "one outcome. If it is their mean, the standard error is far too small.",
                "Give each patient's outcome; or give the counts as sampling_weights= "
                "(--sampling-weights), so that the error comes from the scatter of the means.",
            )
    if trial.weights is not None and (off := abs(counts - counts.round())[present].mean()) > 0.05:
        yield Verdict("fractional_weights", float(off), True, urgent=True).worded(
            "The weights are not whole numbers, but each row is counted as that many patients.",
            "If they are sampling weights the standard error is wrong: give them as "
            "sampling_weights= (--sampling-weights).",
        )
    if trial.chance is not None:
        least = float(trial.chance[trial.frequencies > 0].min())
        sentence = f"The largest weight for loss is {1 / least:.3g}."
        remedy = "Patients like that one were nearly all lost, so few speak for many."
        is_large = least < _LEAST_CHANCE
        yield Check("large_weights", 1 / least, is_large, sentence, remedy, urgent=True)
    if trial.seen is not None:  # No weight is large where there is nobody to bear it.
        columns = [] if trial.covariates is None else trial.covariates.T
        names = trial.source.covariates or [f"covariate {j + 1}" for j in range(len(columns))]
        rest = ~trial.seen[present], 1 * trial.treated[present], counts[present]
        given_and_further = [*given.items(), *zip(names, columns, strict=True)]
        found = (vanishing_doubt(name, v[present], *rest) for name, v in given_and_further)
        yield from as_checks(filter(None, found), urgent=True)


def _weak_uptake(fit: Fitted) -> Iterator[Check]:
    if fit.trial.received is None or "uptake" not in fit.names:
        return
    uptake, place = float(fit.params["uptake"]), fit.names.index("uptake")
    strength = float(quotient(uptake**2, fit.cov[place, place])) if uptake else 0.0
    yield Verdict("weak_uptake", strength, strength < WEAK_F or uptake < 0, urgent=True).worded(
        f"The rule changes the share who took the new treatment by {number(uptake)}, with an F "
        f"statistic of {strength:.3g}, where {WEAK_F:g} or more is wanted.",
        "Check that received is 1 for the new treatment. Judge complier_effect by its interval, "
        "which is sound but may be unbounded, and not by its standard error.",
    )


def _band_share(fit: Fitted) -> Iterator[Check]:
    """Compare the arms within a band with its share, by which the u,v models weight them."""
    trial, rule = fit.trial, fit.trial.allocation
    if rule is None or not rule.is_band or trial.hold_arms:
        return
    chance, shares = rule.probability(trial.x), 1 if trial.shares is None else trial.shares
    inside = trial.analysis_weights * trial.current * (chance > 0) * (chance < 1)
    excess = inside * (trial.treated - chance)
    variance = np.sum(inside * shares * chance * (1 - chance))
    if trial.cluster is not None:
        variance = max(variance, np.sum(np.bincount(trial.cluster, excess) ** 2))
    if variance > 0:
        z = float(excess.sum() / np.sqrt(variance))
        yield Verdict("band_share", z, abs(z) > _UNLIKELY_Z, urgent=fit.model.whole_cohort).worded(
            f"Within the band {inside @ trial.treated / inside.sum():.0%} had the new treatment, "
            f"where the rule gives {inside @ chance / inside.sum():.0%}.",
            "Give the chance that was used as share= (--share), or find who is missing.",
        )


def _no_variation(fit: Fitted) -> Iterator[Check]:
    effect, variance = fit.estimates[0], fit.cov[0, 0]
    is_ratio = "effect" in fit.ratios
    # An effect of 0 is itself rounding error, whose size is set by the outcome's.
    rounding = 0 if is_ratio or fit.trial.event is not None else 1e-14 * np.abs(fit.trial.y).max()
    if variance <= max(1e-12 * abs(effect), rounding) ** 2 and not (effect == 0 and is_ratio):
        sentence = "The model fits every patient exactly, so the standard error means nothing."
        remedy = "Check that the outcome is not a copy of another column."
        yield Check("no_variation", 0.0, True, sentence, remedy, urgent=True)


def _sample_size(fit: Fitted) -> Iterator[Check]:
    if fit.trial.cluster is not None:
        clusters = len(np.unique(fit.trial.cluster[fit.trial.frequencies > 0]))
        sentence = f"The variance rests on {clusters} clusters."
        remedy = 'With so few the sandwich runs small: use variance="corrected".'
        flagged = clusters < _FEW_CLUSTERS and fit.variance == "sandwich"
        yield Check("few_clusters", float(clusters), flagged, sentence, remedy)
    smaller = float(min(fit.n_standard, fit.n_new))
    if smaller < _FEW_PATIENTS and fit.df is None:
        sentence = f"One arm has only {number(smaller)} patients."
        yield Check("small_arm", smaller, True, sentence, "Large-sample intervals are unreliable.")


def _few_events(fit: Fitted) -> Iterator[Check]:
    """Count the events, or the patients without one, in the arm that has fewer."""
    trial, model, where = fit.trial, fit.model, ""
    counts = trial.analysed
    y = np.where(counts > 0, trial.y, trial.y[counts.argmax()])
    if model.is_local:
        counts = counts * (abs(trial.x - trial.allocation.cutoff) < bandwidth_of(fit))
        where = " within the bandwidth"
    if trial.event is not None and "event" in model.uses:
        horizon = np.inf if model.compared_at is None else model.compared_at
        label = "events by the horizon" if horizon < np.inf else "events"
        kinds = {label: trial.event * (y <= horizon)}
    elif trial.source.is_binary and model.estimand(trial) != "rate":
        kinds = {"events": y > y.min(), "patients without the event": y < y.max()}
    elif np.all((y >= 0) & (y == y.round())) and (model.ratios or np.mean(y == 0) > 0.5):
        kinds = {"events": y}
    else:
        return
    arms = {"standard": trial.controls, "new": trial.treated}
    if "effect" in fit.ratios and fit.effect == 0:  # The limit is then an exact one.
        del arms["new"]
    pairs = itertools.product(kinds, arms)
    fewest, kind, arm = min((float((counts * arms[a]) @ kinds[k]), k, a) for k, a in pairs)
    yield Verdict("few_events_in_arm", fewest, fewest < _FEW_EVENTS).worded(
        f"The {arm} arm's count of {kind}{where} is {number(fewest)}.",
        f"With under {_FEW_EVENTS} there are too few events for the interval, which may be too "
        "narrow. Report the counts beside it, and read it as rough.",
    )


def reach(trial: Trial, x: np.ndarray, name: str) -> Check:
    """Compare how far the treated lie beyond the standard arm with that arm's own range.

    `x` rises towards the treated side. The range leaves out the farthest 2.5% of the arm.
    """
    weights = trial.analysis_weights
    low, high = np.quantile(x, [0.025, 1], weights=weights * ~trial.treated, method="inverted_cdf")
    beyond = np.average(x, weights=weights * trial.treated) - high
    ranges = float(beyond / (high - low)) if high > low else np.inf
    return Verdict("extrapolation", ranges, ranges > _FAR_BEYOND).worded(
        f"The average treated patient lies beyond the standard arm by {ranges:.2g} times that "
        f"arm's range of {name}.",
        "So far out, the estimate rests on the model's form alone: see the sensitivity analysis.",
    )


def _single_patients(fit: Fitted) -> Check:
    trial = fit.trial
    pull = np.abs(fit.influence["effect"]) * np.minimum(trial.frequencies, 1) / fit.se
    largest = float(pull.max())
    return Verdict("influential_patient", largest, largest > _LARGE_PULL).worded(
        f"Leaving out one patient ({trial.source.rows(pull == largest)}) moves the effect by "
        f"about {largest:.2g} standard errors.",
        "Check that patient's record, and report the analysis with and without it.",
    )
