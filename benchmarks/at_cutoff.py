"""AtCutoff beside the rdrobust package, its coverage, and the check on covariates. Prints Markdown.

python -m benchmarks.at_cutoff [speed] [coverage] [alarms]
"""

import contextlib
import io
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import jaxtrials as jt
from jaxtrials.checks.continuity import covariate_jump

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
TRIALS = 1000


def curved(rng, n, step=None):
    """A simulated trial whose effect is 1 at the cutoff, and whose arms bend opposite ways."""
    x = 2 * rng.beta(2, 3, n) - 1
    x = x if step is None else np.round(x / step) * step
    mean = np.where(x >= 0, 1 + x - 4 * x**2 + 2 * x**3, np.sin(3 * x) + 3 * x**2)
    return jt.Trial(x, mean + 0.5 * rng.normal(size=n), jt.at_or_above(0))


def real_trials(folder):
    head, transfers, retirement = (
        pd.read_csv(folder / f"{name}.csv")
        for name in ("head_start", "rd_gov_transfers", "retirement")
    )
    read, retirement = jt.Trial.from_frame, retirement.assign(y=np.log(retirement.cn))
    return {
        "head_start": read(
            head.dropna(subset="mortHS"), x="povrate", y="mortHS", allocation=jt.at_or_above(0)
        ),
        "transfers": read(transfers, x="Income_Centered", y="Support", allocation=jt.below(0)),
        "retirement": read(
            retirement, x="elig_year", y="y", received="retired", allocation=jt.above(0)
        ),
    }


def peer(trial, **options):
    from rdrobust import rdrobust

    with contextlib.redirect_stdout(io.StringIO()):
        return rdrobust(trial.y, trial.x, fuzzy=trial.received, **options)


def least(run, seconds=0.5):
    """Return the least time of as many runs as fit in `seconds`, and at least one."""
    times = []
    while sum(times) < seconds:
        start = time.perf_counter()
        run()
        times.append(time.perf_counter() - start)
    return min(times)


def speed():
    trials = real_trials(DATA) if DATA.exists() else {}
    trials |= {f"simulated {n}": curved(np.random.default_rng(0), n) for n in (1000, 100_000)}
    print("| Data | h | rdrobust's | ms | rdrobust's | with hc0 | ms at a given h | with hc0 |")
    print("|---" * 8 + "|")
    for name, trial in trials.items():
        h = float(jt.fit(jt.AtCutoff(), trial).statistics["bandwidth"])
        theirs = peer(trial).bws.iloc[0, 0]
        jt.fit(jt.AtCutoff(h), trial)
        runs = (
            partial(jt.fit, jt.AtCutoff(), trial),
            partial(peer, trial),
            partial(peer, trial, vce="hc0"),
            partial(jt.fit, jt.AtCutoff(h), trial),
            partial(peer, trial, h=h, vce="hc0"),
        )
        times = " | ".join(f"{1000 * least(run):.1f}" for run in runs)
        print(f"| {name} | {h:.4g} | {theirs:.4g} | {times} |")


def coverage():
    print("| Patients | Step of x | Sandwich | Corrected | few_near |\n|---|---|---|---|---|")
    for n, step in ((250, None), (1000, None), (1000, 0.05)):
        rng, counts = np.random.default_rng(0), np.zeros(3)
        for trial in (curved(rng, n, step) for _ in range(TRIALS)):
            fits = [jt.fit(jt.AtCutoff(), trial, variance=v) for v in ("sandwich", "corrected")]
            counts[:2] += [low < 1 < high for low, high in (fit.conf_int() for fit in fits)]
            counts[2] += any(check.flagged for check in fits[0].model.checks(fits[0]))
        print(f"| {n} | {step} | {' | '.join(f'{count / TRIALS:.1%}' for count in counts)} |")


def with_covariates(rng, n, jump=0.0):
    """A simulated trial with a curved auxiliary, and a skewed, a rare and a normal covariate."""
    level = np.where(rng.random(n) < 0.6, rng.normal(-1.5, 0.7, n), rng.normal(2, 1, n))
    x, auxiliary, y = level + rng.normal(size=(3, n))
    columns = rng.lognormal(size=n), rng.random(n) < 0.03, rng.normal(size=n) + jump * (x > 1)
    return jt.Trial(x, y, jt.above(1), auxiliary=auxiliary, covariates=np.column_stack(columns))


def alarms():
    print("| Patients | Jump, in sds | p < 0.01 | p < 0.05 |\n|---|---|---|---|")
    for n, jump in ((250, 0), (1000, 0), (5000, 0), (5000, 1)):
        rng = np.random.default_rng(0)
        p = np.array([covariate_jump(with_covariates(rng, n, jump)).p_value for _ in range(TRIALS)])
        print(f"| {n} | {jump} | {np.mean(p < 0.01):.1%} | {np.mean(p < 0.05):.1%} |")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in (speed, coverage, alarms):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
