"""Comparing two arms' censored times: their Kaplan-Meier curves, at a horizon and as a whole."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any

from jaxtrials.data import (
    AnyArray,
    Columns,
    InputError,
    Rule,
    Step,
    Trial,
    enforce,
    flow_of,
    listing,
    named_steps,
    real,
    require_choice,
    warn,
)
from jaxtrials.engine import DOUBTS, Estimate, Result, describe_patients, picked
from jaxtrials.engine.check import Check, Finding, as_checks
from jaxtrials.engine.display import (
    PLAIN,
    Block,
    Bullets,
    Numeral,
    Rounding,
    Table,
    number,
    p_text,
    with_interval,
)
from jaxtrials.engine.level import percent, shown_level
from jaxtrials.engine.results.margin_scales import Measure, chosen
from jaxtrials.engine.results.non_inferiority import NonInferiority, against_margin
from jaxtrials.rct.arm_survival import AtHorizon, Median, newcombe
from jaxtrials.rct.baseline import BaselineTable, baseline_table_keys
from jaxtrials.rct.log_rank import LogRank, log_rank
from jaxtrials.regression.risk_table import RiskTable, with_exact_ties

_ARMS = ("standard", "new")
_CURVE_KEYS = ("time", "at_risk", "events", "censored", "survival", "se")
_DIFFERENCE = Measure(scale="difference", words="difference in survival", is_risk=True)
_FEW = 5
_LOWER_IS_BETTER = Finding(
    flag="margin_side",
    finding=(
        "The effect is a difference in being free of the event, so lower is better only if the "
        "event is a good one, such as recovery."
    ),
    remedy='If it is a harm, give better="higher" (--better higher).',
)


class SurvivalAnalysis(Result, kind="survival_analysis"):
    """The result of `survival`. The effect is survival at the horizon, new less standard.

    Attributes:
        standard, new: Each arm's Kaplan-Meier curve, with the arrays `time`, `at_risk`, `events`,
            `censored`, `survival` and `se`.
        outcome: The name of the column of times.
        arms: The labels of the standard and the new arm.
    """

    standard: RiskTable
    new: RiskTable
    horizon: float
    outcome: str
    arms: tuple[str, str]
    patients: str
    n_dropped: int = 0
    baseline_table: BaselineTable | None = None
    checks: tuple[Check, ...] = ()
    steps: tuple[Step, ...] = ()

    @property
    def flow(self) -> list[dict[str, Any]]:
        """The rows that were read, filtered, dropped, lost and analysed, with reasons, by arm."""
        return named_steps(self.steps)

    @property
    def n_standard(self) -> int:
        """The number of patients analysed in the standard arm."""
        return int(self.standard.at_risk[0])

    @property
    def n_new(self) -> int:
        """The number of patients analysed in the new arm."""
        return int(self.new.at_risk[0])

    @property
    def params(self) -> dict[str, float]:
        """The effect, and each arm's survival at the horizon."""
        standard, new = self._at_horizon
        return {
            "effect": new.survival - standard.survival,
            "survival_standard": standard.survival,
            "survival_new": new.survival,
        }

    @property
    def stderr(self) -> dict[str, float]:
        """Greenwood's standard errors; NaN where one would be 0."""
        standard, new = self._at_horizon
        errors = {
            "effect": math.hypot(standard.se, new.se),
            "survival_standard": standard.se,
            "survival_new": new.se,
        }
        return {name: se if se > 0 else math.nan for name, se in errors.items()}

    @property
    def effect(self) -> float:
        """The difference in the chance of being free of the event at the horizon."""
        return self.params["effect"]

    @property
    def se(self) -> float:
        """The effect's standard error."""
        return self.stderr["effect"]

    @property
    def p_value(self) -> float:
        """That of the effect, by Wald's test; NaN where an arm's survival is 0 or 1."""
        if self.has_uniform_arm:
            return math.nan
        return float(Estimate(self.effect, self.se).p_value)

    @property
    def log_rank(self) -> LogRank:
        """The test of equal curves over all of follow-up, with its `statistic` and `p_value`."""
        return log_rank(self.standard, self.new)

    @property
    def has_uniform_arm(self) -> bool:
        """Whether an arm's survival at the horizon is 0 or 1, so that Wald's interval fails."""
        return any(arm.is_uniform for arm in self._at_horizon)

    def medians(self, level: float = 0.95) -> dict[str, Median]:
        """Return the (time, low, high) of "standard" and of "new"; NaN where not reached."""
        return {"standard": Median.of(self.standard, level), "new": Median.of(self.new, level)}

    def conf_int(self, level: float = 0.95, *, name: str = "effect") -> tuple[float, float]:
        """Return (low, high) for the effect, or for the parameter `name`.

        The effect has Wald's interval, and an arm's survival has one from its log. Where an arm's
        survival is 0 or 1, they give way to Newcombe's and Wilson's.
        """
        require_choice("name", name, self.params)
        standard, new = self._at_horizon
        if name == "survival_standard":
            return standard.conf_int(level)
        if name == "survival_new":
            return new.conf_int(level)
        if self.has_uniform_arm:
            return newcombe(standard, new, level)
        low, high = Estimate(self.effect, self.se).conf_int(level)
        return max(float(low), -1.0), min(float(high), 1.0)

    def non_inferiority(
        self, *, margin: float, better: str, alpha: float = 0.025, scale: str | None = None
    ) -> NonInferiority:
        """Do as `Fit.non_inferiority` does. Where the event is a harm, higher is `better`."""
        test = against_margin(
            Estimate(self.effect, self.se),
            self.conf_int,
            margin=margin,
            better=better,
            alpha=alpha,
            is_risk=True,
            measure=chosen(scale, [_DIFFERENCE]),
        )
        if better == "lower":
            warn(_LOWER_IS_BETTER.advice)
            checks = (*test.checks, _LOWER_IS_BETTER.as_check(urgent=True))
            test = dataclasses.replace(test, checks=checks)
        return self.pass_findings_to(test)

    def table(self) -> Table:
        rows = []
        for name, estimate in self.params.items():
            low, high = self.conf_int(shown_level(), name=name)
            rows.append((name, estimate, self.stderr[name], low, high))
        columns = ("parameter", "estimate", "se", "low", "high")
        return Table(columns=columns, rows=rows, title=f"With {percent()} intervals")

    def blocks(self) -> list[Block]:
        baseline = [] if self.baseline_table is None else self.baseline_table.blocks()
        return [
            *baseline,
            f"Survival: {self.patients}",
            *self.sentences(),
            Bullets(DOUBTS, [check.advice for check in self._fired_checks()]),
            self.table(),
            self.by_arm(),
            Bullets("The analysis assumes", self.assumptions()),
        ]

    @property
    def when(self) -> str:
        """The horizon in words, such as "time 365 (days)"."""
        unit = "" if self.outcome.lower() == "time" else f" ({self.outcome})"
        return f"time {self.horizon:.10g}{unit}"

    def sentences(self, show: Rounding = PLAIN) -> list[str]:
        """Say what the survival at the horizon is, and what the log-rank test finds."""
        standard, new = self._at_horizon
        at_horizon = (
            f"At {self.when}, an estimated {new.survival:.1%} on the new treatment and "
            f"{standard.survival:.1%} on the standard are free of the event. The difference in "
            f"survival is {with_interval(self, show=show)}."
        )
        test = self.log_rank
        if math.isnan(test.statistic):
            return [at_horizon, "There is no log-rank test, since no event tells the arms apart."]
        whole_curves = (
            f"Over all of follow-up, the log-rank test gives {p_text(test.p_value)} (chi-squared "
            f"{number(test.statistic)} on 1 degree of freedom)."
        )
        return [at_horizon, whole_curves]

    def by_arm(self) -> Table:
        """Return each arm's counts and its median time."""
        test = self.log_rank
        standard = _column(self.standard, self.horizon, expected=test.expected_standard)
        new = _column(self.new, self.horizon, expected=test.expected_new)
        rows = [(name, Numeral(standard[name]), Numeral(new[name])) for name in standard]
        return Table(columns=("", *_ARMS), rows=rows, title="In each arm")

    def assumptions(self) -> list[str]:
        """Return what the analysis assumes, as sentences."""
        assumed = [
            "The arms were randomised.",
            "The patients are independent.",
            "Within an arm, those who are censored have the outlook of those who are still "
            "followed. An event that rules this one out, such as another cause of death, breaks "
            "that assumption.",
        ]
        if self.n_dropped:
            assumed.append("Being dropped is unrelated to the outcome.")
        return assumed

    def headline(self) -> dict[str, Any]:
        level = shown_level()
        standard, new = self._at_horizon
        keys = {
            "analysis": "survival",
            "measure": "survival_difference",
            **picked(self, "horizon", "effect", "se"),
            "conf_int": self.conf_int(level),
            "level": level,
            **picked(self, "p_value", "n_standard", "n_new", "n_dropped"),
            "events_standard": int(self.standard.events.sum()),
            "events_new": int(self.new.events.sum()),
            "at_risk_standard": standard.at_risk,
            "at_risk_new": new.at_risk,
            **picked(self, "params", "stderr"),
            "conf_ints": {name: self.conf_int(level, name=name) for name in self.params},
            "log_rank": self.log_rank._asdict(),
            "medians": {arm: median._asdict() for arm, median in self.medians(level).items()},
            "curves": {"standard": _curve_keys(self.standard), "new": _curve_keys(self.new)},
            **picked(self, "flags", "findings", "patients", "flow"),
        }
        return keys | baseline_table_keys(self.baseline_table)

    def own_checks(self) -> list[Check]:
        """Return the checks that fired, and those of any baseline table."""
        of_baseline = () if self.baseline_table is None else self.baseline_table.checks
        return [*self._fired_checks(), *of_baseline]

    @property
    def _at_horizon(self) -> tuple[AtHorizon, AtHorizon]:
        return AtHorizon.of(self.standard, self.horizon), AtHorizon.of(self.new, self.horizon)

    def _fired_checks(self) -> list[Check]:
        arms = dict(zip(_ARMS, self._at_horizon, strict=True))
        checks = [*self.checks, _few_events(arms), _few_at_risk(arms), *_uniform_arms(arms)]
        return [check for check in checks if check.flagged]


