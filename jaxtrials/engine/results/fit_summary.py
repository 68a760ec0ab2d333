"""Putting a fit into words, or listing the batch of fits that `vmap` returns."""

from collections.abc import Iterable
from typing import Any, ClassVar

import numpy as np

from jaxtrials.data.arrays import AnyArray, is_traced
from jaxtrials.data.errors import listing
from jaxtrials.data.flow import Step, flow_of
from jaxtrials.data.labels import spelled
from jaxtrials.data.source import Source
from jaxtrials.data.trial import Trial, without_earlier
from jaxtrials.engine.check import Check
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
from jaxtrials.engine.equations import flat_names
from jaxtrials.engine.estimate import Estimate
from jaxtrials.engine.fitted import Fitted
from jaxtrials.engine.records import Record
from jaxtrials.engine.requirements import unvouched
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
ASSUMPTIONS, DOUBTS = "The model assumes", "Reasons for doubt"
DATA_FLAGS = {"reading", "missing_code", "repeated_id", "censoring_code"}
DATA_FLAGS |= {"kind_missing", "unweighted_loss"}
_ROWS_SHOWN = 20


def caveat(is_local: bool) -> str:
    """Return what no check can settle about an effect at the cutoff, or among all the treated."""
    return LOCAL_CAVEAT if is_local else CAVEAT


class SummaryText(Record):
    """All that a summary says beyond the numbers, in a form that outlives the model and data."""

    kind: ClassVar[str] = "account"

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
    """Gather the words for a concrete fit."""
    model, trial = fit.model, fit.trial
    if not fit.is_single():  # The words and the checks would differ from fit to fit.
        is_assured = trial.allocation is not None
        return SummaryText(type(model).__name__, "", "", (), None, (), trial.n_dropped, is_assured)
    patients = describe_patients(trial)
    if doubt := unvouched(model, trial):
        patients += f" Not checked: {doubt}."
    is_assured = trial.allocation is not None
    is_band = is_assured and trial.allocation.is_band
    examined = bool(fit.ok) and not fit.is_derived
    return SummaryText(
        model=type(model).__name__,
        patients=patients,
        meaning=model.meaning(trial),
        assumptions=tuple(model.assumptions(trial)),
        naive=model.naive(without_earlier(trial)) if examined and is_assured else None,
        checks=tuple(cheap_checks(fit)) if examined else (),
        n_dropped=trial.n_dropped,
        is_assured=is_assured,
        remarks=(*([_window(fit)] if examined and model.is_local else []), *model.remarks(trial)),
        unlisted=model.unlisted,
        is_local=model.is_local,
        within_band=model.within_band(trial) if examined and is_band else None,
        flow=flow_of(trial),
    )


def is_risk(fit: Fitted) -> bool:
    """Return whether the effect is known to be a difference of two risks or survivals."""
    if fit.inputs is None or fit.is_derived or "effect" in fit.ratios:
        return bool(fit.difference_of)
    estimand, y = fit.model.estimand(fit.trial), fit.trial.y
    is_mean = (estimand == "mean" or fit.model.is_local) and not is_traced(y)
    return estimand in ("risk", "survival") or (is_mean and bool(np.isin(y, (0, 1)).all()))


def rounding_of(fit: Fitted) -> Rounding:
    """Return how a report writes the effect, and other figures on its scale."""
    return Rounding(fit.se, is_risk(fit))


def _window(fit: Fitted) -> str:
    trial, width = fit.trial, bandwidth_of(fit)
    inside = abs(trial.x - trial.allocation.cutoff) < width * (1 - 1e-6)
    near = trial.frequencies * (inside & (trial.analysis_weights > 0))
    return (
        f"It rests on the {number(near @ ~trial.treated)} standard and "
        f"{number(near @ trial.treated)} treated patients whose {trial.source.name('x')} is within "
        f"the bandwidth, {number(width)}, of the cutoff."
    )


