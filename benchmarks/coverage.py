"""Bias, coverage and failure rates by simulation, as Markdown.

    python -m benchmarks.coverage [PART ...] [OPTIONS]

The parts are small (n = 200), large (n = 1,000), two-effects, recovery and curves.
"""

import argparse
import json
import sys
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxtrials as jt
from jaxtrials import design
from jaxtrials.engine.compiled import working_precision
from jaxtrials.engine.resampling.replicates import run_replicates

TRIALS = 4000
KEY = 0
BOOTSTRAP = ("normal", "percentile", "basic", "bca")
INTERVALS = ("sandwich", "model", "jackknife", *BOOTSTRAP, "studentized")

TWO_PEAKS = design.NormalMixture([-1.5, 2], [0.7, 1], [0.6, 0.4])
SKEWED = design.NormalMixture([-0.4, 1], [0.7, 1], [0.7, 0.3])
POSITIVE = design.NormalMixture([1, 2.2], [0.35, 0.3], [0.6, 0.4], log=True)


def normal(sd):
    # Written as two equal peaks, it shares the other populations' compiled code.
    return design.NormalMixture([0, 0], [sd, sd])


def measured(levels, **options):
    return design.MeasurementPopulation(levels, sigma=1, effect=-1, **options), jt.above(1)


def counted(**options):
    return design.CountPopulation(POSITIVE, a=0.9, rate_ratio=0.7, **options), jt.above(6)


def binary(levels, cutoff):
    return design.BinaryPopulation(levels, risk=0.3, slope=0.4, odds_ratio=0.5), jt.above(cutoff)


def survival(hazard, follow_up, censoring):
    options = {"hazard": hazard, "follow_up": follow_up, "censoring": censoring}
    return design.SurvivalPopulation(SKEWED, slope=0.4, odds_ratio=0.6, **options), jt.above(0.5)


POPULATIONS = {
    "two peaks": measured(TWO_PEAKS),
    "two peaks, auxiliary": measured(TWO_PEAKS, auxiliary=True),
    "normal": measured(normal(2)),
    "normal, noisy": measured(normal(1)),
    "counts": counted(),
    "saturating counts": counted(b=0.3),
    "rates": (
        design.RatePopulation(
            SKEWED, rate=1.5, slope=0.3, rate_ratio=0.7, frailty=0.5, exposure_spread=0.5
        ),
        jt.above(0.5),
    ),
    "binary": binary(SKEWED, 0.5),
    "binary, two peaks": binary(TWO_PEAKS, 1),
    "monthly": survival(0.04, 12, 0.01),
    "daily": survival(0.0003, 365, 0.0003),
}
MODELS = {
    "NormalUV()": jt.NormalUV(),
    "NormalUV(sigma=1)": jt.NormalUV(sigma=1),
    "NormalDensity(sigma=1)": jt.NormalDensity(sigma=1),
    'TwoEffects("uv")': jt.TwoEffects("uv"),
    'TwoEffects("conditional")': jt.TwoEffects("conditional"),
    "NaiveChange()": jt.NaiveChange(),
    "AuxiliaryRegression()": jt.AuxiliaryRegression(),
    "AuxiliaryRegression(c=None)": jt.AuxiliaryRegression(c=None),
    "PoissonUV()": jt.PoissonUV(),
    'PoissonUV("saturating")': jt.PoissonUV("saturating"),
    "PoissonRate()": jt.PoissonRate(),
    "LogisticRisk()": jt.LogisticRisk(),
    "DiscreteCox(12)": jt.DiscreteCox(12),
}
WITH_MODEL_VARIANCE = {
    "AuxiliaryRegression()",
    "PoissonRate()",
    "LogisticRisk()",
    "DiscreteCox(12)",
}


class Row(NamedTuple):
    """A model on a population. `runs` gives the number of trials for each group of intervals."""

    model: str
    population: str
    n: int
    runs: dict


def row(model, population, n, costly=(), trials=TRIALS):
    """Return a row with the model's variances in all trials, and `costly` in the first `trials`."""
    cheap = ("sandwich", "model") if model in WITH_MODEL_VARIANCE else ("sandwich",)
    runs = {cheap + costly: TRIALS} if trials == TRIALS else {cheap: TRIALS, costly: trials}
    return Row(model, population, n, runs)


