"""Comparing the risk of an event in two arms, without covariates."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from jaxtrials.compatibility.deprecated import FindingsAndMethod
from jaxtrials.data import AnyArray, Step, Trial, binary_rules, enforce, flow_of, named_steps
from jaxtrials.data.errors import InputError, require_choice, warn
from jaxtrials.engine import DOUBTS, Bootstrap, Estimate, Result, describe_patients, picked
from jaxtrials.engine.check import Check, as_checks
from jaxtrials.engine.display import PLAIN, Block, Bullets, Rounding, Table, number, with_interval
from jaxtrials.engine.level import percent, shown_level
from jaxtrials.engine.numerics.distributions import chi_squared_p, critical_value
from jaxtrials.engine.results.margin_scales import Measure, chosen
from jaxtrials.engine.results.non_inferiority import NonInferiority, against_margin
from jaxtrials.rct import proportion_intervals as counts
from jaxtrials.rct.baseline import BaselineTable, baseline_table_keys
from jaxtrials.rct.linear_regression import LinearRegression
from jaxtrials.rct.number_needed import number_needed, number_needed_sentence, number_needed_set
from jaxtrials.rct.proportion_intervals import Count, Interval
from jaxtrials.rct.reading import read_trial
from jaxtrials.rct.regression_analysis import fit_and_bootstrap, require_both_or_neither

# Each parameter's two kinds of interval, the usual one first.
_METHODS = {
    "effect": ("newcombe", "wald"),
    "risk_standard": ("wilson", "wald"),
    "risk_new": ("wilson", "wald"),
    "risk_ratio": ("wald", "score"),
    "odds_ratio": ("wald", "score"),
}
_MEASURES = [
    Measure(scale="difference", words="risk difference", is_risk=True),
    Measure(scale="ratio", words="risk ratio", parameter="risk_ratio"),
    Measure(scale="odds-ratio", words="odds ratio", parameter="odds_ratio"),
]
_FEW_EXPECTED = 5


class TableTest(NamedTuple):
    """A test of equal risks. The statistic has one degree of freedom; Fisher's test has none."""

    statistic: float | None
    p_value: float


def _chi_squared_test(statistic: float) -> TableTest:
    return TableTest(statistic=statistic, p_value=float(chi_squared_p(statistic, 1)))


