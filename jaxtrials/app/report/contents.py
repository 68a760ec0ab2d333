"""What a report says about each kind of result."""

import dataclasses
import warnings
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from jaxtrials.app.report import pictures
from jaxtrials.app.report.pictures import Picture
from jaxtrials.checks.backtest_result import Backtest
from jaxtrials.checks.compare import LOCAL_HEADING, ModelComparison, local_models
from jaxtrials.checks.diagnose import Diagnosis, diagnose
from jaxtrials.data.errors import JaxtrialsError, JaxtrialsWarning
from jaxtrials.engine.fit import fit as fitted
from jaxtrials.engine.results.base import Result
from jaxtrials.engine.results.bootstrap import Bootstrap
from jaxtrials.engine.results.display import Block, Bullets
from jaxtrials.engine.results.fit import Fit
from jaxtrials.engine.results.fit_summary import CAVEAT, LOCAL_CAVEAT, caveat, effect_sentences
from jaxtrials.rct import BaselineTable, Proportions
from jaxtrials.rct.regression_analysis import Analysis

_ASSUMES, _DOUBT = "The model assumes", "Reasons for doubt"
_TWO_PROPORTIONS = ("The arms were randomised.", "The patients are independent.")
_DROPPED = "Being dropped is unrelated to the outcome."


class Part(NamedTuple):
    """Text and then pictures, under a heading if there is one."""

    blocks: Sequence[Block] = ()
    pictures: Sequence[Picture] = ()
    heading: str = ""


class Contents(NamedTuple):
    """A page's title and question, what to doubt, and its sections by their headings."""

    title: str
    question: str
    doubts: Sequence[str]
    sections: dict[str, list[Part]]


def contents_of(result: Result, outcome: str | None) -> Contents:
    """Lay out a result, running the full diagnostics where it does not hold them."""
    match result:
        case Fit() | Bootstrap():
            return _assured(result, _diagnosis(result), outcome)
        case Diagnosis():
            return _assured(result.fit, result, outcome)
        case Backtest():
            return _backtest(result, outcome)
        case ModelComparison():
            return _comparison(result, outcome)
        case Analysis():
            return _regression(result)
        case Proportions():
            return _proportions(result, outcome)
        case BaselineTable():
            question = "How do the arms compare at baseline?"
            return Contents("Baseline table", question, (), {"Patients": [Part(result.blocks())]})
    raise TypeError(f"A {type(result).__name__} has no report.")


def _assured(result: Fit | Bootstrap | None, found: Diagnosis, outcome: str | None) -> Contents:
    title = f"Assured-allocation trial: {found.model}"
    doubts = [check.advice for check in found.doubts]
    checks = [Part(_findings(found))]
    if result is None:
        whom = "at the cutoff" if found.is_local else "among the treated"
        question = f"What is the new treatment's effect on {outcome}, {whom}?"
        sections = {
            "Effect": [Part(["There is no estimate."])],
            "Patients": [Part([found.patients])],
        }
        return Contents(title, question, doubts, sections | {"Diagnostics": checks})
    fit = _fit(result)
    return Contents(
        title,
        _question(fit),
        doubts,
        {
            "Effect": [Part([found.verdict(), *_estimate(result)]), *_at_cutoff(fit)],
            "Patients": _patients(found.patients, fit.n_dropped),
            "Assumptions": [
                Part([Bullets(_ASSUMES, fit.account.assumptions), caveat(found.is_local)])
            ],
            "Diagnostics": checks,
            "Plots": [Part(pictures=pictures.of_fit(result) + pictures.of_diagnosis(found))],
        },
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
            with warnings.catch_warnings(action="ignore", category=JaxtrialsWarning):
                local = fitted(model, fit.trial, variance=variance)
        except JaxtrialsError as error:
            blocks.append(f"It could not be estimated. {error}")
            continue
        doubts = [check.advice for check in local.account.checks if check.flagged and check.urgent]
        blocks += [*effect_sentences(local), *doubts, LOCAL_CAVEAT]
    return [Part(blocks, heading=LOCAL_HEADING)]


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
    blocks = result.blocks()[1:]
    if len(result.rows) == 1 and result.rows[0].analysis is not None:
        # The summary of a lone row ends with that of its fit, which has its own section here.
        blocks = blocks[: -len(_without_caveat(result.rows[0].analysis.blocks()))]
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
            "Effect": [Part(blocks, pictures.forests(result))],
            "Patients": _patients(result.patients, result.n_dropped),
            "Assumptions and diagnostics": models,
        },
    )


