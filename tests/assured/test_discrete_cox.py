import itertools

import jax
import numpy as np
import pytest
from scipy.optimize import brentq, minimize
from scipy.special import expit, logsumexp, softmax
from scipy.stats import binom
from statsmodels.duration.survfunc import SurvfuncRight

import jaxtrials as jt
from jaxtrials.assured.discrete_cox.projection import patient_outcomes
from tests.catalogue import KNOTTED, knot_at_10, survival_trial

TRIAL, KEY = survival_trial(), jax.random.key(0)
pytestmark = pytest.mark.filterwarnings("ignore:The .* survival at the horizon")


def with_treated(time, event, x, weights=None):
    """Add four treated patients to a standard arm."""
    weights = np.ones(len(x)) if weights is None else weights
    return jt.Trial(
        [*x, 9, 9, 9, 9],
        [*time, 0.2, 1, 9, 9],
        jt.above(8),
        event=[*event, 1, 1, 0, 0],
        weights=[*weights, 1, 1, 1, 1],
    )


def plain(trial, horizon=1):
    return jt.fit(jt.DiscreteCox(horizon), trial, variance="model")


SIX = [1, 1, 1, 2, 2, 3], [1, 1, 1, 1, 0, 1], [1, 1, 0, 1, 0, 0]


@pytest.mark.parametrize(
    ("k", "beta", "se"), [(100, 0.810096883, 0.129029497), (2000, 0.81088855, 0.0288667316)]
)
def test_ties_far_beyond_rs_reach(k, beta, se):
    fit = plain(with_treated([1] * 4, [1, 0, 1, 0], [1, 1, 0, 0], k * np.array([3, 2, 2, 3])))
    np.testing.assert_allclose([fit.params["beta"], fit.stderr["beta"]], [[beta], [se]], rtol=1e-7)


def test_the_estimate_is_the_exact_one_and_survival_is_zero_once_all_have_failed():
    fit = plain(with_treated(*SIX), horizon=3)
    np.testing.assert_allclose(fit.params["beta"], [1.759071], rtol=1e-6)
    assert fit.params["counterfactual"] == 0
    assert np.isnan(fit.stderr["counterfactual"])  # Never an interval of no width.
    assert np.isfinite(fit.cov).all()


def test_times_that_differ_by_rounding_are_tied():
    def beta(first):
        return plain(with_treated([first, 0.3, 0.3, 2, 2, 3], *SIX[1:])).params["beta"]

    assert beta(0.1 + 0.2) == beta(0.3)
    assert abs(beta(0.3001) - beta(0.3)) > 0.1


def test_the_fast_route_hands_over_where_it_would_lose_digits():
    x, event = [-40, -1, 0, 0.5, 1, 2, 3, 1.5], [1, 1, 0, 1, 0, 0, 0, 1]
    subsets = np.array([sum(chosen) for chosen in itertools.combinations(x, 4)])
    expected = brentq(lambda b: np.exp(b * subsets - logsumexp(b * subsets)) @ subsets + 39, -5, 0)
    np.testing.assert_allclose(plain(with_treated([1] * 8, event, x)).params["beta"], [expected])


@pytest.mark.parametrize("k", [5, 150])
def test_large_ties_among_many_need_only_a_short_series(k):
    fit = plain(with_treated([1] * 4, [1, 0, 1, 0], [1, 1, 0, 0], k * np.array([4, 396, 2, 598])))
    exposed = np.arange(6 * k + 1)
    ways = binom.logpmf(exposed, 400 * k, 0.5) + binom.logpmf(6 * k - exposed, 600 * k, 0.5)
    beta = brentq(lambda b: softmax(ways + b * exposed) @ exposed - 4 * k, 0, 3, xtol=1e-14)
    information = softmax(ways + beta * exposed) @ (exposed - 4 * k) ** 2
    found = fit.params["beta"], fit.stderr["beta"] ** -2
    np.testing.assert_allclose(found, [[beta], [information]], rtol=1e-9)
    sizes = fit.live().sized.sizes
    assert sizes.ties < 6 * k
    assert not sizes.sure


