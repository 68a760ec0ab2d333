"""AtCutoff against rdrobust and statsmodels, and in the verbs that must treat it apart."""

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from matplotlib.figure import Figure
from rdrobust import rdrobust

import jaxtrials as jt
from benchmarks.at_cutoff import curved, peer, real_trials
from jaxtrials.app.report.page import Origin, render
from tests import catalogue
from tests.shared_data import shared_path

pytestmark = pytest.mark.filterwarnings("ignore::jaxtrials.JaxtrialsWarning", "ignore:Mass points")
H, N = 0.6, 256
RNG = np.random.default_rng(0)
TRIAL = curved(RNG, N)
Z = RNG.normal(size=(N, 2)) + TRIAL.x[:, None]
SAMPLING = RNG.uniform(0.5, 3, N)
TAKEN = TRIAL.treated != (RNG.random(N) < 0.1)
ADJUSTED = TRIAL.replace(y=TRIAL.y + Z @ [1, -0.5], covariates=Z)


def ours(fit):
    return [fit.params["conventional"], fit.effect, fit.stderr["conventional"], fit.se]


def theirs(trial, **options):
    return peer(trial, **{"h": H, "vce": "hc0"} | options).Estimate.to_numpy()[0]


def page(result):
    return render(result, Origin("jaxtrials", "simulated.csv", None, None), "y")


@pytest.mark.parametrize(
    ("trial", "options"),
    [
        (TRIAL, {}),
        (TRIAL.replace(y=TRIAL.y > 0.5), {}),
        (TRIAL.replace(x=TRIAL.x.round(1)), {}),
        (ADJUSTED, {"covs": Z}),
        (TRIAL.replace(sampling_weights=SAMPLING), {"weights": SAMPLING}),
    ],
    ids=["plain", "binary", "discrete", "covariates", "weights"],
)
def test_it_agrees_with_rdrobust_at_a_given_bandwidth(trial, options):
    np.testing.assert_allclose(ours(jt.fit(jt.AtCutoff(H), trial)), theirs(trial, **options), 1e-6)


def test_the_corrected_variance_is_near_rdrobusts_hc2():
    fit = jt.fit(jt.AtCutoff(H), TRIAL, variance="corrected")
    np.testing.assert_allclose(fit.se, theirs(TRIAL, vce="hc2")[3], 0.02)


def test_clusters_agree_with_rdrobust_but_for_its_small_sample_factor():
    cluster = np.arange(N) % 15 + 15 * TRIAL.treated
    fit = jt.fit(jt.AtCutoff(H), TRIAL.replace(cluster=cluster))
    found, variance = peer(TRIAL, h=H, vce="cr1", cluster=cluster), 0
    for arm, part in ((~TRIAL.treated, found.V_rb_l), (TRIAL.treated, found.V_rb_r)):
        near = arm & (abs(TRIAL.x) < H)
        n, g = near.sum(), len(set(cluster[near]))
        variance += part[0, 0] * (n - 3) / (n - 1) * (g - 1) / g
    np.testing.assert_allclose(fit.se**2, variance, 1e-6)


def test_clusters_that_span_the_cutoff_agree_with_statsmodels():
    cluster, x, T = np.arange(N) % 30, TRIAL.x, TRIAL.treated
    X = np.column_stack([T, x**0, x, T * x, x**2, T * x**2])
    options = {"groups": cluster, "use_correction": False}
    expected = sm.WLS(TRIAL.y, X, np.maximum(1 - abs(x) / H, 0)).fit(
        cov_type="cluster", cov_kwds=options
    )
    fit = jt.fit(jt.AtCutoff(H), TRIAL.replace(cluster=cluster))
    np.testing.assert_allclose([fit.effect, fit.se], [expected.params[0], expected.bse[0]], 1e-8)


def test_the_complier_effect_is_rdrobusts_ratio_of_quadratics():
    fit = jt.fit(jt.AtCutoff(H), trial := TRIAL.replace(received=TAKEN))
    found = fit.params["complier_effect"], fit.stderr["complier_effect"]
    np.testing.assert_allclose(found, theirs(trial, p=2)[[0, 2]], 1e-6)


def test_the_uptake_is_adjusted_as_the_outcome_is():
    fit = jt.fit(jt.AtCutoff(H), ADJUSTED.replace(received=TAKEN))
    expected = theirs(ADJUSTED.replace(y=TAKEN), covs=Z)[[1, 3]]
    np.testing.assert_allclose([fit.params["uptake"], fit.stderr["uptake"]], expected, 1e-6)


