"""The package within a larger program: workers, threads, caches, devices and float32."""

import gc
import os
import pickle
import re
import subprocess
import sys
import textwrap
import warnings
import weakref
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import jaxtrials as jt
from benchmarks import precision
from jaxtrials.assured.survival.curves import simulated_quantiles
from jaxtrials.data.errors import collected
from tests import catalogue
from tests.engine.outputs import shard_map

TRIAL = catalogue.measurement_trial().replace(auxiliary=None)
START = """
import jax, numpy as np, jaxtrials as jt
jax.config.update("jax_disable_most_optimizations", True)
level, noise, later = np.random.default_rng(0).normal(size=(3, 200))
x = 2 * level + noise
y = 2 * level + later - (x > 1)
trial = jt.Trial(x, y, jt.above(1))
"""


def run(code, **environment):
    """Run code as a notebook does: in a `__main__` that no other process can import."""
    done = subprocess.run(
        [sys.executable, "-c", START + textwrap.dedent(code)],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=240,
    )
    assert done.returncode == 0, done.stderr


def test_a_notebooks_models_cross_to_fork_spawn_and_joblib_workers(tmp_path):
    code = """
    import multiprocessing, equinox as eqx, jax.numpy as jnp, joblib
    jt.use_cache()

    class Shrunk(jt.Model):
        slope: float = 1.0
        def start(self, data): return {"effect": 0.0}
        def equations(self, p, d): return [d.treated * (d.y - self.slope * d.x - p["effect"])]

    class Unit(eqx.Module):
        rate: float = 1.0
        def __call__(self, z): return jnp.tanh(self.rate * z)

    def rise(z): return jnp.tanh(3 * z)

    right = (y - x / 2)[x > 1].mean()
    models = Shrunk(0.5), jt.NormalUV(Unit(3.0), 1), jt.NormalUV(rise, 1)
    jobs = [(model, trial) for model in models]
    for method in ("fork", "spawn"):  # A fork would hang, had the cache started JAX.
        with multiprocessing.get_context(method).Pool(1) as pool:
            own, module, function = pool.starmap(jt.fit, jobs)
        assert np.allclose([own.effect, module.effect], [right, function.effect]), method
        assert isinstance(own.model, Shrunk) and own.model.slope == 0.5

    calls = [joblib.delayed(lambda: jt.fit(Shrunk(0.5), trial))()]
    own, sent, module = joblib.Parallel(2)(calls + [joblib.delayed(jt.fit)(*j) for j in jobs[:2]])
    assert np.allclose([own.effect, sent.effect, module.effect], [right, right, function.effect])
    assert np.isclose(jt.fit(own.model, trial).effect, right)
    """
    run(code, XDG_CACHE_HOME=str(tmp_path))


def test_two_devices_keep_their_own_fits_and_add_their_gradients(tmp_path):
    code = """
    jt.use_cache()  # It must leave JAX unstarted, for these settings to be allowed.
    jax.config.update("jax_num_cpu_devices", 2)
    jax.config.update("jax_enable_x64", True)
    from tests.engine.outputs import shard_map

    def se(sigma, y): return jt.fit(jt.NormalUV(sigma=sigma), jt.Trial(x, y, jt.above(1))).se
    def total(sigma, ys): return jax.vmap(se, (None, 0))(sigma, ys).sum()

    mesh, ys = jax.sharding.Mesh(np.array(jax.devices()), "trials"), np.stack([y, 2 * y])
    summed = lambda *given: jax.lax.psum(total(*given), "trials")
    whole, split = jax.P(), jax.P("trials")
    sharded = shard_map(summed, mesh=mesh, in_specs=(whole, split), out_specs=whole)
    found, right = (jax.jit(jax.value_and_grad(f, (0, 1)))(1.0, ys) for f in (sharded, total))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-10), found, right)
    """
    run(code, XDG_CACHE_HOME=str(tmp_path))


def test_a_bootstrap_runs_within_shard_map(x64):
    def se(y):
        trial = TRIAL.replace(y=y[0])
        boot = jt.bootstrap(jt.NormalUV(sigma=1), trial, key=jax.random.key(0), replicates=20)
        return boot.se[None]

    mesh, each = jax.sharding.Mesh(np.array(jax.devices()[:1]), "trials"), jax.P("trials")
    found = jax.jit(shard_map(se, mesh=mesh, in_specs=each, out_specs=each))(TRIAL.y[None])
    assert found == pytest.approx(se(TRIAL.y[None]))


