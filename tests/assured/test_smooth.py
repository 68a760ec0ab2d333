"""Smooth against statsmodels, algebra and simulated truths. The conformance tests do the rest."""

import warnings

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import expit, ndtr

import jaxtrials as jt
from benchmarks import shapes
from jaxtrials.engine.compiled import Compiled, PerRow
from jaxtrials.engine.fit import quiet_fit
from tests import catalogue
from tests.assured import smooth_by_hand
from tests.catalogue import CATALOGUE

TRIAL = CATALOGUE["smooth"].trial
MODEL = CATALOGUE["smooth"].model
SURVIVAL = CATALOGUE["smooth-survival"]
BINARY = catalogue.binary_trial()
KEY = jax.random.key(0)


@Compiled
def _regression(model, trial):
    found = model.prepare(trial).regressions["coefficients"]
    return PerRow(found.columns), found.precision, found.dispersion


def regression_of(fit):
    """Return the columns, the prior precisions and the dispersion that a fit used."""
    return _regression(fit.model, fit.trial)


def test_a_measurement_is_ridge_regression_with_the_stated_allowance():
    fit = jt.fit(MODEL, TRIAL)
    Z, P, dispersion = regression_of(fit)
    A = Z.T @ Z / dispersion + np.diag(P)
    beta, q = np.linalg.solve(A, Z.T @ TRIAL.y / dispersion), np.eye(len(P))[1]
    u = np.linalg.solve(A, q)
    assert fit.effect == pytest.approx(q @ beta)
    assert fit.extrapolation_sd**2 == pytest.approx(u @ (P * u))
    assert fit.se**2 == pytest.approx(fit.sampling_se**2 + fit.extrapolation_sd**2)
    assert fit.sampling_se == pytest.approx(fit.influence["effect"].std() * catalogue.N**0.5)
    assert fit.params["observed"] == pytest.approx(TRIAL.y[TRIAL.treated].mean())
    lines = sm.OLS(TRIAL.y, np.column_stack([Z[:, :2], TRIAL.x, TRIAL.auxiliary])).fit()
    assert dispersion == pytest.approx(np.mean(lines.resid**2), rel=1e-6)
    unit = np.std(TRIAL.y - lines.params[1] * TRIAL.treated)
    np.testing.assert_allclose(P[[2, 3, 8, 17]] ** -0.5, unit * np.repeat([0.1, 0.3], 2), rtol=1e-6)


@pytest.mark.parametrize(("link", "tolerance"), [("logit", 1e-5), ("identity", 0.02)])
def test_the_manual_is_enough_to_reproduce_it(link, tolerance):
    """The package takes the shape of x's density from a grid, and so differs a little."""
    trial = BINARY if link == "logit" else TRIAL.replace(auxiliary=None)
    fit = jt.fit(jt.Smooth(), trial)
    found = smooth_by_hand.smooth(
        trial.x - trial.allocation.cutoff, trial.y, 1.0 * trial.treated, link
    )
    figures = fit.effect, fit.sampling_se, fit.extrapolation_sd
    np.testing.assert_allclose(figures, found, atol=tolerance * fit.se)


def test_the_priors_that_it_chose_give_the_same_fit_as_fixed_ones():
    fit = jt.fit(jt.Smooth(), TRIAL)
    fixed = jt.fit(jt.Smooth(**{n: fit.statistics[n] for n in ("bend", "heterogeneity")}), TRIAL)
    assert (fixed.effect, fixed.se) == pytest.approx((fit.effect, fit.se))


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
    (Z, P, _), edges = regression_of(fit), 18.5 * np.array([0, 0.25, 0.5, 1])
    patient, period = np.nonzero(trial.y[:, None] > edges[:-1])
    time = np.minimum(trial.y[patient], edges[period + 1]) - edges[period]
    events = trial.event[patient] * (trial.y[patient] <= edges[period + 1])
    terms = np.hstack([Z[patient], np.eye(3)[period, 1:]])
    glm = sm.GLM(events, terms, sm.families.Poisson(), exposure=time / 18.5)
    beta = fit.params["coefficients"]
    np.testing.assert_allclose(glm.score(beta), P * beta, atol=1e-7)

    curve = fit.curve
    assert (curve.effect[-1], curve.se[-1]) == pytest.approx((fit.effect, fit.se))
    assert curve.stderr["observed"][-1] == pytest.approx(fit.stderr["observed"])
    months = np.searchsorted(curve.time, np.arange(1, 19) - 1e-9)  # The curves step at these.
    area = curve.effect[months] @ np.append(np.ones(17), 0.5)
    assert fit.params["rmst_difference"] == pytest.approx(area, rel=3e-3)
    seen = sm.SurvfuncRight(trial.y[trial.treated], trial.event[trial.treated])
    steps = np.searchsorted(seen.surv_times, curve.time, side="right")
    np.testing.assert_allclose(curve.observed, np.append(1, seen.surv_prob)[steps])
    assert fit.stderr["observed"] == pytest.approx(seen.surv_prob_se[steps[-1] - 1])
    assert np.all(curve.band()[1] >= curve.conf_int()[1])
    assert curve.at(-1).survival[-1] > curve.at(1).survival[-1]
    with pytest.raises(jt.InputError, match="runs from"):
        curve.at(99)
    boot = jt.bootstrap(SURVIVAL.model, trial, replicates=300, key=KEY)
    assert boot.curve.se[-1] == pytest.approx(boot.se)


