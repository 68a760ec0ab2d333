import jax
import numpy as np
import pytest
from scipy import stats

import jaxtrials as jt
from jaxtrials.engine.fit import fit_and_data
from jaxtrials.engine.resampling import refits
from jaxtrials.engine.resampling.draws import fill_urn, resample
from tests.catalogue import measurement_trial, rate_trial

KEY, NAIVE = jax.random.key(3), jt.NaiveChange()
SKEWED = measurement_trial().replace(
    y=measurement_trial().x + np.random.default_rng(0).exponential(size=240) ** 2
)


def boot(model=NAIVE, trial=SKEWED, **options):
    return jt.bootstrap(model, trial, **{"key": KEY, "replicates": 200} | options)


def counts_of(result):
    trial = result.fit.trial.replace(weights=np.ones(240))
    with jax.enable_x64(True):
        urn = jax.jit(lambda t: fill_urn(t, weighted=False, within_arms=False))(trial)
        draw = jax.jit(jax.vmap(lambda index: resample(urn, result.seed, index)))
        return np.asarray(draw(np.arange(len(result.effects))))


def test_draws_depend_on_the_key_and_the_index_only():
    effects = boot().effects
    np.testing.assert_allclose(boot(replicates=77, batch_size=7).effects, effects[:77], rtol=1e-12)
    np.testing.assert_array_equal(boot(replicates=5000).effects[:200], effects)
    np.testing.assert_array_equal(boot(key=jax.random.PRNGKey(3)).effects, effects)
    assert not np.isin(boot(key=jax.random.key(4)).effects, effects).any()


def test_weights_give_the_very_replicates_of_repeated_rows():
    weights = np.tile([2, 0, 1], 80)
    rows = np.repeat(np.arange(240), weights)
    repeated = jt.Trial(SKEWED.x[rows], SKEWED.y[rows], SKEWED.allocation)
    weighted = boot(trial=SKEWED.replace(weights=weights))
    np.testing.assert_allclose(weighted.effects, boot(trial=repeated).effects, rtol=1e-10)


@pytest.mark.parametrize("method", ["percentile", "basic", "bca"])
def test_intervals_are_scipys_on_the_same_replicates(method):
    ours = boot(replicates=4000)

    def statistic(change, treated):
        return change[treated > 0].mean() - change[treated == 0].mean()

    sample = SKEWED.y - SKEWED.x, SKEWED.treated * 1.0
    earlier = stats.bootstrap(sample, statistic, paired=True, n_resamples=2, method="basic")
    earlier.bootstrap_distribution = ours.effects
    theirs = stats.bootstrap(
        sample, statistic, paired=True, n_resamples=0, method=method, bootstrap_result=earlier
    )
    # SciPy's acceleration is the jackknife's, and ours its infinitesimal form.
    tolerance = 0.02 * ours.se if method == "bca" else 1e-12
    np.testing.assert_allclose(
        ours.conf_int(method=method), theirs.confidence_interval, atol=tolerance
    )
    np.testing.assert_allclose(ours.se, theirs.standard_error)


def test_replicates_and_the_studentized_interval_equal_refitting_by_hand():
    model, trial = jt.PoissonRate(), rate_trial()
    result = boot(model, trial, replicates=60, variance="model")
    refits = [jt.fit(model, trial.replace(weights=counts)) for counts in counts_of(result)]
    np.testing.assert_allclose(result.estimates, [refit.estimates for refit in refits], rtol=1e-9)
    fit = jt.fit(model, trial)
    pivots = [np.log(r.effect / fit.effect) / (r.se / r.effect) for r in refits]
    limits = fit.effect * np.exp(-np.quantile(pivots, [0.95, 0.05]) * fit.se / fit.effect)
    np.testing.assert_allclose(result.conf_int(0.9, method="studentized"), limits, rtol=1e-8)
    low, high = result.conf_int(method="normal")
    np.testing.assert_allclose(low * high, fit.effect**2)  # Symmetric on the log scale.


