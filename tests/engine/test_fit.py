import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm

import jaxtrials as jt
from jaxtrials.engine.compiled import _warn_of_float32
from tests.catalogue import line, measurement_trial, powers_1_2, rate_trial

TRIAL = measurement_trial()
NAIVE, UV = jt.NaiveChange(), jt.NormalUV(powers_1_2)
CLUSTERS = np.arange(len(TRIAL.y)) % 30


def least_squares(trial, **options):
    return sm.OLS(trial.y - trial.x, sm.add_constant(trial.treated * 1.0)).fit(**options)


def test_the_sandwich_is_statsmodels_hc0_in_float64_numpy():
    fit, peer = jt.fit(NAIVE, TRIAL), least_squares(TRIAL, cov_type="HC0")
    assert fit.names == ("effect", "c")
    np.testing.assert_allclose(fit.cov, peer.cov_params()[::-1, ::-1], rtol=1e-10)
    np.testing.assert_allclose(fit.conf_int(0.9), peer.conf_int(0.1)[1], rtol=1e-10)
    np.testing.assert_allclose(fit.p_value, peer.pvalues[1], rtol=1e-8)
    assert type(fit.effect) is np.float64
    assert fit.status is jt.Status.OK
    assert not jax.config.jax_enable_x64


def test_the_clustered_sandwich_is_statsmodels_with_t_intervals():
    fit = jt.fit(NAIVE, TRIAL.replace(cluster=[f"site {c}" for c in CLUSTERS]))
    options = {"groups": CLUSTERS, "use_correction": False}
    peer = least_squares(TRIAL, cov_type="cluster", cov_kwds=options, use_t=True)
    np.testing.assert_allclose(fit.conf_int(), peer.conf_int()[1], rtol=1e-10)
    np.testing.assert_allclose(fit.p_value, peer.pvalues[1], rtol=1e-8)


@pytest.mark.parametrize("clustered", [False, True])
def test_the_jackknife_equals_refitting_by_hand(clustered):
    weights = 1 + (np.arange(len(TRIAL.y)) < 9)
    trial = TRIAL.replace(weights=weights, cluster=CLUSTERS if clustered else None)
    rows = np.repeat(np.arange(len(weights)), weights)
    units = CLUSTERS[rows] if clustered else np.arange(len(rows))
    change, treated = (TRIAL.y - TRIAL.x)[rows], TRIAL.treated[rows]
    effects = [
        change[treated & (units != unit)].mean() - change[~treated & (units != unit)].mean()
        for unit in np.unique(units)
    ]
    expected = np.sqrt((len(effects) - 1) * np.var(effects))
    np.testing.assert_allclose(jt.fit(NAIVE, trial, variance="jackknife").se, expected, rtol=1e-9)


def test_derive_is_the_delta_method():
    fit = jt.fit(NAIVE, TRIAL)
    change = (TRIAL.y - TRIAL.x)[TRIAL.treated]
    derived = fit.derive(lambda params: jnp.exp(params["c"] + params["effect"]), ratio=True)
    limits = change.mean() + 1.959963984540054 * change.std() / len(change) ** 0.5 * np.array(
        [-1, 1]
    )
    np.testing.assert_allclose(derived.conf_int(), np.exp(limits), rtol=1e-10)
    with pytest.raises(jt.InputError, match=r"jax\.numpy"):
        fit.derive(lambda params: np.exp(params["effect"]))
    np.testing.assert_allclose(np.sum(derived.influence["effect"] ** 2), derived.se**2)


class MeanRatio(jt.Model):
    """A user's own model: the treated's mean over that projected by a line through the origin."""

    ratios = ("effect",)

    def start(self, data):
        return {"slope": 1, "effect": 1}

    def equations(self, params, data):
        expected = params["slope"] * data.x
        return [
            ~data.treated * (data.y - expected),
            data.treated * (data.y - params["effect"] * expected),
        ]


