"""Copies of results whose sentences are written afresh, in a report's names.

The figures are those of the original, which the terminal and the JSON give under the columns' own
names.
"""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxtrials import Backtest, Bootstrap, Diagnosis, Fit, ModelComparison, Subgroups, Trial
from jaxtrials.app.report.names import Names
from jaxtrials.checks.backtest_result import BacktestRow
from jaxtrials.checks.diagnose import diagnosis_of
from jaxtrials.checks.subgroups import subgroups
from jaxtrials.data import collected, replaced
from jaxtrials.engine import Check, describe_patients, fit_of
from jaxtrials.rct import BaselineTable, LinearAnalysis, Proportions, SurvivalAnalysis
from jaxtrials.rct.design_matrix import all_terms, slope_names
from jaxtrials.rct.regression_analysis import Analysis

# The library's own advice on flags, with which a model's remark may end, and what a page says.
_ADVICE = {
    " outcome= (--outcome) chooses otherwise.": "",
    " Smooth (--model smooth) allows for the extrapolation.": (
        " The model Smooth allows for the extrapolation."
    ),
    " percentile interval (--bootstrap 2000).": " percentile interval.",
}
# How a backtest words its rule, and those of its quantities that name a column.
_RULE = re.compile(r"(?P<x>.+?) [<>]=? \S+(, and at random .+)?")
_QUANTITIES = (
    "mean {y}",
    "mean {y} at the cutoff",
    "mean change from {x} to {y}",
    "rate of {y}",
    "risk of {y}",
)


def renamed(result: Any, names: Names, trial: Trial | None = None) -> Any:
    """Return a result in these names. One that names no column is returned as it is.

    Args:
        trial: The patients of a result that does not keep them, such as a two-by-two table.
    """
    match result:
        case Fit():
            return _fit(result, names)
        case Bootstrap():
            return replaced(result, fit=_fit(result.fit, names))
        case Analysis():
            return _analysis(result, names)
        case Diagnosis():
            return _diagnosis(result, names)
        case ModelComparison():
            return _comparison(result, names)
        case Backtest():
            return _backtest(result, names)
        case Proportions():
            return _counted(result, names, trial)
        case SurvivalAnalysis():
            return replaced(_counted(result, names, trial), outcome=names.label(result.outcome))
        case BaselineTable():
            return _baseline_table(result, names)
        case Subgroups():
            return replaced(result, by=names.label(result.by), checks=_checks(result.checks, names))
    return result


def regrouped(original: Subgroups, named: Any, groups: pd.Series) -> Subgroups:
    """Fit a renamed result's subgroups again, if a note or a check on them may name a column."""
    fit = named.fit if isinstance(named, Analysis | Bootstrap) else named
    if not isinstance(fit, Fit) or not (original.notes or original.checks):
        return original
    with collected(silent=True):  # The first fits have given any warnings.
        again = subgroups(fit.model, fit.trial, by=groups, variance=fit.variance)
    return replaced(original, notes=again.notes, checks=again.checks)


def _fit(fit: Fit, names: Names) -> Fit:
    if fit.inputs is not None:
        fit = replaced(fit, inputs=fit.inputs._replace(trial=names.trial(fit.trial)))
    remarks = tuple(_without_advice(remark) for remark in fit.account.remarks)
    return replaced(fit, stored_account=replaced(fit.account, remarks=remarks))


def _without_advice(remark: str) -> str:
    for advice, instead in _ADVICE.items():
        if remark.endswith(advice):
            return remark.removesuffix(advice) + instead
    return remark


def _analysis(result: Analysis, names: Names) -> Analysis:
    """Rename a regression's fit, and the slopes and terms that it holds by name."""
    trial = result.fit.trial
    named_trial = names.trial(trial)
    slopes = dict(zip(slope_names(trial), slope_names(named_trial), strict=True))
    terms = dict(zip(all_terms(trial), all_terms(named_trial), strict=True))

    def by_term(values: dict[str, Any]) -> dict[str, Any]:
        return {terms.get(term, term): value for term, value in values.items()}

    layout = tuple((slopes.get(name, name), shape) for name, shape in result.fit.layout)
    fit = _fit(replaced(result.fit, layout=layout), names)
    fit = replaced(fit, stored_account=replaced(fit.account, meaning=_meaning(result, names)))
    bootstrap = None if result.bootstrap is None else replaced(result.bootstrap, fit=fit)
    inflation = result.inflation
    inflation = replaced(inflation, gvif=by_term(inflation.gvif), df=by_term(inflation.df))

    result = replaced(result, fit=fit, bootstrap=bootstrap, inflation=inflation)
    if isinstance(result, LinearAnalysis):
        return replaced(result, slopes_tests=by_term(result.slopes_tests))
    return result