class Proportions(Result, kind="proportions"):
    """Two arms' (events, patients). The effect is the risk difference, new less standard."""

    standard: Count
    new: Count
    patients: str
    n_dropped: int = 0
    bootstrap: Bootstrap | None = None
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
        return self.standard[1]

    @property
    def n_new(self) -> int:
        """The number of patients analysed in the new arm."""
        return self.new[1]

    @property
    def params(self) -> dict[str, float]:
        """Every estimate, by name. A ratio of 0 to 0 is NaN."""
        events_standard, others_standard = self._cells[0]
        events_new, others_new = self._cells[1]
        risk_standard = events_standard / self.n_standard
        risk_new = events_new / self.n_new
        with np.errstate(divide="ignore", invalid="ignore"):
            risk_ratio = risk_new / risk_standard
            odds_ratio = events_new * others_standard / (others_new * events_standard)
        return {
            "effect": float(risk_new - risk_standard),
            "risk_standard": float(risk_standard),
            "risk_new": float(risk_new),
            "risk_ratio": float(risk_ratio),
            "odds_ratio": float(odds_ratio),
        }

    @property
    def stderr(self) -> dict[str, float]:
        """Wald standard errors on the natural scale; NaN where one would be 0 or infinite."""
        params = self.params
        events, others = self._cells.T
        sizes = events + others
        variance_standard, variance_new = events * others / sizes**3

        with np.errstate(divide="ignore", invalid="ignore"):
            variances = {
                "effect": variance_standard + variance_new,
                "risk_standard": variance_standard,
                "risk_new": variance_new,
                # By the delta method, a ratio's variance is its square times that of its log.
                "risk_ratio": params["risk_ratio"] ** 2 * np.sum(others / (events * sizes)),
                "odds_ratio": params["odds_ratio"] ** 2 * np.sum(1 / self._cells),
            }
        return {
            name: math.sqrt(variance) if 0 < variance < math.inf else math.nan
            for name, variance in variances.items()
        }

    @property
    def effect(self) -> float:
        """The risk difference."""
        return self.params["effect"]

    @property
    def se(self) -> float:
        """The risk difference's Wald standard error."""
        return self.stderr["effect"]

    @property
    def tests(self) -> dict[str, TableTest]:
        """The tests "chi_squared" (no continuity correction), "likelihood_ratio" and "fisher"."""
        from scipy.special import xlogy

        observed, expected = counts.cells_of(self.standard, self.new)
        divisor = np.where(expected > 0, expected, 1)
        pearson = float(np.sum((observed - expected) ** 2 / divisor))
        deviance = max(0.0, float(2 * xlogy(observed, observed / divisor).sum()))
        return {
            "chi_squared": _chi_squared_test(pearson),
            "likelihood_ratio": _chi_squared_test(deviance),
            "fisher": TableTest(statistic=None, p_value=counts.fisher_p(self.standard, self.new)),
        }

    @property
    def p_value(self) -> float:
        """The chi-squared test's p-value."""
        return self.tests["chi_squared"].p_value

    @property
    def nnt(self) -> float:
        """The number needed to treat, 1 / effect, which is negative where the risk falls."""
        return number_needed(self.effect)

    def nnt_set(self, level: float = 0.95) -> tuple[Interval, ...]:
        """Return Newcombe's interval inverted: one (low, high), or two if it holds zero."""
        low, high = self.conf_int(level)
        return number_needed_set(low, high)

    def conf_int(
        self, level: float = 0.95, *, name: str = "effect", method: str | None = None
    ) -> Interval:
        """Return (low, high) for the risk difference, or for the parameter `name`.

        Args:
            method: For the difference "newcombe" or "wald"; for a risk "wilson" or "wald"; for a
                ratio "wald" (on the log scale) or "score". The first is the default, but a table
                with an empty cell never gets Wald's interval for a comparison.
        """
        require_choice("name", name, _METHODS)
        if method is None:
            method = self._default_method(name)
        require_choice("method", method, _METHODS[name])

        if name in ("risk_standard", "risk_new"):
            events, patients = self.new if name == "risk_new" else self.standard
            return counts.proportion_interval(events, patients, level=level, method=method)

        if method == "wald" and self._has_empty_cell:
            method = self._default_method(name)
            warn(f"Wald's interval fails with an empty cell; this is the {method!r} interval.")
        if method == "wald":
            return self._wald_interval(name, level)
        if method == "newcombe":
            return counts.newcombe(self.standard, self.new, level)
        if name == "odds_ratio":
            return counts.odds_ratio_score_interval(self.standard, self.new, level)
        return counts.risk_ratio_score_interval(self.standard, self.new, level)

    def non_inferiority(
        self, *, margin: float, better: str, alpha: float = 0.025, scale: str | None = None
    ) -> NonInferiority:
        """Do as `Fit.non_inferiority` does, by the default interval of `conf_int` on that scale.

        By default that is Newcombe's interval for the risk difference.
        """
        measure = chosen(scale, _MEASURES)
        name = str(measure.parameter)
        if math.isnan(self.params[name]):
            raise InputError(
                f"All the patients had the same outcome, so there is no {measure.words}. Give a "
                'margin on the risk difference, with scale="difference" (--margin-scale).'
            )
        effect = Estimate(
            value=self.params[name],
            se=self.stderr[name],
            scale="linear" if measure.is_risk else "log",
        )
        test = against_margin(
            effect,
            functools.partial(self.conf_int, name=name),
            margin=margin,
            better=better,
            alpha=alpha,
            is_risk=measure.is_risk,
            measure=measure,
        )
        return self.pass_findings_to(test)

    def table(self) -> Table:
        stderr = self.stderr
        rows = []
        for name, estimate in self.params.items():
            low, high = self.conf_int(shown_level(), name=name)
            rows.append((name, estimate, stderr[name], low, high, self._default_method(name)))
        columns = ("parameter", "estimate", "se", "low", "high", "method")
        return Table(columns=columns, rows=rows, title=f"With {percent()} intervals")

    def blocks(self) -> list[Block]:
        baseline = [] if self.baseline_table is None else self.baseline_table.blocks()
        return [
            *baseline,
            f"Two proportions: {self.patients}",
            *self.sentences(),
            Bullets(DOUBTS, [check.advice for check in self._fired_checks()]),
            *self.details(),
        ]

    def sentences(self, show: Rounding = PLAIN) -> list[str]:
        """Say what the risk difference is, and the number needed to treat."""
        events_standard, n_standard = self.standard
        events_new, n_new = self.new
        return [
            f"The event occurred in {events_new} of {n_new} on the new treatment and "
            f"{events_standard} of {n_standard} on the standard. The risk difference is estimated "
            f"at {with_interval(self, show=show)}.",
            number_needed_sentence(self.nnt, self.nnt_set(shown_level()), show),
        ]

    def details(self, show: Rounding = PLAIN) -> list[Block]:
        """Return every estimate, the tests and any bootstrap."""
        estimates = show.table(self.table(), risks=("effect", "risk_standard", "risk_new"))
        tests = Table(
            columns=("test", "statistic", "p"),
            rows=[(name, test.statistic, test.p_value) for name, test in self.tests.items()],
            title="Tests of equal risks",
        )
        if self.bootstrap is None:
            return [estimates, tests]
        return [estimates, tests, *self.bootstrap.own_blocks(show)]

    def headline(self) -> dict[str, Any]:
        keys = {
            "analysis": "proportions",
            "measure": "risk_difference",
            **picked(self, "effect", "se"),
            "conf_int": self.conf_int(shown_level()),
            "level": shown_level(),
            **picked(self, "p_value", "n_standard", "n_new", "n_dropped"),
            "events_standard": self.standard[0],
            "events_new": self.new[0],
            **picked(self, "params", "stderr"),
            "conf_ints": {name: self.conf_int(shown_level(), name=name) for name in _METHODS},
            "tests": {name: test._asdict() for name, test in self.tests.items()},
            "nnt": self.nnt,
            "nnt_set": self.nnt_set(shown_level()),
            **picked(self, "flags", "findings"),
            "patients": self.patients,
            "flow": self.flow,
        }
        if self.bootstrap is not None:
            keys["bootstrap"] = self.bootstrap.headline()["bootstrap"]
        return keys | baseline_table_keys(self.baseline_table)

    @property
    def _cells(self) -> np.ndarray:
        """The events and the others, in a row for the standard arm and a row for the new one."""
        observed, _ = counts.cells_of(self.standard, self.new)
        return observed

    @property
    def _has_empty_cell(self) -> bool:
        return not self._cells.all()

    def _default_method(self, name: str) -> str:
        usual, other = _METHODS[name]
        return other if usual == "wald" and self._has_empty_cell else usual

    def _wald_interval(self, name: str, level: float) -> Interval:
        """Return Wald's interval for the difference, or for a ratio from the log scale."""
        estimate = self.params[name]
        margin = critical_value(level) * self.stderr[name]
        if name == "effect":
            return estimate - margin, estimate + margin
        factor = math.exp(margin / estimate)
        return estimate / factor, estimate * factor

    def doubts(self) -> dict[str, str]:
        """Return each reason for doubt, by the name of its flag."""
        return {check.name: check.advice for check in self._fired_checks()}

    @FindingsAndMethod
    def findings(self) -> list[Check]:
        """Return the checks that fired."""
        return self._fired_checks()

    def own_checks(self) -> list[Check]:
        """Return the checks that fired, and those of any baseline table."""
        of_baseline = () if self.baseline_table is None else self.baseline_table.checks
        return [*self._fired_checks(), *of_baseline]

    def _fired_checks(self) -> list[Check]:
        """Return the checks of the data, the table and any bootstrap that fired, once each."""
        checks = [*self.checks, _few_expected(self.standard, self.new)]
        if self.bootstrap is not None:
            checks += _warned_of(self.bootstrap)
        by_advice = {check.advice: check for check in checks if check.flagged}
        return list(by_advice.values())


