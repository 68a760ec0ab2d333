"""The flow, the sentences, the tables and the plots all describe the same patients."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from matplotlib.figure import Figure
from statsmodels.stats.weightstats import DescrStatsW

import jaxtrials as jt
from jaxtrials.app.baseline import allocated
from jaxtrials.app.report.outcomes import by_arm
from jaxtrials.checks.subgroups import by_group
from jaxtrials.data.errors import collected
from jaxtrials.data.patients import arms_of
from jaxtrials.data.source import flow_of, named_steps
from jaxtrials.engine.results.patients import describe_patients

N = 60
ARMS = {"arm": "arm", "standard": "Placebo", "new": "Drug"}


def patients(seed=0):
    """Return a row for each patient. Some are of a third arm, ineligible, or lack a value."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"USUBJID": [f"P{k}" for k in range(N)], "STUDYID": "S1"})
    frame["arm"] = np.resize(["Placebo", "Drug", "Placebo", "Drug", "Low"], N)
    frame["ITTFL"] = np.where(np.arange(N) % 7 == 6, "", "Y")
    frame["site"] = np.arange(N) % 6
    frame["n"] = rng.integers(1, 4, N)
    frame["w"] = rng.uniform(1, 5, N)
    frame["age"] = np.where(rng.random(N) < 0.15, np.nan, rng.normal(60, 9, N).round())
    frame["y"] = np.where(rng.random(N) < 0.25, np.nan, rng.normal(size=N))
    return frame


def visits(frame):
    """Return the patients' rows at three visits. Those with no outcome came only to the first."""
    first = frame.assign(visit="Baseline", y=np.linspace(5, 6, len(frame)))
    stayed = frame.dropna(subset="y")
    later = [stayed.assign(visit="Week 6", y=stayed.y + 1), stayed.assign(visit="Week 12")]
    return pd.concat([first, *later])


def read(frame, folder, **options):
    frame.to_csv(folder / "trial.csv", index=False)
    return jt.read_table(folder / "trial.csv", **options)


def laid_out(truth, layout, folder, where):
    """Return the patients as they are read from a file, and the columns to analyse."""
    if layout == "wide":
        return read(truth, folder, where=where), {"y": "y"}
    if layout == "one visit":
        return read(visits(truth), folder, where=[*where, "visit=Week 12"]), {"y": "y"}
    if layout == "paired":
        frame = read(visits(truth), folder, where=where, id="USUBJID", visit="visit")
        return frame, {"y": "y.Week12"}
    frame = read(visits(truth), folder, where=[*where, "visit!=Baseline"])
    return frame, {"y": "y", "cluster": "USUBJID"}


def no_estimate(trial):
    raise jt.EstimationError("Only the counts are wanted.")


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 1000),
    layout=st.sampled_from(["wide", "one visit", "paired", "every visit"]),
    design=st.sampled_from([{}, {"weights": "n"}, {"sampling_weights": "w"}, {"cluster": "site"}]),
    where=st.sampled_from([[], ["ITTFL=Y"]]),
    incomplete=st.sampled_from(["drop", "weight"]),
)
def test_every_count_is_of_the_same_patients(
    tmp_path_factory, seed, layout, design, where, incomplete
):
    truth = patients(seed)
    with collected(silent=True):
        frame, columns = laid_out(truth, layout, tmp_path_factory.mktemp("trial"), where)
        options = design | columns
        trial = jt.Trial.from_frame(
            frame, **ARMS, **options, covariates="age", incomplete=incomplete
        )
        who = {name: column for name, column in options.items() if name != "y"}
        tables = [
            jt.rct.baseline_table(frame, **ARMS, **who, covariates="age"),
            jt.rct.baseline_table(**allocated(frame, trial), covariates="age"),
        ]
        groups = by_group(no_estimate, trial, frame.site, is_ratio=False).to_frame()

    is_tabulated = "weights" in design and layout != "every visit"
    truth["count"] = truth.n if is_tabulated else 1
    eligible = truth[truth.ITTFL == "Y"] if where else truth
    everyone, *steps = named_steps(flow_of(trial))
    sentences = describe_patients(trial)
    assert everyone["total"] == (eligible if is_tabulated else truth)["count"].sum()

    roles = [("standard", "Placebo", "standard"), ("new", "Drug", "treated patients")]
    for (role, label, words), counted in zip(roles, arms_of(trial), strict=True):
        arm = eligible[eligible.arm == label]
        size = arm["count"].sum()
        n_lost = arm["count"][arm.y.isna()].sum()
        n_analysed = arm.dropna()["count"].sum()
        assert sum(step[role] for step in steps if step["step"] != "filtered") == size
        assert steps[-1][role] == counted.analysed == n_analysed
        assert f"{n_lost} {words} ({n_lost / size:.0%})" in sentences

        by_site = arm.dropna().groupby("site")["count"].sum()
        sites = groups.group.astype(int)
        assert groups[f"n_{role}"].tolist() == by_site.reindex(sites, fill_value=0).tolist()
        assert groups[f"n_{role}"].sum() == n_analysed

        aged = arm.dropna(subset="age")
        weights = aged["count"] * (aged.w if "sampling_weights" in design else 1)
        weights *= aged["count"].sum() / weights.sum()
        ages = DescrStatsW(aged.age, weights, ddof=1)
        for table in tables:
            row = table.to_frame().iloc[0]
            assert getattr(table, f"n_{role}") == size
            assert row[f"missing_{role}"] == size - aged["count"].sum()
            assert (row[f"mean_{role}"], row[f"sd_{role}"]) == pytest.approx((ages.mean, ages.std))
    assert sentences.startswith(f"{steps[-1]['standard']} patients had")
    assert f"and {steps[-1]['new']} the new one" in sentences