@pytest.mark.parametrize("unit", [1, 1e-9, 1e9])
def test_a_users_model_gets_variances_and_the_bootstrap_in_any_units(unit):
    x, y, treated = TRIAL.x + 10, (TRIAL.y + 10) * unit, TRIAL.treated
    boot = jt.bootstrap(MeanRatio(), jt.Trial(x, y, jt.above(11)), key=jax.random.key(0))
    ratios = [y[arm].sum() / x[arm].sum() for arm in (treated, ~treated)]
    log_variance = sum(
        np.sum((y[arm] - ratio * x[arm]) ** 2) / y[arm].sum() ** 2
        for arm, ratio in zip((treated, ~treated), ratios, strict=True)
    )
    np.testing.assert_allclose(boot.effect, ratios[0] / ratios[1], rtol=1e-10)
    np.testing.assert_allclose(boot.fit.se, boot.effect * log_variance**0.5, rtol=1e-8)
    np.testing.assert_allclose(boot.se, boot.fit.se, rtol=0.06)


class Rootless(jt.Model):
    def start(self, data):
        return {"effect": 0.3}

    def equations(self, params, data):
        return [params["effect"] ** 2 + data.y**2]


class Short(Rootless):
    def start(self, data):
        return {"effect": 0.0, "other": 0.0}


class Summed(Rootless):
    def equations(self, params, data):
        return [jnp.sum(data.y - params["effect"])]


@pytest.mark.parametrize(
    ("model", "error", "message"),
    [
        (Rootless(), jt.EstimationError, "no root"),
        (Short(), jt.InputError, "1 equations for 2 parameters"),
        (Summed(), jt.InputError, "one row for each patient"),
        (jt.NormalUV, jt.InputError, "Expected a model and a trial"),
    ],
)
def test_faulty_models_are_named(model, error, message):
    with pytest.raises(error, match=message):
        jt.fit(model, TRIAL)


@pytest.mark.parametrize(
    ("trial", "variance", "message"),
    [
        (TRIAL.replace(allocation=jt.above(99)), "sandwich", "new arm has 0 patients.*cutoff"),
        (TRIAL.replace(allocation=jt.above(np.sort(TRIAL.x)[1])), "sandwich", "standard arm has 2"),
        (TRIAL.replace(weights=np.full(240, 1 / 240)), "sandwich", "sum to 1"),
        (TRIAL.replace(cluster=TRIAL.treated), "sandwich", "one cluster"),
        (TRIAL.replace(cluster=CLUSTERS), "model", "ignores clusters"),
        (TRIAL.replace(allocation=None), "sandwich", "needs a trial with an allocation"),
        (TRIAL, "model", "no model-based variance"),
        (TRIAL, "robust", "Choose one of 'sandwich'"),
    ],
)
def test_unusable_trials_and_options(trial, variance, message):
    with pytest.raises(jt.InputError, match=message):
        jt.fit(NAIVE, trial, variance=variance)


def test_under_vmap_a_failure_is_a_status_and_spoils_no_other_gradient(x64):
    flat = np.where(TRIAL.treated, TRIAL.x, 0.0)
    xs = np.stack([TRIAL.x, flat, TRIAL.x - 100, np.where(np.arange(240) == 3, np.nan, TRIAL.x)])

    def total(y):
        fits = jax.vmap(lambda x: jt.fit(UV, jt.Trial(x, y, jt.above(1))))(xs)
        return jnp.sum(jnp.where(fits.ok, fits.effect, 0)), fits

    gradient, fits = jax.jit(jax.grad(total, has_aux=True))(TRIAL.y)
    assert [jt.Status(int(s)).name for s in fits.status] == [
        "OK",
        "SINGULAR",
        *["INVALID_DATA"] * 2,
    ]
    assert np.isnan(fits.effect[1:]).all()
    assert np.isnan(fits.se[1:]).all()
    np.testing.assert_allclose(gradient @ TRIAL.treated, 1)  # Raising the treated by 1 adds 1.


