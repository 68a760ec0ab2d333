"""Backtest and diagnose every applicable model on real randomised trials. Prints Markdown.

    python -m benchmarks.scoreboard FOLDER [--only TEXT]

FOLDER holds the CSV files named in `studies`, which are not distributed with the project.
"""

import argparse
import collections
import dataclasses
import warnings
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxtrials as jt
from jaxtrials.checks.compare import applicable

PERCENTILES = (50, 70)


@dataclasses.dataclass
class Study:
    """A trial, the arguments of `backtest`, and +1 where high x is high risk or else -1."""

    name: str
    frame: pd.DataFrame
    sign: int
    columns: dict
    options: dict = dataclasses.field(default_factory=dict)
    arm_ratio: float = 1.0


def knot_at_364(t):
    return 1, jnp.maximum(0, t - 364)


def studies(folder):
    def read(name):
        return pd.read_csv(folder / f"{name}.csv")

    def columns(x, y, arm, standard, new, **others):
        return {"x": x, "y": y, "arm": arm, "standard": standard, "new": new, **others}

    actg175, log = read("actg175"), {"transform": jnp.log1p}
    yield Study("ACTG 175, CD4", actg175, -1, columns("cd40", "cd420", "arms", 0, 1))
    times = columns("cd40", "days", "arms", 0, 1, event="cens")
    knotted = log | {"horizon": 900, "time_basis": knot_at_364}
    yield Study("ACTG 175, survival", actg175, -1, times, knotted)
    times = columns("cd4", "time", "tx", 0, 1, event="censor")
    yield Study("ACTG 320, survival", read("actg320"), -1, times, log | {"horizon": 270})
    depth = columns("BL.PD.avg", "V5.PD.avg", "Group", "C", "T")
    yield Study("OPT, pocket depth", read("opt"), 1, depth)
    yield Study(
        "Acupuncture, headache", read("acupuncture"), 1, columns("pk1", "pk5", "group", 0, 1)
    )
    pressure = columns("sbp_0M", "sbp_12M", "allocation", 2, 1)
    yield Study("PROLOGUE, systolic pressure", read("prologue"), 1, pressure)
    epilepsy = read("epilepsy_wide").eval("seizures = y1 + y2 + y3 + y4")
    yield Study("Epilepsy, seizures", epilepsy, 1, columns("base", "seizures", "trt", 0, 1))
    years = read("skin_cancer").rename(columns={"exposure": "earlier", "y": "cancers"})
    counts = columns("earlier", "cancers", "trt", 0, 1)
    yield Study("Skin cancer, first year", years[years.year == 1], 1, counts)
    totals = years.groupby(["id", "earlier", "trt"]).cancers.agg(cancers="sum", years="size")
    yield Study("Skin cancer, all years", totals.reset_index(), 1, counts | {"exposure": "years"})
    earnings = columns("re75", "re78", "treat", 0, 1, auxiliary="re74")
    yield Study("NSW, earnings", read("nsw_earnings"), -1, earnings, arm_ratio=185 / 260)
    risk = columns("risk", "outcome", "rx", "0_placebo", "1_indomethacin", positive="1_yes")
    yield Study("Indomethacin, pancreatitis", read("indo_rct"), 1, risk)
    strep = read("strep_tb").assign(condition=lambda d: d.baseline_condition.str[0].astype(int))
    improved = columns("condition", "improved", "arm", "Control", "Streptomycin")
    yield Study("Streptomycin, improvement", strep, 1, improved)


def rules(x, sign):
    """Cut just beyond each percentile of risk, or just short of it where nobody is beyond."""
    values, cutoffs = np.unique(sign * x), {}
    for percentile in PERCENTILES:
        at = np.quantile(sign * x, percentile / 100, method="inverted_cdf")
        last = min(np.searchsorted(values, at), len(values) - 2)
        cutoffs.setdefault(sign * (values[last] + values[last + 1]) / 2, []).append(percentile)
    return [((jt.above if sign > 0 else jt.below)(c), at) for c, at in cutoffs.items()]


def short_name(model):
    name = type(model).__name__
    if isinstance(model, jt.AuxiliaryRegression) and model.c is None:
        return f"{name}, c estimated"
    if getattr(model, "time_basis", None) is not None:
        return f"{name}, knot"
    variant = getattr(model, "method", None) or getattr(model, "form", None)
    return f"{name}, {variant}" if variant else name


def results(study):
    """Yield (percentiles, model, rule, backtest row or None, flags) for each cutoff and model."""
    whole = jt.Trial.from_frame(study.frame, **study.columns)
    for rule, percentiles in rules(whole.x, study.sign):
        cut = whole.subset(whole.treated == rule.treats(whole.x)).replace(allocation=rule)
        models, _ = applicable(cut, **study.options)
        models += [jt.CrossFitted()] if isinstance(models[0], jt.NormalUV) else []
        for model in models:
            options = {"allocation": rule, "arm_ratio": study.arm_ratio, **study.columns}
            try:
                with warnings.catch_warnings(action="ignore", category=jt.JaxtrialsWarning):
                    (found,) = jt.backtest(model, study.frame, **options).rows
            except jt.JaxtrialsError:
                yield percentiles, short_name(model), rule.describe(study.columns["x"]), None, []
                continue
            flags = jt.diagnose(model, found.analysis.trial).flags
            flags = list(dict.fromkeys([*flags, *found.flags]))
            yield percentiles, short_name(model), found.rule, found, flags


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def heading(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))


def with_error(value, se):
    decimals = int(np.clip(1 - np.floor(np.log10(se)), 0, 4)) if 0 < se < np.inf else 2
    return f"{value:.{decimals}f} ± {se:.{decimals}f}"


def totals(by_model):
    counts = ("Rows", "No estimate", "Misses", "Unflagged misses", "Others", "Others flagged")
    heading("Model", *counts, "Median se over randomised se")
    serious = [pair for name, pairs in by_model.items() if name != "NaiveChange" for pair in pairs]
    for name, pairs in (*sorted(by_model.items()), ("All but NaiveChange", serious)):
        answered = [(found, flags) for found, flags in pairs if found is not None]
        misses = [flags for found, flags in answered if found.missed]
        others = [flags for found, flags in answered if not found.missed]
        widths = [found.se / found.randomised_se for found, _ in answered]
        row(
            name,
            *(len(pairs), len(pairs) - len(answered)),
            *(len(misses), sum(not flags for flags in misses)),
            *(len(others), sum(map(bool, others))),
            f"{np.nanmedian(widths):.1f}" if widths else "",
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", default="", help="Run the trials whose names hold this text.")
    arguments = parser.parse_args()
    by_model = collections.defaultdict(list)
    for study in studies(arguments.folder):
        if arguments.only not in study.name:
            continue
        print(f"\n#### {study.name}")
        heading("Rule (percentile)", "Model", "Estimate", "Randomised", "Gap / se", "Flags")
        for percentiles, name, rule, found, flags in results(study):
            by_model[name].append((found, flags))
            where = f"{rule} ({', '.join(map(str, percentiles))})"
            if found is None:
                row(where, name, "none", "", "", "")
                continue
            ratio = " (ratio)" if found.is_ratio else ""
            gap = f"{found.gap / found.gap_se:.1f}"
            row(
                *(where, name, with_error(found.effect, found.se) + ratio),
                with_error(found.randomised, found.randomised_se),
                f"**{gap}**" if found.missed else gap,
                ", ".join(flags),
            )
    totals(by_model)


if __name__ == "__main__":
    main()
