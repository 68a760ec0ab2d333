"""The report of a plan or a sample size: a paragraph for the protocol, and the power curves."""

from jaxtrials.app.report import methods, pictures
from jaxtrials.app.report.layout import Contents, Lead, Part
from jaxtrials.design import BestDesign, CutoffComparison, Plan, TrialSize

_HEADING = "For the protocol"


def of_size(size: TrialSize) -> Contents:
    """Lay out the size of a randomised trial."""
    test, assumed = size.test, size.assumptions()
    effect = f"a difference in means of {size.effect:.3g}"
    if test.standard is not None:
        effect = f"a difference in risk of {100 * size.effect:.3g} percentage points"
    aim = f"detect {effect}" if test.margin is None else f"show non-inferiority, given {effect}"
    sentences = [
        f"We will randomise {size.n_total} patients, {size.n_standard} to the standard treatment "
        f"and {size.n_new} to the new one. That gives {size.power:.1%} power to {aim}.",
        f"The calculation is for a {assumed[0].lower()}{assumed[1:]}",
    ]
    sections = {_HEADING: [Part(methods.paragraph(size, sentences))]}
    sections["Power"] = [Part(pictures=pictures.of_plan(size))]
    lead = Lead(f"{size.n_total} patients, for {size.power:.1%} power")
    return Contents(
        "Randomised trial", "How many patients are needed?", size.notes(), sections, lead
    )


def of_plan(result: Plan | CutoffComparison | BestDesign, population: str) -> Contents:
    """Lay out an assured design. One that is not advised gets no paragraph."""
    plan = result.best if isinstance(result, CutoffComparison) else result
    plan = plan.plan if isinstance(plan, BestDesign) else plan
    title, question = f"Assured-allocation trial: {plan.model}", "How many patients are needed?"
    details = {"The calculation": [Part(result.blocks())]}
    if plan.is_biased or not plan.is_reachable:
        details["The population"] = [Part([population])]
        return Contents(title, question, [plan.shortfall()], details, Lead("No size is advised"))
    effect = f"{'a ratio' if plan.is_ratio else 'an effect'} of {plan.effect:.3g}"
    sentences = [
        f"We will recruit {plan.n_total} patients, and allocate treatment by a baseline "
        "measurement x: an assured-allocation design (Finkelstein, Levin and Robbins 1996). The "
        f"new treatment will be given where {plan.rule}. We expect {plan.n_new} to have it, and "
        f"{plan.n_standard} the standard one. The analysis will be by the model {plan.model}"
        + f", with an earlier cohort of {plan.n_earlier} patients"
        * bool(plan.n_earlier)
        + f". A two-sided test at level {plan.test.alpha:g} then has {plan.power:.1%} power to "
        f"detect {effect} among the treated"
        + f", if {100 * plan.test.dropout:g}% are lost at random" * bool(plan.test.dropout)
        + ".",
        plan.verdict(),
        population,
        *([] if plan.is_cautious else [plan.caution()]),
    ]
    sections = {_HEADING: [Part(methods.paragraph(plan, sentences))]}
    sections["Power"] = [Part(pictures=pictures.of_plan(plan, result))]
    doubts = plan.notes() + [plan.verdict()] * (plan.n_suggested > plan.n_total)
    lead = Lead(f"{plan.n_total} patients, for {plan.power:.1%} power")
    return Contents(title, question, doubts, sections | details, lead)
