"""A user's code is known by what it computes."""

import contextlib
import copy
import pickle
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtrials as jt
from jaxtrials.engine.compiled import Compiled
from jaxtrials.engine.runtime import programs
from jaxtrials.engine.runtime.functions import as_function, columns_of, with_functions_frozen
from tests.catalogue import CATALOGUE, measurement_trial

TRIAL, KEY, Z = measurement_trial(), jax.random.key(0), np.linspace(0.0, 2, 5)
READ = types.SimpleNamespace(slope=None)
columns = Compiled(columns_of)
UNCACHED = True  # These tests count compilations.


@contextlib.contextmanager
def compilations():
    seen = []

    def listen(event, duration, **_):
        seen.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


class Own(jt.Model):
    def start(self, data):
        return {"level": 0.0, "effect": 0.0}

    def equations(self, params, data):
        residual = data.y - jnp.sum(READ.slope) * data.x - params["level"]
        return [~data.treated * residual, data.treated * (residual - params["effect"])]


class Shifted(jt.NaiveChange):
    def prepare(self, trial):
        return super().prepare(eqx.tree_at(lambda t: t.x, trial, jnp.sum(READ.slope) * trial.x))


class Bent(eqx.Module):
    def __call__(self, z):
        return z ** jnp.sum(READ.slope)


def contrast(values):
    return values[TRIAL.treated].mean() - values[~TRIAL.treated].mean()


def power_effect(power):
    """The u,v estimate with u = z^power and sigma = 1, by hand."""
    standard, change = ~TRIAL.treated, TRIAL.y - TRIAL.x
    z = 1 - TRIAL.x[standard]
    slope = -power * z ** (power - 1)
    c = np.sum(z**power * change[standard] + slope) / np.sum(z**power)
    return (change - c).sum() / TRIAL.treated.sum()


def test_nearby_sizes_share_a_compilation():
    jt.fit(jt.NaiveChange(), measurement_trial(n=200))
    with compilations() as seen:
        for n in range(201, 231):
            jt.fit(jt.NaiveChange(), measurement_trial(n=n))
    assert seen == []


def test_a_lambda_written_again_or_with_other_values_compiles_nothing():
    def fitted(power):
        return jt.fit(jt.NormalUV(lambda z: z**power, sigma=1), TRIAL).effect

    fitted(1.0)
    with compilations() as seen:
        found = [fitted(power) for power in (1.0, 1.5, 2.0)]
    assert seen == []
    np.testing.assert_allclose(found, [power_effect(power) for power in (1.0, 1.5, 2.0)])


@pytest.mark.parametrize("kept", [with_functions_frozen, lambda function: function])
def test_whatever_a_function_reads_is_read_again(kept, x64):
    held = {"a": {"b": np.ones(2)}, "helper": jnp.sin, "key": KEY, "whole": 2}
    held["net"] = eqx.nn.Linear("scalar", "scalar", key=KEY)

    def function(z):
        noise = jax.random.normal(held["key"])
        return held["net"](held["helper"](z)) + held["a"]["b"].sum() * z ** held["whole"] + noise

    wrapped, other = as_function(function, "u"), jax.random.key(1)
    first, before = with_functions_frozen(wrapped), jax.vmap(function)(Z)
    for change in (
        lambda: None,
        lambda: held["a"]["b"].fill(3),
        lambda: held.update(key=other, net=eqx.nn.Linear("scalar", "scalar", key=other)),
        lambda: held.update(helper=jnp.cos, whole=3),
    ):
        change()
        np.testing.assert_allclose(columns(kept(wrapped), Z)[:, 0], jax.vmap(function)(Z))
    np.testing.assert_allclose(columns(first, Z)[:, 0], before)


def test_a_rule_for_the_derivative_is_kept_and_is_part_of_the_function(x64):
    @Compiled
    def slope(function, z):
        return jax.grad(function)(z)

    def with_slope(value):
        function = jax.custom_jvp(lambda z: z)
        function.defjvp(lambda at, by: (at[0], value * by[0]))
        return with_functions_frozen(as_function(lambda z: function(z) + jax.nn.relu(z), "u"))

    assert [slope(with_slope(value), 0.0) for value in (2.0, 5.0)] == [2, 5]
    with compilations() as seen:
        assert slope(with_slope(2.0), 1.0) == 3
    assert seen == []


def test_a_fit_keeps_its_values_and_so_do_its_copies():
    def boot():
        return jt.bootstrap(model, TRIAL, replicates=20, key=KEY)

    held = {"power": 1.0}
    model = jt.NormalUV(lambda z: z ** held["power"], sigma=1)
    first, expected = boot(), boot().conf_int(method="studentized")
    held["power"] = 2.0
    assert jt.fit(model, TRIAL).effect == pytest.approx(power_effect(2.0))
    for result in (pickle.loads(pickle.dumps(first)), copy.deepcopy(first), first):
        assert result.conf_int(method="studentized") == expected
        assert repr(result) == repr(first)
        assert jt.fit(result.fit.model, TRIAL).effect == first.effect
    assert jt.fit(pickle.loads(pickle.dumps(model)), TRIAL).effect == pytest.approx(power_effect(2))


