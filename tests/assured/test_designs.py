"""A randomised band, an earlier cohort, and arms that are held fixed. All data are simulated."""

import json
import tracemalloc

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxtrials as jt
from jaxtrials.app.cli import run
from jaxtrials.engine.uptake import takers
from tests import catalogue
from tests.catalogue import N

BAND, KEY, LARGE = jt.between(-0.5, 1.5, share=0.4), jax.random.key(0), 50_000


def banded(n=N, seed=0, rule=BAND):
    """Return a trial whose effect grows with the level, and the true effect among the treated."""
    rng = np.random.default_rng(seed)
    level = catalogue.two_peaks(rng, n)
    x, y = level + rng.normal(size=(2, n))
    treated, effect = rng.random(n) < rule.probability(x), -1 - level / 4
    return jt.Trial(x, y + treated * effect, rule, treated=treated), effect[treated].mean()


def with_earlier(seed=0, shift=0.0, slope=0.0, n=500):
    rng, earlier = np.random.default_rng(seed), np.arange(2 * n) >= n
    x, y = rng.normal(0, 2, 2 * n) + rng.normal(size=(2, 2 * n))
    y += np.where(earlier, shift + slope * x, -1.0 * (x > 1))
    return jt.Trial(x, y, jt.above(1), earlier=earlier)


@pytest.mark.parametrize(
    "rule", [BAND, jt.between(-1, 1, new="below", share=0.7)], ids=["up", "down"]
)
def test_normal_uv_recovers_the_effect_among_all_the_treated(rule):
    trial, truth = banded(LARGE, rule=rule)
    found = jt.diagnose(jt.NormalUV(), trial)
    assert abs(found.fit.effect - truth) < 3 * found.fit.se < 0.15
    assert not {"overidentification", "noise_with_level", "placebo"} & set(found.flags)


def test_no_check_holds_a_matrix_of_patients_by_patients():
    trial, _ = banded(LARGE)
    checks = jt.NormalUV().diagnostics(trial, jt.fit(jt.NormalUV(), trial))
    tracemalloc.start()
    assert [run().name for run in checks.values()]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**8


def test_poisson_uv_recovers_the_effect_among_all_the_treated():
    rng, rule = np.random.default_rng(0), jt.between(5, 9, new="below")
    level = rng.uniform(2, 20, LARGE)
    x = rng.poisson(level)
    treated = rng.random(LARGE) < rule.probability(x)
    trial = jt.Trial(x, rng.poisson(level * (0.8 + 0.3 * treated)), rule, treated=treated)
    fit = jt.fit(jt.PoissonUV(), trial)
    assert abs(fit.effect - 0.3 * level[treated].mean()) < 3 * fit.se < 0.2


def test_a_regression_projects_every_standard_patient_onto_every_treated_one():
    trial, _ = banded()
    line = np.polyfit(trial.x[~trial.treated], trial.y[~trial.treated], 1)
    fit = jt.fit(jt.AuxiliaryRegression(), trial)
    assert fit.effect == pytest.approx((trial.y - np.polyval(line, trial.x))[trial.treated].mean())

    inside = (trial.x >= -0.5) & (trial.x <= 1.5)
    new, old = ((trial.y - trial.x)[inside & arm] for arm in (trial.treated, ~trial.treated))
    effect, se = jt.fit(jt.NormalUV(), trial).account.within_band
    assert effect == pytest.approx(new.mean() - old.mean())
    assert se == pytest.approx(np.sqrt(new.var() / len(new) + old.var() / len(old)))
    assert "Within the band alone" in fit.summary()


def test_a_band_narrows_smooth_and_is_drawn():
    (trial, truth), (sharp, _) = banded(1000), banded(1000, rule=jt.above(0.5))
    fit = jt.fit(jt.Smooth(), trial)
    assert abs(fit.effect - truth) < 2 * fit.se < 1.5 * jt.fit(jt.Smooth(), sharp).se
    ax = jt.plots.cutoff(fit, ax=Figure().subplots())
    (shade,) = [patch for patch in ax.patches if patch.get_label() == "randomised"]
    assert (shade.get_x(), shade.get_width()) == (-0.5, 2)


