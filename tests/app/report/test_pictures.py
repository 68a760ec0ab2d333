"""Which plots a report has."""

import numpy as np
import pytest

import jaxtrials as jt
from jaxtrials.app.report import pictures

X = np.linspace(-2, 2, 120)
MONTH = np.arange(120) % 30 + 1
TRIAL = jt.Trial(X, np.minimum(MONTH, 24), jt.above(0.5), event=MONTH <= 24)
pytestmark = pytest.mark.filterwarnings("ignore::jaxtrials.JaxtrialsWarning")


class WithoutCurve(jt.DiscreteCox):
    def curve(self, fit, replicate):
        return None


class RefusingCurve(jt.DiscreteCox):
    def curve(self, fit, replicate):
        raise jt.InputError("There are too many times.")


@pytest.fixture(autouse=True)
def small_pictures(monkeypatch):
    monkeypatch.setattr(pictures, "_DOTS_PER_INCH", 20)


@pytest.mark.parametrize(("kind", "count"), [(jt.DiscreteCox, 3), (WithoutCurve, 1)])
def test_survival_is_drawn_over_time_where_the_fit_has_a_curve(kind, count):
    drawn = pictures.of_fit(jt.fit(kind(horizon=12), TRIAL))
    assert len(drawn) == count
    assert all(picture.png for picture in drawn)


def test_a_curve_that_is_refused_is_explained():
    fit = jt.fit(RefusingCurve(horizon=12), TRIAL)
    with pytest.warns(jt.JaxtrialsWarning, match="could not be drawn"):
        cutoff, survival, gain = pictures.of_fit(fit)
    assert cutoff.png
    assert survival == ("The survival plot could not be drawn. There are too many times.", None)
    assert gain.png is None
