"""Score every model, and every check, on real randomised trials cut down by a rule.

    python -m benchmarks.scoreboard [FOLDER] [--checks] [--tuning] [--only PATTERN] [--rows FILE]

FOLDER, by default ../shared/trials, holds manifest.csv and the trials that it lists. They are not
distributed with the project, and neither is the file of rows. The tables are printed as Markdown.
"""

import argparse
import itertools
import re
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxtrials as jt
from jaxtrials.checks.calibrate import rules_at
from jaxtrials.engine.variance import standard_error
from jaxtrials.regression.kaplan_meier import survival_at

FOLDER = Path(__file__).parents[2] / "shared" / "trials"
OUTCOMES = {"same_measure": "measurement", "other_measure": "measurement"}
FACTORS = 2.0 ** np.arange(-1, 2)  # On each of Smooth's scales, for --tuning.


class Cut(NamedTuple):
    """A pair's equal arms, a rule, and the randomised answer: for counts, a log rate ratio."""

    trial: str
    pair: str
    seed: int
    outcome: str
    same_measure: bool
    whole: jt.Trial
    rule: jt.Allocation
    horizon: float | None
    answer: float
    influence: np.ndarray

    @property
    def kept(self):
        return self.rule.treats(self.whole.x) == self.whole.treated

    @property
    def assured(self):
        return self.whole.subset(self.kept).replace(allocation=self.rule)


def thinned(path, seed):
    """Read a pair, with the larger arm thinned at random to the size of the smaller."""
    frame = pd.read_csv(path)
    frame = frame.groupby("arm").sample(frame.arm.value_counts().min(), random_state=seed)
    further = {name: frame[name] for name in ("event", "exposure") if name in frame}
    return jt.Trial(frame.x, frame.y, treated=frame.arm, **further)


def randomised_answer(outcome, whole, beyond, horizon):
    """Return the effect among the patients `beyond`, and its influence values.

    For a measurement `beyond` may be each patient's chance of being treated.
    """
    y, influence = whole.y, np.zeros(len(whole.y))
    if outcome == "measurement":
        terms, root = np.column_stack([whole.treated, np.ones(len(y)), whole.x]), beyond**0.5
        slopes = np.linalg.pinv(terms * root[:, None]) * root
        return slopes[0] @ y, slopes[0] * (y - terms @ (slopes @ y))
    answer = 0.0
    for sign, arm in ((1, beyond & whole.treated), (-1, beyond & ~whole.treated)):
        exposure = np.ones(len(y)) if whole.exposure is None else whole.exposure
        level = y[arm].sum() / exposure[arm].sum()
        own = (y - level * exposure) / exposure[arm].sum()
        if outcome == "survival":
            level, own = survival_at(whole, 1.0 * arm, horizon)
        elif outcome == "count":
            level, own = np.log(level), own / level
        answer, influence = answer + sign * level, influence + sign * arm * own
    return answer, influence


def cuts(folder=FOLDER, seed=0):
    """Yield each pair cut near the 50th and 70th percentiles of risk, where it is large enough."""
    for pair in pd.read_csv(folder / "manifest.csv").itertuples():
        whole, outcome = thinned(folder / pair.file, seed), OUTCOMES.get(pair.kind, pair.kind)
        for rule in rules_at(whole, "above" if pair.risk_side == "high" else "below", (50, 70)):
            beyond, new = rule.treats(whole.x), whole.treated
            groups = [~beyond & ~new, beyond & new, beyond & ~new]
            events = whole.y if whole.event is None else whole.event
            few_events = outcome != "measurement" and min(events @ g for g in groups[:2]) < 3
            if min(map(sum, groups)) < 10 or len(set(whole.x[groups[0]])) < 3 or few_events:
                continue
            horizon = None
            if outcome == "survival":
                horizon = min(np.quantile(whole.y[group], 0.8) for group in groups)
            answer = randomised_answer(outcome, whole, beyond, horizon)
            same = pair.kind == "same_measure"
            yield Cut(pair.trial, pair.file, seed, outcome, same, whole, rule, horizon, *answer)


def models_for(cut):
    trial, own = cut.assured, {"Smooth": jt.Smooth(cut.outcome, cut.horizon)}
    if cut.outcome == "measurement":
        own["AuxiliaryRegression"] = jt.AuxiliaryRegression()
    if cut.same_measure:
        middle = np.median(trial.x[~trial.treated])
        normal = jt.NormalUV(), jt.NormalDensity(middle), jt.TwoEffects(), jt.NaiveChange()
        own |= {type(model).__name__: model for model in normal}
        own["TwoEffects, conditional"] = jt.TwoEffects("conditional")
        if all(np.all((v >= 0) & (v == v.round())) for v in (cut.whole.x, cut.whole.y)):
            own["PoissonUV"] = jt.PoissonUV()
    others = {"binary": jt.LogisticRisk, "count": jt.PoissonRate}
    if cut.outcome in others:
        own[others[cut.outcome].__name__] = others[cut.outcome]()
    return own | ({"DiscreteCox": jt.DiscreteCox(cut.horizon)} if cut.horizon else {})


