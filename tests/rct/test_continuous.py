import json

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose
from statsmodels.stats.outliers_influence import variance_inflation_factor

import jaxtrials as jt
from tests.rct.trials import ARMS, CAPTOPRIL, TERMS, simulated
from tests.shared_data import shared_path


def ancova(frame, covariates=TERMS, **options):
    return jt.rct.ancova(frame, outcome="y", **ARMS, covariates=covariates, **options)


def flags(result):
    return result.to_dict()["flags"]


def test_captopril_t_tests():
    outcome = jt.rct.t_test(CAPTOPRIL, outcome="y", **ARMS)
    assert_allclose([outcome.t, outcome.p_value], [-1.654708, 0.1202203], rtol=1e-6)
    assert_allclose(outcome.conf_int(), [-14.97979, 1.93217], atol=1e-5)
    change = jt.rct.t_test(CAPTOPRIL, outcome="y", **ARMS, baseline="before")
    assert_allclose([change.t, change.p_value, change.df], [-1.847428, 0.0859234, 14], rtol=1e-6)
    assert "mean y - before" in change.summary()


def test_captopril_ancova():
    result = ancova(CAPTOPRIL, "before")
    found = [result.effect, result.se, result.vif["before"], result.slopes_test.p_value]
    assert_allclose(found, [-7.177866, 2.963641, 1.004117, 0.970391], rtol=1e-6)
    assert result.p_value == pytest.approx(0.0307909, abs=1e-7)
    assert_allclose(result.conf_int(), [-13.58042, -0.77531], atol=1e-5)


