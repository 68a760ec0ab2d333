"""The sentences that say who was in each arm of a trial, and who was left out."""

from collections.abc import Iterator

from jaxtrials.data import Trial
from jaxtrials.data.labels import spelled
from jaxtrials.engine.display import number


def describe_patients(trial: Trial) -> str:
    """Say who is in each arm, who was left out, and what else is unusual about the trial."""
    standard_label, new_label = trial.source.arms
    standard = _label_in_brackets(trial, standard_label, "standard")
    new = _label_in_brackets(trial, new_label, "new")
    rule = ""
    if trial.allocation is not None:
        rule = f", given where {trial.allocation.describe(trial.source.name('x'))}"

    arms = (
        f"{number(trial.n_standard)} patients had the standard treatment{standard} and "
        f"{number(trial.n_new)} the new one{new}{rule}.{trial.source.describe_left_out()}"
    )
    return " ".join([arms, *_departures(trial)])


def _label_in_brackets(trial: Trial, label: str, role: str) -> str:
    """Return the file's own name for an arm, where it has one that adds anything."""
    has_labels = "treated" in dict(trial.source.columns)
    return f" ({spelled(label, code=True)})" if has_labels and label != role else ""


def _departures(trial: Trial) -> Iterator[str]:
    """Yield sentences on lost outcomes, an earlier cohort, sampling and other treatments."""
    if sum(trial.n_lost):
        yield _losses(trial)
    if trial.earlier is not None:
        yield f"An earlier cohort of {number(trial.n_earlier)} had the standard treatment."
    if trial.hold_arms:
        yield "The arms are held as given, whatever the rule says of the present x."
    if trial.sampling_weights is not None:
        yield "Patients have sampling weights."
    if trial.received is not None:
        crossed = trial.analysed * (trial.received != trial.treated)
        yield (
            f"Those are the arms as allocated: {number(crossed @ trial.controls)} standard and "
            f"{number(crossed @ trial.treated)} treated patients took the other treatment. The "
            "effect is that of the allocation, and not of taking the treatment."
        )


def _losses(trial: Trial) -> str:
    standard, new = trial.n_lost
    share_of_standard = standard / (standard + trial.n_standard)
    share_of_new = new / (new + trial.n_new)
    handling = "" if trial.seen is None else ", and the rest are weighted to stand for them"
    return (
        f"The outcome is missing for {number(standard)} standard ({share_of_standard:.0%}) and "
        f"{number(new)} treated patients ({share_of_new:.0%}){handling}."
    )
