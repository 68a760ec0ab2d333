"""What a report says of a randomised trial of censored times."""

from jaxtrials.app.report import methods, parts, pictures
from jaxtrials.app.report.layout import Contents, Further, Lead, Part
from jaxtrials.app.report.names import Arms
from jaxtrials.app.report.randomised import TITLE
from jaxtrials.app.report.tables import estimates_in_words
from jaxtrials.engine.display import Block, Bullets, Rounding, with_interval
from jaxtrials.engine.level import percent
from jaxtrials.rct import SurvivalAnalysis


def of_survival(result: SurvivalAnalysis, further: Further) -> Contents:
    """Lay out a comparison of two Kaplan-Meier curves."""
    # Where both arms' survival is 0 or 1 the standard error is NaN, which gives no rounding.
    show = Rounding(se=result.se if result.se > 0 else 0.01, in_points=True)
    doubts = parts.doubts(result.own_checks(), further)
    finding = "Each arm has enough events, and enough patients followed to the horizon."
    assumed = Bullets(title="The analysis assumes", items=result.assumptions())
    curves = pictures.of_survival(result)

    arms = further.names.arms
    estimates = estimates_in_words(show.table(result.table()), is_assured=False)
    sections = {
        "Effect": [Part(blocks=_effect(result, arms, show))],
        **parts.further_sections(further, show),
        "Patients": parts.patients(result.patients, result.flow, further),
        "Outcomes in each arm": [Part(blocks=[result.by_arm()._replace(title="")])],
        "Assumptions": [Part(blocks=[assumed])],
        "Diagnostics": [Part(blocks=parts.pointer_to(doubts) or [finding])],
        "Methods": [Part(blocks=_methods(result, further))],
        "Appendix": [parts.folded_estimates([estimates], None)],
    }
    verdict = "" if doubts else "No check that was run gives reason to doubt it."
    return Contents(
        title=f"{TITLE}: survival",
        question=f"What is the difference in survival at {result.when}, {arms.contrast}?",
        doubts=doubts,
        sections=sections,
        lead=Lead(answer=with_interval(result, show=show), verdict=verdict, pictures=[curves]),
    )


def _effect(result: SurvivalAnalysis, arms: Arms, show: Rounding) -> list[str]:
    """Say what the survival at the horizon is in each arm, and what the log-rank test finds."""
    _, log_rank = result.sentences(show)
    at_horizon = (
        f"At {result.when}, an estimated {result.params['survival_new']:.1%} of patients on "
        f"{arms.on_new} and {result.params['survival_standard']:.1%} on {arms.on_standard} were "
        f"free of the event, a difference of {with_interval(result, show=show)}."
    )
    return [at_horizon, log_rank]


def _methods(result: SurvivalAnalysis, further: Further) -> list[Block]:
    if result.has_uniform_arm:
        interval = (
            f"An arm's survival was 0 or 1, so the {percent()} interval was made from the two "
            "arms' Wilson score intervals, at their effective sizes (after Newcombe 1998)."
        )
    else:
        interval = (
            f"Its {percent()} interval used the normal distribution and Greenwood's variance."
        )
    sentences = [
        result.patients,
        "We estimated each arm's survival by the product-limit method (Kaplan and Meier 1958), "
        f"and the difference at {result.when}, {further.names.arms.contrast}.",
        interval,
        "The curves' own intervals, and those of the medians, were made on the log scale.",
        "We compared the whole curves by the two-sided log-rank test (Mantel 1966).",
        *methods.of_further(further),
    ]
    return methods.paragraph(result, sentences)
