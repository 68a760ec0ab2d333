"""A randomised trial's results have each doubt among their findings, once, and pass it on."""

import dataclasses
import pickle
import warnings

import jax
import numpy as np
import pandas as pd
import pytest

import jaxtrials as jt

pytestmark = pytest.mark.filterwarnings("ignore::jaxtrials.JaxtrialsWarning")

ARMS = {"arm": "arm", "standard": 0}
RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "arm": np.arange(80) % 2,
        "cured": RNG.integers(2, size=80),
        "y": RNG.normal(size=80),
        "age": np.r_[999, 999, RNG.normal(60, 8, 78)],
    }
)


def assert_found_once(result, flag):
    for copy in (result, jt.from_json(result.to_json()), pickle.loads(pickle.dumps(result))):
        (finding,) = [each["finding"] for each in copy.findings if each["flag"] == flag]
        assert copy.to_dict()["flags"] == copy.flags
        assert copy.to_dict()["findings"] == copy.findings
        assert " ".join(copy.summary().split()).count(finding) == 1


def test_what_comes_from_a_logistic_analysis_has_its_findings():
    result = jt.rct.logistic(FRAME, outcome="cured", covariates="age", **ARMS)
    test = result.non_inferiority(margin=1.25, better="lower")
    for each in (result, result.roc, result.calibration, test):
        assert_found_once(each, "missing_code")
        assert each.findings == result.findings


def test_non_inferiority_has_the_findings_of_its_table():
    table = jt.rct.proportions_from_counts(standard=(1, 5), new=(2, 5))
    assert_found_once(table, "few_expected")
    assert_found_once(table.non_inferiority(margin=0.1, better="lower"), "few_expected")


@pytest.mark.parametrize(
    ("analyse", "outcome"), [(jt.rct.t_test, "y"), (jt.rct.proportions, "cured")]
)
def test_an_analysis_has_the_findings_of_the_baseline_table_beside_it(analyse, outcome):
    table = jt.rct.baseline_table(FRAME, covariates="age", **ARMS)
    result = analyse(FRAME, outcome=outcome, **ARMS)
    assert result.flags == []
    assert_found_once(dataclasses.replace(result, baseline_table=table), "missing_code")


def test_proportions_keeps_what_its_bootstrap_warns_of():
    frame = {"arm": [0, 0, 1, 1], "cured": [0, 1, 0, 1], "n": [1, 2, 20, 30]}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = jt.rct.proportions(
            frame, outcome="cured", weights="n", replicates=100, key=jax.random.key(0), **ARMS
        )
    advice = [f"{each['finding']} {each['remedy']}" for each in result.findings]
    assert caught
    assert all(advice.count(str(each.message)) == 1 for each in caught)
    assert "small_sample_sandwich" not in result.flags


@pytest.mark.parametrize(
    ("size", "flags"),
    [
        (lambda: jt.design.sample_size_means(effect=1, sd=1), ["normal_formula"]),
        (lambda: jt.design.sample_size_means(effect=1, sd=1, method="t"), []),
        (
            lambda: jt.design.sample_size_means(effect=1, sd=4, analysis="change", correlation=0.3),
            ["change_score"],
        ),
        (
            lambda: jt.design.power_proportions(standard=0.2, new=0.01, n_per_arm=25),
            ["few_expected", "exact_power"],
        ),
    ],
)
def test_the_notes_on_a_sample_size_are_its_findings(size, flags):
    result = size()
    assert result.flags == flags
    assert result.notes() == [f"{each['finding']} {each['remedy']}" for each in result.findings]
    for flag in flags:
        assert_found_once(result, flag)
