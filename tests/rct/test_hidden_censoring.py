"""A comparison of means doubts censored times, and no ordinary outcome."""

import numpy as np
import pytest

import jaxtrials as jt
from jaxtrials.rct.hidden_censoring import censored_outcome_doubt

RNG = np.random.default_rng(0)
TIMES = RNG.exponential(20, 80)
PRESSURES = RNG.normal(140, 12, 80)
CODES = RNG.integers(2, size=80)


@pytest.mark.parametrize(
    "frame",
    [
        {"AVAL": TIMES, "CNSR": CODES, "days": TIMES},
        {"time": TIMES, "status": CODES + 1},
        {"Months": TIMES, "Status": np.where(CODES, "Dead", "Alive")},
        {"OS_MONTHS": TIMES, "OS_STATUS": CODES},
        {"pfsDays": TIMES, "pfsEvent": CODES == 1},
        {"futime": TIMES, "fustat": CODES},
        {"time_d": TIMES, "censor_d": CODES},
        {"days_to_stroke": TIMES, "stroke": CODES},
        {"follow-up (years)": TIMES, "died": CODES},
        {"y": TIMES, "event": CODES},
        {"remission": TIMES, "dead": CODES},
        {"time2": TIMES, "status2": CODES, "time1": TIMES},
        {"days": np.minimum(TIMES, 30)},
    ],
    ids=lambda frame: " ".join(frame),
)
def test_a_censored_time_is_noticed(frame):
    assert censored_outcome_doubt(frame, next(iter(frame)))


@pytest.mark.parametrize(
    "frame",
    [
        {"cd4": TIMES, "days": TIMES, "cens": CODES},
        {"sbp_week_12": PRESSURES, "dead": CODES},
        {"y": PRESSURES, "event": CODES},
        {"y": TIMES - 5, "event": CODES},
        {"crp": TIMES, "status": CODES},
        {"cost": TIMES, "dead": CODES},
        {"pain_score": TIMES, "died": CODES},
        {"age_years": PRESSURES, "dead": CODES},
        {"time": TIMES, "smoking_status": CODES, "adverse_event": CODES},
        {"time": TIMES, "status": np.where(CODES, "Married", "Single")},
        {"time": TIMES, "event": np.ones(80)},
        {"time": TIMES, "event": np.where(CODES, "Baseline", "Week 12")},
        {"time": TIMES},
        {"score": np.minimum(TIMES, 30)},
    ],
    ids=lambda frame: " ".join(frame),
)
def test_an_ordinary_outcome_is_not(frame):
    assert censored_outcome_doubt(frame, next(iter(frame))) is None


@pytest.mark.parametrize("analyse", [jt.rct.t_test, jt.rct.ancova])
def test_the_doubt_is_warned_of_and_flagged(analyse):
    frame = {"time": TIMES, "dead": CODES, "arm": np.arange(80) % 2}
    with pytest.warns(jt.JaxtrialsWarning, match="censored time, since 'dead'"):
        result = analyse(frame, outcome="time", arm="arm", standard=0)
    assert "censoring_code" in result.flags
