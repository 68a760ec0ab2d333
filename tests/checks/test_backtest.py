import json

import jax
import numpy as np
import pandas as pd
import pytest
from statsmodels.duration.survfunc import SurvfuncRight

import jaxtrials as jt
from jaxtrials.regression.contrast import contrast
from tests.catalogue import two_peaks
from tests.shared_data import shared_path

ARMS = {"arm": "arm", "standard": "C", "new": "T"}
RULE = {"x": "x", "y": "y", "allocation": jt.above(0.5)}
KNOWN, LINE = jt.NormalUV(sigma=1), jt.AuxiliaryRegression()


def randomised(n=240, share=0.5, seed=0):
    rng = np.random.default_rng(seed)
    x, y = two_peaks(rng, n) + rng.normal(size=(2, n))
    new = rng.random(n) < share
    counts = rng.poisson(np.exp(0.3 * x - 0.4 * new))
    columns = {"x": x, "y": y - new, "counts": counts, "arm": np.where(new, "T", "C")}
    return pd.DataFrame(columns | {"site": rng.integers(30, size=n), "w": rng.integers(1, 4, n)})


FRAME = randomised()


def one(model=KNOWN, frame=FRAME, **options):
    (row,) = jt.backtest(model, frame, **RULE | ARMS | options).rows
    return row


def test_the_estimate_is_the_fit_to_the_rows_the_rule_keeps_beside_the_plain_comparison():
    beyond, new = FRAME.x > 0.5, FRAME.arm == "T"
    fit = jt.fit(KNOWN, jt.Trial.from_frame(FRAME[beyond == new], **RULE))
    change = (FRAME.y - FRAME.x)[beyond].groupby(FRAME.arm)
    row = one()
    assert (row.effect, row.se, row.n_new) == (fit.effect, fit.se, fit.n_new)
    assert row.n_set_aside == np.sum(beyond != new)
    assert row.randomised == pytest.approx(change.mean()["T"] - change.mean()["C"])
    assert row.randomised_se**2 == pytest.approx(np.sum(change.var(ddof=0) / change.size()))
    assert row.gap == pytest.approx(row.randomised_standard - row.counterfactual)


@pytest.mark.parametrize(("model", "y"), [(LINE, "y"), (jt.PoissonRate(), "counts")])
def test_the_gaps_error_comes_from_its_derivative_in_each_clusters_weight(model, y):
    def gap(weights):
        return one(model, FRAME.assign(w=weights), y=y, weights="w").gap

    nudged = [gap(FRAME.w * (1 + 1e-6 * (FRAME.site == site))) for site in range(30)]
    slopes = (np.array(nudged) - gap(FRAME.w)) / 1e-6
    row = one(model, y=y, weights="w", cluster="site")
    assert row.gap_se == pytest.approx(np.sqrt(slopes @ slopes), rel=1e-4)


def test_weights_equal_repeated_rows():
    few = FRAME[:120]
    weighted, repeated = one(frame=few, weights="w"), one(frame=few.loc[few.index.repeat(few.w)])
    for name in ("effect", "randomised", "randomised_se", "gap_se", "n_set_aside"):
        assert getattr(weighted, name) == pytest.approx(getattr(repeated, name))


def test_the_randomised_survival_is_kaplan_meiers_with_greenwoods_error():
    rng = np.random.default_rng(0)
    time, event, new = rng.integers(1, 20, 200), rng.random(200) < 0.6, np.arange(200) % 2 == 0
    found = contrast(jt.DiscreteCox(12), jt.Trial(time, time, event=event, treated=new))
    curves = [SurvfuncRight(time[arm], event[arm]) for arm in (~new, new)]
    survival, errors = np.transpose(
        [
            (c.surv_prob[c.surv_times <= 12][-1], c.surv_prob_se[c.surv_times <= 12][-1])
            for c in curves
        ]
    )
    assert [found.standard, found.new] == pytest.approx(survival)
    assert found.effect.se**2 == pytest.approx(errors @ errors)


