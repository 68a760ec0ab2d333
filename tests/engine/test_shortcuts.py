"""A fit holds the root of the model's own equations, whatever shortcut it has or inherits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtrials as jt

pytestmark = pytest.mark.filterwarnings("ignore::jaxtrials.JaxtrialsWarning")

RNG = np.random.default_rng(0)
X = RNG.normal(size=250)
Y = RNG.poisson(np.exp(1 + 0.3 * X) * np.where(X > 0.5, 0.6, 1))
TRIAL = jt.Trial(x=X, y=Y, allocation=jt.above(0.5))
KEY = jax.random.key(0)


class Halved(jt.PoissonRate):
    def equations(self, params, data):
        return super().equations(params | {"effect": 2 * params["effect"]}, data)


class Unchanged(jt.PoissonRate):
    def equations(self, params, data):
        return super().equations(params, data)


class TwoMeans(jt.Model):
    """The arms' means, with a closed form that is off by as much as its fields say."""

    in_effect: float = 0.0
    in_standard: float = 0.0

    def start(self, data):
        return {"effect": 0.0, "standard": 0.0}

    def equations(self, params, data):
        return [
            data.treated * (data.y - params["effect"]),
            ~data.treated * (data.y - params["standard"]),
        ]

    def solve(self, data, weights, near):
        effect = jnp.average(data.y, weights=weights * data.treated)
        standard = jnp.average(data.y, weights=weights * ~data.treated)
        params = {"effect": effect + self.in_effect, "standard": standard + self.in_standard}
        return jt.Root(params, jt.Status.OK)


def test_a_subclass_of_a_built_in_model_solves_its_own_equations():
    parent = jt.bootstrap(jt.PoissonRate(), TRIAL, key=KEY, replicates=20)
    child = jt.bootstrap(Halved(), TRIAL, key=KEY, replicates=20)
    assert child.effect == pytest.approx(parent.effect / 2)
    assert child.fit.se == pytest.approx(parent.fit.se / 2)
    np.testing.assert_allclose(child.effects, parent.effects / 2)


def test_so_it_does_within_a_wrapper_and_under_a_gradient():
    def effect(model, y):
        return jt.fit(model, TRIAL.replace(y=y)).effect

    wrapped = jt.WithAllowance(Halved(), sd=0.1)
    with jax.enable_x64(True):
        value, slopes = jax.value_and_grad(effect, argnums=1)(wrapped, 1.0 * Y)
        whole, whole_slopes = jax.value_and_grad(effect, argnums=1)(jt.PoissonRate(), 1.0 * Y)
        np.testing.assert_allclose(value, whole / 2)
        np.testing.assert_allclose(slopes, whole_slopes / 2, atol=1e-12)


def test_equations_that_are_only_written_out_keep_the_shortcuts_answer_and_its_failures():
    no_events = TRIAL.replace(y=np.where(TRIAL.treated, 0, Y))
    assert jt.fit(Unchanged(), no_events).effect == 0
    with pytest.raises(jt.EstimationError, match="no events among the standard"):
        jt.fit(Unchanged(), TRIAL.replace(y=np.where(TRIAL.treated, Y, 0)))


def test_a_subclass_may_add_a_parameter():
    class WithMeanX(TwoMeans):
        def start(self, data):
            return super().start(data) | {"mean_x": 0.0}

        def equations(self, params, data):
            return [*super().equations(params, data), data.x - params["mean_x"]]

    fit = jt.fit(WithMeanX(), TRIAL)
    assert fit.params["mean_x"] == pytest.approx(X.mean())
    assert fit.effect == pytest.approx(Y[TRIAL.treated].mean())


def test_an_inherited_total_serves_only_if_it_reads_the_new_equations():
    class AsSums(jt.Model):
        def start(self, data):
            return {"effect": 0.0}

        def total(self, params, data, weights):
            return (weights @ (data.y - params["effect"]))[None]

        def solve(self, data, weights, near):
            return jt.Root({"effect": jnp.average(data.y, weights=weights)}, jt.Status.OK)

    class Ridge(jt.Model):
        def start(self, data):
            return {"effect": 0.0}

        def total(self, params, data, weights):
            return super().total(params, data, weights) - 250 * params["effect"]

    class OfX:
        def equations(self, params, data):
            return [data.x - params["effect"]]

    class Replaced(OfX, AsSums):
        pass

    class Shrunk(OfX, Ridge):
        pass

    assert jt.fit(Replaced(), TRIAL).effect == pytest.approx(X.mean())
    assert jt.fit(Shrunk(), TRIAL).effect == pytest.approx(X.mean() / 2)


@pytest.mark.parametrize("wrong", ["in_effect", "in_standard"])
def test_a_shortcut_that_misses_the_root_is_refused(wrong):
    assert jt.fit(TwoMeans(), TRIAL).effect == pytest.approx(Y[TRIAL.treated].mean())
    with pytest.raises(jt.EstimationError, match="TwoMeans: The model's method `solve`"):
        jt.fit(TwoMeans(**{wrong: 0.01}), TRIAL)


def test_under_a_transformation_it_gives_a_status():
    with jax.enable_x64(True):
        fits = jax.vmap(lambda error: jt.fit(TwoMeans(error), TRIAL))(jnp.array([0.0, 0.01]))
    assert fits.status.tolist() == [jt.Status.OK, jt.Status.NOT_A_ROOT]
    assert np.isnan(fits.effect).tolist() == [False, True]


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_check_does_not_depend_on_units(unit):
    trial = TRIAL.replace(y=unit * Y)
    assert jt.fit(TwoMeans(), trial).ok
    with pytest.raises(jt.EstimationError, match="not zero"):
        jt.fit(TwoMeans(0.01 * unit), trial)


def exact_fit(y, *, unit=1.0, origin=0.0):
    return jt.Trial(x=origin + unit * X, y=y, allocation=jt.above(origin + unit * 0.5))


@pytest.mark.parametrize(
    ("model", "trial", "effect"),
    [
        (jt.NaiveChange(), exact_fit(X, origin=1e7), 0),
        (jt.AtCutoff(3e-9), exact_fit(1.0 + (X > 0.5), unit=1e-9), 1),
        (jt.rct.LinearRegression(), jt.Trial(x=1e-9 * X, y=1.0 + (Y > 2), treated=Y > 2), 1),
        (jt.rct.LinearRegression(), jt.Trial(x=1e7 + X, y=1.0 + (Y > 2), treated=Y > 2), 1),
    ],
)
def test_rounding_in_an_exact_fit_is_not_taken_for_a_missed_root(model, trial, effect):
    assert jt.fit(model, trial).effect == pytest.approx(effect, abs=1e-6)


def test_a_shortcut_may_find_parameters_that_start_leaves_out():
    class HalvedDensity(jt.NormalDensity):
        def equations(self, params, data):
            return super().equations(params | {"effect": 2 * params["effect"]}, data)

    models = jt.NormalDensity(second_cutoff=-1), HalvedDensity(second_cutoff=-1)
    parent, child = (jt.fit(model, TRIAL) for model in models)
    assert child.effect == pytest.approx(parent.effect / 2)
