"""What a report says of an assured-allocation trial: of one fit, or of several models."""

from collections.abc import Sequence

import numpy as np

from jaxtrials import Backtest, Bootstrap, Fit, JaxtrialsError
from jaxtrials.app.report import methods, parts, pictures
from jaxtrials.app.report.layout import Contents, Further, Lead, Part, Sections
from jaxtrials.app.report.outcomes import by_arm
from jaxtrials.checks.compare import LOCAL_HEADING, ModelComparison, local_models
from jaxtrials.checks.diagnose import Diagnosis, diagnosis_of
from jaxtrials.checks.sensitivity import tipping_of
from jaxtrials.data import named_steps
from jaxtrials.engine import caveat, fit_of, quiet_fit, rounding_of
from jaxtrials.engine.check import title_of
from jaxtrials.engine.display import Block, Bullets, Rounding, Table, with_interval
from jaxtrials.engine.level import shown_level
from jaxtrials.engine.results.fit import data_doubts
from jaxtrials.engine.results.summary import effect_sentences

TITLE = "Assured-allocation trial"


def of_fit(
    result: Fit | Bootstrap, diagnosis: Diagnosis, command: Sequence[str], further: Further
) -> Contents:
    """Lay out one model's estimate, with its diagnosis."""
    fit = fit_of(result)
    show = rounding_of(fit)
    cutoff_plot, *other_plots = pictures.of_fit(result)
    sensitivity = diagnosis.sensitivity or tipping_of(
        fit, shown_level(), against=further.non_inferiority
    )

    sections = {
        "Effect": [Part(blocks=parts.effect(result))],
        **parts.further_sections(further, show),
        "Tipping point": [
            Part(blocks=sensitivity.blocks(show), pictures=pictures.of_diagnosis(diagnosis))
        ],
        "Patients": parts.patients(diagnosis.patients, fit.flow, further),
        "Outcomes in each arm": by_arm(fit),
        "Assumptions": [Part(blocks=[parts.assumptions(fit), caveat(diagnosis.is_local)])],
        "Diagnostics": _diagnostics(diagnosis),
        "Plots": parts.plots(other_plots),
        "Methods": [Part(blocks=methods.of_assured(result, command, further))],
        "Appendix": [
            parts.folded_estimates(parts.other_estimates(result), result),
            *_effect_at_cutoff(fit),
        ],
    }
    lead = Lead(
        answer=with_interval(fit, show=show), verdict=diagnosis.finding(), pictures=[cutoff_plot]
    )
    return Contents(
        title=f"{TITLE}: {diagnosis.model}",
        question=parts.question(fit),
        doubts=parts.doubts(diagnosis.doubts, further),
        sections=sections,
        lead=lead,
    )


def of_failed_fit(diagnosis: Diagnosis, outcome: str | None, further: Further) -> Contents:
    """Lay out the diagnosis of a model that has no estimate."""
    among = "at the cutoff" if diagnosis.is_local else "among the treated"
    reasons = parts.fired(parts.doubts(diagnosis.doubts, further))
    sections = {
        "Effect": [Part(blocks=[diagnosis.verdict()])],
        "Patients": [Part(blocks=[diagnosis.patients])],
        "Diagnostics": [
            Part(blocks=[reasons, *_notes(diagnosis)]),
            *parts.passed(diagnosis.checks),
        ],
    }
    return Contents(
        title=f"{TITLE}: {diagnosis.model}",
        question=f"What is the new treatment's effect on {outcome}, {among}?",
        doubts=[],
        sections=sections,
        lead=Lead(answer=diagnosis.verdict()),
    )


def of_backtest(result: Backtest, outcome: str | None) -> Contents:
    """Lay out each model's estimate under each rule, beside the known answer."""
    doubts = parts.findings(data_doubts(result.fits()))
    models = []
    for row in result.rows:
        name = f"{row.model}, {row.rule}"
        if row.analysis is None:
            doubts.append(f"{name}: there is no answer.")
            continue
        diagnosis = diagnosis_of(fit_of(row.analysis))
        if row.missed:
            doubts.append(f"{name}: it misses the known answer.")
        doubts += _fired_for(name, [*diagnosis.flags, *row.flags])
        models.append(_model_part(name, row.analysis, diagnosis))

    if result.is_cohort:
        aim = f"find no effect on {outcome} in this untreated cohort"
    else:
        aim = f"recover this randomised trial's effect on {outcome}"
    return Contents(
        title="Backtest",
        question=f"Had the treatments been given out by a cutoff, would the model {aim}?",
        doubts=doubts,
        sections=_sections_on_models(result, result.comparison_blocks(), models, Further()),
        lead=Lead(pictures=pictures.forests(result)),
    )