def test_follow_up_after_the_horizon_changes_nothing():
    trial, later = SURVIVAL.trial, SURVIVAL.trial.y > 18.5
    other = trial.replace(
        y=np.where(later, 40 + trial.x, trial.y), event=later | (trial.event == 1)
    )
    fit, changed = (jt.fit(SURVIVAL.model, each) for each in (trial, other))
    np.testing.assert_allclose(changed.estimates, fit.estimates, rtol=1e-9)
    np.testing.assert_allclose(changed.cov, fit.cov, rtol=1e-7, atol=1e-14)


def test_survival_recovers_a_known_gain_and_hazard_ratio_with_coarse_times():
    rng = np.random.default_rng(0)
    x, treated = rng.normal(size=(2, 20_000))
    treated, hazard = (treated > 0) & (x > -3), 0.1 * np.exp(0.5 * x)
    time = np.ceil(rng.exponential(1 / (hazard * 0.5**treated)))
    rule, fields = jt.between(-3, 9), {"event": time <= 12, "treated": treated}
    trial = jt.Trial(x, np.minimum(time, 12), rule, **fields)
    fit, by_model = (jt.fit(jt.Smooth(horizon=8), trial, variance=v) for v in ("sandwich", "model"))
    gain = np.mean((np.exp(-4 * hazard) - np.exp(-8 * hazard))[treated])
    assert abs(fit.effect - gain) < 2.5 * fit.se < 0.025
    assert fit.params["hazard_ratio"] == pytest.approx(0.5, abs=0.04)
    assert by_model.se == pytest.approx(fit.se, rel=0.1)


@pytest.mark.filterwarnings("ignore::jaxtrials.JaxtrialsWarning")
@pytest.mark.parametrize(
    "cell",
    [
        ("measurement", "normal", "floor", 2000, "no effect"),
        ("measurement", "log-normal", "straight in rank", 2000, "an effect"),
        ("binary", "two peaks", "straight in x", 2000, "no effect"),
        ("count", "five values", "steep", 2000, "an effect"),
        ("survival", "tied at zero", "ceiling", 2000, "no effect"),
    ],
    ids=lambda cell: "-".join(cell[:3]),
)
def test_the_interval_covers_ordinary_shapes(cell):
    assert shapes.coverage(cell, 40) >= 0.9


def rare_events(seed):
    x, draw = np.random.default_rng(seed).normal(size=(2, 1000))
    treated, odds = x > 0.5, x - 4
    truth = np.mean((expit(odds - 0.7) - expit(odds))[treated])
    return jt.Trial(x, ndtr(draw) < expit(odds - 0.7 * treated), jt.above(0.5)), truth


def test_with_few_events_the_interval_holds_and_the_fit_says_that_they_are_few():
    fits = [(jt.fit(jt.Smooth(), trial), truth) for trial, truth in map(rare_events, range(100))]
    assert np.mean([fit.conf_int()[0] < truth < fit.conf_int()[1] for fit, truth in fits]) >= 0.93
    for fit, _ in fits[:10]:
        fewest = min(fit.trial.y @ arm for arm in (fit.trial.treated, ~fit.trial.treated))
        assert ("few_events_in_arm" in fit.headline()["flags"]) == (fewest < 10)
        low, high = fit.conf_int(1 - fit.p_value)
        assert min(abs(low), abs(high)) < 1e-5 * (high - low)


