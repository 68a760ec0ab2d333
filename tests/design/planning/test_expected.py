"""The expected standard error and the best design, against algebra and against single fits."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import optimize, stats

import jaxtrials as jt
from jaxtrials import design
from jaxtrials.design.planning.draws import draw_patients
from jaxtrials.design.planning.effect_alone import EffectAlone
from jaxtrials.design.planning.expected import SEED
from jaxtrials.engine.fit import quiet_fit

KEY, N = jax.random.key(0), 4000
BAND = jt.between(-0.5, 1.5, share=0.3)
LEVELS = design.NormalMixture(0, 1)
X = stats.norm(0, 5**0.5)


class TwoLines(jt.Model):
    """Owen and Varian's line in each arm. The effect is the gap between them at x = 0."""

    designs = ("band",)
    uses = ()

    def start(self, data):
        return {"effect": 0.0, "rest": jnp.zeros(3)}

    def equations(self, params, data):
        T = 1.0 * data.treated
        Z = jnp.stack([T, jnp.ones_like(T), data.x, T * data.x], axis=1)
        return [Z * (data.y - Z @ jnp.append(params["effect"], params["rest"]))[:, None]]


def patients(sd=2.0, effect=-1.0):
    return design.MeasurementPopulation(design.NormalMixture(0, sd), sigma=1, effect=effect)


def two_lines(low, high, share, sd=2.0):
    """Return TwoLines's se, from the moments of a normal x in each arm."""
    edges = np.array([low, high]) / np.hypot(sd, 1)
    density = stats.norm.pdf(edges)
    beyond = np.array([stats.norm.sf(edges), density, stats.norm.sf(edges) + edges * density])
    new = beyond @ [share, 1 - share]
    variances = [m2 / (m0 * m2 - m1**2) for m0, m1, m2 in (new, [1, 0, 1] - new)]
    return np.sqrt((1 + sd**2 / (1 + sd**2)) * sum(variances) / N)


def test_the_se_and_its_slopes_are_those_of_algebra(x64):
    def se(numbers):
        low, high, share, sd = numbers
        band = jt.between(low, high, share=share)
        return design.expected_se(TwoLines(), patients(sd), band, n=N)

    at, compiled_se = np.array([0.5, 2.5, 0.3, 2.0]), jax.jit(jax.value_and_grad(se))
    value, slopes = compiled_se(at)
    assert value == pytest.approx(two_lines(*at), rel=0.015)
    exact = optimize.approx_fprime(at, lambda v: two_lines(*v))
    assert slopes[:3].tolist() == pytest.approx(exact[:3], rel=0.1)
    assert slopes[3] == pytest.approx(exact[3], rel=0.25)  # Nearly flat, so mostly noise.
    for broken in ([2.5, 0.5, 0.3, 2], [0.5, 2.5, 1.2, 2], [40, 50, 0.3, 2]):
        value, slopes = compiled_se(np.array(broken, float))
        assert np.isnan(value)
        assert not slopes.any()  # So it cannot spoil the others of a batch.


def test_the_slope_in_a_sharp_cutoff_counts_those_who_cross_it(x64):
    def se(cutoff):
        return N**0.5 * design.expected_se(jt.NormalUV(sigma=1), patients(), jt.below(cutoff), n=N)

    # By quadrature, mirrored. With the arms held fixed it would be +5.02.
    assert jax.grad(se)(-3.0) == pytest.approx(-2.67, rel=0.1)


def test_the_errors_of_the_effect_alone_are_those_of_a_fit():
    trial = patients().trial(KEY, n=200, allocation=BAND)
    model = jt.WithAllowance(jt.Smooth("measurement"), 0.1)
    alone, fit = (quiet_fit(each, trial) for each in (EffectAlone(model), model))
    assert alone.names == ("effect",)
    np.testing.assert_allclose(alone.influence["effect"], fit.influence["effect"], atol=1e-12)
    assert (alone.se, alone.extrapolation_sd) == pytest.approx((fit.se, fit.extrapolation_sd))


