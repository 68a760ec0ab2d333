"""What a user's own model or u may do, and how its ordinary mistakes are explained."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtrials as jt
from tests import catalogue

TRIAL = catalogue.measurement_trial().replace(auxiliary=None)
X, Y, NEW, KEY = TRIAL.x, TRIAL.y, TRIAL.treated, jax.random.key(0)


def own(equations, **start):
    methods = {"start": lambda *_: {"effect": 0.0} | start}
    return type("Own", (jt.Model,), methods | {"equations": lambda _, *at: equations(*at)})()


def test_a_mean_over_patients_and_a_field_with_a_row_for_each():
    class Scored(jt.Model):
        score: np.ndarray

        def start(self, data):
            return {"effect": 0.0}

        def equations(self, params, data):
            return [data.treated * (data.y - data.x.mean() - self.score - params["effect"])]

    left = (Y - X.mean() - X**2)[NEW]
    fit = jt.fit(jt.WithAllowance(Scored(X**2), 0), TRIAL, variance="jackknife")
    assert fit.effect == pytest.approx(left.mean())
    assert fit.se == pytest.approx(left.std(ddof=1) / len(left) ** 0.5, rel=0.01)
    boot = jt.bootstrap(Scored(X**2), TRIAL, key=KEY, replicates=200)
    assert boot.se == pytest.approx(fit.se, rel=0.2)
    with pytest.raises(jt.InputError, match="a row for each patient"):
        jt.fit(Scored(X), TRIAL.subset(X > -2))


def test_two_callbacks_that_print_alike_are_two():
    class Line:
        def __init__(self, slope):
            self.slope = slope

        def predict(self, x):
            return self.slope * np.asarray(x)

        def __repr__(self):
            return "Line()"

    def projected(line):
        return own(lambda p, d: [d.y - jax.pure_callback(line.predict, d.x, d.x) - p["effect"]])

    for slope in (1.0, 0.5):
        assert jt.fit(projected(Line(slope)), TRIAL).effect == pytest.approx(np.mean(Y - slope * X))


backwards = jax.custom_vjp(jnp.tanh)
backwards.defvjp(lambda z: (jnp.tanh(z), z), lambda z, g: (g / jnp.cosh(z) ** 2,))


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (own(lambda p, d: [np.exp(d.y) - p["effect"]]), r"line \d+ of test_own_code.*jax.numpy"),
        (own(lambda p, d: [d.y - max(p["effect"], 0)]), "jnp.where in place of if"),
        (own(lambda p, d: [d.y[d.treated] - p["effect"]]), "Multiply by the mask"),
        (own(lambda p, d: [d.y - p["efect"]]), "efect.*Name each parameter"),
        (own(lambda p, d: [d.y - d.exposure * p["effect"]]), "lacks a column"),
        (own(lambda p, d: [d.y - p["effect"]], net={"b": 0.0}), "one flat dict"),
        (own(lambda p, d: [d.y[:, None] - p["effect"][None]], effect=np.zeros(2)), "one number"),
        (jt.NormalUV(u=backwards, sigma=1), "jax.custom_jvp"),
    ],
)
def test_ordinary_mistakes_name_their_remedy(model, words):
    with pytest.raises(jt.InputError, match=words):
        jt.fit(model, TRIAL)


def test_a_u_may_have_kinks_but_no_jump():
    def model(jump, place, lost=0.0):
        def u(z):
            rise = jnp.minimum(z, 0.7) + jnp.sqrt(z + 1e-4) - jnp.sqrt(0 * z + 1e-4) + z**3 / 9
            return rise + jump * (z > place) + lost * jax.lax.stop_gradient(z)

        return jt.NormalUV(u=u, sigma=1)

    assert jt.fit(model(0.0, 0.0), TRIAL).ok
    for faulty in (model(1.0, 0.0), model(0.2, 0.5), model(-1.0, 2.0), model(0.0, 0.0, 0.3)):
        with pytest.raises(jt.InputError, match="NormalDensity"):
            jt.fit(faulty, TRIAL)


class Unit(eqx.Module):
    numbers: jax.Array

    def __call__(self, z):
        weight, bias, jump = self.numbers
        return jnp.tanh(weight * z + bias) + jump * (z > 0.3)


class Tanh(jt.u.Family):
    numbers: jax.Array

    def functions(self, setting):
        return lambda z: jnp.tanh(self.numbers[0] * z / setting.width + self.numbers[1])[None]


@pytest.mark.parametrize(
    "u",
    [
        Tanh(np.array([0.1, 0.0])),
        jax.tree_util.Partial(lambda state, z: Unit(jnp.append(state, 0))(z), np.array([0.1, 0.0])),
    ],
)
def test_a_search_keeps_u_at_zero_on_the_cutoff(u):
    search = jt.search_u(jt.NormalUV(u=u, sigma=1), TRIAL, key=KEY, steps=30)
    assert jax.tree.leaves(search.model.u)[-1][1] != 0  # The bias has moved.
    assert search.u_after[0] == 0
    assert jt.fit(search.model, TRIAL).ok


def test_a_search_keeps_no_u_with_a_jump():
    with pytest.warns(jt.JaxtrialsWarning, match="had a jump"):
        search = jt.search_u(jt.NormalUV(Unit(np.array([1.0, 0, 0])), 1), TRIAL, key=KEY, steps=30)
    assert jt.fit(search.model, TRIAL).ok


def test_a_network_that_hides_its_arrays_is_told_what_to_do():
    class Network:
        def __call__(self, z):
            return jnp.tanh(z)

    with pytest.raises(jt.InputError, match=r"nnx\.split"):
        jt.search_u(jt.NormalUV(u=Network(), sigma=1), TRIAL, key=KEY)