def _comparison(result: ModelComparison, outcome: str | None) -> Contents:
    doubts, models = [], []
    all_local = all(row.is_local for row in result.rows)
    for row in result.rows:
        found, apart = row.diagnosis, row.is_local and not all_local
        if not apart:
            failed = [f"{row.model}: there is no estimate."]
            doubts += _fired(row.model, found.flags) if found and found.fit else failed
        if found is not None:
            name = f"{row.model}. {LOCAL_HEADING}" if apart else row.model
            models.append(_model(name, found.fit, found))
    whom = "at the cutoff" if all_local else "among the treated"
    return Contents(
        "Assured-allocation trial: models compared",
        f"What is the new treatment's effect on {outcome} {whom}, and do the models agree on it?",
        doubts,
        {
            "Effect": [Part(result.blocks()[1:], pictures.forests(result))],
            "Patients": _patients(result.patients, result.n_dropped),
            "Assumptions and diagnostics": models,
        },
    )


def _regression(result: Analysis) -> Contents:
    fit, estimate = result.fit, _estimate(result.bootstrap or result.fit)
    opening, *rest = dataclasses.replace(result, baseline_table=None).blocks()
    details = _without(rest, _DOUBT, _ASSUMES)[len(estimate) :]
    checks = fit.account.checks
    doubts = [check.advice for check in checks if check.flagged]
    passed = [f"{check.name}: {check.sentence}" for check in checks if not check.flagged]
    return Contents(
        f"Randomised trial: {str(opening).partition(':')[0]}",
        _question(fit),
        doubts,
        {
            "Effect": [Part(estimate)],
            "Patients": _patients(fit.account.patients, fit.n_dropped, result.baseline_table),
            "Assumptions": [Part([Bullets(_ASSUMES, fit.account.assumptions)])],
            "Diagnostics": [Part([Bullets(_DOUBT, doubts), Bullets("Passed", passed)])],
            "Further figures": [Part(details)],
            "Plots": [Part(pictures=pictures.of_analysis(result))],
        },
    )


def _proportions(result: Proportions, outcome: str | None) -> Contents:
    blocks = dataclasses.replace(result, baseline_table=None).blocks()[1:]
    doubts = [item for b in blocks if isinstance(b, Bullets) for item in b.items]
    finding = Bullets(_DOUBT, doubts) if doubts else "No cell's expected count is too small."
    assumed = [*_TWO_PROPORTIONS, *([_DROPPED] if result.n_dropped else [])]
    return Contents(
        "Randomised trial: two proportions",
        f"What is the difference in the risk of {outcome}, new less standard?",
        doubts,
        {
            "Effect": [Part(_without(blocks, _DOUBT))],
            "Patients": _patients(result.patients, result.n_dropped, result.baseline_table),
            "Assumptions": [Part([Bullets("The analysis assumes", assumed)])],
            "Diagnostics": [Part([finding])],
            "Plots": [Part(pictures=pictures.of_analysis(result))],
        },
    )


def _model(name: str, result: Fit | Bootstrap | None, found: Diagnosis) -> Part:
    """Return all about one of several models."""
    if result is None:
        return Part(_findings(found), heading=name)
    assumed = Bullets(_ASSUMES, _fit(result).account.assumptions)
    blocks = [found.patients, *_estimate(result), assumed, *_findings(found)]
    return Part(blocks, pictures.of_fit(result), name)


def _patients(used: str, dropped: int, table: BaselineTable | None = None) -> list[Part]:
    text = used if dropped else f"{used} No row was dropped for missing values."
    return [Part([text, *(table.blocks() if table else ())])]


def _fit(result: Fit | Bootstrap) -> Fit:
    return result.fit if isinstance(result, Bootstrap) else result


def _diagnosis(result: Fit | Bootstrap) -> Diagnosis:
    fit = _fit(result)
    # The diagnosis has the sandwich's interval, and the page must show the one that was asked for.
    return dataclasses.replace(diagnose(fit.model, fit.trial), fit=fit)


def _question(fit: Fit) -> str:
    return f"What is {fit.account.meaning.rstrip(',')}?"


def _estimate(result: Fit | Bootstrap) -> list[Block]:
    """Return a summary without the parts that have their own sections."""
    return _without(_without_caveat(result.blocks()[1:]), _DOUBT, _ASSUMES)


def _findings(found: Diagnosis) -> list[Block]:
    return _without_caveat(found.blocks()[1:])


def _fired(name: str, flags: Sequence[str]) -> list[str]:
    return [f"{name}: these checks fired: {', '.join(dict.fromkeys(flags))}."] if flags else []


def _without(blocks: Iterable[Block], *titles: str) -> list[Block]:
    return [b for b in blocks if not (isinstance(b, Bullets) and b.title in titles)]


def _without_caveat(blocks: Iterable[Block]) -> list[Block]:
    return [b for b in blocks if not (isinstance(b, str) and b.endswith((CAVEAT, LOCAL_CAVEAT)))]
