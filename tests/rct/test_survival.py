"""Two arms' censored times, against R's published figures, statsmodels and algebra."""

import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats
from statsmodels.duration.survfunc import SurvfuncRight, survdiff

import jaxtrials as jt

COLUMNS = {"outcome": "time", "arm": "arm", "standard": 0, "event": "event"}
AML = {
    "time": [
        9,
        13,
        13,
        18,
        23,
        28,
        31,
        34,
        45,
        48,
        161,
        5,
        5,
        8,
        8,
        12,
        16,
        23,
        27,
        30,
        33,
        43,
        45,
    ],
    "event": [1, 1, 0, 1, 1, 0, 1, 1, 0, 1, 0, 1, 1, 1, 1, 1, 0, 1, 1, 1, 1, 1, 1],
    "arm": [1] * 11 + [0] * 12,
}


def tied_times(seed, n=150):
    rng = np.random.default_rng(seed)
    arm = np.arange(n) % 2
    to_event = np.ceil(rng.exponential(10 + 5 * arm))
    to_censoring = rng.integers(1, 30, n)
    time = np.minimum(to_event, to_censoring)
    return pd.DataFrame({"time": time, "event": (to_event <= to_censoring) * 1, "arm": arm})


def survival(frame, horizon=10, **options):
    return jt.rct.survival(frame, horizon=horizon, **COLUMNS | options)


def test_the_leukaemia_trial_gives_what_r_prints():
    result = survival(AML, horizon=31)
    for name, printed in {
        "survival_new": (0.491, 0.1642, 0.2549, 0.946),
        "survival_standard": (0.2917, 0.1387, 0.1148, 0.741),
    }.items():
        found = (result.params[name], result.stderr[name], *result.conf_int(name=name))
        assert found == pytest.approx(printed, abs=5e-4)
    assert result.log_rank == pytest.approx((3.40, 0.0653, 7.31, 10.69), abs=5e-3)
    assert result.medians()["new"] == pytest.approx((31, 18, np.nan), nan_ok=True)
    assert result.medians()["standard"] == pytest.approx((23, 8, np.nan), nan_ok=True)
    assert result.flags == ["few_at_risk"]


@pytest.mark.parametrize("seed", range(3))
def test_tied_times_agree_with_statsmodels(seed):
    frame = tied_times(seed)
    result = survival(frame)
    at_horizon = []
    for arm, curve in enumerate([result.standard, result.new]):
        own = frame[frame.arm == arm]
        expected = SurvfuncRight(own.time, own.event)
        steps = curve.events > 0
        assert curve.survival[steps] == pytest.approx(expected.surv_prob)
        assert curve.se[steps] == pytest.approx(np.nan_to_num(expected.surv_prob_se))
        last = np.sum(expected.surv_times <= 10) - 1
        at_horizon.append((expected.surv_prob[last], expected.surv_prob_se[last]))

    (standard, se_standard), (new, se_new) = at_horizon
    normal = stats.norm(new - standard, np.hypot(se_standard, se_new))
    assert (result.effect, result.se) == pytest.approx((normal.mean(), normal.std()))
    assert result.conf_int(0.9) == pytest.approx(normal.interval(0.9))
    assert result.p_value == pytest.approx(2 * min(normal.cdf(0), normal.sf(0)))
    assert result.log_rank[:2] == pytest.approx(survdiff(frame.time, frame.event, frame.arm))
    test = result.non_inferiority(margin=0.1, better="higher")
    assert (test.p_value, test.flags) == (pytest.approx(normal.cdf(-0.1)), [])


def test_counts_codes_of_censoring_and_rounding_change_nothing():
    frame = tied_times(0)
    expected = survival(frame)
    counted = frame.value_counts().rename("n").reset_index()
    cnsr = frame.assign(cnsr=(1 - frame.event) * (1 + frame.index % 3))
    rounded = frame.assign(time=frame.time * (1 + 1e-12 * (frame.index % 3 - 1)))
    for result in (
        survival(counted, weights="n"),
        survival(cnsr, event=None, censored="cnsr"),
        survival(rounded),
    ):
        assert (result.n_standard, result.n_new) == (75, 75)
        found = (result.effect, result.se, *result.log_rank)
        assert found == pytest.approx((expected.effect, expected.se, *expected.log_rank))


