"""What a report says about each kind of result, in the pieces that `page.html` lays out."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxtrials import Backtest, Fit, JaxtrialsError, Result, Trial
from jaxtrials.app.report import methods, pictures
from jaxtrials.app.report.pictures import Picture
from jaxtrials.checks.compare import LOCAL_HEADING, ModelComparison, local_models
from jaxtrials.checks.diagnose import Diagnosis, diagnosis_of
from jaxtrials.checks.sensitivity import tipping_of
from jaxtrials.data import AnyArray, named_steps
from jaxtrials.design import BestDesign, CutoffComparison, Plan, TrialSize
from jaxtrials.engine import Bootstrap, caveat, fit_of, quiet_fit, rounding_of
from jaxtrials.engine.check import Check, title_of
from jaxtrials.engine.display import Block, Bullets, Numeral, Rounding, Table, number, with_interval
from jaxtrials.engine.results.fit import ASSUMPTIONS, data_doubts, effect_sentences, other_figures
from jaxtrials.plots.curves import steps_of_survival
from jaxtrials.rct import BaselineTable, LogisticAnalysis, Proportions
from jaxtrials.rct.regression_analysis import Analysis
from jaxtrials.regression.kaplan_meier import with_tolerance

_TWO_PROPORTIONS = ("The arms were randomised.", "The patients are independent.")
_ASSURED = "Assured-allocation trial"
_FIRED = "Checks that fired"
_PROTOCOL, _HOW_MANY = "For the protocol", "How many patients are needed?"
_NO_DOUBT = "No check that was run gives reason to doubt it."
_DROPPED = "Being dropped is unrelated to the outcome."


class Part(NamedTuple):
    """Text, a `flow` diagram and pictures, under any heading. A folded part opens on a click."""

    blocks: Sequence[Block] = ()
    pictures: Sequence[Picture] = ()
    heading: str = ""
    is_folded: bool = False
    flow: Sequence[dict[str, Any]] = ()


class Lead(NamedTuple):
    """What a reader sees first."""

    answer: str = ""
    verdict: str = ""
    pictures: Sequence[Picture] = ()


class Contents(NamedTuple):
    """A page's title and question, what to doubt, and its sections by their headings."""

    title: str
    question: str
    doubts: Sequence[str]
    sections: dict[str, list[Part]]
    lead: Lead = Lead()


def contents_of(
    result: Result, outcome: str | None, command: Sequence[str], further: Mapping[str, Any]
) -> Contents:
    """Lay out a result and any `further` ones, running the full diagnostics where it lacks them.

    For a plan, `outcome` describes the population.
    """
    match result:
        case Fit() | Bootstrap():
            return _assured(result, diagnosis_of(fit_of(result)), command, further)
        case Diagnosis(fit=Fit() as fit):
            return _assured(fit, result, command, further)
        case Diagnosis():
            return _unestimated(result, outcome, further)
        case Backtest():
            return _backtest(result, outcome)
        case ModelComparison():
            return _comparison(result, outcome, command, further)
        case Analysis():
            return _regression(result, further)
        case Proportions():
            return _proportions(result, outcome, further)
        case BaselineTable():
            question, parts = "How do the arms compare at baseline?", [Part(result.blocks())]
            return Contents("Baseline table", question, _found(result.checks), {"Patients": parts})
        case TrialSize():
            return _size(result)
        case Plan() | CutoffComparison() | BestDesign():
            return _plan(result, outcome or "")
    raise TypeError(f"A {type(result).__name__} has no report.")


def _assured(
    result: Fit | Bootstrap, found: Diagnosis, command: Sequence[str], further: Mapping[str, Any]
) -> Contents:
    fit, (cutoff, *others) = fit_of(result), pictures.of_fit(result)
    show = rounding_of(fit)
    tipping = (found.sensitivity or tipping_of(fit)).blocks(show)
    sections = {
        "Effect": [*_effect(result), *_at_cutoff(fit)],
        "Tipping point": [Part(tipping, pictures.of_diagnosis(found))],
        **_further(further, show),
        "Patients": _patients(found.patients, fit.flow, further),
        "Outcomes in each arm": by_arm(fit),
        "Assumptions": [Part([_assumed(fit), caveat(found.is_local)])],
        "Diagnostics": _findings(found),
        "Plots": _plots(others),
        "Methods": [Part(methods.of_assured(result, command, further))],
    }
    title, doubts = f"{_ASSURED}: {found.model}", _doubts(found.doubts, further)
    lead = Lead(with_interval(fit, show=show), found.finding(), [cutoff])
    return Contents(title, _question(fit), doubts, sections, lead)


