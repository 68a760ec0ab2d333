"""The table of what was observed in each arm, before any model."""

from collections.abc import Iterator

import numpy as np

from jaxtrials import Fit, Trial
from jaxtrials.app.report import pictures
from jaxtrials.app.report.layout import Part
from jaxtrials.data import AnyArray
from jaxtrials.data.patients import Patients
from jaxtrials.engine.display import Block, Numeral, Rounding, Table, number
from jaxtrials.plots.curves import steps_of_survival
from jaxtrials.regression.kaplan_meier import with_tolerance

_Cell = tuple[str, str]  # A row's name, and one arm's figure in that row.


def by_arm(fit: Fit) -> list[Part]:
    """Return a table of what was seen in each arm, and for censored times their curves."""
    trial = fit.trial
    horizon = fit.estimand.horizon
    standard = dict(_column(trial, trial.analysed * trial.controls, horizon))
    new = dict(_column(trial, trial.analysed * trial.treated, horizon))
    rows = [(name, Numeral(standard[name]), Numeral(new[name])) for name in standard]

    blocks: list[Block] = [Table(columns=("", "standard", "new"), rows=rows)]
    if trial.shares is not None:
        blocks.append("Means, percentages and rates have the analysis's weights. Counts do not.")
    curves = [] if trial.event is None else [pictures.of_times(fit)]
    return [Part(blocks=blocks, pictures=curves)]


def _column(trial: Trial, counts: AnyArray, horizon: AnyArray) -> Iterator[_Cell]:
    """Yield one arm's figures. `counts` is how many of its patients each row stands for."""
    n_patients = Patients.of(trial).in_each_row(counts > 0).sum()
    yield "Patients analysed", f"{n_patients:.10g}"
    if trial.source.rows_are_visits:
        yield "Observations", f"{counts.sum():.10g}"
    if trial.event is not None:
        yield from _censored_times(trial, counts, horizon)
    elif trial.exposure is not None:
        yield from _rates(trial, counts)
    elif np.isin(trial.y, (0, 1)).all():
        yield f"Events ({trial.source.name('y')})", _count_and_percent(trial, counts, trial.y)
    else:
        yield (
            f"{trial.source.name('y')}, as mean (sd)",
            _mean_and_sd(trial, counts),
        )


def _censored_times(trial: Trial, counts: AnyArray, horizon: AnyArray) -> Iterator[_Cell]:
    time, event = trial.y, trial.event
    censored = 1 - event
    yield "Events", _count_and_percent(trial, counts, event)

    if horizon is not None:
        event_in_time = event * (time <= with_tolerance(horizon))
        censored_early = censored * (with_tolerance(time) < horizon)
        yield f"Events by time {number(horizon)}", _count_and_percent(trial, counts, event_in_time)
        yield "Censored before that time", _count_and_percent(trial, counts, censored_early)

    times, still_followed = steps_of_survival(time, censored, counts)
    past_median = times[still_followed <= 0.5 + 1e-12]
    median = number(past_median[0]) if len(past_median) else "not reached"
    name = trial.source.name("y")
    yield f"Median follow-up in {name}, by reverse Kaplan-Meier", median
    yield f"Total follow-up in {name}", number(counts @ time)


def _rates(trial: Trial, counts: AnyArray) -> Iterator[_Cell]:
    events = counts @ trial.y
    time_at_risk = counts @ trial.exposure
    yield f"Events ({trial.source.name('y')})", f"{events:.10g}"
    yield f"Time at risk ({trial.source.name('exposure')})", number(time_at_risk)
    weights = _weights(trial, counts)
    rate = (weights @ trial.y) / (weights @ trial.exposure)
    yield "Events for each unit of that time", f"{rate:.3g}"


def _weights(trial: Trial, counts: AnyArray) -> AnyArray:
    """Return an arm's weights in the analysis, scaled to add up to its `counts`."""
    if trial.shares is None:
        return counts
    weights = counts * trial.shares
    return weights * counts.sum() / weights.sum()


def _count_and_percent(trial: Trial, counts: AnyArray, indicator: AnyArray) -> str:
    share = np.average(indicator, weights=_weights(trial, counts))
    return f"{counts @ indicator:.10g} ({share:.1%})"


def _mean_and_sd(trial: Trial, counts: AnyArray) -> str:
    y = trial.y
    weights = _weights(trial, counts)
    size = counts.sum()
    mean = weights @ y / size
    sd = np.sqrt(weights @ (y - mean) ** 2 / (size - 1))
    show = Rounding(se=y.std() / 2)  # From both arms, so that they are rounded alike.
    return f"{show(mean)} ({show(sd)})"