def test_a_backtest_cuts_to_a_band_and_weights_the_answer_by_the_chance_of_treatment():
    everyone, _ = banded(2 * N - 40, rule=jt.between(-99, 99))
    x, y, arm = everyone.x, everyone.y, everyone.treated
    given = {"x": "x", "y": "y", "arm": "arm", "standard": False, "allocation": BAND}
    frame, chance = {"x": x, "y": y, "arm": arm}, BAND.probability(x)
    (row,) = jt.backtest(jt.NormalUV(sigma=1), frame, key=KEY, **given).rows
    new, old = (np.average(y - x, weights=chance * side) for side in (arm, ~arm))
    assert row.randomised == pytest.approx(new - old)
    assert row.n_standard + row.n_new == pytest.approx(len(x) / 2, rel=0.1)
    with pytest.raises(jt.InputError, match="Give key="):
        jt.backtest(jt.NormalUV(), frame, **given)


def test_an_earlier_cohort_lends_its_shape_and_not_its_level():
    trial = with_earlier()
    fit, shifted = jt.fit(jt.Smooth(), trial), jt.fit(jt.Smooth(), with_earlier(shift=50))
    alone = jt.fit(jt.Smooth(), trial.subset(~trial.earlier).replace(earlier=None))
    assert fit.se < 0.8 * alone.se
    assert abs(fit.effect + 1) < 2 * fit.se
    assert (shifted.effect, shifted.se) == pytest.approx((fit.effect, fit.se), rel=1e-4)
    assert (fit.n_standard, fit.n_new) == (alone.n_standard, alone.n_new)
    assert fit.account.naive == alone.account.naive
    assert "earlier_agrees" not in jt.diagnose(jt.Smooth(), with_earlier(shift=50)).flags
    assert "earlier_agrees" in jt.diagnose(jt.Smooth(), with_earlier(slope=0.5)).flags
    assert [row.model for row in jt.compare(trial).rows] == ["Smooth"]
    assert jt.plots.cutoff(fit, ax=Figure().subplots()).lines


def test_held_arms_stay_while_x_changes():
    trial = catalogue.measurement_trial().replace(auxiliary=None)
    score = trial.x + np.random.default_rng(1).normal(size=N)
    held = trial.replace(x=score, hold_arms=True)
    assert np.array_equal(held.replace(x=-score).treated, trial.treated)
    assert not np.array_equal(trial.replace(x=score).treated, trial.treated)
    line = np.polyfit(score[~trial.treated], trial.y[~trial.treated], 1)
    by_hand = (trial.y - np.polyval(line, score))[trial.treated].mean()
    assert jt.fit(jt.AuxiliaryRegression(), held).effect == pytest.approx(by_hand)
    with jax.enable_x64(True):
        traced = jax.jit(
            lambda x: jt.fit(jt.AuxiliaryRegression(), trial.replace(x=x, hold_arms=True))
        )
        assert float(traced(score).effect) == pytest.approx(by_hand)


TRIAL, EARLIER = banded()[0], with_earlier(n=N // 2)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jt.between(2, 2), "Give low < high"),
        (lambda: jt.between(1, 2, share=1), "strictly between 0 and 1"),
        (lambda: jt.between(1, 2, new="up"), "Choose one of"),
        (lambda: jt.Trial(TRIAL.x, TRIAL.y, BAND), "Give treated="),
        (lambda: TRIAL.replace(treated=~TRIAL.treated), "contradicts the allocation"),
        (
            lambda: jt.u.optimum(np.exp, BAND, limits=(-9, 9), sigma=1, sigma_known=True),
            "for a sharp cutoff",
        ),
        (lambda: jt.fit(jt.TwoEffects(), TRIAL), "cannot use a randomised band"),
        (lambda: jt.fit(jt.AtCutoff(), TRIAL), "cannot use a randomised band"),
        (lambda: jt.fit(jt.NormalUV(), EARLIER), "cannot use an earlier cohort"),
        (lambda: EARLIER.replace(treated=EARLIER.x > 1), "earlier is marked as treated"),
        (lambda: jt.fit(jt.NormalUV(), TRIAL.replace(hold_arms=True)), "cannot take hold_arms"),
    ],
)
def test_what_cannot_be_is_named(make, message):
    with pytest.raises(jt.InputError, match=message):
        make()


