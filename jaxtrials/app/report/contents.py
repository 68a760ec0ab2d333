"""What a report says about each kind of result."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxtrials.app.report import events, methods, pictures, protocol
from jaxtrials.app.report.layout import Contents, Lead, Part
from jaxtrials.app.report.pictures import Picture
from jaxtrials.checks.backtest_result import Backtest
from jaxtrials.checks.compare import LOCAL_HEADING, ModelComparison, local_models
from jaxtrials.checks.diagnose import Diagnosis, diagnosis_of
from jaxtrials.checks.sensitivity import tipping_of
from jaxtrials.data.errors import JaxtrialsError
from jaxtrials.data.flow import named_steps
from jaxtrials.design import BestDesign, CutoffComparison, Plan, TrialSize
from jaxtrials.engine.check import Check, title_of
from jaxtrials.engine.display import Block, Bullets, Rounding, Table, with_interval
from jaxtrials.engine.fit import quiet_fit
from jaxtrials.engine.records import Result
from jaxtrials.engine.results.bootstrap import Bootstrap, fit_of
from jaxtrials.engine.results.fit import Fit
from jaxtrials.engine.results.fit_summary import (
    ASSUMPTIONS,
    LOCAL_CAVEAT,
    caveat,
    data_doubts,
    effect_sentences,
    other_figures,
    rounding_of,
)
from jaxtrials.rct import BaselineTable, LogisticAnalysis, Proportions
from jaxtrials.rct.regression_analysis import Analysis

_TWO_PROPORTIONS = ("The arms were randomised.", "The patients are independent.")
_FIRED = "Checks that fired"
_DROPPED = "Being dropped is unrelated to the outcome."


def contents_of(
    result: Result, outcome: str | None, command: Sequence[str], further: Mapping[str, Any]
) -> Contents:
    """Lay out a result and any `further` ones, running the full diagnostics where it lacks them.

    For a plan, `outcome` describes the population.
    """
    match result:
        case Fit() | Bootstrap():
            return _assured(result, diagnosis_of(fit_of(result)), outcome, command, further)
        case Diagnosis():
            return _assured(result.fit, result, outcome, command, further)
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
            return protocol.of_size(result)
        case Plan() | CutoffComparison() | BestDesign():
            return protocol.of_plan(result, outcome or "")
    raise TypeError(f"A {type(result).__name__} has no report.")


def _assured(
    result: Fit | Bootstrap | None,
    found: Diagnosis,
    outcome: str | None,
    command: Sequence[str],
    further: Mapping[str, Any],
) -> Contents:
    title, doubts = f"Assured-allocation trial: {found.model}", _doubts(found.doubts, further)
    if result is None:
        whom = "at the cutoff" if found.is_local else "among the treated"
        question = f"What is the new treatment's effect on {outcome}, {whom}?"
        sections = {"Effect": [Part([found.verdict()])], "Patients": [Part([found.patients])]}
        sections["Diagnostics"] = _findings(found)
        return Contents(title, question, doubts, sections, Lead(found.verdict()))
    fit, (cutoff, *others) = fit_of(result), pictures.of_fit(result)
    show = rounding_of(fit)
    tipping = (found.sensitivity or tipping_of(fit)).blocks(show)
    return Contents(
        title,
        _question(fit),
        doubts,
        {
            "Effect": [*_effect(result), *_at_cutoff(fit)],
            "Tipping point": [Part(tipping, pictures.of_diagnosis(found))],
            **_further(further, show),
            "Patients": _patients(found.patients, fit.flow, further),
            "Outcomes in each arm": events.by_arm(fit),
            "Assumptions": [
                Part([Bullets(ASSUMPTIONS, fit.account.assumptions), caveat(found.is_local)])
            ],
            "Diagnostics": _findings(found),
            "Plots": _plots(others),
            "Methods": [Part(methods.of_assured(result, command, further))],
        },
        Lead(with_interval(fit, show=show), found.finding(), [cutoff]),
    )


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
        blocks += [*said, *doubts, LOCAL_CAVEAT]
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
    return Contents(
        "Backtest",
        f"Had the treatments been given out by a cutoff, would the model {answer}?",
        doubts,
        {
            "Effect": [Part(_rounded(result.findings()))],
            "Patients": _patients(result.patients, named_steps(result.flow), {}),
            "Assumptions and diagnostics": models,
        },
        Lead(pictures=pictures.forests(result)),
    )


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
    return Contents(
        "Assured-allocation trial: models compared",
        f"What is the new treatment's effect on {outcome} {whom}, and do the models agree on it?",
        doubts,
        {
            "Effect": [Part(_rounded(result.blocks()[1:]))],
            "Patients": _patients(result.patients, named_steps(result.flow), further),
            "Assumptions and diagnostics": models,
        },
        Lead(pictures=pictures.forests(result)),
    )


def _regression(result: Analysis, further: Mapping[str, Any]) -> Contents:
    fit, checks, show = result.fit, result.fit.account.checks, rounding_of(result.fit)
    doubts, details = _doubts(checks, further), result.details()
    lead, figures = _effect(result.bootstrap or fit)
    arms, *others = pictures.of_analysis(result)
    if isinstance(result, LogisticAnalysis):
        risks = result.sentences(Rounding(result.stderr["risk_difference"], in_points=True))
        lead, details = Part([*lead.blocks, *risks]), details[len(risks) :]
    return Contents(
        f"Randomised trial: {result.title}",
        _question(fit),
        doubts,
        {
            "Effect": [lead, figures],
            **_further(further, show),
            "Patients": _patients(fit.account.patients, fit.flow, further),
            "Outcomes in each arm": events.by_arm(fit),
            "Assumptions": [Part([Bullets(ASSUMPTIONS, fit.account.assumptions)])],
            "Diagnostics": [Part([Bullets(_FIRED, doubts)])] * bool(doubts) + _passed(checks),
            "Further figures": [Part(details, heading="Tests and measures of fit", is_folded=True)],
            "Plots": _plots(others),
            "Methods": [Part(methods.of_regression(result, further))],
        },
        Lead(with_interval(fit, show=show), _verdict(doubts), [arms]),
    )


def _proportions(result: Proportions, outcome: str | None, further: Mapping[str, Any]) -> Contents:
    doubts = _doubts(result.findings(), further)
    show = Rounding(np.fmax(result.se, 0) or 0.01, in_points=True)  # An empty cell may leave none.
    finding = Bullets(_FIRED, doubts) if doubts else "No cell's expected count is too small."
    assumed = [*_TWO_PROPORTIONS, *([_DROPPED] if result.n_dropped else [])]
    arms, *others = pictures.of_analysis(result)
    lead = Part([*result.sentences(show), *_failures(result.bootstrap)])
    return Contents(
        "Randomised trial: two proportions",
        f"What is the difference in the risk of {outcome}, new less standard?",
        doubts,
        {
            "Effect": [lead, _other_intervals(result.details(show))],
            **_further(further, show),
            "Patients": _patients(result.patients, result.flow, further),
            "Assumptions": [Part([Bullets("The analysis assumes", assumed)])],
            "Diagnostics": [Part([finding])],
            "Plots": _plots(others),
            "Methods": [Part(methods.of_proportions(result, further))],
        },
        Lead(with_interval(result, show=show), _verdict(doubts), [arms]),
    )


def _model(name: str, result: Fit | Bootstrap | None, found: Diagnosis) -> Part:
    """Return all about one of several models."""
    findings: list[Block] = []
    for part in _findings(found):
        findings += [part.heading, *part.blocks] if part.heading else part.blocks
    if result is None:
        return Part(findings, heading=name, is_folded=True)
    assumed = Bullets(ASSUMPTIONS, fit_of(result).account.assumptions)
    lead, others = _effect(result)
    blocks = [found.patients, *lead.blocks, *others.blocks, assumed, *findings]
    return Part(blocks, pictures.of_fit(result), name, is_folded=True)


def _patients(used: str, flow: Sequence[dict[str, Any]], further: Mapping[str, Any]) -> list[Part]:
    dropped = any(step["step"] in ("dropped", "lost") for step in flow)
    text = used if dropped else f"{used} No row was dropped for missing values."
    table = further.get("baseline_table")
    return [Part([text], flow=flow), *([Part(table.blocks(rounded=True))] if table else [])]


def _rounded(blocks: Sequence[Block]) -> list[Block]:
    """Round each row of the tables by its own standard error."""
    return [Rounding(np.nan).table(b) if isinstance(b, Table) else b for b in blocks]


def _question(fit: Fit) -> str:
    return f"What is {fit.account.meaning.rstrip(',')}?"


def _effect(result: Fit | Bootstrap) -> list[Part]:
    """Return the sentences on the effect, and then the other figures."""
    show = rounding_of(fit := fit_of(result))
    resampled = result.own_blocks(show) if isinstance(result, Bootstrap) else []
    others = _other_intervals([*other_figures(fit, fit.account, fit.table(), show), *resampled])
    return [Part([*effect_sentences(fit, fit.account, show), *_failures(result)]), others]


def _verdict(doubts: Sequence[str]) -> str:
    return "" if doubts else "No check that was run gives reason to doubt it."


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
