import itertools

import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from statsmodels.stats.proportion import confint_proportions_2indep, proportion_confint

import jaxtrials as jt
from tests.rct.trials import ARMS

arms = st.integers(1, 60).flatmap(lambda n: st.tuples(st.integers(0, n), st.just(n)))


def compare(standard, new):
    return jt.rct.proportions_from_counts(standard=standard, new=new)


def test_streptomycin():
    frame = {
        "improved": ["yes"] * 38 + ["no"] * 17 + ["yes"] * 17 + ["no"] * 35 + [None],
        "arm": ["Drug"] * 55 + ["Placebo"] * 53,
    }
    result = jt.rct.proportions(frame, outcome="improved", positive="yes", **ARMS)
    assert (result.standard, result.new, result.n_dropped) == ((17, 52), (38, 55), 1)
    # 14.17598. Oughton's 14.17595 comes from expected counts at a pooled risk rounded to 0.514.
    exact = 107 * (38 * 35 - 17 * 17) ** 2 / (55 * 52 * 55 * 52)
    assert result.tests["chi_squared"].statistic == pytest.approx(exact, rel=1e-12)
    assert result.tests["likelihood_ratio"].statistic == pytest.approx(14.5028, abs=1e-4)
    # The notes print Newcombe's interval as 0.157 to 0.500, by a slip in their last line:
    # 0.3640 - 0.1886 is 0.175.
    for name, expected, tolerance in [
        ("effect", [0.363986, 0.175369, 0.518162], 1e-6),
        ("risk_ratio", [2.113, 1.377, 3.243], 1e-3),
        ("odds_ratio", [4.602076, 2.038863, 10.387702], 1e-6),
    ]:
        found = [result.params[name], *result.conf_int(name=name)]
        assert_allclose(found, expected, atol=tolerance)
    assert_allclose(result.nnt_set(), [(1 / 0.518162, 1 / 0.175369)], rtol=1e-5)


def test_the_number_needed_to_treat_has_two_pieces_where_the_difference_may_be_zero():
    result = compare((4, 20), (6, 20))
    assert_allclose(result.conf_int(), [-0.1656, 0.3494], atol=1e-4)
    assert_allclose(result.nnt_set(), [(-np.inf, -6.04), (2.86, np.inf)], atol=0.005)
    assert "-6.039 or less, or 2.862 or more" in " ".join(result.summary().split())


def test_no_events_at_all():
    frame = {"y": ["no"] * 24, "arm": ["Drug", "Placebo"] * 12}
    result = jt.rct.proportions(frame, outcome="y", positive="yes", **ARMS)
    assert (result.standard, result.new) == ((0, 12), (0, 12))
    assert_allclose(result.conf_int(), [-0.2425, 0.2425], atol=1e-4)
    assert (result.p_value, result.nnt) == (1, np.inf)
    assert np.isnan(result.se)
    assert result.conf_int(name="risk_ratio") == (0, np.inf)
    with pytest.warns(jt.JaxtrialsWarning, match="'newcombe' interval"):
        assert result.conf_int(method="wald") == result.conf_int()
    with pytest.warns(jt.JaxtrialsWarning, match="this is Wilson's"):
        assert jt.rct.proportion_interval(0, 12, method="wald")[1] > 0.24
    assert jt.from_json(result.to_json()).summary() == result.summary()


