"""Kinds of outcome: telling them apart, their rules, and wording their effects."""

from collections.abc import Iterator

import numpy as np

from jaxtrials.data import AnyArray, Source, Trial
from jaxtrials.data.rules import Rule, count_rules
from jaxtrials.engine import Check, Fitted, number
from jaxtrials.engine.description import arm_difference
from jaxtrials.regression.contrast import survival_at
from jaxtrials.regression.kaplan_meier import with_tolerance

_FEW_AT_RISK = 5


def outcome_of(trial: Trial, is_binary: bool | None = None) -> str:
    """Return "survival", "count", "binary" or "measurement". By default, binary is 0 or 1."""
    if trial.event is not None:
        return "survival"
    if trial.exposure is not None:
        return "count"
    if is_binary is None:
        is_binary = bool(np.isin(trial.y[trial.analysis_weights > 0], (0, 1)).all())
    return "binary" if is_binary else "measurement"


def are_counts(values: AnyArray) -> bool:
    """Return whether all values are whole numbers from 0 up."""
    return bool(np.all((values >= 0) & (values == values.round())))


def rate_rules(trial: Trial) -> Iterator[Rule]:
    """Yield the rules for counts in a time at risk."""
    yield from count_rules("y", trial.y)
    if trial.exposure is None:
        return

    yield Rule(
        field="y",
        broken=(trial.exposure == 0) & (trial.y > 0.5),
        problem="has events in zero exposure",
        remedy="An event needs time at risk: correct the exposure.",
    )
    treated_exposure = (trial.analysis_weights * trial.exposure * trial.treated).sum()
    yield Rule(
        field="exposure",
        broken=treated_exposure <= 0,
        problem="is zero for all treated patients",
        remedy="Check the column.",
    )


def survival_rules(trial: Trial, horizon: AnyArray) -> Iterator[Rule]:
    """Yield the rules for times that are compared at a horizon."""
    yield Rule(
        field="y",
        broken=trial.y < 0,
        problem="is negative",
        remedy="Times run from 0, the start of treatment.",
    )
    reaches_horizon = (with_tolerance(trial.y) >= horizon) & (trial.analysis_weights > 0)
    for arm, members in (("standard", trial.controls), ("new", trial.treated)):
        yield Rule(
            field="The horizon",
            broken=~(reaches_horizon & members).any() & members.any(),
            problem=f"is past the {arm} arm's follow-up",
            remedy="Choose a horizon to which both arms were followed.",
        )


def survival_checks(fit: Fitted, horizon: AnyArray) -> Iterator[Check]:
    """Count the patients who were followed to the horizon, and find a survival of 0 or 1."""
    trial = fit.trial
    followed = trial.analysed * (with_tolerance(trial.y) >= horizon)
    fewest = float(min(followed @ trial.treated, followed @ trial.controls))
    yield Check(
        name="few_at_risk",
        statistic=fewest,
        flagged=fewest < _FEW_AT_RISK,
        sentence=f"Patients followed to the horizon, in the arm with fewer: {number(fewest)}.",
        remedy="The interval is unreliable with so few. Choose an earlier horizon.",
    )

    for name in ("observed", "counterfactual"):
        survival = float(fit.params[name])
        if not 1e-12 < survival < 1 - 1e-12:
            yield Check(
                name="uniform_outcome",
                statistic=survival,
                flagged=True,
                sentence=(
                    f"The {name} survival at the horizon is {survival:.0f}, so the standard error "
                    "leaves out that arm's uncertainty."
                ),
                remedy="Choose a horizon by which each arm has both events and survivors.",
                urgent=True,
            )


def crude_difference(trial: Trial) -> tuple[str, float]:
    """Return the name and the value of the naive comparison of means, or of risks."""
    is_risk = np.isin(trial.y[trial.analysed > 0], (0, 1)).all()
    quantity = "the risk of" if is_risk else "mean"
    return f"the difference in {quantity} {trial.source.name('y')}", arm_difference(trial, trial.y)


def crude_change(trial: Trial) -> tuple[str, float]:
    """Return the name and the value of the naive comparison of changes."""
    return "the difference in mean change from baseline", arm_difference(trial, trial.y - trial.x)


def crude_rate_ratio(trial: Trial) -> tuple[str, float]:
    """Return the name and the value of the naive comparison of counts."""
    exposure = np.ones_like(trial.y) if trial.exposure is None else trial.exposure
    arms = trial.analysis_weights * np.stack([trial.treated, trial.controls])
    new, standard = (arms @ trial.y) / (arms @ exposure)
    return "the crude rate ratio", float(new / standard)


def crude_survival_gain(trial: Trial, horizon: AnyArray) -> tuple[str, float]:
    """Return the name and the value of the naive comparison of times."""
    new = survival_at(trial, trial.analysis_weights * trial.treated, horizon)[0]
    standard = survival_at(trial, trial.analysis_weights * trial.controls, horizon)[0]
    return "the difference in Kaplan-Meier survival", new - standard


def effect_in_words(estimand: str, source: Source, horizon: AnyArray = None) -> str:
    """Say what the effect on a rate, a risk, survival or a mean is."""
    y = source.name("y")
    if estimand == "survival":
        return f"the gain in survival to time {number(horizon)}, among the treated,"
    if estimand == "rate":
        return f"the rate ratio of {y}, new to standard among the treated,"
    if estimand == "risk":
        return f"the difference in the risk of {y}, among the treated,"
    return f"the new treatment's effect on mean {y}, among the treated,"
