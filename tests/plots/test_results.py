"""The plots of results other than the cutoff plot. Costly results are built directly."""

import dataclasses
import types

import numpy as np
import pytest
import statsmodels.api as sm
from matplotlib import pyplot
from scipy import stats
from statsmodels.stats.proportion import proportion_confint

import jaxtrials as jt
from jaxtrials.assured.search.search_u import Search
from jaxtrials.assured.survival.curves import Curve
from jaxtrials.checks.backtest_result import Backtest, BacktestRow
from jaxtrials.checks.sensitivity import Sensitivity, SensitivityCurve
from jaxtrials.design.planning.error_curve import ErrorCurve
from jaxtrials.design.randomisation.comparison import SchemeComparison
from jaxtrials.design.sample_size.power import PlannedTest
from tests import catalogue
from tests.plots.drawn import band_at, bars, draw, labels, line

plots = jt.plots
TRIAL = catalogue.measurement_trial()
CURVE = Curve(
    time=np.array([2.0, 5.0]),
    observed=np.array([0.9, 0.7]),
    counterfactual=np.array([0.8, 0.4]),
    effect=np.array([0.1, 0.3]),
    stderr={
        "observed": np.full(2, 0.03),
        "counterfactual": np.full(2, 0.04),
        "effect": np.full(2, 0.05),
    },
    reference_hazard=np.zeros(2),
    band_quantiles=np.full(401, 3.0),
    n_new=100,
    variance="sandwich",
    df=None,
)
PLAN = jt.design.Plan(
    "NormalUV", "x > 1", 1.0, PlannedTest("normal", 0.05, 2, 0), -0.5, False, 0.25, 16.0, 0.1, 8.0,
    0.0, 0.01, 0, 400,
)  # fmt: skip


def two_sided_power(z):
    return stats.norm.sf(stats.norm.isf(0.025) - z) + stats.norm.sf(stats.norm.isf(0.025) + z)


def test_survival_steps_down_from_one_within_its_band():
    ax = draw(plots.survival, CURVE)
    assert line(ax, "observed").tolist() == [[0, 2, 5], [1, 0.9, 0.7]]
    assert line(ax, "projected")[1].tolist() == [1, 0.8, 0.4]
    assert {each.get_drawstyle() for each in ax.lines} == {"steps-post"}
    low, high = CURVE.conf_int(name="counterfactual")
    assert band_at(ax.collections[1], 5) == pytest.approx((low[1], high[0]))


def test_the_gain_has_a_pointwise_and_a_simultaneous_band():
    pointwise, simultaneous = draw(plots.survival_gain, CURVE).collections
    assert band_at(pointwise, 5)[1] == pytest.approx(0.3 + 1.959964 * 0.05)
    assert band_at(simultaneous, 5)[1] == pytest.approx(0.3 + 3 * 0.05)
    with pytest.raises(jt.InputError, match="Fit Smooth or DiscreteCox"):
        draw(plots.survival, jt.fit(jt.NormalUV(), TRIAL))


def test_the_bootstrap_counts_every_replicate_that_it_does_not_draw():
    effects = np.r_[np.linspace(-2, 0, 197), 1e6, np.nan, np.nan]
    status = np.where(np.isnan(effects), jt.Status.SINGULAR, jt.Status.OK)
    fit = jt.fit(jt.NormalUV(), TRIAL)
    boot = jt.Bootstrap(fit, np.tile(effects[:, None], 3), status, np.zeros(2), False)
    ax = draw(plots.bootstrap, boot, method="basic")
    assert sum(bar.get_height() for bar in ax.patches) == 197
    assert "2 failed, 1 off the scale" in " ".join(ax.get_xlabel().split())
    assert line(ax, "95% basic")[0, 0] == boot.conf_int(method="basic")[0]
    constant = dataclasses.replace(boot, estimates=np.ones((200, 3)), status=0 * status)
    assert [bar.get_height() for bar in draw(plots.bootstrap, constant).patches] == [200]


def backtest_row(name, is_ratio, effect, limits):
    answer = {"randomised": 1.5, "randomised_conf_int": (1.2, 1.8), "gap": 1, "gap_se": 0.1}
    return BacktestRow(name, "x > 1", 1, is_ratio, effect=effect, conf_int=limits, **answer)


