"""The quick checks fire where the manual says, and failures name their cause."""

import warnings

import numpy as np
import pytest

import jaxtrials as jt
from jaxtrials.engine.screening import reach

pytestmark = pytest.mark.filterwarnings("ignore::jaxtrials.JaxtrialsWarning")
N = 500


def check_named(fit, name):
    return next(check for check in fit.account.checks if check.name == name)


def frame():
    rng = np.random.default_rng(0)
    x, age, noise = rng.normal(size=(3, N))
    site = rng.choice(["KY", "MN", "NY"], N)
    return {"x": x, "y": x + noise, "age": age, "site": site, "north": 1.0 * (site == "MN")}


def trial_of(columns, **options):
    return jt.Trial.from_frame(columns, x="x", y="y", allocation=jt.above(0), **options)


@pytest.mark.parametrize("years", [None, 2.0])
def test_a_rate_that_grows_exponentially_with_an_earlier_count_is_doubted(years):
    rng = np.random.default_rng(0)
    level = rng.gamma(1.2, 5, N)
    x = rng.poisson(level)
    y = rng.poisson(level * (years or 1))  # No effect.
    exposure = years and np.full(N, years)
    trial = jt.Trial(x=x, y=y, exposure=exposure, allocation=jt.above(9))
    fit = jt.fit(jt.PoissonRate(), trial)
    assert fit.conf_int()[1] < 0.6

    largest = (years or 1) * np.exp(fit.params["a"] + fit.params["b"] * x.max())
    sentence = check_named(fit, "far_projection").sentence
    assert f"up to {largest:.0f}, though the largest seen is {y.max()}." in sentence


def test_a_large_true_effect_is_no_far_projection():
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, N))
    counts = rng.poisson(np.exp(1 + 0.7 * x) * np.where(x > 0, 0.4, 1))
    rates = jt.fit(jt.PoissonRate(), jt.Trial(x=x, y=counts, allocation=jt.above(0)))
    assert "far_projection" not in rates.flags

    cured = np.where(x > 0, -1, x) + 0.01 * noise  # The projection is above every outcome.
    means = jt.fit(jt.AuxiliaryRegression(), jt.Trial(x=x, y=cured, allocation=jt.above(0)))
    assert "far_projection" not in means.flags


def test_a_projected_risk_above_one_is_doubted():
    rng = np.random.default_rng(0)
    x = rng.normal(size=N)
    y = rng.random(N) < np.where(x > 0, 0.5, 0.95 + 0.5 * x)
    fit = jt.fit(jt.AuxiliaryRegression(), jt.Trial(x=x, y=y, allocation=jt.above(0)))
    projected = np.polyval(np.polyfit(x[x <= 0], y[x <= 0], 1), x[x > 0].mean())
    assert "the treated patients' risk of y at 1." in check_named(fit, "far_projection").sentence
    assert check_named(fit, "far_projection").statistic == pytest.approx(projected - 1)


def test_few_events_are_a_warning():
    x = frame()["x"]
    y = np.arange(N) % 50 == 0
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        jt.fit(jt.AuxiliaryRegression(), jt.Trial(x=x, y=y, allocation=jt.above(0)))
    fewest = min(y[x > 0].sum(), y[x <= 0].sum())
    assert any(f"count of events is {fewest}." in str(each.message) for each in caught)


@pytest.mark.parametrize("outlier", [12, -12])
def test_small_sample_foretells_the_corrected_interval(outlier):
    columns = frame()
    x = np.append(outlier, columns["x"][1:])
    weights = np.where(np.arange(N) == 0, 4, 1)
    trial = jt.Trial(x=x, y=columns["y"], sampling_weights=weights, allocation=jt.above(0))
    plain = jt.fit(jt.AuxiliaryRegression(), trial)
    corrected = jt.fit(jt.AuxiliaryRegression(), trial, variance="corrected")
    widening = np.ptp(corrected.conf_int()) / np.ptp(plain.conf_int())
    assert ("small_sample" in plain.flags) == (widening > 1.15) == (outlier < 0)


def test_a_tie_between_x_and_its_transform_goes_to_x():
    model = jt.AuxiliaryRegression(transform=lambda x: 0.1 * x + 0.7)
    for shift in np.linspace(-0.5, 0.5, 10):
        trial = trial_of(frame() | {"x": frame()["x"] + shift})
        assert model._extrapolation(trial).sentence.endswith("range of x.")


@pytest.mark.parametrize("model", [jt.Smooth(), jt.AuxiliaryRegression()])
def test_a_repeated_term_is_named_in_words(model):
    with pytest.raises(jt.EstimationError, match="level MN of site follows from north"):
        jt.fit(model, trial_of(frame(), covariates="north + C(site)"))


def test_an_outcome_that_is_a_copy_is_called_one():
    columns = frame()
    columns["y"] = 2 * columns["x"] + columns["age"]
    with pytest.raises(jt.EstimationError, match=r"follows exactly from .* age"):
        jt.fit(jt.Smooth(), trial_of(columns, covariates="age + C(site)"))


def test_an_undefined_transform_names_values_and_no_patient():
    trial = jt.Trial(x=np.arange(N) % 50, y=frame()["y"], allocation=jt.above(25))
    with pytest.raises(jt.InputError, match=r"not finite where x is 0\."):
        jt.fit(jt.AuxiliaryRegression(transform=lambda x: 1 / x), trial)


@pytest.mark.parametrize(
    ("standard", "treated", "words"),
    [
        ([0, 1, 2], [3, 4, 5], "by 100% of that arm's range of age."),
        ([0, 1, 2], [2.01] * 3, "by under 1% of"),
        ([2, 2, 2], [3, 4, 5], "the same value of age."),
    ],
)
def test_the_reach_beyond_the_standard_arm_can_be_read_aloud(standard, treated, words):
    x = np.array([*standard, *treated], float)
    trial = jt.Trial(x=x, y=np.arange(6.0), allocation=jt.above(2))
    assert words in reach(trial, x, "age").sentence


def test_patients_who_tie_for_influence_are_not_called_one():
    twice = {name: np.tile(values[: N // 2], 2) for name, values in frame().items()}
    check = check_named(jt.fit(jt.AuxiliaryRegression(), trial_of(twice)), "influential_patient")
    assert check.sentence.startswith("Leaving out any one of several patients (rows ")
    assert "those patients' records" in check.remedy


@pytest.mark.parametrize("model", [jt.Smooth(outcome="binary"), jt.LogisticRisk(), jt.AtCutoff()])
def test_the_naive_figure_for_a_binary_outcome_is_a_difference_in_risk(model):
    x = frame()["x"]
    y = frame()["y"] > 0
    words, value = model.naive(trial_of({"x": x, "y": y}))
    assert words == "the difference in the risk of y"
    assert value == pytest.approx(y[x > 0].mean() - y[x <= 0].mean())
    assert jt.AtCutoff().naive(trial_of(frame()))[0] == "the difference in mean y"


def test_smooth_names_the_column_along_which_the_effect_changes():
    trial = jt.Trial.from_frame(frame(), x="age", y="y", allocation=jt.above(0))
    fit = jt.fit(jt.Smooth(), trial)
    _, heterogeneity = fit.model.variations(fit)
    assert "the effect's slope in age (" in heterogeneity.meaning
