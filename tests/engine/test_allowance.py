"""An allowance for extrapolation reaches every figure, for a user's model as for ours."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy import optimize

import jaxtrials as jt
from jaxtrials.engine.results.bootstrap import METHODS
from jaxtrials.engine.wrapper import Wrapper
from tests import catalogue

TRIAL, KEY, SD = catalogue.measurement_trial().replace(auxiliary=None), jax.random.key(0), 0.4
Z = 1.959964 + 0.841621


class Doubting(jt.NaiveChange):
    def allowance(self, report, trial):
        return SD


PLAIN, DOUBTING = jt.NaiveChange(), Doubting()


@pytest.mark.parametrize("variance", ["sandwich", "jackknife"])
def test_the_standard_error_and_all_that_follows_include_it(variance):
    plain, fit = (jt.fit(model, TRIAL, variance=variance) for model in (PLAIN, DOUBTING))
    se = np.hypot(plain.se, SD)
    assert (plain.extrapolation_sd, plain.sampling_se) == (0, plain.se)
    for found in (fit, jt.from_json(fit.to_json())):
        assert (found.sampling_se, found.extrapolation_sd) == pytest.approx((plain.se, SD))
        assert found.conf_int() == pytest.approx(plain.effect + 1.959964 * se * np.array([-1, 1]))
        assert found.p_value > plain.p_value
    doubled = fit.derive(lambda params: 2 * params["effect"])
    assert (doubled.se, doubled.extrapolation_sd) == pytest.approx((2 * se, 2 * SD))


@pytest.mark.parametrize("method", ["normal", "percentile", "basic", "bca", "studentized"])
def test_every_bootstrap_interval_includes_it(method):
    plain, boot = (jt.bootstrap(m, TRIAL, replicates=300, key=KEY) for m in (PLAIN, DOUBTING))
    assert boot.se == pytest.approx(np.hypot(plain.se, SD))
    halves = [np.abs(np.subtract(b.conf_int(method=method), b.effect)) for b in (plain, boot)]
    assert halves[1] == pytest.approx(np.hypot(halves[0], 1.959964 * SD))


def test_a_backtest_includes_it():
    frame = {"x": TRIAL.x, "y": TRIAL.y, "arm": np.arange(catalogue.N) % 2}
    given = {"x": "x", "y": "y", "arm": "arm", "standard": 0, "allocation": jt.above(1)}
    plain, row = jt.backtest([PLAIN, DOUBTING], frame, **given).rows
    assert row.gap_se == pytest.approx(np.hypot(plain.gap_se, SD))


def test_for_a_ratio_the_allowance_is_on_the_log_scale():
    entry = catalogue.CATALOGUE["poisson-rate"]
    fit = jt.fit(jt.WithAllowance(entry.model, 0.3), entry.trial)
    assert fit.extrapolation_sd / fit.effect == pytest.approx(0.3)


@pytest.mark.filterwarnings("ignore::jaxtrials.JaxtrialsWarning")
@pytest.mark.parametrize("name", ["logistic-risk", "poisson-rate", "discrete-cox", "smooth-binary"])
def test_an_allowance_only_widens_and_one_of_zero_changes_nothing(name):
    entry = catalogue.CATALOGUE[name]
    for seed in range(10 if name == "logistic-risk" else 1):
        trial = catalogue.binary_trial(seed, 100) if seed else entry.trial
        models = entry.model, *(jt.WithAllowance(entry.model, sd) for sd in (0, 0.02, 0.2))
        fits = [jt.fit(model, trial) for model in models]
        figures = np.array([[fit.p_value, -fit.conf_int()[0], fit.conf_int()[1]] for fit in fits])
        np.testing.assert_allclose(figures[1], figures[0], rtol=1e-12)
        assert np.all(np.diff(figures[1:], axis=0) > 0)
    if fits[0].curve is not None:
        np.testing.assert_allclose(fits[1].curve.se, fits[0].curve.se)
        assert fits[3].curve.se[-1] == pytest.approx(fits[3].se, rel=1e-3)


@pytest.mark.filterwarnings("ignore::jaxtrials.JaxtrialsWarning")
def test_an_allowance_of_zero_changes_no_verb():
    def figures(model):
        boot, diagnosis = (
            jt.bootstrap(model, TRIAL, replicates=300, key=KEY),
            jt.diagnose(model, TRIAL),
        )
        found = [check.statistic for check in diagnosis.checks] + [boot.p_value]
        found += [limit for method in METHODS[:-1] for limit in boot.conf_int(method=method)]
        found += [*jt.confidence_set(model, TRIAL).intervals[0]]
        return [*found, *jt.sensitivity(model, TRIAL, c=[0.5], sigma=[1]).curves["sigma"].high]

    plain = figures(jt.NormalUV())
    np.testing.assert_allclose(figures(jt.WithAllowance(jt.NormalUV(), 0)), plain, rtol=1e-9)
    assert figures(jt.WithAllowance(jt.NormalUV(), 0.2))[-2] > plain[-2]  # The set's upper limit.


def test_a_trace_of_allowance_leaves_the_expected_se_as_it_was():
    patients = jt.design.MeasurementPopulation(jt.design.NormalMixture(0, 2), sigma=1, effect=-1)
    plain, wrapped = (
        jt.design.expected_se(model, patients, jt.above(1), patients=2000)
        for model in (PLAIN, jt.WithAllowance(PLAIN, 1e-9))
    )
    assert wrapped == pytest.approx(plain, rel=1e-9)


def test_a_second_allowance_adds_to_the_first():
    twice = jt.fit(jt.WithAllowance(jt.WithAllowance(PLAIN, 0.4), 0.3), TRIAL)
    assert twice.extrapolation_sd == pytest.approx(0.5 * TRIAL.y.std())
    with pytest.raises(jt.InputError, match="sd is -1"):
        jt.WithAllowance(PLAIN, -1)


def test_a_wrapper_passes_on_every_member_of_a_model():
    own = set(vars(Wrapper)) | {"candidates", "from_flags"}  # Those two make a model from nothing.
    assert {name for name in dir(jt.Model) if not name.startswith("_")} <= own
    wrapped = jt.WithAllowance(jt.LogisticRisk(), 0.1)
    assert wrapped.difference_of == ("observed", "expected")
    assert isinstance(jt.WithAllowance(jt.NormalDensity(0), 1).for_placebo(TRIAL), jt.WithAllowance)


def planned(effect, model=DOUBTING, sigma=0, **options):
    """With two equal arms and no noise in x, sampling_se^2 = 16 / n."""
    levels = jt.design.NormalMixture(0, 1)
    patients = jt.design.MeasurementPopulation(levels, sigma=sigma, sigma_y=2, effect=effect)
    return jt.design.plan(model, patients, allocation=jt.above(0), **options)


def words(result):
    return " ".join(result.summary().split())


def test_a_plan_gives_the_size_for_its_population_and_the_cautious_size():
    found = planned(1.3, dropout=0.2, key=KEY)
    sampling = (16 / (0.8 * found.n_total)) ** 0.5
    assert 1.959964 * np.hypot(sampling, SD) + 0.841621 * sampling == pytest.approx(1.3, rel=0.01)
    assert found.simulation.power["sandwich"] == pytest.approx(0.8, abs=0.03)
    assert 0.8 * found.n_cautious == pytest.approx(16 / ((1.3 / Z) ** 2 - SD**2), rel=0.04)
    assert found.cautious().power_at(n_total=found.n_cautious) == pytest.approx(0.8, abs=1e-3)
    assert found.detectable_effect == pytest.approx(1.3, rel=0.005)
    assert 0.8 * found.n_randomised == pytest.approx(16 * (Z / 1.3) ** 2, rel=0.04)
    assert f"{found.n_total} patients in the population described" in words(found)
    assert f"cautious size is {found.n_cautious} patients" in words(found)
    assert jt.from_json(found.to_json()).to_dict() == found.to_dict()


def test_a_plan_counts_a_bias_that_the_allowance_covers():
    # Regression to the mean lowers the estimate by 2 sigma^2 sqrt(2 / pi) / sd(x).
    bias = -2 * 0.5**2 * (2 / np.pi / 1.25) ** 0.5
    for effect in (1.7, -1.0):
        found = planned(effect, sigma=0.5, key=KEY)
        assert found.error_curve.at(found.n_total)[2] == pytest.approx(bias, abs=0.05)
        assert found.simulation.power["sandwich"] == pytest.approx(0.8, abs=0.04)
        assert found.n_cautious is None or found.n_cautious >= found.n_total


def test_the_suggested_size_makes_up_a_loss_that_the_allowance_slows():
    found = planned(1.3, key=KEY, dropout=0.2)
    limits = np.repeat([[1.0, 2.0], [-1.0, 1.0]], [1200, 800], axis=0)
    short = dataclasses.replace(found.simulation, limits={"sandwich": limits})
    n = dataclasses.replace(found, simulation=short).n_suggested
    effect = optimize.brentq(lambda e: found.power_at(effect=e) - 0.6, 0.5, 1.3)
    assert found.power_at(effect=effect, n_total=n) == pytest.approx(0.8, abs=0.003)


def test_a_plan_says_when_no_size_will_do():
    modest = planned(1)  # Beyond 1.96 SD, and short of 2.8 SD.
    assert (modest.is_reachable, modest.n_cautious) == (True, None)
    assert "no cautious size reaches 0.8" in words(modest)
    with pytest.warns(jt.JaxtrialsWarning, match="No size reaches power 0.8"):
        hopeless = planned(0.7)
    assert not hopeless.is_reachable
    assert hopeless.detectable_effect == pytest.approx(1.959964 * SD, rel=0.01)
    assert hopeless.to_dict()["n_suggested"] is None
    assert jt.from_json(hopeless.to_json()).summary() == hopeless.summary()
    both = jt.design.CutoffComparison((hopeless, modest))
    assert both.best is modest
    np.testing.assert_array_equal(both.to_frame()["n_total"], [np.nan, modest.n_total])
    assert not jt.design.CutoffComparison((hopeless,)).has_best