@pytest.mark.filterwarnings("ignore:The standard error rests")
def test_a_replicate_with_an_empty_arm_is_masked_counted_and_reported():
    trial = SKEWED.replace(allocation=jt.above(np.sort(SKEWED.x)[-4]))
    with pytest.warns(
        jt.JaxtrialsWarning, match=r"\d+ of 400 replicates have no estimate.*SINGULAR"
    ):
        result = boot(trial=trial, replicates=400)
    np.testing.assert_array_equal(result.ok, counts_of(result) @ trial.treated > 0)
    assert np.isnan(result.effects[~result.ok]).all()
    np.testing.assert_allclose(result.se, np.std(result.effects[result.ok], ddof=1))
    assert f"{result.n_failed} of 400" in result.summary()


def test_bca_on_constant_replicates_falls_back_and_says_so():
    x = np.round(SKEWED.x * 4) / 4
    trial = jt.Trial(x, x + 2 * (x > 1), jt.above(1))
    with pytest.warns(jt.JaxtrialsWarning, match="fits every patient exactly"):
        result = boot(trial=trial)
    with pytest.warns(jt.JaxtrialsWarning, match="this is the percentile interval"):
        np.testing.assert_allclose(result.conf_int(method="bca"), 2)


def test_clustered_replicates_agree_with_the_clustered_sandwich():
    cluster = np.argsort(np.argsort(SKEWED.x)) // 4
    shared = np.random.default_rng(1).normal(size=60)[cluster]
    trial = SKEWED.replace(y=SKEWED.x + shared + 0.1 * SKEWED.y, cluster=cluster)
    result = boot(trial=trial, replicates=2000)
    assert result.fit.se > 1.7 * jt.fit(NAIVE, trial.replace(cluster=None)).se
    np.testing.assert_allclose(result.se, result.fit.se, rtol=0.08)
    limits = result.conf_int(method="studentized")
    np.testing.assert_allclose(limits, result.fit.conf_int(), atol=0.5 * result.se)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"key": 1}, r"jax.random.key\(0\)"),
        ({"replicates": 1}, "at least 2"),
        ({"replicates": 100.5}, "whole number"),
        ({"batch_size": 0}, "batch_size"),
        ({"within_arms": True, "trial": SKEWED.replace(cluster=np.arange(240) % 30)}, "both arms"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(jt.InputError, match=message):
        boot(**options)


def test_resampling_within_arms_warns_where_the_estimate_draws_on_their_sizes():
    x, y = np.random.default_rng(0).normal(size=(2, 240))  # All of x is noise.
    trial = jt.Trial(x, 0.1 * y, jt.above(0))
    boot(trial=trial, within_arms=True)  # A comparison of means does not.
    model = jt.NormalUV(sigma=0.95)
    with pytest.warns(jt.JaxtrialsWarning, match="sizes of the arms"):
        within = boot(model, trial, within_arms=True, replicates=10_000)
    assert within.se < 0.97 * boot(model, trial, replicates=10_000).se


@pytest.mark.parametrize("model", [jt.Smooth(), jt.WithAllowance(jt.NormalUV(sigma=0.5), 0.1)])
def test_replicates_start_from_what_the_fit_prepared(model, monkeypatch):
    result = boot(model)
    afresh, _ = refits.refit(result.fit, result.seed, result.resampling, None)
    np.testing.assert_allclose(result.estimates, afresh, rtol=1e-8, atol=1e-10)
    monkeypatch.delattr(refits, "_prepare")
    np.testing.assert_array_equal(boot(model).estimates, result.estimates)


def test_a_users_prepared_data_stay_within_the_fit():
    class Mean(jt.Model):
        def prepare(self, trial):
            return lambda: trial.y  # No compiled function could return this.

        def start(self, data):
            return {"effect": 0.0}

        def equations(self, params, data):
            return [data() - params["effect"]]

    fitted, data = fit_and_data(Mean(), SKEWED, "sandwich")
    assert data is None
    assert fitted.effect == pytest.approx(SKEWED.y.mean())