def _column(curve: RiskTable, horizon: float, *, expected: float) -> dict[str, str]:
    """Return one arm's figures as text, by the names of their rows."""
    at_horizon = AtHorizon.of(curve, horizon)
    median = Median.of(curve, shown_level())
    time, low, high = ("not reached" if math.isnan(each) else number(each) for each in median)
    return {
        "Patients analysed": f"{curve.at_risk[0]:.0f}",
        "Events by the horizon": str(at_horizon.events),
        "Followed to the horizon": str(at_horizon.at_risk),
        "Events in all": f"{curve.events.sum():.0f}",
        "Events expected under equal curves": f"{expected:.1f}",
        "Median time to the event": time,
        f"Its lower {percent()} limit": low,
        f"Its upper {percent()} limit": high,
    }


def _curve_keys(curve: RiskTable) -> dict[str, list[float]]:
    arrays = picked(curve, *_CURVE_KEYS)
    arrays["low"], arrays["high"] = curve.band(shown_level())
    return {name: values.tolist() for name, values in arrays.items()}


def _few_events(arms: dict[str, AtHorizon]) -> Check:
    standard, new = arms["standard"].events, arms["new"].events
    return Check(
        name="few_events_in_arm",
        statistic=float(min(standard, new)),
        flagged=min(standard, new) < _FEW,
        sentence=(
            f"The events by the horizon number {standard} in the standard arm and {new} in the "
            "new one, which is too few for a reliable interval."
        ),
        remedy="Take it as rough, above all against a margin.",
    )


