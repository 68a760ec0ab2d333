"""Coverage where trials depart from the ideal: lost outcomes, and few clusters.

python -m benchmarks.departures [losses] [clusters]
"""

import sys
import warnings

import numpy as np

import jaxtrials as jt

TRIALS, VARIANCES = 1000, ("sandwich", "corrected")


def covers(fit, truth):
    low, high = fit.conf_int()
    return low <= truth <= high


def losses():
    """Levels N(0, 1.5), a known sigma of 1, a cutoff of 1, an effect of -1, and 2,000 patients."""
    print("| Lost: standard, treated | Dropped: bias, coverage | uneven_loss | Weighted |")
    for standard, new in ((0.05, 0.3), (0.15, 0.15)):
        rng, rows = np.random.default_rng(0), []
        for _ in range(TRIALS):
            x, y = rng.normal(0, 1.5, 2000) + rng.normal(size=(2, 2000))
            y = np.where(rng.random(2000) < np.where(x > 1, new, standard), np.nan, y - (x > 1))
            given = {"frame": {"x": x, "y": y}, "x": "x", "y": "y", "allocation": jt.above(1)}
            dropped, weighted = (
                jt.fit(jt.NormalUV(sigma=1), jt.Trial.from_frame(**given, incomplete=how))
                for how in ("drop", "weight")
            )
            fired = dropped.live().uneven_loss.open().flagged
            rows.append([dropped.effect + 1, covers(dropped, -1), fired])
            rows[-1] += [weighted.effect + 1, covers(weighted, -1)]
        figures = "{:.3f}, {:.1%} | {:.1%} | {:.3f}, {:.1%}".format(*np.mean(rows, axis=0))
        print(f"| {standard:.0%}, {new:.0%} | {figures} |")


def clusters():
    """40 clusters of 10 patients, with an intraclass correlation of 0.2, and no effect."""
    print("| Treated clusters | Sandwich | Corrected | small_sample |")
    cluster = np.arange(400) // 10
    for count in (2, 3, 5, 20):
        rng, rows = np.random.default_rng(0), []
        for _ in range(TRIALS):
            x, noise = rng.normal(size=(2, 400))
            y = x + noise + rng.normal(0, 0.5, 40)[cluster]
            trial = jt.Trial(x, y, treated=cluster < count, cluster=cluster)
            fits = [jt.fit(jt.rct.LinearRegression(), trial, variance=v) for v in VARIANCES]
            fired = any(c.flagged for c in fits[0].account.checks if c.name == "small_sample")
            rows.append([*(covers(fit, 0) for fit in fits), fired])
        print(f"| {count} | " + " | ".join(f"{share:.1%}" for share in np.mean(rows, axis=0)), "|")


if __name__ == "__main__":
    warnings.simplefilter("ignore", jt.JaxtrialsWarning)
    for part in (losses, clusters):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
