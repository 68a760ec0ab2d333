import dataclasses
import subprocess
import sys

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, strategies as st
from statsmodels.duration.survfunc import SurvfuncRight

import jaxtrials as jt
from jaxtrials.data.errors import collected
from jaxtrials.engine.runtime.partitioned import Partitioned
from jaxtrials.plots.canvas import equal_groups
from tests import catalogue
from tests.plots.drawn import band_at, bars, draw, labels, line

TRIAL = catalogue.measurement_trial()
OBSERVED, PROJECTED = "the treated, observed", "the treated, projected on"
LINE = "standard treatment, projected"


def cutoff(model, trial):
    fit = jt.fit(model, trial)
    return fit, draw(jt.plots.cutoff, fit)


def height(ax, label):
    return line(ax, label)[1].item()


def as_if(model, trial):
    """Return another model's numbers under this model and trial, which saves compiling it."""
    fit = jt.fit(jt.NormalUV(), TRIAL)
    return dataclasses.replace(
        fit, inputs=fit.inputs._replace(model_parts=Partitioned(model), trial=trial)
    )


def test_a_uv_model_gets_the_treated_mean_and_no_line():
    fit, ax = cutoff(jt.NormalUV(), TRIAL)
    new, change = TRIAL.treated, TRIAL.y - TRIAL.x
    x, y = TRIAL.x[new].mean(), TRIAL.y[new].mean()
    assert line(ax, OBSERVED).ravel() == pytest.approx([x, y])
    # Everyone's mean change on the standard treatment is c, which fixes that of the treated.
    theirs = (len(new) * fit.params["c"] - change[~new].sum()) / new.sum()
    assert height(ax, PROJECTED) == pytest.approx(x + theirs)
    low, high = fit.conf_int()
    assert bars(ax)[0] == pytest.approx([x, y - high, x, y - low])
    assert height(ax, "the treated, projected naively") == pytest.approx(x + change[~new].mean())
    assert LINE not in labels(ax)


def test_the_count_model_gets_its_own_counterfactual_and_no_line():
    fit, ax = cutoff(jt.PoissonUV(), catalogue.count_trial())
    assert height(ax, PROJECTED) == pytest.approx(fit.params["counterfactual"])
    assert LINE not in labels(ax)


def test_the_naive_line_passes_through_the_naive_projection():
    _, ax = cutoff(jt.NaiveChange(), TRIAL)
    x, y = line(ax, PROJECTED)
    assert np.interp(x, *line(ax, LINE)) == pytest.approx(y)


def test_the_regression_of_w_on_a_transform_has_statsmodels_line_and_band():
    _, ax = cutoff(jt.AuxiliaryRegression(0.9, transform=catalogue.powers_1_2), TRIAL)
    w, standard = TRIAL.y - 0.9 * TRIAL.auxiliary, ~TRIAL.treated
    peer = sm.OLS(w[standard], np.vander(TRIAL.x[standard], 3)).fit(cov_type="HC0")
    x, y = line(ax, LINE)
    assert (x[0], x[-1]) == (1, TRIAL.x.max())
    assert y == pytest.approx(peer.predict(np.vander(x, 3)))
    limits = peer.get_prediction(np.vander(x, 3)).conf_int()[-1]
    assert band_at(ax.collections[-1], x[-1]) == pytest.approx(limits)
    assert ax.get_ylabel() == "y - 0.9 * auxiliary"
    assert np.array(ax.collections[0].get_offsets())[:, 1] == pytest.approx(w[standard])


