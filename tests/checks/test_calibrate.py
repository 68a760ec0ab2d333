import numpy as np
import pytest

import jaxtrials as jt
from tests.catalogue import N

RULE = jt.above(0)


def earlier(seed, jump=0.0, curve=0.0, cohort=False):
    """A simulated trial whose standard curve bends by `curve`, and leaps by `jump` at 0."""
    x, noise = np.random.default_rng(seed).normal(size=(2, N))
    treated = np.zeros(N) if cohort else np.arange(N) % 2
    y = x + curve * x**2 + jump * (x > 0) - treated + noise / 4
    return jt.Trial(x, y, treated=treated)


def frame_of(trial):
    return {"x": trial.x, "y": trial.y, "arm": 1 * trial.treated}


def test_an_allowance_recovers_the_spread_of_a_models_errors():
    jumps = np.random.default_rng(0).normal(0, 0.5, 12)
    trials = [earlier(seed, jump) for seed, jump in enumerate(jumps)]
    found = jt.calibrate(jt.NaiveChange(), trials, allocation=RULE)
    relative = jumps / [trial.y[trial.treated == (trial.x > 0)].std() for trial in trials]
    assert found.scales["sd"] == pytest.approx(np.sqrt(np.mean(np.square(relative))), rel=0.1)
    assert found.missed < 0.2 < 0.5 < found.missed_before
    assert found.model.sd == found.scales["sd"]
    assert jt.from_json(found.to_json()).summary() == found.summary()

    # The record of a trial is the backtest of the model that the others gave.
    others = jt.calibrate(jt.NaiveChange(), trials[1:], allocation=RULE)
    assert found.record[0].scales == pytest.approx(others.scales)
    columns = {"x": "x", "y": "y", "arm": "arm", "standard": 0, "allocation": RULE}
    (row,) = jt.backtest(others.model, frame_of(trials[0]), **columns).rows
    assert (*found.record[0].gap, *found.record[0].gap_se) == pytest.approx((row.gap, row.gap_se))
    from_frames = jt.calibrate(jt.NaiveChange(), [*map(frame_of, trials)], **columns)
    assert from_frames.scales == pytest.approx(found.scales)


def test_smooths_scales_follow_how_much_the_trials_bend():
    def scales(curve):
        trials = {seed: earlier(seed, curve=curve, cohort=True) for seed in range(3)}
        found = jt.calibrate(jt.Smooth(), trials, side="above", percentiles=[60])
        assert found.model.scales() == pytest.approx(found.scales)
        return found.scales

    straight, bent = scales(0), scales(1)
    assert straight["bend"] < 0.25 < bent["bend"]
    assert straight["heterogeneity"] < 0.2  # Nobody's effect varies.


@pytest.mark.parametrize(
    ("trials", "message"),
    [
        ([earlier(0)], "at least two"),
        (earlier(0), "Give a list"),
        ([earlier(0).replace(allocation=RULE)] * 2, "has no known answer"),
        ([frame_of(earlier(0))] * 2, "name x=, y= and arm="),
        ([earlier(0), earlier(1).replace(y=np.arange(N) % 3 > 0)], "different kinds"),
        ([earlier(0).subset(np.arange(N) < 20)] * 2, "under 10 patients"),
    ],
)
def test_unusable_trials_are_named(trials, message):
    with pytest.raises(jt.InputError, match=message):
        jt.calibrate(jt.Smooth(), trials)


@pytest.mark.parametrize("allocation", [0.5, [0.5], [], "above"])
def test_what_is_no_rule_is_named(allocation):
    with pytest.raises(jt.InputError, match=r"allocation is .*jt\.above"):
        jt.calibrate(jt.Smooth(), [earlier(0), earlier(1)], allocation=allocation)
