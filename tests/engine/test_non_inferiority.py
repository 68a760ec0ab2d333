import dataclasses

import jax
import numpy as np
import pytest
from scipy import stats
from statsmodels.stats.proportion import confint_proportions_2indep
from statsmodels.stats.weightstats import ttest_ind

import jaxtrials as jt
from tests.app.test_stored import FILES, text_of
from tests.released.test_compatibility import HERE

RNG = np.random.default_rng(3)
ARM = np.arange(40) % 2
Y = RNG.normal(size=40) + 0.2 * ARM


def stored(name):
    if name == "survival":  # Its interval comes from two log odds, and has an allowance.
        fit = jt.from_json(text_of(HERE / "dc60dd5-results/smooth-survival.json.gz"))
        return dataclasses.replace(fit, difference_of=("observed", "counterfactual"))
    return jt.from_json(text_of(FILES[0].with_name(f"{name}-1.json.gz")))


@pytest.mark.parametrize("margin", [0.05, 0.8, 9])
def test_a_difference_in_means_has_statsmodels_one_sided_t_test(margin):
    result = jt.rct.t_test({"y": Y, "arm": ARM}, outcome="y", arm="arm", standard=0)
    for better, side, bound in (("lower", "smaller", margin), ("higher", "larger", -margin)):
        theirs = ttest_ind(Y[ARM == 1], Y[ARM == 0], alternative=side, value=bound)[1]
        found = result.non_inferiority(margin=margin, better=better)
        assert found.p_value == pytest.approx(theirs, rel=1e-7, abs=0)
        assert found.holds is bool(theirs < 0.025)
        assert jt.from_json(found.to_json()) == found


@pytest.mark.parametrize("new", [(48, 80), (56, 70), (70, 70), (35, 80)])
def test_two_proportions_have_the_p_value_at_which_newcombes_limit_is_the_margin(new):
    result = jt.rct.proportions_from_counts(standard=(60, 75), new=new)
    p = result.non_inferiority(margin=0.1, better="higher").p_value
    low, high = confint_proportions_2indep(*new, 60, 75, method="newcomb", alpha=2 * min(p, 1 - p))
    assert (low if p < 0.5 else high) == pytest.approx(-0.1, abs=1e-6)


def test_an_odds_ratio_is_tested_on_the_log_scale():
    result = stored("logistic")
    z = np.log(result.effect / 0.8) / (result.se / result.effect)
    found = result.non_inferiority(margin=0.8, better="higher")
    assert found.p_value == pytest.approx(stats.norm.sf(z))
    assert "The odds ratio is" in " ".join(found.summary().split())
    with pytest.warns(jt.JaxtrialsWarning, match="not as a difference"):
        result.non_inferiority(margin=0.1, better="higher")


@pytest.mark.parametrize("alpha", [0.025, 0.1])
@pytest.mark.parametrize("name", ["survival", "logistic", "ancova", "zero_ratio", "bootstrap"])
def test_it_holds_just_when_the_results_own_interval_clears_the_margin(name, alpha):
    result = stored(name)
    is_ratio = name in ("logistic", "zero_ratio")
    if name == "zero_ratio":  # So few events were expected that the limit is above 1.
        result = dataclasses.replace(result, statistics={"expected_events": 1.5})
    if name == "bootstrap":  # Move its interval to either side of 0.
        result = dataclasses.replace(result, estimates=result.estimates - result.effect)
    low, high = result.conf_int(1 - 2 * alpha)
    better, limit = ("lower", high) if high > is_ratio else ("higher", abs(low))
    margins = limit * np.array([1 - 1e-6, 1 + 1e-6])
    found = [result.non_inferiority(margin=m, better=better, alpha=alpha) for m in margins]
    assert [each.holds for each in found] == [False, True]
    assert found[1].p_value < alpha < found[0].p_value < alpha * 1.01


def test_a_bootstrap_claims_no_smaller_p_value_than_its_replicates_show():
    boot = stored("bootstrap")
    found = boot.non_inferiority(margin=1e3, better="lower")
    assert found.p_value == 1 / (boot.ok.sum() + 1)
    with pytest.raises(jt.InputError, match="So few replicates"):
        boot.non_inferiority(margin=1, better="lower", alpha=1e-4)


@pytest.mark.parametrize(
    ("name", "given", "message"),
    [
        ("ancova", {"margin": -2}, "one positive number"),
        ("ancova", {"better": "less"}, "'lower', 'higher'"),
        ("ancova", {"alpha": 0.95}, "one-sided level"),
        ("logistic", {"margin": 0.8}, "above 1"),
        ("logistic", {"better": "higher"}, "below 1"),
        ("proportions", {"margin": 10}, "percentage points"),
        ("survival", {"margin": 10}, "percentage points"),
    ],
)
def test_a_margin_that_could_be_misread_is_refused(name, given, message):
    with pytest.raises(jt.InputError, match=message):
        stored(name).non_inferiority(**{"margin": 2, "better": "lower"} | given)


def test_it_is_refused_under_a_transformation():
    fit = stored("fit")
    with pytest.raises(jt.InputError, match="concrete"):
        jax.jit(lambda _: fit.non_inferiority(margin=1, better="lower").p_value)(0)
