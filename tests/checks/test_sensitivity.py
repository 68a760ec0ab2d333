import numpy as np
import pytest

import jaxtrials as jt
from tests import catalogue

TRIAL, KNOWN = catalogue.measurement_trial(effect=-2), jt.NormalUV(sigma=1)


def test_the_curves_are_refits_and_pass_through_the_estimate():
    fit = jt.fit(KNOWN, TRIAL)
    found = jt.sensitivity(KNOWN, TRIAL, sigma=[0.5, 1])
    sigma, c = found.curves["sigma"], found.curves["c"]
    other = jt.fit(jt.NormalUV(sigma=0.5), TRIAL)
    assert sigma.effect == pytest.approx([other.effect, fit.effect])
    assert (sigma.low[0], sigma.high[0]) == other.conf_int()
    assert np.interp(c.fitted, c.values, c.effect) == pytest.approx(fit.effect)
    assert np.diff(c.effect) / np.diff(c.values) == pytest.approx(-1 / TRIAL.treated.mean())
    assert jt.from_json(found.to_json()).summary() == found.summary()
    assert len(found.to_frame()) == 11


def test_c_is_the_multiplier_of_an_auxiliary():
    curve = jt.sensitivity(jt.AuxiliaryRegression(), TRIAL, c=[0.7]).curves["c"]
    assert curve.effect == pytest.approx([jt.fit(jt.AuxiliaryRegression(0.7), TRIAL).effect])


def test_an_error_the_size_of_the_tipping_point_leaves_the_interval_touching_null():
    trial, model = (
        TRIAL.replace(auxiliary=None, y=TRIAL.y - 3 * TRIAL.treated),
        jt.AuxiliaryRegression(),
    )
    found = jt.sensitivity(model, trial)
    # Lowering the counterfactual is raising the treated patients' outcomes.
    tipped = jt.fit(model, trial.replace(y=trial.y - found.tipping_point * trial.treated))
    assert found.tipping_point < 0
    assert tipped.p_value == pytest.approx(0.05)
    assert "lower than the model says" in " ".join(found.summary().split())


def test_a_ratios_tipping_point_is_a_factor():
    trial, model = catalogue.rate_trial(), jt.PoissonRate()
    factor = jt.sensitivity(model, trial).tipping_point
    tipped = trial.replace(exposure=trial.exposure * np.where(trial.treated, factor, 1))
    assert jt.fit(model, tipped).p_value == pytest.approx(0.05)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (KNOWN, {"sigma": [1, 0]}, "positive"),
        (KNOWN, {"c": 1}, "list of values"),
        (jt.AuxiliaryRegression(), {"sigma": [1]}, "no single sigma"),
    ],
)
def test_bad_input(model, options, message):
    with pytest.raises(jt.InputError, match=message):
        jt.sensitivity(model, TRIAL, **options)
