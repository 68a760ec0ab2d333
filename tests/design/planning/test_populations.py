"""Populations against SciPy's distributions, quadrature and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxtrials as jt
from jaxtrials import design
from jaxtrials.design.planning.reference import ReferenceSample

KEY = jax.random.key(0)
RULE = jt.above(0.5)
NORMAL = design.NormalMixture(0, 1)
TWO_PEAKS = design.NormalMixture([-1.5, 2], [0.7, 1], [3, 2])


def among_treated(function):
    """Average a function of a standard normal level over the levels above the cutoff."""
    return integrate.quad(lambda t: function(t) * stats.norm.pdf(t), 0.5, 9)[0] / stats.norm.sf(0.5)


def test_measurements_have_the_stated_distribution():
    population = design.MeasurementPopulation(
        TWO_PEAKS, sigma=0.5, sigma_y=2, shift=3, effect=-1, auxiliary=True
    )
    trial = population.trial(KEY, n=20_000, allocation=RULE)
    sds = np.hypot([0.7, 1], 0.5)

    def cdf(x):
        return 0.6 * stats.norm.cdf(x, -1.5, sds[0]) + 0.4 * stats.norm.cdf(x, 2, sds[1])

    assert trial.x.dtype == np.float64
    assert stats.kstest(trial.x, cdf).pvalue > 1e-3
    assert stats.kstest(trial.x - trial.auxiliary, stats.norm(0, 0.5**0.5).cdf).pvalue > 1e-3
    change = trial.y - trial.auxiliary + trial.treated
    assert stats.kstest(change, stats.norm(3, np.hypot(2, 0.5)).cdf).pvalue > 1e-3


def test_any_sampler_and_a_varying_effect_give_the_effect_among_the_treated():
    population = design.MeasurementPopulation(
        lambda key, n: jax.random.exponential(key, (n,)), sigma=0, effect=lambda level: -2 * level
    )
    # An exponential level beyond 1.5 has mean 2.5.
    assert population.true_effect(jt.above(1.5)) == pytest.approx(-5, abs=0.025)


def test_counts_match_a_sum_over_the_poisson_law():
    population = design.CountPopulation(
        design.NormalMixture([2, 9], [0, 0]), a=0.8, b=0.3, rate_ratio=0.5
    )
    counts, levels = np.arange(6, 60)[:, None], np.array([[2, 9]])
    chances = stats.poisson.pmf(counts, levels)
    standard = np.sum(chances * 0.8 * levels * -np.expm1(-0.3 * counts)) / chances.sum()
    trial = population.trial(KEY, n=40_000, allocation=jt.above(5))
    assert trial.treated.mean() == pytest.approx(chances.sum() / 2, abs=0.01)
    assert trial.y[trial.treated].mean() == pytest.approx(standard / 2, abs=0.05)


def test_rates_have_the_stated_mean_and_overdispersion():
    population = design.RatePopulation(
        NORMAL,
        rate=2,
        slope=0.3,
        at=1,
        rate_ratio=0.7,
        frailty=0.5,
        exposure=3,
        exposure_spread=0.5,
    )
    everyone = ReferenceSample.of(population, None)
    trial = everyone.trial(RULE)
    mean = trial.exposure * 2 * np.exp(0.3 * (trial.x - 1)) * np.where(trial.treated, 0.7, 1)
    assert trial.y.sum() / mean.sum() == pytest.approx(1, abs=0.01)
    assert np.sum((trial.y - mean) ** 2 - mean) / np.sum(mean**2) == pytest.approx(0.25, abs=0.02)
    assert stats.kstest(trial.exposure, stats.uniform(1.5, 3).cdf).pvalue > 1e-3
    assert everyone.truth(RULE)[0] == 0.7
    difference = -0.3 * 6 * among_treated(lambda t: np.exp(0.3 * (t - 1)))
    assert everyone._replace(is_ratio=False).truth(RULE)[0] == pytest.approx(difference, rel=2e-3)


def test_binary_effect_matches_quadrature():
    population = design.BinaryPopulation(NORMAL, risk=0.2, slope=0.8, odds_ratio=0.5)
    everyone = ReferenceSample.of(population, None)
    new, standard = (
        among_treated(lambda t, odds=odds: special.expit(np.log(odds) + 0.8 * t))
        for odds in (0.125, 0.25)
    )
    assert everyone.truth(RULE)[0] == pytest.approx(new - standard, abs=3e-4)
    ratio = population.true_effect(RULE, model=jt.PoissonRate())
    assert ratio == pytest.approx(new / standard, abs=1e-3)
    trial = everyone.trial(RULE)
    assert trial.y[trial.treated].mean() == pytest.approx(new, abs=0.008)


def test_survival_is_judged_at_the_models_horizon():
    population = design.SurvivalPopulation(
        NORMAL, hazard=0.1, slope=0.4, odds_ratio=0.6, follow_up=12, censoring=0.05
    )
    new, standard = (
        among_treated(lambda t, ratio=ratio: (1 + ratio * np.exp(0.4 * t) / 9) ** -6)
        for ratio in (0.6, 1)
    )
    everyone = ReferenceSample.of(population, jt.DiscreteCox(6.5))
    assert everyone.truth(RULE)[0] == pytest.approx(new - standard, abs=3e-4)
    trial = everyone.trial(RULE)
    y, event = trial.y[trial.treated], trial.event[trial.treated]
    curve = stats.ecdf(stats.CensoredData.right_censored(y, event == 0)).sf
    assert curve.evaluate(6) == pytest.approx(new, abs=0.011)
    assert np.mean((y == 1) & (event == 0)) / np.mean((y > 1) | (event == 0)) == pytest.approx(
        0.05, abs=0.005
    )
    assert y.max() == 12
    with pytest.raises(jt.InputError, match="horizon is 13"):
        population.true_effect(RULE, model=jt.DiscreteCox(13))
    with pytest.raises(jt.InputError, match="censored times"):
        population.true_effect(RULE, model=jt.NormalUV())


def test_a_simulator_suits_search_u():
    population = design.MeasurementPopulation(
        TWO_PEAKS, sigma=1, sigma_y=3, effect=0, auxiliary=True
    )
    simulator = population.simulator(n=20_000, allocation=RULE)
    search = jt.search_u(jt.NormalUV(u=jt.u.Spline(), sigma=1), simulator, key=KEY, steps=10)
    assert search.is_simulated
    assert search.variance_after < search.variance_before


def measured(levels):
    return design.MeasurementPopulation(levels, sigma=1, effect=1)


def drawn(population):
    return population.trial(KEY, n=10, allocation=RULE)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: design.NormalMixture([0, 1], 1), "2 means, 1 sds"),
        (lambda: design.NormalMixture(0, -1), "negative"),
        (lambda: design.NormalMixture([0, 1], [1, 1], [1, 0]), "not positive"),
        (lambda: design.NormalMixture(np.nan, 1), "finite"),
        (lambda: measured([1, 2]), "NormalMixture"),
        (lambda: design.MeasurementPopulation(NORMAL, sigma=-1, effect=1), "sigma is -1"),
        (lambda: design.BinaryPopulation(NORMAL, risk=30, slope=0, odds_ratio=1), "risk is 30"),
        (lambda: design.CountPopulation(NORMAL, rate_ratio=0), "rate_ratio is 0"),
        (lambda: drawn(measured(lambda key, n: np.zeros(n))), "jax.random"),
        (lambda: drawn(measured(lambda key, n: jnp.zeros((n, 2)))), "n numbers"),
        (lambda: design.CountPopulation(NORMAL, rate_ratio=1)._require_levels(-np.ones(1)), "log"),
        (lambda: measured(NORMAL).trial(KEY, n=10, allocation=0.5), "jt.above"),
        (lambda: measured(NORMAL).trial(0, n=10, allocation=RULE), "key"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(jt.InputError, match=message):
        call()
