import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose
from statsmodels.stats.diagnostic_gen import test_chisquare_binning as binned_chi_squared

import jaxtrials as jt


def test_the_direction_is_never_flipped():
    result = jt.rct.roc([0, 0, 0, 1, 1, 1], [6, 5, 3, 4, 2, 1])
    assert result.auc == pytest.approx(1 / 9)
    assert "Higher scores go with fewer events" in " ".join(result.summary().split())


@given(st.integers(0, 2**32 - 1))
def test_area_variance_and_curve_against_all_pairs(seed):
    rng = np.random.default_rng(seed)
    y = rng.permutation(40) < 15
    scores = rng.integers(0, 6, 40) + y
    wins = (1 + np.sign(scores[y][:, None] - scores[~y][None])) / 2
    result = jt.rct.roc(y, scores)
    assert_allclose(result.auc, wins.mean())
    assert_allclose(result.se**2, wins.mean(1).var(ddof=1) / 15 + wins.mean(0).var(ddof=1) / 25)
    called = scores[None] >= result.thresholds[:, None]
    assert_allclose(result.sensitivity, called[:, y].mean(1))
    assert_allclose(result.specificity, 1 - called[:, ~y].mean(1))
    assert_allclose(np.trapezoid(result.sensitivity, 1 - result.specificity), result.auc)
    assert_allclose(jt.rct.roc(y, -np.exp(scores)).auc, 1 - result.auc)


@pytest.mark.parametrize("scores", [[1, 2, 3, 4, 5, 6], [6, 5, 4, 3, 2, 1], [1] * 6])
def test_a_ranking_without_variation_has_an_interval_with_width(scores):
    result = jt.rct.roc([0, 0, 0, 1, 1, 1], scores)
    low, high = result.conf_int()
    assert np.isnan(result.se)
    assert low <= result.auc <= high
    assert high - low > 0.4
    assert jt.from_json(result.to_json()).conf_int() == (low, high)


def test_with_one_pair_the_score_interval_is_wilsons():
    assert_allclose(jt.rct.roc([0, 1], [0, 1]).conf_int(), jt.rct.proportion_interval(1, 1))


def test_calibration_agrees_with_statsmodels():
    rng = np.random.default_rng(0)
    risks = rng.random(500)
    y = (rng.random(500) < risks**1.2) * 1
    result = jt.rct.calibration(y, risks)
    tables = np.column_stack([y, 1 - y]), np.column_stack([risks, 1 - risks])
    peer = binned_chi_squared(*tables, sort_var=risks, bins=10, df=10)
    assert_allclose([result.statistic, result.p_value], [peer.statistic, peer.pvalue])
    assert_allclose(result.observed, peer.freqs[:, 0] / 50)
    assert jt.from_json(result.to_json()).summary() == result.summary()


def test_calibration_keeps_ties_together_and_rejects_an_impossible_event():
    result = jt.rct.calibration([1] + [0] * 9, [0] * 7 + [0.1, 0.2, 0.3], groups=3)
    assert result.patients.tolist() == [7, 3]
    assert result.p_value == 0
    assert result.brier == pytest.approx(0.114)


@pytest.mark.parametrize(
    ("function", "y", "scores", "message"),
    [
        (jt.rct.roc, [1, 1], [1, 2], "one value only"),
        (jt.rct.roc, [1, 2], [1, 2], "not 0 or 1 in row 1"),
        (jt.rct.roc, [0, 1], [1, None], "scores has missing values in row 1"),
        (jt.rct.roc, [0, 1], [1, 2, 3], "one of each"),
        (jt.rct.calibration, [0, 1], [20, 80], "not between 0 and 1"),
    ],
)
def test_bad_input(function, y, scores, message):
    with pytest.raises(jt.InputError, match=message):
        function(y, scores)