def _few_expected(standard: Count, new: Count) -> Check:
    _, expected = counts.cells_of(standard, new)
    least = float(expected.min())
    return Check(
        name="few_expected",
        statistic=least,
        flagged=least < _FEW_EXPECTED,
        sentence=(
            f"A cell's expected count is only {number(least)}, so the chi-squared and "
            "likelihood-ratio p-values are rough."
        ),
        remedy="Prefer Fisher's.",
    )


def _warned_of(bootstrap: Bootstrap) -> list[Check]:
    """Return the checks that a bootstrap warns of.

    Its fit's other checks are of a regression's standard error, which a table does not report.
    """
    return [
        check for check in bootstrap.fit.own_checks() if check.urgent or check.name == "bootstrap"
    ]


def proportions(
    frame: Any,
    *,
    outcome: str,
    arm: str,
    standard: Any = None,
    new: Any = None,
    positive: Any = None,
    replicates: int | None = None,
    key: Array | None = None,
    **weighting: str | None,
) -> Proportions:
    """Compare the arms' risks of a binary outcome (Oughton 2025, sections 6.1 and 6.2).

    The effect is p_new - p_standard, for independent patients. `positive` is the outcome's label
    that counts as the event, or a list of them, and is not needed for 0 and 1. The other
    arguments are `ancova`'s. For clusters, and weights for sampling or loss, use `logistic`.

    >>> import jaxtrials as jt
    >>> frame = {"cured": [1, 1, 1, 0, 1, 0, 0, 0], "arm": ["Drug"] * 4 + ["Placebo"] * 4}
    >>> jt.rct.proportions(frame, outcome="cured", arm="arm", standard="Placebo").nnt
    2.0
    """
    require_both_or_neither(replicates, key)
    trial = read_trial(
        frame,
        outcome=outcome,
        arm=arm,
        standard=standard,
        new=new,
        positive=positive,
        weighting=weighting,
    )
    if trial.shares is not None or (trial.frequencies % 1).any():
        raise InputError(
            "proportions counts patients, so it takes no sampling_weights, no weights that are "
            'fractional, and no incomplete="weight". Use logistic (--analysis logistic).'
        )
    enforce(binary_rules("y", trial.y), trial.source)

    result = proportions_of(trial)
    if replicates is None:
        return result

    if result._has_empty_cell:
        raise InputError(
            "All patients of an arm have one outcome, so a bootstrap would miss that arm's "
            "uncertainty. Leave it out: Newcombe's interval allows for empty cells."
        )
    # The risk difference is the arm's coefficient in a linear regression of the outcome.
    _, bootstrap = fit_and_bootstrap(
        LinearRegression(), trial, variance="sandwich", replicates=replicates, key=key
    )
    return dataclasses.replace(result, bootstrap=bootstrap)


