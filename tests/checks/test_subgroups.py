import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib.figure import Figure
from statsmodels.stats.meta_analysis import combine_effects
from statsmodels.stats.oneway import anova_generic

import jaxtrials as jt
from jaxtrials.checks.subgroups import by_group
from jaxtrials.engine.estimate import Estimate
from tests.catalogue import measurement_trial

TRIAL, MODEL = measurement_trial().replace(auxiliary=None), jt.AuxiliaryRegression()
SITE = np.array(["York", "Hull", "Bath"] * 80)
FRAME = pd.DataFrame({"x": TRIAL.x, "y": TRIAL.y, "site": SITE, "arm": np.arange(240) // 3 % 2})


def test_each_row_is_its_own_fit_and_the_test_is_cochrans_with_the_allowances():
    model = jt.WithAllowance(MODEL, sd=0.2)
    found = jt.subgroups(model, TRIAL, by=SITE)
    fits = [jt.fit(model, TRIAL.subset(site == SITE)) for site in ("Bath", "Hull", "York")]
    effects, errors = np.array([(fit.effect, fit.se) for fit in fits]).T
    np.testing.assert_allclose(found.to_frame()[["effect", "se"]].T, [effects, errors])
    theirs = combine_effects(effects, errors**2).test_homogeneity()
    assert (found.statistic, found.p_value) == pytest.approx((theirs.statistic, theirs.pvalue))
    assert "allowance for extrapolation counts" in " ".join(found.summary().split())
    assert jt.from_json(found.to_json()).to_json() == found.to_json()


def test_effects_with_t_intervals_get_welchs_test_on_the_log_scale_of_a_ratio():
    def analyse(group):
        mean, se = group.y.mean(), group.y.std(ddof=1) / len(group.y) ** 0.5
        ratio = Estimate(np.exp(mean), se * np.exp(mean), scale="log", df=len(group.y) - 1)
        return ratio, ratio.conf_int(), ()

    labels = np.digitize(np.arange(240), [60, 130])
    groups = FRAME.y.groupby(labels)
    theirs = anova_generic(groups.mean(), groups.var(), groups.size(), use_var="unequal")
    assert by_group(analyse, TRIAL, labels, is_ratio=True).p_value == pytest.approx(theirs.pvalue)


def test_groups_that_share_clusters_have_the_wald_statistic_of_the_interaction():
    ward = np.arange(240) // 6
    frame = FRAME.assign(arm=ward % 2, y=FRAME.y + 3 * np.sin(ward))
    trial = jt.Trial(y=frame.y, treated=frame.arm, cluster=ward)
    found = jt.subgroups(jt.rct.LinearRegression(), trial, by=frame.site)
    clustered = {"groups": ward, "use_correction": False}
    ols = smf.ols("y ~ site * arm", frame).fit(cov_type="cluster", cov_kwds=clustered)
    q = ols.wald_test(np.eye(6)[4:], scalar=True, use_f=False).statistic
    assert found.statistic == pytest.approx(q)


def test_a_column_of_the_frame_is_matched_by_index_and_a_failure_is_a_row():
    frame = FRAME.assign(y=FRAME.y.where(FRAME.index > 8))[::-1].copy()
    frame.loc[frame.x > 4, "site"], frame.loc[[20, 21], "site"] = "Ely", None
    frame["male"] = 1.0 * (frame.site == "York")
    trial = jt.Trial.from_frame(frame, x="x", y="y", covariates="male", allocation=jt.above(1))
    with pytest.warns(jt.JaxtrialsWarning, match=r"leaves out Ely, \(no label\)"):
        found = jt.subgroups(MODEL, trial, by=frame.site.sort_index())
    rows = found.to_frame().set_index("group")
    assert (rows.n_standard + rows.n_new).sum() == 231
    assert "standard" in rows.failure["Ely"]
    assert (found.df, "In York, male added nothing" in " ".join(found.notes)) == (2, True)
    york = frame[frame.site == "York"].dropna()
    assert rows.effect["York"] == pytest.approx(
        jt.fit(MODEL, jt.Trial(york.x, york.y, jt.above(1))).effect
    )
    ax = jt.plots.forest(found, ax=Figure().subplots())
    np.testing.assert_allclose(ax.lines[1].get_xdata(), rows.effect)
    assert "no estimate" in ax.get_yticklabels()[1].get_text()
    with pytest.raises(jt.InputError, match="231 labels"):
        jt.subgroups(MODEL, trial, by=SITE)


@pytest.mark.parametrize(("by", "message"), [("site", "240 labels"), (TRIAL.x, "into ranges")])
def test_labels_that_make_no_groups_are_refused(by, message):
    with pytest.raises(jt.InputError, match=message):
        jt.subgroups(MODEL, TRIAL, by=by)
