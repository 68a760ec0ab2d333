"""Simulations and plans, against the theory of the u,v estimator and against single fits."""

import dataclasses
import re

import jax
import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import integrate, stats
from statsmodels.duration.survfunc import SurvfuncRight
from statsmodels.stats.power import NormalIndPower

import jaxtrials as jt
from jaxtrials import design
from jaxtrials.design.planning import simulation
from jaxtrials.design.planning.randomised import _influence_on_survival, randomised_variance
from jaxtrials.design.planning.reference import ReferenceSample

KEY = jax.random.key(0)
RULE = jt.above(1)
MODEL = jt.NormalUV(sigma=1)
N = 200


def patients(effect=-1.0, sd=2.0):
    return design.MeasurementPopulation(design.NormalMixture(0, sd), sigma=1, effect=effect)


def simulate(model=MODEL, population=None, **options):
    options = {"n": N, "allocation": RULE, "key": KEY} | options
    return design.simulate(model, population or patients(), **options)


def moments(cutoff, sigma=1):
    """Return E u, E u^2, E du/dz, E (du/dz)^2 and P(treated), for the default u and x ~ N(0, 5)."""
    x, rate = stats.norm(0, 5**0.5), 2**0.5 / sigma
    none, once, twice = (
        integrate.quad(lambda z, k=k: np.exp(-k * rate * z) * x.pdf(cutoff - z), 0, 30)[0]
        for k in range(3)
    )
    return none - once, none - 2 * once + twice, rate * once, rate**2 * twice, x.sf(cutoff)


def theory(cutoff):
    """Return n Var(effect) where both noises have an sd of 1."""
    u, squared, _, slope_squared, treated = moments(cutoff)
    return ((2 * squared + slope_squared) / u**2 - 2) / treated**2


@pytest.fixture(scope="module")
def trials():
    return simulate()


@pytest.fixture(scope="module")
def planned():
    return design.plan(MODEL, patients(), allocation=RULE)


def test_simulation_agrees_with_theory(trials):
    assert trials.truth == -1
    assert abs(trials.bias) < 4 * trials.bias_se
    assert N * trials.sd**2 == pytest.approx(theory(1), rel=0.12)
    assert trials.coverage["sandwich"] == pytest.approx(0.95, abs=0.02)
    power = stats.norm.cdf((N / theory(1)) ** 0.5 - 1.96)
    assert trials.power["sandwich"] == pytest.approx(power, abs=0.05)  # The formula is asymptotic.
    wald = np.abs(trials.effects / trials.errors) > stats.norm.isf(0.025)
    assert trials.power["sandwich"] == pytest.approx(wald.mean())
    assert trials.bias_se == pytest.approx(stats.sem(trials.effects))
    assert trials.notes() == trials.flags == []


def test_a_trial_depends_on_the_key_and_its_index_only(trials):
    np.testing.assert_allclose(simulate(replicates=7).effects, trials.effects[:7], rtol=1e-12)
    assert not np.isin(simulate(replicates=7, key=jax.random.key(1)).effects, trials.effects).any()


def test_each_interval_is_that_of_a_single_analysis():
    names = ("sandwich", "percentile")
    found = simulate(replicates=3, intervals=names, alpha=0.1, bootstrap_replicates=50)
    key = jax.random.fold_in(KEY, 2)
    trial = patients().trial(key, n=N, allocation=RULE)
    boot = jt.bootstrap(MODEL, trial, key=key, replicates=50)
    assert tuple(found.limits) == names
    np.testing.assert_allclose(found.limits["percentile"][2], boot.conf_int(0.9))
    np.testing.assert_allclose(found.limits["sandwich"][2], boot.fit.conf_int(0.9))


def test_failed_fits_are_counted_and_are_misses_for_the_power():
    with pytest.warns(jt.JaxtrialsWarning, match="simulated trials have no estimate"):
        found = simulate(population=patients(-50), allocation=jt.above(4.6))
    assert found.n_failed == np.sum(found.n_new < 3) == found.missing["sandwich"] > 200
    assert np.isnan(found.effects[~found.ok]).all()
    assert found.power["sandwich"] <= 1 - found.n_failed / 2000
    low, high = found.limits["sandwich"][found.ok].T
    assert found.coverage["sandwich"] == np.mean((low <= -50) & (high >= -50))
    assert f"{found.n_failed} INVALID_DATA" in " ".join(found.summary().split())
    with pytest.raises(jt.EstimationError, match="raise n"):
        simulate(allocation=jt.above(6.9), replicates=3)


def test_many_failed_trials_are_flagged(planned):
    with pytest.warns(jt.JaxtrialsWarning) as caught:
        found = simulate(allocation=jt.above(4.6))
    (finding,) = found.findings
    assert finding["flag"] == "failed_trials"
    assert [str(w.message) for w in caught] == [f"{finding['finding']} {finding['remedy']}"]

    checked_plan = dataclasses.replace(planned, simulation=found)
    for result in (found, jt.from_json(found.to_json()), checked_plan):
        assert result.to_dict()["findings"] == [finding]
        assert " ".join(result.summary().split()).count(finding["finding"]) == 1


