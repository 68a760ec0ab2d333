"""First calls and commands, beside those of an earlier release from this repository's history."""

import json
import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.speed import timing, trials

ROOT = Path(__file__).parents[2]
LAST, _ROUNDS = "dc60dd5", 3
_CLOSE_ROUNDS = 9  # Three cannot tell a tenth from the drift.
_COMMAND = sys.executable, "-c", "from jaxtrials.app.cli import main; main()"
_PLAN = "plan --outcome measurement --levels 135,15 --noise 8 --effect -5 --above 145"
_REPORT = "analyze {0}/trial.csv --x x --y y --above 1 --report {0}/report.html"
_RATES = "analyze {0}/rates.csv --x x --y y --exposure exposure --above 0.5 --model poisson-rate"


def _checked_out(commit, folder):
    if not (place := folder / commit).exists():
        place.mkdir()
        archive = ["git", "archive", commit, "jaxtrials"]
        files = subprocess.run(archive, cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout
        subprocess.run(["tar", "-x"], cwd=place, input=files, check=True)
        (place / "benchmarks").symlink_to(ROOT / "benchmarks")
    return place


def _command(words, runs):
    """Time the last of some runs, which share a cache that is empty at first."""

    def measure(place, folder):
        cache = tempfile.mkdtemp(dir=folder)
        python = {"PYTHONDONTWRITEBYTECODE": "", "JAXTRIALS_NO_CACHE": "", "XDG_CACHE_HOME": cache}
        for _ in range(runs):
            started = time.perf_counter()
            command = [*_COMMAND, *(word.format(folder) for word in words.split())]
            printed = subprocess.run(
                command, cwd=place, env=os.environ | python, check=True, capture_output=True
            ).stdout
        return {"first": time.perf_counter() - started, "answers": _answers(printed.decode())}

    return measure


def _answers(printed):
    found = re.search(r"estimated at (\S+) .*? error (\S+);", " ".join(printed.split()))
    return {"rough_effect": float(found[1]), "se": float(found[2])} if found else {}


def _call(function, *arguments, cache=""):
    def measure(place, folder):
        given = f"ours.{function}", folder / "trial.npz", *map(json.dumps, arguments)
        env = os.environ | {"JAXTRIALS_BENCH_CACHE": cache and str(folder / cache)}
        return timing.python_module("benchmarks.speed.contender", *given, cwd=place, env=env)

    return measure


WORKLOADS = {
    "help": ("`jaxtrials --help`", "dc60dd5", _command("--help", 3)),
    "report": ("`jaxtrials analyze --report`, cached", "dc60dd5", _command(_REPORT, 2)),
    "plan": ("`jaxtrials plan`, with its defaults", "dc60dd5", _command(_PLAN, 1)),
    "first_smooth": (
        "A first Smooth fit and bootstrap",
        "dc60dd5",
        _call("smooth_bootstrap", 2000, "measurement"),
    ),
    "first_uv": (
        "A first NormalUV fit and bootstrap",
        "89a618f",
        _call("uv_bootstrap", 2000),
    ),
}


def _in_turn(measure, commit, folder, replicates=2000, rounds=_ROUNDS):
    """Return ours and the release's, taking turns since the machine's speed drifts."""
    places = ROOT, _checked_out(commit, folder)
    found = [[measure(place, folder) for place in places] for _ in range(rounds)]
    ours, theirs = (run["answers"] for run in found[0])
    if {"jump", "rough_effect"} & theirs.keys():  # Smooth's priors have changed, and so its errors.
        slack = ours.get("se", ours.get("spread"))
        ours, theirs = ({"rough_effect": next(iter(each.values()))} for each in (ours, theirs))
        ours["se"] = slack
    timing.require_agreement({"answers": ours}, {"answers": theirs}, replicates)
    return zip(*found, strict=True)


def _median(runs, key):
    return statistics.median(run[key] for run in runs)


def compare(name, folder):
    """Print a row of medians."""
    label, commit, measure = WORKLOADS[name]
    np.savez(folder / "trial.npz", **(data := trials.measurements(1000)))
    pd.DataFrame(data).to_csv(folder / "trial.csv", index=False)
    runs = _in_turn(measure, commit, folder, rounds=1 if name == "plan" else _ROUNDS)
    ours, theirs = (_median(each, "first") for each in runs)
    cells = label, timing.duration(ours), "", "", commit, timing.duration(theirs)
    print("| " + " | ".join(cells) + f" | {theirs / ours:.2g}x | |", flush=True)


def beside_last_release(name, label, data, replicates, folder):
    """Print a workload's first, cached and warm times as multiples of the last release's."""
    np.savez(folder / "trial.npz", **data)
    given = name.split("-")[0], *[replicates] * bool(replicates)
    plain = [*_in_turn(_call(*given), LAST, folder, replicates, _CLOSE_ROUNDS)]
    cached = _in_turn(_call(*given, cache=name), LAST, folder, replicates, _CLOSE_ROUNDS + 1)
    pairs = (plain, "first"), ([runs[1:] for runs in cached], "first"), (plain, "warm")
    ratios = [_median(ours, key) / _median(theirs, key) for (ours, theirs), key in pairs]
    print(f"| {label} | " + " | ".join(f"{ratio:.2f}" for ratio in ratios) + " |", flush=True)


def command_beside_last_release(folder):
    """Print the same for a whole process, which has no warm time."""
    pd.DataFrame(trials.rates(1000)).to_csv(folder / "rates.csv", index=False)
    found = (_in_turn(_command(_RATES, n), LAST, folder, rounds=_CLOSE_ROUNDS) for n in (1, 2))
    first, cached = (_median(ours, "first") / _median(theirs, "first") for ours, theirs in found)
    print(f"| `jaxtrials analyze`, `poisson-rate` | {first:.2f} | {cached:.2f} | |", flush=True)