def describe_patients(trial: Trial) -> str:
    """Say who is in each arm, and who was left out."""
    source = trial.source
    has_labels = "treated" in dict(source.columns)
    standard, new = (
        f" ({spelled(label, code=True)})" if has_labels and label != role else ""
        for label, role in zip(source.arms, ("standard", "new"), strict=True)
    )
    rule = trial.allocation and f", given where {trial.allocation.describe(source.name('x'))}"
    return (
        f"{number(trial.n_standard)} patients had the standard treatment{standard} and "
        f"{number(trial.n_new)} the new one{new}{rule or ''}.{describe_left_out(source)}"
    ) + _describe_departures(trial)


def _describe_departures(trial: Trial) -> str:
    """Return sentences on lost outcomes, sampling and other treatments, each after a space."""
    text, (standard, new) = "", trial.n_lost
    if standard + new:
        shares = standard / (standard + trial.n_standard), new / (new + trial.n_new)
        how = "" if trial.seen is None else ", and the rest are weighted to stand for them"
        text += (
            f" The outcome is missing for {number(standard)} standard ({shares[0]:.0%}) and "
            f"{number(new)} treated patients ({shares[1]:.0%}){how}."
        )
    if trial.earlier is not None:
        text += f" An earlier cohort of {number(trial.n_earlier)} had the standard treatment."
    if trial.hold_arms:
        text += " The arms are held as given, whatever the rule says of the present x."
    if trial.sampling_weights is not None:
        text += " Patients have sampling weights."
    if trial.received is not None:
        crossed = trial.analysed * (trial.received != trial.treated)
        text += (
            f" Those are the arms as allocated: {number(crossed @ trial.controls)} standard and "
            f"{number(crossed @ trial.treated)} treated patients took the other treatment. The "
            "effect is that of the allocation, and not of taking the treatment."
        )
    return text


def describe_left_out(source: Source) -> str:
    """Return sentences on what was left out and how the data were read, each after a space."""
    text = ""
    if source.n_dropped:
        gaps = listing((f"{count} in {column}" for column, count in source.missing), 10)
        rows = "1 row was" if source.n_dropped == 1 else f"{source.n_dropped} rows were"
        text += f" {rows} dropped for missing values ({gaps})."
    if source.n_other_arms:
        text += f" Rows of other arms were left out: {source.n_other_arms}."
    return " ".join([text, *source.notes])


def fit_blocks(
    fit: Fitted, account: SummaryText, table: Table, *, with_caveat: bool = True
) -> list[Block]:
    """Lay out the summary of a fit."""
    opening = f"{account.model}: {account.patients}"
    if not fit.ok:
        return [opening, f"There is no estimate. {Status(int(fit.status)).message}"]
    if fit.is_derived:
        return [opening, "A function of the parameters, by the delta method.", table]
    flags = [check.advice for check in account.checks if check.flagged]
    *naive, listed = other_figures(fit, account, table)
    blocks = [opening, *effect_sentences(fit, account), *naive, Bullets(DOUBTS, flags), listed]
    blocks.append(Bullets(ASSUMPTIONS, account.assumptions))
    if account.is_assured and with_caveat:
        passed = "" if flags else "None of the quick checks found a problem. "
        blocks.append(passed + caveat(account.is_local))
    return blocks


def other_figures(
    fit: Fitted, account: SummaryText, table: Table, show: Rounding = PLAIN
) -> list[Block]:
    """Return any naive comparison, and then the table without its unlisted parameters."""
    shown = flat_names(tuple(each for each in fit.layout if each[0] not in account.unlisted))
    listed = table._replace(rows=[row for row in table.rows if row[0] in shown])
    listed = show.table(listed, ("effect", "complier_effect", *fit.probabilities))
    if not account.naive:
        return [listed]
    return [
        f"For contrast, {account.naive[0]} between the arms is {show.amount(account.naive[1])}. "
        "That naive figure ignores how patients were allocated, and does not estimate the effect.",
        listed,
    ]


