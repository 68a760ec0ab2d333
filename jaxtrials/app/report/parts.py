"""The parts that the reports of assured-allocation and of randomised trials share."""

from collections.abc import Iterable, Sequence

from jaxtrials.app.report import pictures
from jaxtrials.app.report.layout import Flow, Further, Part, Sections
from jaxtrials.app.report.pictures import Picture
from jaxtrials.app.report.tables import estimates_in_words
from jaxtrials.data import replaced
from jaxtrials.engine import Block, Bootstrap, Bullets, Fit, Rounding, fit_of, rounding_of
from jaxtrials.engine.check import Check, Finding, title_of
from jaxtrials.engine.display import Table
from jaxtrials.engine.results.summary import ASSUMPTIONS, effect_sentences, other_figures


def question(fit: Fit) -> str:
    """Return the question that the fit's effect answers."""
    return f"What is {fit.account.meaning.rstrip(',')}?"


def effect(result: Fit | Bootstrap) -> list[Block]:
    """Return the sentences on the effect."""
    fit = fit_of(result)
    return [*effect_sentences(fit, fit.account, rounding_of(fit)), *failed_replicates(result)]


def failed_replicates(result: Fit | Bootstrap | None) -> list[str]:
    """Return a sentence on any failed replicates, which must not be folded out of sight."""
    if isinstance(result, Bootstrap) and result.n_failed:
        return [f"Bootstrap: {result.failures()}"]
    return []


def other_estimates(result: Fit | Bootstrap) -> list[Block]:
    """Return any naive comparison, the table of parameters, and any bootstrap's intervals."""
    fit = fit_of(result)
    show = rounding_of(fit)
    blocks = [
        estimates_in_words(block, fit.account.is_assured) if isinstance(block, Table) else block
        for block in other_figures(fit, fit.account, fit.table(), show)
    ]
    if isinstance(result, Bootstrap):
        return [*blocks, *result.own_blocks(show)]
    return blocks


def folded_estimates(blocks: Sequence[Block], resampled: Fit | Bootstrap | None) -> Part:
    """Fold away the estimates and intervals that are not the main one, and any replicates."""
    return Part(
        blocks=blocks,
        pictures=pictures.of_bootstrap(resampled),
        heading="Other estimates and intervals",
        is_folded=True,
    )


def assumptions(fit: Fit) -> Bullets:
    """Return the list of what the model assumes."""
    return Bullets(title=ASSUMPTIONS, items=fit.account.assumptions)


def further_sections(further: Further, show: Rounding) -> Sections:
    """Return the sections on a margin and on subgroups, where those were asked for."""
    sections = {}
    if further.non_inferiority is not None:
        test = replaced(further.non_inferiority, checks=())  # Those head the page.
        sections["Non-inferiority"] = [Part(blocks=test.blocks(show))]

    subgroups = further.subgroups
    if subgroups is not None:
        blocks = [*subgroups.blocks(show), fired(findings(subgroups.checks))]
        sections["Subgroups"] = [Part(blocks=blocks, pictures=[pictures.of_subgroups(subgroups)])]
    return sections


def patients(description: str, flow: Flow, further: Further) -> list[Part]:
    """Return who was analysed, with the flow diagram and any baseline table."""
    if not any(step["step"] in ("dropped", "lost") for step in flow):
        description += " No row was dropped for missing values."
    parts = [Part(blocks=[description], flow=flow)]
    if further.baseline_table is not None:
        parts.append(Part(blocks=further.baseline_table.blocks(rounded=True)))
    return parts


def plots(drawn: Sequence[Picture]) -> list[Part]:
    """Return a part for the pictures, if there are any."""
    return [Part(pictures=drawn)] if drawn else []


def findings(checks: Iterable[Check]) -> list[str]:
    """Return what the checks found, once each. Their remedies are for the terminal."""
    sentences = [f"{title_of(check.name)}: {check.sentence}" for check in checks]
    return list(dict.fromkeys(sentences))


def doubts(checks: Iterable[Check], further: Further) -> list[str]:
    """Return the findings of those checks that fired, with a margin's and a baseline table's."""
    all_checks = list(checks)
    if further.non_inferiority is not None:
        # Its other findings are those of the analysis itself.
        found = [Finding(**finding) for finding in further.non_inferiority.findings]
        all_checks += [each.as_check() for each in found if each.flag.startswith("margin_")]
    if further.baseline_table is not None:
        all_checks += further.baseline_table.checks
    return findings(check for check in all_checks if check.flagged)


def fired(sentences: Sequence[str]) -> Bullets:
    """Return the list of the findings of checks that fired."""
    return Bullets(title="Checks that fired", items=sentences)


def pointer_to(doubts: Sequence[str]) -> list[Block]:
    """Return a sentence that points to the doubts, which are given once, at the page's head."""
    return ["The reasons for doubt are given at the head of this report."] if doubts else []


def passed(checks: Iterable[Check]) -> list[Part]:
    """Return a folded list of the checks that passed, if any did."""
    items = findings(check for check in checks if not check.flagged)
    if not items:
        return []
    heading = f"Checks passed ({len(items)})"
    return [Part(blocks=[Bullets(title="", items=items)], heading=heading, is_folded=True)]
