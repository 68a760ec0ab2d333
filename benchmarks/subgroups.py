"""How often the tests of equal effects reject a true null: `python -m benchmarks.subgroups`.

Groups are independent, so each case fits one pool of groups, and draws its trials from the pool.
"""

import argparse
import functools

import numpy as np
from scipy.special import expit

import jaxtrials as jt
from jaxtrials.checks.equal_binary_effects import equal_odds_ratios, equal_risk_differences
from jaxtrials.checks.equal_effects import Group, cochran_q
from jaxtrials.data.errors import JaxtrialsError, collected
from jaxtrials.engine.fit import quiet_fit

LINEAR = jt.rct.LinearRegression()
LOGISTIC = jt.rct.LogisticRegression()


def measurement(rng, n):
    return jt.Trial(y=rng.normal(size=n), treated=np.arange(n) % 2)


def adjusted(rng, n):
    return measurement(rng, n).replace(covariates=rng.normal(size=(n, 2)))


def weighted(rng, n):
    return measurement(rng, n).replace(sampling_weights=rng.lognormal(0, 0.7, n))


def clustered(rng, n):
    """Return n clusters of four patients, randomised whole."""
    cluster = np.repeat(np.arange(n), 4)
    y = rng.normal(size=n)[cluster] / 2 + rng.normal(size=4 * n)
    return jt.Trial(y=y, treated=cluster % 2, cluster=cluster)


def clustered_binary(rng, n):
    trial = clustered(rng, n)
    return trial.replace(y=1.0 * (trial.y > 0.4))


def weighted_binary(rng, n):
    trial = weighted(rng, n)
    return trial.replace(y=1.0 * (trial.y > 0.4))


def assured(rng, n):
    x = rng.normal(size=n)
    return jt.Trial(x, 0.7 * x + rng.normal(size=n), jt.above(0.5))


def assured_binary(rng, n):
    x = rng.normal(size=n)
    return jt.Trial(x, rng.binomial(1, expit(x / 2 - 0.5)), jt.above(0.5))


def assured_counts(rng, n):
    rates = rng.gamma(2, 1.5, n)
    return jt.Trial(rng.poisson(rates), rng.poisson(rates), jt.above(3))


# The model, its data, its variance, and the sizes of a group.
WALD_CASES = {
    "t-test": (LINEAR, measurement, "model", (6, 10, 20)),
    "ancova": (LINEAR, adjusted, "model", (6, 10, 20)),
    "ancova-sandwich": (LINEAR, adjusted, "sandwich", (10, 30, 60)),
    "weights": (LINEAR, weighted, "sandwich", (10, 30, 60)),
    "clusters": (LINEAR, clustered, "sandwich", (6, 10, 20)),
    "clusters-corrected": (LINEAR, clustered, "corrected", (6, 10, 20)),
    "logistic-weights": (LOGISTIC, weighted_binary, "sandwich", (10, 30, 60)),
    "logistic-clusters": (LOGISTIC, clustered_binary, "sandwich", (6, 10, 20)),
    "auxiliary": (jt.AuxiliaryRegression(), assured, "sandwich", (20, 60, 200)),
    "logistic-risk": (jt.LogisticRisk(), assured_binary, "sandwich", (20, 60, 200)),
    "poisson-rate": (jt.PoissonRate(), assured_counts, "sandwich", (20, 60, 200)),
    "poisson-uv": (jt.PoissonUV(), assured_counts, "sandwich", (20, 60, 200)),
    "smooth": (jt.Smooth(), assured, "sandwich", (20, 60, 200)),
}
# The number of groups, their patients on each treatment, and the risk on each.
BINARY_CASES = [
    (20, (5, 5), (0.4, 0.4)),
    (20, (5, 5), (0.2, 0.6)),
    (40, (2, 2), (0.2, 0.6)),
    (20, (10, 10), (0.05, 0.05)),
    (20, (4, 16), (0.1, 0.1)),
    (10, (20, 20), (0.2, 0.03)),
    (2, (10, 10), (0.3, 0.3)),
    (4, (100, 100), (0.2, 0.4)),
]


def described(p_values):
    """Return the share of all trials that reject at 0.05, and the share that have a p-value."""
    p_values = np.array(p_values)
    return f"{np.mean(p_values < 0.05):.3f} ({np.mean(np.isfinite(p_values)):.2f} tested)"


def fitted_group(model, trial, variance):
    try:
        effect = quiet_fit(model, trial, variance=variance).estimate()
    except JaxtrialsError:
        return Group(label="", members=None, trial=trial)
    return Group(label="", members=None, trial=trial, effect=effect if effect.se > 0 else None)


def wald_levels(name, n_trials):
    model, simulate, variance, sizes = WALD_CASES[name]
    rng = np.random.default_rng(0)
    test = functools.partial(cochran_q, measurement(rng, 4), variance=variance)  # No clusters.
    for size in sizes:
        pool = [fitted_group(model, simulate(rng, size), variance) for _ in range(n_trials)]
        for n_groups in (2, 5, 20):
            draws = [rng.choice(n_trials, n_groups, replace=False) for _ in range(n_trials)]
            p_values = [test([pool[i] for i in draw]).p_value for draw in draws]
            print(f"{name}, {n_groups} groups of {size}: {described(p_values)}", flush=True)


def score_levels(n_trials):
    rng = np.random.default_rng(0)
    for n_groups, arms, risks in BINARY_CASES:
        site = np.repeat(np.arange(n_groups), sum(arms))
        treated = np.tile(np.repeat([0, 1], arms), n_groups)
        p_values = {"difference": [], "odds ratio": [], "adjusted": []}
        for _ in range(n_trials):
            trial = jt.Trial(y=rng.binomial(1, np.take(risks, treated)), treated=treated)
            with_covariates = trial.replace(covariates=rng.normal(size=(len(site), 3)))
            masks = [site == each for each in range(n_groups)]
            groups = [Group(label="", members=mask, trial=trial.subset(mask)) for mask in masks]
            p_values["difference"].append(equal_risk_differences(trial, groups).p_value)
            p_values["odds ratio"].append(equal_odds_ratios(trial, groups).p_value)
            p_values["adjusted"].append(equal_odds_ratios(with_covariates, groups).p_value)
        levels = ", ".join(f"{name} {described(each)}" for name, each in p_values.items())
        print(f"{n_groups} groups of {arms}, risks {risks}: {levels}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["binary", *WALD_CASES])
    parser.add_argument("--trials", type=int, default=2000)
    arguments = parser.parse_args()
    with collected(silent=True):
        for name in arguments.cases:
            if name == "binary":
                score_levels(arguments.trials)
            else:
                wald_levels(name, arguments.trials)


if __name__ == "__main__":
    main()
