"""Tipping points, against changing the outcomes by hand and fitting again."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import jaxtrials as jt
from jaxtrials.checks.sensitivity import tipping_of
from jaxtrials.engine import quiet_fit

N, RULE, LINE = 900, jt.above(0.3), jt.AuxiliaryRegression()
RNG = np.random.default_rng(5)
X = RNG.normal(size=N)
NEW = X > 0.3
ARMS = {"standard": ~NEW, "new": NEW}
# The standard arm loses patients near the cutoff, who pull hardest on the projection.
LOST = RNG.random(N) < np.where(NEW, 0.3, np.where(X > -0.3, 0.5, 0.05))
Y = 0.7 * X + 0.7 * RNG.normal(size=N) - 0.6 * NEW
COUNTS = RNG.poisson(np.exp(2 + 0.3 * X - 0.25 * NEW)).astype(float)
EVENTS = 1.0 * (RNG.random(N) < 1 / (1 + np.exp(-0.5 * X + 1.0 * NEW)))
HANDLINGS = pytest.mark.parametrize("incomplete", ["drop", "weight"])


def fit_with_losses(model, y, incomplete="drop", lost=LOST, **columns):
    frame = pd.DataFrame({"x": X, "y": np.where(lost, np.nan, y), **columns})
    names = {name: name for name in columns}
    trial = jt.Trial.from_frame(
        frame, x="x", y="y", allocation=RULE, incomplete=incomplete, **names
    )
    return quiet_fit(model, trial)


def like_patients(y, family):
    """Return statsmodels' prediction from the seen patients of each arm."""
    design = sm.add_constant(X)
    means = np.zeros(N)
    for in_arm in ARMS.values():
        seen = in_arm & ~LOST
        means[in_arm] = sm.GLM(y[seen], design[seen], family).fit().predict(design[in_arm])
    return means


def projection(means, family):
    """Return the treated patients' mean, and that which the standard arm projects for them."""
    design = sm.add_constant(X)
    standard = sm.GLM(means[~NEW], design[~NEW], family).fit()
    return means[NEW].mean(), standard.predict(design[NEW]).mean()


@HANDLINGS
@pytest.mark.parametrize(
    ("model", "tolerance"),
    [(LINE, 1e-5), (jt.NormalUV(sigma=0.55), 1e-5), (jt.Smooth(), 0.1)],
    ids=["line", "normal", "smooth"],
)
def test_the_lost_patients_shift_moves_a_refit_by_the_tipping_point(model, tolerance, incomplete):
    found = tipping_of(fit_with_losses(model, Y, incomplete))
    # Y holds the outcomes that were lost, so it is the trial as it would be filled in.
    complete = quiet_fit(model, jt.Trial(X, Y, RULE)).effect
    for arm, in_arm in ARMS.items():
        shifted = Y + found.lost_patients[arm] * (LOST & in_arm)
        moved = quiet_fit(model, jt.Trial(X, shifted, RULE)).effect - complete
        assert moved == pytest.approx(-found.tipping_point, rel=tolerance)


def test_losses_far_from_the_cutoff_pull_the_other_way():
    lost = (X < -1) & (np.arange(N) % 2 == 0)
    found = tipping_of(fit_with_losses(LINE, Y, lost=lost))
    pull = np.polyval(np.polyfit(X[~NEW], 1.0 * lost[~NEW], 1), X[NEW].mean())
    assert pull < 0
    assert found.lost_patients == pytest.approx({"standard": found.tipping_point / pull})


@pytest.mark.parametrize("column", ["weights", "sampling_weights"])
def test_a_lost_patient_pulls_by_their_weight(column):
    weights = np.where(LOST | (np.arange(N) % 4 == 0), 3.0, 1.0)
    found = tipping_of(fit_with_losses(LINE, Y, **{column: weights}))
    share = np.average(LOST[NEW], weights=weights[NEW])
    assert found.lost_patients["new"] == pytest.approx(-found.tipping_point / share)


@HANDLINGS
def test_a_factor_in_the_lost_patients_rate_moves_a_ratio_by_the_tipping_point(incomplete):
    found = tipping_of(fit_with_losses(jt.PoissonRate(), COUNTS, incomplete))
    family = sm.families.Poisson()
    filled = np.where(LOST, like_patients(COUNTS, family), COUNTS)
    for arm, in_arm in ARMS.items():
        shifted = filled * np.where(LOST & in_arm, found.lost_patients[arm], 1)
        before, after = (np.divide(*projection(y, family)) for y in (filled, shifted))
        assert np.log(before / after) == pytest.approx(np.log(found.tipping_point), rel=0.03)


