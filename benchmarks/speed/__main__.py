"""Run each workload beside its peers, check that the answers agree, and print Markdown."""

import json
import os
import platform
import statistics
import subprocess
import sys
import tempfile
import time
from functools import partial
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.speed import releases, smooth_peers, timing, trials

HERE, BY_HAND = Path(__file__).parent, "NumPy by hand"
# label, data, replicates, and the peers: a function with its arguments, or "R".
WORKLOADS = {
    "uv_bootstrap": (
        "NormalUV, n = 1,000, 10,000 replicates",
        lambda: trials.measurements(1000),
        10_000,
        {f"SciPy, batch {batch}": ("peers.uv_scipy", batch) for batch in (10, 25, 50, 100, 400)},
    ),
    "rate_bootstrap": (
        "PoissonRate, n = 1,000, 2,000 replicates",
        lambda: trials.rates(1000),
        2000,
        {"statsmodels GLM": ("peers.rate_statsmodels",), "R glm.fit": "R"},
    ),
    "cox_bootstrap": (
        "DiscreteCox with a knot, ACTG 175, 500 replicates",
        trials.actg_175,
        500,
        {"R coxph with tt()": "R"},
    ),
    **{
        f"rate_fit-{n}": (
            f"One PoissonRate fit, n = {n:,}",
            lambda n=n: trials.rates(n),
            None,
            {f"delicatessen, {s}": ("peers.rate_delicatessen", s) for s in ("lm", "hybr")},
        )
        for n in (1000, 1_000_000)
    },
    "cox_fit": (
        "One exact Cox fit, n = 5,000, whole months",
        lambda: trials.survival(5000),
        None,
        {"R coxph": "R"},
    ),
    **{
        f"smooth_fit-{outcome}-{n}": (
            f"One Smooth fit, {outcome}, n = {n:,}",
            lambda make=make, n=n: make(n),
            None,
            {"NumPy prototype": ("smooth_peers.prototype",)} if trials.PROTOTYPE.exists() else {},
        )
        for outcome, make in trials.OF_OUTCOME.items()
        for n in (1000, 100_000, 1_000_000)
    },
    **{
        f"smooth_bootstrap-{outcome}": (
            f"Smooth, {outcome}, n = 1,000, 2,000 replicates",
            lambda make=make, outcome=outcome: smooth_peers.with_regression(make(1000), outcome),
            2000,
            {"statsmodels GLM": ("smooth_peers.statsmodels_loop",)},
        )
        for outcome, make in trials.OF_OUTCOME.items()
    },
    "cutoff_fit": ("One AtCutoff fit, n = 1,000", lambda: trials.measurements(1000), None, {}),
}


def row(label, ours, peer="", theirs=None):
    cells = [label, *(timing.duration(ours[key]) for key in ("first", "cached", "warm")), peer]
    if theirs is None:
        cells += ["", "", f"{ours['megabytes']:.0f}"]
    else:
        ratio = theirs["warm"] / ours["warm"]
        cells += [
            timing.duration(theirs["warm"]),
            f"{ratio:.2g}x" if ratio < 10 else f"{ratio:.0f}x",
        ]
        cells += [f"{ours['megabytes']:.0f} / {theirs['megabytes']:.0f}"]
    print("| " + " | ".join(cells) + " |", flush=True)