def test_a_band_is_simulated_and_planned_as_a_band():
    population, model = patients(effect=lambda level: level), jt.NormalUV(sigma=1)
    found = design.plan(model, population, allocation=BAND, n=N)
    trials = design.simulate(model, population, allocation=BAND, n=2**14, key=KEY, replicates=16)
    edges, mix = np.array([-0.5, 1.5]), [0.3, 0.7]
    assert found.share_treated == pytest.approx(X.sf(edges) @ mix, abs=0.003)
    assert found.share_randomised == pytest.approx(X.cdf(1.5) - X.cdf(-0.5), abs=0.003)
    # E[level; x > a] = 4 f(a).
    assert found.effect == pytest.approx(4 * (X.pdf(edges) @ mix) / (X.sf(edges) @ mix), abs=0.015)
    assert trials.n_new.mean() == pytest.approx(trials.n * found.share_treated, rel=0.015)
    assert (found.variance / trials.n) ** 0.5 == pytest.approx(trials.errors.mean(), rel=0.02)
    assert not found.is_biased


class Pooled(jt.Model):
    """The difference in mean y - x, with an earlier cohort among the standard patients."""

    designs = ("band", "earlier")
    uses = ()

    def start(self, data):
        return {"effect": 0.0, "c": 0.0}

    def equations(self, params, data):
        left = data.y - data.x - params["c"] - data.treated * params["effect"]
        return [left, left * data.treated]


def test_an_earlier_cohort_keeps_its_size_as_the_trial_grows():
    population = design.MeasurementPopulation(LEVELS, sigma=0, sigma_y=1, effect=0.2)
    trial = population.trial(KEY, n=100, allocation=jt.above(0), earlier=300)
    assert (trial.n_standard + trial.n_new, trial.n_earlier) == (100, 300)
    assert np.mean((trial.y - trial.x)[trial.earlier & (trial.x > 0)]) == pytest.approx(0, abs=0.2)
    found = design.plan(Pooled(), population, allocation=jt.above(0), earlier=300)
    z = stats.norm.isf(0.025) + stats.norm.ppf(0.8)
    size = optimize.brentq(lambda n: z**2 * (2 / n + 1 / (n / 2 + 300)) - 0.2**2, 10, 10**4)
    assert found.n_total == pytest.approx(size, rel=0.02)
    assert "300 earlier patients" in " ".join(jt.from_json(found.to_json()).summary().split())


class WithDefaultHooks(Pooled):
    def sized(self, trial, *, resampling):
        return self

    def penalty(self, data):
        return None

    def allowance(self, report, trial):
        return None


def test_writing_out_the_default_of_a_hook_changes_no_plan():
    population = design.MeasurementPopulation(LEVELS, sigma=0, sigma_y=1, effect=0.2)
    plain = design.plan(Pooled(), population, allocation=jt.above(0))
    written_out = design.plan(WithDefaultHooks(), population, allocation=jt.above(0))
    assert plain.error_curve is None
    assert dataclasses.replace(written_out, model="Pooled").to_dict() == plain.to_dict()

    def log_se(n):
        return jnp.log(design.expected_se(WithDefaultHooks(), population, BAND, n=n, patients=1000))

    with jax.enable_x64(True):
        assert jax.grad(log_se)(100.0) == pytest.approx(-0.5 / 100)


PRIOR_PRECISION = 100


class Ridge(Pooled):
    """The effect is shrunk towards zero by a prior. The model declares no traits."""

    def total(self, params, data, weights):
        pull = jnp.array([0, PRIOR_PRECISION * params["effect"]])
        return super().total(params, data, weights) - pull

    def penalty(self, data):
        return jnp.diag(jnp.array([0.0, PRIOR_PRECISION]))


def test_a_users_penalised_model_is_planned_with_its_allowance_at_each_size():
    population = design.MeasurementPopulation(LEVELS, sigma=0, sigma_y=1, effect=0.2)
    found = design.plan(Ridge(), population, allocation=jt.above(0), n=400)
    curve = found.error_curve

    # With equal arms and a variance of 1, the data's precision for the effect is n / 4.
    precision = curve.sizes / 4 + PRIOR_PRECISION
    assert curve.allowance == pytest.approx(PRIOR_PRECISION**0.5 / precision, rel=0.05, abs=1e-5)
    assert curve.se == pytest.approx(precision**-0.5, rel=0.02)
    assert curve.at(400).bias == pytest.approx(-0.2 / 2, rel=0.1)
    assert found.variance == pytest.approx(400 / 200, rel=0.03)