def test_real_trials_give_the_reference_values_and_nearly_rdrobusts_bandwidth():
    head, transfers, retirement = trials = real_trials(shared_path("data")).values()
    expected = [-2.18173656, -3.03601433, 1.03605222, 1.28265816]
    np.testing.assert_allclose(ours(jt.fit(jt.AtCutoff(9), head)), expected, 1e-6)
    expected = [0.03348175, -0.04160492, 0.04410146, 0.07467437]
    found = jt.fit(jt.AtCutoff(0.01), transfers)
    np.testing.assert_allclose(np.abs(ours(found)), np.abs(expected), 1e-6)
    fit = jt.fit(jt.AtCutoff(10), retirement)
    found = fit.params["complier_effect"], fit.stderr["complier_effect"]
    np.testing.assert_allclose(found, [-0.22176562, 0.14581722], 1e-6)
    for trial in trials:
        chosen = jt.fit(jt.AtCutoff(), trial).statistics["bandwidth"]
        assert chosen == pytest.approx(peer(trial, vce="hc0").bws.iloc[0, 0], rel=0.25)


def test_the_chosen_bandwidth_is_near_rdrobusts_and_is_held_fixed():
    fit = jt.fit(jt.AtCutoff(), TRIAL)
    h = fit.statistics["bandwidth"]
    assert h == pytest.approx(rdrobust(TRIAL.y, TRIAL.x).bws.iloc[0, 0], rel=0.25)
    np.testing.assert_allclose(ours(fit), theirs(TRIAL, h=h), 1e-6)
    assert f"bandwidth, {h:.3g}"[:-1] in " ".join(fit.summary().split())


def test_a_long_tail_of_x_does_not_mislead_the_bandwidth():
    level, noise = np.random.default_rng(0).normal(size=(2, N))
    trial = jt.Trial(np.expm1(2 * level), 2 * level + 0.3 * noise, jt.at_or_above(0))
    expected = peer(trial, vce="hc0").bws.iloc[0, 0]
    assert jt.fit(jt.AtCutoff(), trial).statistics["bandwidth"] == pytest.approx(expected, rel=0.25)


def test_the_bandwidth_is_the_same_under_vmap_in_single_precision():
    outcomes = np.stack([TRIAL.y, TRIAL.y + 9 * TRIAL.x**2 * TRIAL.treated])
    fits = jax.jit(jax.vmap(lambda y: jt.fit(jt.AtCutoff(), TRIAL.replace(y=y))))(outcomes)
    eager = [jt.fit(jt.AtCutoff(), TRIAL.replace(y=y)) for y in outcomes]
    expected = [fit.statistics["bandwidth"] for fit in eager]
    np.testing.assert_allclose(fits.statistics["bandwidth"], expected, 1e-3)
    np.testing.assert_allclose(fits.effect, [fit.effect for fit in eager], atol=5e-3)


@pytest.mark.parametrize("values", [3, 4, 6])
def test_a_discrete_x_gets_a_bandwidth_that_holds_three_values(values):
    x = np.arange(N) % (2 * values) - values
    y = x**2 + 2 * (x >= 0) + 0.01 * Z[:, 0]
    fit = jt.fit(jt.AtCutoff(), jt.Trial(x, y, jt.at_or_above(0)))
    assert fit.statistics["bandwidth"] > 3
    assert fit.effect == pytest.approx(2, abs=0.05)


def test_lost_outcomes_are_weighted_for_in_the_bandwidth_and_the_fit():
    lost = jt.fit(jt.AtCutoff(), TRIAL.replace(seen=Z[:, 0] < 1))
    weighted = jt.fit(jt.AtCutoff(), TRIAL.replace(sampling_weights=lost.trial.shares))
    assert lost.effect == pytest.approx(weighted.effect)
    assert lost.effect != pytest.approx(jt.fit(jt.AtCutoff(), TRIAL.subset(Z[:, 0] < 1)).effect)


def test_a_rule_that_nearly_all_followed_leaves_the_bandwidth_alone():
    expected = jt.fit(jt.AtCutoff(), TRIAL).statistics["bandwidth"]
    for crossed in (0, 3):
        trial = TRIAL.replace(received=TRIAL.treated != (np.arange(N) < crossed))
        assert jt.fit(jt.AtCutoff(), trial).statistics["bandwidth"] == pytest.approx(expected)


def test_a_covariate_that_is_constant_near_the_cutoff_adjusts_for_nothing():
    idle = np.column_stack([TRIAL.x < -H, TRIAL.x])
    fit = jt.fit(jt.AtCutoff(H), TRIAL.replace(covariates=idle))
    np.testing.assert_allclose(ours(fit), theirs(TRIAL), 1e-4)