def compare(name, folder):
    label, make, replicates, peers = WORKLOADS[name]
    function, *variant = name.split("-")
    is_smooth = function.startswith("smooth")
    given = [replicates] * bool(replicates) + variant[:1] * is_smooth
    if make is trials.actg_175 and not trials.ACTG_175.exists():
        print(f"| {label} | skipped: set JAXTRIALS_DATA to a folder that has actg175.csv |")
        return
    data = make()
    np.savez(folder / "data.npz", **data)

    def contender(target, *arguments):
        arguments = [*map(json.dumps, (*given, *arguments))]
        module = "benchmarks.speed.contender"
        return partial(timing.python_module, module, target, folder / "data.npz", *arguments)

    contenders = {"ours": contender(f"ours.{function}")}
    for peer, how in peers.items():
        if how != "R":
            contenders[peer] = contender(*how)
        elif timing.has_r():
            pd.DataFrame(data).to_csv(file := folder / "data.csv", index=False)
            command = ["Rscript", HERE / "peers.R", function, file, str(replicates or 0)]
            contenders[peer] = partial(timing.in_subprocess, command)
        else:
            print(f"| {label} | {peer} skipped: install r-base-core and r-cran-survival |")
    if replicates and peers:
        contenders[BY_HAND] = contender(
            "smooth_peers.by_hand" if is_smooth else f"by_hand.{function}"
        )
    os.environ["JAXTRIALS_BENCH_CACHE"] = str(folder / name)  # Empty for the first run alone.
    found = timing.in_turns(contenders)
    ours, others = found.pop("ours"), [peer for peer in found if peer != BY_HAND]
    fastest = sorted(others, key=lambda peer: found[peer]["warm"])[:1]
    shown = {peer: found[peer] for peer in (*fastest, BY_HAND) if peer in found}
    for theirs in found.values():
        timing.require_agreement(ours, theirs, replicates)
    for peer, theirs in shown.items():
        row(label, ours, peer, theirs)
    if not shown:
        row(label, ours)


def whole_process(command, environment):
    times = []
    for _ in range(5):
        started = time.perf_counter()
        with subprocess.Popen(
            command, stdout=subprocess.PIPE, env=os.environ | environment
        ) as child:
            answers, usage = json.loads(child.stdout.read()), os.wait4(child.pid, 0)[2]
        times.append(time.perf_counter() - started)
    return {
        "first": times[0],
        "warm": statistics.median(times),
        "megabytes": usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 1024),
        "answers": answers,
    }


def compare_commands(folder):
    file = folder / "rates.csv"
    pd.DataFrame(trials.rates(1000)).to_csv(file, index=False)
    flags = "--x x --y y --exposure exposure --above 0.5 --json --model"
    command = [Path(sys.executable).with_name("jaxtrials"), "analyze", file, *flags.split()]
    # Both sides get compiled Python files, as an installed package has.
    python = {"PYTHONDONTWRITEBYTECODE": "", "JAXTRIALS_NO_CACHE": ""}
    theirs = whole_process([sys.executable, HERE / "statsmodels_script.py", file], python)
    for model in ("poisson-rate", "smooth"):
        ours = whole_process([*command, model], python | {"XDG_CACHE_HOME": str(folder)})
        if model != "smooth":
            timing.require_agreement(ours, theirs, None)
        ours["cached"] = ours["warm"]
        row(f"`jaxtrials analyze`, `{model}`, whole process", ours, "statsmodels script", theirs)


def compare_with_last_release(names):
    print(f"| Time over {releases.LAST}'s | First | Cached | Warm |\n|---|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        for name in names or ["command", *(n for n in WORKLOADS if not n.startswith("smooth"))]:
            if name == "command":
                releases.command_beside_last_release(Path(folder))
                continue
            label, make, replicates, _ = WORKLOADS[name]
            if make is not trials.actg_175 or trials.ACTG_175.exists():
                releases.beside_last_release(name, label, make(), replicates, Path(folder))


def main():
    device = timing.in_subprocess(
        [sys.executable, "-c", "import jax, json; print(json.dumps(jax.devices()[0].device_kind))"]
    )
    versions = ", ".join(f"{name} {version(name)}" for name in ("jax", "scipy", "statsmodels"))
    print(f"{device}, {os.cpu_count()} cores, Python {platform.python_version()}, {versions}\n")
    if sys.argv[1:2] == ["--slower"]:
        compare_with_last_release(sys.argv[2:])
        return
    print("| Workload | First | Cached | Warm | Peer | Its time | Speed-up | Peak MB |")
    print("|---|--:|--:|--:|---|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        for name in sys.argv[1:] or ["command", *WORKLOADS, *releases.WORKLOADS]:
            if name == "command":
                compare_commands(Path(folder))
            elif name in releases.WORKLOADS:
                releases.compare(name, Path(folder))
            else:
                compare(name, Path(folder))


main()
