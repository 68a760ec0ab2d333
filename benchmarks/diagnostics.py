"""How often the checks fire on simulated trials, rightly and wrongly. Prints Markdown.

python -m benchmarks.diagnostics [false-alarms] [power] [weak] [gap] [--trials N] [--only TEXT]
"""

import argparse
import collections
import warnings
import zlib
from functools import partial

import numpy as np

import jaxtrials as jt
from jaxtrials.assured.discrete_cox.sizes import Sizes
from jaxtrials.data.value import replaced
from jaxtrials.engine.fit import quiet_fit

EFFECT = -1.0


def normal(rng, n):
    return rng.normal(0, 2, n)


def two_peaks(rng, n):
    return np.where(rng.random(n) < 0.6, rng.normal(-1.5, 0.7, n), rng.normal(2, 1, n))


def measured(levels, rng, n, *, cutoff=1.0, later=1.0, growth=0.0, slope=1.0, nudge=0.0):
    """Noise of sd exp(growth * level) in x, and `later` times that in y."""
    level = levels(rng, n)
    noise = rng.normal(size=(3, n)) * np.exp(growth * level)
    x = level + noise[0]
    x = np.where((x > cutoff - nudge) & (x < cutoff) & (rng.random(n) < 0.5), 2 * cutoff - x, x)
    y = slope * level + 0.5 + later * noise[1] + EFFECT * (x > cutoff)
    return jt.Trial(x, y, jt.above(cutoff))


def with_auxiliary(rng, n):
    x, auxiliary, y = two_peaks(rng, n) + rng.normal(size=(3, n))
    return jt.Trial(x, y + EFFECT * (x > 1), jt.above(1), auxiliary=auxiliary)


def exact_baseline(rng, n):
    x = two_peaks(rng, n)
    return jt.Trial(x, x + rng.normal(size=n) + EFFECT * x * (x > 1), jt.above(1))


def counts(rng, n, *, b=np.inf):
    level = rng.lognormal(np.log(10), 0.75, n)
    x = rng.poisson(level)
    g = 1 if np.isinf(b) else -np.expm1(-b * x)
    return jt.Trial(x, rng.poisson(0.85 * level * g + (x <= 6)), jt.at_or_below(6))


def rates(rng, n, *, bend=0.0):
    x, exposure = rng.normal(size=n), rng.uniform(0.5, 2, n)
    rate = np.exp(0.3 * x + bend * x**2) * np.where(x > 0.5, 0.7, 1) * rng.gamma(4, 0.25, n)
    return jt.Trial(x, rng.poisson(rate * exposure), jt.above(0.5), exposure=exposure)


def risks(rng, n, *, bend=0.0):
    x = rng.normal(size=n)
    odds = np.exp(-0.5 + 0.7 * x + bend * x**2 - (x > 0.5))
    return jt.Trial(x, rng.random(n) < odds / (1 + odds), jt.above(0.5))


def survival(rng, n, *, late_slope=0.5):
    """Whole months, with the slope in x changing after month 10."""
    x, months = rng.normal(size=n), np.arange(1, 25)
    cutoff = 0.5
    odds = np.exp(-3 + np.outer(x, np.where(months > 10, late_slope, 0.5)).T - 0.7 * (x > cutoff))
    fails = rng.random(odds.shape) < odds / (1 + odds)
    month, end = np.where(fails.any(0), fails.argmax(0) + 1, 99), rng.integers(12, 25, n)
    return jt.Trial(x, np.minimum(month, end), jt.above(cutoff), event=month <= end)


