"""The search for u, against the exact optimum and against the engine's own standard error."""

import dataclasses
import functools
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxtrials as jt
from benchmarks.search import counts, density, measurements, variance_by_quadrature
from jaxtrials.assured.search.objective import objective_for
from jaxtrials.assured.search.splits import deal
from jaxtrials.engine.compiled import Compiled, for_compiling
from jaxtrials.engine.runtime.partitioned import Partitioned
from tests.catalogue import measurement_trial

KEY = jax.random.key(0)
SPLINE = jt.NormalUV(u=jt.u.Spline())
compiled_deal = Compiled(deal)


@pytest.fixture(scope="module")
def search():
    return jt.search_u(SPLINE, lambda key: measurements("normal", 3, 50_000, 0), key=KEY)


@pytest.fixture(scope="module")
def best():
    f = functools.partial(density, "normal")
    return jt.u.optimum(f, jt.above(1), limits=(-15, 20), sigma=1, sigma_y=3, sigma_known=False)


def shares_of(trial, parts=5):
    with jax.enable_x64(True):
        shares = compiled_deal(for_compiling(trial), np.zeros(2, np.uint32), parts)
    return np.asarray(shares)[:, : len(trial.y)]


def test_the_spline_comes_near_the_optimum_where_the_default_does_not(search, best):
    start = jax.tree.map(lambda leaf: leaf if np.ndim(leaf) == 0 else 0 * leaf, search.model)
    before, after = (variance_by_quadrature(m, "normal", 3) for m in (start, search.model))
    assert 1 - 1e-4 < after / best.variance < 1.03 < 1.08 < before / best.variance
    assert search.gain == pytest.approx(1 - after / before, abs=3 * search.gain_se)
    assert search.gain_se < 0.06


def test_the_result_draws_over_the_optimum_and_survives_json(search, best):
    inside = search.z < 5
    before, after = (
        np.abs(u - np.interp(search.z, best.z, best.u))[inside].mean()
        for u in (search.u_before, search.u_after)
    )
    assert after < before / 2
    assert search.best_step == np.argmin(search.held_out_loss)
    assert len(search.loss) == search.best_step + 51
    assert search.n_training + search.n_held_out == 50_000
    assert "simulated" in search.summary()
    assert "CrossFitted" not in search.summary()
    stored = jt.from_json(search.to_json())
    assert stored.summary() == search.summary()
    assert stored.to_frame().equals(search.to_frame())
    np.testing.assert_array_equal(stored.u_after, search.u_after)
    assert eqx.tree_equal(stored.model, search.model, typematch=True)


def test_a_stored_search_gives_its_u_where_it_cannot_give_its_model(search):
    model = jt.NormalUV(search.u, drift=lambda x: 1.0)
    stored = jt.from_json(dataclasses.replace(search, found=Partitioned(model)).to_json())
    assert eqx.tree_equal(stored.u, search.model.u)
    with pytest.raises(jt.InputError, match=r"no model.*u=search\.u"):
        _ = stored.model


def test_a_searched_model_loads_into_the_one_that_it_started_from(search, tmp_path):
    eqx.tree_serialise_leaves(tmp_path / "model", search.model)
    assert eqx.tree_equal(eqx.tree_deserialise_leaves(tmp_path / "model", SPLINE), search.model)


def test_the_found_u_is_the_same_function_on_other_data(search, x64):
    model, z = search.model, np.linspace(0, 5, 9)
    assert isinstance(model.u, jt.u.Spline)
    values = jax.jit(lambda trial: jax.vmap(model.u_of_distance(trial))(z))
    trial = measurement_trial()
    np.testing.assert_array_equal(values(trial), values(trial.replace(x=3 * trial.x)))


def test_the_loss_is_the_variance_that_fit_reports(x64):
    """Here with a spare function, weights and clusters."""
    rng, model = np.random.default_rng(0), jt.NormalUV(jt.u.Powers((1, 2)), sigma=1)
    weights, cluster = rng.integers(0, 4, 240), rng.integers(0, 100, 240)
    trial = measurement_trial().replace(weights=weights, cluster=cluster)

    @Compiled
    def loss(model, trial):
        objective = objective_for(model, trial)
        data = objective.model.prepare(trial)
        return objective.evaluate(objective.model, data, trial.weights)[0]

    with warnings.catch_warnings(action="ignore", category=jt.JaxtrialsWarning):
        expected = weights.sum() * jt.fit(model, trial).se ** 2
    np.testing.assert_allclose(np.exp(loss(model, for_compiling(trial))), expected, rtol=1e-7)


class Ramp(eqx.Module):
    log_rate: np.ndarray

    def __call__(self, z):
        return -jnp.expm1(-jnp.exp(self.log_rate) * z)


LINE_SEARCH = optax.lbfgs()


def search_ramp(trial):
    model = jt.NormalUV(Ramp(np.array(-1.0)), sigma=1)
    return jt.search_u(model, trial, key=KEY, optimiser=LINE_SEARCH, steps=12)


def population():
    """Quadrature weights, and two outcomes for each x with the right mean and variance."""
    x, side = np.tile(np.arange(-9.99, 10, 0.02), 2), np.repeat([-1, 1], 1000)
    return jt.Trial(x, 0.8 * x + side * 1.8**0.5, jt.above(1), weights=1e6 * density("normal", x))


