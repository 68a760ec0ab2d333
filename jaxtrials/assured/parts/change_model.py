"""The base of the models of the change D = y - x."""

import abc
from collections.abc import Iterator
from typing import ClassVar

import numpy as np
from jaxtyping import Array

from jaxtrials.assured.parts.outcomes import crude_change, outcome_of
from jaxtrials.assured.parts.published import PublishedModel
from jaxtrials.data import AnyArray, Rule, Source, Trial, as_scalar
from jaxtrials.engine import Check, Fitted, Model, Params, Root, Variation, Weights, number
from jaxtrials.engine.numerics.solve import solve_linear

_ALIKE = 3.0  # Two measurements of one level differ in spread by less than this factor.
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
        sigma = self.known_sigma
        if sigma is not None:
            yield Rule(
                field="sigma",
                broken=~(sigma > 0),
                problem="is not positive",
                remedy="Give the noise's sd.",
            )

    def checks(self, fit: Fitted) -> Iterator[Check]:
        yield _on_cutoff(fit.trial)
        yield _plausible_noise(noise_variance(self, fit.params), fit.trial)

    def variations(self, fit: Fitted) -> Iterator[Variation]:
        trial = fit.trial
        steps = np.linspace(-1, 1, 9)

        sigma2 = fit.params.get("sigma2", 0.0)
        estimated_sigma = np.sqrt(sigma2) if sigma2 >= 0 else np.nan
        yield Variation(
            name="sigma",
            meaning=f"the sd of the noise in {trial.source.name('x')}",
            fitted=self.known_sigma or estimated_sigma,
            values=weighted_sd(trial.x, trial.analysis_weights) * (0.5 + 0.4 * steps),
            assuming=self.assuming,
        )

        c = fit.params[self.shift_names[0]]
        if np.ndim(c) == 0:  # With drift terms there is no single shift to vary.
            sd_of_change = weighted_sd(trial.y - trial.x, trial.analysis_weights * ~trial.treated)
            yield Variation(
                name="c",
                meaning="the mean change on the standard treatment",
                fitted=c,
                values=c + sd_of_change * steps / 2,
                assuming=_KnownShift,
            )


class _KnownShift(Model):
    designs: ClassVar[tuple[str, ...]] = ("band",)

    c: float

    def start(self, data: Trial) -> Params:
        return {"effect": 0.0}

    def equations(self, params: Params, data: Trial) -> list[Array]:
        return [data.y - data.x - self.c - data.treated * params["effect"]]

    def solve(self, data: Trial, weights: Weights, near: Params | None) -> Root:
        return solve_linear(lambda at: self.total(at, data, weights), self.start(data))


def noise_variance(model: ChangeModel, params: Params) -> AnyArray:
    """Return sigma2: the square of the model's known sigma, or else the parameter."""
    sigma = model.known_sigma
    return params["sigma2"] if sigma is None else sigma**2


def measures_one_level(trial: Trial) -> bool:
    """Return whether x and y are measurements alike in size and spread."""
    weights = trial.analysis_weights
    sd_of_x = weighted_sd(trial.x, weights)
    sd_of_y = weighted_sd(trial.y, weights)
    shift = np.average(trial.y - trial.x, weights=weights * ~trial.treated)

    are_alike = max(sd_of_x, sd_of_y, abs(shift)) < _ALIKE * min(sd_of_x, sd_of_y)
    return outcome_of(trial) == "measurement" and are_alike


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


def weighted_sd(values: AnyArray, weights: AnyArray) -> float:
    """Return the standard deviation, with the sum of the weights as its divisor."""
    return float(np.sqrt(np.cov(values, aweights=weights, ddof=0)))


def _on_cutoff(trial: Trial) -> Check:
    """Check for many patients exactly on the cutoff, which a continuous x would not give."""
    count = float(trial.analysis_weights @ (trial.distance == 0))
    share = count / float(trial.n_standard + trial.n_new)
    return Check(
        name="on_cutoff",
        statistic=share,
        flagged=count >= _MANY_ON_CUTOFF and share >= _SHARE_ON_CUTOFF,
        sentence=f"Of the patients, {number(count)} ({share:.1%}) sit exactly on the cutoff.",
        remedy=(
            f"The theory takes {trial.source.name('x')} as continuous. If it is rounded, put the "
            "cutoff halfway between the last standard value and the first treated one."
        ),
        urgent=True,
    )


def _plausible_noise(sigma2: float, trial: Trial) -> Check:
    """Check that the noise's variance lies between 0 and the variance of x."""
    variance_of_x = weighted_sd(trial.x, trial.analysis_weights) ** 2
    if sigma2 < 0:
        finding = "negative, which no variance can be"
    elif variance_of_x:
        finding = f"{sigma2 / variance_of_x:.0%} of the variance of {trial.source.name('x')}"
    else:
        finding = "all there is"

    return Check(
        name="sigma2",
        statistic=float(sigma2),
        flagged=not 0 <= sigma2 <= variance_of_x,
        sentence=f"The noise variance sigma2 is {number(sigma2)}: {finding}.",
        remedy=(
            "The model may not suit these data, or they say too little about sigma. Take sigma "
            "from repeated measurements, or compare other models."
        ),
        urgent=True,
    )
