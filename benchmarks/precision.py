"""Each model under a float32 `jit`, against float64: `python -m benchmarks.precision`."""

import argparse

import jax
import numpy as np

import jaxtrials as jt
from jaxtrials.data.errors import collected
from tests import catalogue


def pressures(seed, n):
    """Return simulated measurements that lie far from zero, as real ones do."""
    trial = catalogue.measurement_trial(seed, n)
    moved = {field: 140 + 8 * getattr(trial, field) for field in ("x", "y", "auxiliary")}
    return trial.replace(**moved, allocation=jt.above(148))


CASES = {
    "smooth": (jt.Smooth(), pressures),
    "smooth-binary": (jt.Smooth("binary"), catalogue.binary_trial),
    "smooth-count": (jt.Smooth("count"), catalogue.rate_trial),
    "smooth-survival": (jt.Smooth(horizon=18.5), catalogue.survival_trial),
    "normal-uv": (jt.NormalUV(), pressures),
    "normal-density": (jt.NormalDensity(132), pressures),
    "two-effects-uv": (jt.TwoEffects(), pressures),
    "two-effects-conditional": (jt.TwoEffects("conditional"), pressures),
    "naive-change": (jt.NaiveChange(), pressures),
    "auxiliary": (jt.AuxiliaryRegression(), pressures),
    "auxiliary-iv": (jt.AuxiliaryRegression(None), pressures),
    "at-cutoff": (jt.AtCutoff(), pressures),
    "poisson-uv": (jt.PoissonUV("saturating"), catalogue.count_trial),
    "poisson-rate": (jt.PoissonRate(), catalogue.rate_trial),
    "logistic-risk": (jt.LogisticRisk(), catalogue.binary_trial),
    "rct-linear": (jt.rct.LinearRegression(), lambda *at: catalogue.randomised_trial(False, *at)),
    "rct-logistic": (
        jt.rct.LogisticRegression(),
        lambda *at: catalogue.randomised_trial(True, *at),
    ),
    "discrete-cox": (jt.DiscreteCox(18, event_times=32), catalogue.survival_trial),
}


def compared(name, n, seeds):
    """Yield each trial's status in float32, its error in standard errors, and its ratio of them."""
    model, simulated = CASES[name]

    @jax.jit
    def in_float32(trial):
        fit = jt.fit(model, trial)
        return fit.status, fit.effect, fit.se

    for seed in range(seeds):
        trial = simulated(seed, n)
        with collected(silent=True):
            # Both get the same numbers, so that only the arithmetic differs.
            trial = trial.replace(**{f: np.float32(getattr(trial, f)).astype(float) for f in "xy"})
            (status, effect, se), exact = in_float32(trial), jt.fit(model, trial)
        yield (
            jt.Status(int(status)),
            float((effect - exact.effect) / exact.se),
            float(se / exact.se),
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=CASES)
    parser.add_argument("--n", type=int, default=10**6)
    parser.add_argument("--seeds", type=int, default=2)
    given = parser.parse_args()
    for name in given.names:
        found = (f"{s.name} {e:+.3f} {r:.3f}" for s, e, r in compared(name, given.n, given.seeds))
        print(name, *found, sep=" | ", flush=True)


if __name__ == "__main__":
    main()