@pytest.mark.parametrize(
    ("model", "truth"),
    [
        (Own(), lambda slope: contrast(TRIAL.y - slope * TRIAL.x)),
        (jt.WithAllowance(Shifted(), 0.1), lambda slope: contrast(TRIAL.y - slope * TRIAL.x)),
        (jt.NormalUV(Bent(), sigma=1), power_effect),
    ],
)
def test_a_class_of_ones_own_is_read_again_and_never_mixed(model, truth):
    READ.slope = np.array([1.0])
    first = jt.fit(model, TRIAL)
    READ.slope = np.array([2.0])
    with compilations() as seen:
        second = jt.fit(model, TRIAL)
    assert seen == []
    np.testing.assert_allclose([first.effect, second.effect], [truth(1.0), truth(2.0)])
    assert f"{first.effect:.4g}" in first.summary()
    assert repr(pickle.loads(pickle.dumps(first))) == repr(first)
    with pytest.raises(jt.InputError, match="has changed since the fit"):
        jt.plots.cutoff(first)


def test_gradients_reach_what_a_closure_or_a_class_reads(x64):
    def effects(value):
        READ.slope = value
        models = Own(), jt.NormalUV(lambda z: z**value, sigma=1)
        return jnp.stack([jt.fit(model, TRIAL).effect for model in models])

    in_power = (power_effect(1.5 + 1e-6) - power_effect(1.5 - 1e-6)) / 2e-6
    found = jax.jit(jax.jacrev(effects))(1.5)
    np.testing.assert_allclose(found, [-contrast(TRIAL.x), in_power], rtol=1e-6)


def test_curves_come_from_the_functions_that_were_fitted():
    def fitted():
        return jt.fit(jt.DiscreteCox(model.horizon, time_basis=lambda t: (1, basis(t))), trial)

    model, trial = CATALOGUE["discrete-cox"].model, CATALOGUE["discrete-cox"].trial
    basis = jnp.log1p
    first, expected, basis = fitted(), fitted().curve.effect, jnp.sqrt
    np.testing.assert_array_equal(first.curve.effect, expected)


def test_a_callback_made_anew_is_never_taken_for_another():
    class Calling(jt.NaiveChange):
        def statistics(self, params, data, weights):
            value = np.float32(READ.slope)  # A callback's thread may not have float64.
            return {"read": jax.pure_callback(lambda: value, jax.ShapeDtypeStruct((), "float32"))}

    for READ.slope in (1.0, 2.0):
        assert jt.fit(Calling(), TRIAL).statistics["read"] == READ.slope


def test_a_fits_model_has_the_leaves_of_the_one_given_and_works_in_float32():
    held = {"power": 1.5}
    model = jt.NormalUV(lambda z: z ** held["power"], sigma=1)
    fit, held["power"] = jt.fit(model, TRIAL), 2.0
    assert jax.tree.leaves(fit.model) == jax.tree.leaves(model)
    value, slope = jax.jit(jax.value_and_grad(fit.model.u))(4.0)
    np.testing.assert_allclose([value, slope], [8, 3], rtol=1e-6)


def test_a_population_of_ones_own_is_read_again():
    population = jt.design.MeasurementPopulation(
        lambda key, n: READ.slope + jax.random.normal(key, (n,)), sigma=1, effect=0
    )
    xs = []
    for READ.slope in (0.0, 0.5):
        xs.append(population.trial(KEY, n=50, allocation=jt.above(0)).x)
    np.testing.assert_allclose(xs[1] - xs[0], 0.5)


def test_only_the_programs_last_used_are_kept(monkeypatch):
    monkeypatch.setattr(programs, "USERS", programs.Recent(2))

    def compiles(power):
        with compilations() as seen, jax.enable_x64(True):
            columns(with_functions_frozen(as_function(lambda z: z**power, "u")), Z)
        return bool(seen)

    assert [*map(compiles, (2, 3, 2, 4, 2, 3))] == [True, True, False, True, False, True]


@pytest.mark.skipif(not programs.memory_maps(), reason="The system does not list them.")
def test_old_programs_go_before_the_memory_maps_run_out(monkeypatch):
    kept = programs.Recent(100)
    for key in range(9):
        kept.put(key, "code")
    monkeypatch.setattr(programs, "MOST_MAPS", programs.memory_maps() // 2)
    kept.put(9, "code")
    assert list(kept.entries) == [4, 5, 6, 7, 8, 9]
