"""Sampling weights, lost outcomes and broken rules, against statsmodels and by hand."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, strategies as st

import jaxtrials as jt
from jaxtrials.app.cli import run
from tests import catalogue
from tests.catalogue import N

RULE, KEY, NAIVE = jt.above(1), jax.random.key(0), jt.NaiveChange()
TRIAL = catalogue.measurement_trial().replace(auxiliary=None)
SAMPLING = np.random.default_rng(1).uniform(5, 20, N)


def with_losses(seed, standard, new, n=2000):
    """A simulated frame with an effect of -1, whose arms lose those shares at random."""
    rng = np.random.default_rng(seed)
    x, y = rng.normal(0, 1.5, n) + rng.normal(size=(2, n))
    lost = rng.random(n) < np.where(x > 1, new, standard)
    return pd.DataFrame({"x": x, "y": np.where(lost, np.nan, y - (x > 1))})


def trial_of(frame, **options):
    return jt.Trial.from_frame(frame, x="x", y="y", allocation=RULE, **options)


@given(scale=st.floats(1e-3, 1e3))
def test_sampling_weights_give_hc0_whatever_their_scale(scale):
    fit = jt.fit(NAIVE, TRIAL.replace(sampling_weights=scale * SAMPLING))
    peer = sm.WLS(TRIAL.y - TRIAL.x, sm.add_constant(1.0 * TRIAL.treated), SAMPLING).fit()
    assert (fit.effect, fit.se) == pytest.approx((peer.params[1], peer.HC0_se[1]))
    assert (fit.n_standard, fit.n_new, fit.df) == (TRIAL.n_standard, TRIAL.n_new, None)


def test_frequencies_that_are_not_whole_draw_a_warning():
    with pytest.warns(jt.JaxtrialsWarning, match="sampling_weights="):
        jt.fit(NAIVE, TRIAL.replace(weights=SAMPLING))


@pytest.mark.parametrize("model", [jt.NormalUV(catalogue.powers_1_2_3), jt.Smooth()], ids=type)
def test_sampling_weights_are_like_clusters_of_one_in_every_statistic(model):
    shares = SAMPLING / SAMPLING.mean()
    sampled = jt.fit(model, TRIAL.replace(sampling_weights=SAMPLING))
    with pytest.warns(jt.JaxtrialsWarning, match="not whole"):
        clustered = jt.fit(model, TRIAL.replace(weights=shares, cluster=np.arange(N)))
    assert sampled.effect == pytest.approx(clustered.effect)
    assert sampled.se == pytest.approx(clustered.se, rel=0.01)
    # A group's error is at least the model's, in which a frequency is independent patients.
    for name in sampled.statistics.keys() - {"group_se"}:
        assert sampled.statistics[name] == pytest.approx(clustered.statistics[name]), name


def test_the_weights_for_loss_are_logistic_and_their_estimation_is_counted():
    frame = with_losses(0, 0.1, 0.4, n=N)
    seen, treated = frame.y.notna().to_numpy(), (frame.x > 1).to_numpy()
    terms = np.column_stack([np.ones(N), treated, frame.x])

    def by_hand(counts):
        chance = sm.GLM(seen, terms, sm.families.Binomial(), freq_weights=counts).fit().mu
        change = np.nan_to_num(frame.y - frame.x)
        new, old = (
            np.average(change, weights=counts * seen / chance * a) for a in (treated, ~treated)
        )
        return new - old

    trial = trial_of(frame, incomplete="weight")
    fit = jt.fit(NAIVE, trial)
    assert fit.effect == pytest.approx(by_hand(np.ones(N)), rel=1e-6)
    for row in (np.argmin(seen), np.argmax(seen)):
        nudge = 1e-4 * (np.arange(N) == row)
        slope = (by_hand(1 + nudge) - by_hand(1 - nudge)) / 2e-4
        assert fit.influence["effect"][row] == pytest.approx(slope, rel=1e-4)
    assert (fit.n_dropped, fit.n_standard + fit.n_new) == (0, seen.sum())
    from_arrays = jt.Trial(frame.x, frame.y, RULE, seen=seen)
    assert jt.fit(NAIVE, from_arrays).effect == pytest.approx(fit.effect)


def test_weighting_mends_uneven_loss_and_dropping_is_warned_of():
    frame, model = with_losses(0, 0.05, 0.3), jt.NormalUV(sigma=1)
    trial = trial_of(frame, incomplete="weight")
    boot = jt.bootstrap(model, trial, replicates=400, key=KEY)
    assert abs(boot.effect + 1) < 2 * boot.fit.se
    assert boot.se == pytest.approx(boot.fit.se, rel=0.1)
    with pytest.warns(jt.JaxtrialsWarning, match=f"to {boot.effect:.4g}.*--incomplete weight"):
        dropped = jt.fit(model, trial_of(frame))
    assert dropped.effect - boot.effect == pytest.approx(0.26, abs=0.08)
    standard, new = frame.y.isna().groupby(frame.x > 1).sum()
    for fit in (dropped, boot.fit):
        assert f"missing for {standard} standard" in fit.account.patients
        assert f"and {new} treated" in fit.account.patients
    assert "uneven_loss" in jt.diagnose(model, trial_of(frame)).flags
    assert jt.diagnose(model, trial).flags == []
    even = jt.fit(model, trial_of(with_losses(0, 0.15, 0.15)))
    assert not next(c for c in even.account.checks if c.name == "uneven_loss").flagged


def test_the_tipping_point_of_the_lost_patients_undoes_the_finding():
    frame = with_losses(0, 0, 0.3, n=N)
    lost = frame.y.isna()
    trial = trial_of(frame.assign(x=np.where(frame.x > 1, 2, frame.x)), incomplete="weight")
    found, fit = jt.sensitivity(NAIVE, trial), jt.fit(NAIVE, trial)
    assert found.lost_patients.keys() == {"new"}
    imputed = np.where(lost, frame.y[frame.x > 1].mean() + found.lost_patients["new"], frame.y)
    moved = jt.fit(NAIVE, jt.Trial(trial.x, imputed, RULE))
    assert moved.effect - fit.effect == pytest.approx(-fit.conf_int()[1])


def test_a_model_that_cannot_weight_says_so():
    entry = catalogue.CATALOGUE["discrete-cox"]
    with pytest.raises(jt.InputError, match="cannot weight"):
        jt.fit(entry.model, entry.trial.replace(sampling_weights=SAMPLING))
    with pytest.raises(jt.InputError, match="ignores clusters, weights"):
        jt.fit(NAIVE, TRIAL.replace(sampling_weights=SAMPLING), variance="model")


def with_crossing(new, standard=0.1, seed=0):
    """A simulated trial in which those shares take the new treatment, whose effect is -2."""
    rng = np.random.default_rng(seed)
    x, noise = rng.normal(size=(2, N))
    took = rng.random(N) < np.where(x > 0, new, standard)
    return jt.Trial(x, x - 2 * took + noise / 3, jt.above(0), received=took)


def test_the_complier_effect_is_the_quotient_of_two_fits_with_fiellers_interval():
    model, trial = jt.AuxiliaryRegression(), with_crossing(0.9, seed=1)
    fit, plain = jt.fit(model, trial), trial.replace(received=None)
    on_uptake = jt.fit(model, plain.replace(y=trial.received))
    assert fit.effect == pytest.approx(jt.fit(model, plain).effect)
    assert fit.params["uptake"] == pytest.approx(on_uptake.effect)
    assert fit.stderr["uptake"] == pytest.approx(on_uptake.se)
    assert fit.params["complier_effect"] == pytest.approx(fit.effect / on_uptake.effect)
    low, high = fit.conf_int(name="complier_effect")
    assert low < -2 < high
    for limit in (low, high):
        assert jt.fit(
            model, plain.replace(y=trial.y - limit * trial.received)
        ).p_value == pytest.approx(0.05)
    assert "that of the allocation" in fit.account.patients


def test_weak_uptake_draws_a_warning_and_an_unbounded_interval():
    with pytest.warns(jt.JaxtrialsWarning, match="F statistic"):
        boot = jt.bootstrap(
            jt.AuxiliaryRegression(), with_crossing(0.4, 0.4), key=KEY, replicates=50
        )
    assert boot.fit.conf_int(name="complier_effect") == (-np.inf, np.inf)
    assert boot.conf_int(name="complier_effect") == (-np.inf, np.inf)


def test_the_command_line_takes_all_three(tmp_path, capsys):
    trial = with_crossing(0.9)
    frame = pd.DataFrame({"x": trial.x, "y": trial.y, "w": SAMPLING})
    frame["took"] = np.where(trial.received, "drug", "usual")
    frame.loc[::7, "y"] = np.nan
    frame.to_csv(path := tmp_path / "trial.csv", index=False)
    command = [
        "analyze",
        str(path),
        *["--x", "x", "--y", "y", "--above", "0", "--model", "naive-change"],
    ]
    assert run([*command, *["--arm", "took", "--standard", "usual"]]) == 1
    assert "--received" in capsys.readouterr().err
    options = "--received took --standard usual --sampling-weights w --incomplete weight --json"
    assert run([*command, *options.split()]) == 0
    same = trial.replace(sampling_weights=SAMPLING, seen=frame.y.notna())
    assert json.loads(capsys.readouterr().out)["params"] == pytest.approx(
        jt.fit(NAIVE, same).params
    )