@pytest.mark.parametrize(
    ("model", "trial", "message"),
    [
        (jt.AtCutoff(0.02), TRIAL, "Too few patients.*Widen bandwidth"),
        (jt.AtCutoff(), TRIAL.replace(x=TRIAL.x + np.sign(TRIAL.x) * 5), "Too few patients"),
        (jt.AtCutoff(), TRIAL.replace(x=np.arange(N) % 4 - 2), "3 distinct values"),
        (jt.AtCutoff(), catalogue.survival_trial(), "no censored times"),
        (jt.AtCutoff(), catalogue.rate_trial(), "no exposure"),
    ],
)
def test_unsuitable_trials_are_refused(model, trial, message):
    with pytest.raises(jt.JaxtrialsError, match=message):
        jt.fit(model, trial)


def test_few_patients_near_the_cutoff_are_a_warning():
    with pytest.warns(jt.JaxtrialsWarning, match="near the cutoff, so the interval is too narrow"):
        jt.fit(jt.AtCutoff(0.15), TRIAL)


def test_nothing_speaks_of_extrapolation():
    found = jt.diagnose(jt.AtCutoff(), TRIAL)
    assert "against_smooth" not in {check.name for check in found.checks} | set(found.skipped)
    for text in (found.summary(), found.fit.summary(), page(found)):
        assert "extrapolat" not in text
        assert "different question" in " ".join(text.split())


def test_compare_and_the_report_show_it_apart_and_outlive_its_failure():
    result = jt.compare([jt.AtCutoff(), jt.NaiveChange()], TRIAL)
    assert list(result.to_frame().question) == ["at the cutoff", "among the treated"]
    text = result.summary()
    assert text.index("NaiveChange") < text.index("models disagree") < text.index("AtCutoff")
    assert jt.from_json(result.to_json()).summary() == text
    effect = f"estimated at {jt.fit(jt.AtCutoff(), TRIAL).effect:.2f}"[:-1]
    assert effect in page(jt.fit(jt.NaiveChange(), TRIAL)).partition("A different question")[2]
    coarse = TRIAL.replace(x=np.arange(N) % 4 - 2)
    assert "could not be estimated" in page(jt.fit(jt.NaiveChange(), coarse))
    failed = jt.compare([jt.NaiveChange(), jt.AtCutoff()], coarse)
    assert "AtCutoff: there is no estimate" not in page(failed)


def test_the_plot_shows_two_local_curves_and_the_jump():
    fit = jt.fit(jt.AtCutoff(H), ADJUSTED)
    ax = jt.plots.cutoff(fit, ax=Figure().subplots())
    lines = {line.get_label().split(",")[0]: line.get_xydata() for line in ax.lines}
    standard, new = lines["standard treatment"], lines["new treatment"]
    np.testing.assert_allclose([standard[-1, 0], new[-1, 0]], [-H, H])
    np.testing.assert_allclose(new[0, 1] - standard[0, 1], fit.effect)
    np.testing.assert_allclose(lines["the jump at the cutoff"], [standard[0], new[0]])


def test_a_backtest_compares_it_with_the_randomised_answer_at_the_cutoff():
    x, arm = np.linspace(-1, 1, 2 * N), np.arange(2 * N) % 2
    y = x + arm * (1 + 4 * x) + 0.1 * np.random.default_rng(1).normal(size=2 * N)
    given = {"x": "x", "y": "y", "allocation": jt.above(0), "arm": "arm", "standard": 0}
    (row,) = jt.backtest(jt.AtCutoff(H), {"x": x, "y": y, "arm": arm}, **given).rows
    X, kernel = np.column_stack([arm, x**0, x, arm * x]), np.maximum(1 - abs(x) / H, 0)
    expected = sm.WLS(y, X, kernel).fit(cov_type="HC0")
    found = row.randomised, row.randomised_se
    np.testing.assert_allclose(found, [expected.params[0], expected.bse[0]])
    assert not row.missed


def test_what_would_judge_it_against_another_truth_refuses():
    population = jt.design.MeasurementPopulation(
        jt.design.NormalMixture([0], [1]), sigma=1, effect=-1
    )
    with pytest.raises(jt.InputError, match="effect at the cutoff"):
        population.true_effect(jt.above(0), model=jt.WithAllowance(jt.AtCutoff(), 0.1))
    with pytest.raises(jt.InputError, match="no extrapolation to calibrate"):
        jt.calibrate(jt.AtCutoff(), [TRIAL.replace(allocation=None)] * 2, allocation=jt.above(0))
