import warnings
from typing import ClassVar

import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import strategies as st
from scipy import stats

import jaxtrials as jt
from benchmarks import diagnostics as simulated
from jaxtrials.assured.parts.projection_checks import spline_terms
from jaxtrials.checks.placebo import placebos
from jaxtrials.engine.check import Check
from tests import catalogue

UV, KNOWN, CONDITIONAL = jt.NormalUV(), jt.NormalUV(sigma=1), jt.TwoEffects("conditional")
LINE = jt.AuxiliaryRegression()
TRIAL = catalogue.measurement_trial().replace(auxiliary=None)


def statistics(diagnosis):
    return {check.name: check.statistic for check in diagnosis.checks}


@pytest.mark.parametrize(
    ("model", "simulate", "fault", "flag"),
    [
        (CONDITIONAL, simulated.on_normal, {"later": 2}, "noise_between_visits"),
        (CONDITIONAL, simulated.on_normal, {"growth": 0.2}, "noise_with_level"),
        (CONDITIONAL, simulated.on_normal, {"nudge": 0.4}, "heaping"),
        (jt.PoissonUV(), simulated.counts, {"b": 0.15}, "overidentification"),
        (jt.PoissonUV(), simulated.counts, {"b": 0.15}, "placebo"),
    ],
)
def test_a_fault_is_named_and_the_same_trial_without_it_passes(model, simulate, fault, flag):
    assert jt.diagnose(model, simulate(np.random.default_rng(0), 2000)).flags == []
    assert flag in jt.diagnose(model, simulate(np.random.default_rng(0), 2000, **fault)).flags


def test_two_peaks_bend_the_regression_and_are_not_normal():
    trial = simulated.on_two_peaks(np.random.default_rng(0), 2000)
    assert "lack_of_fit" in jt.diagnose(LINE, trial).flags
    assert "normal_levels" in jt.diagnose(jt.NormalDensity(second_cutoff=-1), trial).flags


def test_the_shape_of_x_is_flagged_only_where_noise_makes_it_bend_the_regression():
    noisy = simulated.on_two_peaks(np.random.default_rng(0), 2000, cutoff=0.0)
    assert "normal_levels" in jt.diagnose(LINE, noisy).flags
    assert "normal_levels" in jt.diagnose(LINE, noisy.replace(y=-noisy.y)).flags
    exact = simulated.exact_baseline(np.random.default_rng(0), 2000)
    assert set(jt.diagnose(LINE, exact).flags) <= {"against_smooth"}


def test_under_the_model_each_test_has_uniform_p_values_and_few_trials_are_flagged():
    rng = np.random.default_rng(0)
    found = [jt.diagnose(KNOWN, simulated.on_two_peaks(rng, 250)) for _ in range(60)]
    # Smooth is itself biased in so small a trial of two peaks, so the gap from it is no test here.
    assert np.mean([bool(set(d.flags) - {"against_smooth"}) for d in found]) <= 0.1
    for name in ("heaping", "overidentification", "noise_with_level"):
        p_values = [c.p_value for d in found for c in d.checks if c.name == name]
        assert stats.kstest(p_values, "uniform").pvalue > 0.01
    # Regression to the mean at the real cutoff must not pass for a placebo effect.
    assert stats.kstest([d.placebos[0].p_value for d in found], "uniform").pvalue > 0.01


def test_a_regressions_placebo_is_its_fit_to_the_standard_arm_alone():
    for placebo in placebos(jt.fit(LINE, TRIAL)):
        standard = TRIAL.subset(~TRIAL.treated).replace(allocation=jt.above(placebo.cutoff))
        fit = jt.fit(LINE, standard)
        assert (placebo.effect, placebo.p_value) == pytest.approx((fit.effect, fit.p_value))


def test_logistic_lack_of_fit_is_the_score_test_of_statsmodels():
    trial = catalogue.binary_trial()
    arm = trial.subset(~trial.treated)
    spline = spline_terms(arm, arm.x[:, None])
    line = sm.GLM(arm.y, sm.add_constant(arm.x), sm.families.Binomial()).fit()
    found = statistics(jt.diagnose(jt.LogisticRisk(), trial))["lack_of_fit"]
    assert found == pytest.approx(line.score_test(exog_extra=spline)[0].item(), rel=1e-6)