def _unestimated(found: Diagnosis, outcome: str | None, further: Mapping[str, Any]) -> Contents:
    whom = "at the cutoff" if found.is_local else "among the treated"
    question = f"What is the new treatment's effect on {outcome}, {whom}?"
    sections = {"Effect": [Part([found.verdict()])], "Patients": [Part([found.patients])]}
    sections["Diagnostics"] = _findings(found)
    title, doubts = f"{_ASSURED}: {found.model}", _doubts(found.doubts, further)
    return Contents(title, question, doubts, sections, Lead(found.verdict()))


def _further(further: Mapping[str, Any], show: Rounding) -> dict[str, list[Part]]:
    """Return the sections on a margin and on subgroups, where those were asked for."""
    sections = {}
    if tested := further.get("non_inferiority"):
        sections["Non-inferiority"] = [Part(tested.blocks(show))]
    if groups := further.get("subgroups"):
        blocks = [*groups.blocks(show), Bullets(_FIRED, _found(groups.checks))]
        sections["Subgroups"] = [Part(blocks, [pictures.of_subgroups(groups)])]
    return sections


def _at_cutoff(fit: Fit) -> list[Part]:
    """Return the effect at the cutoff, where the trial has one, or why it has no estimate."""
    rule = fit.trial.allocation
    if fit.account.is_local or rule is None or rule.is_band or fit.trial.earlier is not None:
        return []
    blocks: list[Block] = []
    variance = "corrected" if fit.variance == "corrected" else "sandwich"
    for model in local_models(fit.trial):
        try:
            local = quiet_fit(model, fit.trial, variance=variance)
        except JaxtrialsError as error:
            blocks.append(f"It could not be estimated. {error}")
            continue
        doubts = [c.sentence for c in local.account.checks if c.flagged and c.urgent]
        said = effect_sentences(local, local.account, rounding_of(local))
        blocks += [*said, *doubts, caveat(is_local=True)]
    return [Part(blocks, heading=LOCAL_HEADING, is_folded=True)] if blocks else []


def _backtest(result: Backtest, outcome: str | None) -> Contents:
    fits = [fit_of(row.analysis) for row in result.rows if row.analysis]
    doubts, models = _found(data_doubts(fits)), []
    for row in result.rows:
        name = f"{row.model}, {row.rule}"
        if row.analysis is None:
            doubts.append(f"{name}: there is no answer.")
            continue
        found = diagnosis_of(fit_of(row.analysis))
        doubts += [f"{name}: it misses the known answer."] if row.missed else []
        doubts += _fired(name, [*found.flags, *row.flags])
        models.append(_model(name, row.analysis, found))
    answer = (
        f"find no effect on {outcome} in this untreated cohort"
        if result.is_cohort
        else f"recover this randomised trial's effect on {outcome}"
    )
    question = f"Had the treatments been given out by a cutoff, would the model {answer}?"
    sections = _of_several(result, result.findings(), models, {})
    return Contents("Backtest", question, doubts, sections, Lead(pictures=pictures.forests(result)))


