"""Every check that applies to a model, judged together."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from jaxtrials.assured.registry import matching_smooth
from jaxtrials.checks.confidence_set import ConfidenceSet, confidence_set_of
from jaxtrials.checks.continuity import covariate_jump, heaping
from jaxtrials.checks.placebo import Placebo, placebo_check, placebos
from jaxtrials.checks.sensitivity import Sensitivity
from jaxtrials.data import EstimationError, JaxtrialsError, replaced
from jaxtrials.data.trial import Trial, without_earlier
from jaxtrials.engine import (
    Model,
    Result,
    quiet_fit,
    require_concrete,
    require_methods,
    validate_inputs,
)
from jaxtrials.engine.check import DOUBTS, FALSE_ALARMS, Check, NotCheckable, as_checks, flag_keys
from jaxtrials.engine.display import Block, Bullets, Table, with_interval
from jaxtrials.engine.estimand import estimand_of
from jaxtrials.engine.estimate import MISS
from jaxtrials.engine.level import shown_level
from jaxtrials.engine.requirements import undeclared_columns
from jaxtrials.engine.results.fit import Fit
from jaxtrials.engine.results.patients import describe_patients
from jaxtrials.engine.results.summary import caveat, rounding_of
from jaxtrials.engine.traits import traits_of

_AGAINST_SMOOTH = "against_smooth"
# These checks are shown as notes. On real trials they were under twice as likely to fire on a
# model's misses as on its other estimates: see benchmarks/scoreboard.py.
_NOTES = (
    "extrapolation",
    "influential_patient",
    "lack_of_fit",
    "noise_with_level",
    "proportional_odds",
    "weak_identification",
)


class Diagnosis(Result, kind="diagnosis"):
    """The checks on one model and one trial.

    Attributes:
        checks: Each has a name, a statistic, a sentence and a remedy, and may have a p-value.
        skipped: The checks that apply but could not be run, with the reason for each.
        fit: The fit, or None where there is no estimate.
        placebos: The estimates at false cutoffs.
        confidence_set: The set by test inversion, where identification is weak.
        sensitivity: Filled in by the command line; from Python, call `sensitivity`.
        is_local: Whether the effect is that at the cutoff.
    """

    model: str
    patients: str
    checks: tuple[Check, ...]
    skipped: dict[str, str]
    fit: Fit | None
    placebos: tuple[Placebo, ...] = ()
    confidence_set: ConfidenceSet | None = None
    sensitivity: Sensitivity | None = None
    is_local: bool = False

    def own_checks(self) -> tuple[Check, ...]:
        return self.checks  # They hold the fit's, judged together with the slower ones.

    @property
    def doubts(self) -> list[Check]:
        """The checks that fired and bear on the verdict. The other flags are notes."""
        return [check for check in self.checks if check.flagged and check.name not in _NOTES]

    def table(self) -> Table:
        columns = ("name", "statistic", "p_value", "flagged", "sentence", "remedy")
        rows = [[getattr(check, name) for name in columns] for check in self.checks]
        return Table(columns, rows)

    def headline(self) -> dict[str, Any]:
        estimate = self.fit.headline() if self.fit else {"model": self.model, "effect": None}
        return estimate | {
            **flag_keys(self.checks),
            "doubts": [check.name for check in self.doubts],
            "checks": super().headline()["rows"],
            "skipped": self.skipped,
            "confidence_set": self.confidence_set and self.confidence_set.headline(),
            "sensitivity": self.sensitivity and self.sensitivity.headline(),
        }

    def verdict(self) -> str:
        """Say what the effect is, how it compares with Smooth's, and whether to doubt it."""
        if self.fit is None:
            return "There is no estimate."
        return f"The effect is {with_interval(self.fit)}. {self.finding()}"

    def finding(self) -> str:
        """Say how many checks give reason for doubt, and how the effect compares with Smooth's."""
        n_doubts = len(self.doubts)
        verb = "give" if n_doubts > 1 else "gives"
        count = f"{n_doubts or 'None'} of the {len(self.checks)} checks"
        sentences = [f"{count} {verb} reason to doubt it."]
        for check in self.checks:
            if check.name == _AGAINST_SMOOTH and not check.flagged:
                sentences.append(check.sentence)
        return " ".join(sentences)

    def blocks(self) -> list[Block]:
        notes = [check for check in self.checks if check.flagged and check.name in _NOTES]
        # The verdict already has the comparison with Smooth.
        passed = [
            check for check in self.checks if not check.flagged and check.name != _AGAINST_SMOOTH
        ]

        blocks: list[Block] = [
            f"{self.model}: {self.patients}",
            self.verdict(),
            Bullets(DOUBTS, [f"{check.name}: {check.advice}" for check in self.doubts]),
        ]
        if self.confidence_set is not None:
            blocks += self.confidence_set.blocks()
        blocks += [
            Bullets("Notes on the assumptions", [f"{note.name}: {note.advice}" for note in notes]),
            Bullets("Passed", [f"{check.name}: {check.sentence}" for check in passed]),
            Bullets("Not checked", [f"{name}: {why}." for name, why in self.skipped.items()]),
        ]
        if self.sensitivity is not None:
            blocks += self.sensitivity.blocks()
        blocks.append(caveat(self.is_local))
        return blocks


