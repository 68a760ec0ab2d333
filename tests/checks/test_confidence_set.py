import numpy as np
import pytest
from scipy import optimize, stats

import jaxtrials as jt
from benchmarks import diagnostics as simulated
from tests import catalogue

POWERS = jt.NormalUV(catalogue.powers_1_2)
CRITICAL = stats.chi2.ppf(0.95, 1)


def least(terms, start):
    """Minimise g' V^-1 g by brute force."""

    def statistic(at):
        values = np.column_stack(terms(*at))
        return values.sum(0) @ np.linalg.solve(values.T @ values, values.sum(0))

    options = {"xatol": 1e-7, "fatol": 1e-9}
    return optimize.minimize(statistic, start, method="Nelder-Mead", options=options).fun


def normal_statistic(trial, effect):
    standard, change = ~trial.treated, trial.y - trial.x
    z = (trial.allocation.cutoff - trial.x) * standard

    def terms(c, sigma2):
        d = change - c
        return z * d - sigma2 * standard, z**2 * d - 2 * sigma2 * z, d - trial.treated * effect

    c = np.mean(change - trial.treated * effect)
    return least(terms, [c, z @ (change - c) / standard.sum()])


def test_the_limits_are_where_the_statistic_crosses_its_critical_value():
    trial = catalogue.measurement_trial()
    found = jt.confidence_set(POWERS, trial)
    ((low, high),) = found.intervals
    assert [normal_statistic(trial, limit) for limit in (low, high)] == pytest.approx(
        [CRITICAL] * 2
    )
    assert found.bounded
    assert found.effect in found
    assert high + 1e-6 not in found
    ((inner_low, inner_high),) = jt.confidence_set(POWERS, trial, level=0.8).intervals
    assert low < inner_low < inner_high < high


def test_an_unidentified_effect_gives_unbounded_sets_that_still_cover_and_say_so():
    rng = np.random.default_rng(0)
    trials = [
        simulated.measured(lambda rng, n: -rng.exponential(3, n), rng, 250, cutoff=-2.0)
        for _ in range(40)
    ]
    found = [jt.confidence_set(POWERS, trial) for trial in trials]
    assert np.mean([simulated.EFFECT in region for region in found]) >= 0.85
    assert np.mean([region.bounded for region in found]) < 0.3
    trial, rays = next((t, f) for t, f in zip(trials, found, strict=True) if len(f.intervals) == 2)
    (far_left, left), (right, far_right) = rays.intervals
    assert (far_left, far_right) == (-np.inf, np.inf)
    assert normal_statistic(trial, (left + right) / 2) > CRITICAL
    assert normal_statistic(trial, right) == pytest.approx(CRITICAL, rel=1e-4)
    assert "is unbounded" in " ".join(rays.summary().split())
    assert jt.from_json(rays.to_json()).intervals == rays.intervals


def test_a_saturating_g_is_profiled_over_b():
    trial = catalogue.count_trial()
    x, y, standard = trial.x, trial.y, ~trial.treated
    model = jt.PoissonUV("saturating")
    fitted = jt.fit(model, trial).params

    def statistic(effect):
        def terms(a, b):
            m, stays = a * x * -np.expm1(-b * (x - 1)), x > 6
            first, second = y * standard - m * stays, x * y * standard - (x - 1) * m * stays
            return first, second, trial.treated * (y - effect) - m * ~stays

        return least(terms, [fitted["a"], fitted["b"]])

    ((low, high),) = jt.confidence_set(model, trial).intervals
    assert [statistic(low), statistic(high)] == pytest.approx([CRITICAL] * 2, rel=0.01)


def test_spare_functions_that_disagree_leave_an_empty_set():
    found = jt.confidence_set(
        jt.NormalUV(catalogue.powers_1_2, sigma=4), catalogue.measurement_trial()
    )
    assert found.intervals == ()
    assert "is empty" in " ".join(found.summary().split())


def test_bad_input():
    trial = catalogue.measurement_trial()
    with pytest.raises(jt.InputError, match="not TwoEffects"):
        jt.confidence_set(jt.TwoEffects(), trial)
    with pytest.raises(jt.InputError, match="level is 95"):
        jt.confidence_set(POWERS, trial, level=95)
