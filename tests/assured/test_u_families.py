"""The u families: their values, their place in the models, and their derivatives."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import BSpline

import jaxtrials as jt
from jaxtrials.assured.u.base import Family, Setting
from jaxtrials.engine.compiled import to_numpy
from tests.catalogue import count_trial, line, measurement_trial, powers_1_2

pytestmark = pytest.mark.filterwarnings("ignore::jaxtrials.JaxtrialsWarning")
FAMILIES = jt.u.Powers, jt.u.Saturating, jt.u.Spline, jt.u.MLP
Z = np.linspace(0, 6, 25)
H = 1e-5


def shaken(tree, seed=0):
    rng = np.random.default_rng(seed)
    return jax.tree.map(lambda leaf: leaf + rng.uniform(0.1, 0.5, np.shape(leaf)), tree)


def along_z(family, setting):
    return jax.vmap(family.scaled_to(setting))(Z)


@pytest.mark.parametrize("sigma", [0.7, None])
def test_families_start_at_their_formulas_and_always_vanish_at_the_cutoff(sigma, x64):
    setting = Setting(3, 2.0, sigma)
    families = [family() for family in FAMILIES] + [jt.u.MLP(depth=2, key=jax.random.key(1))]
    start, moved = eqx.filter_jit(
        lambda *groups: [[along_z(family, setting) for family in group] for group in groups]
    )(families, shaken([jt.u.Powers((1, 2, 3)), *families[1:]]))
    powers = (Z[:, None] / 2) ** np.arange(4)
    rise = -np.expm1(-Z / (1 if sigma is None else sigma / 2**0.5))
    np.testing.assert_allclose(start[0], powers[:, 1:], rtol=1e-12)
    for values in start[1:]:
        np.testing.assert_allclose(values, rise[:, None] * powers[:, :3], rtol=1e-12)
    for before, after in zip(start, map(np.asarray, moved), strict=True):
        assert not after[0].any()
        assert np.abs(after - np.asarray(before)).max() > 0.01


def test_the_spline_is_scipys_and_a_pinned_scale_ignores_the_data(x64):
    spline = shaken(jt.u.Spline(pieces=6))
    pinned = spline.pinned(Setting(1, 4.0, None)).pinned(Setting(1, 9.0, 1.0))
    values = eqx.filter_jit(along_z)(pinned, Setting(1, 30.0, 5.0))
    heights = np.cumsum(np.append(0, spline.coefficients)) * 2 / 6
    expected = BSpline(np.arange(-3, 10) / 6, heights, 3)(Z / (Z + 2))
    np.testing.assert_allclose(values[:, 0], expected - expected[0] - np.expm1(-Z / 2), atol=1e-13)


@pytest.mark.parametrize("sigma", [0.7, None])
@pytest.mark.parametrize("family", FAMILIES)
def test_pinning_keeps_the_structure_and_every_way_of_saving_is_exact(family, sigma, tmp_path, x64):
    found = shaken(to_numpy(family().pinned(Setting(2, 2.0, sigma))))
    assert jax.tree.structure(found) == jax.tree.structure(family())
    eqx.tree_serialise_leaves(tmp_path / "u", found)
    loaded = eqx.tree_deserialise_leaves(tmp_path / "u", family())
    for copied in (loaded, jt.from_json(found.to_json()), pickle.loads(pickle.dumps(found))):
        assert eqx.tree_equal(copied, found, typematch=True)


def test_default_powers_show_only_the_exponents_that_were_set(x64):
    assert jt.u.Powers().exponents is None
    assert jt.u.Powers().pinned(Setting(2, 2.0, None)).projected().exponents.tolist() == [1, 2]


def test_json_refuses_a_family_that_it_would_bring_back_as_another():
    class Mine(jt.u.Spline):
        pass

    with pytest.raises(jt.InputError, match="Use pickle"):
        Mine().to_json()


def test_powers_fit_as_the_plain_functions_do():
    trial = measurement_trial()
    family, plain = (jt.fit(jt.NormalUV(u), trial) for u in (jt.u.Powers((1, 2)), powers_1_2))
    np.testing.assert_allclose(family.estimates, plain.estimates, rtol=1e-9)
    np.testing.assert_allclose(family.cov, plain.cov, rtol=1e-8)


def test_a_family_goes_straight_into_the_bootstrap():
    model, trial = jt.NormalUV(jt.u.MLP(), 1, line), measurement_trial()
    boot = jt.bootstrap(model, trial, replicates=200, key=jax.random.key(0))
    low, high = boot.conf_int(0.5)
    assert 0.7 < (high - low) / (1.349 * boot.fit.se) < 1.4


@pytest.mark.parametrize("cutoff", [5.2, 5.7, 6])
def test_a_poisson_family_is_measured_from_the_nearest_treated_count(cutoff):
    trial = count_trial().replace(allocation=jt.below(cutoff))
    x, y = trial.x, trial.y
    u, previous = np.maximum(x - 5, 0), np.maximum(x - 1 - 5, 0)
    fit = jt.fit(jt.PoissonUV(u=jt.u.Powers()), trial)
    np.testing.assert_allclose(fit.params["a"], u @ y / (previous @ x), rtol=1e-10)


class Summed(Family):
    """Several families in one model, so that one compilation serves them all."""

    parts: tuple

    def functions(self, setting):
        return lambda z: sum(part.functions(setting)(z) for part in self.parts)


def test_gradients_in_each_familys_parameters_match_finite_differences(x64):
    """One patient sits on the cutoff, and some have no weight."""
    parts = jt.u.Powers(1.2), jt.u.Saturating(), jt.u.Spline(), jt.u.MLP(width=3)
    base, model = measurement_trial(), shaken(jt.NormalUV(Summed(parts), sigma=1))
    x, weights = np.append(1.0, base.x[1:]), np.where(np.arange(len(base.x)) % 40 == 1, 0.0, 1.0)
    trial = base.replace(x=x, weights=weights)

    @jax.jit
    @jax.value_and_grad
    def figure(point):
        fit = jt.fit(point[0], trial.replace(x=point[1], treated=trial.treated))
        return fit.effect + np.pi * fit.se

    _, (slopes, in_x) = jax.device_get(figure((model, x)))
    assert np.isfinite(in_x).all()
    leaves, structure = jax.tree.flatten(model)
    for index, slope in enumerate(jax.tree.leaves(slopes)):
        way = np.random.default_rng(index).normal(size=np.shape(slope))
        moved = ([*leaves[:index], leaves[index] + h * way, *leaves[index + 1 :]] for h in (H, -H))
        up, down = (float(figure((structure.unflatten(point), x))[0]) for point in moved)
        assert (up == down) == np.all(leaves[index] < -100)  # Only a scale that is not pinned.
        np.testing.assert_allclose(np.vdot(slope, way), (up - down) / (2 * H), rtol=1e-5)


def test_slopes_on_the_cutoff_are_one_sided_limits(x64):
    def slopes(family, z):
        return jax.jacfwd(family.scaled_to(Setting(2, 2.0, None)))(z)

    families = jt.u.Powers((1, 2)), shaken(jt.u.Spline()), shaken(jt.u.MLP())
    both = jax.jit(lambda z: jnp.stack([slopes(family, z) for family in families]))
    np.testing.assert_allclose(both(0.0), both(1e-9), atol=1e-7)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jt.u.Powers((0.5, 2)), "at least 1"),
        (lambda: jt.u.Powers((2, 2)), "different numbers"),
        (lambda: jt.u.Powers(()), "at least 1"),
        (lambda: jt.u.Powers("12"), "An exponent"),
        (lambda: jt.u.Saturating(stretch=0), "stretch"),
        (lambda: jt.u.Spline(pieces=2.5), "pieces"),
        (lambda: jt.u.MLP(depth=0), "depth"),
        (lambda: jt.u.MLP(key=3), "JAX key"),
        (lambda: jt.NormalUV(jt.u.Spline), "instance"),
        (lambda: jt.fit(jt.NormalUV(jt.u.Powers(1)), measurement_trial()), "too few"),
    ],
)
def test_bad_options_are_named(make, message):
    with pytest.raises(jt.InputError, match=message):
        make()