@pytest.mark.filterwarnings("ignore::jaxtrials.JaxtrialsWarning")
@pytest.mark.parametrize("name", ["logistic-risk", "poisson-rate", "discrete-cox"])
def test_every_model_says_when_events_are_few(name):
    model, trial = CATALOGUE[name].model, CATALOGUE[name].trial
    assert "few_events_in_arm" not in jt.fit(model, trial).headline()["flags"]
    field = "y" if trial.event is None else "event"
    events = getattr(trial, field)
    fewer = np.where(trial.treated & (np.cumsum(events * trial.treated) > 5), 0, events)
    assert "few_events_in_arm" in jt.fit(model, trial.replace(**{field: fewer})).headline()["flags"]


def crossing_over(seed, anyway):
    rng = np.random.default_rng(seed)
    x, keen = rng.normal(size=catalogue.N), rng.random(catalogue.N)
    took = (keen < anyway(x)) | ((x > 0) & (keen < 0.9))
    return jt.Trial(x, x - 3 * took + rng.normal(size=catalogue.N), jt.above(0), received=took)


def test_uptake_is_the_effect_on_what_was_received_with_its_allowance():
    trial = crossing_over(0, lambda x: expit(2 * x - 1))
    with warnings.catch_warnings(action="ignore", category=jt.JaxtrialsWarning):  # It is weak.
        fit = jt.fit(jt.Smooth(), trial)
    alone = jt.fit(jt.Smooth(), jt.Trial(trial.x, trial.received, trial.allocation))
    uptake = fit.estimate("uptake")
    assert uptake[:3] == pytest.approx((alone.effect, alone.se, alone.extrapolation_sd))


def test_where_no_standard_patient_crosses_the_uptake_is_the_share_who_took_it():
    fit = jt.fit(jt.Smooth(), trial := crossing_over(0, np.zeros_like))
    share = trial.received[trial.treated].mean()
    assert fit.params["uptake"] == pytest.approx(share, abs=0.01)
    assert fit.stderr["uptake"] == pytest.approx((share * (1 - share) / fit.n_new) ** 0.5, rel=0.2)


@pytest.mark.parametrize("arm", ["standard", "new"])
def test_a_curve_that_misses_the_patients_of_either_arm_is_a_doubt(arm):
    x, noise = np.random.default_rng(0).normal(size=(2, 2000))
    assert (
        "curve_fit"
        not in jt.fit(jt.Smooth(), jt.Trial(x, x + noise, jt.above(0))).headline()["flags"]
    )
    bump = abs(x - {"standard": -0.55, "new": 0.55}[arm]) < 0.12
    (doubt,) = jt.diagnose(jt.Smooth(), jt.Trial(x, x + noise + bump, jt.above(0))).doubts[:1]
    assert (doubt.name, f"the {arm} arm" in doubt.sentence) == ("curve_fit", True)


def test_an_effect_that_grows_from_the_cutoff_is_not_taken_for_a_bend():
    rng, covered = np.random.default_rng(0), []
    for _ in range(20):
        level = rng.normal(0, 2, 4000)
        x, y = level + rng.normal(size=(2, 4000))
        effects = -np.maximum(level, 0) / 2 * (x > 1)
        low, high = quiet_fit(jt.Smooth(), jt.Trial(x, y + effects, jt.above(1))).conf_int()
        covered.append(low < effects[x > 1].mean() < high)
    assert np.mean(covered) >= 0.8


def test_the_gradient_in_a_risk_score_is_the_slope_over_a_wide_step(x64):
    rng = np.random.default_rng(0)
    x, marker = rng.normal(size=(2, 2000))
    y = rng.random(2000) < expit(x + marker - (x > 0.5))

    @jax.jit
    @jax.value_and_grad
    def effect(weight):
        trial = jt.Trial(x + weight * marker, y, jt.above(0.5), treated=x > 0.5, hold_arms=True)
        return jt.fit(jt.Smooth("binary"), trial).effect

    wide = float(effect(0.5)[0] - effect(0.3)[0]) / 0.2
    assert float(effect(0.4)[1]) == pytest.approx(wide, rel=0.15)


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


@pytest.mark.filterwarnings("ignore:A row stands for")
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
        (lambda: jt.fit(jt.Smooth(horizon=0.5), SURVIVAL.trial), "before the standard arm's first"),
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
