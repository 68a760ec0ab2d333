"""The summary of a fit, in words."""

import numpy as np

from jaxtrials.data import is_traced
from jaxtrials.data.source import Step, flow_of
from jaxtrials.data.trial import without_earlier
from jaxtrials.engine.adapter.hooks import require_methods
from jaxtrials.engine.check import DOUBTS, Check
from jaxtrials.engine.description import bandwidth_of
from jaxtrials.engine.display import (
    PLAIN,
    Block,
    Bullets,
    Rounding,
    Table,
    number,
    p_text,
    with_interval,
)
from jaxtrials.engine.estimate import Estimate
from jaxtrials.engine.fitted import Fitted
from jaxtrials.engine.level import one_sided_percent, percent, shown_level
from jaxtrials.engine.parameters import flat_names
from jaxtrials.engine.record import Record
from jaxtrials.engine.requirements import undeclared_columns
from jaxtrials.engine.results.patients import describe_patients
from jaxtrials.engine.screening import cheap_checks
from jaxtrials.engine.status import Status

CAVEAT = (
    "No check can prove the extrapolation, since no patient like those assured the new treatment "
    "had the standard one in this trial. Backtest the model on an earlier trial if you can."
)
LOCAL_CAVEAT = (
    "The effect at the cutoff answers a different question from the effect among all the treated. "
    "The two differ wherever the effect changes with the baseline measurement."
)
ASSUMPTIONS = "The model assumes"


def caveat(is_local: bool) -> str:
    """Return what no check can settle about an effect at the cutoff, or among all the treated."""
    return LOCAL_CAVEAT if is_local else CAVEAT


class SummaryText(Record, kind="account"):
    """All that a summary says beyond the numbers, in a form that outlives the model and data.

    Attributes:
        model: The name of the model's class.
        patients: Who was in each arm.
        meaning: What the effect is, as a noun phrase.
        naive: What a plain comparison of the arms compares, and its value.
        is_assured: Whether the trial has an allocation rule.
        unlisted: The parameters that the table leaves out.
        is_local: Whether the effect is that at the cutoff.
        within_band: The randomised answer within a band, and its standard error.
    """

    model: str
    patients: str
    meaning: str
    assumptions: tuple[str, ...]
    naive: tuple[str, float] | None
    checks: tuple[Check, ...]
    n_dropped: int
    is_assured: bool
    remarks: tuple[str, ...] = ()
    unlisted: tuple[str, ...] = ()
    is_local: bool = False
    within_band: tuple[float, float] | None = None
    flow: tuple[Step, ...] = ()


def describe(fit: Fitted) -> SummaryText:
    """Gather the words for a concrete fit, and run its quick checks."""
    if not fit.is_single():
        return _describe_batch(fit)

    model = fit.model
    trial = fit.trial
    require_methods(model, "meaning", "assumptions", "remarks")
    patients = describe_patients(trial)
    undeclared = undeclared_columns(model, trial)
    if undeclared:
        patients += f" Not checked: {undeclared}."

    is_local = fit.estimand.is_local
    is_models_effect = bool(fit.ok) and not fit.is_derived
    window = [_window(fit)] if is_models_effect and is_local else []
    return SummaryText(
        model=type(model).__name__,
        patients=patients,
        meaning=model.meaning(trial),
        assumptions=tuple(model.assumptions(trial)),
        naive=_naive(fit) if is_models_effect else None,
        checks=tuple(cheap_checks(fit)) if is_models_effect else (),
        n_dropped=trial.n_dropped,
        is_assured=trial.allocation is not None,
        remarks=(*window, *model.remarks(trial)),
        unlisted=model.unlisted,
        is_local=is_local,
        within_band=_within_band(fit) if is_models_effect else None,
        flow=flow_of(trial),
    )


def _describe_batch(fits: Fitted) -> SummaryText:
    """Return what is common to a batch. The words and the checks would differ from fit to fit."""
    return SummaryText(
        model=type(fits.model).__name__,
        patients="",
        meaning="",
        assumptions=(),
        naive=None,
        checks=(),
        n_dropped=fits.trial.n_dropped,
        is_assured=fits.trial.allocation is not None,
    )


def _naive(fit: Fitted) -> tuple[str, float] | None:
    if fit.trial.allocation is None:
        return None
    require_methods(fit.model, "naive")
    return fit.model.naive(without_earlier(fit.trial))


def _within_band(fit: Fitted) -> tuple[float, float] | None:
    if fit.trial.allocation is None or not fit.trial.allocation.is_band:
        return None
    require_methods(fit.model, "within_band")
    return fit.model.within_band(fit.trial)


