"""The workloads in jaxtrials. Each call builds and validates its trial anew."""

import os

import jax
import jax.numpy as jnp

import jaxtrials as jt
from benchmarks.speed import trials
from benchmarks.speed.smooth_peers import JUMP

# A first call is timed without the imports, which jaxtrials puts off and its releases did not.
for name in ("fit", "bootstrap", "Smooth", "NormalUV", "PoissonRate", "DiscreteCox", "AtCutoff"):
    getattr(jt, name, None)
if cache := os.environ.get("JAXTRIALS_BENCH_CACHE"):
    jt.use_cache(cache)
    jax.devices()  # The last release's use_cache started JAX too, before the clock.


def _bootstrap(model, data, allocation, replicates):
    def run():
        trial = jt.Trial(**data, allocation=allocation)
        boot = jt.bootstrap(model, trial, replicates=replicates, key=jax.random.key(0))
        boot.conf_int()
        return boot

    return run


def uv_bootstrap(data, replicates):
    run = _bootstrap(jt.NormalUV(u=lambda z: (z, z**2)), data, jt.above(1), replicates)
    return lambda: {"effect": (boot := run()).effect, "spread": boot.se}


def rate_bootstrap(data, replicates):
    run = _bootstrap(jt.PoissonRate(), data, jt.above(0.5), replicates)
    return lambda: {"effect": (boot := run()).effect, "spread": boot.se}


def cox_bootstrap(data, replicates):
    model = jt.DiscreteCox(900, time_basis=lambda t: (1, jnp.maximum(0, t - 364)))
    run = _bootstrap(model, data, jt.at_or_above(0), replicates)

    def answers():
        boot = run()
        return {"beta": boot.fit.params["beta"][0], "spread": boot.params["beta"][boot.ok, 0].std()}

    return answers


def rate_fit(data):
    def run():
        fit = jt.fit(jt.PoissonRate(), jt.Trial(**data, allocation=jt.above(0.5)))
        return {"effect": fit.effect, "se": fit.se}

    return run


def cox_fit(data, curve=False):
    def run():
        model = jt.DiscreteCox(horizon=0.6 * data["y"].max())
        fit = jt.fit(model, jt.Trial(**data, allocation=jt.above(0.5)))
        if curve:
            fit.curve.band()
        return {"beta": fit.params["beta"][0]}

    return run


def _smooth(outcome):
    model = jt.Smooth(outcome, trials.HORIZON if outcome == "survival" else None)
    return model, jt.above(trials.CUTOFFS[outcome])


def smooth_fit(data, outcome):
    model, rule = _smooth(outcome)

    def run():
        fit = jt.fit(model, jt.Trial(**data, allocation=rule))
        return {"rough_effect": fit.effect, "se": fit.se}

    return run


def smooth_bootstrap(data, replicates, outcome):
    model, rule = _smooth(outcome)
    data = {name: values for name, values in data.items() if not name.startswith("regression")}
    run = _bootstrap(model, data, rule, replicates)

    def answers():
        boot = run()
        jumps = boot.params["coefficients"][boot.ok, JUMP]
        return {"jump": boot.fit.params["coefficients"][JUMP], "spread": jumps.std()}

    return answers


def cutoff_fit(data):
    return lambda: {
        "effect": jt.fit(jt.AtCutoff(), jt.Trial(**data, allocation=jt.above(1))).effect
    }
