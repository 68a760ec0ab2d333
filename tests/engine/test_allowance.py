"""An allowance for extrapolation reaches every figure, for a user's model as for ours."""

import jax
import numpy as np
import pytest

import jaxtrials as jt
from tests import catalogue

TRIAL, KEY, SD = catalogue.measurement_trial().replace(auxiliary=None), jax.random.key(0), 0.4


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


def test_a_plan_includes_it_and_says_when_no_size_will_do():
    def planned(effect):
        levels = jt.design.NormalMixture(0, 1)
        patients = jt.design.MeasurementPopulation(levels, sigma=0, sigma_y=2, effect=effect)
        return jt.design.plan(DOUBTING, patients, allocation=jt.above(0))

    z = 1.959964 + 0.841621  # With two equal arms, se^2 = 16 / n + SD^2.
    assert planned(1.5).n_total == pytest.approx(16 / ((1.5 / z) ** 2 - SD**2), rel=0.04)
    with pytest.warns(jt.JaxtrialsWarning, match="No size reaches power 0.8"):
        hopeless = planned(1)
    assert not hopeless.is_reachable
    assert hopeless.detectable_effect == pytest.approx(z * SD, rel=1e-3)
    assert jt.from_json(hopeless.to_json()).summary() == hopeless.summary()
