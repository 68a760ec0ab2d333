"""What every model must satisfy."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import jaxtrials as jt
from jaxtrials.data.fields import ROW_FIELDS
from jaxtrials.data.trial import unchecked
from jaxtrials.engine.adapter.binding import as_problem
from jaxtrials.engine.compiled import for_compiling
from jaxtrials.engine.influence import influence
from tests.catalogue import CATALOGUE
from tests.engine.outputs import assert_alike, member, outputs, shard_map

# Trials this small are often weakly identified, which is beside the point here.
pytestmark = pytest.mark.filterwarnings("ignore::jaxtrials.JaxtrialsWarning")
every_model = pytest.mark.parametrize("entry", CATALOGUE.values(), ids=CATALOGUE)
seeds = st.integers(0, 2**32 - 1)
MIRRORED = {"above": jt.below, "at_or_below": jt.at_or_above}


def rows_of(trial, rows):
    fields = {f: v[rows] for f in ROW_FIELDS if (v := getattr(trial, f)) is not None}
    return jt.Trial(**fields, allocation=trial.allocation)


def assert_same(fit, other, factor=1.0):
    np.testing.assert_allclose(fit.effect, factor * other.effect, rtol=1e-7)
    np.testing.assert_allclose(fit.se, abs(factor) * other.se, rtol=1e-6)


def test_every_exported_model_is_in_the_catalogue():
    exported = {getattr(jt, name) for name in jt.__all__ if name[0].isupper()} - {jt.Model}
    models = {kind for kind in exported if issubclass(kind, jt.Model)}
    assert models <= {type(entry.model) for entry in CATALOGUE.values()}


@every_model
@settings(max_examples=3)
@given(seed=seeds)
def test_row_order_does_not_matter(entry, seed):
    order = np.random.default_rng(seed).permutation(len(entry.trial.y))
    assert_same(jt.fit(entry.model, rows_of(entry.trial, order)), jt.fit(entry.model, entry.trial))


@every_model
@settings(max_examples=3)
@given(seed=seeds)
def test_weights_equal_repeated_rows(entry, seed):
    n = len(entry.trial.y)
    # Zeros included, and as many patients as rows, so that no new size is compiled.
    weights = np.ones(n, int)
    weights[np.random.default_rng(seed).permutation(n)[:20]] = [0] * 12 + [2] * 4 + [3] * 4
    weighted = jt.fit(entry.model, entry.trial.replace(weights=weights))
    repeated = jt.fit(entry.model, rows_of(entry.trial, np.repeat(np.arange(n), weights)))
    assert (weighted.n_standard, weighted.n_new) == (repeated.n_standard, repeated.n_new)
    np.testing.assert_allclose(weighted.estimates, repeated.estimates, rtol=1e-7)
    np.testing.assert_allclose(weighted.cov, repeated.cov, rtol=1e-6, atol=1e-12)


def in_other_units(entry, k):
    model, factors, on_effect = entry.units(k)
    trial = entry.trial
    changes = {f: v * by for f, by in factors.items() if (v := getattr(trial, f)) is not None}
    if "x" in changes and (rule := trial.allocation):
        moved = rule.moved_to if k > 0 else MIRRORED[rule.rule]
        changes["allocation"] = moved(rule.cutoff * k)
    return jt.fit(model, trial.replace(**changes)), on_effect


@every_model
@settings(max_examples=4)
@given(exponent=st.floats(-6, 6))
def test_units_do_not_matter(entry, exponent):
    if entry.units is None:
        pytest.skip("The model has no units.")
    scaled, factor = in_other_units(entry, 10**exponent)
    assert_same(scaled, jt.fit(entry.model, entry.trial), factor)


@pytest.mark.parametrize("name", [n for n, e in CATALOGUE.items() if e.mirrors and e.units])
def test_mirroring_mirrors_the_answer(name):
    entry = CATALOGUE[name]
    mirrored, factor = in_other_units(entry, -1)
    assert_same(mirrored, jt.fit(entry.model, entry.trial), factor)


@every_model
def test_transformations_agree_with_eager_fits_and_with_finite_differences(entry, x64):
    """One compilation serves all: a shard_map of a vmap of the fit and its gradient."""
    model, trial = entry.model, entry.trial
    rng, n = np.random.default_rng(1), len(trial.y)
    weights = np.where(np.arange(n) < 5, 0.0, 1.0)
    fields = {f: weights if f == "weights" else getattr(trial, f) for f in entry.smooth}
    trial = trial.replace(weights=weights)
    leaves, structure = jax.tree.flatten(model)
    point = fields, [leaf if isinstance(leaf, float) else None for leaf in leaves]
    direction = jax.tree.map(lambda value: rng.normal(size=np.shape(value)), point)
    known = {}
    if isinstance(model, jt.DiscreteCox):  # Survival is a step function of the horizon.
        direction[1][:] = [None if leaf is None else 0.0 for leaf in direction[1]]
        known = {f: getattr(trial, f) for f in ("y", "event", "treated", "weights")}  # For speed.

    def figure(point, given, gap, mix):
        changes, numbers = point
        moved = [leaf if new is None else new for leaf, new in zip(leaves, numbers, strict=True)]
        given = unchecked(given, **changes, **known)
        fit = jt.fit(structure.unflatten(moved), unchecked(given, x=given.x + gap))
        return jnp.where(fit.ok, mix * fit.se + (1 - mix) * fit.effect, 0), fit

    def at(given, step, gap, mix):
        moved = jax.tree.map(lambda value, way: value + step * way, point, direction)
        return jax.grad(figure, has_aux=True)(moved, given, gap, mix)

    # The slopes of the effect and of the se, two fits for differences, and one that fails.
    step = 1e-6
    cases = np.array([[0, 0, 0], [0, 0, 1], [step, 0, 0], [-step, 0, 0], [0, np.nan, 0.5]])
    mesh, each = jax.sharding.Mesh(np.array(jax.devices()[:1]), "cases"), jax.P("cases")
    batched = jax.vmap(at, (None, 0, 0, 0))
    sharded = shard_map(batched, mesh=mesh, in_specs=(jax.P(), *[each] * 3), out_specs=each)
    gradients, fits = jax.device_get(jax.jit(sharded)(trial, *cases.T))
    eager = jt.fit(model, trial)
    assert fits.ok.tolist() == [True] * 4 + [False]
    assert_alike(member(outputs(fits), 0), outputs(eager))
    assert np.isnan([fits.effect[4], fits.se[4], fits.p_value[4]]).all()
    assert not any(np.any(gradient[4]) for gradient in jax.tree.leaves(gradients))

    pairs = zip(jax.tree.leaves(gradients), jax.tree.leaves(direction), strict=True)
    slopes = sum(gradient[:2].reshape(2, -1) @ np.ravel(way) for gradient, way in pairs)
    differences = [(v[2] - v[3]) / (2 * step) for v in (fits.effect, fits.se)]
    np.testing.assert_allclose(slopes, differences, rtol=1e-4, atol=1e-8)
    if "weights" in fields and not isinstance(model, jt.Smooth):  # It holds its terms fixed.
        in_weights = gradients[0]["weights"][0]
        np.testing.assert_allclose(eager.influence["effect"], in_weights, rtol=1e-6, atol=1e-12)


@every_model
def test_every_shortcut_finds_the_root_of_the_equations(entry):
    fit = jt.fit(entry.model, entry.trial)
    terms = jt.equations(entry.model, entry.trial, fit.params)
    assert np.all(abs(terms.sum(axis=0)) <= 1e-6 * np.linalg.norm(terms, axis=0) + 1e-12)


def module_with_equations(model):
    model = getattr(model, "model", model)
    modules = (sys.modules[kind.__module__] for kind in type(model).__mro__)
    return next(module for module in modules if hasattr(module, "equations"))


@every_model
def test_the_influence_values_come_from_the_equations_that_are_shown(entry, monkeypatch, x64):
    inputs, module = jt.fit(entry.model, entry.trial).live(), module_with_equations(entry.model)
    trial = for_compiling(inputs.trial)
    problem = as_problem(inputs.sized, inputs.trial)
    data = jax.eval_shape(problem.prepare, trial)
    monkeypatch.setattr(module, "equations", lambda *given, **named: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        jax.eval_shape(lambda t, d: influence(problem, t, inputs.root, d).values, trial, data)


@every_model
def test_the_bootstrap_agrees_with_the_sandwich_and_survives_json(entry):
    boot = jt.bootstrap(entry.model, entry.trial, replicates=300, key=jax.random.key(0))
    low, high = boot.conf_int(0.5)
    # Quartiles, since a ratio estimator's replicates have long tails at this size.
    assert 0.7 < (high - low) / (1.349 * boot.fit.se) < 1.4
    assert low < boot.effect < high
    if not isinstance(entry.model, jt.DiscreteCox):  # Its curves are stored in its own test.
        assert jt.from_json(boot.to_json()).summary() == boot.summary()
