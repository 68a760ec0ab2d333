"""Simulated files in the shapes that trials export, and what such files declare of themselves."""

import json

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import statsmodels.formula.api as smf

import jaxtrials as jt
from jaxtrials.app.cli import run

N = 120


@pytest.fixture
def command(capsys):
    def keys(*words):
        code = run([*" ".join(map(str, words)).split(), "--json"])
        out, error = capsys.readouterr()
        return error if code else json.loads(out)

    return keys


def steps(keys):
    return [(step["step"], step["total"]) for step in keys["flow"]]


def subjects():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"USUBJID": [f"01-{k}" for k in range(N)], "BASE": rng.normal(size=N)})
    frame["TRT01P"] = np.where(np.arange(N) % 2, "Drug", "Placebo")
    frame["SITEID"] = rng.choice(["701", "703", "900"], N)
    frame["AVAL"] = frame.BASE + 3 * (frame.SITEID == "703") + rng.normal(size=N)
    return frame.assign(ITTFL=np.where(np.arange(N) < 110, "Y", ""))


def test_an_adam_file_of_visits(tmp_path, command):
    last = subjects().assign(AVISIT="Week12")[5:]
    long = pd.concat([subjects().assign(AVISIT="Week4", AVAL=0), last])
    pyreadstat.write_xport(long, path := tmp_path / "advs.xpt")
    flags = "--arm TRT01P --standard Placebo --outcome AVAL --covariates BASE+SITEID"
    keys = command("rct", path, flags, "--where AVISIT=Week12 --where ITTFL=Y")
    right = smf.ols("AVAL ~ TRT01P + BASE + SITEID", last[last.ITTFL == "Y"]).fit()
    assert (-keys["effect"], keys["se"]) == pytest.approx((right.params.iloc[1], right.bse.iloc[1]))
    assert steps(keys) == [("read", 120), ("filtered", 10), ("lost", 5), ("analysed", 105)]
    assert "Of the 120 patients, 15 have no such row" in keys["patients"]
    assert keys["flags"] == []


def test_an_adam_file_of_times(tmp_path, command):
    frame = subjects().assign(AVAL=lambda f: np.ceil(np.exp(f.AVAL / 2)), CNSR=np.arange(N) % 3)
    pyreadstat.write_xport(frame.assign(DIED=1 * (frame.CNSR == 0)), path := tmp_path / "t.xpt")
    flags = "--x BASE --y AVAL --above 0 --model discrete-cox --horizon 2"
    keys, right = (command("analyze", path, flags, c) for c in ("--censored CNSR", "--event DIED"))
    assert keys["effect"] == right["effect"]
    assert "--censored would be ignored" in command(
        "analyze", path, flags.split(" --model")[0], "--model naive-change --censored CNSR"
    )


def test_a_flag_of_y_or_blank_is_refused_with_the_option_that_reads_it(tmp_path, command):
    subjects().to_csv(path := tmp_path / "adsl.csv")
    flags = "--arm TRT01P --standard Placebo --outcome ITTFL --positive Y"
    assert "--recode ITTFL:=N" in command("rct", path, flags)
    keys = command("rct", path, flags, "--recode ITTFL:=N")
    assert (keys["events_new"], keys["n_new"], keys["n_standard"]) == (55, 60, 60)


def test_declared_text_is_a_factor_unless_it_is_computed_with(tmp_path):
    subjects().to_parquet(path := tmp_path / "t.parquet")
    given = {"y": "AVAL", "arm": "TRT01P", "standard": "Placebo"}
    for formula, width in (("SITEID", 2), ("I(SITEID)", 1), ("log(SITEID)", 1)):
        trial = jt.Trial.from_frame(jt.read_table(path), covariates=formula, **given)
        assert trial.covariates.shape == (N, width)


@pytest.mark.parametrize(
    ("write", "declaring", "words"),
    [
        (pyreadstat.write_sav, {"variable_measure": {"SITEID": "nominal"}}, "as nominal"),
        (pyreadstat.write_xport, {"variable_format": {"SITEID": "SITEF3."}}, "format SITEF"),
    ],
)
def test_numbers_declared_as_categories_are_mentioned(tmp_path, write, declaring, words):
    write(subjects().astype({"SITEID": float}), path := tmp_path / "t.dat", **declaring)
    given = {"y": "AVAL", "arm": "TRT01P", "standard": "Placebo"}
    with pytest.warns(jt.JaxtrialsWarning, match=words):
        jt.Trial.from_frame(jt.read_table(path), covariates="SITEID", **given)
    assert not jt.Trial.from_frame(
        jt.read_table(path), covariates="C(SITEID)", **given
    ).source.doubts


