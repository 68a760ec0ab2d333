"""Score every model, and every check, on real studies whose answer is known.

    python -m benchmarks.scoreboard [FOLDER ...] [--checks] [--only PATTERN] [--rows FILE]

A cut is a randomised trial cut down by a rule. A sham is one arm, or a cohort, with a false cutoff;
only Smooth is scored on those.
Each FOLDER, by default ../shared/trials and ../shared/cohorts, holds manifest.csv and the studies
that it lists. They are not distributed with the project, and neither is the file of rows. The
tables are printed as Markdown.

`loss` is the score by which Smooth's priors were chosen: the normal log score of the gap, which is
proper. It was averaged over cuts and shams, of all sizes and from 500 patients.
"""

import argparse
import contextlib
import itertools
import re
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxtrials as jt
from jaxtrials.checks.calibrate import rules_at
from jaxtrials.checks.diagnose import against_smooth
from jaxtrials.engine.estimate import Estimate
from jaxtrials.regression.contrast import survival_at

FOLDER = Path(__file__).parents[2] / "shared" / "trials"
OUTCOMES = {"same_measure": "measurement", "other_measure": "measurement"}
LARGE, LARGEST_SHAM = 500, 4000


class Cut(NamedTuple):
    """A pair's equal arms, a rule, and the known answer: for counts, a log rate ratio."""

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
    def is_sham(self):
        return not self.influence.any()

    @property
    def kept(self):
        return self.rule.treats(self.whole.x) == self.whole.treated

    @property
    def assured(self):
        return self.whole.subset(self.kept).replace(allocation=self.rule)


def as_trial(frame):
    further = {name: frame[name] for name in ("event", "exposure", "cluster") if name in frame}
    return jt.Trial(frame.x, frame.y, treated=frame.arm, **further)


def thinned(frame, seed):
    """Return a pair, with the larger arm thinned at random to the size of the smaller."""
    size = frame.arm.value_counts().min()
    return as_trial(frame.groupby("arm").sample(size, random_state=seed))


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
        if (frame := pd.read_csv(folder / pair.file)).arm.nunique() == 2:
            yield from cut_down(pair, thinned(frame, seed), seed, is_sham=False)


def shams(folder=FOLDER):
    """Yield each arm of each pair, with those beyond a cutoff called treated."""
    for pair in pd.read_csv(folder / "manifest.csv").itertuples():
        for _, arm in pd.read_csv(folder / pair.file).groupby("arm"):
            arm = arm.sample(min(len(arm), LARGEST_SHAM), random_state=0)
            yield from cut_down(pair, as_trial(arm), 0, is_sham=True)


def cut_down(pair, whole, seed, *, is_sham):
    outcome, events = (
        OUTCOMES.get(pair.kind, pair.kind),
        whole.y if whole.event is None else whole.event,
    )
    for rule in rules_at(whole, "above" if pair.risk_side == "high" else "below", (50, 70)):
        beyond, new = rule.treats(whole.x), whole.treated
        groups = [~beyond, beyond] if is_sham else [~beyond & ~new, beyond & new, beyond & ~new]
        few_events = outcome != "measurement" and min(events @ g for g in groups[:2]) < 3
        few_patients = min(map(np.sum, groups)) < (15 if is_sham else 10)
        if few_patients or len(set(whole.x[groups[0]])) < 3 or few_events:
            continue
        horizon = None
        if outcome == "survival":
            horizon = min(np.quantile(whole.y[group], 0.8) for group in groups)
        trial, answer = whole.replace(treated=beyond), (0.0, np.zeros(len(beyond)))
        if not is_sham:
            trial, answer = whole, randomised_answer(outcome, whole, beyond, horizon)
        same = pair.kind == "same_measure"
        yield Cut(pair.trial, pair.file, seed, outcome, same, trial, rule, horizon, *answer)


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
    own = fit.estimate(with_influence=True).on_normal_scale().among(cut.whole, kept)
    known = Estimate.of(cut.answer, cut.influence, cut.whole)
    gap, gap_se, *_ = own - known
    size = cut.whole.y.std() if cut.outcome == "measurement" else 1
    missed = fit.p_value < 0.05 if cut.is_sham else abs(gap) > 1.96 * gap_se
    # Which way the outcome of the sicker patients lies.
    sicker = (
        -1 if cut.horizon else np.sign(np.corrcoef(cut.whole.x, cut.whole.y)[0, 1]) * cut.rule.sign
    )
    return {
        "missed": float(missed),
        "lean": sicker * gap / gap_se,
        "error": min(abs(gap) / size, 2),
        "width": np.nan if cut.is_sham else own.se / known.se,
        "loss": np.log(gap_se / size) + (gap / gap_se) ** 2 / 2,
    }