def test_a_biased_model_is_flagged_under_each_rule():
    rules = [jt.above(0), jt.above(1)]
    with pytest.warns(jt.JaxtrialsWarning, match="treating x > 0 or x > 1, so no size"):
        found = design.compare_cutoffs(jt.NormalUV(sigma=0.5), patients(), allocation=rules)
    assert found.flags == jt.from_json(found.to_json()).flags == ["biased_model"]
    for plan, finding in zip(found.plans, found.findings, strict=True):
        assert plan.findings == [finding]
        assert plan.rule in finding["finding"]
        assert " ".join(plan.summary().split()).count("no size makes its test valid") == 1


def test_a_wrong_model_is_reported():
    wrong = jt.NormalUV(sigma=0.5)
    # Understating sigma^2 by 0.75 shifts c by 0.75 E du/dz / E u.
    u, _, slope, _, treated = moments(1, sigma=0.5)
    bias = -0.75 * slope / u / treated
    assert "not that of a valid test" in simulate(wrong).notes()[0]
    with pytest.warns(jt.JaxtrialsWarning, match="biased"):
        found = design.plan(wrong, patients(), allocation=RULE)
    assert found.bias == pytest.approx(bias, abs=4 * found.bias_se)


def test_no_size_is_advised_for_a_biased_model():
    with pytest.warns(jt.JaxtrialsWarning, match="biased"):
        found = design.compare_cutoffs(jt.NormalUV(sigma=0.5), patients(), allocation=RULE, key=KEY)
    stored, biased = found.to_dict(), found.best
    sizes = {k: v for k, v in stored["best"].items() if k.startswith("n_") and v}
    assert sizes == {"n_total": 10**6}
    assert (stored["has_best"], biased.is_reachable, biased.simulation) == (False, False, None)
    assert "No size is advised" in biased.summary()
    assert "best" not in found.summary()
    # Version 0.1 stored the formula's size.
    for result in (found, biased, dataclasses.replace(biased, n_total=54321)):
        shown = result.summary() + result.to_frame().to_string()
        assert not re.search(r"(?<![.\d])\d{3}", shown)


def test_plan_agrees_with_theory(planned):
    assert planned.variance == pytest.approx(theory(1), abs=4 * planned.variance_se)
    assert planned.variance_se < 0.01 * planned.variance
    exact = planned.variance * (stats.norm.isf(0.025) + stats.norm.ppf(0.8)) ** 2
    assert planned.n_total == np.ceil(exact)
    assert planned.share_treated == pytest.approx(stats.norm.sf(5**-0.5), abs=0.003)
    assert planned.notes() == planned.flags == []
    assert (planned.n_cautious, planned.cautious_power) == (planned.n_total, planned.power)
    assert "cautious" not in planned.summary()
    # Var(y | x) = 1 + 4/5, whatever range of x is taken.
    assert planned.randomised_variance == pytest.approx(4 * 1.8, rel=0.03)
    ancova = design.sample_size_means(effect=1, sd=1.8**0.5)
    assert planned.n_randomised == pytest.approx(ancova.n_total, abs=2)
    assert planned.power_at(randomised=True) >= planned.power >= 0.8


@given(st.floats(0.1, 3), st.integers(10, 5000))
def test_power_curves_match_statsmodels(planned, effect, n):
    expected = NormalIndPower().power(2 * effect / planned.variance**0.5, n / 2, 0.05)
    assert planned.power_at(effect=[effect, -effect], n_total=n) == pytest.approx([expected] * 2)
    ratio = dataclasses.replace(planned, is_ratio=True)
    assert ratio.power_at(effect=np.exp(-effect), n_total=n) == pytest.approx(expected)


def test_dropout_and_the_check_by_simulation(planned, trials):
    found = design.plan(MODEL, patients(), allocation=RULE, n=2 * N, dropout=0.5, key=KEY)
    assert found.power == pytest.approx(planned.power_at(n_total=N))
    np.testing.assert_array_equal(found.simulation.effects, trials.effects)
    lossy = design.plan(MODEL, patients(), allocation=RULE, dropout=0.5)
    assert lossy.n_total == 2 * planned.n_total


def test_a_shortfall_in_simulated_power_suggests_a_size(planned, trials):
    half = np.tile([[1.0, 2.0], [-1.0, 1.0]], (1000, 1))
    short = dataclasses.replace(trials, limits={"sandwich": half})
    found = dataclasses.replace(planned, simulation=short)
    assert found.n_suggested == np.ceil(planned.n_total * (2.801585 / 1.959964) ** 2)
    assert f"try about {found.n_suggested}" in " ".join(found.summary().split())
    assert planned.n_suggested == planned.n_total