def test_the_warning_filters_are_never_touched(monkeypatch):
    model = jt.NormalUV(u=lambda z: jax.nn.relu(z) - jax.nn.relu(z - 1), sigma=1)
    frame = {"x": TRIAL.x, "y": np.where(np.arange(len(TRIAL.y)) < 3, np.nan, TRIAL.y)}

    def job(_):
        trial = jt.Trial.from_frame(frame, x="x", y="y", allocation=jt.above(1))
        return jt.fit(model, trial).effect

    right, filters = job(0), list(warnings.filters)
    with monkeypatch.context() as patch, ThreadPoolExecutor(4) as pool:
        patch.setattr(warnings, "catch_warnings", None)
        assert set(pool.map(job, range(8))) == {right}
    assert warnings.filters == filters


def test_silence_in_one_thread_is_not_anothers():
    codes = np.append([999, 999], TRIAL.y[2:])
    with collected(silent=True), ThreadPoolExecutor(1) as pool, pytest.warns(match="999"):
        pool.submit(jt.Trial, TRIAL.x, codes, jt.above(1)).result()


def test_what_is_unpickled_is_freed():
    sent = pickle.dumps(jt.fit(jt.NormalUV(sigma=1), TRIAL))
    column = weakref.ref(pickle.loads(sent).trial.x)
    gc.collect()
    assert column() is None


def test_a_model_that_float32_has_seen_still_fits_concretely():
    model = jt.NormalUV(u=jt.u.Spline(), sigma=1)
    with collected(silent=True):
        compiled = jax.jit(lambda y: jt.fit(model, TRIAL.replace(y=y)).effect)
        assert compiled(TRIAL.y) == pytest.approx(jt.fit(model, TRIAL).effect, abs=1e-3)


@pytest.mark.parametrize("name", ["smooth", "normal-density"])
def test_float32_is_within_a_twentieth_of_a_standard_error(name):
    ((status, error, ratio),) = precision.compared(name, 150_000, 1)
    assert (status, abs(error) < 0.05, abs(ratio - 1) < 0.05) == (jt.Status.OK, True, True)


def test_float32_fails_where_the_outcome_has_too_few_digits():
    model, far = jt.AuxiliaryRegression(), TRIAL.replace(y=TRIAL.y + 1e6)
    with collected(silent=True):
        status = jax.jit(lambda trial: jt.fit(model, trial).status)
        assert (status(TRIAL), status(far)) == (jt.Status.OK, jt.Status.IMPRECISE)


def test_a_gradient_in_x_warns_unless_the_arms_are_held(x64):
    def effect(bias, **arms):
        return jt.fit(
            jt.NaiveChange(), jt.Trial(TRIAL.x + bias, TRIAL.y, jt.above(1), **arms)
        ).effect

    with pytest.warns(jt.JaxtrialsWarning, match="moves patients across the cutoff"):
        jax.eval_shape(jax.grad(jax.jit(effect)), 0.0)
    jax.eval_shape(jax.grad(effect), 0.0, treated=TRIAL.treated)
    jax.eval_shape(effect, 0.0)


@pytest.mark.parametrize(("flag", "shown"), [("--version", jt.__version__), ("--help", "backtest")])
def test_the_help_and_the_version_need_no_jax(flag, shown):
    code = "import sys; sys.modules['jax'] = None; from jaxtrials.app.cli import main; main()"
    done = subprocess.run([sys.executable, "-c", code, flag], capture_output=True, text=True)
    assert (done.returncode, shown in done.stdout) == (0, True)


def test_lapack_is_never_given_a_batch(x64):
    """Two batched calls at once can deadlock, as a default plan's did."""

    def figures(y):
        fit = jt.fit(jt.Smooth("measurement"), TRIAL.replace(y=y))
        return fit.se, simulated_quantiles(fit.cov)

    program = jax.jit(jax.vmap(figures)).lower(np.stack([TRIAL.y] * 3)).as_text()
    operands = re.findall(r"custom_call @lapack.* : \(tensor<([\dx]+)xf64", program)
    assert {shape.count("x") for shape in operands} == {1}
