"""Cross-fitting: its algebra, its honesty, and its place in the engine."""

import jax
import numpy as np
import pytest

import jaxtrials as jt
from benchmarks.search import EFFECT, counts, measurements
from jaxtrials.assured.search import descent
from jaxtrials.assured.search.splits import search_per_fold
from jaxtrials.data.value import replaced
from jaxtrials.engine.compiled import Compiled, for_compiling

pytestmark = pytest.mark.filterwarnings("ignore::jaxtrials.JaxtrialsWarning")
MODEL = jt.CrossFitted()
# A size that needs no padding.
TRIAL = measurements("normal", 3, 1024, 0)


@pytest.fixture(scope="module")
def found():
    with jax.enable_x64(True):
        found = jax.device_get(MODEL.sized(TRIAL, resampling=False).found)
    assert np.any(found.parameters.coefficients, axis=1).sum() >= 2
    return found


def test_the_estimate_pools_each_folds_equations_on_a_common_footing(found, x64):
    prepare, rows = Compiled(lambda u, trial: jt.NormalUV(u).prepare(trial)), for_compiling(TRIAL)
    change, jacobian, sums = TRIAL.y - TRIAL.x, 0, 0
    for fold, share in enumerate(found.shares):
        u = replaced(jt.u.Spline(), coefficients=found.parameters.coefficients[fold])
        data = jax.device_get(prepare(u, rows))
        slopes = np.stack([data.u, -data.slope], axis=2)
        to_identity = np.linalg.inv(slopes.sum(0))
        jacobian += to_identity @ np.tensordot(share, slopes, 1)
        sums += to_identity @ ((share * change) @ data.u)
    c, sigma2 = np.linalg.solve(jacobian, sums)
    fit = jt.fit(MODEL, TRIAL)
    expected = np.sum(change - c) / TRIAL.n_new, c, sigma2
    np.testing.assert_allclose(fit.estimates, expected, rtol=1e-8)
    assert abs(fit.effect - EFFECT) < 3 * fit.se
    assert jt.from_json(fit.to_json()).summary() == fit.summary()


def test_a_folds_own_patients_neither_train_nor_stop_its_search(x64):
    _, splits, _ = descent.descend(
        MODEL.model,
        for_compiling(TRIAL),
        seed=MODEL.seed,
        options=MODEL.options,
        roles=search_per_fold(5),
    )
    own, training, held_out = map(np.asarray, splits)
    assert all(set(part.ravel()) == {0, 1} for part in (own, training, held_out))
    np.testing.assert_array_equal(own + training + held_out, 1)
    np.testing.assert_array_equal(own.sum(0), 1)


def test_the_key_deals_the_folds_and_has_a_default():
    default, zero, one = (
        jt.fit(jt.CrossFitted(key=key), TRIAL) for key in (None, *map(jax.random.key, (0, 1)))
    )
    assert default.effect == zero.effect
    assert 0 < abs(one.effect - zero.effect) < zero.se


def test_the_jackknife_holds_the_searches_fixed():
    jackknife, sandwich = (jt.fit(MODEL, TRIAL, variance=v).se for v in ("jackknife", "sandwich"))
    assert jackknife == pytest.approx(sandwich, rel=0.1)


def test_gradients_hold_fixed_what_the_searches_found(found, x64, monkeypatch):
    point = {"x": TRIAL.x, "y": TRIAL.y, "weights": np.ones(1024)}

    def effect(fields):
        return jt.fit(MODEL, TRIAL.replace(**fields, treated=TRIAL.treated)).effect

    slopes = jax.device_get(jax.jit(jax.grad(effect))(point))
    monkeypatch.setattr(
        jt.CrossFitted, "sized", lambda model, *_, **__: replaced(model, found=found)
    )
    for name, way in zip(point, np.random.default_rng(0).normal(size=(3, 1024)), strict=True):
        up, down = (effect(point | {name: point[name] + h * way}) for h in (1e-6, -1e-6))
        np.testing.assert_allclose(slopes[name] @ way, (up - down) / 2e-6, rtol=1e-5)


def test_a_failure_is_the_inner_models():
    with pytest.raises(jt.EstimationError, match=r"CrossFitted.*several distances"):
        jt.fit(MODEL, TRIAL.replace(x=np.maximum(TRIAL.x, 1)))


def test_counts_with_many_ties_are_unbiased_and_gain_on_the_papers_u():
    trial = counts("saturating", 200_000, 0)
    pairs, weights = np.unique(np.stack([trial.x, trial.y]), axis=1, return_counts=True)
    table = jt.Trial(*pairs, trial.allocation, weights=weights)
    fit = jt.fit(jt.CrossFitted(jt.PoissonUV("saturating", u=jt.u.Spline())), table)
    for name, truth in {"a": 0.8, "b": 0.4}.items():
        assert abs(fit.params[name] - truth) < 3 * fit.stderr[name]
    assert fit.se**2 < 0.75 * jt.fit(jt.PoissonUV("saturating"), table).se ** 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": jt.NormalUV()}, "no parameters"),
        ({"model": MODEL}, "Only NormalUV"),
        ({"folds": 2}, "at least 3"),
        ({"key": 1}, "JAX key"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(jt.InputError, match=message):
        jt.CrossFitted(**options)
