"""What a report says of a randomised trial."""

from collections.abc import Sequence

from jaxtrials.app.report import methods, parts, pictures, risks
from jaxtrials.app.report.layout import Contents, Further, Lead, Part
from jaxtrials.app.report.outcomes import by_arm
from jaxtrials.app.report.pictures import Picture
from jaxtrials.app.report.tables import two_by_two_in_words
from jaxtrials.engine import rounding_of
from jaxtrials.engine.display import Bullets, Rounding, Table, with_interval
from jaxtrials.rct import BaselineTable, LogisticAnalysis, Proportions
from jaxtrials.rct.regression_analysis import Analysis

TITLE = "Randomised trial"


def of_regression(result: Analysis, further: Further) -> Contents:
    """Lay out a t test, an analysis of covariance or a logistic regression."""
    fit = result.fit
    show = rounding_of(fit)
    doubts = parts.doubts(fit.account.checks, further)
    details = result.details()
    effect = parts.effect(result.bootstrap or fit)
    other_estimates = parts.other_estimates(result.bootstrap or fit)
    arms_plot, *other_plots = pictures.of_analysis(result)

    if isinstance(result, LogisticAnalysis):
        # Its details open with the sentences on the risks, which belong beside the effect.
        effect += risks.standardised(result, further.names.arms)
        details = details[len(result.sentences()) :]

    diagnostics = [Part(blocks=parts.pointer_to(doubts))] if doubts else []
    diagnostics += parts.passed(fit.account.checks)
    sections = {
        "Effect": [Part(blocks=effect)],
        **parts.further_sections(further, show),
        "Patients": parts.patients(fit.account.patients, fit.flow, further),
        "Outcomes in each arm": by_arm(fit),
        "Assumptions": [Part(blocks=[parts.assumptions(fit)])],
        "Diagnostics": diagnostics,
        "Further figures": [
            Part(blocks=details, heading="Tests and measures of fit", is_folded=True)
        ],
        "Plots": parts.plots(other_plots),
        "Methods": [Part(blocks=methods.of_regression(result, further))],
        "Appendix": [parts.folded_estimates(other_estimates, result.bootstrap)],
    }
    return Contents(
        title=f"{TITLE}: {result.title}",
        question=parts.question(fit),
        doubts=doubts,
        sections=sections,
        lead=_lead(with_interval(fit, show=show), doubts, arms_plot),
    )


def of_proportions(result: Proportions, outcome: str | None, further: Further) -> Contents:
    """Lay out a comparison of two risks."""
    # An empty cell can leave a standard error of 0 or NaN, which gives no rounding.
    show = Rounding(se=result.se if result.se > 0 else 0.01, in_points=True)
    doubts = parts.doubts(result.own_checks(), further)
    finding = parts.pointer_to(doubts) or ["No cell's expected count is too small."]
    arms_plot, *other_plots = pictures.of_analysis(result)
    arms = further.names.arms
    effect = [*risks.observed(result, arms, show), *parts.failed_replicates(result.bootstrap)]
    details = [
        two_by_two_in_words(block) if isinstance(block, Table) else block
        for block in result.details(show)
    ]

    assumed = ["The arms were randomised.", "The patients are independent."]
    if result.n_dropped:
        assumed.append("Being dropped is unrelated to the outcome.")

    sections = {
        "Effect": [Part(blocks=effect)],
        **parts.further_sections(further, show),
        "Patients": parts.patients(result.patients, result.flow, further),
        "Assumptions": [Part(blocks=[Bullets(title="The analysis assumes", items=assumed)])],
        "Diagnostics": [Part(blocks=finding)],
        "Plots": parts.plots(other_plots),
        "Methods": [Part(blocks=methods.of_proportions(result, further))],
        "Appendix": [parts.folded_estimates(details, result.bootstrap)],
    }
    return Contents(
        title=f"{TITLE}: two proportions",
        question=f"What is the difference in the risk of {outcome}, {arms.contrast}?",
        doubts=doubts,
        sections=sections,
        lead=_lead(with_interval(result, show=show), doubts, arms_plot),
    )


def of_baseline_table(table: BaselineTable) -> Contents:
    """Lay out a baseline table that was asked for with no analysis."""
    return Contents(
        title="Baseline table",
        question="How do the arms compare at baseline?",
        doubts=parts.findings(table.checks),
        sections={"Patients": [Part(blocks=table.blocks())]},
    )


def _lead(answer: str, doubts: Sequence[str], arms_plot: Picture) -> Lead:
    verdict = "" if doubts else "No check that was run gives reason to doubt it."
    return Lead(answer=answer, verdict=verdict, pictures=[arms_plot])