def test_the_forest_never_mixes_scales_and_lists_every_row():
    rows = (
        backtest_row(r"$\a$", False, 2, (1, 3)),
        backtest_row("rate", True, 0, (0, 0.6)),
        BacktestRow("broken", "x > 1", 1, False, failure="No root."),
    )
    result = Backtest(rows, False, "", 0)
    ax = draw(plots.forest, result)
    ax.figure.draw_without_rendering()
    assert bars(ax) == pytest.approx(np.array([[1, -0.15, 3, -0.15], [1.2, 0.15, 1.8, 0.15]]))
    assert [text.get_text() for text in ax.get_yticklabels()] == [
        "$\\a$, x > 1\n[misses]",
        "rate, x > 1\n[a ratio, so not on this axis]",
        "broken, x > 1\n[no estimate]",
    ]
    ax = draw(plots.forest, result, scale="ratio")
    assert ax.get_xscale() == "log"
    assert bars(ax)[0, ::2] == pytest.approx([ax.get_xlim()[0], 0.6])


@pytest.mark.parametrize(("is_ratio", "figures"), [(False, (-3, -5, -1)), (True, (0.5, 0.3, 0.8))])
def test_the_interval_reaches_no_effect_at_the_tipping_point(is_ratio, figures):
    effect, low, high = figures
    ax = draw(plots.sensitivity, Sensitivity(effect, (low, high), 0.95, is_ratio, high, {}))
    errors, effects = line(ax, "effect")
    upper = [band_at(ax.collections[0], error)[1] for error in errors]
    assert np.interp(line(ax, "tipping")[0, 0], errors, upper) == pytest.approx(+is_ratio, abs=1e-3)
    assert np.interp(float(is_ratio), errors, effects) == pytest.approx(effect)


def test_assumed_values_are_drawn_in_order():
    effect = np.array([5.0, 4, 6])
    curve = SensitivityCurve("sigma", "", 2, effect - 3, effect, effect, effect - 1, effect + 1)
    result = Sensitivity(5, (4, 6), 0.9, False, 4, {"sigma": curve})
    ax = draw(plots.sensitivity, result, name="sigma")
    assert line(ax, "effect").tolist() == [[1, 2, 3], [4, 5, 6]]
    assert "90% interval" in labels(ax)
    with pytest.raises(jt.InputError, match="'counterfactual', 'sigma'"):
        draw(plots.sensitivity, result, name="c")


def test_the_default_u_functions_are_those_of_the_formula():
    ax = draw(plots.u_functions, jt.fit(jt.NormalUV(), TRIAL))
    z, second = line(ax, "u2")
    expected = z * (1 - np.exp(-z / (TRIAL.x.std() / 2)))
    assert z[-1] == pytest.approx(1 - TRIAL.x.min())
    assert second == pytest.approx(expected / expected[-1])


def test_a_search_shows_its_variances_and_shares_axes_with_the_optimum():
    z, losses = np.arange(3.0), np.log([[9, 7, 6], [9, 8, 8.5]])
    search = Search(*losses, 1, 9, 8, 0.1, z, z, z**2, 80, 20, True)
    ax = draw(plots.search, search)
    assert line(ax, "held out")[1] == pytest.approx([9, 8, 8.5])
    assert line(ax, "step kept")[0, 0] == 1
    ax = plots.u_functions(jt.u.Optimum(7, z, 2 * z, 0.3, True), ax=draw(plots.u_functions, search))
    assert [line(ax, label)[1, -1] for label in labels(ax)] == [2, 4, 4]
    assert labels(ax) == ["starting u", "u found", "exact optimum"]


def test_power_of_a_plan_beside_the_randomised_trial_that_screens_as_many():
    ax = draw(plots.power, PLAN)
    n, power = line(ax, "assured design")
    assert power == pytest.approx(two_sided_power(0.5 * np.sqrt(n / 16)))
    assert line(ax, "randomised")[1] == pytest.approx(two_sided_power(0.5 * np.sqrt(n / 4 / 8)))
    rates = dataclasses.replace(PLAN, effect=0.5, is_ratio=True, bias=1.0)
    ax = draw(plots.power, rates, against="effect")
    assert line(ax, "assured design")[:, 0] == pytest.approx([1, 0.05])
    assert "biased" in ax.get_xlabel()


def test_power_stops_where_a_proportion_does_and_makes_its_own_figure():
    size = jt.design.sample_size_proportions(standard=0.2, new=0.05, power=0.95)
    ax = plots.power(size, against="effect")
    assert ax is pyplot.gca()
    pyplot.close(ax.figure)
    assert ax.lines[0].get_xdata().min() == -0.2
    assert line(ax, "230 patients").ravel() == pytest.approx([-0.15, 0.95], abs=0.002)


def test_cutoffs_of_one_size_are_sorted_and_show_their_power():
    lower = dataclasses.replace(PLAN, cutoff=0.0, variance=32.0, bias=1.0)
    ax = draw(plots.patients_needed, jt.design.CutoffComparison((PLAN, lower)))
    assert line(ax, "randomised trial: screened").tolist() == [[0, 1], [400, 800]]
    assert [text.get_text() for text in ax.texts] == ["power 0.42, biased", "power 0.71"]