def test_the_outcomes_and_the_plot_count_patients_and_keep_their_weights():
    truth = patients().dropna().query("arm != 'Low'")
    frame = visits(truth)
    with collected(silent=True):
        result = jt.rct.t_test(frame, outcome="y", **ARMS, cluster="USUBJID", sampling_weights="w")
    sizes = [(truth.arm == label).sum() for label in ("Placebo", "Drug")]
    counts, observations, means = by_arm(result.fit)[0].blocks[0].rows
    assert [int(cell) for cell in counts[1:]] == sizes
    assert [int(cell) for cell in observations[1:]] == [3 * size for size in sizes]
    assert float(means[1].split()[0]) == pytest.approx(result.params["mean_standard"], abs=0.05)

    ax = jt.plots.arms(result, ax=Figure().subplots())
    ticks = [tick.get_text().splitlines()[-1] for tick in ax.get_xticklabels()]
    assert ticks == [f"{size} patients" for size in sizes]


def test_an_altered_column_gives_no_arm_to_the_absent(tmp_path):
    frame = read(visits(patients()), tmp_path, where="visit=Week 12")
    frame["arm"] = frame.arm.replace({"Placebo": "Drug", "Drug": "Placebo"})
    steps = named_steps(flow_of(jt.Trial.from_frame(frame, y="y", **ARMS)))
    (absent,) = [step for step in steps if step["reason"].startswith("no row")]
    assert absent["other"] == absent["total"] == patients().y.isna().sum()


def test_clusters_that_may_be_patients_are_doubted():
    frame = visits(patients()).rename(columns={"USUBJID": "child"})
    with pytest.warns(jt.JaxtrialsWarning, match="age never changes within a child"):
        table = jt.rct.baseline_table(frame, **ARMS, covariates="age", cluster="child")
    assert table.flags == ["repeated_id"]


@pytest.mark.parametrize("mark", ["Y", "Yes", "1", "x"])
def test_a_flag_is_a_share_of_everyone(tmp_path, mark):
    flags = np.repeat([mark, "", mark, ""], [3, 17, 12, 8])
    frame = read(pd.DataFrame({"arm": ["Placebo"] * 20 + ["Drug"] * 20, "ill": flags}), tmp_path)
    table = jt.rct.baseline_table(frame, **ARMS, covariates="ill")
    row = table.to_frame().iloc[0]
    assert (row.mean_standard, row.mean_new, row.missing_new) == (0.15, 0.6, 0)
    assert "a blank counts as no" in " ".join(table.notes)


@pytest.mark.parametrize("name", ["Imputation_", "_Imputation_", ".imp", "_mi_m"])
def test_stacked_imputations_are_refused(tmp_path, name):
    one = patients()[["arm", "y"]]
    stacked = pd.concat([one.assign(**{name: number}) for number in range(4)])
    for attempt in (
        lambda: read(stacked, tmp_path, columns=["arm", "y"]),
        lambda: read(stacked, tmp_path, columns=["arm", "y"], where=f"{name}>0"),
        lambda: jt.Trial.from_frame(read(stacked, tmp_path), y="y", **ARMS),
        lambda: jt.rct.baseline_table(stacked, **ARMS, covariates="y"),
    ):
        with pytest.raises(jt.InputError, match=f"'{name}' numbers multiple imputations"):
            attempt()
    assert len(read(stacked, tmp_path, columns=["arm", "y"], where=f"{name}=0")) == N