def _meaning(result: Analysis, names: Names) -> str:
    """Return what a regression's effect is, as a noun phrase with the arms' names."""
    trial = result.fit.trial
    adjusted = "" if trial.covariates is None else "adjusted "
    if not isinstance(result, LinearAnalysis):
        quantity = "odds ratio of"
    elif np.isin(trial.y[trial.analysed > 0], (0, 1)).all() and not names.derived:
        quantity = "difference in the risk of"
    else:
        quantity = "difference in mean"
    outcome = names.label(trial.source.name("y"))
    return f"the {adjusted}{quantity} {outcome}, {names.arms.contrast},"


def _diagnosis(diagnosis: Diagnosis, names: Names) -> Diagnosis:
    """Run the checks again if a name has changed, since each writes its sentence as it runs."""
    if diagnosis.fit is None:
        return replaced(diagnosis, checks=_checks(diagnosis.checks, names))
    fit = _fit(diagnosis.fit, names)
    if fit.trial.source == diagnosis.fit.trial.source:
        return replaced(diagnosis, fit=fit)
    return replaced(diagnosis_of(fit), sensitivity=diagnosis.sensitivity)


def _comparison(comparison: ModelComparison, names: Names) -> ModelComparison:
    rows = [replaced(row, diagnosis=renamed(row.diagnosis, names)) for row in comparison.rows]
    named = replaced(comparison, rows=tuple(rows), flow=names.steps(comparison.flow))
    if fits := named.fits():
        return replaced(named, patients=describe_patients(fits[0].trial))
    return named


def _backtest(backtest: Backtest, names: Names) -> Backtest:
    patients = backtest.patients
    if fits := backtest.fits():
        trial = fits[0].trial
        named = names.trial(trial)
        patients = patients.replace(
            trial.source.describe_left_out(), named.source.describe_left_out()
        )
    return replaced(
        backtest,
        rows=tuple(_backtest_row(row, names) for row in backtest.rows),
        patients=names.finding(patients),
        flow=names.steps(backtest.flow),
    )


def _backtest_row(row: BacktestRow, names: Names) -> BacktestRow:
    row = replaced(row, rule=_rule(row.rule, names))
    if row.analysis is None:
        return replaced(row, failure=names.finding(row.failure or ""))

    source = fit_of(row.analysis).trial.source
    columns = {field: source.name(field) for field in ("x", "y")}
    labels = {field: names.label(column) for field, column in columns.items()}
    quantities = {form.format(**columns): form.format(**labels) for form in _QUANTITIES}
    quantity = quantities.get(row.quantity, row.quantity)
    return replaced(row, analysis=renamed(row.analysis, names), quantity=quantity)


def _rule(text: str, names: Names) -> str:
    """Return a rule such as "sbp > 145" with its column's label, which a band gives twice."""
    rule = _RULE.fullmatch(text)
    if rule is None:
        return text
    x = rule["x"]
    label = names.label(x)
    return label + text.removeprefix(x).replace(f"<= {x} <=", f"<= {label} <=")


def _counted(result: Proportions | SurvivalAnalysis, names: Names, trial: Trial | None) -> Any:
    """Rename a result that keeps its counts, and not its patients."""
    return replaced(
        result,
        patients=result.patients if trial is None else describe_patients(names.trial(trial)),
        steps=names.steps(result.steps),
        checks=_checks(result.checks, names),
    )


def _baseline_table(table: BaselineTable, names: Names) -> BaselineTable:
    rows = tuple((names.label(column), *figures) for column, *figures in table.rows)
    arms = (names.arms.standard, names.arms.new) if names.arms.new else table.arms
    notes = names.notes(table.notes, [check.sentence for check in table.checks])
    return replaced(table, rows=rows, arms=arms, notes=notes, checks=_checks(table.checks, names))


def _checks(checks: Iterable[Check], names: Names) -> tuple[Check, ...]:
    return tuple(
        replaced(check, sentence=names.finding(check.sentence, check.name)) for check in checks
    )
