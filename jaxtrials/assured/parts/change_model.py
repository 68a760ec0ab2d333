"""What the models of a change from baseline, D = y - x, have in common."""

import abc
from collections.abc import Iterator
from typing import ClassVar

import numpy as np
from jaxtyping import Array

from jaxtrials.assured.parts.outcomes import crude_change, outcome_of
from jaxtrials.assured.parts.published import PublishedModel
from jaxtrials.data.arrays import AnyArray, as_scalar
from jaxtrials.data.rules import Rule
from jaxtrials.data.source import Source
from jaxtrials.data.trial import Trial
from jaxtrials.engine.check import Check, Verdict
from jaxtrials.engine.description import Variation
from jaxtrials.engine.display import number
from jaxtrials.engine.equations import Params, Weights
from jaxtrials.engine.fitted import Fitted
from jaxtrials.engine.model import Model
from jaxtrials.engine.numerics.solve import solve_linear
from jaxtrials.engine.status import Root

_ALIKE = 3.0
_MANY_ON_CUTOFF = 5
_SHARE_ON_CUTOFF = 0.02


class ChangeModel(PublishedModel):
    """A model in which x and y measure one true level, with normal noise in x."""

    uses: ClassVar[tuple[str, ...]] = ()
    whole_cohort: ClassVar[bool] = True
    shift_names: ClassVar[tuple[str, ...]] = ("c",)
    """The parameters that are shifts: the standard arm's, then any of the treated."""

    @property
    def known_sigma(self) -> AnyArray:
        """The field `sigma`, in a model that has one."""
        return getattr(self, "sigma", None)

    def shift_terms(self, trial: Trial) -> AnyArray:
        """Return the columns that the shifts multiply."""
        return np.ones((len(trial.y), 1))

    @abc.abstractmethod
    def assuming(self, sigma: float) -> Model:
        """Return the nearest model that takes this sigma as known."""

    def estimand(self, trial: Trial) -> str:
        return "change"

    def naive(self, trial: Trial) -> tuple[str, float] | None:
        return crude_change(trial)

    def rules(self, trial: Trial) -> Iterator[Rule]:
        if (sigma := self.known_sigma) is not None:
            yield Rule("sigma", ~(sigma > 0), "is not positive", "Give the noise's sd.")

    def checks(self, fit: Fitted) -> Iterator[Check]:
        yield _on_cutoff(fit.trial)
        sigma = self.known_sigma
        yield _noise_variance(fit.params["sigma2"] if sigma is None else sigma**2, fit.trial)

    def variations(self, fit: Fitted) -> Iterator[Variation]:
        trial, sigma2, steps = fit.trial, fit.params.get("sigma2", 0.0), np.linspace(-1, 1, 9)
        sigma = self.known_sigma or (np.sqrt(sigma2) if sigma2 >= 0 else np.nan)
        values = _sd(trial.x, trial.analysis_weights) * (0.5 + 0.4 * steps)
        meaning = f"the sd of the noise in {trial.source.name('x')}"
        yield Variation("sigma", meaning, sigma, values, self.assuming)
        if np.ndim(c := fit.params[self.shift_names[0]]) == 0:
            values = c + _sd(trial.y - trial.x, trial.analysis_weights * ~trial.treated) * steps / 2
            meaning = "the mean change on the standard treatment"
            yield Variation("c", meaning, c, values, _KnownShift)


class _KnownShift(Model):
    designs: ClassVar[tuple[str, ...]] = ("band",)

    c: float

    def start(self, data: Trial) -> Params:
        return {"effect": 0.0}

    def equations(self, params: Params, data: Trial) -> list[Array]:
        return [data.y - data.x - self.c - data.treated * params["effect"]]

    def solve(self, data: Trial, weights: Weights, near: Params | None) -> Root:
        return solve_linear(lambda at: self.total(at, data, weights), self.start(data))


def measures_one_level(trial: Trial) -> bool:
    """Return whether x and y are measurements alike in size and spread."""
    weights = trial.analysis_weights
    x, y = _sd(trial.x, weights), _sd(trial.y, weights)
    shift = np.average(trial.y - trial.x, weights=weights * ~trial.treated)
    return outcome_of(trial) == "measurement" and max(x, y, abs(shift)) < _ALIKE * min(x, y)


def normal_noise(source: Source) -> str:
    """State the assumption on x."""
    return (
        f"{source.name('x')} is the patient's true level plus normal noise, whose variance is "
        "the same for everyone."
    )


def shifted_level(source: Source, shift: str = "a constant") -> str:
    """State the assumption on y."""
    return (
        f"On the standard treatment, mean {source.name('y')} is the true level plus {shift}, "
        "on both sides of the cutoff."
    )


def as_sigma(sigma: float | None) -> AnyArray:
    """Validate a known standard deviation of the noise."""
    return None if sigma is None else as_scalar(sigma, "sigma", positive=True)


def _on_cutoff(trial: Trial) -> Check:
    count = float(trial.analysis_weights @ (trial.x == trial.allocation.cutoff))
    share = count / float(trial.n_standard + trial.n_new)
    are_many = count >= _MANY_ON_CUTOFF and share >= _SHARE_ON_CUTOFF
    return Verdict("on_cutoff", share, are_many, urgent=True).worded(
        f"Of the patients, {number(count)} ({share:.1%}) sit exactly on the cutoff.",
        f"The theory takes {trial.source.name('x')} as continuous. If it is rounded, put the "
        "cutoff halfway between the last standard value and the first treated one.",
    )


def _noise_variance(sigma2: float, trial: Trial) -> Check:
    total, name = _sd(trial.x, trial.analysis_weights) ** 2, trial.source.name("x")
    if sigma2 < 0:
        finding = "negative, which no variance can be"
    else:
        finding = f"{sigma2 / total:.0%} of the variance of {name}" if total else "all there is"
    return Verdict("sigma2", float(sigma2), not 0 <= sigma2 <= total, urgent=True).worded(
        f"The noise variance sigma2 is {number(sigma2)}: {finding}.",
        "The model may not suit these data, or they say too little about sigma. Take sigma from "
        "repeated measurements, or compare other models.",
    )


def _sd(values: AnyArray, weights: AnyArray) -> float:
    return float(np.sqrt(np.cov(values, aweights=weights, ddof=0)))
