"""What the models of a change from baseline, D = y - x, have in common."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from jaxtrials.data.arrays import AnyArray, as_scalar
from jaxtrials.data.rules import Rule
from jaxtrials.data.source import Source
from jaxtrials.data.trial import Trial
from jaxtrials.engine.check import Check
from jaxtrials.engine.model import Model, arm_difference
from jaxtrials.engine.results.display import number

if TYPE_CHECKING:
    from jaxtrials.engine.results.fit import Fit

_MANY_PATIENTS = 1000
_MANY_ON_CUTOFF = 5
_SHARE_ON_CUTOFF = 0.02


class ChangeModel(Model):
    """A model in which x and y measure one true level, with normal noise in x."""

    uses: ClassVar[tuple[str, ...]] = ()
    needs_allocation: ClassVar[bool] = True

    def meaning(self, trial: Trial) -> str:
        return mean_effect(trial.source)

    def naive(self, trial: Trial) -> tuple[str, float] | None:
        change = arm_difference(trial, trial.y - trial.x)
        return "the difference in mean change from baseline", change

    def rules(self, trial: Trial) -> Iterator[Rule]:
        if (sigma := getattr(self, "sigma", None)) is not None:
            yield Rule("sigma", ~(sigma > 0), "is not positive", "Give the noise's sd.")

    def checks(self, fit: "Fit") -> Iterator[Check]:
        yield _on_cutoff(fit.trial)
        sigma = getattr(self, "sigma", None)
        yield _noise_variance(fit.params["sigma2"] if sigma is None else sigma**2, fit.trial)


def mean_effect(source: Source) -> str:
    """Say what a difference in means is."""
    return f"the new treatment's effect on mean {source.name('y')}, among the treated,"


def needs_many_patients(trial: Trial) -> list[str]:
    """Caution against the normal interval, for models where it is too narrow in small trials."""
    if trial.n_standard + trial.n_new >= _MANY_PATIENTS:
        return []
    return [
        "The trial is large enough for a normal interval. With 200 patients this model's covers "
        "only about 90%, so report the bootstrap's percentile interval (--bootstrap 2000)."
    ]


def normal_noise(source: Source) -> str:
    """State the assumption on x."""
    return (
        f"{source.name('x')} is the patient's true level plus normal noise, whose variance is "
        "the same for everyone."
    )


def constant_shift(source: Source) -> str:
    """State the assumption on y."""
    return (
        f"On the standard treatment, mean {source.name('y')} is the true level plus a constant, "
        "on both sides of the cutoff."
    )


def as_sigma(sigma: float | None) -> AnyArray:
    """Validate a known standard deviation of the noise."""
    return None if sigma is None else as_scalar(sigma, "sigma", positive=True)


def _on_cutoff(trial: Trial) -> Check:
    count = float(trial.frequencies @ (trial.x == trial.allocation.cutoff))
    share = count / float(trial.n_standard + trial.n_new)
    return Check(
        "on_cutoff",
        share,
        count >= _MANY_ON_CUTOFF and share >= _SHARE_ON_CUTOFF,
        f"Of the patients, {number(count)} ({share:.1%}) sit exactly on the cutoff.",
        f"The theory takes {trial.source.name('x')} as continuous. If it is rounded, put the "
        "cutoff halfway between the last standard value and the first treated one.",
        urgent=True,
    )


def _noise_variance(sigma2: float, trial: Trial) -> Check:
    weights = trial.frequencies
    total = np.average((trial.x - np.average(trial.x, weights=weights)) ** 2, weights=weights)
    name = trial.source.name("x")
    if sigma2 < 0:
        finding = "negative, which no variance can be"
    else:
        finding = f"{sigma2 / total:.0%} of the variance of {name}" if total else "all there is"
    return Check(
        "sigma2",
        float(sigma2),
        not 0 <= sigma2 <= total,
        f"The noise variance sigma2 is {number(sigma2)}: {finding}.",
        "The model may not suit these data, or they say too little about sigma. Take sigma from "
        "repeated measurements, or compare other models.",
        urgent=True,
    )