def _comparison(
    result: ModelComparison, outcome: str | None, command: Sequence[str], further: Mapping[str, Any]
) -> Contents:
    fits = [row.diagnosis.fit for row in result.rows if row.diagnosis and row.diagnosis.fit]
    doubts, models = _found(data_doubts(fits)), []
    all_local = all(row.is_local for row in result.rows)
    for row in result.rows:
        found, apart = row.diagnosis, row.is_local and not all_local
        if not apart:
            failed = [f"{row.model}: there is no estimate."]
            doubts += _fired(row.model, found.flags) if found and found.fit else failed
        if found is not None:
            name = f"{row.model}. {LOCAL_HEADING}" if apart else row.model
            part = _model(name, found.fit, found)
            told = methods.of_assured(found.fit, command) if found.fit else []
            models.append(part._replace(blocks=[*part.blocks, *told]))
    whom = "at the cutoff" if all_local else "among the treated"
    effect = f"the new treatment's effect on {outcome} {whom}"
    question = f"What is {effect}, and do the models agree on it?"
    sections = _of_several(result, result.blocks()[1:], models, further)
    lead = Lead(pictures=pictures.forests(result))
    return Contents(f"{_ASSURED}: models compared", question, doubts, sections, lead)


def _of_several(
    result: Backtest | ModelComparison, effects: Sequence[Block], models: list[Part], further: Any
) -> dict[str, list[Part]]:
    """Return the sections on several models. Each row is rounded by its own standard error."""
    rounded = [Rounding(np.nan).table(b) if isinstance(b, Table) else b for b in effects]
    patients = _patients(result.patients, named_steps(result.flow), further)
    return {"Effect": [Part(rounded)], "Patients": patients, "Assumptions and diagnostics": models}


def _regression(result: Analysis, further: Mapping[str, Any]) -> Contents:
    fit, checks, show = result.fit, result.fit.account.checks, rounding_of(result.fit)
    doubts, details = _doubts(checks, further), result.details()
    effect, figures = _effect(result.bootstrap or fit)
    arms, *others = pictures.of_analysis(result)
    if isinstance(result, LogisticAnalysis):
        risks = result.sentences(Rounding(result.stderr["risk_difference"], in_points=True))
        effect, details = Part([*effect.blocks, *risks]), details[len(risks) :]
    sections = {
        "Effect": [effect, figures],
        **_further(further, show),
        "Patients": _patients(fit.account.patients, fit.flow, further),
        "Outcomes in each arm": by_arm(fit),
        "Assumptions": [Part([_assumed(fit)])],
        "Diagnostics": [Part([Bullets(_FIRED, doubts)])] * bool(doubts) + _passed(checks),
        "Further figures": [Part(details, heading="Tests and measures of fit", is_folded=True)],
        "Plots": _plots(others),
        "Methods": [Part(methods.of_regression(result, further))],
    }
    lead = Lead(with_interval(fit, show=show), "" if doubts else _NO_DOUBT, [arms])
    return Contents(f"Randomised trial: {result.title}", _question(fit), doubts, sections, lead)


def _proportions(result: Proportions, outcome: str | None, further: Mapping[str, Any]) -> Contents:
    doubts = _doubts(result.findings(), further)
    show = Rounding(np.fmax(result.se, 0) or 0.01, in_points=True)  # An empty cell may leave none.
    finding = Bullets(_FIRED, doubts) if doubts else "No cell's expected count is too small."
    assumed = [*_TWO_PROPORTIONS, *([_DROPPED] if result.n_dropped else [])]
    arms, *others = pictures.of_analysis(result)
    effect = Part([*result.sentences(show), *_failures(result.bootstrap)])
    sections = {
        "Effect": [effect, _other_intervals(result.details(show))],
        **_further(further, show),
        "Patients": _patients(result.patients, result.flow, further),
        "Assumptions": [Part([Bullets("The analysis assumes", assumed)])],
        "Diagnostics": [Part([finding])],
        "Plots": _plots(others),
        "Methods": [Part(methods.of_proportions(result, further))],
    }
    question = f"What is the difference in the risk of {outcome}, new less standard?"
    lead = Lead(with_interval(result, show=show), "" if doubts else _NO_DOUBT, [arms])
    return Contents("Randomised trial: two proportions", question, doubts, sections, lead)


def _size(size: TrialSize) -> Contents:
    """Lay out the size of a randomised trial: a paragraph for the protocol, and power curves."""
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
    sections = {_PROTOCOL: [Part(methods.paragraph(size, sentences))]}
    sections["Power"] = [Part(pictures=pictures.of_plan(size))]
    lead = Lead(f"{size.n_total} patients, for {size.power:.1%} power")
    return Contents("Randomised trial", _HOW_MANY, size.notes(), sections, lead)


