"""What was seen in each arm: its outcomes, or its events and follow-up."""

from collections.abc import Iterator

import numpy as np

from jaxtrials.app.report import pictures
from jaxtrials.app.report.layout import Part
from jaxtrials.data.arrays import AnyArray
from jaxtrials.data.trial import Trial
from jaxtrials.engine.display import Numeral, Rounding, Table, number
from jaxtrials.engine.results.fit import Fit
from jaxtrials.plots.curves import steps_of_survival
from jaxtrials.regression.kaplan_meier import with_tolerance


def by_arm(fit: Fit) -> list[Part]:
    """Return a table with a column for each arm, and for censored times their curves."""
    trial, horizon = fit.trial, fit.model.compared_at
    counts = trial.analysed
    standard, new = (
        dict(_figures(trial, counts * arm, horizon)) for arm in (trial.controls, trial.treated)
    )
    rows = [(name, Numeral(standard[name]), Numeral(new[name])) for name in standard]
    notes = [] if trial.shares is None else ["The table has no weights for sampling or for loss."]
    drawn = [] if trial.event is None else [pictures.of_times(fit)]
    return [Part([Table(("", "standard", "new"), rows), *notes], drawn)]


def _figures(trial: Trial, counts: AnyArray, horizon: AnyArray) -> Iterator[tuple[str, str]]:
    y, name, size = trial.y, trial.source.name("y"), counts.sum()

    def share(had: AnyArray) -> str:
        return f"{counts @ had:.10g} ({counts @ had / size:.1%})"

    yield "Patients analysed", f"{size:.10g}"
    if trial.event is not None:
        yield "Events", share(trial.event)
        if horizon is not None:
            in_time = trial.event * (y <= with_tolerance(horizon))
            yield f"Events by time {number(horizon)}", share(in_time)
            yield (
                "Censored before that time",
                share((1 - trial.event) * (with_tolerance(y) < horizon)),
            )
        times, followed = steps_of_survival(y, 1 - trial.event, counts)
        half = times[followed <= 0.5 + 1e-12]
        median = number(half[0]) if len(half) else "not reached"
        yield f"Median follow-up in {name}, by reverse Kaplan-Meier", median
        yield f"Total follow-up in {name}", number(counts @ y)
    elif trial.exposure is not None:
        yield f"Events ({name})", f"{counts @ y:.10g}"
        yield f"Time at risk ({trial.source.name('exposure')})", number(counts @ trial.exposure)
        yield "Events for each unit of that time", f"{counts @ y / (counts @ trial.exposure):.3g}"
    elif np.isin(y, (0, 1)).all():
        yield f"Events ({name})", share(y)
    else:
        mean = counts @ y / size
        sd = np.sqrt(counts @ (y - mean) ** 2 / (size - 1))
        show = Rounding(y.std() / 2)
        yield f"{name}, as mean (sd)", f"{show(mean)} ({show(sd)})"