def test_a_column_named_imp_is_refused_only_if_it_looks_stacked():
    frame = patients()
    jt.Trial.from_frame(frame.assign(imp=frame.n), y="y", **ARMS)
    with pytest.raises(jt.InputError, match="imputations"):
        jt.Trial.from_frame(frame.assign(imp=1 + np.arange(N) // 20), y="y", **ARMS)


def test_arms_of_one_size_may_be_numbered_by_imp():
    frame = patients()[["age", "y"]].assign(IMP=1 + np.arange(N) % 3, study="S1")
    assert jt.Trial.from_frame(frame, y="y", arm="IMP", standard=1, new=2).source.n_other_arms == 20


def test_a_patient_of_unknown_weight_is_one_in_the_flow_and_the_table(tmp_path):
    frame = read(visits(patients()), tmp_path, where="visit=Week 12").assign(count=2.0)
    with_blank = frame.assign(count=np.where(frame.site == 0, np.nan, 2))
    with collected(silent=True):
        for rows in (with_blank, frame):
            trial = jt.Trial.from_frame(rows, y="y", **ARMS, weights="count")
            table = jt.rct.baseline_table(**allocated(rows, trial), covariates="age")
            assert [table.n_standard, table.n_new] == [arm.allocated for arm in arms_of(trial)]
        direct = jt.rct.baseline_table(frame, **ARMS, weights="count", covariates="age")
    assert (direct.n_standard, direct.n_new) == (table.n_standard, table.n_new)


def test_a_difference_that_rounds_to_zero_has_no_sign():
    frame = {"age": [50, 60, 70, 50, 60, 69.99], "arm": ["Placebo"] * 3 + ["Drug"] * 3}
    table = jt.rct.baseline_table(frame, **ARMS, covariates="age")
    assert table.blocks(rounded=True)[0].rows[0][3] == "0.00"


def paired(folder, names):
    """Return patients whose three visits have these names, with the latest first in the file."""
    frame = visits(patients().dropna())
    frame["visit"] = frame.visit.map(dict(zip(frame.visit.unique(), names, strict=True)))
    return read(frame[::-1], folder, id="USUBJID", visit="visit")


@pytest.mark.parametrize(
    ("names", "verdict"),
    [
        (("Baseline", "Week6", "Week12"), "refused"),
        (("Screening", "3months", "1year"), "refused"),
        (("0", "1", "2"), "refused"),
        (("pre", "post", "followup"), "refused"),
        (("V1", "V2", "V3"), "doubted"),
        (("Screening", "Day1", "Day28"), "doubted"),
        (("Screening", "Baseline", "Week12"), "used"),
        (("Week-2", "Week0", "Week12"), "used"),
    ],
)
def test_a_covariate_from_after_the_baseline(tmp_path, names, verdict):
    frame = paired(tmp_path, names)
    first, second, last = (f"y.{name}" for name in names)

    def doubts(covariate):
        with collected(silent=True):
            trial = jt.Trial.from_frame(frame, y=last, **ARMS, covariates=[covariate])
        return trial.source.doubts

    assert not doubts(first)
    if verdict == "refused":
        with pytest.raises(jt.InputError, match="after the baseline"):
            doubts(second)
    else:
        assert bool(doubts(second)) == (verdict == "doubted")


def test_what_was_known_at_a_later_allocation_is_a_baseline(tmp_path):
    frame = paired(tmp_path, ("Baseline", "Week6", "Week12"))
    columns = {"y": "y.Week12", "allocation": jt.above(1)}
    jt.Trial.from_frame(frame, x="y.Week6", auxiliary="y.Baseline", **columns)
    with pytest.raises(jt.InputError, match="after the baseline"):
        jt.Trial.from_frame(frame, x="y.Baseline", auxiliary="y.Week6", **columns)


@pytest.mark.parametrize("columns", [None, ["y.Week12"]])
def test_two_spellings_of_a_visit_are_refused(tmp_path, columns):
    frame = visits(patients().dropna())
    frame.loc[(frame.visit == "Week 12") & (frame.site == 0), "visit"] = "Week12"
    options = {"columns": columns, "id": "USUBJID", "visit": "visit"}
    with pytest.raises(jt.InputError, match="would share a name"):
        read(frame, tmp_path, **options)
    mended = read(frame, tmp_path, **options, recode={"visit:Week12": "Week 12"})
    assert mended["y.Week12"].notna().all()
