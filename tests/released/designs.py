"""Each model under the other variances and designs, for the record of a release's answers.

The records depend on every draw and every name here, so add to this file and change nothing.
"""

import numpy as np

import jaxtrials as jt
from tests.released import cases


def with_clusters(trial):
    return trial.replace(cluster=np.arange(cases.N) % 30)


def with_frequencies(trial):
    return trial.replace(weights=np.random.default_rng(1).integers(0, 4, cases.N))


def with_sampling_weights(trial):
    return trial.replace(sampling_weights=np.random.default_rng(2).uniform(1, 3, cases.N))


def with_losses(trial):
    return trial.replace(seen=np.random.default_rng(3).random(cases.N) < 0.85)


def with_covariates(trial):
    return trial.replace(covariates=np.random.default_rng(4).normal(size=(cases.N, 2)))


def with_band(trial):
    cutoff = float(trial.allocation.cutoff)
    rule = jt.between(cutoff - 0.7, cutoff + 0.3)
    treated = np.random.default_rng(5).random(cases.N) < rule.probability(trial.x)
    return trial.replace(allocation=rule, treated=treated)


def with_earlier_cohort(trial):
    return trial.replace(earlier=np.arange(cases.N) % 4 == 0)


def mirrored(trial):
    return trial.replace(x=-trial.x, allocation=jt.below(-trial.allocation.cutoff))


def unchanged(trial):
    return trial


# A case of cases.py, a change to its trial, and the variance.
_VARIED = (
    ("smooth", with_band, "sandwich"),
    ("smooth", with_earlier_cohort, "sandwich"),
    ("smooth", with_clusters, "corrected"),
    ("smooth", mirrored, "sandwich"),
    ("smooth-binary", with_losses, "sandwich"),
    ("smooth-count", with_frequencies, "model"),
    ("smooth-survival", with_covariates, "model"),
    ("normal-uv", with_band, "sandwich"),
    ("normal-uv", with_losses, "jackknife"),
    ("normal-density", with_frequencies, "sandwich"),
    ("two-effects-uv", with_clusters, "sandwich"),
    ("auxiliary", unchanged, "model"),
    ("poisson-uv", with_sampling_weights, "sandwich"),
    ("poisson-rate", unchanged, "model"),
    ("logistic-risk", with_clusters, "jackknife"),
    ("discrete-cox", with_covariates, "model"),
    ("rct-linear", with_clusters, "corrected"),
    ("rct-logistic", with_sampling_weights, "sandwich"),
    ("at-cutoff-chosen", with_covariates, "corrected"),
)


def _all_designs():
    designs = {name: (model, trial, "sandwich") for name, (model, trial) in cases.CASES.items()}
    for name, change, variance in _VARIED:
        model, trial = cases.CASES[name]
        designs[f"{name} {change.__name__} {variance}"] = (model, change(trial), variance)
    return designs


DESIGNS = _all_designs()