def of_comparison(
    result: ModelComparison, outcome: str | None, command: Sequence[str], further: Further
) -> Contents:
    """Lay out several models' estimates on one trial."""
    doubts = parts.findings(data_doubts(result.fits()))
    all_local = all(row.is_local for row in result.rows)
    models = []
    for row in result.rows:
        diagnosis = row.diagnosis
        fit = None if diagnosis is None else diagnosis.fit

        name = row.model
        if row.is_local and not all_local:
            # It answers another question than the page's, so its doubts do not head the page.
            name = f"{row.model}. {LOCAL_HEADING}"
        elif diagnosis is None or fit is None:
            doubts.append(f"{row.model}: there is no estimate.")
        else:
            doubts += _fired_for(row.model, diagnosis.flags)

        if diagnosis is not None:
            part = _model_part(name, fit, diagnosis)
            if fit is not None:
                part = part._replace(blocks=[*part.blocks, *methods.of_assured(fit, command)])
            models.append(part)

    among = "at the cutoff" if all_local else "among the treated"
    effect = f"the new treatment's effect on {outcome} {among}"
    _patients, *effects = result.blocks()
    return Contents(
        title=f"{TITLE}: models compared",
        question=f"What is {effect}, and do the models agree on it?",
        doubts=doubts,
        sections=_sections_on_models(result, effects, models, further),
        lead=Lead(pictures=pictures.forests(result)),
    )


def _effect_at_cutoff(fit: Fit) -> list[Part]:
    """Return the effect at the cutoff, where the trial has one, or why it has no estimate."""
    trial = fit.trial
    has_sharp_cutoff = trial.allocation is not None and not trial.allocation.is_band
    if fit.account.is_local or not has_sharp_cutoff or trial.earlier is not None:
        return []

    variance = "corrected" if fit.variance == "corrected" else "sandwich"
    blocks: list[Block] = []
    for model in local_models(trial):
        try:
            local = quiet_fit(model, trial, variance=variance)
        except JaxtrialsError as error:
            blocks.append(f"It could not be estimated. {error}")
            continue
        blocks += effect_sentences(local, local.account, rounding_of(local))
        urgent = [check for check in local.account.checks if check.flagged and check.urgent]
        blocks += [check.sentence for check in urgent]
        blocks.append(caveat(is_local=True))

    if not blocks:
        return []
    return [Part(blocks=blocks, heading=LOCAL_HEADING, is_folded=True)]


def _sections_on_models(
    result: Backtest | ModelComparison,
    effects: Sequence[Block],
    models: list[Part],
    further: Further,
) -> Sections:
    """Return the sections on several models. Each row is rounded by its own standard error."""
    by_row = Rounding(se=np.nan)
    rounded = [by_row.table(block) if isinstance(block, Table) else block for block in effects]
    return {
        "Effect": [Part(blocks=rounded)],
        "Patients": parts.patients(result.patients, named_steps(result.flow), further),
        "Assumptions and diagnostics": models,
    }


def _model_part(name: str, result: Fit | Bootstrap | None, diagnosis: Diagnosis) -> Part:
    """Return one folded part with all that is said of one of several models."""
    diagnostics: list[Block] = [
        diagnosis.finding() if diagnosis.fit else diagnosis.verdict(),
        parts.fired(parts.findings(diagnosis.doubts)),
        *_notes(diagnosis),
    ]
    for part in parts.passed(diagnosis.checks):
        diagnostics += [part.heading, *part.blocks]
    if result is None:
        return Part(blocks=diagnostics, heading=name, is_folded=True)

    blocks = [
        diagnosis.patients,
        *parts.effect(result),
        *parts.other_estimates(result),
        parts.assumptions(fit_of(result)),
        *diagnostics,
    ]
    drawn = [*pictures.of_fit(result), *pictures.of_bootstrap(result)]
    return Part(blocks=blocks, pictures=drawn, heading=name, is_folded=True)


def _diagnostics(diagnosis: Diagnosis) -> list[Part]:
    """Return what the checks found, apart from the doubts that head the page."""
    blocks = [*parts.pointer_to(parts.findings(diagnosis.doubts)), *_notes(diagnosis)]
    return [Part(blocks=blocks), *parts.passed(diagnosis.checks)]


def _notes(diagnosis: Diagnosis) -> list[Block]:
    """Return any confidence set, the checks that fired only as notes, and those skipped."""
    blocks: list[Block] = []
    if diagnosis.confidence_set is not None:
        blocks += diagnosis.confidence_set.blocks()

    doubted = {check.name for check in diagnosis.doubts}
    notes = [check for check in diagnosis.checks if check.flagged and check.name not in doubted]
    blocks.append(Bullets(title="Notes on the assumptions", items=parts.findings(notes)))

    skipped = [f"{title_of(name)}: {reason}." for name, reason in diagnosis.skipped.items()]
    blocks.append(Bullets(title="Not checked", items=skipped))
    return blocks


def _fired_for(name: str, flags: Sequence[str]) -> list[str]:
    """Return a sentence that names the checks that fired for a model, if any did."""
    if not flags:
        return []
    titles = "; ".join(title_of(flag) for flag in dict.fromkeys(flags))
    return [f"{name}: these checks fired: {titles}."]
