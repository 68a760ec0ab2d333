"""Under a transformation the answers are the same, and each gradient is right or refused."""

import dataclasses
import json

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtrials as jt
from jaxtrials.engine.runtime.gradients import masking_gradients, refusing_gradients
from tests.catalogue import N, binary_trial, measurement_trial, rate_trial
from tests.engine.outputs import assert_alike, bootstrap_outputs, errors, member, outputs

pytestmark = [
    pytest.mark.filterwarnings("ignore::jaxtrials.JaxtrialsWarning"),
    pytest.mark.usefixtures("x64"),
]
NAIVE, TRIAL, RNG = jt.NaiveChange(), measurement_trial(), np.random.default_rng(2)
KEY = np.array([0, 1], np.uint32)
INPUTS = {
    "x": TRIAL.x,
    "y": TRIAL.y,
    "covariates": RNG.normal(size=N),
    "weights": RNG.integers(0, 3, N) * 1.0,
    "cluster": np.arange(N) % 6 * 100 + 7,
    "sampling_weights": RNG.uniform(1, 3, N),
    "seen": RNG.random(N) < 0.85,
    "received": TRIAL.treated != (RNG.random(N) < 0.1),
    "cutoff": 1.0,
    "sd": 0.1,
}


def set_up(cutoff, sd, **fields):
    return jt.WithAllowance(NAIVE, sd), jt.Trial(**fields, allocation=jt.above(cutoff))


def doubled(params):
    return 2 * params["effect"] + 1


def all_of(fit):
    return outputs(fit) | {"derived": outputs(fit.derive(doubled))}


@pytest.mark.parametrize("name", INPUTS)
def test_each_input_may_be_the_only_one_traced(name):
    """The trace is run step by step, so that the cases share their compiled parts."""

    def analyse(value):
        return all_of(jt.fit(*set_up(**INPUTS | {name: value})))

    def once(value):
        traced = jax.make_jaxpr(analyse, return_shape=True)(value)
        values = jax.core.eval_jaxpr(traced[0].jaxpr, traced[0].consts, value)
        return jax.tree.unflatten(jax.tree.structure(traced[1]), values)

    wanted = analyse(INPUTS[name])
    assert wanted["df"] == 5
    assert_alike(once(INPUTS[name]), wanted)


@pytest.mark.parametrize("variance", ["corrected", "jackknife"])
def test_few_clusters_in_a_traced_trial(variance):
    def analyse(trial):
        return outputs(jt.fit(NAIVE, trial, variance=variance))

    trial = TRIAL.replace(cluster=INPUTS["cluster"], weights=INPUTS["weights"])
    assert_alike(jax.jit(analyse)(trial), analyse(trial))


def test_a_bootstrap_with_every_input_traced():
    def analyse(model, trial, key):
        boot = jt.bootstrap(model, trial, key=key, replicates=40)
        return bootstrap_outputs(boot), errors(boot.derive(doubled))

    given = *set_up(**INPUTS | {"seen": None}), KEY
    assert_alike(jax.jit(analyse)(*given), analyse(*given))


def test_clusters_in_both_arms_cannot_be_resampled_within_them():
    trial = TRIAL.replace(cluster=INPUTS["cluster"])
    boot = jax.jit(lambda: jt.bootstrap(NAIVE, trial, key=KEY, replicates=4, within_arms=True))()
    assert (boot.status == jt.Status.INVALID_DATA).all()


def effect_at(cutoff, y=TRIAL.y, analyse=jt.fit):
    return analyse(NAIVE, jt.Trial(TRIAL.x, y, jt.above(cutoff))).effect


def resampled(model, trial):
    return jt.bootstrap(model, trial, key=KEY, replicates=4)


@pytest.mark.parametrize(
    "slope",
    [
        jax.grad(effect_at),
        jax.jacfwd(effect_at),
        jax.grad(jax.jit(effect_at)),
        jax.grad(lambda cutoff: effect_at(cutoff, analyse=resampled)),
    ],
)
def test_a_gradient_in_the_cutoff_is_refused(slope):
    with pytest.raises(jt.InputError, match=r"jt\.design\.expected_se"):
        jax.eval_shape(slope, 1.0)


def test_the_gradient_in_a_whole_trial_has_none_for_the_cutoff(x64):
    trial = jt.Trial(TRIAL.x, TRIAL.y, jt.above(1.0))
    with pytest.warns(jt.JaxtrialsWarning, match="expected_se"):
        slopes = eqx.filter_grad(lambda whole: jt.fit(NAIVE, whole).effect)(trial)
    assert np.isnan(slopes.allocation.cutoff)
    assert slopes.y @ trial.treated == pytest.approx(1)


