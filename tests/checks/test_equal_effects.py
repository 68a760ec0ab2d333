"""The tests of equal effects: against statsmodels, and by their level under the null."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.stats import chi2_contingency

import jaxtrials as jt
from jaxtrials.app.cli import run
from jaxtrials.checks.equal_binary_effects import equal_odds_ratios, equal_risk_differences
from jaxtrials.checks.equal_effects import Group, cochran_q
from jaxtrials.checks.subgroups import by_group
from jaxtrials.engine.estimate import Estimate

# The axes are (site, arm, outcome): the standard arm first, and the events first.
TABLES = np.array([[[12, 28], [20, 20]], [[30, 30], [29, 21]], [[9, 41], [25, 15]]])


def counted(tables):
    site, arm, outcome = np.indices(tables.shape).reshape(3, -1)
    frame = pd.DataFrame({"site": site, "arm": arm, "y": 1 - outcome, "n": tables.ravel()})
    return frame[frame.n > 0].reset_index(drop=True)


def patients(tables):
    frame = counted(tables)
    return frame.loc[frame.index.repeat(frame.n)].reset_index(drop=True)


def apply(test, site, **columns):
    trial = jt.Trial(**columns)
    masks = {str(label): np.asarray(site == label) for label in np.unique(site)}
    return test(trial, [Group(label, mask, trial.subset(mask)) for label, mask in masks.items()])


def difference_in_means(group):
    """Return the difference with its sandwich standard error."""
    arms = [group.y[group.treated], group.y[~group.treated]]
    se = np.sqrt(sum(arm.var() / len(arm) for arm in arms))
    estimate = Estimate(arms[0].mean() - arms[1].mean(), se)
    return estimate, estimate.conf_int(), ()


@pytest.mark.filterwarnings("ignore:The Identity link")
@pytest.mark.parametrize(
    ("test", "link"),
    [
        (equal_risk_differences, sm.families.links.Identity()),
        (equal_odds_ratios, sm.families.links.Logit()),
    ],
)
def test_a_score_test_is_pearsons_at_the_common_effect_and_counts_weights(test, link):
    frame, cells = patients(TABLES), counted(TABLES)
    family = sm.families.Binomial(link)
    frame["risk"] = smf.glm("y ~ C(site) + arm", frame, family=family).fit(tol=1e-13).mu
    arms = frame.groupby(["site", "arm"]).agg(y=("y", "mean"), p=("risk", "mean"), n=("y", "size"))
    pearson = (arms.n * (arms.y - arms.p) ** 2 / arms.p / (1 - arms.p)).groupby("site").sum()
    expected = pearson @ (1 - 1 / TABLES.sum(axis=(1, 2)))

    by_patient = apply(test, frame.site, y=frame.y, treated=frame.arm)
    by_cell = apply(test, cells.site, y=cells.y, treated=cells.arm, weights=cells.n)
    for found in (by_patient, by_cell):
        assert (found.statistic, found.df) == (pytest.approx(expected, rel=1e-5), 2)


def test_equal_odds_ratios_agree_with_breslow_and_day_in_large_groups():
    cells = counted(20 * TABLES)
    found = apply(equal_odds_ratios, cells.site, y=cells.y, treated=cells.arm, weights=cells.n)
    theirs = sm.stats.StratifiedTable(list(20 * TABLES)).test_equal_odds(adjust=True)
    # Theirs is at the odds ratio of Mantel and Haenszel, and not at the likeliest one.
    assert found.statistic == pytest.approx(theirs.statistic, rel=5e-3)


def test_opposite_effects_give_the_sum_of_the_groups_own_chi_squares():
    table = np.array([[0, 10], [6, 4]])
    frame = patients(np.array([table, table[::-1]]))
    expected = 2 * chi2_contingency(table, correction=False).statistic * 19 / 20
    found = apply(equal_odds_ratios, frame.site, y=frame.y, treated=frame.arm)
    assert found.statistic == pytest.approx(expected)


def test_with_covariates_it_is_the_score_test_of_the_interaction():
    frame = patients(np.repeat(TABLES[:, :1], 2, axis=1)[[0, 0, 0]] + [[0, 0], [5, -5]])
    rng = np.random.default_rng(0)
    frame["y"] = np.where(rng.random(len(frame)) < 0.3, frame.arm * (frame.site == 0), frame.y)
    frame["age"] = 1e4 + frame.y + rng.normal(size=len(frame))
    common = smf.glm("y ~ C(site) + arm + age", frame, family=sm.families.Binomial()).fit()
    interaction = np.column_stack([frame.arm * (frame.site == site) for site in (1, 2)])
    theirs = np.ravel(common.score_test(exog_extra=interaction)[0])[0]
    found = apply(equal_odds_ratios, frame.site, y=frame.y, treated=frame.arm, covariates=frame.age)
    assert found.statistic == pytest.approx(theirs * (240 - 4) / 240, rel=1e-5)


@pytest.mark.parametrize("test", [equal_risk_differences, equal_odds_ratios])
def test_a_score_test_holds_its_level_in_twenty_sites_of_ten(test):
    rng = np.random.default_rng(0)
    site, arm = np.repeat(np.arange(20), 10), np.arange(200) % 2
    outcomes = rng.binomial(1, 0.4, (100, 200))
    p_values = np.array([apply(test, site, y=y, treated=arm).p_value for y in outcomes])
    assert np.mean(p_values < 0.05) <= 0.1
    assert 0.4 < p_values.mean() < 0.6


@pytest.mark.parametrize("test", [equal_risk_differences, equal_odds_ratios])
def test_a_trial_without_events_has_no_test(test):
    found = apply(test, np.arange(40) // 10, y=np.zeros(40), treated=np.arange(40) % 2)
    assert found.df == 0
    assert np.isnan(found.p_value)


def test_tiny_groups_with_an_extreme_odds_ratio_have_no_p_value():
    frame = patients(np.array([[[1, 4], [4, 1]], [[0, 5], [4, 1]]] * 10))
    found = apply(equal_odds_ratios, frame.site, y=frame.y, treated=frame.arm)
    assert found.df == 19
    assert np.isnan(found.p_value)


@pytest.mark.parametrize(("size", "has_p_value"), [(10, False), (100, True)])
def test_q_has_a_p_value_only_where_it_holds_its_level(size, has_p_value):
    rng = np.random.default_rng(0)
    pool = [jt.Trial(y=y, treated=np.arange(size) % 2) for y in rng.normal(size=(1000, size))]
    groups = [Group("", None, trial, difference_in_means(trial)[0]) for trial in pool]
    tests = [cochran_q(pool[0], groups[first : first + 5]) for first in range(0, 1000, 5)]
    assert {np.isfinite(test.p_value) for test in tests} == {has_p_value}
    level = np.mean([test.statistic > 9.488 for test in tests])  # Chi-squared on 4 df.
    assert (level < 0.1) == has_p_value


def test_few_events_and_uneven_weights_make_a_group_small():
    rng = np.random.default_rng(0)
    site, arm = np.arange(400) // 100, np.arange(400) % 2
    rare = jt.Trial(y=np.arange(400) % 100 < 3, treated=arm)
    uneven = jt.Trial(
        y=rng.normal(size=400), treated=arm, sampling_weights=rng.lognormal(0, 2, 400)
    )
    for trial in (rare, uneven):
        with pytest.warns(jt.JaxtrialsWarning, match="would find a difference too often"):
            found = by_group(difference_in_means, trial, site, is_ratio=False)
        assert found.to_dict()["flags"] == ["small_groups"]
        assert "has no p-value" in " ".join(found.summary().split())


def test_censored_times_are_not_small_for_want_of_censoring():
    def analyse(group):
        return difference_in_means(group.replace(y=1.0 * (group.y > 0.7), event=None))

    times = np.random.default_rng(0).exponential(size=400)
    trial = jt.Trial(y=times, event=np.ones(400), treated=np.arange(400) % 2)
    assert np.isfinite(by_group(analyse, trial, np.arange(400) // 100, is_ratio=False).p_value)


def subgroups_of(path, capsys, flags=""):
    command = f"rct {path} --arm arm --standard 0 --outcome y --by site --json {flags}"
    run(command.split())
    return json.loads(capsys.readouterr().out)["subgroups"]


@pytest.mark.parametrize(
    ("analysis", "scale"), [("proportions", "risk difference"), ("logistic", "odds ratio")]
)
def test_the_command_keeps_a_site_with_no_events_in_an_arm(analysis, scale, tmp_path, capsys):
    tables = np.array([[[10, 10], [10, 10]], [[20, 0], [0, 20]], [[3, 4], [0, 0]]])
    counted(tables).to_csv(tmp_path / "t.csv", index=False)
    found = subgroups_of(tmp_path / "t.csv", capsys, f"--weights n --analysis {analysis}")
    assert (found["test"], found["scale"], found["tested"]) == ("score test", scale, ["0", "1"])
    assert found["p_value"] < 0.001
    counts = [[row["n_standard"], row["n_new"]] for row in found["rows"]]
    assert counts == tables.sum(axis=2).tolist()


def test_value_labels_come_in_the_order_of_their_codes(tmp_path, capsys):
    labels = {0: "none", 2: "all"}
    patients(TABLES).to_stata(tmp_path / "t.dta", value_labels={"site": labels})
    found = subgroups_of(tmp_path / "t.dta", capsys)
    assert [row["group"] for row in found["rows"]] == ["none", "1", "all"]


def test_text_comes_in_natural_order_and_a_group_that_was_lost_is_named():
    order = ["0.25 mg", "0.5 mg", "10 mg", "arm", "Site 2", "site 10"]
    frame = pd.DataFrame({"y": np.random.default_rng(0).normal(size=700), "arm": [0, 1] * 350})
    frame["site"] = np.repeat([*order[::-1], "Ely"], 100)
    frame.loc[frame.site == "Ely", "y"] = np.nan
    trial = jt.Trial.from_frame(frame, y="y", treated="arm")
    found = by_group(difference_in_means, trial, frame.site, is_ratio=False)
    assert list(found.tested) == order
    assert found.notes == ("No patient with site Ely has an outcome.",)


def test_a_group_with_no_outcomes_is_a_row_where_the_lost_are_weighted():
    site = np.arange(600) // 200
    y = np.random.default_rng(0).normal(size=600)
    trial = jt.Trial(y=y, treated=np.arange(600) % 2, seen=site != 1)
    with pytest.warns(jt.JaxtrialsWarning, match="leaves out 1"):
        found = by_group(difference_in_means, trial, site, is_ratio=False)
    assert found.to_frame().n_new.tolist() == [100, 0, 100]
    assert found.tested == ("0", "2")