def test_cutoffs_are_ranked_as_theory_ranks_them():
    cutoffs = [-3, -1, 1, 3]
    rules = [jt.above(cutoff) for cutoff in cutoffs]
    found = design.compare_cutoffs(MODEL, patients(), allocations=rules, n=N, key=KEY)
    expected = [theory(cutoff) for cutoff in cutoffs]
    np.testing.assert_allclose(found.to_frame()["variance"], expected, rtol=0.05)
    assert found.best.cutoff == cutoffs[np.argmin(expected)]
    assert [p.simulation is not None for p in found.plans] == [p is found.best for p in found.plans]
    again = jt.from_json(found.to_json())
    assert again.summary() == found.summary()
    assert again.best.power_at(n_total=50) == found.best.power_at(n_total=50)


def test_randomised_variances_match_the_textbook():
    rng = np.random.default_rng(0)
    x, exposure = rng.normal(size=100_000), rng.uniform(1, 3, 100_000)
    rates = [{"y": rng.poisson(rate * exposure), "exposure": exposure} for rate in (1, 0.5)]
    everyone = ReferenceSample(x, (), rates, True, model=None, population=None)
    found = randomised_variance(everyone, jt.above(-9))
    assert found == pytest.approx(2 / 2 + 2 / 1, rel=0.02)

    y, event = rng.integers(1, 9, 500).astype(float), rng.integers(0, 2, 500).astype(float)
    greenwood = SurvfuncRight(y, event).surv_prob_se[4]
    values = _influence_on_survival(y, event, horizon=5.5)
    assert np.sqrt(values.var() / 500) == pytest.approx(greenwood)


def test_cox_fits_that_outgrow_max_ties_are_run_again(monkeypatch):
    """The batches are stood in for, since Cox fits take seconds to compile."""
    calls, mesh = [], jax.make_mesh((1,), ("trials",))

    def run(replicate, job, indices, cost, label, **options):
        assert options["mesh"] is mesh
        calls.append((job.model.event_times, job.model.max_ties, indices.tolist()))
        failed = (indices == 1) & bool(job.model.max_ties)
        found = {name: np.zeros(len(indices)) for name in ("errors", "n_new", "failed_refits")}
        return found | {
            "effects": np.where(failed, np.nan, indices),
            "status": failed * int(jt.Status.BOUND_TOO_SMALL),
            "limits": {"sandwich": np.zeros((len(indices), 2))},
        }

    monkeypatch.setattr(simulation, "run_replicates", run)
    population = design.SurvivalPopulation(
        design.NormalMixture(0, 1), hazard=0.1, slope=0.4, odds_ratio=0.6, follow_up=12
    )
    found = simulate(jt.DiscreteCox(6, max_ties=20), population, replicates=3, mesh=mesh)
    assert calls == [(12, 20, [0, 1, 2]), (12, None, [1])]
    assert found.effects.tolist() == [0, 1, 2]
    assert found.n_failed == 0


def plan(model=MODEL, population=None, **options):
    return design.plan(model, population or patients(), **({"allocation": RULE} | options))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: simulate(intervals="wald"), "cannot be 'wald'"),
        (lambda: simulate(intervals=[]), "Choose one of"),
        (lambda: simulate(n=3), "n is 3"),
        (lambda: simulate(alpha=0.95), "alpha"),
        (lambda: simulate(model=None), "model is None"),
        (lambda: simulate(allocation=jt.above(145)), "treats 0.00%"),
        (lambda: simulate(jt.PoissonUV()), "needs counts"),
        (lambda: simulate(jt.AuxiliaryRegression(c=0.5)), "has none"),
        (lambda: plan(population=patients(0)), "effect of zero"),
        (lambda: plan(power=0.01), "above alpha"),
        (lambda: plan(power=0.9, n=100), "not both"),
        (lambda: plan(population="normal"), "MeasurementPopulation"),
        (lambda: design.compare_cutoffs(MODEL, patients(), allocations=[]), "empty"),
        (lambda: design.compare_cutoffs(MODEL, patients(), allocation=[1, 2]), "jt.above"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(jt.InputError, match=message):
        call()


def test_smooths_plan_has_the_monte_carlo_error_and_the_bias_that_simulation_shows():
    model, population = jt.Smooth(), patients()
    found = design.plan(model, population, allocation=RULE, n=500)
    assert not [note for note in found.notes() if "barely identified" in note]
    keys = jax.random.split(KEY, 12)
    again = [
        design.expected_se(model, population, RULE, n=500, patients=2**16, key=k) for k in keys
    ]
    assert 1 / 4 < found.variance_se / np.std(500 * np.square(again), ddof=1) < 4

    rigid = jt.Smooth(bend=1e-3, heterogeneity=1e-3)
    population = patients(effect=lambda level: -(jax.nn.relu(level) ** 2) / 4)
    with pytest.warns(jt.JaxtrialsWarning, match="biased"):
        found = design.plan(rigid, population, allocation=RULE, n=500)
    large = design.simulate(rigid, population, n=16_384, allocation=RULE, key=KEY, replicates=16)
    assert found.bias == pytest.approx(large.bias, abs=4 * large.bias_se)
    assert found.bias_se == pytest.approx(large.bias_se, rel=0.5)
