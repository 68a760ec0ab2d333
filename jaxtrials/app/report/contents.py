"""What a report says about each kind of result."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from jaxtrials.app.report import methods, pictures
from jaxtrials.app.report.pictures import Picture
from jaxtrials.checks.backtest_result import Backtest
from jaxtrials.checks.compare import LOCAL_HEADING, ModelComparison, local_models
from jaxtrials.checks.diagnose import Diagnosis, diagnose
from jaxtrials.data.errors import JaxtrialsError
from jaxtrials.engine.check import Check, title_of
from jaxtrials.engine.display import Block, Bullets, with_interval
from jaxtrials.engine.fit import quiet_fit
from jaxtrials.engine.records import Result
from jaxtrials.engine.results.bootstrap import Bootstrap, fit_of
from jaxtrials.engine.results.fit import Fit
from jaxtrials.engine.results.fit_summary import (
    ASSUMPTIONS,
    DOUBTS,
    LOCAL_CAVEAT,
    caveat,
    effect_sentences,
    other_figures,
)
from jaxtrials.rct import BaselineTable, Proportions
from jaxtrials.rct.regression_analysis import Analysis

_TWO_PROPORTIONS = ("The arms were randomised.", "The patients are independent.")
_DROPPED = "Being dropped is unrelated to the outcome."


class Part(NamedTuple):
    """Text and then pictures, under a heading if there is one. A folded part opens on a click."""

    blocks: Sequence[Block] = ()
    pictures: Sequence[Picture] = ()
    heading: str = ""
    is_folded: bool = False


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


def contents_of(result: Result, outcome: str | None, command: Sequence[str] = ()) -> Contents:
    """Lay out a result, running the full diagnostics where it does not hold them."""
    match result:
        case Fit() | Bootstrap():
            return _assured(result, _diagnosis(result), outcome, command)
        case Diagnosis():
            return _assured(result.fit, result, outcome, command)
        case Backtest():
            return _backtest(result, outcome)
        case ModelComparison():
            return _comparison(result, outcome, command)
        case Analysis():
            return _regression(result)
        case Proportions():
            return _proportions(result, outcome)
        case BaselineTable():
            question = "How do the arms compare at baseline?"
            return Contents("Baseline table", question, (), {"Patients": [Part(result.blocks())]})
    raise TypeError(f"A {type(result).__name__} has no report.")


def _assured(
    result: Fit | Bootstrap | None, found: Diagnosis, outcome: str | None, command: Sequence[str]
) -> Contents:
    title = f"Assured-allocation trial: {found.model}"
    doubts, checks = _advice(found.doubts), _findings(found)
    if result is None:
        whom = "at the cutoff" if found.is_local else "among the treated"
        question = f"What is the new treatment's effect on {outcome}, {whom}?"
        sections = {"Effect": [Part([found.verdict()])], "Patients": [Part([found.patients])]}
        sections["Diagnostics"] = checks
        return Contents(title, question, doubts, sections, Lead(found.verdict()))
    fit, (cutoff, *others) = fit_of(result), pictures.of_fit(result)
    return Contents(
        title,
        _question(fit),
        doubts,
        {
            "Effect": [*_effect(result), *_at_cutoff(fit)],
            "Patients": _patients(found.patients, fit.n_dropped),
            "Assumptions": [
                Part([Bullets(ASSUMPTIONS, fit.account.assumptions), caveat(found.is_local)])
            ],
            "Diagnostics": checks,
            "Plots": _plots(others + pictures.of_diagnosis(found)),
            "Methods": [Part(methods.of_assured(result, command))],
        },
        Lead(with_interval(fit), found.finding(), [cutoff]),
    )


def _at_cutoff(fit: Fit) -> list[Part]:
    """Return the effect at the cutoff, or why there is none, beside that among all the treated."""
    if fit.account.is_local or fit.trial.allocation is None:
        return []
    blocks: list[Block] = []
    variance = "corrected" if fit.variance == "corrected" else "sandwich"
    for model in local_models(fit.trial):
        if isinstance(model, str):
            blocks.append(model)
            continue
        try:
            local = quiet_fit(model, fit.trial, variance=variance)
        except JaxtrialsError as error:
            blocks.append(f"It could not be estimated. {error}")
            continue
        doubts = [check.advice for check in local.account.checks if check.flagged and check.urgent]
        blocks += [*effect_sentences(local, local.account), *doubts, LOCAL_CAVEAT]
    return [Part(blocks, heading=LOCAL_HEADING, is_folded=True)]


def _backtest(result: Backtest, outcome: str | None) -> Contents:
    doubts, models = [], []
    for row in result.rows:
        name = f"{row.model}, {row.rule}"
        if row.analysis is None:
            doubts.append(f"{name}: there is no answer.")
            continue
        found = _diagnosis(row.analysis)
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
            "Effect": [Part(result.findings())],
            "Patients": _patients(result.patients, result.n_dropped),
            "Assumptions and diagnostics": models,
        },
        Lead(pictures=pictures.forests(result)),
    )


def _comparison(result: ModelComparison, outcome: str | None, command: Sequence[str]) -> Contents:
    doubts, models = [], []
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
            "Effect": [Part(result.blocks()[1:])],
            "Patients": _patients(result.patients, result.n_dropped),
            "Assumptions and diagnostics": models,
        },
        Lead(pictures=pictures.forests(result)),
    )


def _regression(result: Analysis) -> Contents:
    fit, checks = result.fit, result.fit.account.checks
    doubts = _advice(check for check in checks if check.flagged)
    details = Part(result.details(), heading="Tests and measures of fit", is_folded=True)
    arms, *others = pictures.of_analysis(result)
    return Contents(
        f"Randomised trial: {result.title}",
        _question(fit),
        doubts,
        {
            "Effect": _effect(result.bootstrap or fit),
            "Patients": _patients(fit.account.patients, fit.n_dropped, result.baseline_table),
            "Assumptions": [Part([Bullets(ASSUMPTIONS, fit.account.assumptions)])],
            "Diagnostics": ([Part([Bullets(DOUBTS, doubts)])] if doubts else []) + _passed(checks),
            "Further figures": [details],
            "Plots": _plots(others),
            "Methods": [Part(methods.of_regression(result))],
        },
        Lead(with_interval(fit), _verdict(doubts), [arms]),
    )


def _proportions(result: Proportions, outcome: str | None) -> Contents:
    doubts = [check.advice for check in result.findings()]
    finding = Bullets(DOUBTS, doubts) if doubts else "No cell's expected count is too small."
    assumed = [*_TWO_PROPORTIONS, *([_DROPPED] if result.n_dropped else [])]
    arms, *others = pictures.of_analysis(result)
    lead = Part([*result.sentences(), *_failures(result.bootstrap)])
    return Contents(
        "Randomised trial: two proportions",
        f"What is the difference in the risk of {outcome}, new less standard?",
        doubts,
        {
            "Effect": [lead, _other_intervals(result.details())],
            "Patients": _patients(result.patients, result.n_dropped, result.baseline_table),
            "Assumptions": [Part([Bullets("The analysis assumes", assumed)])],
            "Diagnostics": [Part([finding])],
            "Plots": _plots(others),
            "Methods": [Part(methods.of_proportions(result))],
        },
        Lead(with_interval(result), _verdict(doubts), [arms]),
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


def _patients(used: str, dropped: int, table: BaselineTable | None = None) -> list[Part]:
    text = used if dropped else f"{used} No row was dropped for missing values."
    return [Part([text, *(table.blocks() if table else ())])]


def _diagnosis(result: Fit | Bootstrap) -> Diagnosis:
    fit = fit_of(result)
    # The diagnosis has the sandwich's interval, and the page must show the one that was asked for.
    found = diagnose(fit.model, fit.trial)
    checks = [c for c in found.checks if c.name != "small_sample" or fit.variance == "sandwich"]
    checks += [check for check in fit.account.checks if check.name not in {c.name for c in checks}]
    return dataclasses.replace(found, fit=fit, checks=tuple(checks))


def _question(fit: Fit) -> str:
    return f"What is {fit.account.meaning.rstrip(',')}?"


def _effect(result: Fit | Bootstrap) -> list[Part]:
    """Return the sentences on the effect, and then the other figures."""
    fit, resampled = fit_of(result), result.own_blocks() if isinstance(result, Bootstrap) else []
    others = _other_intervals([*other_figures(fit, fit.account, fit.table()), *resampled])
    return [Part([*effect_sentences(fit, fit.account), *_failures(result)]), others]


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
        found.verdict(),
        Bullets(DOUBTS, _advice(found.doubts)),
        *(found.confidence_set.blocks() if found.confidence_set else []),
        Bullets("Notes on the assumptions", _advice(notes)),
        Bullets("Not checked", [f"{title_of(n)}: {why}." for n, why in found.skipped.items()]),
        *(found.sensitivity.blocks() if found.sensitivity else []),
    ]
    return [Part(blocks), *_passed(found.checks)]


def _advice(checks: Iterable[Check]) -> list[str]:
    return [f"{title_of(check.name)}: {check.advice}" for check in checks]


def _passed(checks: Iterable[Check]) -> list[Part]:
    items = [f"{title_of(c.name)}: {c.sentence}" for c in checks if not c.flagged]
    heading = f"Checks passed ({len(items)})"
    return [Part([Bullets("", items)], heading=heading, is_folded=True)] if items else []


def _fired(name: str, flags: Sequence[str]) -> list[str]:
    titles = "; ".join(map(title_of, dict.fromkeys(flags)))
    return [f"{name}: these checks fired: {titles}."] if flags else []
