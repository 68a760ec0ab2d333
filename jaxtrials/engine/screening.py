"""Checks that apply to every model, and are cheap enough for every summary."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from jaxtrials.data.trial import Trial
from jaxtrials.engine.check import Check
from jaxtrials.engine.results.display import number

if TYPE_CHECKING:
    from jaxtrials.engine.results.fit import Fit

_FEW_PATIENTS = 10
_FEW_CLUSTERS = 20
# Under the models, fewer than 1 in 100 simulated trials of 200 patients exceed either of these:
# see benchmarks/diagnostics.py.
_LARGE_PULL = 0.7
_FAR_BEYOND = 1.0


def cheap_checks(fit: "Fit") -> Iterator[Check]:
    """Yield the model's own checks, then the general ones."""
    yield from fit.model.checks(fit)
    yield from _no_variation(fit)
    yield from _sample_size(fit)
    if fit.trial.allocation is not None:
        trial = fit.trial
        yield reach(trial, trial.allocation.sign * trial.x, trial.source.name("x"))
    if fit.se > 0:
        yield _single_patients(fit)


def urgent_checks(fit: "Fit") -> list[Check]:
    """Return the flagged checks that `fit` raises as warnings."""
    checks = (*fit.model.checks(fit), *_no_variation(fit))
    return [check for check in checks if check.flagged and check.urgent]


def _no_variation(fit: "Fit") -> Iterator[Check]:
    effect, variance = fit.estimates[0], fit.cov[0, 0]
    is_ratio = "effect" in fit.ratios
    # An effect of 0 is itself rounding error, whose size is set by the outcome's.
    rounding = 0 if is_ratio or fit.trial.event is not None else 1e-14 * np.abs(fit.trial.y).max()
    if variance <= max(1e-12 * abs(effect), rounding) ** 2 and not (effect == 0 and is_ratio):
        sentence = "The model fits every patient exactly, so the standard error means nothing."
        remedy = "Check that the outcome is not a copy of another column."
        yield Check("no_variation", 0.0, True, sentence, remedy, urgent=True)


def _sample_size(fit: "Fit") -> Iterator[Check]:
    if fit.trial.cluster is not None:
        clusters = len(np.unique(fit.trial.cluster[fit.trial.frequencies > 0]))
        sentence = f"The variance rests on {clusters} clusters."
        remedy = 'With so few the sandwich runs small: use variance="jackknife".'
        flagged = clusters < _FEW_CLUSTERS and fit.variance == "sandwich"
        yield Check("few_clusters", float(clusters), flagged, sentence, remedy)
    smaller = float(min(fit.n_standard, fit.n_new))
    if smaller < _FEW_PATIENTS and fit.df is None:
        sentence = f"One arm has only {number(smaller)} patients."
        yield Check("small_arm", smaller, True, sentence, "Large-sample intervals are unreliable.")


def reach(trial: Trial, x: np.ndarray, name: str) -> Check:
    """Compare how far the treated lie beyond the standard arm with that arm's own range.

    `x` rises towards the treated side. The range leaves out the farthest 2.5% of the arm.
    """
    weights = trial.frequencies
    low, high = np.quantile(x, [0.025, 1], weights=weights * ~trial.treated, method="inverted_cdf")
    beyond = np.average(x, weights=weights * trial.treated) - high
    ranges = float(beyond / (high - low)) if high > low else np.inf
    return Check(
        "extrapolation",
        ranges,
        ranges > _FAR_BEYOND,
        f"The average treated patient lies beyond the standard arm by {ranges:.2g} times that "
        f"arm's range of {name}.",
        "So far out, the estimate rests on the model's form alone: see the sensitivity analysis.",
    )


def _single_patients(fit: "Fit") -> Check:
    trial = fit.trial
    pull = np.abs(fit.influence["effect"]) * np.minimum(trial.frequencies, 1) / fit.se
    largest = float(pull.max())
    return Check(
        "influential_patient",
        largest,
        largest > _LARGE_PULL,
        f"Leaving out one patient ({trial.source.rows(pull == largest)}) moves the effect by "
        f"about {largest:.2g} standard errors.",
        "Check that patient's record, and report the analysis with and without it.",
    )