def test_proportional_odds_is_the_score_test_of_a_logistic_regression_on_patient_months():
    trial = simulated.survival(np.random.default_rng(0), 250, late_slope=-1.5)
    arm = trial.subset(~trial.treated)
    months, events = np.unique(arm.y[arm.event == 1], return_counts=True)
    patient, month = np.nonzero(arm.y[:, None] >= months)
    fails, x = arm.event[patient] * (arm.y[patient] == months[month]), arm.x[patient]
    rank = (np.cumsum(events) - events / 2)[month]
    columns = np.column_stack([np.eye(len(months))[month], x])
    pooled = sm.GLM(fails, columns, sm.families.Binomial()).fit()
    diagnosis = jt.diagnose(jt.DiscreteCox(horizon=18), trial)
    # The exact likelihood's slope differs slightly from the pooled one.
    expected = pooled.score_test(exog_extra=(x * rank)[:, None])[0].item()
    assert statistics(diagnosis)["proportional_odds"] == pytest.approx(expected, rel=0.01)
    assert "proportional_odds" in diagnosis.flags


@hypothesis.settings(max_examples=5)
@hypothesis.given(st.sampled_from([-1e4, -1.0, 1e-3]), st.floats(-100, 100), st.integers(0, 99))
def test_units_direction_and_row_order_do_not_change_a_p_value(scale, shift, seed):
    order = np.random.default_rng(seed).permutation(len(TRIAL.y))
    x, y, cutoff = (scale * (v + shift) for v in (TRIAL.x[order], TRIAL.y[order], 1))
    moved = jt.Trial(x, y, (jt.above if scale > 0 else jt.below)(cutoff))
    before, after = (
        {c.name: c.p_value for c in jt.diagnose(*pair).checks if c.p_value is not None}
        for pair in ((KNOWN, TRIAL), (jt.NormalUV(sigma=abs(scale)), moved))
    )
    assert after == pytest.approx(before, rel=1e-4)


@pytest.mark.parametrize("model", [KNOWN, LINE])
def test_weights_equal_repeated_rows(model):
    weights = np.tile([0, 1, 2], 80)
    repeated = jt.Trial(TRIAL.x.repeat(weights), TRIAL.y.repeat(weights), TRIAL.allocation)
    expected = statistics(jt.diagnose(model, repeated))
    found = statistics(jt.diagnose(model, TRIAL.replace(weights=weights)))
    assert found == pytest.approx(expected, rel=1e-6)


def test_copies_of_a_patient_in_one_cluster_add_no_evidence():
    half = TRIAL.subset(np.arange(240) < 120)
    copies = jt.Trial(
        half.x.repeat(2), half.y.repeat(2), half.allocation, cluster=np.arange(240) // 2
    )
    once, twice = (statistics(jt.diagnose(LINE, t))["lack_of_fit"] for t in (half, copies))
    assert twice == pytest.approx(once)


def test_one_wild_patient_is_named():
    row = int(np.argmax(TRIAL.treated))
    wild = jt.diagnose(KNOWN, TRIAL.replace(y=TRIAL.y + 100 * (np.arange(240) == row)))
    (check,) = [check for check in wild.checks if check.name == "influential_patient"]
    assert check.flagged
    assert f"(row {row})" in check.sentence


def test_an_outcome_that_copies_the_baseline_is_named_though_its_effect_is_zero():
    assert "no_variation" in jt.diagnose(LINE, TRIAL.replace(y=TRIAL.x)).flags


def test_extrapolation_is_measured_along_the_transform_too():
    x = np.append(np.geomspace(0.01, 10, 100), np.linspace(30, 100, 100))
    trial = jt.Trial(x, np.random.default_rng(0).normal(size=200), jt.below(20))
    assert "extrapolation" not in jt.diagnose(LINE, trial).flags
    assert "extrapolation" in jt.diagnose(jt.AuxiliaryRegression(transform=jnp.log), trial).flags


def test_where_there_is_no_estimate_the_checks_that_need_none_say_why():
    trial = simulated.on_normal(np.random.default_rng(0), 250, later=6)
    diagnosis = jt.diagnose(jt.TwoEffects(), trial)
    assert diagnosis.fit is None
    assert diagnosis.flags[0] == "no_estimate"
    assert "noise_between_visits" in statistics(diagnosis)
    assert jt.from_json(diagnosis.to_json()).summary() == diagnosis.summary()