@pytest.mark.parametrize(("standard", "new"), [(6, 0), (0, 0), (20, 7)])
def test_an_arm_with_one_outcome_has_the_interval_of_two_proportions(standard, new):
    event = np.r_[np.arange(20) < standard, np.arange(20) < new]
    frame = {"time": np.where(event, 10, 12), "event": np.ones(40), "arm": np.arange(40) // 20}
    result = survival(frame)
    table = jt.rct.proportions_from_counts(standard=(20 - standard, 20), new=(20 - new, 20))
    assert result.conf_int() == pytest.approx(table.conf_int())
    assert np.isnan(result.p_value)
    assert "uniform_outcome" in result.flags
    assert jt.from_json(result.to_json()).summary() == result.summary()
    margin = {"margin": 0.1, "better": "higher"}
    expected = table.non_inferiority(**margin).p_value
    assert result.non_inferiority(**margin).p_value == pytest.approx(expected)


def test_a_median_on_a_step_of_a_half_is_its_middle():
    frame = {"time": [1, 2, 4, 8] * 2, "event": [1] * 6 + [0] * 2, "arm": [0] * 4 + [1] * 4}
    medians = survival(frame, horizon=3).medians()
    assert (medians["standard"].time, medians["new"].time) == (3, 2)


def test_rows_without_a_time_or_an_event_are_counted_and_the_result_is_stored():
    frame = tied_times(0).astype(float)
    frame.loc[0, "time"] = frame.loc[1, "event"] = np.nan
    result = survival(frame)
    assert (result.n_standard, result.n_new, result.n_dropped) == (74, 74, 2)
    assert [step["step"] for step in result.flow].count("lost") == 2
    for copy in (jt.from_json(result.to_json()), pickle.loads(pickle.dumps(result))):
        assert copy.to_dict() == result.to_dict()


def test_lower_is_better_is_doubted():
    with pytest.warns(jt.JaxtrialsWarning, match="free of the event"):
        test = survival(tied_times(0)).non_inferiority(margin=0.1, better="lower")
    assert test.flags == ["margin_side"]


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"horizon": 46}, "past the standard arm's follow-up, which ends at 45"),
        ({}, {"horizon": None}, "need horizon"),
        ({}, {"horizon": 0}, "horizon"),
        ({}, {"event": None}, "who had the event"),
        ({}, {"censored": "event"}, "not both"),
        ({}, {"event": "arm"}, "a column each"),
        ({}, {"cluster": "arm"}, "takes no cluster"),
        ({}, {"incomplete": "weight"}, "takes no incomplete"),
        ({"event": 0}, {}, "no patient had the event"),
        ({"event": 2}, {}, "not 0 or 1"),
        ({"time": -1}, {}, "negative"),
        ({"n": 1.5}, {"weights": "n"}, "not a whole number"),
    ],
)
def test_what_cannot_be_done_is_refused(changes, options, message):
    with pytest.raises(jt.InputError, match=message):
        survival(pd.DataFrame(AML).assign(**changes), **options)


def test_the_plot_has_the_curves_and_those_at_risk():
    result = jt.from_json(survival(AML).to_json())
    ax = jt.plots.kaplan_meier(result, ax=Figure().subplots())
    lines = {line.get_label(): line for line in ax.lines}
    assert lines["new (1)"].get_ydata()[1:] == pytest.approx(result.new.survival)
    at_risk = [str(sum(time >= tick for time in AML["time"][:11])) for tick in ax.get_xticks()]
    assert [text.get_text() for text in ax.texts][-len(at_risk) :] == at_risk
