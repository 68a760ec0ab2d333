"""The sentences that say who was in each arm of a trial, and who was left out."""

from collections.abc import Iterator

from jaxtrials.data import Trial
from jaxtrials.data.labels import spelled
from jaxtrials.data.patients import EARLIER, Arm, Patients, arms_of
from jaxtrials.engine.display import number


def describe_patients(trial: Trial) -> str:
    """Say who is in each arm, who was left out, and what else is unusual about the trial."""
    standard_label, new_label = trial.source.arms
    standard = _label_in_brackets(trial, standard_label, "standard")
    new = _label_in_brackets(trial, new_label, "new")
    rule = ""
    if trial.allocation is not None:
        rule = f", given where {trial.allocation.describe(trial.source.name('x'))}"

    in_standard, in_new = arms_of(trial)
    arms = (
        f"{number(in_standard.analysed)} patients had the standard treatment{standard} and "
        f"{number(in_new.analysed)} the new one{new}{rule}."
        f"{_visits(trial)}{trial.source.describe_left_out()}"
    )
    return " ".join([arms, *_departures(trial)])


def _label_in_brackets(trial: Trial, label: str, role: str) -> str:
    """Return the file's own name for an arm, where it has one that adds anything."""
    has_labels = "treated" in dict(trial.source.columns)
    return f" ({spelled(label, code=True)})" if has_labels and label != role else ""


def _visits(trial: Trial) -> str:
    """Return a sentence, after a space, on the rows of patients who have several."""
    if not trial.source.rows_are_visits:
        return ""
    return (
        f" Counted by {trial.source.name('cluster')}, they have {number(trial.n_standard)} and "
        f"{number(trial.n_new)} observations."
    )


def _departures(trial: Trial) -> Iterator[str]:
    """Yield sentences on lost outcomes, an earlier cohort, sampling and other treatments."""
    patients = Patients.of(trial)
    is_analysed = trial.analysed > 0
    standard, new = arms_of(trial)
    if standard.no_outcome or new.no_outcome:
        yield _losses(standard, new)
    if trial.earlier is not None:
        n_earlier = patients.count(is_analysed)[EARLIER]
        yield f"An earlier cohort of {number(n_earlier)} had the standard treatment."
    if trial.hold_arms:
        yield "The arms are held as given, whatever the rule says of the present x."
    if trial.sampling_weights is not None:
        yield "Patients have sampling weights."
    if trial.received is not None:
        crossed = patients.in_each_row(is_analysed & (trial.received != trial.treated))
        yield (
            f"Those are the arms as allocated: {number(crossed @ trial.controls)} standard and "
            f"{number(crossed @ trial.treated)} treated patients took the other treatment. The "
            "effect is that of the allocation, and not of taking the treatment."
        )


def _losses(standard: Arm, new: Arm) -> str:
    n_weighted_for = standard.weighted_for + new.weighted_for
    if not n_weighted_for:
        handling = ""
    elif n_weighted_for == standard.no_outcome + new.no_outcome:
        handling = ", and the rest are weighted to stand for them"
    else:
        handling = f", and the rest are weighted to stand for {number(n_weighted_for)} of them"
    return (
        f"The outcome is missing for {number(standard.no_outcome)} standard "
        f"({_share_lost(standard):.0%}) and {number(new.no_outcome)} treated patients "
        f"({_share_lost(new):.0%}){handling}."
    )


def _share_lost(arm: Arm) -> float:
    return arm.no_outcome / arm.allocated if arm.allocated else 0.0