def _plan(result: Plan | CutoffComparison | BestDesign, population: str) -> Contents:
    """Lay out an assured design. One that is not advised gets no paragraph."""
    plan = result.best if isinstance(result, CutoffComparison) else result
    plan = plan.plan if isinstance(plan, BestDesign) else plan
    title = f"{_ASSURED}: {plan.model}"
    details = {"The calculation": [Part(result.blocks())]}
    if plan.is_biased or not plan.is_reachable:
        details["The population"] = [Part([population])]
        return Contents(title, _HOW_MANY, [plan.shortfall()], details, Lead("No size is advised"))
    effect = f"{'a ratio' if plan.is_ratio else 'an effect'} of {plan.effect:.3g}"
    cohort = f", with an earlier cohort of {plan.n_earlier} patients" * bool(plan.n_earlier)
    loss = f", if {100 * plan.test.dropout:g}% are lost at random" * bool(plan.test.dropout)
    sentences = [
        f"We will recruit {plan.n_total} patients, and allocate treatment by a baseline "
        "measurement x: an assured-allocation design (Finkelstein, Levin and Robbins 1996). The "
        f"new treatment will be given where {plan.rule}. We expect {plan.n_new} to have it, and "
        f"{plan.n_standard} the standard one. The analysis will be by the model {plan.model}"
        f"{cohort}. A two-sided test at level {plan.test.alpha:g} then has {plan.power:.1%} power "
        f"to detect {effect} among the treated{loss}.",
        plan.verdict(),
        population,
        *([] if plan.is_cautious else [plan.caution()]),
    ]
    sections = {_PROTOCOL: [Part(methods.paragraph(plan, sentences))]}
    sections["Power"] = [Part(pictures=pictures.of_plan(plan, result))]
    doubts = plan.notes() + [plan.verdict()] * (plan.n_suggested > plan.n_total)
    lead = Lead(f"{plan.n_total} patients, for {plan.power:.1%} power")
    return Contents(title, _HOW_MANY, doubts, sections | details, lead)


def _model(name: str, result: Fit | Bootstrap | None, found: Diagnosis) -> Part:
    """Return all about one of several models."""
    findings: list[Block] = []
    for part in _findings(found):
        findings += [part.heading, *part.blocks] if part.heading else part.blocks
    if result is None:
        return Part(findings, heading=name, is_folded=True)
    lead, others = _effect(result)
    blocks = [found.patients, *lead.blocks, *others.blocks, _assumed(fit_of(result)), *findings]
    return Part(blocks, pictures.of_fit(result), name, is_folded=True)


def _patients(used: str, flow: Sequence[dict[str, Any]], further: Mapping[str, Any]) -> list[Part]:
    dropped = any(step["step"] in ("dropped", "lost") for step in flow)
    text = used if dropped else f"{used} No row was dropped for missing values."
    table = further.get("baseline_table")
    return [Part([text], flow=flow), *([Part(table.blocks(rounded=True))] if table else [])]


def by_arm(fit: Fit) -> list[Part]:
    """Return a table of what was seen in each arm, and for censored times their curves."""
    trial, horizon = fit.trial, fit.model.compared_at
    arms = trial.controls, trial.treated
    standard, new = (dict(_figures(trial, trial.analysed * arm, horizon)) for arm in arms)
    rows = [(name, Numeral(standard[name]), Numeral(new[name])) for name in standard]
    notes = [] if trial.shares is None else ["The table has no weights for sampling or for loss."]
    drawn = [] if trial.event is None else [pictures.of_times(fit)]
    return [Part([Table(("", "standard", "new"), rows), *notes], drawn)]


