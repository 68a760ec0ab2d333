"""Checks of a trial's frequency weights, and of its weights for lost outcomes."""

from collections.abc import Iterator

import numpy as np

from jaxtrials.data import Trial
from jaxtrials.data.doubts import vanishing_doubt
from jaxtrials.engine.check import Check, as_checks
from jaxtrials.engine.display import number
from jaxtrials.engine.term_names import covariate_names

_MANY_PER_ROW = 4  # Patients, on average.
_MOSTLY_DISTINCT = 0.9  # A fraction of the rows.
_FAR_FROM_WHOLE = 0.05  # The weights' mean distance from a whole number.
_LEAST_CHANCE = 0.1  # Of an outcome's being observed.


def weight_checks(trial: Trial) -> Iterator[Check]:
    """Yield the checks that apply to the weights that this trial has."""
    if trial.weights is not None:
        yield from _cell_means(trial)
        yield from _fractional_weights(trial)
    if trial.chance is not None:
        yield _large_weights(trial)
    if trial.seen is not None:
        yield from _groups_wholly_lost(trial)


def _cell_means(trial: Trial) -> Iterator[Check]:
    """Flag rows that look like the means of groups, given with the groups' sizes as frequencies."""
    if trial.cluster is not None or trial.source.is_binary:
        return
    present = trial.frequencies > 0
    patients_per_row = trial.frequencies[present].mean()
    if not patients_per_row > _MANY_PER_ROW:
        return

    columns = [trial.treated, trial.current, *_baseline_columns(trial).values()]
    if trial.covariates is not None:
        columns.append(trial.covariates)
    cells = np.column_stack(columns)[present]
    n_distinct = len(np.unique(cells, axis=0))

    if n_distinct > _MOSTLY_DISTINCT * len(cells):
        yield Check(
            name="cell_means",
            statistic=float(patients_per_row),
            flagged=True,
            sentence=(
                f"A row stands for {number(patients_per_row)} patients on average, and like "
                "patients all have one outcome. If it is their mean, the standard error is far "
                "too small."
            ),
            remedy=(
                "Give each patient's outcome; or give the counts as sampling_weights= "
                "(--sampling-weights), so that the error comes from the scatter of the means."
            ),
            urgent=True,
        )


def _fractional_weights(trial: Trial) -> Iterator[Check]:
    """Flag frequencies that are not whole numbers, and so may be sampling weights."""
    counts = trial.frequencies[trial.frequencies > 0]
    distance_from_whole = abs(counts - np.maximum(counts.round(), 1)).mean()
    if distance_from_whole > _FAR_FROM_WHOLE:
        yield Check(
            name="fractional_weights",
            statistic=float(distance_from_whole),
            flagged=True,
            sentence=(
                "The weights are not whole numbers, but each row is counted as that many patients."
            ),
            remedy=(
                "If they are sampling weights the standard error is wrong: give them as "
                "sampling_weights= (--sampling-weights)."
            ),
            urgent=True,
        )


def _large_weights(trial: Trial) -> Check:
    least_chance = float(trial.chance[trial.analysed > 0].min())
    largest_weight = 1 / least_chance
    return Check(
        name="large_weights",
        statistic=largest_weight,
        flagged=least_chance < _LEAST_CHANCE,
        sentence=f"The largest weight for loss is {largest_weight:.3g}.",
        remedy="Patients like that one were nearly all lost, so few speak for many.",
        urgent=True,
    )


def _groups_wholly_lost(trial: Trial) -> Iterator[Check]:
    """Flag a kind of patient whose outcomes are all lost.

    `_large_weights` cannot show this, since nobody of that kind remains to have a large weight.
    """
    present = trial.frequencies > 0
    is_lost = ~trial.seen[present]
    arms = trial.treated[present].astype(int)
    counts = trial.frequencies[present]

    columns = [*_baseline_columns(trial).items(), *_covariate_columns(trial)]
    for name, values in columns:
        doubt = vanishing_doubt(name, values[present], is_lost, arms, counts)
        if doubt is not None:
            yield from as_checks([doubt], urgent=True)


def _baseline_columns(trial: Trial) -> dict[str, np.ndarray]:
    """Return x and the auxiliary, where the trial has them, under the user's names for them."""
    columns = {"x": trial.x, "auxiliary": trial.auxiliary}
    return {
        trial.source.name(field): values for field, values in columns.items() if values is not None
    }


def _covariate_columns(trial: Trial) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each covariate's name and values. A factor's indicator gets its level for a value."""
    for position, name in enumerate(covariate_names(trial)):
        values = trial.covariates[:, position]
        if name.level is not None:
            values = np.where(values > 0, name.level, f"anything but {name.level}").astype(object)
        yield name.subject, values