def _few_at_risk(arms: dict[str, AtHorizon]) -> Check:
    standard, new = arms["standard"].at_risk, arms["new"].at_risk
    return Check(
        name="few_at_risk",
        statistic=float(min(standard, new)),
        flagged=min(standard, new) < _FEW,
        sentence=(
            f"The patients followed to the horizon number {standard} in the standard arm and "
            f"{new} in the new one, which is too few for a reliable interval."
        ),
        remedy="Choose an earlier horizon.",
    )


def _uniform_arms(arms: dict[str, AtHorizon]) -> Iterator[Check]:
    uniform = {name: arm.survival for name, arm in arms.items() if arm.is_uniform}
    if not uniform:
        return
    where = listing(f"{survival:.0%} in the {name} arm" for name, survival in uniform.items())
    yield Check(
        name="uniform_outcome",
        statistic=float(len(uniform)),
        flagged=True,
        sentence=(
            f"Survival at the horizon is {where}, so Greenwood's standard error is too small, and "
            "the interval is Newcombe's."
        ),
        remedy="Judge by the interval, and not by the standard error.",
    )


def survival(
    frame: Any,
    *,
    outcome: str,
    arm: str,
    standard: Any = None,
    new: Any = None,
    event: str | None = None,
    censored: str | None = None,
    horizon: float | None = None,
    weights: str | None = None,
    **unsupported: Any,
) -> SurvivalAnalysis:
    """Compare the arms' survival at a horizon, and their whole curves by the log-rank test.

        S(t) = product of (1 - d / n),   var S(t) = S(t)^2 sum of d / (n (n - d))

    over an arm's times up to t, at each of which d of the n at risk have the event (Kaplan and
    Meier 1958; Greenwood 1926). The effect is S_new - S_standard at the horizon. The log-rank test
    (Mantel 1966) uses all of follow-up. They assume independent patients, and censoring that says
    nothing of a patient's outlook. A patient who is censored at an event's time is at risk of it.

    Args:
        outcome: The column of times to the event, or to the end of follow-up.
        event: A column with 1 where the time ends in the event, and 0 where it is censored.
        censored: In its place: 0 is an event, and any other code is censored, as in CDISC's CNSR.
        horizon: A time to which both arms were followed, chosen before the data were seen.
        weights: A column of how many patients each row stands for. The others are as in `ancova`.
        unsupported: Covariates, clusters, other weights and a bootstrap are refused by name.

    >>> import jaxtrials as jt
    >>> aml = {  # Embury et al. (1977), as in R's package survival.
    ...     "weeks": [9, 13, 13, 18, 23, 28, 31, 34, 45, 48, 161]
    ...     + [5, 5, 8, 8, 12, 16, 23, 27, 30, 33, 43, 45],
    ...     "relapse": [1, 1, 0, 1, 1, 0, 1, 1, 0, 1, 0] + [1, 1, 1, 1, 1, 0, 1, 1, 1, 1, 1, 1],
    ...     "arm": ["Maintained"] * 11 + ["Not"] * 12,
    ... }
    >>> result = jt.rct.survival(
    ...     aml, outcome="weeks", arm="arm", standard="Not", event="relapse", horizon=31
    ... )
    >>> round(result.effect, 3), round(result.se, 3), round(result.log_rank.p_value, 4)
    (0.199, 0.215, 0.0653)
    """
    if unsupported.get("incomplete") == "drop":  # As is done anyway.
        del unsupported["incomplete"]
    refuse_options([name for name, value in unsupported.items() if value is not None])
    if event is None and censored is None:
        raise InputError(
            "A survival analysis needs to know who had the event. Give event= (--event), a column "
            "in which 1 is an event, or censored= (--censored), one in which 0 is."
        )
    if horizon is None:
        raise InputError("Censored times need horizon= (--horizon), the time of comparison.")
    horizon = real("horizon", horizon, positive=True)

    trial = read_times(
        frame,
        outcome=outcome,
        arm=arm,
        standard=standard,
        new=new,
        event=event,
        censored=censored,
        weights=weights,
    )
    return survival_of(trial, horizon)