def test_stress_ancova():
    frame = pd.read_csv(shared_path("data/stress.csv"))
    result = jt.rct.ancova(
        frame, outcome="score", arm="treatment", standard="no", covariates=["exercise", "age"]
    )
    found = [result.effect, result.se, result.vif["exercise"]]
    assert_allclose(found, [-4.325286, 1.377444, 1.230692], rtol=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_ancova_agrees_with_statsmodels(seed):
    frame = simulated(seed, n=30 + 60 * seed)
    result = ancova(frame)
    peer = smf.ols(f"y ~ treated + {TERMS}", frame).fit()
    for name in peer.params.index:
        own = {"treated": "effect", "Intercept": "intercept"}.get(name, name)
        assert_allclose(result.params[own], peer.params[name], rtol=1e-9)
        assert_allclose(result.conf_int(0.9, name=own), peer.conf_int(0.1).loc[name], rtol=1e-8)
    assert_allclose(result.p_value, peer.pvalues["treated"], rtol=1e-7)
    assert_allclose(result.statistics["r_squared"], peer.rsquared)
    assert_allclose(result.params["mean_new"], peer.predict(frame.assign(treated=1)).mean())

    influence = peer.get_influence()
    assert_allclose(result.residuals, peer.resid, atol=1e-9)
    assert_allclose(result.leverage, influence.hat_matrix_diag)
    assert_allclose(result.standardised_residuals, influence.resid_studentized_internal, atol=1e-9)
    age = peer.model.exog_names.index("age")
    assert_allclose(result.vif["age"], variance_inflation_factor(peer.model.exog, age))
    for term, test in [*result.slopes_tests.items(), (TERMS, result.slopes_test)]:
        wider = smf.ols(f"y ~ {TERMS} + treated * ({term})", frame).fit()
        assert_allclose([test.statistic, test.p_value, test.df], wider.compare_f_test(peer))

    robust = peer.get_robustcov_results("HC0", use_t=True)
    sandwich = ancova(frame, variance="sandwich")
    treated = peer.model.exog_names.index("treated")
    assert_allclose(sandwich.conf_int(), robust.conf_int()[treated])
    assert ("small_sample_sandwich" in flags(sandwich)) == (seed == 0)


@given(scale=st.floats(-6, 6), shift=st.floats(-1e4, 1e4))
def test_units_do_not_matter(scale, shift):
    frame = simulated(0)
    k = 10**scale
    moved = ancova(frame.assign(y=k * (frame.y + shift), age=(frame.age + shift) / k))
    result = ancova(frame)
    assert_allclose([moved.effect, moved.se], [k * result.effect, k * result.se], rtol=1e-8)
    assert_allclose(moved.slopes_test.p_value, result.slopes_test.p_value, rtol=1e-7)
    assert_allclose(list(moved.vif.values()), list(result.vif.values()), rtol=1e-8)


def test_the_caller_names_the_standard_arm():
    swapped = jt.rct.t_test(CAPTOPRIL, outcome="y", arm="arm", standard="Drug")
    assert swapped.t == pytest.approx(1.654708)
    for function in (jt.rct.t_test, jt.rct.ancova, jt.rct.proportions, jt.rct.logistic):
        with pytest.raises(jt.InputError, match="which label of column 'arm' is the standard"):
            function(CAPTOPRIL, outcome="y", arm="arm")


def test_missing_rows_are_counted_and_a_covariate_may_be_called_effect():
    frame = simulated(0).rename(columns={"age": "effect"}).astype({"y": "Float64"})
    frame.loc[[3, 7], "y"] = pd.NA
    result = ancova(frame, "C(site) + effect")
    clean = ancova(simulated(0).drop([3, 7]))
    assert_allclose([result.effect, result.params["`effect`"]], [clean.effect, clean.params["age"]])
    assert result.n_dropped == 2
    assert "2 rows were dropped" in " ".join(result.summary().split())


def test_a_site_of_one_patient_spoils_neither_the_bootstrap_nor_the_slopes_test():
    frame = simulated(1)
    frame["site"] = np.where(frame.index == 5, 1, np.maximum(frame.site, 2))
    result = ancova(frame, variance="sandwich", replicates=400, key=jax.random.key(0))
    assert result.bootstrap.within_arms
    assert result.bootstrap.n_failed == 0
    assert result.bootstrap.se == pytest.approx(result.se, rel=0.15)
    # Without the reference site, the other sites' coefficients have no meaning.
    assert np.isnan(result.bootstrap.params["C(site)[T.2]"]).mean() == pytest.approx(0.37, abs=0.1)
    assert (result.slopes_test.df, result.slopes_tests["C(site)"].df) == (2, 1)
    assert np.flatnonzero(np.isnan(result.standardised_residuals)).tolist() == [5]

    stored = jt.from_json(result.to_json())
    assert stored.summary() == result.summary()
    assert stored.to_frame().equals(result.to_frame())
    assert stored.residuals is None
    assert json.loads(result.to_json())["bootstrap"]["replicates"] == 400


def test_unequal_variances_are_flagged_where_they_mislead():
    frame = simulated(2).query("arm == 'Placebo' or index < 60")
    assert "unequal_variances" not in flags(ancova(frame))
    noisy = frame.assign(y=100 + (frame.y - 100) * (1 + 2 * frame.treated))
    assert "unequal_variances" in flags(ancova(noisy))


def test_an_outcome_that_copies_a_covariate_warns():
    frame = simulated(0)
    with pytest.warns(jt.JaxtrialsWarning, match="exactly"):
        result = ancova(frame.assign(y=0.3 * frame.age))
    assert np.isnan(result.slopes_test.p_value)


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        ("age + site + I(2 * age)", r"I\(2 \* age\) follows from age\."),
        ("age + site + treated", "the arm follows from treated"),
        ("age + site + one", "one is constant"),
        ("age + C(one)", "one is constant"),
        ("age + y", "both the outcome and a covariate"),
        ("age * arm", "both the arm and a covariate"),
        ("C(age)", "200 patients for 201 coefficients"),
        ("agee", "nearest names are 'age'"),
    ],
)
def test_unusable_covariates_are_named(covariates, message):
    with pytest.raises(jt.JaxtrialsError, match=message):
        ancova(simulated(0).assign(one=1), covariates)


def test_other_bad_input():
    with pytest.raises(jt.InputError, match="same for every patient"):
        ancova(simulated(0).assign(y=0.1))
    with pytest.raises(jt.InputError, match="give both"):
        ancova(simulated(0), replicates=100)


def test_a_formula_cannot_run_code(tmp_path):
    target = tmp_path / "made"
    with pytest.raises(jt.InputError, match="cannot be read"):
        ancova(simulated(0), f"age + I(open('{target}', 'w').write(''))")
    assert not target.exists()
