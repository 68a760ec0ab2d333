"""What a report says of a randomised trial of censored times."""

from jaxtrials import plots
from jaxtrials.app.report import methods, parts, pictures
from jaxtrials.app.report.layout import Contents, Further, Lead, Part
from jaxtrials.app.report.randomised import TITLE
from jaxtrials.engine.display import Block, Bullets, Rounding, with_interval
from jaxtrials.engine.level import percent
from jaxtrials.rct import SurvivalAnalysis

_CURVES = (
    "Each arm's Kaplan-Meier curve with its pointwise {level} band, and the patients still at "
    "risk. Ticks mark censored times. The effect is the gap at the dotted line: judge it by its "
    "own interval, not by the overlap of the bands."
)


def of_survival(result: SurvivalAnalysis, further: Further) -> Contents:
    """Lay out a comparison of two Kaplan-Meier curves."""
    # Where both arms' survival is 0 or 1 the standard error is NaN, which gives no rounding.
    show = Rounding(se=result.se if result.se > 0 else 0.01, in_points=True)
    doubts = parts.doubts(result.own_checks(), further)
    finding = "Each arm has enough events, and enough patients followed to the horizon."
    assumed = Bullets(title="The analysis assumes", items=result.assumptions())
    curves = pictures._draw(plots.kaplan_meier, result, _CURVES.format(level=percent()))

    estimates = parts.folded_estimates([show.table(result.table())])
    sections = {
        "Effect": [Part(blocks=result.sentences(show)), estimates],
        **parts.further_sections(further, show),
        "Patients": parts.patients(result.patients, result.flow, further),
        "Outcomes in each arm": [Part(blocks=[result.by_arm()._replace(title="")])],
        "Assumptions": [Part(blocks=[assumed])],
        "Diagnostics": [Part(blocks=[parts.fired(doubts) if doubts else finding])],
        "Methods": [Part(blocks=_methods(result, further))],
    }
    verdict = "" if doubts else "No check that was run gives reason to doubt it."
    return Contents(
        title=f"{TITLE}: survival",
        question=f"What is the difference in survival at {result.when}, new less standard?",
        doubts=doubts,
        sections=sections,
        lead=Lead(answer=with_interval(result, show=show), verdict=verdict, pictures=[curves]),
    )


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
        f"and the difference at {result.when}, new less standard.",
        interval,
        "The curves' own intervals, and those of the medians, were made on the log scale.",
        "We compared the whole curves by the two-sided log-rank test (Mantel 1966).",
        *methods._further(further),
    ]
    return methods.paragraph(result, sentences)