def scored(fit, cut, kept):
    """Return whether a fit to the patients `kept` misses, its error, and its relative width."""
    unit = fit.effect if cut.outcome == "count" else 1
    gap = (np.log(fit.effect) if cut.outcome == "count" else fit.effect) - cut.answer
    on_gap = -cut.influence
    on_gap[kept] += fit.influence["effect"] / unit
    gap_se = np.hypot(standard_error(on_gap, cut.whole), fit.extrapolation_sd / unit)
    size = cut.whole.y.std() if cut.outcome == "measurement" else 1
    return {
        "missed": float(abs(gap) > 1.96 * gap_se),
        "error": min(abs(gap) / size, 2),
        "width": fit.se / unit / standard_error(cut.influence, cut.whole),
        "loss": np.log(gap_se / size) + (gap / gap_se) ** 2 / 2,
    }


def row(cut, name, model, checks=False):
    heading = {"trial": cut.trial, "pair": cut.pair, "rule": cut.rule.describe()}
    heading |= {"outcome": cut.outcome, "model": name}
    try:
        fit = jt.fit(model, cut.assured)
    except jt.JaxtrialsError as error:
        return heading | {"failure": str(error)}
    found = jt.diagnose(model, cut.assured).checks if checks else ()
    return heading | scored(fit, cut, cut.kept) | {f"?{c.name}": c.flagged for c in found}


def summary(rows):
    """Return the figures of some rows. Each trial counts once in the misses and the error."""
    answered = rows.dropna(subset="error")
    by_trial = answered.groupby("trial")[["missed", "error"]].mean().mean()
    return pd.Series(
        {
            "trials": answered.trial.nunique(),
            "cuts": len(rows),
            "no estimate": len(rows) - len(answered),
            "missed": f"{by_trial.missed:.1%}",
            "error": f"{by_trial.error:.3f}",
            "width": f"{answered.width.median():.2f}",
        }
    )


def flag_rates(rows):
    """Return how often each check fired on the misses, and on the other estimates."""
    names = [column for column in rows if column.startswith("?")]
    flags = rows.melt(["missed", "model"], names, "check").dropna().astype({"value": float})
    rates = flags.groupby(["check", "missed"]).value.agg(lambda v: f"{v.mean():.0%} of {len(v)}")
    rates = rates.unstack().rename(columns={0: "others", 1: "misses"})
    rates["odds ratio"] = flags.groupby("check").apply(odds_ratio_within_models).round(1)
    return rates.rename(index=lambda name: name[1:])


def odds_ratio_within_models(flags):
    """Return the Mantel-Haenszel odds ratio of a miss, given a flag."""
    cells = flags.groupby(["model", "value", "missed"]).size().unstack([1, 2], fill_value=0)
    cells = cells.reindex(columns=[(1, 1), (0, 0), (1, 0), (0, 1)], fill_value=0).to_numpy().T
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sum(cells[0] * cells[1] / cells.sum(0)) / np.sum(
            cells[2] * cells[3] / cells.sum(0)
        )


def left_out_of_tuning(everything):
    """Score each trial at the scales, on a grid about Smooth's own, that suit the others best.

    Those are the scales with the least loss among those that miss 5% at most, or else least.
    """
    rows = []
    for cut, factors in itertools.product(everything, itertools.product(FACTORS, repeat=2)):
        usual = jt.Smooth(cut.outcome, cut.horizon).scales()
        scales = {name: usual[name] * by for name, by in zip(usual, factors, strict=True)}
        model = jt.Smooth(cut.outcome, cut.horizon, **scales)
        rows.append(row(cut, "Smooth, left out", model) | {"factors": str(factors)})
    rows = pd.DataFrame(rows)
    for _, family in rows.groupby(rows.outcome == "measurement"):
        means = family.groupby(["trial", "factors"])[["missed", "loss"]].mean()
        for trial in family.trial.unique():
            others = means.drop(trial).groupby("factors").mean()
            others["missed"] = others.missed.clip(lower=0.05)
            best = others.sort_values(["missed", "loss"]).index[0]
            yield family[(family.trial == trial) & (family.factors == best)]


def show(frame):
    frame = frame.reset_index()
    for line in [frame.columns, ["---"] * frame.shape[1], *frame.to_numpy()]:
        print("|", " | ".join(map(str, line)), "|")
    print()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=FOLDER)
    parser.add_argument("--checks", action="store_true", help="run diagnose on every estimate")
    parser.add_argument("--tuning", action="store_true", help="retune Smooth without each trial")
    parser.add_argument("--thinnings", type=int, default=5, help="how often to thin each pair")
    parser.add_argument("--only", default="", help="a pattern for the models' names")
    parser.add_argument("--rows", type=Path, default=Path("build/scoreboard.csv"))
    given = parser.parse_args()
    warnings.simplefilter("ignore", jt.JaxtrialsWarning)
    everything = [cut for seed in range(given.thinnings) for cut in cuts(given.folder, seed)]
    rows = pd.DataFrame(
        row(cut, name, model, given.checks and cut.seed == 0)
        for cut in everything
        for name, model in models_for(cut).items()
        if re.match(given.only, name)
    )
    rows = pd.concat([rows, *(left_out_of_tuning(everything) if given.tuning else ())])
    given.rows.parent.mkdir(exist_ok=True)
    rows.to_csv(given.rows, index=False)
    show(rows.groupby(["outcome", "model"]).apply(summary))
    others = rows[rows.outcome != "measurement"]
    show(
        others.groupby(others.model.where(others.model.str[:6] == "Smooth", "papers")).apply(
            summary
        )
    )
    if given.checks:
        show(flag_rates(rows[~rows.model.str.match("Smooth|Naive")]))
        show(flag_rates(rows[rows.model == "NormalUV"]))


if __name__ == "__main__":
    main()