def test_an_unreachable_power_is_flagged_for_the_rule_that_has_it():
    class Doubting(Pooled):
        def allowance(self, report, trial):
            return 0.5

    population = design.MeasurementPopulation(
        LEVELS, sigma=0, sigma_y=1, effect=lambda level: level
    )
    rules = [jt.above(-1), jt.above(1)]  # Their effects are 0.29 and 1.53.
    with pytest.warns(jt.JaxtrialsWarning, match="No size reaches") as caught:
        found = design.compare_cutoffs(Doubting(), population, allocation=rules)

    assert [plan.flags for plan in found.plans] == [["unreachable_power"], []]
    assert found.best.extrapolation_sd == pytest.approx(0.5)
    assert [each["finding"] for each in found.findings] == [str(w.message) for w in caught]
    assert jt.from_json(found.to_json()).findings == found.to_dict()["findings"] == found.findings
    for result in (found, found.plans[0]):
        assert " ".join(result.summary().split()).count("No size reaches") == 1


def two_peaks(v):
    return design.NormalMixture([0, v], [0.5, v / 2], [1, v])


def risky(kind, **fields):
    return lambda v: kind(
        two_peaks(v), slope=v / 4, sigma=v, **{k: v * c for k, c in fields.items()}
    )


@pytest.mark.parametrize(
    "population",
    [
        lambda v: design.MeasurementPopulation(two_peaks(v), sigma=v, effect=v),
        lambda v: design.CountPopulation(design.NormalMixture(v, v / 3, log=True), rate_ratio=v),
        risky(design.BinaryPopulation, risk=0.2, odds_ratio=0.5),
        risky(design.RatePopulation, rate=1, rate_ratio=0.5, frailty=0.3),
        lambda v: design.SurvivalPopulation(
            LEVELS, hazard=v / 10, slope=v / 4, odds_ratio=v / 2, censoring=v / 10, follow_up=6
        ),
    ],
)
def test_discrete_draws_have_the_slopes_of_their_means(population, x64):
    def means(v):
        drawn = draw_patients(population(v), SEED, 2**17)
        columns = drawn.x**2, drawn.new.outcomes["y"]
        return jnp.array([jnp.average(values, weights=drawn.new.weights) for values in columns])

    both = jax.jit(lambda v: jax.jvp(means, (v,), (1.0,)))
    wide = (both(1.1)[0] - both(0.9)[0]) / 0.2
    assert both(1.0)[1].tolist() == pytest.approx(wide.tolist(), rel=0.1, abs=0.01)


class Coins(design.BinaryPopulation):
    def outcome(self, key, levels, x, treated):
        return {"y": 1.0 * jax.random.bernoulli(key, self.risk, x.shape)}


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (lambda v: (Pooled(), Coins(LEVELS, risk=v, slope=0, odds_ratio=1)), "is_smooth"),
        (
            lambda v: (
                Pooled(),
                design.BinaryPopulation(
                    lambda key, n: v * jax.random.normal(key, (n,)), risk=0.3, slope=1, odds_ratio=1
                ),
            ),
            "only if they are a NormalMixture",
        ),
        (lambda v: (jt.NormalDensity(second_cutoff=-v), patients()), "cutoff of its own"),
        (lambda v: (jt.DiscreteCox(6), patients(v)), "whole patients"),
        (lambda v: (jt.CrossFitted(), patients(v)), "whole patients"),
    ],
)
def test_a_derivative_that_would_be_wrong_is_refused(given, message, x64):
    with pytest.raises(jt.InputError, match=message):
        jax.grad(lambda v: design.expected_se(*given(v), jt.above(1)))(0.3)


def test_such_a_population_still_has_a_slope_in_n(x64):
    coins = Coins(LEVELS, risk=0.3, slope=0, odds_ratio=1)
    slope = jax.grad(
        lambda n: jnp.log(design.expected_se(Pooled(), coins, BAND, n=n, patients=1000))
    )
    assert slope(100.0) == pytest.approx(-0.5 / 100)


@pytest.fixture(scope="module")
def best():
    assured = jt.below(X.ppf(0.1))
    return design.best_design(TwoLines(), patients(), assured=assured, most_treated=0.4, n=N)