def read_times(frame: Any, *, outcome: str, arm: str, **options: Any) -> Trial:
    """Return the trial of censored times in a frame. The `options` are `Trial.from_frame`'s."""
    columns = Columns(frame)
    names = [outcome, arm, options.get("event") or options["censored"]]
    if len({columns.find(name) for name in names}) < len(names):
        raise InputError(
            f"The times, the arms and the events need a column each, but are {listing(names)}."
        )
    trial = Trial.from_frame(frame, y=outcome, arm=arm, **options)
    enforce(_rules(trial), trial.source)
    return trial


def refuse_options(names: Sequence[str]) -> None:
    """Raise an `InputError` that names these options, if there are any."""
    if names:
        raise InputError(
            f"The survival analysis takes no {listing(names)}: it compares independent patients, "
            "unadjusted, by Greenwood's variance. Use it only where that is right for the trial."
        )


def _rules(trial: Trial) -> Iterator[Rule]:
    yield Rule(
        field="y",
        broken=trial.y < 0,
        problem="is negative",
        remedy="Times run from 0, the start of treatment.",
    )
    yield Rule(
        field="weights",
        broken=trial.frequencies % 1 != 0,
        problem="is not a whole number",
        remedy="The survival analysis counts patients, and takes no weights for sampling.",
    )


def survival_of(trial: Trial, horizon: float) -> SurvivalAnalysis:
    """Return the analysis of a trial of censored times, with whole weights."""
    patients = describe_patients(trial)
    if not trial.n_standard or not trial.n_new:
        raise InputError(f"An arm has no patient with an outcome. {patients} Check the columns.")
    if not trial.frequencies @ trial.event:
        raise InputError(
            f"By {trial.source.name('event')}, no patient had the event, so there are no curves to "
            "compare. An event is 1 under event= (--event), and 0 under censored= (--censored)."
        )

    times = with_exact_ties(trial.y)

    def curve_of(members: AnyArray) -> RiskTable:
        return RiskTable.of(times, trial.event, trial.frequencies * members)

    curves = {"standard": curve_of(~trial.treated), "new": curve_of(trial.treated)}
    _require_follow_up(curves, horizon)
    standard_label, new_label = trial.source.arms
    return SurvivalAnalysis(
        standard=curves["standard"],
        new=curves["new"],
        horizon=horizon,
        outcome=trial.source.name("y"),
        arms=(str(standard_label), str(new_label)),
        patients=patients,
        n_dropped=trial.n_dropped,
        checks=as_checks(trial.source.doubts),
        steps=flow_of(trial),
    )


def _require_follow_up(curves: dict[str, RiskTable], horizon: float) -> None:
    shorter = min(curves, key=lambda arm: curves[arm].time[-1])
    if not curves[shorter].at_risk_at(horizon):
        raise InputError(
            f"The horizon, {horizon:.10g}, is past the {shorter} arm's follow-up, which ends at "
            f"{curves[shorter].time[-1]:.10g}. Choose a horizon to which both arms were followed, "
            "in the units of the times."
        )
