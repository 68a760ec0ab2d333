"""`expected_se` against simulation, its slopes, and the search. Prints Markdown.

python -m benchmarks.design [values] [slopes] [search]
"""

import itertools
import sys
import warnings

import jax
import numpy as np
from scipy import stats

import jaxtrials as jt
from jaxtrials import design

N, TRIALS, MANY = 4000, 200, 2**19
SHARP, BAND = jt.above(1), jt.between(-1, 1)
UV, LINE, SMOOTH = jt.NormalUV(sigma=1), jt.AuxiliaryRegression(), jt.Smooth()
STANDARD = design.NormalMixture(0, 1)


def measured(sd=2.0, sigma=1.0):
    return design.MeasurementPopulation(design.NormalMixture(0, sd), sigma=sigma, effect=-1)


def two_peaks(weight=0.6):
    levels = design.NormalMixture([-1.5, 2], [0.7, 1], [weight, 1 - weight])
    return design.MeasurementPopulation(levels, sigma=1, effect=-1)


def binary(risk=0.3):
    return design.BinaryPopulation(STANDARD, risk=risk, slope=0.4, odds_ratio=0.5)


def rates(rate=2.0):
    return design.RatePopulation(STANDARD, rate=rate, slope=0.3, rate_ratio=0.7, frailty=0.5)


def survival(hazard=0.05):
    fixed = {"slope": 0.4, "odds_ratio": 0.6, "follow_up": 12, "censoring": 0.02}
    return design.SurvivalPopulation(STANDARD, hazard=hazard, **fixed)


COUNTS = design.CountPopulation(design.NormalMixture(1, 0.5, log=True), rate_ratio=0.5)
VALUES = {
    "NormalUV": (UV, measured(), SHARP, 0),
    "NormalUV, band": (UV, measured(), BAND, 0),
    "NormalUV, sigma unknown, two peaks": (jt.NormalUV(), two_peaks(), SHARP, 0),
    "Smooth": (SMOOTH, measured(), SHARP, 0),
    "Smooth, two peaks": (SMOOTH, two_peaks(), SHARP, 0),
    "Smooth, band": (SMOOTH, measured(), BAND, 0),
    "Smooth, earlier cohort": (SMOOTH, measured(), SHARP, N),
    "Smooth, binary, band": (SMOOTH, binary(), BAND, 0),
    "Smooth, survival": (jt.Smooth(horizon=12), survival(), SHARP, 0),
    "PoissonUV, band": (jt.PoissonUV(), COUNTS, jt.between(2, 4), 0),
    "PoissonRate": (jt.PoissonRate(), rates(), SHARP, 0),
    "DiscreteCox, band": (jt.DiscreteCox(12), survival(), BAND, 0),
}
# A number, the step on either side of it, and the arguments that it gives.
SLOPES = {
    "NormalUV: cutoff": (3.0, 0.3, lambda c: (UV, measured(), jt.above(c))),
    "NormalUV: sd of the levels": (2.0, 0.2, lambda sd: (UV, measured(sd), SHARP)),
    "NormalUV: a peak's weight": (0.6, 0.05, lambda w: (UV, two_peaks(w), SHARP)),
    "NormalUV: far edge": (3.0, 0.3, lambda c: (UV, measured(), jt.between(0, c))),
    "Smooth: cutoff": (3.0, 0.3, lambda c: (SMOOTH, measured(), jt.above(c))),
    "Smooth: near edge": (-1.0, 0.3, lambda c: (SMOOTH, measured(), jt.between(c, 1))),
    "Smooth: share": (0.2, 0.04, lambda p: (SMOOTH, measured(), jt.between(-1, 1, share=p))),
    "Smooth: bend": (0.25, 0.05, lambda bend: (jt.Smooth(bend=bend), measured(), SHARP)),
    "Smooth, binary: far edge": (1.0, 0.2, lambda c: (SMOOTH, binary(), jt.between(-1, c))),
    "LogisticRisk: risk": (0.1, 0.03, lambda risk: (jt.LogisticRisk(), binary(risk), BAND)),
    "PoissonRate: rate": (2.0, 0.4, lambda rate: (jt.PoissonRate(), rates(rate), SHARP)),
    "Smooth, survival: hazard": (0.02, 0.005, lambda h: (jt.Smooth(horizon=12), survival(h), BAND)),
}


def values():
    print("| Case | expected_se | Mean se of simulated trials | Gap |\n|---|---|---|---|")
    for name, (model, population, rule, earlier) in VALUES.items():
        expected = design.expected_se(model, population, rule, n=N, earlier=earlier)
        keys = jax.random.split(jax.random.key(0), TRIALS)
        trials = (population.trial(key, n=N, allocation=rule, earlier=earlier) for key in keys)
        found = np.mean([jt.fit(model, trial).se for trial in trials])
        print(
            f"| {name} | {expected:.4g} | {found:.4g} | {expected / found - 1:+.1%} |", flush=True
        )


def slopes():
    """The differences are of other and more patients, so they share no noise with the gradient."""
    print("| Case | Wide difference | Gradient's gap | Over 8 keys |\n|---|---|---|---|")
    keys = jax.random.split(jax.random.key(2), 8)
    for name, (at, step, given) in SLOPES.items():
        slope = jax.grad(lambda v, key, given=given: design.expected_se(*given(v), n=N, key=key))
        own, averaged = slope(at, None), np.mean([slope(at, key) for key in keys])
        low, high = (
            design.expected_se(*given(v), n=N, patients=MANY, key=jax.random.key(1))
            for v in (at - step, at + step)
        )
        wide = (high - low) / (2 * step)
        gaps = f"{own / wide - 1:+.1%} | {averaged / wide - 1:+.1%}"
        print(f"| {name} | {wide:.4g} | {gaps} |", flush=True)


def search():
    """The top tenth must be assured, and 40% may be treated."""
    print("| Model | Found | Its se | Least on the grid |\n|---|---|---|---|")
    edge, population = stats.norm(0, 5**0.5).isf, measured()
    grid = [jt.above(edge(treated)) for treated in (0.2, 0.3, 0.4)]
    for treated, assured, share in itertools.product(
        (0.3, 0.4), (0.1, 0.15, 0.2, 0.25), (0.2, 0.35, 0.5, 0.65, 0.8)
    ):
        if (reach := assured + (treated - assured) / share) < 1:
            grid.append(jt.between(edge(reach), edge(assured), share=share))
    for model in (LINE, UV, SMOOTH):
        limits = {"assured": jt.above(edge(0.1)), "most_treated": 0.4, "n": N}
        rule = design.best_design(model, population, **limits).allocation
        own, *others = (design.expected_se(model, population, each, n=N) for each in (rule, *grid))
        cells = type(model).__name__, rule.describe(), f"{own:.4g}", f"{min(others):.4g}"
        print(f"| {' | '.join(cells)} of {len(grid)} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jt.JaxtrialsWarning)
    jax.config.update("jax_enable_x64", True)
    for part in (values, slopes, search):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
