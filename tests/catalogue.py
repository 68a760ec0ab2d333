"""Every model, with a small simulated trial that suits it. The conformance test runs them all."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import optax

import jaxtrials as jt

N = 240


@dataclasses.dataclass
class Entry:
    """A model and a trial.

    `units(k)` gives the model, the changes to the trial and the factor on the effect when the
    measurements are multiplied by k. A negative k mirrors them, where `mirrors` allows it.
    `smooth` lists the fields in which the estimate has a derivative.
    """

    model: jt.Model
    trial: jt.Trial
    units: Callable | None = None
    mirrors: bool = True
    smooth: tuple = ("x", "y", "weights")


def two_peaks(rng, n):
    return np.where(rng.random(n) < 0.6, rng.normal(-1.5, 0.7, n), rng.normal(2, 1, n))


def measurement_trial(seed=0, n=N, effect=-1.0):
    rng = np.random.default_rng(seed)
    x, auxiliary, y = two_peaks(rng, n) + rng.normal(size=(3, n))
    return jt.Trial(x, y + 0.5 + effect * (x > 1), jt.above(1), auxiliary=auxiliary)


def fuzzy_trial(seed=0, n=N):
    trial = measurement_trial(seed, n)
    crossed = np.random.default_rng(seed + 1).random(n) < 0.1
    return trial.replace(auxiliary=None, received=trial.treated != crossed)


def count_trial(seed=0, n=N):
    rng = np.random.default_rng(seed)
    level = rng.uniform(2, 25, n)
    x = rng.poisson(level)
    y = rng.poisson(3 * level * (1 - np.exp(-0.12 * x)) + 2 * (x <= 5))
    return jt.Trial(x, y, jt.at_or_below(5))


def rate_trial(seed=0, n=N):
    rng = np.random.default_rng(seed)
    x, age, exposure = rng.normal(size=n), rng.normal(size=n), rng.uniform(0.5, 2, n)
    rate = np.exp(0.5 + 0.3 * x + 0.2 * age) * np.where(x > 0.5, 0.7, 1) * rng.gamma(4, 0.25, n)
    y = rng.poisson(rate * exposure)
    return jt.Trial(x, y, jt.above(0.5), exposure=exposure, covariates=age)


def binary_trial(seed=0, n=N):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    return jt.Trial(x, rng.random(n) < 1 / (1 + np.exp(0.5 - 0.7 * x + (x > 0.5))), jt.above(0.5))


def survival_trial(seed=0, n=N):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    month = rng.geometric(1 / (1 + np.exp(3 - 0.5 * x + 0.7 * (x > 0.5))))
    end = rng.integers(12, 31, n)
    return jt.Trial(x, np.minimum(month, end), jt.above(0.5), event=month <= end)


def randomised_trial(binary, seed=0, n=N):
    rng = np.random.default_rng(seed)
    x, age, noise = rng.normal(size=(3, n))
    treated = rng.random(n) < 0.5
    y = 0.6 * x + 0.3 * age - 0.5 * treated + noise
    return jt.Trial(x, y > 0 if binary else y, covariates=age, treated=treated)


def powers_1_2(z):
    return z, z**2


def powers_1_2_3(z):
    return z, z**2, z**3


def line(x):
    return 1, x


def knot_at_10(t):
    return 1, jnp.maximum(0, t - 10)


def in_all(model_for):
    """x, y and the auxiliary share their units, and the effect has them too."""
    return lambda k: (model_for(k), {"x": k, "y": k, "auxiliary": k}, k)


def in_x(model):
    return lambda k: (model, {"x": k}, 1)


def measurement(model_for, **options):
    return Entry(model_for(1), measurement_trial(), in_all(model_for), **options)


KNOTTED = jt.DiscreteCox(horizon=18, time_basis=knot_at_10)
# Derivatives hold the searches fixed. Steps by sign are locally constant, so differences do too.
BY_SIGNS = jt.CrossFitted(optimiser=optax.sign_sgd(0.02), steps=10)
WITH_AUXILIARY = ("x", "y", "auxiliary", "weights")

CATALOGUE = {
    "normal-uv": measurement(lambda k: jt.NormalUV()),
    "normal-uv-gmm-drift": measurement(lambda k: jt.NormalUV(powers_1_2_3, abs(k), line)),
    "cross-fitted": measurement(lambda k: BY_SIGNS, smooth=("y",)),
    "normal-density": measurement(lambda k: jt.NormalDensity(second_cutoff=-k)),
    "two-effects-uv": measurement(lambda k: jt.TwoEffects()),
    "two-effects-conditional": measurement(lambda k: jt.TwoEffects("conditional")),
    "naive-change": measurement(lambda k: jt.NaiveChange()),
    "auxiliary": measurement(lambda k: jt.AuxiliaryRegression(0.9), smooth=WITH_AUXILIARY),
    "auxiliary-iv": measurement(lambda k: jt.AuxiliaryRegression(None), smooth=WITH_AUXILIARY),
    "poisson-uv": Entry(
        jt.PoissonUV("saturating"),
        count_trial(),
        lambda k: (jt.PoissonUV("saturating"), {"y": k}, k),
        mirrors=False,
    ),
    "poisson-rate": Entry(
        jt.PoissonRate(),
        rate_trial(),
        lambda k: (jt.PoissonRate(), {"x": k, "covariates": k, "exposure": abs(k)}, 1),
    ),
    "logistic-risk": Entry(jt.LogisticRisk(), binary_trial(), in_x(jt.LogisticRisk())),
    "rct-linear": Entry(
        jt.rct.LinearRegression(),
        randomised_trial(binary=False),
        in_all(lambda k: jt.rct.LinearRegression()),
    ),
    "rct-logistic": Entry(
        jt.rct.LogisticRegression(),
        randomised_trial(binary=True),
        in_x(jt.rct.LogisticRegression()),
    ),
    "discrete-cox": Entry(KNOTTED, survival_trial(), in_x(KNOTTED), smooth=("x",)),
    "smooth": measurement(lambda k: jt.Smooth(bend=0.3, heterogeneity=0.1), smooth=WITH_AUXILIARY),
    "smooth-binary": Entry(jt.Smooth(), binary_trial(), in_x(jt.Smooth()), smooth=("x", "weights")),
    "smooth-count": Entry(
        jt.Smooth(),
        rate_trial(),
        lambda k: (jt.Smooth(), {"x": k, "covariates": k, "exposure": abs(k)}, 1),
        smooth=("x", "y", "covariates", "weights"),
    ),
    "smooth-survival": Entry(
        jt.Smooth(horizon=18.5),
        survival_trial(),
        lambda k: (jt.Smooth(horizon=18.5 * abs(k)), {"x": k, "y": abs(k)}, 1),
        smooth=("x", "weights"),
    ),
    "smooth-uptake": Entry(jt.Smooth(), fuzzy_trial(), in_all(lambda k: jt.Smooth())),
    "with-allowance": measurement(lambda k: jt.WithAllowance(jt.NaiveChange(), 0.1)),
    "at-cutoff": Entry(jt.AtCutoff(3), fuzzy_trial(), in_all(lambda k: jt.AtCutoff(3 * abs(k)))),
    # Derivatives hold a chosen bandwidth fixed, so only that in the allowance matches differences.
    "at-cutoff-chosen": measurement(lambda k: jt.WithAllowance(jt.AtCutoff(), 0.1), smooth=()),
}
