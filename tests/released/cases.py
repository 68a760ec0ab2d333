"""The simulated trials and the functions that the releases' records were made with.

The records depend on every draw and every name here, so add to this file and change nothing.
"""

import jax.numpy as jnp
import numpy as np
import optax

import jaxtrials as jt

N = 240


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


MEASURED, FUZZY, COUNTS = measurement_trial(), fuzzy_trial(), count_trial()
RATES, BINARY, SURVIVAL = rate_trial(), binary_trial(), survival_trial()

CASES = {
    "normal-uv": (jt.NormalUV(), MEASURED),
    "normal-uv-gmm-drift": (jt.NormalUV(powers_1_2_3, 1, line), MEASURED),
    "cross-fitted": (jt.CrossFitted(optimiser=optax.sign_sgd(0.02), steps=10), MEASURED),
    "normal-density": (jt.NormalDensity(second_cutoff=-1), MEASURED),
    "two-effects-uv": (jt.TwoEffects(), MEASURED),
    "two-effects-conditional": (jt.TwoEffects("conditional"), MEASURED),
    "naive-change": (jt.NaiveChange(), MEASURED),
    "auxiliary": (jt.AuxiliaryRegression(0.9), MEASURED),
    "auxiliary-iv": (jt.AuxiliaryRegression(None), MEASURED),
    "poisson-uv": (jt.PoissonUV("saturating"), COUNTS),
    "poisson-rate": (jt.PoissonRate(), RATES),
    "logistic-risk": (jt.LogisticRisk(), BINARY),
    "rct-linear": (jt.rct.LinearRegression(), randomised_trial(binary=False)),
    "rct-logistic": (jt.rct.LogisticRegression(), randomised_trial(binary=True)),
    "discrete-cox": (jt.DiscreteCox(horizon=18, time_basis=knot_at_10), SURVIVAL),
    "smooth": (jt.Smooth(), MEASURED),
    "smooth-binary": (jt.Smooth(), BINARY),
    "smooth-count": (jt.Smooth(), RATES),
    "smooth-survival": (jt.Smooth(horizon=18.5), SURVIVAL),
    "smooth-received": (jt.Smooth(), FUZZY),
    "with-allowance": (jt.WithAllowance(jt.NaiveChange(), 0.1), MEASURED),
    "at-cutoff": (jt.AtCutoff(3), FUZZY),
    "at-cutoff-chosen": (jt.AtCutoff(), MEASURED),
}