def test_the_weight_that_an_spss_file_declares_is_mentioned(tmp_path, command):
    frame = subjects().assign(TRT01P=lambda f: f.TRT01P + " twice daily", n=2.0)
    pyreadstat.write_sav(
        frame[["TRT01P", "AVAL", "n"]].assign(arm=np.arange(N) % 2), path := tmp_path / "t.sav"
    )
    content = bytearray(path.read_bytes())
    content[76] = 5  # The text takes three cells.
    path.write_bytes(content)
    flags = "--arm arm --standard 0 --outcome AVAL"
    assert "weights its rows by 'n'" in command("rct", path, flags)["findings"][0]["finding"]
    weighted = command("rct", path, flags, "--weights n")
    assert (weighted["flags"], weighted["n_new"]) == ([], N)


def test_hidden_rows_are_mentioned(tmp_path, command):
    subjects().to_excel(path := tmp_path / "t.xlsx", index=False)
    book = openpyxl.load_workbook(path)
    book.active.row_dimensions[7].hidden = True
    book.save(path)
    keys = command("rct", path, "--arm TRT01P --standard Placebo --outcome AVAL")
    assert keys["findings"][0]["finding"].endswith("were read too: 7.")


@pytest.mark.parametrize("has_labels", [False, True])
def test_redcap_arms_come_from_the_names_of_events(tmp_path, has_labels):
    rows = ["record_id,event,sbp"]
    for k in range(12):
        arm = (
            f" (Arm {1 + k % 2}: {['Usual', 'Drug'][k % 2]})" if has_labels else f"_arm_{1 + k % 2}"
        )
        rows += [f"{k},baseline{arm},{140 + k}", f"{k},week_12{arm},{130 + k}"][: 1 + (k < 11)]
    (path := tmp_path / "t.csv").write_text("\n".join(rows))
    for columns in (None, ["event", "sbp.baseline", "sbp.week_12"]):
        frame = jt.read_table(path, id="record_id", visit="event", columns=columns)
        assert frame["event"].tolist() == (["Usual", "Drug"] if has_labels else ["1", "2"]) * 6
        assert (frame["sbp.baseline"] - frame["sbp.week_12"]).fillna(0).tolist() == [10] * 11 + [0]


@pytest.mark.parametrize("id", [None, "record_id"])
def test_filling_down_stays_within_a_patient_who_has_several_rows(tmp_path, id):
    rows = [f"{k},{v},{'' if v == 'b' or k == 3 else 'AB'[k % 2]}" for k in range(6) for v in "ab"]
    (path := tmp_path / "t.csv").write_text("\n".join(["record_id,visit,arm", *rows]))
    frame = jt.read_table(path, id=id, where="visit=b", fill_down=["arm"])
    assert frame["arm"].fillna("").tolist() == ["A", "B", "A", "", "A", "B"]


def test_an_earlier_cohort_is_read_by_its_own_labels(tmp_path, command):
    def saved(name, seed, codes, labels=("Dead", "Alive")):
        x, noise = np.random.default_rng(seed).normal(size=(2, N))
        frame = pd.DataFrame({"x": x, "status": np.where(x + 2 * noise > 0, *codes)})
        if isinstance(codes[0], str):
            frame.to_csv(tmp_path / name)
        else:
            named = {"status": dict(zip(codes, labels, strict=True))}
            pyreadstat.write_sav(frame, tmp_path / name, variable_value_labels=named)
        return tmp_path / name

    def analysed(cohort, *more):
        flags = "--x x --y status --positive 2 --above 0 --earlier"
        return command("analyze", saved("now", 0, (2.0, 1.0)), flags, cohort, *more)

    right = analysed(saved("same", 1, (2.0, 1.0)))
    assert right["flow"][-1]["earlier"] == N
    for codes in ((1.0, 2.0), (1.0, 0.0), ("dead", "alive")):
        keys = analysed(saved("other", 1, codes))
        assert (keys["effect"], keys["flags"]) == (right["effect"], right["flags"])
    assert "Label them alike" in analysed(saved("other", 1, (1.0, 2.0), ("Died", "Lived")))
    chosen = analysed(saved("same", 1, (2.0, 1.0)), "--where x>-1")
    assert "and not those of same" in chosen["findings"][0]["finding"]
    assert steps(chosen)[0] == ("read", 2 * N)


def test_a_log_is_read_like_any_file_for_its_randomisation_test(tmp_path):
    scheme, path = (
        jt.design.Minimisation(arms=["No", "Yes"], factors={"site": ["01", "02"]}),
        tmp_path / "log.csv",
    )
    for k in range(8):
        levels = {"site": f"0{1 + k % 2}"}
        jt.design.randomise_patient(
            path, id=k, levels=levels, scheme=scheme, seed="s" if not k else None, start=not k
        )
    frame = jt.read_table(path, columns=["arm", "site"])
    frame["y"] = np.where(frame["arm"], "3,5", "1,5")
    found = jt.design.randomisation_test(
        frame,
        scheme=scheme,
        outcome="y",
        arm="arm",
        standard="No",
        key=np.zeros(2, np.uint32),
        replicates=20,
    )
    assert found.effect == 2