REFITS = INTERVALS[2:]
PARTS = {
    "small": [
        row("NormalUV()", "two peaks", 200, REFITS),
        row("NormalUV()", "normal", 200, REFITS),
        row("NormalUV(sigma=1)", "two peaks", 200, REFITS),
        row("NormalDensity(sigma=1)", "normal", 200, REFITS),
        row('TwoEffects("uv")', "two peaks", 200, REFITS),
        row('TwoEffects("conditional")', "two peaks", 200, REFITS),
        row("AuxiliaryRegression()", "two peaks, auxiliary", 200, REFITS),
        row("AuxiliaryRegression(c=None)", "two peaks, auxiliary", 200, REFITS),
        row("PoissonUV()", "counts", 200, REFITS),
        row('PoissonUV("saturating")', "saturating counts", 200, REFITS),
        row("PoissonRate()", "rates", 200, REFITS),
        row("LogisticRisk()", "binary", 200, REFITS),
        row("LogisticRisk()", "binary, two peaks", 200, REFITS),
        row("DiscreteCox(12)", "monthly", 200, BOOTSTRAP),
        row("NaiveChange()", "two peaks", 200),
    ],
    "large": [
        row("NormalUV()", "two peaks", 1000, BOOTSTRAP),
        row("NormalUV()", "normal", 1000, BOOTSTRAP),
        row("NormalUV(sigma=1)", "two peaks", 1000, BOOTSTRAP),
        row("NormalDensity(sigma=1)", "normal", 1000, BOOTSTRAP),
        row('TwoEffects("uv")', "two peaks", 1000, BOOTSTRAP),
        row('TwoEffects("conditional")', "two peaks", 1000, BOOTSTRAP),
        row("AuxiliaryRegression()", "two peaks, auxiliary", 1000, BOOTSTRAP),
        row("AuxiliaryRegression(c=None)", "two peaks, auxiliary", 1000, BOOTSTRAP),
        row("PoissonUV()", "counts", 1000, BOOTSTRAP),
        row('PoissonUV("saturating")', "saturating counts", 1000, BOOTSTRAP),
        row("PoissonRate()", "rates", 1000, BOOTSTRAP),
        row("LogisticRisk()", "binary", 1000, BOOTSTRAP),
        row("LogisticRisk()", "binary, two peaks", 1000, BOOTSTRAP),
        row("DiscreteCox(12)", "monthly", 1000, BOOTSTRAP, 1000),
        row("NaiveChange()", "two peaks", 1000),
    ],
    "two-effects": [
        row(model, population, n)
        for population in ("normal", "normal, noisy")
        for n in (200, 1000)
        for model in ('TwoEffects("uv")', 'TwoEffects("conditional")')
    ],
    "recovery": [
        row("AuxiliaryRegression()", "two peaks, auxiliary", 2000),
        row("AuxiliaryRegression()", "two peaks", 2000),
        row("NormalDensity(sigma=1)", "two peaks", 2000),
        row("PoissonUV()", "counts", 2000),
        row("AuxiliaryRegression()", "counts", 2000),
        row('PoissonUV("saturating")', "saturating counts", 2000),
        row("PoissonUV()", "saturating counts", 2000),
        row("PoissonRate()", "rates", 2000),
        row("LogisticRisk()", "binary", 2000),
    ],
}


def stored(options, name, compute):
    """Return the text that `compute` gives, from the store if an earlier run left it there."""
    name = "".join(letter if letter.isalnum() else "-" for letter in name)
    path = options.store and options.store / f"{name}.json"
    if path and path.exists():
        return path.read_text()
    started, text = time.process_time(), compute()
    print(f"{name}: {time.process_time() - started:.0f} CPU-seconds", file=sys.stderr)
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    return text


def simulated(case, intervals, trials, options):
    population, allocation = POPULATIONS[case.population]
    trials = min(trials, options.trials)

    def compute():
        settings = {"n": case.n, "allocation": allocation, "key": jax.random.key(KEY)}
        return design.simulate(
            MODELS[case.model], population, replicates=trials, intervals=intervals, **settings
        ).to_json()

    name = f"{case.model} {case.population} {case.n} {' '.join(intervals)} {trials}"
    return jt.from_json(stored(options, name, compute))


def cells(case, options):
    """Return a row's text, by column."""
    if options.all_intervals:
        case = row(case.model, case.population, case.n, REFITS)
    runs = [simulated(case, *run, options) for run in case.runs.items()]
    first = runs[0]
    text = {
        "model": f"`{case.model}`",
        "population": case.population,
        "n": f"{case.n:,}",
        "truth": f"{first.truth:.3f}",
        "bias": f"{first.bias:+.3f} ± {first.bias_se:.3f}",
        "sd": f"{first.sd:.3f}",
        "failed": str(first.n_failed),
    }
    for run in runs:
        for name, share in run.coverage.items():
            formed = run.replicates - run.missing[name]
            fewer = f" ({formed:,})" if formed != first.replicates - first.n_failed else ""
            text["model variance" if name == "model" else name] = f"{100 * share:.1f}{fewer}"
    return text


