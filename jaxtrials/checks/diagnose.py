"""Every check that applies to a model, judged together."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from jaxtrials.assured.registry import matching_smooth
from jaxtrials.checks.confidence_set import ConfidenceSet, inverted
from jaxtrials.checks.continuity import covariate_jump, heaping
from jaxtrials.checks.placebo import Placebo, placebo_check, placebos
from jaxtrials.checks.sensitivity import Sensitivity
from jaxtrials.data import EstimationError, JaxtrialsError, replaced
from jaxtrials.data.trial import Trial, without_earlier
from jaxtrials.engine import Model, Result, quiet_fit, require_concrete, validate_inputs
from jaxtrials.engine.check import FALSE_ALARMS, Check, NotCheckable, Verdict, as_checks, flag_keys
from jaxtrials.engine.display import Block, Bullets, Table, with_interval
from jaxtrials.engine.estimate import MISS
from jaxtrials.engine.requirements import undeclared_columns
from jaxtrials.engine.results.fit import DOUBTS, Fit, caveat, describe_patients, rounding_of
from jaxtrials.engine.traits import traits_of

_LEADING = "against_smooth"
# On real trials these were under twice as likely to fire on a model's misses as on its other
# estimates: see benchmarks/scoreboard.py.
_NOTES = (
    *("extrapolation", "influential_patient", "lack_of_fit", "noise_with_level"),
    *("proportional_odds", "weak_identification"),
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

    @property
    def flags(self) -> list[str]:
        """The names of the checks that fired. It is empty when nothing is suspect."""
        return flag_keys(self.checks)["flags"]

    @property
    def doubts(self) -> list[Check]:
        """The checks that fired and bear on the verdict. The other flags are notes."""
        return [check for check in self.checks if check.flagged and check.name not in _NOTES]

    def table(self) -> Table:
        names = ("name", "statistic", "p_value", "flagged", "sentence", "remedy")
        return Table(names, [[getattr(check, name) for name in names] for check in self.checks])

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
        beside = [c.sentence for c in self.checks if c.name == _LEADING and not c.flagged]
        count = f"{len(self.doubts) or 'None'} of the {len(self.checks)} checks"
        verb = "give" if len(self.doubts) > 1 else "gives"
        return " ".join([f"{count} {verb} reason to doubt it.", *beside])

    def blocks(self) -> list[Block]:
        notes = [check for check in self.checks if check.flagged and check.name in _NOTES]
        passed = [check for check in self.checks if not check.flagged and check.name != _LEADING]
        return [
            f"{self.model}: {self.patients}",
            self.verdict(),
            Bullets(DOUBTS, [f"{c.name}: {c.advice}" for c in self.doubts]),
            *(self.confidence_set.blocks() if self.confidence_set else []),
            Bullets("Notes on the assumptions", [f"{c.name}: {c.advice}" for c in notes]),
            Bullets("Passed", [f"{check.name}: {check.sentence}" for check in passed]),
            Bullets("Not checked", [f"{name}: {why}." for name, why in self.skipped.items()]),
            *(self.sensitivity.blocks() if self.sensitivity else []),
            caveat(self.is_local),
        ]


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
        failure = Check("no_estimate", np.nan, True, str(error), "Compare other models.")
        return _diagnosis(model, trial, None, [failure, *as_checks(trial.source.doubts)])
    return diagnosis_of(fit)


def diagnosis_of(fit: Fit) -> Diagnosis:
    """Return the diagnosis of a fit that has been made already."""
    return _diagnosis(fit.model, fit.trial, fit, [*fit.account.checks])


def _diagnosis(model: Model, trial: Trial, fit: Fit | None, checks: list[Check]) -> Diagnosis:
    """Add the slower checks to the quick `checks`."""
    present, skipped = {check.name for check in checks}, {}
    false_cutoffs: tuple[Placebo, ...] = ()
    if doubt := undeclared_columns(model, trial):
        skipped["uses"] = doubt
    plan: dict[str, Callable[[], Check]] = {}
    if trial.allocation is not None and not present & {"no_variation", "naive"}:
        if (own := model.diagnostics(trial, fit)) is None:
            skipped["assumptions"] = "the model declares no `diagnostics`, such as lack_of_fit"
        plan = {"heaping": partial(heaping, trial), **(own or {})}
        if fit is not None:
            false_cutoffs = placebos(fit)
            if not (traits_of(model).flexible_curve or model.is_local):
                plan[_LEADING] = partial(against_smooth, fit)
            plan["placebo"] = partial(placebo_check, false_cutoffs, model.is_local)
    has_baseline = trial.covariates is not None or trial.auxiliary is not None
    if trial.allocation and has_baseline and not (trial.allocation.is_band or trial.hold_arms):
        plan["covariate_jump"] = partial(covariate_jump, without_earlier(trial))
    for name, run in plan.items():
        try:
            found = run()
        except NotCheckable as reason:
            skipped[name] = str(reason)
        else:  # It takes the place of a quick check of the same name.
            checks = [found if check.name == name else check for check in checks]
            checks += [] if name in present else [found]
    checks = sorted(_judged_together(checks), key=lambda check: check.name != _LEADING)
    weak = any(check.flagged and check.name == "weak_identification" for check in checks)
    grid = model.nonlinear(fit) if fit and weak and "no_variation" not in present else None
    robust = inverted(fit, 0.95, grid) if fit and grid is not None else None
    name, patients = type(model).__name__, describe_patients(trial)
    return Diagnosis(
        name, patients, tuple(checks), skipped, fit, false_cutoffs, robust, is_local=model.is_local
    )


def _judged_together(checks: list[Check]) -> list[Check]:
    """Apply Bonferroni's bound, which matters only where a model brings many tests of its own."""
    tests = sum(check.p_value is not None for check in checks)
    by_chance = [c.p_value is not None and not c.p_value * tests < FALSE_ALARMS for c in checks]
    pairs = zip(checks, by_chance, strict=True)
    return [replaced(check, flagged=False) if is_chance else check for check, is_chance in pairs]


def against_smooth(fit: Fit) -> Check:
    """Measure the gap in its own standard errors, with the shared patients and the allowance."""
    if (model := matching_smooth(fit.model, fit.trial)) is None:
        raise NotCheckable("the model declares no estimand that Smooth has")
    trial = fit.trial if "event" in fit.model.uses else fit.trial.replace(event=None)
    try:
        smooth = quiet_fit(model, trial)
    except JaxtrialsError as error:
        raise NotCheckable(f"Smooth has no estimate ({str(error).rstrip('.')})") from error
    z = float((fit.estimate(with_influence=True) - smooth.estimate(with_influence=True)).z)
    show = rounding_of(smooth)
    return Verdict("against_smooth", z, abs(z) > MISS).worded(
        f"This model gives {show.amount(fit.effect)}, and Smooth, which lets the curve bend, gives "
        f"{with_interval(smooth, show=show)}. They are {abs(z):.1f} standard errors apart.",
        f"On real trials, most estimates over {MISS} apart had missed. Report Smooth's, unless a "
        "backtest shows that this model suits such data.",
    )