def test_a_cutoff_that_does_not_move_is_no_request_for_its_gradient():
    def slopes(cutoff):
        return [
            jax.grad(effect_at, 1)(cutoff, TRIAL.y) @ TRIAL.treated,
            jax.grad(lambda at: effect_at(jax.lax.stop_gradient(at)) + at)(cutoff),
        ]

    np.testing.assert_allclose(jax.jit(slopes)(1.0), 1)
    assert jax.jvp(lambda at: refusing_gradients(at, "No."), (1.0,), (0.0,)) == (1, 0)


def test_a_gradient_in_the_weights_is_refused_where_they_set_the_draws():
    def se(weights, cluster):
        return resampled(NAIVE, TRIAL.replace(weights=weights, cluster=cluster)).se

    with pytest.raises(jt.InputError, match="no gradient in the weights"):
        jax.eval_shape(jax.grad(se), np.ones(N), None)
    way = RNG.normal(size=N)
    slope = jax.jit(jax.value_and_grad(lambda step: se(1 + step * way, INPUTS["cluster"])))
    np.testing.assert_allclose(slope(0.0)[1], (slope(1e-6)[0] - slope(-1e-6)[0]) / 2e-6, rtol=1e-5)


def test_a_shield_holds_for_derivatives_of_any_order():
    def total(a):
        ok, roots = jax.vmap(lambda b: masking_gradients(lambda: (b > 0, (a * b) ** 1.5)))(
            np.array([1.0, -1.0])
        )
        return jnp.where(ok, roots, 0).sum()

    slopes = jax.grad(total), jax.grad(jax.grad(total)), jax.hessian(total)
    np.testing.assert_allclose(jax.jit(lambda a: [f(a) for f in slopes])(4.0), [3, 0.375, 0.375])


def finite_total(tree):
    return sum(jnp.where(jnp.isfinite(v), v, 0).sum() for v in jax.tree.leaves(tree))


def assert_slope_is_right(figures):
    """Check the slope of the sum of all the figures that are finite, and return them."""

    def total(step):
        found = figures(step)
        return finite_total(found), found

    both = jax.jit(jax.value_and_grad(total, has_aux=True))
    ((_, found), slope), above, below = both(0.0), both(1e-6)[0][0], both(-1e-6)[0][0]
    assert above != below
    np.testing.assert_allclose(slope, (above - below) / 2e-6, rtol=1e-4)
    return found


def test_a_failed_fit_spoils_no_gradient_in_a_model_or_in_what_a_class_reads():
    def total(step):
        class Scaled(jt.Model):
            def start(self, data):
                return {"effect": 0.0}

            def equations(self, params, data):
                return [data.treated * ((1 + step) * data.y - params["effect"])]

        def z_at(cutoff):
            trial = jt.Trial(TRIAL.x, TRIAL.y, jt.above(cutoff))
            fits = jt.fit(jt.NormalUV(sigma=1 + step), trial), jt.fit(Scaled(), trial)
            derived = fits[1].derive(lambda params: params["effect"] * (2 + step))
            return jnp.where(fits[0].ok, fits[0].effect / fits[0].se + derived.se, 0)

        return jax.vmap(z_at)(np.array([1.0, -99, 99])).sum()

    assert_slope_is_right(total)


def test_failed_replicates_and_bootstraps_spoil_no_gradient():
    x = np.arange(12.0)
    y = x + np.random.default_rng(0).normal(size=12)

    def boot_at(cutoff, step):
        trial = jt.Trial(x, y + step * y**2, jt.above(cutoff))
        return jt.bootstrap(NAIVE, trial, key=KEY, replicates=100)

    def total(step):
        def figures(cutoff):
            boot = boot_at(cutoff, step)
            return finite_total((bootstrap_outputs(boot), boot.derive(doubled).se))

        return jax.vmap(figures)(np.array([8.5, 99])).sum()

    assert boot_at(8.5, 0).n_failed > 0
    assert_slope_is_right(total)


def no_treated_events(trial):
    return trial.replace(y=trial.y * ~trial.treated)


BINARY = binary_trial().replace(received=binary_trial().treated != (RNG.random(N) < 0.1))