def test_a_tie_of_millions_gives_the_odds_ratio_of_its_table():
    weights = 10**7 * np.array([3, 2, 2, 3])
    fit = plain(with_treated([1] * 4, [1, 0, 1, 0], [1, 1, 0, 0], weights))
    np.testing.assert_allclose(fit.params["beta"], [np.log(9 / 4)], rtol=1e-7)


@pytest.mark.filterwarnings("ignore:The standard error rests")
def test_covariates_and_a_time_basis_maximise_the_enumerated_likelihood():
    rng = np.random.default_rng(2)
    x, age, time = rng.normal(size=24), rng.normal(size=24), rng.integers(1, 19, 24) * 1.25
    frame = {"x": x, "t": time, "event": rng.random(24) < 0.8, "age": np.exp(age)}
    trial = jt.Trial.from_frame(
        frame, x="x", y="t", event="event", allocation=jt.above(0.9), covariates="log(age)"
    )

    def negative_log_likelihood(b):
        total = 0
        for t in np.unique(time[~trial.treated & (trial.event == 1)]):
            predictor = (b[0] + b[1] * max(0, t - 10)) * x + b[2] * age
            at_risk = ~trial.treated & (time >= t)
            failing = predictor[at_risk & (time == t) & (trial.event == 1)]
            subsets = itertools.combinations(predictor[at_risk], len(failing))
            total += logsumexp([sum(chosen) for chosen in subsets]) - failing.sum()
        return total

    fit = jt.fit(jt.DiscreteCox(12, time_basis=knot_at_10), trial)
    best = minimize(negative_log_likelihood, np.zeros(3), jac="3-point", tol=1e-9).x
    np.testing.assert_allclose([*fit.params["beta"], *fit.params["gamma"]], best, rtol=1e-5)
    assert "few_at_risk" in [check.name for check in fit.account.checks if check.flagged]
    curves = [
        fit.curve.at(x[i], covariates={"age": frame["age"][i]}) for i in np.flatnonzero(x > 0.9)
    ]
    projected = np.mean([curve.survival[-1] for curve in curves])
    np.testing.assert_allclose(projected, fit.params["counterfactual"])


class Paper:
    """Eq 20-29 written out as printed, with their derivatives by hand."""

    def __init__(self, fit):
        trial, self.beta = fit.trial, fit.params["beta"]
        self.v = fit.cov[1:3, 1:3]
        x, time, event = (values[~trial.treated] for values in (trial.x, trial.y, trial.event))
        self.times = np.unique(time[(event == 1) & (time <= 18)])
        self.basis = np.column_stack([np.ones_like(self.times), np.maximum(0, self.times - 10)])
        rows = []
        for t, slope in zip(self.times, self.basis @ self.beta, strict=True):
            at_risk, d = x[time >= t], event[time == t].sum()
            alpha = brentq(
                lambda a, s, r, d: expit(a + s * r).sum() - d, -20, 20, (slope, at_risk, d)
            )
            w = expit(alpha + slope * at_risk) * expit(-alpha - slope * at_risk)
            rows.append((alpha, w.sum(), w @ at_risk / w.sum()))
        self.alpha, self.w, self.mean_x = np.array(rows).T

    def hazards(self, x):
        return expit(self.alpha + self.basis @ self.beta * x)

    def eq_25(self, xs):
        def one(x, p):
            return -np.prod(1 - p) * np.append(p, p @ self.basis * x)

        return np.mean([one(x, self.hazards(x)) for x in xs], axis=0)

    def eq_27(self):
        means = (self.mean_x[:, None] * self.basis).T
        top = np.diag(1 / self.w) + means.T @ self.v @ means
        return np.block([[top, -means.T @ self.v], [-self.v @ means, self.v]])

    def eq_28(self, x):
        p = self.hazards(x)
        r = p * (x - self.mean_x) @ self.basis
        return np.prod(1 - p) ** 2 * (np.sum(p**2 / self.w) + r @ self.v @ r)


