"""Smooth against statsmodels, algebra and simulated truths. The conformance tests do the rest."""

import jax
import numpy as np
import pytest
import statsmodels.api as sm

import jaxtrials as jt
from jaxtrials.engine.runtime.padding import padded
from tests import catalogue
from tests.catalogue import CATALOGUE

TRIAL = CATALOGUE["smooth"].trial
MODEL = CATALOGUE["smooth"].model
SURVIVAL = CATALOGUE["smooth-survival"]
KEY = jax.random.key(0)


def regression_of(fit):
    """Return the columns, the prior precisions and the dispersion that a fit used."""
    with jax.enable_x64(True):
        prepare = jax.jit(lambda trial: fit.model.prepare(trial).penalised)
        found, precision, dispersion = jax.tree.map(np.asarray, prepare(padded(fit.trial)))
    return found.columns[: len(fit.trial.y)], precision, dispersion


def test_a_measurement_is_ridge_regression_with_the_stated_allowance():
    fit = jt.fit(MODEL, TRIAL)
    Z, P, dispersion = regression_of(fit)
    A = Z.T @ Z / dispersion + np.diag(P)
    beta, q = np.linalg.solve(A, Z.T @ TRIAL.y / dispersion), np.zeros(len(P))
    q[1:3] = Z[TRIAL.treated, 1:3].mean(axis=0)
    u = np.linalg.solve(A, q)
    assert fit.effect == pytest.approx(q @ beta)
    assert fit.extrapolation_sd**2 == pytest.approx(u @ (P * u))
    assert fit.se**2 == pytest.approx(fit.sampling_se**2 + fit.extrapolation_sd**2)
    assert fit.sampling_se == pytest.approx(fit.influence["effect"].std() * catalogue.N**0.5)
    assert fit.params["observed"] == pytest.approx(TRIAL.y[TRIAL.treated].mean())
    lines = sm.OLS(TRIAL.y, Z[:, :5]).fit()
    assert dispersion == pytest.approx(np.mean(lines.resid**2), rel=1e-6)


@pytest.mark.parametrize(
    ("name", "family"),
    [("smooth-binary", sm.families.Binomial()), ("smooth-count", sm.families.Poisson())],
)
def test_the_coefficients_are_those_of_a_penalised_glm(name, family):
    trial = CATALOGUE[name].trial
    fit = jt.fit(jt.Smooth(), trial)
    Z, P, dispersion = regression_of(fit)
    glm = sm.GLM(trial.y, Z, family, exposure=trial.exposure)
    beta = fit.params["coefficients"]
    np.testing.assert_allclose(glm.score(beta) / dispersion, P * beta, atol=1e-7)
    assert (dispersion > 1.2) == (name == "smooth-count")  # Those counts are overdispersed.


def test_survival_is_a_penalised_poisson_regression_on_periods():
    trial, fit = SURVIVAL.trial, jt.fit(SURVIVAL.model, SURVIVAL.trial)
    (Z, P, _), edges = regression_of(fit), 18.5 * np.array([0, 0.25, 0.5, 1, np.inf])
    patient, period = np.nonzero(trial.y[:, None] > edges[:-1])
    time = np.minimum(trial.y[patient], edges[period + 1]) - edges[period]
    events = trial.event[patient] * (trial.y[patient] <= edges[period + 1])
    periods = np.eye(4)[period]
    terms = np.hstack([Z[patient], periods, periods * trial.treated[patient, None]])
    glm = sm.GLM(events, terms, sm.families.Poisson(), exposure=time / 18.5)
    beta = fit.params["coefficients"]
    np.testing.assert_allclose(glm.score(beta), P * beta, atol=1e-7)

    curve = fit.curve
    assert (curve.effect[-1], curve.se[-1]) == pytest.approx((fit.effect, fit.se))
    assert curve.stderr["observed"][-1] == pytest.approx(fit.stderr["observed"])
    area = np.trapezoid(np.append(0, curve.effect), np.append(0, curve.time))
    assert fit.params["rmst_difference"] == pytest.approx(area, rel=1e-3)
    assert np.all(curve.band()[1] >= curve.conf_int()[1])
    assert curve.at(-1).survival[-1] > curve.at(1).survival[-1]
    with pytest.raises(jt.InputError, match="runs from"):
        curve.at(99)
    boot = jt.bootstrap(SURVIVAL.model, trial, replicates=300, key=KEY)
    assert boot.curve.se[-1] == pytest.approx(boot.se)


def test_a_constant_effect_moves_the_estimate_and_nothing_else():
    fit, moved = (jt.fit(MODEL, TRIAL.replace(y=TRIAL.y + by * TRIAL.treated)) for by in (0, 50))
    assert (moved.effect - 50, moved.se) == pytest.approx((fit.effect, fit.se), rel=1e-5)


def test_the_interval_covers_two_peaked_levels_where_a_line_does_not():
    def covers(model, seed):
        trial = catalogue.measurement_trial(seed, n=1000).replace(auxiliary=None)
        low, high = jt.fit(model, trial).conf_int()
        return low < -1 < high

    assert np.mean([covers(jt.Smooth(), seed) for seed in range(100)]) >= 0.85
    assert np.mean([covers(jt.AuxiliaryRegression(), seed) for seed in range(100)]) < 0.3


