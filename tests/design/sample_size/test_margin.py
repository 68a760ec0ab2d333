import itertools
import re

import numpy as np
import pytest
from scipy import stats
from statsmodels.stats.power import NormalIndPower, TTestIndPower
from statsmodels.stats.proportion import confint_proportions_2indep, power_proportions_2indep

import jaxtrials as jt
from jaxtrials.design import (
    power_means,
    power_proportions,
    sample_size_means,
    sample_size_proportions as size_of_risks,
)


@pytest.mark.parametrize(("method", "theirs"), [("normal", NormalIndPower), ("t", TTestIndPower)])
@pytest.mark.parametrize(("better", "distance"), [("lower", 2), ("higher", 4)])
def test_means_are_statsmodels_one_sided_test_of_the_distance(method, theirs, better, distance):
    given = {"effect": 1, "sd": 8, "margin": 3, "better": better, "method": method}
    size = sample_size_means(**given, power=0.9, ratio=2)
    test = {"effect_size": distance / 8, "alpha": 0.025, "ratio": 2, "alternative": "larger"}
    assert size.n_exact == pytest.approx(theirs().solve_power(power=0.9, **test), rel=1e-5)
    power = power_means(**given, n_per_arm=(20, 40)).power
    assert power == pytest.approx(theirs().power(nobs1=20, **test))
    assert jt.from_json(size.to_json()) == size


def test_proportions_have_statsmodels_unpooled_variance():
    size = size_of_risks(standard=0.3, new=0.25, margin=0.1, better="lower", ratio=2)
    theirs = power_proportions_2indep(-0.05, 0.3, size.n_new, ratio=0.5)
    se = theirs.std_alt / size.n_new**0.5
    assert size.power == pytest.approx(stats.norm.cdf(0.15 / se - stats.norm.isf(0.025)))
    assert size.power_at(n_total=size.n_total - 3) < 0.8 < size.power == size.power_at()


def test_the_note_has_the_power_of_newcombes_interval():
    plan = power_proportions(standard=0.95, margin=0.2, better="higher", n_per_arm=(20, 25))
    exact = sum(
        stats.binom.pmf(a, 20, 0.95) * stats.binom.pmf(b, 25, 0.95)
        for a, b in itertools.product(range(12, 21), range(16, 26))
        if confint_proportions_2indep(b, 25, a, 20, method="newcomb")[0] > -0.2
    )
    said = re.search(r"Newcombe's.* power (0\.\d+)", plan.notes()[-1])[1]
    np.testing.assert_allclose(float(said), exact, atol=6e-4)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"margin": 3, "effect": 1}, "side of the margin"),
        ({"margin": 3, "effect": 3, "better": "lower"}, "no sample size"),
        ({"margin": -3}, "positive"),
        ({"effect": 1, "better": "lower"}, "without a margin"),
        ({}, "effect is None"),
    ],
)
def test_an_unclear_margin_is_refused(given, message):
    with pytest.raises(jt.InputError, match=message):
        sample_size_means(sd=8, **given)