def row(cut, name, model, checks=False):
    heading = {"trial": cut.trial, "pair": cut.pair, "rule": cut.rule.describe(), "model": name}
    heading |= {"outcome": cut.outcome, "is_sham": cut.is_sham, "patients": cut.kept.sum()}
    try:
        fit = jt.fit(model, cut.assured)
    except jt.JaxtrialsError as error:
        return heading | {"failure": str(error)}
    found = jt.diagnose(model, cut.assured).checks if checks else [*fit.account.checks]
    if not (checks or cut.is_sham or name == "Smooth"):
        with contextlib.suppress(jt.NotCheckable):
            found.append(against_smooth(fit))
    flags = {f"?{check.name}": check.flagged for check in found}
    apart = next((check.statistic for check in found if check.name == "against_smooth"), np.nan)
    return heading | scored(fit, cut, cut.kept) | flags | {"apart": apart}


def by_study(rows, column):
    """Return a mean in which each study counts once."""
    return rows.groupby("trial")[column].mean().mean()


def summary(rows):
    """Return the figures of some cuts."""
    answered = rows.dropna(subset="error")
    large = answered[answered.patients >= LARGE]
    return pd.Series(
        {
            "studies": f"{answered.trial.nunique()} ({large.trial.nunique()})",
            "no estimate": f"{len(rows) - len(answered)} of {len(rows)}",
            "missed": f"{by_study(answered, 'missed'):.1%} ({by_study(large, 'missed'):.1%})",
            "lean": f"{by_study(answered, 'lean'):+.2f} ({by_study(large, 'lean'):+.2f})",
            "error": f"{by_study(answered, 'error'):.3f}",
            "width": f"{answered.width.median():.2f} ({large.width.median():.2f})",
            "loss": f"{by_study(answered, 'loss'):.3f} ({by_study(large, 'loss'):.3f})",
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


def show(frame):
    frame = frame.reset_index()
    for line in [frame.columns, ["---"] * frame.shape[1], *frame.to_numpy()]:
        print("|", " | ".join(map(str, line)), "|")
    print()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "folders", nargs="*", type=Path, default=[FOLDER, FOLDER.with_name("cohorts")]
    )
    parser.add_argument("--checks", action="store_true", help="run diagnose on the first cuts")
    parser.add_argument("--thinnings", type=int, default=3, help="how often to thin each pair")
    parser.add_argument("--only", default="", help="a pattern for the models' names")
    parser.add_argument("--rows", type=Path, default=Path("build/scoreboard.csv"))
    given = parser.parse_args()
    warnings.simplefilter("ignore", jt.JaxtrialsWarning)
    everything = [cut for folder in given.folders for cut in shams(folder)]
    for folder, seed in itertools.product(given.folders, range(given.thinnings)):
        everything += cuts(folder, seed)
    # Like studies side by side share their compiled code.
    everything.sort(key=lambda cut: (cut.outcome, cut.whole.cluster is None, cut.kept.sum()))
    rows = pd.DataFrame(
        row(cut, name, model, given.checks and cut.seed == 0 and not cut.is_sham)
        for cut in everything
        for name, model in models_for(cut).items()
        if re.match(given.only, name) and (name == "Smooth" or not cut.is_sham)
    )
    given.rows.parent.mkdir(exist_ok=True)
    rows.to_csv(given.rows, index=False)
    for is_sham, part in rows.groupby("is_sham"):
        title = "Shams, where a miss is p < 0.05" if is_sham else "Cuts"
        print(f"{title}. In brackets, from {LARGE} patients analysed.\n")
        smooth = part[part.model == "Smooth"]
        others = smooth[smooth.outcome != "measurement"].assign(outcome="not a measurement")
        part = pd.concat([part, others, smooth.assign(outcome="any")])
        show(part.groupby(["outcome", "model"]).apply(summary))
    for models in ("(?!Smooth|Naive)", "NormalUV", "Smooth"):
        if len(chosen := rows[rows.model.str.match(models) & ~rows.is_sham]):
            print(f"The checks, on the cuts of the models that match {models}\n")
            show(flag_rates(chosen))


if __name__ == "__main__":
    main()