def test_the_allowance_has_a_floor():
    large = catalogue.measurement_trial(n=1000).replace(auxiliary=None)
    fits = [jt.fit(jt.Smooth(), large.replace(weights=np.full(1000, w))) for w in (1, 10**6)]
    assert fits[1].sampling_se < fits[0].sampling_se / 100
    assert fits[1].extrapolation_sd > fits[0].extrapolation_sd / 2


@pytest.mark.parametrize("outlier", [1e9, -1e9])
@pytest.mark.parametrize("name", ["smooth", "smooth-binary"])
def test_an_extreme_x_barely_matters(name, outlier):
    model, trial = CATALOGUE[name].model, CATALOGUE[name].trial
    x = trial.x.copy()
    x[np.argmax(x * outlier)] = outlier
    plain, fit = jt.fit(model, trial), jt.fit(model, trial.replace(x=x))
    assert abs(fit.effect - plain.effect) < 0.3 * plain.se
    assert fit.se == pytest.approx(plain.se, rel=0.15)


@pytest.mark.parametrize("outcome", ["measurement", "binary"])
def test_a_heavily_tied_x_works_even_with_one_treated_value(outcome):
    rng = np.random.default_rng(0)
    x = rng.choice([0, 1, 2, 3], catalogue.N, p=[0.7, 0.05, 0.05, 0.2])
    y = 0.2 * x - (x > 2) + rng.normal(size=catalogue.N)
    trial = jt.Trial(x, y if outcome == "measurement" else y > 0, jt.above(2.5))
    truth = -1 if outcome == "measurement" else 0.345 - 0.726  # Normal tail areas.
    low, high = jt.fit(jt.Smooth(), trial).conf_int()
    assert low < truth < high < truth + 2


@pytest.mark.parametrize(
    ("name", "outcome", "reason"),
    [
        ("smooth", "measurement", "as a measurement"),
        ("smooth-binary", "binary", "two values"),
        ("smooth-count", "count", "an exposure"),
        ("smooth-survival", "survival", "an event column"),
    ],
)
def test_it_says_which_outcome_it_chose(name, outcome, reason):
    fit = jt.fit(CATALOGUE[name].model, CATALOGUE[name].trial)
    assert fit.model.outcome == outcome
    assert reason in fit.account.remarks[0]
    assert ("effect" in fit.ratios) == (outcome == "count")
    assert "two parts" in fit.summary()


def test_a_traced_binary_outcome_is_never_taken_for_a_measurement(x64):
    binary = CATALOGUE["smooth-binary"].trial

    def outcome(trial):
        chosen = []
        jax.eval_shape(lambda t: chosen.append(jt.Smooth().settled(t).outcome), trial)
        return chosen[0]

    assert outcome(binary) == "binary"
    blind = jax.jit(lambda y: jt.fit(jt.Smooth(), jt.Trial(binary.x, y, binary.allocation)).status)
    assert blind(binary.y) == jt.Status.INVALID_DATA


BINARY = catalogue.binary_trial()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jt.Smooth(bend=0), "bend is 0. Give one positive"),
        (lambda: jt.Smooth(heterogeneity=-1), "heterogeneity is -1"),
        (lambda: jt.Smooth("rate"), "Choose one of"),
        (lambda: jt.fit(MODEL, TRIAL.replace(x=np.clip(TRIAL.x // 2, -1, 2) * 2)), "3 distinct"),
        (lambda: jt.fit(MODEL, BINARY.replace(y=BINARY.y * ~BINARY.treated)), "in the new arm"),
        (lambda: jt.fit(MODEL, BINARY.replace(y=BINARY.y * BINARY.treated)), "the standard arm"),
        (lambda: jt.fit(MODEL, BINARY.replace(y=BINARY.y + 1)), "positive="),
        (lambda: jt.fit(MODEL, TRIAL.replace(y=0 * TRIAL.y + 3)), "the same for every patient"),
        (lambda: jt.fit(MODEL, SURVIVAL.trial), "need horizon="),
        (lambda: jt.fit(jt.Smooth(horizon=99), SURVIVAL.trial), "past the standard arm"),
        (lambda: jt.fit(jt.Smooth(horizon=9), TRIAL), "needs censored times"),
        (lambda: jt.fit(jt.Smooth("count"), SURVIVAL.trial), "nothing else takes it"),
        (lambda: jt.fit(MODEL, TRIAL.replace(auxiliary=2 * TRIAL.x)), "collinear"),
    ],
)
def test_what_it_cannot_fit_is_named(make, message):
    with pytest.raises(jt.JaxtrialsError, match=message):
        make()


def test_sensitivity_gives_the_scale_at_which_the_finding_is_lost():
    trial = catalogue.measurement_trial(n=1000).replace(auxiliary=None)
    found = jt.sensitivity(jt.Smooth(), trial)
    assert found.curves.keys() == {"bend", "heterogeneity"}
    lost = jt.fit(jt.Smooth(bend=found.curves["bend"].lost_at), trial)
    assert lost.conf_int()[1] == pytest.approx(0, abs=1e-5)
    assert "The finding is lost at bend" in found.summary()
