"""Timing one contender, in a process of its own so that first calls and memory are its own."""

import json
import math
import resource
import shutil
import statistics
import subprocess
import sys
import time
from pathlib import Path

_SECONDS, _TURNS = 1.0, 3


def measure(run):
    """Return the first call's time, the median warm time, the peak memory and the answers."""
    started = time.perf_counter()
    answers = run()
    first, warm = time.perf_counter() - started, []
    while len(warm) < 3 or (sum(warm) < _SECONDS and len(warm) < 2000):
        started = time.perf_counter()
        run()
        warm.append(time.perf_counter() - started)
    return {
        "first": first,
        "warm": statistics.median(warm),
        "megabytes": peak_megabytes(),
        "answers": {name: float(value) for name, value in answers.items()},
    }


def in_turns(contenders):
    """Return each contender's figures, taking turns since the machine's speed drifts.

    The warm time is the median of its turns. A call of several seconds needs only one turn.
    """
    runs = {name: [run()] for name, run in contenders.items()}
    for _ in range(_TURNS - 1):
        for name, run in contenders.items():
            if name == "ours" or runs[name][0]["warm"] < 4:
                runs[name].append(run())
    return {
        name: turns[0]
        | {"warm": statistics.median(turn["warm"] for turn in turns), "cached": turns[-1]["first"]}
        for name, turns in runs.items()
    }


def peak_megabytes():
    status = Path("/proc/self/status")
    if status.exists():  # Unlike ru_maxrss, this does not inherit the parent's peak.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def in_subprocess(command, **options):
    """Run a command that prints one JSON object last, and return that."""
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, **options)
    return json.loads(output.stdout.splitlines()[-1])


def python_module(module, *arguments, **options):
    return in_subprocess([sys.executable, "-m", module, *map(str, arguments)], **options)


def has_r():
    check = ["Rscript", "-e", "library(survival)"]
    return (
        bool(shutil.which("Rscript")) and not subprocess.run(check, capture_output=True).returncode
    )


def duration(seconds):
    return f"{seconds:.2f} s" if seconds >= 1 else f"{seconds * 1e3:.3g} ms"


def require_agreement(ours, theirs, replicates):
    for name, value in theirs["answers"].items():
        # Two bootstrap standard errors differ by about 1 / sqrt(replicates), relatively.
        tolerance = 5 / replicates**0.5 if name == "spread" else 1e-5
        slack = ours["answers"]["se"] if name == "rough_effect" else 0  # The priors differ.
        if not math.isclose(value, ours["answers"][name], rel_tol=tolerance, abs_tol=slack):
            sys.exit(f"The answers differ: {ours['answers']} against {theirs['answers']}")
