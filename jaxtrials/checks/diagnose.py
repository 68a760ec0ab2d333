"""Every check that applies to a model, judged together."""

import dataclasses
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, ClassVar

import numpy as np

from jaxtrials.assured.auxiliary_regression import AuxiliaryRegression
from jaxtrials.assured.discrete_cox import DiscreteCox
from jaxtrials.assured.naive_change import NaiveChange
from jaxtrials.assured.normal_density import NormalDensity
from jaxtrials.assured.parts import regression_checks, uv_checks
from jaxtrials.assured.parts.change_model import ChangeModel
from jaxtrials.assured.parts.projection import ProjectionModel
from jaxtrials.assured.poisson_uv import PoissonUV
from jaxtrials.assured.two_effects import TwoEffects
from jaxtrials.checks import heaping as baseline_checks
from jaxtrials.checks import naming as support
from jaxtrials.checks.confidence_set import INVERTIBLE, ConfidenceSet, inverted
from jaxtrials.checks.placebo import Placebo, placebo_check, placebos
from jaxtrials.checks.sensitivity import Sensitivity
from jaxtrials.data.errors import EstimationError
from jaxtrials.data.trial import Trial
from jaxtrials.engine.check import FALSE_ALARMS, Check
from jaxtrials.engine.model import Model
from jaxtrials.engine.numerics.moment_tests import NotCheckable, evaluated
from jaxtrials.engine.results.base import Result
from jaxtrials.engine.results.display import Block, Bullets, Table, number
from jaxtrials.engine.results.fit import Fit
from jaxtrials.engine.results.fit_summary import CAVEAT, describe_patients
from jaxtrials.engine.screening import reach

_Plan = Iterator[tuple[str, Callable[[], Check]]]


class Diagnosis(Result):
    """The checks on one model and one trial.

    Attributes:
        checks: Each has a name, a statistic, a sentence and a remedy, and may have a p-value.
        skipped: The checks that apply but could not be run, with the reason for each.
        fit: The fit, or None where there is no estimate.
        placebos: The estimates at false cutoffs.
        confidence_set: The set by test inversion, where identification is weak.
        sensitivity: Filled in by the command line; from Python, call `sensitivity`.
    """

    kind: ClassVar[str] = "diagnosis"

    model: str
    patients: str
    checks: tuple[Check, ...]
    skipped: dict[str, str]
    fit: Fit | None
    placebos: tuple[Placebo, ...] = ()
    confidence_set: ConfidenceSet | None = None
    sensitivity: Sensitivity | None = None

    @property
    def flags(self) -> list[str]:
        """The names of the checks that fired. It is empty when nothing is suspect."""
        return [check.name for check in self.checks if check.flagged]

    def table(self) -> Table:
        names = ("name", "statistic", "p_value", "flagged", "sentence", "remedy")
        return Table(names, [[getattr(check, name) for name in names] for check in self.checks])

    def headline(self) -> dict[str, Any]:
        estimate = self.fit.headline() if self.fit else {"model": self.model, "effect": None}
        return estimate | {
            "flags": self.flags,
            "checks": super().headline()["rows"],
            "skipped": self.skipped,
            "confidence_set": self.confidence_set and self.confidence_set.headline(),
            "sensitivity": self.sensitivity and self.sensitivity.headline(),
        }

    def blocks(self) -> list[Block]:
        count = f"{len(self.flags) or 'None'} of the {len(self.checks)} checks fired."
        if self.fit is not None:
            low, high = map(number, self.fit.conf_int())
            count = (
                f"The effect is {number(self.fit.effect)} (95% interval {low} to {high}). {count}"
            )
        flagged = [f"{check.name}: {check.advice}" for check in self.checks if check.flagged]
        passed = [f"{check.name}: {check.sentence}" for check in self.checks if not check.flagged]
        return [
            f"{self.model}: {self.patients}",
            count,
            Bullets("Reasons for doubt", flagged),
            *(self.confidence_set.blocks() if self.confidence_set else []),
            Bullets("Passed", passed),
            Bullets("Not checked", [f"{name}: {why}." for name, why in self.skipped.items()]),
            *(self.sensitivity.blocks() if self.sensitivity else []),
            CAVEAT,
        ]


