"""What a randomised band and an earlier cohort buy for Smooth. Prints Markdown.

python -m benchmarks.evidence [band] [cohort] [clinics]

`band` needs the scoreboard's trials, and `clinics` opt.csv in the folder JAXTRIALS_DATA.
"""

import itertools
import sys
import warnings

import numpy as np
import pandas as pd

import jaxtrials as jt
from benchmarks import scoreboard
from benchmarks.smooth import NORMAL, TWO_PEAKS
from benchmarks.speed.trials import DATA
from jaxtrials.checks.calibrate import rules_at

MIDDLES, THINNINGS, TRIALS = (0, 20, 40, 60), 5, 300


def bands(whole, side):
    """Return the rules that randomise each middle share, or none if x is too coarse for them."""
    edges = [rules_at(whole, side, (50 - middle / 2, 50 + middle / 2)) for middle in MIDDLES]
    if list(map(len, edges)) != [1, 2, 2, 2]:
        return []
    return edges[0] + [jt.between(*sorted(e.cutoff for e in pair), new=side) for pair in edges[1:]]


def band():
    """Cut each measurement to a band, keeping half of its patients, as outside it."""
    rows = []
    for seed in range(THINNINGS):
        rng, everything = np.random.default_rng(seed), [*scoreboard.cuts(seed=seed)]
        for cut in {cut.pair: cut for cut in everything if cut.outcome == "measurement"}.values():
            whole, draws = cut.whole, rng.random(len(cut.whole.x))
            for middle, rule in zip(MIDDLES, bands(whole, cut.rule.rule), strict=False):
                chance = 1.0 * rule.probability(whole.x)
                kept = (draws < chance) == whole.treated
                answer, influence = scoreboard.randomised_answer(cut.outcome, whole, chance, None)
                trial = jt.Trial(whole.x[kept], whole.y[kept], rule, treated=whole.treated[kept])
                fit = jt.fit(jt.Smooth("measurement"), trial)
                score = scoreboard.scored(
                    fit, cut._replace(answer=answer, influence=influence), kept
                )
                heading = {
                    "middle": middle,
                    "trial": cut.trial,
                    "pair": (cut.pair, seed),
                    "patients": kept.sum(),
                }
                rows.append(heading | score | {"se": fit.se})
    rows = pd.DataFrame(rows)
    rows["se"] /= rows.groupby("pair").se.transform("first")
    table = rows.groupby("middle").apply(scoreboard.summary)
    se = rows.groupby(["middle", "trial"]).se.mean().groupby("middle").mean()
    scoreboard.show(table.assign(se=se.round(2)))


def cohort(n=500):
    print("| Levels | The cohort | Bias | se over that without | Coverage | `earlier_agrees` |")
    print("|---|---|---|---|---|---|")
    changes = {"alike": (0, 0), "3 higher": (3, 0), "0.3 steeper": (0, 0.3)}
    for name, levels in {"normal": NORMAL, "two peaks": TWO_PEAKS}.items():
        for change, (shift, slope) in changes.items():
            rng, earlier, found = np.random.default_rng(0), np.arange(2 * n) >= n, []
            for _ in range(TRIALS):
                x, y = levels(rng, 2 * n) + rng.normal(size=(2, 2 * n))
                y += np.where(earlier, shift + slope * x, -1.0 * (x > 1))
                fit = jt.fit(jt.Smooth(), trial := jt.Trial(x, y, jt.above(1), earlier=earlier))
                alone = jt.fit(jt.Smooth(), jt.Trial(x[:n], y[:n], jt.above(1)))
                (low, high), check = fit.conf_int(), fit.model.diagnostics(trial, fit)
                fired = check["earlier_agrees"]().flagged
                found.append([fit.effect + 1, fit.se / alone.se, low < -1 < high, fired])
            bias, ratio, covered, fired = np.mean(found, axis=0)
            print(
                f"| {name} | {change} | {bias:+.3f} | {ratio:.2f} | {covered:.0%} | {fired:.0%} |"
            )


def clinics():
    """Take two clinics' control patients as the earlier cohort of a trial in the other two."""
    frame = pd.read_csv(DATA / "opt.csv").dropna(subset=["BL.PD.avg", "V5.PD.avg"])
    x, y, new = frame["BL.PD.avg"].to_numpy(), frame["V5.PD.avg"].to_numpy(), frame.Group == "T"
    names, new = sorted(frame.Clinic.unique()), new.to_numpy()
    print(
        "| Earlier | Randomised | Alone | With the cohort | `earlier_agrees` |\n" + "|---" * 5 + "|"
    )
    for pair in itertools.combinations(names, 2):
        earlier = frame.Clinic.isin(pair).to_numpy()
        whole = jt.Trial(x[~earlier], y[~earlier], treated=new[~earlier])
        (rule,) = rules_at(whole, "above", (50,))
        answer, influence = scoreboard.randomised_answer(
            "measurement", whole, rule.treats(whole.x), None
        )
        kept = np.where(earlier, ~new, rule.treats(x) == new)
        alone = jt.fit(jt.Smooth(), jt.Trial(x[kept & ~earlier], y[kept & ~earlier], rule))
        found = jt.diagnose(jt.Smooth(), jt.Trial(x[kept], y[kept], rule, earlier=earlier[kept]))
        cells = [
            (answer, np.linalg.norm(influence)),
            *((f.effect, f.se) for f in (alone, found.fit)),
        ]
        shown = " | ".join(f"{effect:.2f} ± {se:.2f}" for effect, se in cells)
        print(f"| {', '.join(pair)} | {shown} | {'earlier_agrees' in found.flags} |")


if __name__ == "__main__":
    warnings.simplefilter("ignore", jt.JaxtrialsWarning)
    for part in (band, cohort, clinics):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
