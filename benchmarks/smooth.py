"""Smooth's coverage in simulated populations, and the doubts that it raises.

python -m benchmarks.smooth [coverage] [doubts]
"""

import itertools
import sys
import warnings

import numpy as np

import jaxtrials as jt

SIZES, TRIALS = (400, 1000, 4000), 400


def mixture(shares, means, sds):
    def draw(rng, n):
        peak = rng.choice(len(shares), n, p=shares)
        return rng.normal(np.take(means, peak), np.take(sds, peak))

    return draw


NORMAL, TWO_PEAKS = mixture([1], [0], [2]), mixture([0.6, 0.4], [-1.5, 2], [0.7, 1])
# True levels, and the effect at each. Both noises have sd 1, and the cutoff is 1.
POPULATIONS = {
    "normal, sd 2": (NORMAL, lambda level: -1 + 0 * level),
    "two peaks": (TWO_PEAKS, lambda level: -1 + 0 * level),
    "gamma, shape 2": (lambda rng, n: rng.gamma(2, 1, n), lambda level: -1 + 0 * level),
    "normal; effect -max(level, 0) / 2": (NORMAL, lambda level: -np.maximum(level, 0) / 2),
    "two peaks; the same effect": (TWO_PEAKS, lambda level: -np.maximum(level, 0) / 2),
    "two peaks, 10 apart": (mixture([0.7, 0.3], [-1, 9], [1, 0.5]), lambda level: -1 + 0 * level),
}


def simulated(rng, n, levels, effects):
    level = levels(rng, n)
    x, y = level + rng.normal(size=(2, n))
    return jt.Trial(x, y + effects(level) * (x > 1), jt.above(1)), effects(level)[x > 1].mean()


def coverage():
    models = {"Smooth": jt.Smooth(), "NormalUV": jt.NormalUV(), "line": jt.AuxiliaryRegression()}
    print(f"| Levels | {' | '.join(models)} |\n|---|---|---|---|")
    for name, population in POPULATIONS.items():
        rng, covered = np.random.default_rng(0), np.zeros((len(models), len(SIZES)))
        for column, n in enumerate(SIZES):
            for trial, truth in (simulated(rng, n, *population) for _ in range(TRIALS)):
                limits = np.array([jt.fit(model, trial).conf_int() for model in models.values()])
                covered[:, column] += (limits[:, 0] < truth) & (truth < limits[:, 1])
        cells = (", ".join(f"{100 * count / TRIALS:.0f}" for count in row) for row in covered)
        print(f"| {name} | {' | '.join(cells)} |")


def doubts():
    """Count the two-peaked trials in which `diagnose` doubts a model that is right."""
    models = {"NormalUV": jt.NormalUV(), "TwoEffects": jt.TwoEffects()}
    print("| Model | Patients | Any doubt | `against_smooth` |\n|---|---|---|---|")
    for (name, model), n in itertools.product(models.items(), (250, 1000)):
        rng = np.random.default_rng(0)
        trials = (simulated(rng, n, *POPULATIONS["two peaks"])[0] for _ in range(TRIALS))
        found = [[check.name for check in jt.diagnose(model, trial).doubts] for trial in trials]
        shares = np.mean([[bool(names), "against_smooth" in names] for names in found], axis=0)
        print(f"| {name} | {n} | {shares[0]:.1%} | {shares[1]:.1%} |")


if __name__ == "__main__":
    warnings.simplefilter("ignore", jt.JaxtrialsWarning)
    for part in (coverage, doubts):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
