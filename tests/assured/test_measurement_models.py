"""NormalUV, NormalDensity, TwoEffects and NaiveChange, beyond the reference cases."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from statsmodels.sandbox.regression.gmm import GMM

import jaxtrials as jt
from tests.catalogue import line, measurement_trial, powers_1_2, powers_1_2_3

SMALL, LARGE = measurement_trial(), measurement_trial(n=100_000)
UV = jt.NormalUV(powers_1_2)


@pytest.mark.parametrize("sigma", [None, 1.3])
def test_the_default_u_is_the_documented_one(sigma):
    standard = ~SMALL.treated
    z, change = 1 - SMALL.x[standard], (SMALL.y - SMALL.x)[standard]
    h = SMALL.x.std() / 2 if sigma is None else sigma / 2**0.5
    v, slope = 1 - np.exp(-z / h), np.exp(-z / h) / h
    if sigma is None:
        system = [[v.sum(), slope.sum()], [z @ v, np.sum(v + z * slope)]]
        c = np.linalg.solve(system, [v @ change, z * v @ change])[0]
    else:
        c = (v @ change - sigma**2 * slope.sum()) / v.sum()
    expected = np.sum(SMALL.y - SMALL.x - c) / SMALL.n_new
    np.testing.assert_allclose(jt.fit(jt.NormalUV(sigma=sigma), SMALL).effect, expected, rtol=1e-10)


def test_gmm_and_its_j_test_are_statsmodels():
    z = np.where(SMALL.treated, 0, 1 - SMALL.x)[:, None]
    u, slope = z ** [1, 2, 3], -(~SMALL.treated[:, None] * [1, 2, 3] * z ** [0, 1, 2])

    class Peer(GMM):
        def momcond(self, params):
            return u * (self.endog - params[0])[:, None] + params[1] * slope

    peer = Peer(SMALL.y - SMALL.x, np.ones((240, 2)), u).fit(
        np.zeros(2),
        maxiter=2,
        inv_weights=u.T @ u / 240,
        wargs={"centered": False},
        optim_args={"disp": 0, "gtol": 1e-12},
    )
    fit = jt.fit(jt.NormalUV(powers_1_2_3), SMALL)
    np.testing.assert_allclose([fit.params["c"], fit.params["sigma2"]], peer.params, rtol=1e-4)
    # Ours weights by the moments at the final estimate, and the peer at the first step's.
    np.testing.assert_allclose(fit.statistics["j_statistic"], peer.jtest()[0], rtol=0.1)
    p_value = stats.chi2.sf(fit.statistics["j_statistic"], 1)
    np.testing.assert_allclose(fit.statistics["j_p_value"], p_value)


def test_drift_is_recovered_and_its_absence_fails_the_j_test():
    drifting = LARGE.replace(y=LARGE.y + 0.3 * LARGE.x)
    fit = jt.fit(jt.NormalUV(sigma=1, drift=line), drifting)
    assert np.all(np.abs(fit.params["c"] - [0.5, 0.3]) < 3 * fit.stderr["c"])
    assert abs(fit.effect + 1) < 3 * fit.se < 0.3
    assert "overidentification" in jt.fit(jt.NormalUV(powers_1_2, 1), drifting).to_dict()["flags"]


def test_the_naive_figure_tends_to_its_stated_limit():
    peaks = [(0.6, stats.norm(-1.5, 1.49**0.5)), (0.4, stats.norm(2, 2**0.5))]
    density, share = (sum(w * getattr(law, f)(1) for w, law in peaks) for f in ("pdf", "sf"))
    fit = jt.fit(jt.NaiveChange(), LARGE)
    assert abs(fit.effect - (-1 - density / (share * (1 - share)))) < 3 * fit.se < 0.05


@pytest.mark.parametrize(
    "model", [UV, jt.TwoEffects(), jt.TwoEffects("conditional"), jt.AuxiliaryRegression(None)]
)
@pytest.mark.filterwarnings("ignore:The instruments for c are weak")
def test_large_integers_and_large_offsets_lose_nothing(model):
    def fit_after(change):
        x, y, again = (change(np.round(1000 * v)) for v in (SMALL.x, SMALL.y, SMALL.auxiliary))
        return jt.fit(model, jt.Trial(x, y, jt.above(change(1000)), auxiliary=again))

    plain, integers = fit_after(lambda v: v), fit_after(lambda v: np.int32(v + 50_000))
    offset = fit_after(lambda v: 10_000 + v / 1e4)
    expected = plain.effect, plain.se
    np.testing.assert_allclose((integers.effect, integers.se), expected, rtol=1e-9)
    np.testing.assert_allclose((offset.effect * 1e4, offset.se * 1e4), expected, rtol=1e-7)


@pytest.mark.filterwarnings("ignore:Moving x")
def test_gradients_are_finite_on_the_cutoff_and_use_the_one_sided_slope(x64):
    x = np.where(np.arange(240) == np.argmin(SMALL.treated), 1.0, SMALL.x)
    effect = jax.jit(jax.value_and_grad(lambda x: jt.fit(UV, SMALL.replace(x=x)).effect))
    (on, gradient), (near, near_gradient) = effect(x), effect(x - 1e-10 * (x == 1))
    np.testing.assert_allclose(on, near, rtol=1e-8)
    np.testing.assert_allclose(gradient, near_gradient, rtol=1e-6)


def test_warnings():
    with pytest.warns(jt.JaxtrialsWarning, match="sigma2 is -.*negative"):
        assert jt.fit(UV, SMALL.replace(y=2 * SMALL.x - SMALL.y)).params["sigma2"] < 0
    with pytest.warns(jt.JaxtrialsWarning, match="sit exactly on the cutoff"):
        jt.fit(UV, SMALL.replace(x=np.round(SMALL.x * 2) / 2))


def test_a_constant_score_of_x_is_reported_as_weak_identification():
    rng = np.random.default_rng(0)
    x, y = 6 - rng.exponential(5, 240) + rng.normal(size=(2, 240))
    with pytest.warns(jt.JaxtrialsWarning) as caught:
        jt.fit(UV, jt.Trial(x, y, jt.above(1)))
    assert any("weakly" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: jt.NormalUV(lambda z: z + 1, 1), jt.InputError, r"u\(0\) is not 0"),
        (lambda: jt.NormalUV(lambda z: z), jt.InputError, "too few u functions: 1 for 2"),
        (lambda: jt.NormalUV(powers_1_2, drift=line), jt.InputError, "2 for 3"),
        (lambda: jt.NormalUV(np.tanh, 1), jt.InputError, "jax.numpy"),
        (lambda: jt.NormalUV(u=[1, 2]), jt.InputError, "Give a function"),
        (lambda: jt.NormalUV(sigma=0), jt.InputError, "sigma is 0"),
        (lambda: jt.NormalDensity(sigma=-1), jt.InputError, "sigma is -1"),
        (lambda: jt.NormalDensity(), jt.InputError, "exactly one of"),
        (lambda: jt.NormalDensity(second_cutoff=2), jt.InputError, "both sides"),
        (lambda: jt.TwoEffects("ml"), jt.InputError, "'uv', 'conditional'"),
        (lambda: jt.NormalUV(lambda z: (z, 3 * z)), jt.EstimationError, "singular"),
        (
            lambda: jt.NormalUV(None, 1, lambda x: (1, x, 0.1 * x + 3)),
            jt.EstimationError,
            "singular",
        ),
        (lambda: jt.NormalUV(lambda z: (z, z / 3), 1), jt.EstimationError, "singular"),
        (lambda: jt.NormalUV(lambda z: jnp.maximum(z - 99, 0), 1), jt.EstimationError, "singular"),
    ],
)
def test_bad_models(build, error, message):
    with pytest.raises(error, match=message):
        jt.fit(build(), SMALL)


def test_two_effects_has_no_root_where_the_later_noise_is_much_larger():
    noisy = SMALL.replace(y=SMALL.y + 4 * np.random.default_rng(1).normal(size=240))
    with pytest.raises(jt.EstimationError, match="no real root"):
        jt.fit(jt.TwoEffects(), noisy)
