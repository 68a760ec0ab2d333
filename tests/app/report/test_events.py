import numpy as np
import pytest
from matplotlib.figure import Figure
from statsmodels.duration.survfunc import SurvfuncRight

import jaxtrials as jt
from jaxtrials.app.report.outcomes import by_arm
from jaxtrials.engine.display import Rounding
from jaxtrials.engine.fit import quiet_fit

RNG = np.random.default_rng(0)
TIME, COUNT = RNG.integers(1, 30, 80), RNG.integers(0, 3, 80)
EVENT, NEW = RNG.random((2, 80)) < 0.5
TRIAL = jt.Trial(y=TIME, event=EVENT, treated=NEW, weights=COUNT)
TIMES, EVENTS = (np.repeat(values[NEW], COUNT[NEW]) for values in (TIME, EVENT))


class Timed(jt.Model):
    """The plots and tables here read only the trial and the horizon."""

    horizon: float = 12.0

    def start(self, data):
        return {"effect": 0.0}

    def equations(self, params, data):
        return [data.y - params["effect"]]


@pytest.fixture(scope="module")
def fit():
    return quiet_fit(Timed(), TRIAL)


def test_the_curves_and_the_numbers_at_risk_are_statsmodels(fit):
    ax, theirs = jt.plots.kaplan_meier(fit, ax=Figure().subplots()), SurvfuncRight(TIMES, EVENTS)
    drawn = dict(ax.lines[1].get_xydata())
    np.testing.assert_allclose([drawn[time] for time in theirs.surv_times], theirs.surv_prob)
    at_risk = [int(text.get_text()) for text in ax.texts[-len(ax.get_xticks()) :]]
    assert at_risk == [np.sum(time <= TIMES) for time in ax.get_xticks()]
    with pytest.raises(jt.InputError, match="event="):
        jt.plots.kaplan_meier(quiet_fit(Timed(), TRIAL.replace(event=None)))


def test_events_and_follow_up_count_each_row_by_its_weight(fit):
    rows = {row[0]: row[2] for row in by_arm(fit)[0].blocks[0].rows}
    assert rows["Events"] == f"{EVENTS.sum()} ({EVENTS.mean():.1%})"
    assert rows["Events by time 12"].startswith(f"{EVENTS[TIMES <= 12].sum()} (")
    median = SurvfuncRight(TIMES, ~EVENTS).quantile(0.5)
    assert rows["Median follow-up in y, by reverse Kaplan-Meier"] == f"{median:g}"


@pytest.mark.parametrize(
    ("show", "value", "text"),
    [
        (Rounding(0.0446, in_points=True), -0.1392, "-13.9 percentage points"),
        (Rounding(0.108), -0.3991, "-0.40"),
        (Rounding(0.108), -0.0004, "-0.0004"),
        (Rounding(170), 1234.56, "1235"),
        (Rounding(np.nan), 0.123456, "0.1235"),
        (Rounding(1), np.inf, "inf"),
    ],
)
def test_figures_are_rounded_by_their_standard_error(show, value, text):
    assert show.amount(value) == text