def test_in_an_untreated_cohort_the_truth_is_null_and_nobody_is_set_aside():
    cohort = randomised(share=0)
    result = jt.backtest([KNOWN, jt.NaiveChange()], cohort, **RULE)
    right, naive = result.rows
    assert (right.randomised, right.n_set_aside, right.gap) == (0, 0, right.effect)
    assert right.gap_se == pytest.approx(right.se)
    assert (right.missed, naive.missed) == (False, True)
    (rate,) = jt.backtest(jt.PoissonRate(), cohort, **RULE | {"y": "counts"}).rows
    assert (rate.randomised, rate.gap) == (1, pytest.approx(np.log(rate.effect)))


def test_unequal_arms_are_flagged_and_the_ratio_removes_their_bias():
    frame = randomised(n=20_000, share=0.75)
    with pytest.warns(jt.JaxtrialsWarning, match="arm_ratio"):
        biased = one(frame=frame)
    balanced = one(frame=frame, arm_ratio=3)
    assert (biased.missed, biased.flags) == (True, ("unequal_arms",))
    assert (balanced.missed, balanced.flags) == (False, ())
    assert balanced.n_new == biased.n_new


def test_a_failure_is_an_error_alone_and_a_row_among_several():
    with pytest.raises(jt.InputError, match="new arm has 0 patients"):
        one(allocation=jt.above(99))
    rules = [jt.above(0.5), jt.above(99)]
    result = jt.backtest({"mine": KNOWN}, FRAME, **RULE | ARMS | {"allocation": rules})
    good, bad = result.rows
    assert (good.model, good.gap, bad.missed) == ("mine", one().gap, None)
    assert "new arm has 0 patients" in bad.failure
    assert "mine, x > 99: The new arm" in result.summary()
    assert json.loads(result.to_json())["rows"][1]["effect"] is None
    assert jt.from_json(result.to_json()).summary() == result.summary()


def test_a_model_of_ones_own_can_name_its_randomised_counterpart():
    class Doubled(jt.Model):
        def start(self, data):
            return {"base": 0.0, "effect": 0.0}

        def equations(self, params, data):
            residual = 2 * data.y - params["base"] - params["effect"] * data.treated
            return [residual, residual * data.treated]

    means = FRAME[FRAME.x > 0.5].groupby("arm").y.mean()
    row = one(Doubled(), randomised=Doubled())
    assert row.randomised == pytest.approx(2 * (means["T"] - means["C"]))
    with pytest.raises(jt.InputError, match="randomised="):
        one(Doubled(), FRAME.assign(event=1), event="event")


def test_a_float32_value_on_the_cutoff_stays_on_it():
    frame = FRAME.assign(x=np.where(FRAME.index < 4, 0.1, FRAME.x).astype(np.float32))
    row = one(frame=frame, allocation=jt.above(0.1))
    assert row.n_new == np.sum((frame.x > 0.1001) & (frame.arm == "T"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "normal-uv"}, "Give a model"),
        ({"model": []}, "Give a model"),
        ({"allocation": 0.5}, "Give a rule"),
        ({"treated": "arm"}, "no argument 'treated'"),
        ({"replicates": 100}, "needs both"),
        ({"key": jax.random.key(0)}, "needs both"),
        ({"arm_ratio": 0}, "positive"),
        ({"arm": None, "arm_ratio": 2}, "need a randomised trial"),
        ({"model": LINE, "frame": FRAME[(FRAME.x > 0.5) == (FRAME.arm == "T")]}, "use analyze"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(jt.InputError, match=message):
        one(**options)


@pytest.mark.parametrize(
    ("file", "columns", "rule", "expected"),
    [
        ("actg175", ("cd40", "cd420", "arms", 0, 1), jt.at_or_below(340), (32, 18, 66, 9)),
        (
            "opt",
            ("BL.PD.avg", "V5.PD.avg", "Group", "C", "T"),
            jt.above(2.75),
            (-0.63, 0.115, -0.55, 0.05),
        ),
    ],
)
def test_real_trials(file, columns, rule, expected):
    names = dict(zip(("x", "y", "arm", "standard", "new"), columns, strict=True))
    row = one(LINE, pd.read_csv(shared_path(f"data/{file}.csv")), allocation=rule, **names)
    found = row.effect, row.se, row.randomised, row.randomised_se
    assert found == pytest.approx(expected, rel=0.02)