def effect_sentences(fit: Fitted, account: SummaryText, show: Rounding = PLAIN) -> list[str]:
    """Say what the effect is estimated to be, and what a reader should know of that."""
    blocks = [_effect_sentence(fit, account.meaning, show)]
    if fit.extrapolation_sd:
        blocks.append(
            f"That standard error has two parts: {show(fit.sampling_se)} for chance, and "
            f"{show(fit.extrapolation_sd)} for what the data cannot settle about the standard "
            "treatment beyond the cutoff. They add in quadrature, and more patients do little "
            "for the second."
        )
    if "complier_effect" in fit.names:
        blocks.append(
            "Among those who take what they are allocated, the effect of the treatment itself is "
            f"{with_interval(fit, 'complier_effect', show)}, if the allocation acts only "
            "through it."
        )
    if account.within_band:
        inside = Estimate(*account.within_band, scale=fit.estimate().scale)
        blocks.append(
            f"Within the band alone, the randomised answer, which needs no model, is "
            f"{show.interval(inside.value, *inside.conf_int())}."
        )
    return [*blocks, *account.remarks]


def _effect_sentence(fit: Fitted, meaning: str, show: Rounding) -> str:
    low, high = fit.conf_int()
    if np.isnan(fit.se):
        error = "no treated patient had an event, so this is a one-sided 97.5% limit"
    else:
        kind = "total" if fit.extrapolation_sd else fit.variance
        error = f"{kind} standard error {show(fit.se)}"
    return (
        f"{meaning[0].upper()}{meaning[1:]} is estimated at {show.amount(fit.effect)} "
        f"(95% interval {show(low)} to {show(high)}; {error}; {p_text(fit.p_value)})."
    )


def status_names(status: AnyArray) -> Any:
    """Return the name of a status, or nested lists of the names of a batch's."""
    codes = np.asarray(status)
    return [*map(status_names, codes)] if codes.ndim else Status(int(codes)).name


def batch_table(fits: Fitted, figures: dict[str, AnyArray], title: str) -> Table:
    """Return a row for each fit: its place, its status and these figures, one column an entry."""
    shape = fits.batch_shape
    places = ["fit"] if len(shape) == 1 else [f"fit_{axis}" for axis in range(len(shape))]
    columns = dict(zip(places, np.indices(shape), strict=True))
    columns["status"] = np.array(status_names(fits.status), object)
    for name, values in {**figures, "n_standard": fits.n_standard, "n_new": fits.n_new}.items():
        for index in np.ndindex(np.shape(values)[len(shape) :]):
            columns[name + (str(list(index)) if index else "")] = np.asarray(values)[..., *index]
    rows = zip(*(values.ravel().tolist() for values in columns.values()), strict=True)
    return Table(tuple(columns), list(rows), title)


def batch_blocks(fits: Fitted, model: str, table: Table, kind: str) -> list[Block]:
    """Lay out the summary of a batch of this `kind` of result."""
    codes, counts = np.unique(np.asarray(fits.status), return_counts=True)
    size = " by ".join(map(str, fits.batch_shape))
    blocks: list[Block] = [f"{model}: a batch of {size} {kind}."]
    if fits.is_derived:
        blocks.append("The effect here is a function of the parameters.")
    for code, count in zip(map(Status, codes.tolist()), counts, strict=True):
        if code != Status.OK:
            blocks.append(f"No estimate for {count} of them ({code.name}). {code.message}")
    blocks.append(table._replace(rows=table.rows[:_ROWS_SHOWN]))
    if len(table.rows) > _ROWS_SHOWN:
        blocks.append(f"These are the first {_ROWS_SHOWN}; to_frame() has them all.")
    return [*blocks, "No checks are run on a batch. Fit one trial concretely to see them."]


def data_doubts(fits: Iterable[Any]) -> list[Check]:
    """Return what was doubted in reading the data of several fits, once each."""
    checks = (check for fit in fits for check in fit.account.checks)
    return list({c.advice: c for c in checks if c.name in DATA_FLAGS and c.flagged}.values())