def diagnose(model: Model, trial: Trial) -> Diagnosis:
    """Run each check that applies. Passing them all cannot prove the extrapolation.

    "against_smooth" leads: on real trials it best told the misses from the rest. Checks that did
    not are still among the `flags`, but are shown as notes, and are left out of `doubts`.
    Each significance test fires below p = 0.01, or 0.05 over their number if that is smaller, so
    that together they fire in at most about 5% of trials that meet the model's assumptions. The
    other checks have thresholds set by simulation. Where no estimate exists, the flag is
    "no_estimate". Every model gets its own `checks` and `diagnostics`, the placebo cutoffs, and
    the checks on heaping, jumps in covariates and influential patients; and, unless its effect is
    that at the cutoff, on extrapolation. They are ours, not the papers'.

    >>> import numpy as np, jaxtrials as jt
    >>> level, noise, later_noise = np.random.default_rng(0).normal(size=(3, 2000))
    >>> x = 2 * level + noise
    >>> y = 2 * level + 2 * later_noise  # Simulated, with more noise at the second visit.
    >>> trial = jt.Trial(x=x, y=y, allocation=jt.above(1))
    >>> "noise_between_visits" in jt.diagnose(jt.TwoEffects("conditional"), trial).flags
    True
    """
    require_concrete("diagnose")
    model, trial = validate_inputs(model, trial)
    try:
        fit = quiet_fit(model, trial)
    except EstimationError as error:
        failure = Check(
            name="no_estimate",
            statistic=np.nan,
            flagged=True,
            sentence=str(error),
            remedy="Compare other models.",
        )
        quick_checks = [failure, *as_checks(trial.source.doubts)]
        return _diagnosis(model, trial, fit=None, quick_checks=quick_checks)
    return diagnosis_of(fit)


def diagnosis_of(fit: Fit) -> Diagnosis:
    """Return the diagnosis of a fit that has been made already."""
    return _diagnosis(fit.model, fit.trial, fit=fit, quick_checks=list(fit.account.checks))