@pytest.mark.parametrize("seed", range(10))
def test_agreement_with_statsmodels_and_scipy(seed):
    a, b, c, d = np.random.default_rng(seed).integers(1, 5 * 2**seed, 4).tolist()
    result = compare((c, c + d), (a, a + b))
    table = [[a, b], [c, d]]
    for name, method, theirs in [
        ("effect", "newcombe", ("newcomb", "diff")),
        ("effect", "wald", ("wald", "diff")),
        ("risk_ratio", "wald", ("log", "ratio")),
        ("odds_ratio", "wald", ("logit", "odds-ratio")),
    ]:
        expected = confint_proportions_2indep(a, a + b, c, c + d, *theirs, alpha=0.1)
        assert_allclose(result.conf_int(0.9, name=name, method=method), expected)
    assert_allclose(result.conf_int(name="risk_new"), proportion_confint(a, a + b, method="wilson"))
    wald = np.clip(result.conf_int(name="risk_standard", method="wald"), 0, 1)
    assert_allclose(wald, proportion_confint(c, c + d))
    for name, power in [("chi_squared", 1), ("likelihood_ratio", 0)]:
        test = result.tests[name]
        peer = stats.chi2_contingency(table, False, power)
        assert_allclose([test.statistic, test.p_value], peer[:2], atol=1e-12)
    assert_allclose(result.tests["fisher"].p_value, stats.fisher_exact(table).pvalue)


@pytest.mark.parametrize("name", ["risk_ratio", "odds_ratio"])
@pytest.mark.parametrize("events", [(0, 5), (4, 0), (3, 9), (12, 7), (0, 15), (12, 15)])
def test_score_limits_are_where_pearsons_test_starts_to_reject(events, name):
    x = np.array(events)
    n = np.array([12, 15])

    def pearson(ratio):
        def risks(p):
            return np.array([p, ratio * p / (1 if name == "risk_ratio" else 1 - p + ratio * p)])

        def loss(p):
            return -np.sum(special.xlogy(x, risks(p)) + special.xlogy(n - x, 1 - risks(p)))

        top = min(1, 1 / ratio) if name == "risk_ratio" else 1
        p = risks(optimize.minimize_scalar(loss, bounds=(0, top), options={"xatol": 1e-12}).x)
        return np.sum((x - n * p) ** 2 / (n * p * (1 - p)))

    result = compare(*zip(x, n, strict=True))
    limits = result.conf_int(name=name, method="score")
    estimate = result.params[name]
    for limit in limits:
        if 0 < limit < np.inf:
            assert pearson(limit) == pytest.approx(stats.chi2.ppf(0.95, 1), rel=1e-4)
        else:
            assert limit == estimate or np.isnan(estimate)


def test_every_small_table_has_intervals_with_width_around_its_estimates():
    for x0, x1 in itertools.product(range(5), range(7)):
        for _, estimate, se, low, high, _ in compare((x0, 4), (x1, 6)).table().rows:
            assert high - low > 0.1
            assert se != 0
            assert np.isnan(estimate) or low <= estimate <= high


@given(arms, arms)
def test_swapping_the_arms_mirrors_the_answer(first, second):
    result = compare(first, second)
    swapped = compare(second, first)
    assert_allclose(result.conf_int(), -np.array(swapped.conf_int())[::-1], atol=1e-12)
    assert_allclose(result.tests["fisher"].p_value, swapped.tests["fisher"].p_value)
    for name in ("risk_ratio", "odds_ratio"):
        with np.errstate(divide="ignore"):
            mirrored = 1 / np.array(swapped.conf_int(name=name))[::-1]
        assert_allclose(result.conf_int(name=name), mirrored, rtol=1e-6)


@pytest.mark.parametrize("count", [(5, 4), (-1, 4), (0, 0), (0.3, 20), 7, "17", (1, 2, 3)])
def test_impossible_counts(count):
    with pytest.raises(jt.InputError, match="two whole numbers"):
        compare((1, 10), count)


def test_bad_frames():
    arm = ["Drug", "Placebo"] * 4
    for y, options, message in [
        ([0, 1, 2, 1] * 2, {}, "is not 0 or 1"),
        ([None, 1, None, 0] * 2, {}, "An arm has no patient"),
        (["dead", "alive"] * 4, {"positive": "died"}, "no value 'died'"),
        ([0, 1, 0, 0] * 2, {"replicates": 99, "key": np.zeros(2, "uint32")}, "allows for empty"),
    ]:
        with pytest.raises(jt.InputError, match=message):
            jt.rct.proportions({"y": y, "arm": arm}, outcome="y", **ARMS, **options)
