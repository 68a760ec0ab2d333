"""Time and peak memory as rows and replicates grow: `python -m benchmarks.scale`."""

import json
import sys
import time

from benchmarks.speed import timing, trials

# label, what is run, and the rows and replicates of a small case and of a larger one.
CASES = [
    ("NormalUV fit", "uv", (1_000_000, 0), (10_000_000, 0)),
    ("PoissonRate fit", "rate", (1_000_000, 0), (10_000_000, 0)),
    ("NormalUV bootstrap, more rows", "uv", (10_000, 10_000), (100_000, 10_000)),
    ("NormalUV bootstrap, more replicates", "uv", (100_000, 1000), (100_000, 10_000)),
    ("PoissonRate bootstrap, more rows", "rate", (10_000, 10_000), (100_000, 10_000)),
    ("Cox fit, whole months", "months", (5000, 0), (10_000, 0)),
    ("Cox fit, whole months", "months", (5000, 0), (50_000, 0)),
    ("Cox bootstrap, whole months", "months", (5000, 200), (50_000, 200)),
    ("Cox fit and curves, whole months", "months+curve", (5000, 0), (50_000, 0)),
    ("Cox fit, 1,000 days", "days", (5000, 0), (50_000, 0)),
]


def one_case(kind, rows, replicates):
    import jax

    import jaxtrials as jt

    if kind == "uv":
        model, data = jt.NormalUV(), trials.measurements(rows)
    elif kind == "rate":
        model, data = jt.PoissonRate(), trials.rates(rows)
    else:
        periods = 1000 if kind == "days" else 60
        model, data = jt.DiscreteCox(0.6 * periods), trials.survival(rows, periods)
    trial = jt.Trial(**data, allocation=jt.above(1 if kind == "uv" else 0.5))

    def seconds(count):
        started = time.perf_counter()
        if count:
            jt.bootstrap(model, trial, replicates=count, key=jax.random.key(0))
        elif kind.endswith("curve"):
            jt.fit(model, trial).curve.band()
        else:
            jt.fit(model, trial)
        return time.perf_counter() - started

    seconds(min(replicates, 2))  # Compiles.
    times = [seconds(replicates)]
    times += [seconds(replicates) for _ in range(2 if times[0] < 3 else 0)]
    return {"seconds": sorted(times)[len(times) // 2], "megabytes": timing.peak_megabytes()}


def main():
    print(
        "| Workload | Rows | Replicates | Warm time | Ratio | Peak MB |\n|---|--:|--:|--:|--:|--:|"
    )
    measured = {}
    for label, kind, *sizes in CASES:
        for size in sizes:
            if (kind, size) not in measured:
                measured[kind, size] = timing.python_module("benchmarks.scale", kind, *size)
        small, large = (measured[kind, size] for size in sizes)
        rows, replicates = (
            " to ".join(f"{n:,}" for n in dict.fromkeys(pair) if n)
            for pair in zip(*sizes, strict=True)
        )
        times = " to ".join(timing.duration(case["seconds"]) for case in (small, large))
        ratio, peak = large["seconds"] / small["seconds"], large["megabytes"]
        print(f"| {label} | {rows} | {replicates} | {times} | {ratio:.1f} | {peak:.0f} |")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(one_case(sys.argv[1], *map(int, sys.argv[2:]))))
    else:
        main()