def test_the_cautious_size_is_named_and_a_size_that_is_no_advice_is_not_drawn():
    n = np.geomspace(10, 1e6, 200)
    curve = ErrorCurve(n, np.hypot(4 / n**0.5, 0.1), np.full(200, 0.1), 4 / n**0.5, 0 * n)
    plan = dataclasses.replace(PLAN, error_curve=curve, target_power=0.8).sized()
    ax = draw(plots.power, plan)
    n, power = line(ax, f"cautious: {plan.n_cautious} patients")
    assert power == pytest.approx(two_sided_power(0.5 / np.hypot(4 / n**0.5, 0.1)), abs=1e-3)
    biased = dataclasses.replace(plan, cutoff=2.0, bias=1.0)
    assert not any("patients" in drawn.get_label() for drawn in draw(plots.power, biased).lines)
    ax = draw(plots.patients_needed, jt.design.CutoffComparison((plan, biased)))
    own = line(ax, "assured design, in the population described")[1]
    np.testing.assert_array_equal(own, [plan.n_total, np.nan])
    np.testing.assert_array_equal(line(ax, "cautious")[1], [plan.n_cautious, np.nan])
    assert [text.get_text() for text in ax.texts] == ["biased, no size"]
    assert ax.get_xlim()[1] > 2


def test_every_scheme_keeps_its_name_and_has_its_own_dashes():
    names = ["_first", r"$\b$", "third"]
    runs = [
        types.SimpleNamespace(name=name, mean_path=np.ones(4), max_path=np.arange(4) + place)
        for place, name in enumerate(names)
    ]
    ax = draw(plots.imbalance, SchemeComparison(tuple(runs), 4, 10, 1, 0.05), summary="max")
    ax.figure.draw_without_rendering()
    assert [label.strip() for label in labels(ax)] == names
    assert line(ax, "third").tolist() == [[1, 2, 3, 4], [2, 3, 4, 5]]
    assert len({each.get_linestyle() for each in ax.lines}) == 3


def randomised(binary):
    trial = catalogue.randomised_trial(binary)
    frame = {"out": trial.y, "before": trial.x, "arm": np.where(trial.treated, "Drug", "Placebo")}
    analyse = jt.rct.logistic if binary else jt.rct.ancova
    result = analyse(frame, outcome="out", arm="arm", standard="Placebo", covariates="before")
    return trial, sm.add_constant(np.c_[trial.x, trial.treated]), result


def test_linear_residuals_are_statsmodels():
    trial, design, result = randomised(binary=False)
    peer = sm.OLS(trial.y, design).fit()
    residuals = peer.get_influence().resid_studentized_internal
    expected = np.array([peer.fittedvalues, residuals])[:, trial.treated]
    assert line(draw(plots.residuals, result), "new (Drug)") == pytest.approx(expected)
    quantiles = stats.norm.ppf((stats.rankdata(residuals) - 0.5) / 240)
    ax = draw(plots.residuals, result, against="normal")
    assert line(ax, "new (Drug)")[0] == pytest.approx(quantiles[trial.treated])
    ax = draw(plots.arms, result)
    assert ax.lines[1].get_ydata()[0] - ax.lines[0].get_ydata()[0] == pytest.approx(peer.params[2])


def test_the_plots_of_a_logistic_analysis():
    trial, design, result = randomised(binary=True)
    risks, event = sm.Logit(trial.y, design).fit(disp=0).predict(), trial.y == 1
    x, y = line(draw(plots.roc, result), "area")
    pairs = stats.mannwhitneyu(risks[event], risks[~event]).statistic
    assert np.trapezoid(y, x) == pytest.approx(pairs / event.sum() / (~event).sum())
    lowest = np.argsort(risks)[:16]
    first = line(draw(plots.residuals, result), "a group")[:, 0]
    assert first == pytest.approx([risks[lowest].mean(), (event - risks)[lowest].mean()])
    tenth, ax = np.argsort(risks)[:24], draw(plots.calibration, result)
    assert bars(ax)[0, 1::2] == pytest.approx(
        proportion_confint(event[tenth].sum(), 24, method="wilson")
    )
    assert ax.get_xlabel() == "predicted risk of out"
    with pytest.raises(jt.InputError, match="stored result"):
        draw(plots.roc, jt.from_json(result.to_json()))


@pytest.mark.parametrize("name", plots.__all__)
def test_a_wrong_result_is_refused_before_a_figure_is_opened(name):
    before = pyplot.get_fignums()
    with pytest.raises(jt.InputError, match=f"plots.{name} cannot draw a Trial. Give it"):
        getattr(plots, name)(TRIAL)
    assert pyplot.get_fignums() == before