@pytest.mark.parametrize(
    ("model", "trial"),
    [
        (jt.LogisticRisk(), BINARY),
        (jt.LogisticRisk(), no_treated_events(BINARY)),
        (jt.PoissonRate(), rate_trial()),
        (jt.PoissonRate(), no_treated_events(rate_trial())),
    ],
    ids=["risks", "a risk of 0", "rates", "a ratio of 0"],
)
def test_intervals_on_every_scale_are_the_same_and_have_gradients(model, trial):
    """The fit is concrete and only its numbers are traced, so no model is compiled again."""
    fit = jt.fit(model, trial)

    def at(step):
        moved = {"estimates": fit.estimates * (1 + step), "cov": fit.cov * (1 - step)}
        return outputs(dataclasses.replace(fit, **moved))

    assert_alike(assert_slope_is_right(at), outputs(fit))


def test_replicates_of_a_ratio_that_are_zero_or_failed_spoil_no_gradient():
    boot = jt.bootstrap(jt.WithAllowance(NAIVE, 0.1), TRIAL, key=KEY, replicates=40)
    boot = boot.derive(lambda params: jnp.exp(params["effect"]), ratio=True)
    factors = np.concatenate([[0, 0, 0, np.nan], np.ones(36)])[:, None]

    def total(step):
        values = jnp.where(np.isnan(factors), np.nan, np.nan_to_num(factors) * (1 + step))
        fit = dataclasses.replace(boot.fit, estimates=boot.fit.estimates * (1 + step))
        moved = dataclasses.replace(boot, estimates=boot.estimates * values, fit=fit)
        return bootstrap_outputs(moved, ("normal", "percentile", "basic", "bca"))

    assert_slope_is_right(total)


@pytest.fixture(scope="module")
def batch():
    """Bootstraps of two outcomes at three cutoffs, of which the last leaves nobody treated."""

    def one(y, cutoff):
        trial = jt.Trial(TRIAL.x, y, jt.above(cutoff), cluster=INPUTS["cluster"])
        return jt.bootstrap(NAIVE, trial, key=KEY, replicates=40)

    grid = jax.jit(jax.vmap(jax.vmap(one, (None, 0)), (0, None)))
    with jax.enable_x64(True):
        return grid(np.stack([TRIAL.y, 2 * TRIAL.y]), np.array([0, 1.0, 99])), one(2 * TRIAL.y, 0)


def test_a_batch_has_the_numbers_of_its_members(batch):
    boots, single = batch
    assert_alike(member(all_of(boots.fit), (1, 0)), all_of(single.fit))
    assert_alike(member(bootstrap_outputs(boots), (1, 0)), bootstrap_outputs(single))
    assert_alike(member(errors(boots.derive(doubled)), (1, 0)), errors(single.derive(doubled)))
    pair = boots.fit.derive(lambda params: (params["effect"], doubled(params)))
    np.testing.assert_allclose(pair.p_value[..., 0], boots.fit.p_value)
    np.testing.assert_allclose(pair.to_frame()["se[1]"], 2 * boots.fit.se.ravel())


def test_a_batch_is_listed_and_stored_with_its_failures(batch):
    boots, single = batch
    for results, one in ((boots, single), (boots.fit, single.fit)):
        frame = results.to_frame().set_index(["fit_0", "fit_1"])
        assert frame.status.tolist() == ["OK", "OK", "INVALID_DATA"] * 2
        figures = frame[["effect", "se", "low", "high"]]
        np.testing.assert_allclose(figures.loc[1, 0], [one.effect, one.se, *one.conf_int()])
        assert figures.loc[1, 2].isna().all()
        assert "No estimate for 2 of them (INVALID_DATA)" in results.summary()
        assert json.loads(text := results.to_json())["effect"][1][2] is None
        assert jt.from_json(text).summary() == results.summary()


def test_a_bootstraps_p_value_and_functions_agree_with_its_intervals(batch):
    boot = batch[1].derive(lambda params: params["effect"] - batch[1].effect + 2 * batch[1].se)
    assert 0.05 < boot.p_value < 0.2
    assert boot.conf_int(1 - boot.p_value, method="normal")[0] == pytest.approx(0, abs=1e-9)
    np.testing.assert_allclose(
        batch[1].derive(doubled).conf_int(method="bca"),
        2 * np.array(batch[1].conf_int(method="bca")) + 1,
    )


def test_replicates_that_do_not_vary_have_no_bca_in_their_table(batch):
    boot = batch[1].derive(lambda params: 0 * params["effect"])
    assert boot.to_frame().method.tolist() == ["normal", "percentile", "basic"]