class CurveCase(NamedTuple):
    population: str
    model: jt.DiscreteCox
    times: tuple
    trials: int


CURVES = [
    CurveCase("monthly", jt.DiscreteCox(12, event_times=12, max_ties=64), (1, 3, 6, 12), 2000),
    CurveCase("daily", jt.DiscreteCox(365, event_times=100, max_ties=8), (30, 91, 182, 365), 400),
]


def curve_trial(arguments, index):
    """Return whether each variance's intervals hold the true curve at `times`, and its band."""
    model, population, allocation, truth, times = arguments
    key = jax.random.fold_in(jax.random.key(KEY), index)
    trial, found = population.trial(key, n=1000, allocation=allocation), {}
    for variance in ("sandwich", "model"):
        fit = jt.fit(model, trial, variance=variance)
        curve = fit.curve
        # Before the first event the curve has no row, and that counts as a miss.
        rows, true = (curve.time[None] <= times[:, None]).sum(axis=1) - 1, truth[times]
        (low, high), (band_low, band_high) = curve.conf_int(), curve.band()
        pointwise = (low[rows] <= true) & (true <= high[rows]) & (rows >= 0)
        along = truth[curve.time.astype(int)]
        found[variance] = jnp.append(pointwise, jnp.all((band_low <= along) & (along <= band_high)))
    return fit.ok, found


def curve_cells(case, options):
    """Return a row's text for each variance."""
    population, allocation = POPULATIONS[case.population]
    trials = min(case.trials, options.trials)

    def compute():
        # With no noise in x, the treated patients' levels give the true curve in closed form.
        x = population.trial(jax.random.key(KEY + 1), n=2**18, allocation=allocation).x
        odds = np.exp(population.slope * x[allocation.treats(x)]) / (1 / population.hazard - 1)
        new, standard = 1 / (1 + population.odds_ratio * odds), 1 / (1 + odds)
        truth = np.array([np.mean(new**t - standard**t) for t in range(population.follow_up + 1)])
        arguments = case.model, population, allocation, truth, np.array(case.times)
        with working_precision():
            ok, found = run_replicates(
                curve_trial, arguments, np.arange(trials), cost=2**16, label="Curves"
            )
        shares = {variance: held[ok].mean(axis=0).tolist() for variance, held in found.items()}
        return json.dumps([int((~ok).sum()), shares])

    failed, shares = json.loads(stored(options, f"curves {case.population} {trials}", compute))
    return [
        {
            "population": case.population,
            "variance": variance,
            "trials": f"{trials:,}",
            "failed": str(failed),
            "times": ", ".join(map(str, case.times)),
            "pointwise": ", ".join(f"{100 * share:.1f}" for share in pointwise),
            "band": f"{100 * band:.1f}",
        }
        for variance, (*pointwise, band) in sorted(shares.items(), reverse=True)
    ]


def markdown(rows):
    """Return a table of the columns that any row has, with a dash where a row has none."""
    order = ["model variance" if name == "model" else name for name in INTERVALS]
    columns = list(dict.fromkeys(name for text in rows for name in text))
    columns.sort(key=lambda name: order.index(name) if name in order else -1)
    lines = [columns, ["---"] * len(columns), *([t.get(c, "-") for c in columns] for t in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART")
    parser.add_argument("--only", default="", help="Run the rows whose name holds this text.")
    parser.add_argument("--trials", type=int, default=TRIALS, help="At most this many a row.")
    parser.add_argument("--all-intervals", action="store_true", help="Fill in every column.")
    parser.add_argument("--store", type=Path, help="Keep finished runs here, and reuse them.")
    options = parser.parse_args(arguments)
    if unknown := set(options.parts) - {*PARTS, "curves"}:
        parser.error(f"There is no part {unknown.pop()}.")
    warnings.simplefilter("ignore", jt.JaxtrialsWarning)  # The tables count the failures.
    for part in options.parts or [*PARTS, "curves"]:
        if part == "curves":
            chosen = [case for case in CURVES if options.only in case.population]
            rows = [text for case in chosen for text in curve_cells(case, options)]
        else:
            chosen = [c for c in PARTS[part] if options.only in f"{c.model} {c.population}"]
            rows = [cells(case, options) for case in chosen]
        if rows:
            print(f"### {part}\n\n{markdown(rows)}\n", flush=True)


if __name__ == "__main__":
    main()