def test_a_module_of_ones_own_and_a_line_search_reach_a_populations_least_variance():
    search, x, weights = search_ramp(population()), population().x, population().weights
    assert "CrossFitted" in search.summary()
    z = 1 - x[x < 1]
    mass, rates = weights[x < 1] / weights.sum(), np.geomspace(0.3, 5, 500)[:, None]
    u, slope = -np.expm1(-rates * z), rates * np.exp(-rates * z)
    variances = ((2 * u**2 + slope**2) @ mass / (u @ mass) ** 2 - 2) / (1 - mass.sum()) ** 2
    assert search.variance_after == pytest.approx(variances.min(), rel=0.003)
    assert np.exp(search.model.u.log_rate) == pytest.approx(rates[variances.argmin(), 0], rel=0.05)


def test_a_search_carries_the_findings_of_its_fit():
    trial = population()
    with warnings.catch_warnings(action="ignore", category=jt.JaxtrialsWarning):
        fit = jt.fit(jt.NormalUV(Ramp(np.array(-1.0)), sigma=1), trial)
    search = search_ramp(trial)
    assert fit.findings
    assert search.findings == fit.findings
    assert "Reasons for doubt" in search.summary()
    assert jt.from_json(search.to_json()).findings == fit.findings


def test_a_search_on_patients_that_a_fit_refuses_says_so():
    trial = population()
    search = search_ramp(trial.replace(earlier=~trial.treated & (np.arange(2000) % 7 == 0)))
    assert "no_estimate" in search.flags
    assert "cannot use an earlier cohort" in search.findings[-1]["remedy"]


def test_a_search_that_breaks_down_warns_and_keeps_the_finding():
    model = jt.NormalUV(Ramp(np.array(-1.0)), sigma=1)
    with pytest.warns(jt.JaxtrialsWarning, match="not finite at step 1") as warned:
        search = jt.search_u(model, population(), key=KEY, optimiser=optax.sgd(1e12), steps=2)
    finding = search.findings[-1]
    assert search.best_step == 0
    assert finding["flag"] == "search_breakdown"
    assert str(warned[0].message) == f"{finding['finding']} {finding['remedy']}"
    assert jt.from_json(search.to_json()).findings == search.findings


def test_exponents_stay_allowed():
    moved = jax.tree.map(lambda exponents: exponents - 0.4, jt.u.Powers((1, 2)))
    np.testing.assert_allclose(moved.projected().exponents, [1, 1.6], rtol=1e-6)


def test_patients_are_dealt_alike_in_any_order_units_or_grouping():
    rng, trial = np.random.default_rng(0), counts("constant", 250, 0)
    pairs, row = np.unique(np.stack([trial.x, trial.y]), axis=1, return_inverse=True)
    order, row = rng.permutation(pairs.shape[1]), row.ravel()  # NumPy 2.0.0 gives it two axes.
    x, y = np.append(pairs[:, order], [[2.5], [0]], axis=1)
    weights = np.append(np.bincount(row)[order], 0)
    grouped = shares_of(jt.Trial(3 * x + 1, 7 * y, jt.above(22), weights=weights))
    np.testing.assert_array_equal(grouped[:, np.argsort(order)][:, row], shares_of(trial))
    dealt = grouped * weights
    np.testing.assert_allclose(dealt, dealt.round(), atol=1e-12)
    np.testing.assert_allclose(dealt.sum(0), weights)


@pytest.mark.parametrize("size", [1, 7, 400])
def test_a_rows_patients_are_dealt_as_independent_ones_would_be(size):
    trial = measurement_trial()
    dealt = size * shares_of(trial.replace(weights=np.full(240, size)))
    np.testing.assert_allclose(dealt.mean(1), size / 5, atol=4 * (0.16 * size / 240) ** 0.5)
    assert dealt.var() == pytest.approx(0.16 * size, rel=0.15)
    neighbours = dealt[:, np.argsort(trial.x)] - size / 5
    assert abs(np.mean(neighbours[:, 1:] * neighbours[:, :-1])) < 0.12 * dealt.var()


def test_a_cluster_stays_whole():
    cluster = np.arange(240) // 4
    shares = shares_of(measurement_trial().replace(cluster=cluster))
    assert set(shares.ravel()) == {0, 1}
    assert shares.any(axis=1).all()
    np.testing.assert_array_equal(shares, shares[:, 4 * cluster])


def test_a_trial_that_cannot_be_searched_says_why():
    trial = population()
    with pytest.raises(jt.EstimationError, match=r"no fit to start.*singular"):
        search_ramp(trial.replace(x=np.maximum(trial.x, 1)))
    with pytest.raises(jt.EstimationError, match="too few patients"):
        search_ramp(trial.replace(weights=np.isin(np.arange(2000), [1, 2, 3, 997, 998, 999])))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": jt.NormalUV()}, "no parameters"),
        ({"model": jt.PoissonUV(u=lambda x: x)}, "no parameters"),
        ({"model": jt.TwoEffects()}, "Only NormalUV"),
        ({"model": jt.PoissonUV(u=jt.u.Spline())}, "count"),
        ({"trial": np.zeros(3)}, "simulator"),
        ({"trial": lambda key: (1, 2)}, "got tuple"),
        ({"trial": jt.Trial(y=[1, 2], treated=[0, 1])}, "allocation rule"),
        ({"trial": jt.Trial([1, 2], [1, 2], jt.above(5))}, "standard arm"),
        ({"key": 0}, "JAX key"),
        ({"optimiser": optax.adam}, "from optax"),
        ({"steps": 0}, "steps"),
        ({"patience": 1.5}, "patience"),
        ({"smoothness": -1}, "smoothness"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(jt.InputError, match=message):
        jt.search_u(**{"model": SPLINE, "trial": measurement_trial(), "key": KEY} | changes)


def test_it_is_refused_inside_a_transformation():
    with pytest.raises(jt.InputError, match="outside jit"):
        jax.jit(lambda key: jt.search_u(SPLINE, measurement_trial(), key=key))(KEY)