def proportions_of(trial: Trial) -> Proportions:
    """Return the two-by-two table of a trial with outcomes of 0 and 1, and whole weights."""
    events_standard, n_standard = _count(trial, among=~trial.treated)
    events_new, n_new = _count(trial, among=trial.treated)
    patients = describe_patients(trial)
    if not n_standard or not n_new:
        raise InputError(f"An arm has no patient with an outcome. {patients} Check the columns.")
    return Proportions(
        standard=(events_standard, n_standard),
        new=(events_new, n_new),
        patients=patients,
        n_dropped=trial.n_dropped,
        checks=as_checks(trial.source.doubts),
        steps=flow_of(trial),
    )


def _count(trial: Trial, *, among: AnyArray) -> Count:
    frequencies = trial.frequencies * among
    return int(frequencies @ trial.y), int(frequencies.sum())


def proportions_from_counts(*, standard: Count, new: Count) -> Proportions:
    """Return what `proportions` does, from each arm's (events, patients).

    >>> import jaxtrials as jt
    >>> result = jt.rct.proportions_from_counts(standard=(17, 52), new=(38, 55))
    >>> [round(limit, 3) for limit in result.conf_int()]
    [0.175, 0.518]
    """
    standard = counts.as_count("standard", standard)
    new = counts.as_count("new", new)

    # A trial with arms of these sizes, so that its patients are described in the usual words.
    arm_sizes = [float(patients) for _, patients in (standard, new)]
    stand_in = Trial(y=[0, 0], treated=[0, 1], weights=arm_sizes)
    return Proportions(standard=standard, new=new, patients=describe_patients(stand_in))
