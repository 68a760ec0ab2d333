"""Comparing the risk of an event in two arms, without covariates."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from jaxtrials.data import Step, Trial, binary_rules, enforce, flow_of, named_steps
from jaxtrials.data.errors import InputError, require_choice, warn
from jaxtrials.engine import DOUBTS, Bootstrap, Estimate, Result, describe_patients, picked
from jaxtrials.engine.check import Check, as_checks, flag_keys
from jaxtrials.engine.display import PLAIN, Block, Bullets, Rounding, Table, number, with_interval
from jaxtrials.engine.numerics.distributions import chi_squared_p, critical_value
from jaxtrials.engine.results.non_inferiority import NonInferiority, against_margin
from jaxtrials.rct import proportion_intervals as counts
from jaxtrials.rct.baseline import BaselineTable
from jaxtrials.rct.linear_model import LinearRegression
from jaxtrials.rct.proportion_intervals import Count, Interval
from jaxtrials.rct.regression_analysis import read_trial, require_resampling, run, table_keys

_METHODS = {
    "effect": ("newcombe", "wald"),
    "risk_standard": ("wilson", "wald"),
    "risk_new": ("wilson", "wald"),
    "risk_ratio": ("wald", "score"),
    "odds_ratio": ("wald", "score"),
}
_FEW_EXPECTED = 5


class TableTest(NamedTuple):
    """A test of equal risks. The statistic has one degree of freedom; Fisher's test has none."""

    statistic: float | None
    p_value: float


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
        (c, d), (a, b) = self._cells
        standard, new = c / (c + d), a / (a + b)
        with np.errstate(divide="ignore", invalid="ignore"):
            values = new - standard, standard, new, new / standard, a * d / (b * c)
        return dict(zip(_METHODS, map(float, values), strict=True))

    @property
    def stderr(self) -> dict[str, float]:
        """Wald standard errors on the natural scale; NaN where one would be 0 or infinite."""
        cells, params = self._cells, self.params
        (events, others), sizes = cells.T, cells.sum(1)
        arms = events * others / sizes**3
        with np.errstate(divide="ignore", invalid="ignore"):
            risk_ratio = params["risk_ratio"] ** 2 * np.sum(others / (events * sizes))
            odds_ratio = params["odds_ratio"] ** 2 * np.sum(1 / cells)
        variances = zip(_METHODS, (arms.sum(), *arms, risk_ratio, odds_ratio), strict=True)
        return {name: math.sqrt(v) if 0 < v < math.inf else math.nan for name, v in variances}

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
            "chi_squared": TableTest(pearson, float(chi_squared_p(pearson, 1))),
            "likelihood_ratio": TableTest(deviance, float(chi_squared_p(deviance, 1))),
            "fisher": TableTest(None, counts.fisher_p(self.standard, self.new)),
        }

    @property
    def p_value(self) -> float:
        """That of the chi-squared test."""
        return self.tests["chi_squared"].p_value

    @property
    def nnt(self) -> float:
        """The number needed to treat, 1 / effect, which is negative where the risk falls."""
        return counts.reciprocal_of(self.effect)

    def nnt_set(self, level: float = 0.95) -> tuple[Interval, ...]:
        """Return Newcombe's interval inverted: one (low, high), or two if it holds zero."""
        return counts.reciprocal_set(*self.conf_int(level))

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
        method = self._method(name) if method is None else method
        require_choice("method", method, _METHODS[name])
        if name in ("risk_standard", "risk_new"):
            count = self.new if name == "risk_new" else self.standard
            return counts.proportion_interval(*count, level=level, method=method)
        if method == "wald" and not self._cells.all():
            method = self._method(name)
            warn(f"Wald's interval fails with an empty cell; this is the {method!r} interval.")
        if method == "newcombe":
            return counts.newcombe(self.standard, self.new, level)
        if method == "score":
            return counts.score_interval(self.standard, self.new, level, odds=name == "odds_ratio")
        value, margin = self.params[name], critical_value(level) * self.stderr[name]
        if name == "effect":
            return value - margin, value + margin
        return value / math.exp(margin / value), value * math.exp(margin / value)

    def non_inferiority(
        self, *, margin: float, better: str, alpha: float = 0.025
    ) -> NonInferiority:
        """Do as `Fit.non_inferiority` does, by Newcombe's interval for the risk difference."""
        effect = Estimate(self.effect, self.se)
        return against_margin(effect, self.conf_int, margin, better, alpha, is_risk=True)

    def table(self) -> Table:
        params, stderr = self.params, self.stderr
        rows = [(n, params[n], stderr[n], *self.conf_int(name=n), self._method(n)) for n in params]
        columns = ("parameter", "estimate", "se", "low", "high", "method")
        return Table(columns, rows, "With 95% intervals")

    def blocks(self) -> list[Block]:
        return [
            *(self.baseline_table.blocks() if self.baseline_table else ()),
            f"Two proportions: {self.patients}",
            *self.sentences(),
            Bullets(DOUBTS, [check.advice for check in self.findings()]),
            *self.details(),
        ]

    def sentences(self, show: Rounding = PLAIN) -> list[str]:
        """Say what the risk difference is, and the number needed to treat."""
        (x0, n0), (x1, n1) = self.standard, self.new
        return [
            f"The event occurred in {x1} of {n1} on the new treatment and {x0} of {n0} on the "
            f"standard. The risk difference is estimated at {with_interval(self, show=show)}.",
            counts.nnt_sentence(self.nnt, self.nnt_set(), show),
        ]

    def details(self, show: Rounding = PLAIN) -> list[Block]:
        """Return every estimate, the tests and any bootstrap."""
        tests = [(name, test.statistic, test.p_value) for name, test in self.tests.items()]
        tested = Table(("test", "statistic", "p"), tests, "Tests of equal risks")
        resampled = self.bootstrap.own_blocks(show) if self.bootstrap else []
        estimates = show.table(self.table(), ("effect", "risk_standard", "risk_new"))
        return [estimates, tested, *resampled]

    def headline(self) -> dict[str, Any]:
        resampled = {"bootstrap": self.bootstrap.headline()["bootstrap"]} if self.bootstrap else {}
        return {
            "analysis": "proportions",
            "measure": "risk_difference",
            **picked(self, "effect", "se"),
            "conf_int": self.conf_int(),
            **picked(self, "p_value", "n_standard", "n_new", "n_dropped"),
            "events_standard": self.standard[0],
            "events_new": self.new[0],
            **picked(self, "params", "stderr"),
            "conf_ints": {name: self.conf_int(name=name) for name in _METHODS},
            "tests": {name: test._asdict() for name, test in self.tests.items()},
            "nnt": self.nnt,
            "nnt_set": self.nnt_set(),
            **flag_keys(self.findings()),
            "patients": self.patients,
            "flow": self.flow,
            **resampled,
            **table_keys(self.baseline_table),
        }

    @property
    def _cells(self) -> np.ndarray:
        return counts.cells_of(self.standard, self.new)[0]

    def _method(self, name: str) -> str:
        first, second = _METHODS[name]
        return second if first == "wald" and not self._cells.all() else first

    def doubts(self) -> dict[str, str]:
        """Return each reason for doubt, by the name of its flag."""
        return {check.name: check.advice for check in self.findings()}

    def findings(self) -> list[Check]:
        """Return the checks that fired."""
        least = float(counts.cells_of(self.standard, self.new)[1].min())
        sentence = (
            f"A cell's expected count is only {number(least)}, so the chi-squared and "
            "likelihood-ratio p-values are rough."
        )
        few = Check("few_expected", least, least < _FEW_EXPECTED, sentence, "Prefer Fisher's.")
        return [check for check in (*self.checks, few) if check.flagged]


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
    require_resampling(replicates, key)
    trial = read_trial(frame, outcome, (arm, standard, new), weighting, positive=positive)
    if trial.shares is not None or (trial.frequencies % 1).any():
        raise InputError(
            "proportions counts patients, so it takes no sampling_weights, no weights that are "
            'fractional, and no incomplete="weight". Use logistic (--analysis logistic).'
        )
    enforce(binary_rules("y", trial.y), trial.source)
    result = counted(trial)
    if replicates is None:
        return result
    if not result._cells.all():
        raise InputError(
            "All patients of an arm have one outcome, so a bootstrap would miss that arm's "
            "uncertainty. Leave it out: Newcombe's interval allows for empty cells."
        )
    resampled = run(LinearRegression(), trial, "sandwich", replicates, key)[1]
    return dataclasses.replace(result, bootstrap=resampled)


def counted(trial: Trial) -> Proportions:
    """Return the two-by-two table of a trial with outcomes of 0 and 1, and whole weights."""
    sizes = trial.frequencies * np.stack([~trial.treated, trial.treated])
    standard, new = ((int(own @ trial.y), int(own.sum())) for own in sizes)
    patients = describe_patients(trial)
    if not standard[1] or not new[1]:
        raise InputError(f"An arm has no patient with an outcome. {patients} Check the columns.")
    checks = as_checks(trial.source.doubts)
    return Proportions(standard, new, patients, trial.n_dropped, None, None, checks, flow_of(trial))


def proportions_from_counts(*, standard: Count, new: Count) -> Proportions:
    """Return what `proportions` does, from each arm's (events, patients).

    >>> import jaxtrials as jt
    >>> result = jt.rct.proportions_from_counts(standard=(17, 52), new=(38, 55))
    >>> [round(limit, 3) for limit in result.conf_int()]
    [0.175, 0.518]
    """
    standard, new = counts.as_count("standard", standard), counts.as_count("new", new)
    sizes = Trial(y=[0, 0], treated=[0, 1], weights=[float(standard[1]), float(new[1])])
    return Proportions(standard, new, describe_patients(sizes))
