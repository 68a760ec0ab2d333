"""First calls and commands, beside those of an earlier release from this repository's history."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.speed import timing, trials

ROOT = Path(__file__).parents[2]
_COMMAND = sys.executable, "-c", "from jaxtrials.app.cli import main; main()"
_PLAN = "plan --outcome measurement --levels 135,15 --noise 8 --effect -5 --above 145"
_REPORT = "analyze {0}/trial.csv --x x --y y --above 1 --report {0}/report.html"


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

    def seconds(place, folder):
        cache = folder / f"{place.name}-{words.split()[0]}"
        python = {"PYTHONDONTWRITEBYTECODE": "", "JAXTRIALS_NO_CACHE": "", "XDG_CACHE_HOME": cache}
        for _ in range(runs):
            started = time.perf_counter()
            command = [*_COMMAND, *(word.format(folder) for word in words.split())]
            subprocess.run(
                command, cwd=place, env=os.environ | python, check=True, capture_output=True
            )
        return time.perf_counter() - started

    return seconds


def _first_call(function, *arguments):
    def seconds(place, folder):
        given = f"ours.{function}", folder / "trial.npz", *map(json.dumps, arguments)
        uncached = {k: v for k, v in os.environ.items() if k != "JAXTRIALS_BENCH_CACHE"}
        found = timing.python_module("benchmarks.speed.contender", *given, cwd=place, env=uncached)
        return found["first"]

    return seconds


WORKLOADS = {
    "help": ("`jaxtrials --help`", "dc60dd5", _command("--help", 3)),
    "report": ("`jaxtrials analyze --report`, cached", "dc60dd5", _command(_REPORT, 2)),
    "plan": ("`jaxtrials plan`, with its defaults", "dc60dd5", _command(_PLAN, 1)),
    "first_smooth": (
        "A first Smooth fit and bootstrap",
        "dc60dd5",
        _first_call("smooth_bootstrap", 2000, "measurement"),
    ),
    "first_uv": (
        "A first NormalUV fit and bootstrap",
        "89a618f",
        _first_call("uv_bootstrap", 2000),
    ),
}


def compare(name, folder):
    """Print a row. Smooth's priors have changed since, so the answers are not compared."""
    label, commit, seconds = WORKLOADS[name]
    np.savez(folder / "trial.npz", **(data := trials.measurements(1000)))
    pd.DataFrame(data).to_csv(folder / "trial.csv", index=False)
    ours, theirs = (seconds(place, folder) for place in (ROOT, _checked_out(commit, folder)))
    cells = label, timing.duration(ours), "", "", commit, timing.duration(theirs)
    print("| " + " | ".join(cells) + f" | {theirs / ours:.2g}x | |", flush=True)
