"""What Smooth asks of a trial."""

from collections.abc import Iterator

from jaxtrials.assured.parts.outcomes import rate_rules, survival_rules
from jaxtrials.data import AnyArray, InputError, Trial
from jaxtrials.data.rules import Rule, binary_rules, count_up_to_three
from jaxtrials.regression.kaplan_meier import with_tolerance


def require_matching_times(trial: Trial, outcome: str, horizon: AnyArray) -> None:
    """Raise an `InputError` unless survival, an event column and a horizon come together."""
    is_survival = outcome == "survival"
    has_events = trial.event is not None
    if is_survival != has_events:
        raise InputError(
            f"The outcome is {outcome}, and there is {'an' if has_events else 'no'} event column. "
            "Censored times need event= (--event), and nothing else takes it."
        )
    if is_survival and horizon is None:
        raise InputError("Censored times need horizon= (--horizon), the time of comparison.")
    if not is_survival and horizon is not None:
        raise InputError("A horizon needs censored times. Give event= (--event), or no horizon.")


def design_rules(trial: Trial) -> Iterator[Rule]:
    """Yield the rules for x, and for any earlier cohort."""
    present = trial.analysis_weights > 0
    standard = present & trial.controls
    yield Rule(
        field="x",
        broken=(count_up_to_three(trial.x, standard) < 3) & standard.any(),
        problem="has under 3 distinct standard values",
        remedy="A curve needs more. Move the cutoff, or record x more finely.",
    )
    if trial.earlier is not None:
        yield Rule(
            field="earlier",
            broken=~(present & trial.earlier).any(),
            problem="marks no patient",
            remedy="Leave it out.",
        )


def not_binary_rule(trial: Trial) -> Rule:
    """Return the rule for a y that was inferred to be a measurement, as a traced one always is."""
    return Rule(
        field="y",
        broken=count_up_to_three(trial.y, trial.analysis_weights > 0) == 2,
        problem="has two values",
        remedy='Where y is traced, say which it is: outcome="binary", or another.',
    )


def outcome_rules(trial: Trial, outcome: str | None, horizon: AnyArray) -> Iterator[Rule]:
    """Yield the rules for this kind of outcome."""
    if outcome == "measurement":
        yield Rule(
            field="y",
            broken=count_up_to_three(trial.y, trial.analysis_weights > 0) == 1,
            problem="is the same for every patient",
            remedy="Check the column.",
        )
    elif outcome == "survival":
        yield from survival_rules(trial, horizon)
        yield from _events_in_each_arm(trial)
        yield _event_before_horizon(trial, horizon)
    elif outcome == "count":
        yield from rate_rules(trial)
        yield from _events_in_each_arm(trial)
    else:
        yield from binary_rules("y", trial.y)
        yield from _events_in_each_arm(trial)


def _events_in_each_arm(trial: Trial) -> Iterator[Rule]:
    field = "y" if trial.event is None else "event"
    had_event = (trial.analysis_weights > 0) & (getattr(trial, field) > 0.5)
    for arm, members in (("standard", trial.controls), ("new", trial.treated)):
        yield Rule(
            field=field,
            broken=~(members & had_event).any() & members.any(),
            problem=f"has no events in the {arm} arm",
            remedy="Check the coding of the outcome. With none, no curve can be fitted.",
        )


def _event_before_horizon(trial: Trial, horizon: AnyArray) -> Rule:
    had_event = (trial.analysis_weights > 0) & (trial.event > 0.5)
    in_time = had_event & trial.controls & (trial.y <= with_tolerance(horizon))
    return Rule(
        field="The horizon",
        broken=~in_time.any() & trial.controls.any(),
        problem="comes before the standard arm's first event",
        remedy="Choose a later one.",
    )
