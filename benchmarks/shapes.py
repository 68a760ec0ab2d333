"""Smooth's coverage over ordinary shapes of data, simulated with a known truth. Prints Markdown.

    python -m benchmarks.shapes [--trials 200] [--only PATTERN] [--rows FILE]

A cell is an outcome, a distribution of x, a curve, a size, and an effect or none. PATTERN picks
cells by those words, as in "binary two peaks .* 300".
"""

import argparse
import itertools
import re
import warnings
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr, ndtri
from scipy.stats import norm, rankdata

import jaxtrials as jt
from benchmarks.scoreboard import show

OUTCOMES, SIZES = ("measurement", "binary", "count", "survival"), (300, 2000)
NOISE = 0.6
# How x is drawn, and the cutoff, which treats 35-40% of the patients.
BASELINES = {
    "normal": (lambda rng, n: rng.normal(size=n), 0.3),
    "two peaks": (
        lambda rng, n: np.where(rng.random(n) < 0.6, rng.normal(-1.5, 0.7, n), rng.normal(2, 1, n)),
        0.5,
    ),
    "log-normal": (lambda rng, n: rng.lognormal(size=n), 1.35),
    "five values": (lambda rng, n: rng.choice(5, n, p=[0.25, 0.2, 0.2, 0.2, 0.15]), 2.5),
    "tied at zero": (lambda rng, n: rng.exponential(size=n) * (rng.random(n) > 0.4), 0.5),
}


def floored(s):
    """Return the mean of max(s + noise, 0)."""
    return s * ndtr(s / NOISE) + NOISE * norm.pdf(s / NOISE)


# The curve on the link's scale, from x in standard units. Half of the patients are at a floor,
# and two fifths at a ceiling.
CURVES = {
    "straight in x": lambda s: 0.6 * s,
    "straight in rank": lambda s: 0.6 * ndtri((rankdata(s) - 0.5) / len(s)),
    "steep": lambda s: 1.5 * s,
    "floor": lambda s: floored(s - np.median(s)) - 0.4,
    "ceiling": lambda s: 0.5 - floored(np.quantile(s, 0.6) - s),
}
CELLS = [*itertools.product(OUTCOMES, BASELINES, CURVES, SIZES, ("no effect", "an effect"))]


def simulated(rng, outcome, baseline, curve, n, effect):
    """Return a trial, and its true effect among the treated."""
    draw, cutoff = BASELINES[baseline]
    x = draw(rng, n)
    s, treated, size = (x - x.mean()) / x.std(), x > cutoff, float(effect == "an effect")
    level, fields = CURVES[curve](s), {}
    if outcome == "measurement":
        noise = NOISE * rng.normal(size=n)
        limited = {  # The outcome itself stops at the limit.
            "floor": np.maximum(s - np.median(s) + noise, 0),
            "ceiling": np.minimum(s - np.quantile(s, 0.6) + noise, 0),
        }
        y, truth = limited.get(curve, level + noise) - 0.5 * size * treated, -0.5 * size
    elif outcome == "binary":
        risk, standard = expit(level - 1 - 0.7 * size * treated), expit(level - 1)
        y, truth = rng.random(n) < risk, np.mean((risk - standard)[treated])
    elif outcome == "count":
        truth, fields = np.exp(-0.4 * size), {"exposure": rng.uniform(0.5, 1.5, n)}
        y = rng.poisson(fields["exposure"] * np.exp(level / 2) * truth**treated)
    else:
        standard = 0.3 * np.exp(level)
        hazard = standard * np.exp(-0.5 * size * treated)
        time, end = rng.exponential(1 / hazard), rng.uniform(0.5, 3, n)
        y, fields = np.minimum(time, end), {"event": time < end}
        truth = np.mean((np.exp(-hazard) - np.exp(-standard))[treated])
    return jt.Trial(x, y, jt.above(cutoff), **fields), truth


def coverage(cell, trials):
    """Return the share of trials whose 95% interval holds the truth. No estimate is a miss."""
    rng = np.random.default_rng(zlib.crc32(repr(cell).encode()))
    model, covered = jt.Smooth(cell[0], 1 if cell[0] == "survival" else None), 0
    for _ in range(trials):
        trial, truth = simulated(rng, *cell)
        try:
            low, high = jt.fit(model, trial).conf_int()
        except jt.JaxtrialsError:
            continue
        covered += low <= truth <= high
    return covered / trials


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=200, help="in each cell")
    parser.add_argument("--only", default="", help="a pattern for the cells")
    parser.add_argument("--rows", type=Path, default=Path("build/shapes.csv"))
    given = parser.parse_args()
    warnings.simplefilter("ignore", jt.JaxtrialsWarning)
    cells = [cell for cell in CELLS if re.search(given.only, " ".join(map(str, cell)))]
    names = ["outcome", "x", "curve", "patients", "effect"]
    rows = pd.DataFrame(cells, columns=names)
    rows["coverage"] = [100 * coverage(cell, given.trials) for cell in cells]
    given.rows.parent.mkdir(exist_ok=True)
    rows.to_csv(given.rows, index=False)
    print(f"Over all {len(rows)} cells the coverage is {rows.coverage.mean():.1f}%.\n")
    show(rows.groupby(["outcome", "patients"]).coverage.agg(["mean", "min"]).round(1))
    print("The cells under 90%:\n")
    show(rows[rows.coverage < 90].set_index(names).round(1))


if __name__ == "__main__":
    main()