def test_weak_identification_brings_the_confidence_set_and_no_warning():
    trial = simulated.on_normal(np.random.default_rng(0), 60)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        diagnosis = jt.diagnose(UV, trial)
    assert "weak_identification" in diagnosis.flags
    assert diagnosis.confidence_set.intervals == jt.confidence_set(UV, trial).intervals
    text = " ".join(diagnosis.summary().split())
    assert "test inversion" in text
    assert "Not checked: " in text
    assert "No check can prove the extrapolation" in text
    assert jt.from_json(diagnosis.to_json()).summary() == diagnosis.summary()


class OwnUV(jt.Model):
    """The u,v estimator with u = z and sigma = 1, with many checks of its own."""

    def start(self, data):
        return {"c": 0.0, "effect": 0.0}

    def equations(self, params, data):
        d, z = data.y - data.x - params["c"], data.allocation.cutoff - data.x
        return [~data.treated * (z * d - 1), d - data.treated * params["effect"]]

    def checks(self, fit):
        return [Check(f"own{i}", 0.0, True, "", "", 10.0**-i / 2) for i in range(2, 14)]


def test_a_model_of_ones_own_gets_the_general_checks_and_its_tests_are_judged_together():
    own = jt.diagnose(OwnUV(), TRIAL)
    assert {"placebo", "heaping", "extrapolation", "influential_patient"} < set(statistics(own))
    assert own.flags == [f"own{i}" for i in range(3, 14)]
    builtin = jt.diagnose(jt.NormalUV(lambda z: z, sigma=1), TRIAL)
    assert [p.se for p in own.placebos] == pytest.approx([p.se for p in builtin.placebos])


def test_a_transformation_is_refused():
    with pytest.raises(jt.InputError, match="concrete data"):
        jax.jit(lambda: jt.diagnose(KNOWN, TRIAL))()


def test_the_gap_from_smooth_leads_and_weak_checks_are_notes():
    trial = simulated.on_two_peaks(np.random.default_rng(0), 2000, cutoff=1.0)
    found, smooth = jt.diagnose(LINE, trial), jt.fit(jt.Smooth(), trial)
    gap = found.fit.influence["effect"] - smooth.influence["effect"]
    error = np.hypot(gap.std() * 2000**0.5, smooth.extrapolation_sd)
    assert found.checks[0].statistic == pytest.approx((found.fit.effect - smooth.effect) / error)
    assert found.flags[0] == found.doubts[0].name == "against_smooth"
    assert f"{smooth.effect:.2f}" in found.checks[0].sentence
    assert "lack_of_fit" in set(found.flags) - {check.name for check in found.doubts}
    text = found.summary()
    assert text.index("against_smooth") < text.index("Notes on the") < text.index("lack_of_fit")
    assert "real trials" in found.fit.account.remarks[0]
    assert "against_smooth" not in [check.name for check in jt.diagnose(jt.Smooth(), trial).checks]


class OwnLine(jt.Model):
    """A straight line through the standard arm, projected to the treated patients."""

    def start(self, data):
        return {"effect": 0.0, "intercept": 0.0, "slope": 0.0}

    def estimand(self, trial):
        return "mean"

    def equations(self, params, data):
        residual = data.y - params["intercept"] - params["slope"] * data.x
        in_standard = ~data.treated * residual
        return [in_standard, in_standard * data.x, data.treated * (residual - params["effect"])]


def test_writing_out_the_default_of_a_hook_changes_no_check():
    class WithDefaultPenalty(OwnLine):
        def penalty(self, data):
            return None

    expected = statistics(jt.diagnose(OwnLine(), TRIAL))
    assert "against_smooth" in expected
    assert statistics(jt.diagnose(WithDefaultPenalty(), TRIAL)) == pytest.approx(expected)


def test_a_model_that_declares_a_flexible_curve_is_not_compared_with_smooth():
    class Flexible(OwnLine):
        traits: ClassVar = jt.Traits(flexible_curve=True)

    diagnosis = jt.diagnose(Flexible(), TRIAL)
    assert "against_smooth" not in {*statistics(diagnosis), *diagnosis.skipped}