@pytest.mark.parametrize(("scale", "margin"), [("difference", 0.02), ("ratio", 1.05)])
def test_a_shift_in_the_lost_patients_risk_reaches_a_margin_on_either_scale(scale, margin):
    fit = fit_with_losses(jt.LogisticRisk(), EVENTS)
    test = fit.non_inferiority(margin=margin, better="lower", scale=scale)
    found = tipping_of(fit, against=test)

    family = sm.families.Binomial()
    shift, contrast = (np.multiply, np.divide) if test.is_ratio else (np.add, np.subtract)
    filled = np.where(LOST, like_patients(EVENTS, family), EVENTS)
    for arm, in_arm in ARMS.items():
        shifted = np.where(LOST & in_arm, shift(filled, found.lost_patients[arm]), filled)
        before, after = (contrast(*projection(y, family)) for y in (filled, shifted))
        assert shift(test.conf_int[1], contrast(after, before)) == pytest.approx(margin, abs=0.01)


def test_a_risk_that_would_have_to_pass_1_is_no_tipping_point():
    found = tipping_of(fit_with_losses(jt.LogisticRisk(), EVENTS, lost=np.arange(N) < 4))
    assert np.isnan(list(found.lost_patients.values())).all()
    assert "however large" in " ".join(found.summary().split())


def test_the_lost_move_the_treated_patients_survival_by_their_share_despite_censoring():
    rng = np.random.default_rng(0)
    times = np.ceil(rng.exponential(8 * np.exp(1.6 * NEW - 0.2 * X)))
    ends = np.minimum(np.ceil(rng.exponential(8, N)), 8)
    model = jt.DiscreteCox(horizon=6)
    found = tipping_of(fit_with_losses(model, np.minimum(times, ends), event=1 * (times <= ends)))
    share = LOST[NEW].mean()
    assert found.lost_patients["new"] == pytest.approx(-found.tipping_point / share, rel=0.02)


def test_the_lost_patients_shift_in_survival_moves_a_refit_of_smooth_by_the_tipping_point():
    times = np.ceil(np.random.default_rng(0).exponential(8 * np.exp(1.6 * NEW - 0.2 * X)))
    model = jt.Smooth(horizon=6)
    found = tipping_of(fit_with_losses(model, np.minimum(times, 7), event=1 * (times <= 6)))

    def effect(times):
        return quiet_fit(model, jt.Trial(X, np.minimum(times, 7), RULE, event=times <= 6)).effect

    # So many of the new arm's lost survivors have an event instead, evenly over x and over time.
    n_more = round(-found.lost_patients["new"] * np.sum(LOST & NEW))
    survivors = np.flatnonzero(LOST & NEW & (times > 6))
    survivors = survivors[np.argsort(X[survivors])]
    shifted = times.copy()
    picks = np.linspace(0, len(survivors) - 1, n_more).round().astype(int)
    shifted[survivors[picks]] = 1 + np.arange(n_more) % 6
    assert effect(shifted) - effect(times) == pytest.approx(-found.tipping_point, rel=0.15)


def test_an_arm_that_cannot_be_examined_is_said_to_be():
    found = tipping_of(fit_with_losses(jt.PoissonRate(), COUNTS * ~NEW))
    assert "new" in found.unexamined
    assert "Not checked: the new arm's lost patients" in " ".join(found.summary().split())


@pytest.mark.parametrize(("better", "margin"), [("lower", 0.3), ("higher", 0.3), ("higher", 2)])
def test_an_error_of_the_tipping_point_puts_the_interval_on_the_margin(better, margin):
    trial = jt.Trial(X, Y, RULE)
    asked = {"margin": margin, "better": better, "alpha": 0.05}
    test = jt.fit(LINE, trial).non_inferiority(**asked)
    found = jt.sensitivity(LINE, trial, against=test)
    tipped = jt.fit(LINE, trial.replace(y=Y - found.tipping_point * NEW))
    assert tipped.non_inferiority(**asked).p_value == pytest.approx(0.05)

    text = " ".join(jt.from_json(found.to_json()).summary().split())
    assert ("would reach the margin" if test.holds else "would just clear the margin") in text
    assert "no effect to overturn" not in text


def test_an_assumption_loses_the_finding_where_the_interval_reaches_the_margin():
    trial, asked = jt.Trial(X, Y, RULE), {"margin": 0.9, "better": "higher"}
    model = jt.NormalUV(sigma=0.55)
    test = quiet_fit(model, trial).non_inferiority(**asked)
    found = jt.sensitivity(model, trial, sigma=[0.1, 0.9], against=test)
    there = quiet_fit(jt.NormalUV(sigma=found.curves["sigma"].lost_at), trial)
    assert there.conf_int()[0] == pytest.approx(-0.9, rel=1e-4)


def test_a_test_of_another_fit_is_refused():
    trial = jt.Trial(X, Y, RULE)
    test = jt.fit(LINE, trial.replace(y=2 * Y)).non_inferiority(margin=1, better="lower")
    with pytest.raises(jt.InputError, match="another estimate"):
        jt.sensitivity(LINE, trial, against=test)
    with pytest.raises(jt.InputError, match="Give a test"):
        jt.sensitivity(LINE, trial, against=0.3)