def _window(fit: Fitted) -> str:
    trial = fit.trial
    bandwidth = bandwidth_of(fit)
    is_inside = abs(trial.distance) < bandwidth * (1 - 1e-6)
    near = trial.frequencies * (is_inside & (trial.analysis_weights > 0))
    return (
        f"It rests on the {number(near @ ~trial.treated)} standard and "
        f"{number(near @ trial.treated)} treated patients whose {trial.source.name('x')} is within "
        f"the bandwidth, {number(bandwidth)}, of the cutoff."
    )


def is_risk(fit: Fitted) -> bool:
    """Return whether the effect is known to be a difference of two risks or survivals."""
    estimand = fit.estimand
    if not fit.is_live or fit.is_derived or estimand.is_ratio:
        return bool(fit.difference_of)
    if estimand.is_probability:
        return True
    y = fit.trial.y
    is_mean = estimand.quantity == "mean" or estimand.is_local
    return is_mean and not is_traced(y) and bool(np.isin(y, (0, 1)).all())


def rounding_of(fit: Fitted) -> Rounding:
    """Return how a report writes the effect, and other figures on its scale."""
    return Rounding(fit.se, is_risk(fit))


def fit_blocks(
    fit: Fitted, account: SummaryText, table: Table, *, with_caveat: bool = True
) -> list[Block]:
    """Lay out the summary of a fit."""
    opening = f"{account.model}: {account.patients}"
    if not fit.ok:
        return [opening, f"There is no estimate. {Status(int(fit.status)).message}"]
    if fit.is_derived:
        return [opening, "A function of the parameters, by the delta method.", table]

    doubts = [check.advice for check in account.checks if check.flagged]
    *naive, parameters = other_figures(fit, account, table)
    blocks: list[Block] = [
        opening,
        *effect_sentences(fit, account),
        *naive,
        Bullets(DOUBTS, doubts),
        parameters,
        Bullets(ASSUMPTIONS, account.assumptions),
    ]
    if account.is_assured and with_caveat:
        all_clear = "" if doubts else "None of the quick checks found a problem. "
        blocks.append(all_clear + caveat(account.is_local))
    return blocks


def other_figures(
    fit: Fitted, account: SummaryText, table: Table, show: Rounding = PLAIN
) -> list[Block]:
    """Return any naive comparison, and then the table without its unlisted parameters."""
    layout = tuple((name, shape) for name, shape in fit.layout if name not in account.unlisted)
    listed = flat_names(layout)
    table = table._replace(rows=[row for row in table.rows if row[0] in listed])
    table = show.table(table, ("effect", "complier_effect", *fit.probabilities))
    if not account.naive:
        return [table]

    compared, value = account.naive
    contrast = (
        f"For contrast, {compared} between the arms is {show.amount(value)}. "
        "That naive figure ignores how patients were allocated, and does not estimate the effect."
    )
    return [contrast, table]


def effect_sentences(fit: Fitted, account: SummaryText, show: Rounding = PLAIN) -> list[str]:
    """Say what the effect is estimated to be, and what a reader should know of that."""
    sentences = [_effect_sentence(fit, account.meaning, show)]
    if fit.extrapolation_sd:
        sentences.append(
            f"That standard error has two parts: {show(fit.sampling_se)} for chance, and "
            f"{show(fit.extrapolation_sd)} for what the data cannot settle about the standard "
            "treatment beyond the cutoff. They add in quadrature, and more patients do little "
            "for the second."
        )
    if "complier_effect" in fit.names:
        sentences.append(
            "Among those who take what they are allocated, the effect of the treatment itself is "
            f"{with_interval(fit, 'complier_effect', show)}, if the allocation acts only "
            "through it."
        )
    if account.within_band:
        value, se = account.within_band
        low, high = Estimate(value=value, se=se, scale=fit.estimate().scale).conf_int(shown_level())
        sentences.append(
            f"Within the band alone, the randomised answer, which needs no model, is "
            f"{show.interval(value, low, high)}."
        )
    return [*sentences, *account.remarks]


def _effect_sentence(fit: Fitted, meaning: str, show: Rounding) -> str:
    low, high = fit.conf_int(shown_level())
    if np.isnan(fit.se):
        error = (
            f"no treated patient had an event, so this is a one-sided {one_sided_percent()} limit"
        )
    elif show.se is not None:  # A report, whose methods say how the error was estimated.
        error = f"standard error {show(fit.se)}"
    else:
        kind = "total" if fit.extrapolation_sd else fit.variance
        error = f"{kind} standard error {show(fit.se)}"
    return (
        f"{meaning[0].upper()}{meaning[1:]} is estimated at {show.amount(fit.effect)} "
        f"({percent()} interval {show(low)} to {show(high)}; {error}; {p_text(fit.p_value)})."
    )
