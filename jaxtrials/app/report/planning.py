"""What a report says of a trial's size: a paragraph for the protocol, and power curves."""

from jaxtrials.app.report import assured, methods, pictures, randomised
from jaxtrials.app.report.layout import Contents, Lead, Part
from jaxtrials.design import BestDesign, CutoffComparison, Plan, TrialSize

_QUESTION = "How many patients are needed?"
_PROTOCOL = "For the protocol"


def of_sample_size(size: TrialSize) -> Contents:
    """Lay out the size of a randomised trial."""
    if size.test.standard is None:
        effect = f"a difference in means of {size.effect:.3g}"
    else:
        effect = f"a difference in risk of {100 * size.effect:.3g} percentage points"
    if size.test.margin is None:
        aim = f"detect {effect}"
    else:
        aim = f"show non-inferiority, given {effect}"

    assumed = size.assumptions()
    sentences = [
        f"We will randomise {size.n_total} patients, {size.n_standard} to the standard treatment "
        f"and {size.n_new} to the new one. That gives {size.power:.1%} power to {aim}.",
        f"The calculation is for a {assumed[0].lower()}{assumed[1:]}",
    ]
    sections = {
        _PROTOCOL: [Part(blocks=methods.paragraph(size, sentences))],
        "Power": [Part(pictures=pictures.of_plan(size))],
    }
    return Contents(
        title=randomised.TITLE,
        question=_QUESTION,
        doubts=size.notes(),
        sections=sections,
        lead=_lead(size),
    )


def of_plan(result: Plan | CutoffComparison | BestDesign, population: str) -> Contents:
    """Lay out an assured-allocation design. One that is not advised gets no paragraph."""
    plan = _chosen_plan(result)
    title = f"{assured.TITLE}: {plan.model}"
    calculation = [Part(blocks=result.blocks())]
    if plan.is_biased or not plan.is_reachable:
        return Contents(
            title=title,
            question=_QUESTION,
            doubts=[plan.shortfall()],
            sections={
                "The calculation": calculation,
                "The population": [Part(blocks=[population])],
            },
            lead=Lead(answer="No size is advised"),
        )

    sentences = [_design_in_words(plan), plan.verdict(), population]
    if not plan.is_cautious:
        sentences.append(plan.caution())
    sections = {
        _PROTOCOL: [Part(blocks=methods.paragraph(plan, sentences))],
        "Power": [Part(pictures=pictures.of_plan(plan, among=result))],
        "The calculation": calculation,
    }

    doubts = list(plan.notes())
    if plan.n_suggested > plan.n_total:
        doubts.append(plan.verdict())
    return Contents(
        title=title, question=_QUESTION, doubts=doubts, sections=sections, lead=_lead(plan)
    )


def _chosen_plan(result: Plan | CutoffComparison | BestDesign) -> Plan:
    if isinstance(result, CutoffComparison):
        return result.best
    if isinstance(result, BestDesign):
        return result.plan
    return result


def _design_in_words(plan: Plan) -> str:
    effect = f"a ratio of {plan.effect:.3g}" if plan.is_ratio else f"an effect of {plan.effect:.3g}"
    cohort = f", with an earlier cohort of {plan.n_earlier} patients" if plan.n_earlier else ""
    loss = f", if {100 * plan.test.dropout:g}% are lost at random" if plan.test.dropout else ""
    return (
        f"We will recruit {plan.n_total} patients, and allocate treatment by a baseline "
        "measurement x: an assured-allocation design (Finkelstein, Levin and Robbins 1996). The "
        f"new treatment will be given where {plan.rule}. We expect {plan.n_new} to have it, and "
        f"{plan.n_standard} the standard one. The analysis will be by the model {plan.model}"
        f"{cohort}. A two-sided test at level {plan.test.alpha:g} then has {plan.power:.1%} power "
        f"to detect {effect} among the treated{loss}."
    )


def _lead(plan: TrialSize | Plan) -> Lead:
    return Lead(answer=f"{plan.n_total} patients, for {plan.power:.1%} power")