def _diagnosis(
    model: Model, trial: Trial, *, fit: Fit | None, quick_checks: list[Check]
) -> Diagnosis:
    """Add the slower checks to the quick ones that come with every fit."""
    is_local = estimand_of(model, trial).is_local
    quick_names = {check.name for check in quick_checks}
    slow_checks: dict[str, Callable[[], Check]] = {}
    false_cutoffs: tuple[Placebo, ...] = ()
    skipped = {}

    if reason := undeclared_columns(model, trial):
        skipped["uses"] = reason

    # An exact fit leaves nothing to test, and a naive model is known to be wrong.
    if trial.allocation is not None and quick_names.isdisjoint({"no_variation", "naive"}):
        require_methods(model, "diagnostics", "for_placebo")
        declared = model.diagnostics(trial, fit)
        if declared is None:
            skipped["assumptions"] = "the model declares no `diagnostics`, such as lack_of_fit"
        slow_checks = {"heaping": partial(heaping, trial), **(declared or {})}

        if fit is not None:
            false_cutoffs = placebos(fit)
            if not (traits_of(model).flexible_curve or is_local):
                slow_checks[_AGAINST_SMOOTH] = partial(against_smooth, fit)
            slow_checks["placebo"] = partial(placebo_check, false_cutoffs, is_local=is_local)

    has_baseline = trial.covariates is not None or trial.auxiliary is not None
    if trial.allocation and has_baseline and not (trial.allocation.is_band or trial.hold_arms):
        slow_checks["covariate_jump"] = partial(covariate_jump, without_earlier(trial))

    checks, not_checkable = _run_checks(slow_checks, quick_checks)
    checks = _with_bonferroni(checks)
    checks.sort(key=lambda check: check.name != _AGAINST_SMOOTH)  # That one comes first.

    robust_set = None
    is_weak = any(check.flagged and check.name == "weak_identification" for check in checks)
    if fit is not None and is_weak and "no_variation" not in quick_names:
        require_methods(model, "nonlinear")
        grid = model.nonlinear(fit)
        if grid is not None:
            robust_set = confidence_set_of(fit, level=shown_level(), grid=grid)

    return Diagnosis(
        model=type(model).__name__,
        patients=describe_patients(trial),
        checks=tuple(checks),
        skipped=skipped | not_checkable,
        fit=fit,
        placebos=false_cutoffs,
        confidence_set=robust_set,
        is_local=is_local,
    )


def _run_checks(
    slow_checks: dict[str, Callable[[], Check]], quick_checks: list[Check]
) -> tuple[list[Check], dict[str, str]]:
    """Return the checks of both kinds, and the reason for each that could not be run.

    A slow check takes the place of a quick one of the same name.
    """
    quick_names = {check.name for check in quick_checks}
    checks = list(quick_checks)
    not_checkable = {}
    for name, run in slow_checks.items():
        try:
            slow_check = run()
        except NotCheckable as reason:
            not_checkable[name] = str(reason)
            continue

        if name in quick_names:
            checks = [slow_check if check.name == name else check for check in checks]
        else:
            checks.append(slow_check)
    return checks, not_checkable


def _with_bonferroni(checks: list[Check]) -> list[Check]:
    """Unflag the tests that fall short of Bonferroni's bound. It matters only with many tests."""
    n_tests = sum(check.p_value is not None for check in checks)

    def corrected(check: Check) -> Check:
        if check.p_value is None or check.p_value * n_tests < FALSE_ALARMS:
            return check
        return replaced(check, flagged=False)

    return [corrected(check) for check in checks]


def against_smooth(fit: Fit) -> Check:
    """Check the gap between a fit's effect and Smooth's.

    The gap's standard error allows for the shared patients, and for extrapolation.
    """
    smooth_model = matching_smooth(fit.model, fit.trial)
    if smooth_model is None:
        raise NotCheckable("the model declares no estimand that Smooth has")

    trial = fit.trial if "event" in fit.model.uses else fit.trial.replace(event=None)
    try:
        smooth = quiet_fit(smooth_model, trial)
    except JaxtrialsError as error:
        raise NotCheckable(f"Smooth has no estimate ({str(error).rstrip('.')})") from error

    gap = fit.estimate(with_influence=True) - smooth.estimate(with_influence=True)
    z = float(gap.z)
    show = rounding_of(smooth)
    return Check(
        name=_AGAINST_SMOOTH,
        statistic=z,
        flagged=abs(z) > MISS,
        sentence=(
            f"This model gives {show.amount(fit.effect)}, and Smooth, which lets the curve bend, "
            f"gives {with_interval(smooth, show=show)}. They are {abs(z):.1f} standard errors "
            "apart."
        ),
        remedy=(
            f"On real trials, most estimates over {MISS} apart had missed. Report Smooth's, "
            "unless a backtest shows that this model suits such data."
        ),
    )