class MonthlyCox(jt.DiscreteCox):
    """Array sizes that suit every simulated trial, so that each n is compiled once."""

    def sized(self, trial, *, resampling):
        return replaced(
            self, sizes=Sizes(n := len(trial.y), n, 24, 24, ties=n // 25 + 16, slots=0, sure=False)
        )


on_normal, on_two_peaks = partial(measured, normal), partial(measured, two_peaks)
UV, TWO, CONDITIONAL = jt.NormalUV(), jt.TwoEffects(), jt.TwoEffects("conditional")
LINE, COX = jt.AuxiliaryRegression(), MonthlyCox(horizon=18)

RIGHT = {
    "NormalUV, two peaks": (UV, on_two_peaks),
    "NormalUV, normal levels": (UV, on_normal),
    "NormalUV, sigma known, two peaks": (jt.NormalUV(sigma=1), on_two_peaks),
    "NormalDensity, normal levels": (jt.NormalDensity(second_cutoff=-1), on_normal),
    "TwoEffects uv, two peaks": (TWO, on_two_peaks),
    "TwoEffects conditional, two peaks": (CONDITIONAL, on_two_peaks),
    "Regression with an auxiliary, two peaks": (LINE, with_auxiliary),
    "Regression without, normal levels": (LINE, on_normal),
    "Regression without, two peaks, x free of noise": (LINE, exact_baseline),
    "PoissonUV, constant g": (jt.PoissonUV(), counts),
    "PoissonUV, saturating g": (jt.PoissonUV("saturating"), partial(counts, b=0.15)),
    "PoissonRate, overdispersed": (jt.PoissonRate(), rates),
    "LogisticRisk": (jt.LogisticRisk(), risks),
    "DiscreteCox": (COX, survival),
}
WRONG = {
    "TwoEffects uv, sigma_y = 2 sigma, normal levels": (TWO, partial(on_normal, later=2)),
    "TwoEffects uv, sigma_y = 2 sigma, two peaks": (TWO, partial(on_two_peaks, later=2)),
    "TwoEffects conditional, the same, normal levels": (CONDITIONAL, partial(on_normal, later=2)),
    "TwoEffects conditional, the same, two peaks": (CONDITIONAL, partial(on_two_peaks, later=2)),
    "Regression without an auxiliary, two peaks, cutoff 1": (LINE, on_two_peaks),
    "Regression without, cutoff 0.25": (LINE, partial(on_two_peaks, cutoff=0.25)),
    "Regression without, cutoff 0": (LINE, partial(on_two_peaks, cutoff=0.0)),
    "PoissonUV with constant g, where g = 1 - exp(-0.15 x)": (
        jt.PoissonUV(),
        partial(counts, b=0.15),
    ),
    "NormalDensity, two peaks": (jt.NormalDensity(second_cutoff=-1), on_two_peaks),
    "NormalUV, noise sd exp(0.15 level)": (UV, partial(on_normal, growth=0.15)),
    "NormalUV, half of those within 0.3 nudged across": (UV, partial(on_normal, nudge=0.3)),
    "NormalUV, y follows 0.8 of a normal level": (UV, partial(on_normal, slope=0.8)),
    "PoissonRate, 0.15 x^2 left out": (jt.PoissonRate(), partial(rates, bend=0.15)),
    "LogisticRisk, 0.3 x^2 left out": (jt.LogisticRisk(), partial(risks, bend=0.3)),
    "DiscreteCox, slope 0.5 falling to 0": (COX, partial(survival, late_slope=0)),
}
NOT_IDENTIFIED = {"weak_identification", "no_estimate"}


def generator(name, n):
    return np.random.default_rng([zlib.crc32(name.encode()), n])


def diagnoses(name, model, simulate, n, trials):
    rng = generator(name, n)
    trials //= 2 if model is COX else 1
    return [jt.diagnose(model, simulate(rng, n)) for _ in range(trials)]


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def heading(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))


def commonest(found, count=2):
    tally = collections.Counter(flag for diagnosis in found for flag in diagnosis.flags)
    return ", ".join(f"{flag} {n / len(found):.1%}" for flag, n in tally.most_common(count))


def percent(values):
    return f"{np.mean(values):.1%}" if len(values) else "n/a"


