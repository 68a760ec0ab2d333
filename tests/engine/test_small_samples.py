"""The corrected sandwich, against Bell and McCaffrey's formulas written out in full."""

import jax
import numpy as np
import pytest
from scipy import optimize, special, stats

import jaxtrials as jt
from tests.catalogue import CATALOGUE

LINEAR = jt.rct.LinearRegression()


def bell_mccaffrey(X, y, cluster):
    """Return the standard error and the degrees of freedom of the first coefficient."""
    pull, residual_maker = np.linalg.pinv(X)[0], np.eye(len(y)) - X @ np.linalg.pinv(X)
    columns = []
    for rows in (cluster == label for label in np.unique(cluster)):
        sizes, directions = np.linalg.eigh(residual_maker[np.ix_(rows, rows)])
        root = directions * np.where(sizes > 1e-9, abs(sizes), np.inf) ** -0.5 @ directions.T
        columns.append(residual_maker[:, rows] @ root @ pull[rows])
    G = np.column_stack(columns)
    sizes = np.linalg.eigvalsh(G.T @ G)
    return np.linalg.norm(y @ G), sizes.sum() ** 2 / (sizes**2).sum()


@pytest.mark.parametrize("is_clustered", [False, True])
def test_least_squares_has_bell_and_mccaffreys_error_and_degrees_of_freedom(is_clustered):
    rng = np.random.default_rng(0)
    cluster = np.sort(rng.integers(0, 12, 60))
    x, y, treated = rng.exponential(size=60), rng.normal(size=60), cluster < 3
    trial = jt.Trial(x, y, treated=treated, cluster=cluster if is_clustered else None)
    fit = jt.fit(LINEAR, trial, variance="corrected")
    X = np.column_stack([treated, np.ones(60), x])
    se, df = bell_mccaffrey(X, y, cluster if is_clustered else np.arange(60))
    assert (fit.se, fit.df) == pytest.approx((se, df))
    assert fit.p_value == pytest.approx(2 * stats.t.sf(abs(fit.effect) / se, df))
    if not is_clustered:
        counts = np.arange(60) % 3
        weighted = jt.fit(LINEAR, trial.replace(weights=counts), variance="corrected")
        repeated = bell_mccaffrey(X.repeat(counts, 0), y.repeat(counts), np.arange(60))
        assert (weighted.se, weighted.df) == pytest.approx(repeated)


def test_two_treated_wards_of_twenty_are_warned_of_and_are_not_significant(x64):
    y = np.add.outer([1, 1.2, *np.linspace(-1.7, 1.7, 18)], np.linspace(-1, 1, 5)).ravel()
    ward = np.arange(100) // 5
    trial = jt.Trial(y=y, treated=ward < 2, cluster=ward)
    with pytest.warns(jt.JaxtrialsWarning, match='variance="corrected"'):
        assert jt.fit(LINEAR, trial).p_value < 0.001

    def figures(trial):
        fit = jt.fit(LINEAR, trial, variance="corrected")
        return fit.p_value, *fit.conf_int()

    p_value, low, high = figures(trial)
    assert p_value > 0.05
    assert low < -0.53 < 2.73 < high  # The pooled t test on ward means, which assumes more.
    np.testing.assert_allclose(jax.jit(figures)(trial), (p_value, low, high), rtol=1e-8)


def test_a_coefficient_that_rests_on_one_patient_shows_its_variance():
    x, rng = np.linspace(-2, 1, 90), np.random.default_rng(0)
    marker, model = (x > 0) | (np.arange(90) == 30), jt.AuxiliaryRegression()
    trials = [jt.Trial(x, rng.normal(size=90), jt.above(0), covariates=marker) for _ in range(200)]
    with pytest.warns(jt.JaxtrialsWarning, match="too narrow"):
        assert jt.fit(model, trials[0]).se < 0.4
    fits = [jt.fit(model, trial, variance="corrected") for trial in trials]
    assert np.mean([fit.se**2 for fit in fits]) ** 0.5 == pytest.approx(1.07, rel=0.05)
    assert np.mean([fit.p_value > 0.05 for fit in fits]) > 0.92


@pytest.mark.parametrize("name", ["normal-uv", "poisson-uv", "logistic-risk", "smooth"])
@pytest.mark.filterwarnings("ignore:A row stands for")
def test_with_many_patients_the_correction_is_slight(name):
    model, trial = CATALOGUE[name].model, CATALOGUE[name].trial
    trial = trial.replace(weights=np.full(len(trial.y), 50))
    plain, fit = (jt.fit(model, trial, variance=kind) for kind in ("sandwich", "corrected"))
    assert plain.se < fit.se < 1.02 * plain.se
    assert fit.df > 100


def test_identification_allows_for_clusters():
    for name in ("normal-uv", "auxiliary-iv"):
        model, trial = CATALOGUE[name].model, CATALOGUE[name].trial
        alone = trial.replace(cluster=np.arange(len(trial.y)))
        copied = alone.replace(weights=np.full(len(trial.y), 9))  # Copies tell nothing new.
        first, second = (jt.diagnose(model, t).fit.statistics for t in (alone, copied))
        assert second["identification"] == pytest.approx(first["identification"])


def test_a_difference_of_risks_takes_its_limits_from_their_log_odds():
    fit = jt.fit(CATALOGUE["logistic-risk"].model, CATALOGUE["logistic-risk"].trial)
    odds = fit.derive(
        lambda p: jax.scipy.special.logit(jax.numpy.stack([p["observed"], p["expected"]]))
    )
    factor = 1.959964 * np.linalg.cholesky(odds.cov)

    def gap(angle, sign):
        return (
            sign
            * -np.diff(special.expit(odds.effect + factor @ [np.cos(angle[0]), np.sin(angle[0])]))[
                0
            ]
        )

    limits = [
        sign * optimize.brute(gap, [(0, 7)], (sign,), full_output=True)[1] for sign in (1, -1)
    ]
    assert fit.conf_int() == pytest.approx(limits, abs=1e-5)
    assert min(np.abs(fit.conf_int(1 - fit.p_value))) < 1e-5
    assert jt.from_json(fit.to_json()).conf_int() == fit.conf_int()