@pytest.fixture(scope="module")
def fit():
    return jt.fit(KNOTTED, TRIAL, variance="model")


def test_the_autodiff_gradient_is_eq_25(fit, x64):
    paper, model = Paper(fit), KNOTTED.sized(TRIAL, resampling=True)

    @jax.jit
    def gradient(trial, root):
        data, weights = model.prepare(trial), trial.weights
        counts = data.cox.counts(weights)

        def at_horizon(alphas, root):
            columns, shares = data.treated(weights)
            each = patient_outcomes(
                data, root, alphas, counts, columns=columns, horizon=model.horizon
            )
            return each.survival @ shares

        return jax.grad(at_horizon, (0, 1))(data.alphas(root, counts), root), data

    weighted = TRIAL.replace(weights=np.ones(240))
    (in_alphas, in_root), data = jax.device_get(gradient(weighted, fit.live().root["coefficients"]))
    expected = paper.eq_25(TRIAL.x[TRIAL.treated] * 1.0)
    np.testing.assert_allclose(in_alphas[: len(paper.times)], expected[:-2], rtol=1e-8)
    # The library's x is centred and scaled, so its slopes are in those units.
    centred = expected[-2:] - data.centre * (expected[:-2] @ paper.basis)
    np.testing.assert_allclose(in_root * data.scale * data.basis_scale, centred, rtol=1e-8)


def test_the_model_variance_is_eq_24_plus_greenwood(fit):
    paper, treated = Paper(fit), TRIAL.treated
    slopes, curve = paper.eq_25(TRIAL.x[treated]), fit.curve
    peer = SurvfuncRight(TRIAL.y[treated], TRIAL.event[treated])
    shown = peer.surv_times <= 18
    places = np.searchsorted(curve.time, peer.surv_times[shown])
    np.testing.assert_allclose(curve.observed[places], peer.surv_prob[shown])
    np.testing.assert_allclose(curve.stderr["observed"][places], peer.surv_prob_se[shown])
    variance = slopes @ paper.eq_27() @ slopes + peer.surv_prob_se[shown][-1] ** 2
    np.testing.assert_allclose([fit.se, curve.se[-1]], variance**0.5, rtol=1e-8)
    np.testing.assert_allclose(curve.effect[-1], fit.effect)
    area = np.append(0, curve.effect[:-1]) @ np.diff(curve.time, prepend=0)
    np.testing.assert_allclose(fit.params["rmst_difference"], area)
    hazards = curve.reference_hazard[np.isin(curve.time, paper.times)]
    np.testing.assert_allclose(hazards, paper.hazards(0), rtol=1e-8)


def test_one_patient_gives_eq_28(fit):
    paper, one = Paper(fit), fit.curve.at(1.5)
    np.testing.assert_allclose(one.survival[-1], np.prod(1 - paper.hazards(1.5)), rtol=1e-8)
    np.testing.assert_allclose(one.se[-1] ** 2, paper.eq_28(1.5), rtol=1e-8)
    alike = TRIAL.replace(x=np.where(TRIAL.treated, 1.5, TRIAL.x))
    error = jt.fit(KNOTTED, alike, variance="model").stderr["counterfactual"]
    np.testing.assert_allclose(error**2, paper.eq_28(1.5), rtol=1e-8)


def test_a_covariate_without_any_effect_gives_greenwood():
    standard = ~TRIAL.treated
    time, event = TRIAL.y[standard][:100], TRIAL.event[standard][:100]
    twins = np.tile(time, 2), np.tile(event, 2)  # Each patient at x = -1 and at x = +1.
    trial = with_treated(*twins, np.repeat([-1, 1], 100))
    trial = trial.replace(y=np.where(trial.y == 9, 9 + 11 * trial.treated, trial.y))
    one, peer = jt.fit(KNOTTED, trial, variance="model").curve.at(0), SurvfuncRight(*twins)
    last = np.flatnonzero(peer.surv_times <= 18)[-1]
    np.testing.assert_allclose(one.survival[-1], peer.surv_prob[last])
    np.testing.assert_allclose(one.se[-1], peer.surv_prob_se[last])