def test_the_search_finds_the_design_that_algebra_does(best):
    """With a line in each arm, it is best to assure the fewest and randomise all the rest."""
    exact = two_lines(-40, X.isf(0.1), 1 / 3)
    grid = [
        two_lines(X.isf(assured + (treated - assured) / share), X.isf(assured), share)
        for assured in np.linspace(0.1, 0.3, 5)
        for treated in np.linspace(assured, 0.4, 5)
        for share in np.linspace(0.05, 0.95, 19)
        if assured + (treated - assured) / share < 1
    ]
    assert exact < min(grid)
    assert two_lines(-best.high, -best.low, best.share) == pytest.approx(exact, rel=0.005)
    assert best.se == pytest.approx(exact, rel=0.02)
    assert best.low >= X.ppf(0.1)
    assert 0.39 < best.plan.share_treated <= 0.4
    assert best.allocation.describe() == best.plan.rule


def test_the_curve_runs_from_the_cutoff_to_the_ordinary_trial(best):
    ends = two_lines(X.isf(0.4), X.isf(0.4), 0.4), two_lines(-40, 40, 0.4)
    assert best.curve[[0, -1]] == pytest.approx(ends, rel=0.025)
    assert best.is_allowed.tolist() == [True] * 8 + [False] * 3  # 0.4 (1 - r) >= 0.1.
    allowed, others, star = jt.plots.precision(best, ax=Figure().subplots()).lines
    assert [*allowed.get_ydata(), *others.get_ydata()[1:]] == best.curve.tolist()
    assert star.get_xydata()[0] == pytest.approx([90, best.se], rel=0.01)
    assert jt.from_json(best.to_json()).summary() == best.summary()
    sharp = dataclasses.replace(best, share=None)
    assert not sharp.allocation.is_band


def test_the_best_design_has_the_findings_of_its_plan(best):
    # TwoLines estimates the effect at x = 0, which here is everyone's.
    assert best.flags == []
    biased = dataclasses.replace(best, plan=dataclasses.replace(best.plan, bias=1.0))
    assert biased.flags == biased.to_dict()["flags"] == ["biased_model"]
    assert biased.findings == biased.plan.findings
    assert " ".join(biased.summary().split()).count("no size makes its test valid") == 1


def search(population=None, **options):
    options = {"assured": jt.above(4), "most_treated": 0.4, "n": N} | options
    return design.best_design(Pooled(), population or patients(), **options)


COUNTS = design.CountPopulation(design.NormalMixture(1, 0.5, log=True), rate_ratio=0.5)


def test_a_count_is_cut_sharply(x64):
    def se(cutoff):
        return design.expected_se(jt.PoissonUV(), COUNTS, jt.above(cutoff), patients=4000)

    three, nearly_four, four = map(jax.jit(se), (3.0, 3.9, 4.0))
    assert three == nearly_four < four


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: design.expected_se(jt.TwoEffects(), patients(), BAND), "cannot use a randomised"),
        (lambda: design.expected_se(jt.NormalUV(), patients(), BAND, earlier=9), "earlier cohort"),
        (lambda: design.expected_se(jt.AtCutoff(), patients(), BAND), "effect at the cutoff"),
        (lambda: design.expected_se(Pooled(), patients(), BAND, earlier=-1), "earlier is -1"),
        (lambda: design.expected_se(Pooled(), patients(), BAND, n=4), "Raise n"),
        (lambda: design.expected_se(Pooled(), patients(), jt.above(99)), "treats 0.00%"),
        (lambda: design.expected_se(Pooled(), patients(), 1.0), "Give a rule"),
        (lambda: search(most_treated=40), "most_treated is 40"),
        (lambda: search(assured=BAND), "no cutoff"),
        (lambda: search(assured=jt.above(0)), "already assures"),
        (lambda: search(COUNTS), "few values"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(jt.InputError, match=message):
        call()


@pytest.mark.slow
def test_smooths_expected_se_counts_the_noise_in_its_pilot_fit():
    population, rule = design.MeasurementPopulation(LEVELS, sigma=0.5, effect=-1), jt.above(0.5)
    trials = (population.trial(key, n=1000, allocation=rule) for key in jax.random.split(KEY, 150))
    simulated = np.mean([quiet_fit(jt.Smooth(), trial).se for trial in trials])
    found = design.expected_se(jt.Smooth(), population, rule, n=1000, patients=2**15)
    assert found == pytest.approx(simulated, rel=0.07)