def test_second_derivatives_and_jvp_match_finite_differences(x64):
    trial, way = rate_trial(), np.random.default_rng(1).normal(size=240)

    def figures(step):
        moved = trial.replace(x=trial.x + step * way, treated=trial.treated)
        fit = jt.fit(jt.PoissonRate(), moved)
        return jnp.stack([fit.effect, fit.se])

    def with_slope(step):
        return jax.jvp(figures, (step,), (1.0,))

    @jax.jit
    def with_curvature(step):
        (value, slope), (_, curvature) = jax.jvp(with_slope, (step,), (1.0,))
        return value, slope, curvature

    centre, up, down = (np.array(with_curvature(step)) for step in (0.0, 1e-6, -1e-6))
    np.testing.assert_allclose((up - down)[:2] / 2e-6, centre[1:], rtol=1e-6)


@pytest.mark.parametrize(
    "model",
    [
        jt.NormalUV(),
        jt.NormalUV(sigma=8, drift=line),
        jt.AuxiliaryRegression(None),
        jt.TwoEffects(),
    ],
)
def test_float32_warns_once_and_stays_within_a_hundredth_of_a_standard_error(model):
    small = measurement_trial(n=2000)
    trial = jt.Trial(
        300 + 8 * small.x, 300 + 8 * small.y, jt.above(308), auxiliary=300 + 8 * small.auxiliary
    )
    _warn_of_float32.cache_clear()
    with pytest.warns(jt.JaxtrialsWarning, match="float32.*jax_enable_x64"):
        narrow = jax.jit(jt.fit)(model, trial)
    jax.eval_shape(lambda y: jt.fit(NAIVE, TRIAL.replace(y=y)), TRIAL.y)  # A warning would fail.
    wide = jt.fit(model, trial)
    assert narrow.effect.dtype == np.float32
    assert abs(float(narrow.effect) - wide.effect) < 0.01 * wide.se
    np.testing.assert_allclose(narrow.se, wide.se, rtol=1e-3)


def test_importing_changes_no_setting_and_starts_no_backend():
    script = """
import sys, jax
before = dict(jax.config.values)
import jaxtrials
assert dict(jax.config.values) == before
assert not {"pandas", "optax", "matplotlib", "narwhals", "typer", "scipy"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 3)  # Refused once a backend has started.
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_the_summary_has_the_effect_the_naive_figure_the_assumptions_and_the_dropped_rows():
    frame = {"before": TRIAL.x, "<after>": [None, *TRIAL.y[1:]]}
    fit = jt.fit(UV, jt.Trial.from_frame(frame, x="before", y="<after>", allocation=jt.above(1)))
    text, naive = " ".join(fit.summary().split()), jt.fit(NAIVE, fit.trial).effect
    for part in (f"{fit.effect:.4g}", f"{naive:.4g}", "normal noise", "1 row was dropped"):
        assert part in text
    assert "&lt;after&gt;" in fit._repr_html_()
    assert "<after>" not in fit._repr_html_()
    assert fit.to_frame().set_index("parameter").se["c"] == fit.stderr["c"]


def test_a_trial_that_has_been_through_jax_is_still_validated():
    trial = jax.tree.map(jnp.asarray, rate_trial())
    assert jt.fit(jt.PoissonRate(), trial).effect == pytest.approx(
        jt.fit(jt.PoissonRate(), rate_trial()).effect, rel=1e-5
    )
    with pytest.raises(jt.InputError, match="y is negative"):
        jt.fit(jt.PoissonRate(), eqx.tree_at(lambda t: t.y, trial, -trial.y))


@pytest.mark.filterwarnings("ignore:The weights are not whole")
def test_the_jackknife_of_fractional_weights_is_near_the_sandwich():
    trial = TRIAL.replace(weights=np.full(240, 0.25))
    jackknife = jt.fit(NAIVE, trial, variance="jackknife")
    np.testing.assert_allclose(jackknife.se, jt.fit(NAIVE, trial).se, rtol=0.02)


@pytest.mark.filterwarnings("ignore:The standard error rests")
def test_under_jit_clusters_keep_their_degrees_of_freedom_and_their_guard(x64):
    run, trial = jax.jit(jt.fit), TRIAL.replace(cluster=np.arange(240) % 2)
    np.testing.assert_allclose(run(NAIVE, trial).conf_int(), jt.fit(NAIVE, trial).conf_int())
    assert run(NAIVE, TRIAL.replace(cluster=TRIAL.treated)).status == jt.Status.INVALID_DATA
