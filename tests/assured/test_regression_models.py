"""AuxiliaryRegression, PoissonRate and LogisticRisk, beyond the reference cases."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import jaxtrials as jt
from tests.catalogue import binary_trial, measurement_trial, powers_1_2, rate_trial

RATES, RISKS = rate_trial(), binary_trial()
RATE, RISK, KEY = jt.PoissonRate(), jt.LogisticRisk(), jax.random.key(0)


def test_data_with_the_papers_cholestyramine_summaries_give_its_estimate():
    rng = np.random.default_rng(0)
    x0, x1 = rng.uniform(265, 289, 75), rng.uniform(295, 340, 88)
    x1 += 316.56 - x1.mean()
    noise0 = sm.OLS(rng.normal(size=75), sm.add_constant(x0)).fit().resid
    leverage = 1 / 75 + (316.56 - x0.mean()) ** 2 / np.sum((x0 - x0.mean()) ** 2)
    w0 = -38.54 + 0.1102 * x0 + noise0 * np.sqrt(53.39 / leverage / (noise0 @ noise0 / 73))
    w1 = -34.42 + 30.91 * stats.zscore(rng.normal(size=88), ddof=1)
    x, auxiliary = np.append(x0, x1), rng.normal(280, 30, 163)
    trial = jt.Trial(x, np.append(w0, w1) + auxiliary, jt.at_or_above(290), auxiliary=auxiliary)
    fit = jt.fit(jt.AuxiliaryRegression(), trial, variance="model")
    assert (round(fit.effect, 2), round(fit.se, 2)) == (-30.76, 8.02)


def test_with_skewed_levels_the_auxiliary_recovers_what_plain_regression_misses():
    trial = measurement_trial(n=100_000)
    scaled = trial.replace(auxiliary=2 * trial.auxiliary)
    plain = jt.fit(jt.AuxiliaryRegression(0), trial)
    given, estimated = (jt.fit(jt.AuxiliaryRegression(c), scaled) for c in (0.5, None))
    assert abs(plain.effect + 1) > 10 * plain.se
    assert abs(given.effect + 1) < 3 * given.se
    assert abs(estimated.effect + 1) < 3 * estimated.se
    assert abs(estimated.params["c"] - 0.5) < 3 * estimated.stderr["c"] < 0.05


def test_c_is_unidentified_for_normal_levels_and_the_f_statistic_is_statsmodels():
    rng = np.random.default_rng(0)
    x, auxiliary, y = rng.normal(0, 2, 240) + rng.normal(size=(3, 240))
    trial, model = jt.Trial(x, y, jt.above(1), auxiliary=auxiliary), jt.AuxiliaryRegression(None)
    with pytest.warns(jt.JaxtrialsWarning, match="instruments for c are weak.*unidentified"):
        fit = jt.fit(model, trial)
    stage = sm.OLS(auxiliary[x <= 1], np.vander(x[x <= 1], 4)).fit()
    np.testing.assert_allclose(fit.statistics["identification"], stage.f_test(np.eye(4)[:2]).fvalue)
    with pytest.raises(jt.EstimationError, match="c is unidentified"):
        jt.fit(model, trial.replace(auxiliary=2 * x + 1))


@pytest.mark.parametrize(
    ("kind", "trial", "family"),
    [
        (jt.AuxiliaryRegression, RATES.replace(exposure=None), sm.families.Gaussian()),
        (jt.PoissonRate, RATES, sm.families.Poisson()),
        (jt.LogisticRisk, RISKS.replace(covariates=RATES.exposure), sm.families.Binomial()),
    ],
)
def test_a_basis_and_covariates_give_statsmodels_coefficients(kind, trial, family):
    fit, standard = jt.fit(kind(transform=powers_1_2), trial), ~trial.treated
    columns = np.column_stack([np.vander(trial.x, 3, increasing=True), trial.covariates])
    exposure = None if trial.exposure is None else trial.exposure[standard]
    peer = sm.GLM(trial.y[standard], columns[standard], family, exposure=exposure)
    peer = peer.fit(cov_type="HC0", tol=1e-13)
    for ours, theirs in ((fit.params, peer.params), (fit.stderr, peer.bse)):
        np.testing.assert_allclose(
            np.hstack([ours[k] for k in ("a", "b", "gamma")]), theirs, rtol=1e-7
        )


def test_risk_ratio_and_number_needed_to_treat():
    fit, treated = jt.fit(RISK, RISKS), RISKS.treated
    peer = sm.Logit(RISKS.y[~treated], sm.add_constant(RISKS.x[~treated])).fit(disp=0)
    observed, expected = (
        RISKS.y[treated].mean(),
        peer.predict(sm.add_constant(RISKS.x[treated])).mean(),
    )
    np.testing.assert_allclose(fit.params["risk_ratio"], observed / expected)
    np.testing.assert_allclose(fit.params["nnt"], 1 / (observed - expected))
    np.testing.assert_allclose(fit.stderr["nnt"], fit.se / fit.effect**2)
    np.testing.assert_allclose(fit.conf_int(0.2, name="nnt"), 1 / np.array(fit.conf_int(0.2))[::-1])
    low, high = fit.conf_int(1 - 1e-9, name="expected")
    assert 0 < low < expected < high < 1
    assert fit.conf_int(1 - 1e-9, name="nnt") == (-np.inf, np.inf)
    np.testing.assert_allclose(jt.fit(RISK, RISKS, variance="model").se, fit.se, rtol=0.1)


def test_no_treated_events_give_a_ratio_of_zero_with_a_one_sided_limit():
    boot = jt.bootstrap(RATE, RATES.replace(y=RATES.y * ~RATES.treated), replicates=50, key=KEY)
    fit, (low, high) = boot.fit, boot.fit.conf_int()
    exact = stats.chi2.ppf(0.975, 2) / 2 / fit.params["expected"]  # Were the projection known.
    assert fit.effect == low == 0
    assert exact < high < 2 * exact
    assert np.isnan([fit.se, *fit.conf_int(name="observed")]).all()
    assert 0 < fit.p_value < 1e-6
    assert boot.conf_int() == boot.conf_int(method="bca") == (low, high)
    assert "one-sided" in boot.summary()
    assert boot.to_dict()["se"] is None
    with pytest.warns(jt.JaxtrialsWarning, match="No treated patient had the event"):
        risk = jt.fit(RISK, RISKS.replace(y=RISKS.y * ~RISKS.treated))
    assert (
        0 == risk.conf_int(name="risk_ratio")[0] < 0.03 < risk.conf_int(name="risk_ratio")[1] < 0.3
    )


def test_zero_exposure_without_events_changes_nothing():
    idle = np.arange(240) < 12
    with_idle = RATES.replace(y=RATES.y * ~idle, exposure=RATES.exposure * ~idle)
    fits = [jt.fit(RATE, trial, variance="model") for trial in (with_idle, RATES.subset(~idle))]
    np.testing.assert_allclose(fits[0].cov, fits[1].cov, rtol=1e-9, atol=1e-11)


def changed(values, value):
    return np.where(np.arange(len(values)) == 7, value, values)


SEPARATED = jt.Trial(
    [0, 0, 0, 0, 1, 1, 1, 1, 2, 2, 2, 2], [0, 1, 0, 1, 1, 1, 1, 1, 0, 1, 0, 1], jt.above(1)
)


@pytest.mark.parametrize(
    ("model", "trial", "error", "message"),
    [
        (RATE, RATES.replace(y=changed(RATES.y, -1)), jt.InputError, "y is negative in row 7"),
        (RATE, RATES.replace(y=changed(RATES.y, 1.5)), jt.InputError, "fractional in row 7"),
        (
            RATE,
            RATES.replace(y=changed(RATES.y, 1), exposure=changed(RATES.exposure, 0)),
            jt.InputError,
            "events in zero exposure in row 7",
        ),
        (RATE, RATES.replace(y=RATES.y * RATES.treated), jt.EstimationError, "no events"),
        (RATE, RATES.replace(covariates=3 * RATES.x + 1), jt.EstimationError, "collinear.*ate 1"),
        (RATE, RATES.replace(covariates=RATES.treated + 0.1), jt.EstimationError, "constant"),
        (RATE, RATES.replace(covariates=RATES.y == 0), jt.EstimationError, "separation"),
        (RISK, RISKS.replace(y=changed(RISKS.y, 2)), jt.InputError, "not 0 or 1 in row 7"),
        (RISK, RISKS.replace(y=RISKS.y * RISKS.treated), jt.EstimationError, "no events"),
        (RISK, RISKS.replace(y=np.maximum(RISKS.y, ~RISKS.treated)), jt.EstimationError, "separ"),
        (RISK, RISKS.replace(y=RISKS.x > -0.3), jt.EstimationError, "separation"),
        (RISK, SEPARATED, jt.EstimationError, "separation"),
        (jt.LogisticRisk(transform=jnp.log), RISKS, jt.InputError, "transform of x is not finite"),
        (jt.AuxiliaryRegression(0.5), RISKS, jt.InputError, "the trial has none"),
        (RISK, SEPARATED.replace(covariates=np.eye(12)[:, :6]), jt.InputError, "fewer terms"),
    ],
)
def test_bad_input(model, trial, error, message):
    with pytest.raises(error, match=message):
        jt.fit(model, trial)