def test_with_covariates_each_group_has_its_own_expected_rate():
    trial = catalogue.rate_trial()
    _, ax = cutoff(jt.PoissonRate(), trial)
    design, new = sm.add_constant(np.c_[trial.x, trial.covariates]), trial.treated
    peer = sm.Poisson(trial.y[~new], design[~new], exposure=trial.exposure[~new]).fit(disp=0)
    expected = peer.predict(design, exposure=trial.exposure)
    assert height(ax, PROJECTED) == pytest.approx(expected[new].sum() / trial.exposure[new].sum())
    first = np.flatnonzero(new)[np.argsort(trial.x[new])][: new.sum() // 2]
    years = trial.exposure[first].sum()
    assert line(ax, "projected for each")[1, 0] == pytest.approx(expected[first].sum() / years)
    assert line(ax, "new treatment")[1, 0] == pytest.approx(trial.y[first].sum() / years)
    assert LINE not in labels(ax)


@pytest.mark.filterwarnings("ignore::jaxtrials.JaxtrialsWarning")
def test_a_rate_ratio_of_zero_still_has_its_projection():
    trial = catalogue.rate_trial()
    some = cutoff(jt.PoissonRate(), trial)[1]
    none = cutoff(jt.PoissonRate(), trial.replace(y=trial.y * ~trial.treated))[1]
    assert height(none, OBSERVED) == 0
    assert height(none, PROJECTED) == pytest.approx(height(some, PROJECTED))


def test_the_risk_line_is_statsmodels():
    trial = catalogue.binary_trial()
    _, ax = cutoff(jt.LogisticRisk(), trial)
    peer = sm.Logit(trial.y[~trial.treated], sm.add_constant(trial.x[~trial.treated])).fit(disp=0)
    x, y = line(ax, LINE)
    assert y == pytest.approx(peer.predict(sm.add_constant(x)))


def test_survival_is_drawn_at_the_horizon_and_only_for_groups_followed_that_far():
    trial = catalogue.survival_trial()
    lost = trial.x < -1
    trial = trial.replace(y=np.where(lost, 3, trial.y), event=trial.event * ~lost)
    fit, ax = cutoff(jt.DiscreteCox(horizon=18), trial)
    peer = SurvfuncRight(trial.y[trial.treated], trial.event[trial.treated])
    assert height(ax, OBSERVED) == pytest.approx(peer.surv_prob[peer.surv_times <= 18][-1])
    along = np.interp(trial.x[trial.treated], *line(ax, LINE))
    assert along.mean() == pytest.approx(fit.params["counterfactual"], abs=1e-4)
    assert np.isnan(line(ax, "standard treatment, in")[1]).tolist() == [True] + [False] * 4


def test_an_unknown_model_gets_no_projection():
    class Mine(jt.Model):
        def start(self, data):
            return {"effect": 0.0}

    ax = draw(jt.plots.cutoff, as_if(Mine(), TRIAL))
    assert labels(ax) == ["standard treatment, in groups", "new treatment, in groups"]


def test_weights_draw_as_repeated_rows():
    weights = np.arange(240) % 3
    rows = np.repeat(np.arange(240), weights)
    weighted = cutoff(jt.NormalUV(), TRIAL.replace(weights=weights))[1]
    repeated = jt.Trial(TRIAL.x[rows], TRIAL.y[rows], jt.above(1), auxiliary=TRIAL.auxiliary[rows])
    repeated = cutoff(jt.NormalUV(), repeated)[1]
    for label in labels(weighted):
        assert line(weighted, label) == pytest.approx(line(repeated, label))


@given(st.lists(st.integers(0, 9), min_size=1, max_size=60), st.integers(1, 8))
def test_groups_are_ordered_keep_ties_and_are_never_tiny(values, count):
    values = np.array(values)
    group = equal_groups(values, np.ones(len(values)), count)
    assert np.all((group[:, None] <= group[None]) | (values[:, None] > values[None]))
    assert group.max() < count
    assert np.bincount(group).min() >= len(values) / count / 2


def test_column_names_stay_text():
    frame = {"$x_1$": TRIAL.x, r"<b>$\nonsense$": TRIAL.y}
    trial = jt.Trial.from_frame(frame, x="$x_1$", y=r"<b>$\nonsense$", allocation=jt.above(1))
    ax = draw(jt.plots.cutoff, as_if(jt.NormalUV(), trial))
    ax.figure.draw_without_rendering()  # As mathematics, the name of y would raise.
    assert ax.get_xlabel() == "$x_1$ (new treatment where $x_1$ > 1)"
    assert ax.get_ylabel() == r"<b>$\nonsense$"


def test_what_cannot_be_drawn_is_refused_with_the_reason():
    fit = jt.fit(jt.NormalUV(), TRIAL)
    for result, reason in [
        (TRIAL, "cannot draw a Trial"),
        (jt.from_json(fit.to_json()), "Fit again"),
        (dataclasses.replace(fit, is_derived=True), "own estimate"),
        (dataclasses.replace(fit, estimates=np.ones((2, 3))), "one result"),
        (as_if(jt.NormalUV(), TRIAL.replace(allocation=None)), "allocation rule"),
    ]:
        with pytest.raises(jt.InputError, match=reason):
            draw(jt.plots.cutoff, result)


def test_a_users_curve_may_branch_on_its_parameters():
    class Branching(jt.NaiveChange):
        def counterfactual(self, fit):
            return jt.Counterfactual(lambda params, them: them.x + max(params["c"], -1e9))

    lines = []
    for model in (jt.NaiveChange(), Branching()):
        with collected(silent=True):
            ax = draw(jt.plots.cutoff, jt.fit(model, TRIAL))
        lines += [line for line in ax.lines if line.get_label() == "standard treatment, projected"]
    np.testing.assert_allclose(*(line.get_xydata() for line in lines))


def test_libraries_load_only_when_they_are_needed():
    code = """
import sys
from jaxtrials.app.cli import build
build()
import jaxtrials.plots
assert not {"matplotlib", "jinja2"} & set(sys.modules)
import jaxtrials as jt
from jaxtrials.app.report.page import Origin, render
result = jt.rct.proportions_from_counts(standard=(1, 9), new=(4, 9))
assert "image/png" in render(result, Origin("", "", None, None), "y")
assert "matplotlib.pyplot" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], check=True)
