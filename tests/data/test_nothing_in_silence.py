"""Rows are all accounted for, and what is doubted shows in every form of a result."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings, strategies as st

import jaxtrials as jt
from jaxtrials.data.errors import collected

N, RULE, MODEL = 200, jt.above(0), jt.AuxiliaryRegression()


def patients(seed=0):
    x, noise, age = np.random.default_rng(seed).normal(size=(3, N))
    return pd.DataFrame({"x": x, "y": x + noise + (x > 0), "age": age})


def read(frame, **columns):
    return jt.Trial.from_frame(frame, x="x", y="y", allocation=RULE, **columns)


def shown_everywhere(analyse, flag, words):
    """Check that one finding is warned of, flagged, summarised and stored."""
    with pytest.warns(jt.JaxtrialsWarning, match=words) as caught:
        result = analyse()
    for each in (result, jt.from_json(result.to_json())):
        keys = each.to_dict()
        assert flag in keys["flags"]
        said = [f"{found['finding']} {found['remedy']}" for found in keys["findings"]]
        assert {str(warning.message) for warning in caught} <= set(said)
        assert all(text in " ".join(each.summary().split()) for text in said)
    return result


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.sampled_from(["drop", "weight"]))
def test_the_flow_counts_every_row_once_and_in_its_arm(seed, incomplete):
    frame, gaps = patients(seed).assign(w=1), np.random.default_rng([seed, 1]).random((4, N)) < 0.1
    is_new = (frame.x > 0).to_numpy()
    frame.loc[gaps[0], "w"] = 0
    for column, gap in zip(("x", "age", "y"), gaps[1:], strict=True):
        frame.loc[gap, column] = np.nan
    with collected(silent=True):
        fit = jt.fit(MODEL, read(frame, covariates="age", weights="w", incomplete=incomplete))
    read_row, *steps = fit.flow
    assert [step["step"] for step in steps] == [
        "filtered",
        "dropped",
        "dropped",
        "lost",
        "analysed",
    ]
    first = np.where(gaps.any(axis=0), gaps.argmax(axis=0), 4)
    for place, step in enumerate(steps):
        known = (first == place) & ~gaps[1]
        counts = (known & ~is_new).sum(), (known & is_new).sum(), (first == place).sum()
        assert (step["standard"], step["new"], step["total"]) == counts
    assert read_row["total"] == N
    assert (steps[-1]["standard"], steps[-1]["new"]) == (fit.n_standard, fit.n_new)
    assert jt.from_json(fit.to_json()).flow == fit.flow == fit.to_dict()["flow"]


def test_a_subset_and_other_arms_are_in_the_flow():
    frame = patients().assign(arm=np.arange(N) % 3, y=lambda f: f.y > 0)
    flow = jt.rct.proportions(frame, outcome="y", arm="arm", standard=0, new=1).flow
    assert [(s["reason"], s["total"]) for s in flow] == [("", N), ("another arm", 66), ("", 134)]
    flow = jt.fit(MODEL, read(patients()).subset(np.arange(N) < 150)).flow
    assert [step["total"] for step in flow] == [N, 50, 150]


@pytest.mark.parametrize(
    ("blank", "columns", "words"),
    [
        ({"y": "x > 1"}, {}, "patients with x > 0.9"),
        ({"y": "x > 1"}, {"incomplete": "weight"}, "patients with x > 0.9"),
        ({"y": "age < -1"}, {"incomplete": "weight", "covariates": "age"}, "with age < -"),
        ({"age": "site == 2"}, {"covariates": "age + C(site)"}, "All 40 patients with site = 2"),
        ({"age": "y < -1"}, {"covariates": "age"}, "patients with y < -"),
    ],
)
def test_losing_a_whole_kind_of_patient_is_doubted(blank, columns, words):
    frame = patients().assign(site=np.arange(N) % 5)
    for column, rows in blank.items():
        frame.loc[frame.eval(rows), column] = np.nan
    with collected(silent=True) as warned:
        fit = jt.fit(MODEL, read(frame, **columns))
    assert "kind_missing" in fit.to_dict()["flags"]
    assert words in " ".join(map(str, warned))


def test_losses_at_random_are_seldom_doubted():
    doubted = 0
    for seed in range(150):
        frame = patients(seed)
        lost = np.random.default_rng([seed, 1]).random(N) < np.where(frame.x > 0, 0.6, 0.1)
        with collected(silent=True):
            doubted += bool(read(frame.assign(y=frame.y.mask(lost))).source.doubts)
    assert doubted <= 2


def test_times_that_are_blank_without_an_event_are_doubted():
    frame = patients().assign(died=np.arange(N) % 2, y=np.where(np.arange(N) % 2, 5.0, np.nan))
    frame["y"] += frame.age.abs()
    with pytest.warns(jt.JaxtrialsWarning, match="All 100 patients with died = 0"):
        read(frame, event="died")
    with pytest.warns(jt.JaxtrialsWarning, match="holds only 1.0, and is blank in 100 rows"):
        read(patients().assign(died=frame.died.where(frame.died == 1)), event="died")


def test_a_code_for_missing_shows_in_every_analysis():
    frame = patients().assign(arm=np.arange(N) % 2)
    frame.loc[:1, "y"] = 999
    arms, test = {"arm": "arm", "standard": 0}, jt.design.randomisation_test
    scheme = {"scheme": jt.design.Simple(arms=[0, 1]), "key": np.zeros(2, np.uint32)}
    for analyse in (
        lambda: jt.rct.t_test(frame, outcome="y", **arms),
        lambda: jt.rct.baseline_table(frame, covariates="y", **arms),
        lambda: test(frame, outcome="y", replicates=20, **arms, **scheme),
        lambda: jt.rct.roc(frame.arm, frame.y),
        lambda: jt.fit(MODEL, jt.Trial(frame.x, frame.y, RULE)),
    ):
        shown_everywhere(analyse, "missing_code", "999")


def test_a_column_that_the_model_ignores_shows_in_every_form():
    trial = read(patients(), covariates="age")
    shown_everywhere(lambda: jt.fit(jt.NaiveChange(), trial), "unused_column", "covariates")
    assert "unused_column" in jt.diagnose(jt.NaiveChange(), trial).flags


def test_single_events_keep_their_exposure():
    rng = np.random.default_rng(0)
    x, wait = rng.normal(size=240), rng.exponential(3, 240)
    limit = np.where(x > 0, 1, 3)
    trial = jt.Trial(x, wait < limit, RULE, exposure=np.minimum(wait, limit))
    fit = jt.fit(jt.Smooth(), trial)
    assert fit.effect == jt.fit(jt.Smooth("count"), trial).effect
    assert fit.conf_int()[0] < 1 < fit.conf_int()[1]


def test_patients_who_are_lost_need_no_treatment_received():
    frame = patients().assign(took=lambda f: 1.0 * (f.x > 0.2))
    frame.loc[(np.arange(N) % 2 == 0) & (frame.x > 0) | (np.arange(N) < 8), ["y", "took"]] = np.nan
    plain, fuzzy = (read(frame, incomplete="weight", received=name) for name in (None, "took"))
    assert fuzzy.n_lost == plain.n_lost
    assert jt.fit(MODEL, fuzzy).effect == pytest.approx(jt.fit(MODEL, plain).effect)
    frame["age"] = frame.age.mask(frame.y.isna())
    with pytest.warns(jt.JaxtrialsWarning, match="nobody is weighted to stand for them"):
        read(frame, incomplete="weight", covariates="age")


@pytest.mark.parametrize(
    ("arms", "taken"),
    [((2, 1), (2, 1)), ((2, 1), (1, 0)), ((0, 1), (0, 1)), (("Drug", "Usual"), ("Yes", "No"))],
)
def test_received_has_one_meaning_beside_any_arms(arms, taken):
    took = (frame := patients()).x > 0.3
    frame = frame.assign(arm=np.where(frame.x > 0, *arms), took=np.where(took, *taken))
    assert (read(frame, arm="arm", standard=arms[1], received="took").received == took).all()
    if arms == taken:
        assert (read(frame, standard=arms[1], received="took").received == took).all()


def test_a_1_for_taken_beside_a_standard_arm_of_1_is_read_with_a_doubt():
    frame = patients().assign(arm=lambda f: 1 * (f.x <= 0), took=lambda f: 1 * (f.x > 0.3))
    with pytest.warns(jt.JaxtrialsWarning, match="1 is read as the new treatment"):
        assert (read(frame, arm="arm", standard=1, received="took").received == frame.took).all()


def test_censored_is_the_opposite_of_event():
    frame = patients().assign(y=lambda f: f.y.abs(), CNSR=np.arange(N) % 3)
    assert (read(frame, censored="CNSR").event == (frame.CNSR == 0)).all()
    with pytest.warns(jt.JaxtrialsWarning, match="--censored CNSR"):
        read(frame.assign(CNSR=frame.CNSR % 2), event="CNSR")
    with pytest.warns(jt.JaxtrialsWarning, match="--event died"):
        read(frame.assign(died=frame.CNSR % 2), censored="died")
    with pytest.raises(jt.InputError, match="not both"):
        read(frame, event="CNSR", censored="CNSR")


def test_rows_of_means_are_doubted_and_a_table_of_counts_is_not():
    x = np.random.default_rng(0).integers(-10, 11, 2000)
    frame = pd.DataFrame({"x": x, "y": x + np.random.default_rng(1).integers(0, 5, 2000)})
    means = frame.groupby("x").y.agg(y="mean", n="size").reset_index()
    shown_everywhere(lambda: jt.fit(MODEL, read(means, weights="n")), "cell_means", "their mean")
    table = jt.fit(MODEL, read(frame.value_counts().reset_index(), weights="count"))
    assert "cell_means" not in table.to_dict()["flags"]


def test_a_level_seen_only_at_weight_zero_is_no_level():
    frame = patients().assign(site=np.minimum(np.arange(N), 2), w=np.arange(N) > 0)
    assert read(frame, covariates="C(site)", weights="w").covariates.shape == (N - 1, 1)


def test_the_corrected_error_at_the_cutoff_counts_the_sites():
    x, site = np.random.default_rng(0).uniform(-1, 1, N), np.arange(N) % 20
    y, Z = patients().y.to_numpy(), np.eye(20)[site][:, 1:]
    trial, near = jt.Trial(x, y, RULE, covariates=Z), abs(x) < 0.5
    with collected(silent=True):
        plain, fit = (
            jt.fit(jt.AtCutoff(0.5), trial, variance=v) for v in ("sandwich", "corrected")
        )
    T = 1.0 * (x > 0)
    X = np.column_stack([T, T * x, T * x**2, x, x**2, np.eye(20)[site]])[near]
    whole = sm.WLS(y[near], X, 1 - abs(x[near]) / 0.5).fit(cov_type="HC2")
    assert fit.effect == pytest.approx(plain.effect)
    assert fit.names == plain.names
    assert fit.se == pytest.approx(whole.bse[0], rel=0.1)


def test_the_chosen_bandwidth_spans_a_gap_at_the_cutoff():
    x, y = np.random.default_rng(1).uniform(-1, 1, (2, 330))
    kept = abs(x) > 0.25
    with collected(silent=True):
        fit = jt.fit(jt.AtCutoff(), jt.Trial(x[kept], y[kept], RULE))
    assert fit.statistics["bandwidth"] >= 2 * max(x[x > 0.25].min(), -x[x < -0.25].max())


def test_the_complier_rate_ratio_is_sommer_and_zegers_where_no_standard_patient_crosses():
    rng, x = np.random.default_rng(0), patients().x.to_numpy()
    took = (x > 0) & (rng.random(N) < 0.8)
    y = rng.poisson(np.exp(2 + 0.2 * x - 0.7 * took))
    fit = jt.fit(jt.PoissonRate(), jt.Trial(x, y, RULE, received=took))
    right = y[took].sum() / (fit.params["expected"] - y[(x > 0) & ~took].sum())
    low, high = fit.conf_int(name="complier_effect")
    assert fit.params["complier_effect"] == pytest.approx(right)
    assert low * high == pytest.approx(right**2)
    assert low < np.exp(-0.7) < high


def test_a_backtest_takes_the_treatment_received():
    frame = patients().assign(arm=np.arange(N) % 2, took=np.arange(N) % 2 * (np.arange(N) % 5 > 0))
    given = {"x": "x", "y": "y", "allocation": RULE, "arm": "arm", "standard": 0}
    plain, fuzzy = (jt.backtest(MODEL, frame, **given, received=c).rows[0] for c in (None, "took"))
    assert (fuzzy.gap, fuzzy.gap_se) == pytest.approx((plain.gap, plain.gap_se))
    uptake = frame.took[(frame.x > 0) & (frame.arm == 1)].mean()
    assert fuzzy.analysis.params["complier_effect"] == pytest.approx(plain.effect / uptake)


def test_a_size_says_when_the_chi_squared_test_has_another_power():
    uneven = jt.design.sample_size_proportions(standard=0.02, new=0.05, ratio=3)
    assert "has power 0.755" in uneven.to_dict()["notes"][0]
    assert not jt.design.sample_size_proportions(standard=0.3, new=0.4).to_dict()["notes"]