def false_alarms(trials):
    heading(
        "Model and population", "n", "Weak or no estimate", "Fired", "Most often", "Pull", "Reach"
    )
    for name, (model, simulate) in RIGHT.items():
        for n in (200, 2000):
            found = diagnoses(name, model, simulate, n, trials)
            identified = [d for d in found if not NOT_IDENTIFIED & set(d.flags)]
            tails = [
                np.quantile(
                    [c.statistic for d in identified for c in d.checks if c.name == of], 0.99
                )
                for of in ("influential_patient", "extrapolation")
            ]
            rest = percent([bool(d.flags) for d in identified]), commonest(identified)
            weak = f"{1 - len(identified) / len(found):.1%}"
            row(name, n, weak, *rest, *(f"{tail:.2f}" for tail in tails))


def power(trials):
    heading("Model and fault, n = 2,000", "Fired", "Most often")
    for name, (model, simulate) in WRONG.items():
        found = diagnoses(name, model, simulate, 2000, trials // 2)
        row(name, percent([bool(d.flags) for d in found]), commonest(found))


def weak(trials):
    """Coverage of the usual interval and of the confidence set, as identification weakens."""
    heading("Model and population", "n", "Flagged weak", "Usual interval", "Set", "Unbounded")
    skewed = partial(measured, lambda rng, n: -rng.exponential(3, n), cutoff=-2.0)
    cases = {
        "NormalUV, two peaks": (UV, on_two_peaks, 200, EFFECT),
        "NormalUV, normal levels": (UV, on_normal, 100, EFFECT),
        "NormalUV, exponential tail on the standard side": (UV, skewed, 1000, EFFECT),
        "PoissonUV, saturating g": (jt.PoissonUV("saturating"), partial(counts, b=0.15), 80, 1),
    }
    for name, (model, simulate, n, truth) in cases.items():
        rng, found = generator(name, n), []
        for _ in range(trials // 4 if isinstance(model, jt.PoissonUV) else trials):
            trial = simulate(rng, n)
            try:
                region, fit = jt.confidence_set(model, trial), quiet_fit(model, trial)
            except jt.JaxtrialsError:
                continue
            usual = region.wald[0] <= truth <= region.wald[1]
            flagged = "weak_identification" in fit.headline()["flags"]
            found.append((flagged, usual, truth in region, not region.bounded))
        row(name, n, *map(percent, zip(*found, strict=True)))


def gap(trials):
    """How often a right model misses in a backtest, which should be 4.6%."""
    heading("Model, 1,000 patients randomised", "Missed", "Missed, were the two independent")
    models = {"NormalUV": UV, "TwoEffects conditional": CONDITIONAL, "Regression": LINE}
    rng, rows = generator("gap", 1000), []
    for _ in range(trials):
        (x, y), arm = normal(rng, 1000) + rng.normal(size=(2, 1000)), rng.integers(2, size=1000)
        frame = {"x": x, "y": y + EFFECT * arm, "arm": arm}
        columns = {"x": "x", "y": "y", "arm": "arm", "standard": 0, "new": 1}
        with warnings.catch_warnings(action="ignore", category=jt.JaxtrialsWarning):
            rows += jt.backtest(models, frame, allocation=jt.above(0), **columns).rows
    for name in models:
        own = [r for r in rows if r.model == name and r.failure is None]
        apart = [abs(r.gap) > 1.96 * np.hypot(r.se, r.randomised_se) for r in own]
        row(name, percent([r.missed for r in own]), percent(apart))


PARTS = {"false-alarms": false_alarms, "power": power, "weak": weak, "gap": gap}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"Any of {', '.join(PARTS)}.")
    parser.add_argument("--trials", type=int, default=300)
    parser.add_argument("--only", default="", help="Of the first two parts, rows with this text.")
    arguments = parser.parse_args()
    RIGHT, WRONG = (
        {k: v for k, v in rows.items() if arguments.only in k} for rows in (RIGHT, WRONG)
    )
    for part in arguments.parts or PARTS:
        PARTS[part](arguments.trials)