def _figures(trial: Trial, counts: AnyArray, horizon: AnyArray) -> Iterator[tuple[str, str]]:
    y, name, size = trial.y, trial.source.name("y"), counts.sum()

    def share(had: AnyArray) -> str:
        return f"{counts @ had:.10g} ({counts @ had / size:.1%})"

    yield "Patients analysed", f"{size:.10g}"
    if trial.event is not None:
        yield "Events", share(trial.event)
        if horizon is not None:
            in_time = trial.event * (y <= with_tolerance(horizon))
            yield f"Events by time {number(horizon)}", share(in_time)
            censored = (1 - trial.event) * (with_tolerance(y) < horizon)
            yield "Censored before that time", share(censored)
        times, followed = steps_of_survival(y, 1 - trial.event, counts)
        half = times[followed <= 0.5 + 1e-12]
        median = number(half[0]) if len(half) else "not reached"
        yield f"Median follow-up in {name}, by reverse Kaplan-Meier", median
        yield f"Total follow-up in {name}", number(counts @ y)
    elif trial.exposure is not None:
        yield f"Events ({name})", f"{counts @ y:.10g}"
        yield f"Time at risk ({trial.source.name('exposure')})", number(counts @ trial.exposure)
        yield "Events for each unit of that time", f"{counts @ y / (counts @ trial.exposure):.3g}"
    elif np.isin(y, (0, 1)).all():
        yield f"Events ({name})", share(y)
    else:
        mean = counts @ y / size
        sd = np.sqrt(counts @ (y - mean) ** 2 / (size - 1))
        show = Rounding(y.std() / 2)
        yield f"{name}, as mean (sd)", f"{show(mean)} ({show(sd)})"


def _assumed(fit: Fit) -> Bullets:
    return Bullets(ASSUMPTIONS, fit.account.assumptions)


def _question(fit: Fit) -> str:
    return f"What is {fit.account.meaning.rstrip(',')}?"


def _effect(result: Fit | Bootstrap) -> list[Part]:
    """Return the sentences on the effect, and then the other figures."""
    show = rounding_of(fit := fit_of(result))
    resampled = result.own_blocks(show) if isinstance(result, Bootstrap) else []
    others = _other_intervals([*other_figures(fit, fit.account, fit.table(), show), *resampled])
    return [Part([*effect_sentences(fit, fit.account, show), *_failures(result)]), others]


def _failures(result: Fit | Bootstrap | None) -> list[str]:
    """Failed replicates are not folded away with the bootstrap's intervals."""
    if isinstance(result, Bootstrap) and result.n_failed:
        return [f"Bootstrap: {result.failures()}"]
    return []


def _other_intervals(blocks: Sequence[Block]) -> Part:
    return Part(blocks, heading="Other estimates and intervals", is_folded=True)


def _plots(drawn: Sequence[Picture]) -> list[Part]:
    return [Part(pictures=drawn)] if drawn else []


def _findings(found: Diagnosis) -> list[Part]:
    doubted = {check.name for check in found.doubts}
    notes = [check for check in found.checks if check.flagged and check.name not in doubted]
    blocks = [
        found.finding() if found.fit else found.verdict(),
        Bullets(_FIRED, _found(found.doubts)),
        *(found.confidence_set.blocks() if found.confidence_set else []),
        Bullets("Notes on the assumptions", _found(notes)),
        Bullets("Not checked", [f"{title_of(n)}: {why}." for n, why in found.skipped.items()]),
    ]
    return [Part(blocks), *_passed(found.checks)]


def _found(checks: Iterable[Check]) -> list[str]:
    """Return what the checks found, once each. Their remedies are for the terminal."""
    return list(dict.fromkeys(f"{title_of(check.name)}: {check.sentence}" for check in checks))


def _doubts(checks: Iterable[Check], further: Mapping[str, Any]) -> list[str]:
    table = further.get("baseline_table")
    return _found(check for check in (*checks, *(table.checks if table else ())) if check.flagged)


def _passed(checks: Iterable[Check]) -> list[Part]:
    items = _found(check for check in checks if not check.flagged)
    heading = f"Checks passed ({len(items)})"
    return [Part([Bullets("", items)], heading=heading, is_folded=True)] if items else []


def _fired(name: str, flags: Sequence[str]) -> list[str]:
    titles = "; ".join(map(title_of, dict.fromkeys(flags)))
    return [f"{name}: these checks fired: {titles}."] if flags else []
