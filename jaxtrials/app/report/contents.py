"""Choosing a report's contents by the kind of its result."""

from collections.abc import Sequence

from jaxtrials import Backtest, Bootstrap, Diagnosis, Fit, ModelComparison, Result
from jaxtrials.app.report import assured, planning, randomised, survival
from jaxtrials.app.report.layout import Contents, Further
from jaxtrials.checks.diagnose import diagnosis_of
from jaxtrials.design import BestDesign, CutoffComparison, Plan, TrialSize
from jaxtrials.engine import fit_of
from jaxtrials.rct import BaselineTable, Proportions, SurvivalAnalysis
from jaxtrials.rct.regression_analysis import Analysis


def contents_of(
    result: Result, outcome: str | None, command: Sequence[str], further: Further
) -> Contents:
    """Lay out a result and any `further` ones, running the full diagnostics where it lacks them.

    Args:
        outcome: The outcome's name or, for a plan, a sentence on the population.
        command: The words that were typed.
    """
    match result:
        case Fit() | Bootstrap():
            return assured.of_fit(result, diagnosis_of(fit_of(result)), command, further)
        case Diagnosis(fit=Fit() as fit):
            return assured.of_fit(fit, result, command, further)
        case Diagnosis():
            return assured.of_failed_fit(result, outcome, further)
        case Backtest():
            return assured.of_backtest(result, outcome)
        case ModelComparison():
            return assured.of_comparison(result, outcome, command, further)
        case Analysis():
            return randomised.of_regression(result, further)
        case Proportions():
            return randomised.of_proportions(result, outcome, further)
        case SurvivalAnalysis():
            return survival.of_survival(result, further)
        case BaselineTable():
            return randomised.of_baseline_table(result)
        case TrialSize():
            return planning.of_sample_size(result)
        case Plan() | CutoffComparison() | BestDesign():
            return planning.of_plan(result, population=outcome or "")
    raise TypeError(f"A {type(result).__name__} has no report.")