def test_the_sandwich_and_the_bootstrap_of_the_curve():
    boot = jt.bootstrap(KNOTTED, TRIAL, replicates=300, key=KEY)
    fit, curve = boot.fit, boot.fit.curve
    for name in ("observed", "counterfactual", "effect"):
        np.testing.assert_allclose(curve.stderr[name][-1], fit.stderr[name], rtol=1e-8)
    np.testing.assert_allclose(boot.curve.se[-1], boot.se)
    np.testing.assert_allclose(boot.curve.se[5:], curve.se[5:], rtol=0.3)
    for result in (curve, boot.curve):
        (low, high), (band_low, band_high) = result.conf_int(), result.band()
        assert np.all((band_low < low) & (high < band_high))
        for name in ("observed", "counterfactual"):
            low, high = result.conf_int(0.999, name=name)
            assert np.all((low >= 0) & (low < getattr(result, name)) & (high <= 1))
    stored = jt.from_json(boot.to_json())
    assert stored.curve.summary() == boot.curve.summary()
    np.testing.assert_array_equal(stored.fit.curve.band(0.9), curve.band(0.9))


def test_influence_is_close_to_the_effect_of_one_more_or_one_fewer_patient():
    twice = np.full(240, 2.0)
    influence = jt.fit(KNOTTED, TRIAL.replace(weights=twice)).influence["effect"]
    for row in np.argsort(-np.abs(influence))[[5, 20, 60]]:
        step = np.arange(240) == row
        up, down = (
            jt.fit(KNOTTED, TRIAL.replace(weights=twice + s * step)).effect for s in (1, -1)
        )
        np.testing.assert_allclose(influence[row], (up - down) / 2, rtol=0.05)


def test_with_traced_times_a_bound_that_is_too_small_is_a_status(x64):
    model = jt.DiscreteCox(18, time_basis=knot_at_10, event_times=32, max_ties=12)
    run = jax.jit(lambda time: jt.fit(model, TRIAL.replace(y=time)))
    np.testing.assert_allclose(run(TRIAL.y).cov, jt.fit(KNOTTED, TRIAL).cov, rtol=1e-7, atol=1e-15)
    for time in (np.ceil(TRIAL.y / 10) * 10, TRIAL.y + np.linspace(0, 0.5, 240)):
        assert run(time).status == jt.Status.BOUND_TOO_SMALL
        assert np.isnan(run(time).effect)
    with pytest.raises(jt.InputError, match="failed fit"):
        _ = run(time).curve


@pytest.mark.parametrize(
    ("trial", "error", "message"),
    [
        (with_treated(*SIX[:2], [1] * 6), jt.EstimationError, "constant"),
        (with_treated(SIX[0], [0] * 6, SIX[2]), jt.EstimationError, "no events"),
        (with_treated(range(1, 7), [1] * 6, range(6)), jt.EstimationError, "monotone"),
        (with_treated(*SIX[:2], [1, 1, 1, 1, 0, 0]), jt.EstimationError, "monotone"),
        (with_treated([-1, *SIX[0][1:]], *SIX[1:]), jt.InputError, "y is negative in row 0"),
        (with_treated([0.5] * 6, *SIX[1:]), jt.InputError, "past the standard arm's follow-up"),
        (with_treated(*SIX, [1.5] * 6), jt.InputError, "whole numbers"),
        (with_treated(*SIX).replace(event=None), jt.InputError, "needs event="),
    ],
)
def test_bad_input(trial, error, message):
    with pytest.raises(error, match=message):
        plain(trial)