def diagnose(model: Model, trial: Trial) -> Diagnosis:
    """Run each check that applies. Passing them all cannot prove the extrapolation.

    Each significance test fires below p = 0.01, or 0.05 over their number if that is smaller, so
    that together they fire in at most about 5% of trials that meet the model's assumptions. The
    other checks have thresholds set by simulation. Where no estimate exists, the flag is
    "no_estimate". A model of your own gets its `checks`, the placebo cutoffs, and the checks on
    heaping, extrapolation and influential patients. The checks are ours, not the papers'.

    >>> import numpy as np, jaxtrials as jt
    >>> level, noise, later_noise = np.random.default_rng(0).normal(size=(3, 2000))
    >>> x = 2 * level + noise
    >>> y = 2 * level + 2 * later_noise  # Simulated, with more noise at the second visit.
    >>> trial = jt.Trial(x=x, y=y, allocation=jt.above(1))
    >>> "noise_between_visits" in jt.diagnose(jt.TwoEffects("conditional"), trial).flags
    True
    """
    support.require_concrete("diagnose")
    fit, checks, skipped = None, [], {}
    false_cutoffs: tuple[Placebo, ...] = ()
    try:
        fit = support.quiet_fit(model, trial)
    except EstimationError as error:
        remedy = "Compare other models."
        checks.append(Check("no_estimate", np.nan, True, str(error), remedy))
    else:
        checks += [_on_model_scale(check, fit) for check in fit.account.checks]
    present = {check.name for check in checks}
    if trial.allocation is not None and not present & {"no_variation", "naive"}:
        plan = list(_without_fit(support.inner(model), trial))
        if fit is not None:
            false_cutoffs = placebos(fit)
            plan += [*_with_fit(fit), ("placebo", partial(placebo_check, false_cutoffs))]
        for name, run in plan:
            try:
                checks += [] if name in present else [run()]
            except NotCheckable as reason:
                skipped[name] = str(reason)
    checks = _judged_together(checks)
    weak = any(check.flagged and check.name == "weak_identification" for check in checks)
    robust = None
    if fit is not None and weak and isinstance(support.inner(model), INVERTIBLE):
        robust = None if "no_variation" in present else inverted(fit, 0.95)
    name, patients = type(model).__name__, describe_patients(trial)
    return Diagnosis(name, patients, tuple(checks), skipped, fit, false_cutoffs, robust)


def _without_fit(model: Model, trial: Trial) -> _Plan:
    """Yield the checks that need no estimate, and so may explain why there is none."""
    yield "heaping", partial(baseline_checks.heaping, trial)
    if isinstance(model, ChangeModel) and not isinstance(model, NaiveChange):
        yield "overidentification", partial(uv_checks.normal_overidentification, model, trial)
    if isinstance(model, TwoEffects):
        yield "noise_between_visits", partial(uv_checks.noise_between_visits, model, trial)
    if isinstance(model, NormalDensity):
        yield "normal_levels", partial(baseline_checks.normal_levels, trial)


def _with_fit(fit: Fit) -> _Plan:
    model = support.inner(fit.model)
    if isinstance(model, ChangeModel):
        yield "noise_with_level", partial(uv_checks.noise_with_level, fit)
    elif isinstance(model, PoissonUV):
        yield "overidentification", partial(uv_checks.count_overidentification, fit)
    elif isinstance(model, DiscreteCox):
        yield "lack_of_fit", partial(regression_checks.cox_lack_of_fit, fit)
        yield "proportional_odds", partial(regression_checks.proportional_odds, fit)
    elif isinstance(model, ProjectionModel) and "c" not in fit.params:
        # An estimated c uses up the curvature, and has its own J test.
        yield "lack_of_fit", partial(regression_checks.lack_of_fit, fit)
        alone = isinstance(model, AuxiliaryRegression) and fit.trial.auxiliary is None
        if alone and np.size(fit.params["b"]) == 1:
            yield "normal_levels", partial(regression_checks.bend_from_levels, fit)


def _on_model_scale(check: Check, fit: Fit) -> Check:
    """Measure the extrapolation also along the transform, since that is where the line runs."""
    model, trial = fit.model, fit.trial
    if check.name != "extrapolation" or not isinstance(model, ProjectionModel):
        return check
    if (columns := evaluated(model.transform, trial.x)).shape[1] > 1:
        return check
    new, standard = (columns[arm, 0].mean() for arm in (trial.treated, ~trial.treated))
    name = f"the transform of {trial.source.name('x')}"
    transformed = reach(trial, np.sign(new - standard) * columns[:, 0], name)
    return transformed if transformed.statistic > check.statistic else check


def _judged_together(checks: list[Check]) -> list[Check]:
    """Apply Bonferroni's bound, which matters only where a model brings many tests of its own."""
    tests = sum(check.p_value is not None for check in checks)
    return [
        check
        if check.p_value is None or check.p_value * tests < FALSE_ALARMS
        else dataclasses.replace(check, flagged=False)
        for check in checks
    ]