def test_the_command_line_takes_a_band_and_an_earlier_cohort(tmp_path, capsys):
    own, cohort = banded(N // 2)[0], EARLIER.subset(EARLIER.earlier)
    arm = np.where(own.treated, "Drug", "Usual")
    pd.DataFrame({"x": own.x, "y": own.y, "arm": arm}).to_csv(tmp_path / "a.csv", index=False)
    pd.DataFrame({"Y": cohort.y, "X": cohort.x}).to_csv(tmp_path / "b.csv", index=False)
    flags = ["--x", "x", "--y", "y", "--arm", "arm", "--standard", "usual", "--json"]
    flags += ["--between", "-0.5", "1.5", "--share", "0.4"]
    assert (
        run(["analyze", str(tmp_path / "a.csv"), *flags, "--earlier", str(tmp_path / "b.csv")]) == 0
    )
    x, y, treated = (np.append(getattr(own, f), getattr(cohort, f)) for f in ("x", "y", "treated"))
    same = jt.Trial(x, y, BAND, treated=treated, earlier=np.arange(N) >= N // 2)
    assert json.loads(capsys.readouterr().out)["effect"] == pytest.approx(
        jt.fit(jt.Smooth(), same).effect
    )

    for arm, code in (("Usual", 0), ("Drug", 1)):
        pd.DataFrame({"y": cohort.y, "x": cohort.x, "Arm": arm}).to_csv(tmp_path / "b.csv")
        command = ["analyze", str(tmp_path / "a.csv"), *flags, "--earlier", str(tmp_path / "b.csv")]
        assert run(command) == code
    assert "does not give the standard treatment to the earlier" in capsys.readouterr().err


def test_a_share_that_the_arms_belie_is_warned_of():
    trial, _ = banded(rule=jt.between(-2, 2, share=0.75))
    assert "c" in jt.sensitivity(jt.NormalUV(sigma=1), trial).curves
    with pytest.warns(jt.JaxtrialsWarning, match="where the rule gives 50%"):
        jt.fit(jt.NormalUV(sigma=1), trial.replace(allocation=jt.between(-2, 2)))


def test_an_earlier_cohort_does_not_stand_in_for_the_standard_arm():
    trial, rows = EARLIER, np.arange(N)
    for changes, model, message in (
        ({"y": (rows % 2 == 0) & ~trial.controls}, jt.Smooth(), "no events in the standard arm"),
        ({"cluster": rows * ~trial.controls}, jt.Smooth(), "standard arm in one cluster"),
        ({"y": 2 - trial.controls, "event": rows % 2}, jt.Smooth(horizon=1.5), "arm's follow-up"),
    ):
        with pytest.raises(jt.InputError, match=message):
            jt.fit(model, trial.replace(**changes))
    assert trial.replace(seen=trial.current | (rows % 3 > 0)).n_lost == (0, 0)

    received = 1.0 * (trial.treated | (trial.controls & (rows % 2 == 0)))
    line = np.polyfit(trial.x[trial.controls], received[trial.controls], 1)
    with jax.enable_x64(True):
        found = np.subtract(*takers(trial.replace(received=received), trial.x[:, None], np.ones(N)))
    assert float(found) == pytest.approx(1 - np.polyval(line, trial.x[trial.treated].mean()))
    allowance = jt.WithAllowance(jt.Smooth(), 0.1).allowance
    level, shifted = (with_earlier(n=N // 2, shift=s).replace(weights=np.ones(N)) for s in (0, 20))
    assert float(allowance({}, shifted)) == pytest.approx(float(allowance({}, level)), 1e-5)


@pytest.mark.parametrize("name", ["poisson-rate", "logistic-risk", "discrete-cox"])
def test_the_other_regressions_take_a_band_as_they_take_held_arms(name):
    model, trial = catalogue.CATALOGUE[name].model, catalogue.CATALOGUE[name].trial
    treated = np.random.default_rng(0).random(N) < jt.between(0, 1).probability(trial.x)
    fit = jt.fit(model, trial.replace(allocation=jt.between(0, 1), treated=treated))
    held = jt.fit(model, trial.replace(treated=treated, hold_arms=True))
    assert (fit.effect, fit.se) == pytest.approx((held.effect, held.se))
    assert "Within the band alone" in fit.summary()
