"""A margin on each scale, against statsmodels."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

import jaxtrials as jt
from jaxtrials.app.cli import run
from tests import catalogue

RNG = np.random.default_rng(2)
WARD = np.arange(240) // 6
FRAME = pd.DataFrame({"ward": WARD, "arm": WARD % 2, "age": RNG.normal(size=240)})
FRAME["cured"] = 1 * (RNG.logistic(size=240) < 0.8 + FRAME.age + RNG.normal(0, 0.5, 40)[WARD])
COLUMNS = {"outcome": "cured", "arm": "arm", "standard": 0}
HALVED = jt.rct.proportions_from_counts(standard=(160, 200), new=(100, 200))


@pytest.mark.parametrize(("scale", "name"), [("ratio", "riskratio"), ("odds-ratio", "oddsratio")])
def test_a_table_is_tested_on_the_scale_that_is_named(scale, name):
    peer = sm.stats.Table2x2([[100, 100], [160, 40]])
    z = (getattr(peer, f"log_{name}") - np.log(0.5)) / getattr(peer, f"log_{name}_se")
    test = HALVED.non_inferiority(margin=0.5, better="higher", scale=scale)
    assert test.conf_int == pytest.approx(getattr(peer, f"{name}_confint")())
    assert test.p_value == pytest.approx(stats.norm.sf(z), rel=1e-6)
    assert (test.to_dict()["scale"], test.flags) == (scale, [])


def test_a_ratio_with_an_empty_cell_has_the_score_interval():
    table = jt.rct.proportions_from_counts(standard=(12, 60), new=(0, 60))
    test = table.non_inferiority(margin=1.5, better="lower", scale="ratio")
    _, high = table.conf_int(1 - 2 * test.p_value, name="risk_ratio", method="score")
    assert (test.holds, high) == (True, pytest.approx(1.5, rel=1e-4))

    none = jt.rct.proportions_from_counts(standard=(0, 60), new=(0, 60))
    with pytest.raises(jt.InputError, match="no risk ratio"):
        none.non_inferiority(margin=1.5, better="lower", scale="ratio")


def test_an_adjusted_trial_is_tested_on_the_standardised_risk_difference():
    peer = smf.logit("cured ~ arm + age", FRAME).fit(disp=0)
    margins = peer.get_margeff(dummy=True)
    result = jt.rct.logistic(FRAME, covariates="age", **COLUMNS)
    test = result.non_inferiority(margin=0.15, better="higher", scale="difference")
    assert test.conf_int == pytest.approx(margins.conf_int()[0])
    assert test.p_value == pytest.approx(
        stats.norm.sf((margins.margeff[0] + 0.15) / margins.margeff_se[0])
    )
    assert "standardised risk difference" in " ".join(test.summary().split())
    assert jt.from_json(test.to_json()) == test


def test_a_cluster_trial_has_the_risk_difference_of_its_clusters():
    result = jt.rct.logistic(FRAME, cluster="ward", **COLUMNS)
    test = result.non_inferiority(margin=0.15, better="higher", scale="difference")
    wards = FRAME.groupby(["arm", "ward"]).cured.mean()
    se = np.sqrt((wards[0].var(ddof=0) + wards[1].var(ddof=0)) / 20)
    assert test.effect == pytest.approx(wards[1].mean() - wards[0].mean())
    assert np.ptp(test.conf_int) / 2 == pytest.approx(stats.t.isf(0.025, 39) * se, rel=0.02)


def test_an_assured_trial_has_the_odds_ratio_of_its_two_risks():
    boot = jt.bootstrap(
        jt.LogisticRisk(), catalogue.binary_trial(), replicates=100, key=jax.random.key(0)
    )
    fit = boot.fit
    risks = boot.estimates[:, [fit.names.index("observed"), fit.names.index("expected")]]
    odds = risks / (1 - risks)
    test = boot.non_inferiority(margin=1.5, better="lower", scale="odds-ratio")
    assert test.conf_int == pytest.approx(np.quantile(odds[:, 0] / odds[:, 1], [0.025, 0.975]))

    # At a margin of 1, it is the fit's own test of no effect.
    test = fit.non_inferiority(margin=1 + 1e-9, better="lower", scale="odds-ratio")
    assert min(test.p_value, 1 - test.p_value) == pytest.approx(fit.p_value / 2, rel=1e-5)


def test_a_scale_that_the_analysis_lacks_is_refused():
    result = jt.rct.t_test(FRAME, outcome="age", arm="arm", standard=0)
    with pytest.raises(jt.InputError, match="estimates the difference in means"):
        result.non_inferiority(margin=1.25, better="lower", scale="ratio")
    with pytest.raises(jt.InputError, match="'odds-ratio'"):
        result.non_inferiority(margin=1.25, better="lower", scale="odds")


@pytest.mark.parametrize(
    ("margin", "better", "scale", "reading"),
    [
        (0.8, "higher", None, "80 percentage points"),
        (0.1, "higher", "ratio", "worst acceptable risk ratio"),
        (10, "lower", "odds-ratio", "worst acceptable odds ratio"),
    ],
)
def test_a_margin_that_suits_another_scale_is_a_finding(margin, better, scale, reading):
    with pytest.warns(jt.JaxtrialsWarning, match=reading):
        test = HALVED.non_inferiority(margin=margin, better=better, scale=scale)
    assert jt.from_json(test.to_json()).flags == ["margin_scale"]


def test_a_t_test_of_a_binary_outcome_knows_that_it_compares_risks():
    result = jt.rct.t_test(FRAME, **COLUMNS)
    with pytest.warns(jt.JaxtrialsWarning, match="80 percentage points"):
        result.non_inferiority(margin=0.8, better="higher")


@pytest.mark.parametrize(
    ("flags", "scale", "cause"),
    [
        ("--margin 0.1", "difference", None),
        ("--margin 0.8 --margin-scale ratio", "ratio", None),
        ("--margin 0.8 --covariates age", "odds-ratio", "--covariates"),
        ("--margin 0.8 --cluster ward", "odds-ratio", "--cluster"),
        ("--margin 0.8 --covariates age --analysis logistic", "odds-ratio", None),
        ("--margin 0.1 --covariates age --margin-scale difference", "difference", None),
    ],
)
def test_the_command_warns_where_another_flag_changed_the_scale(
    flags, scale, cause, tmp_path, capsys
):
    FRAME.to_csv(tmp_path / "trial.csv", index=False)
    words = f"--arm arm --standard 0 --outcome cured --better higher --json {flags}".split()
    assert run(["rct", str(tmp_path / "trial.csv"), *words]) == 0
    out, err = capsys.readouterr()
    test = json.loads(out)["non_inferiority"]
    assert test["scale"] == scale
    assert ("margin_scale" in test["flags"]) == (cause is not None)
    assert cause is None or cause in err
