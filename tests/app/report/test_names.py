"""A report's names, its files, and what it must not print."""

import csv
import errno
import html
import json
import os
import re
from pathlib import Path
from xml.etree import ElementTree

import jax
import numpy as np
import pandas as pd
import pytest

import jaxtrials as jt
from jaxtrials.app.cli import run
from jaxtrials.app.report import pictures, terms
from jaxtrials.app.report.exhibits import as_csv
from jaxtrials.app.report.names import Arms, Names
from jaxtrials.app.report.renamed import renamed
from jaxtrials.engine.display import Numeral, Table

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "arm": ["Placebo", "Drug"] * 60,
        "age": RNG.normal(60, 8, 120),
        "site": np.repeat(["=1+1", "Hull (--x)", "York"], 40),
        "sbp": RNG.normal(140, 10, 120),
        "ill": RNG.integers(0, 2, 120),
    }
)
RCT = ["rct", "trial.csv", "--arm", "arm", "--standard", "Placebo"]
RISKS = [*RCT, "--outcome", "ill"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(pictures, "_DOTS_PER_INCH", 20)
    FRAME.to_csv("trial.csv", index=False)


def prose():
    body = Path("out.html").read_text("utf-8").partition("<body>")[2]
    return html.unescape(re.sub("<[^>]+>", " ", body.partition("<h2>To reproduce")[0]))


def test_the_page_has_the_labels_and_the_json_the_columns(capsys):
    flags = ["--outcome", "sbp", "--covariates", "age + C(site)", "--by", "site", "--json"]
    names = ["--name", "sbp=blood pressure", "--name", "site=hospital"]
    assert run([*RCT, *flags, *names, "--report", "out.html", "--figures", "paper"]) == 0
    text = prose()
    assert "mean blood pressure, on Drug as against Placebo?" in text
    assert "adjusting for age and hospital" in text
    assert "hospital = Hull (--x)" in text
    assert not re.search(r"C\(|\[T\.|sbp|site", text)
    printed = capsys.readouterr().out
    assert "C(site)[T.York]" in json.loads(printed)["params"]
    assert "blood pressure" not in printed

    figures = list(Path("paper").glob("figure-*.svg"))
    tables = list(Path("paper").glob("table-*.csv"))
    assert len(figures) == len(re.findall(r"Figure \d+\.", text))
    assert len(tables) == len(re.findall(r"Table \d+\.", text))
    assert "blood pressure" in "".join(ElementTree.parse("paper/figure-1.svg").getroot().itertext())
    assert "Drug (new): 60" in Path("paper/flow.svg").read_text()
    assert "'=1+1" in pd.read_csv("paper/table-1.csv")["group"].tolist()


def test_a_files_labels_are_used_unless_the_user_gives_others():
    labels = {"ill": "relapse", "age": "Age at entry"}
    FRAME.to_stata("trial.dta", variable_labels=labels, write_index=False)
    flags = ["--baseline-table", "age", "--name", "age=years lived", "--report", "out.html"]
    assert run(["rct", "trial.dta", *RISKS[2:], *flags]) == 0
    assert "risk of relapse" in prose()
    assert ("years lived" in prose(), "Age at entry" in prose()) == (True, False)


def test_a_backtests_rule_and_quantity_have_the_labels():
    flags = ["--x", "age", "--y", "sbp", "--above", "60", "--model", "naive-change"]
    names = ["--name", "age=years lived", "--name", "sbp=blood pressure"]
    assert run(["backtest", *RCT[1:], *flags, *names, "--report", "out.html"]) == 0
    assert "where years lived > 60, in mean change from years lived to blood pressure" in prose()
    assert not re.search(r"\b(age|sbp)\b", prose())


def test_a_backtests_band_and_its_failed_row_have_the_label():
    rules = [jt.between(900, 1000), jt.at_or_below(-5)]
    columns = {"x": "age", "y": "sbp", "arm": "arm", "standard": "Placebo"}
    key = jax.random.key(0)
    result = jt.backtest(jt.NaiveChange(), FRAME, allocation=rules, key=key, **columns)
    rows = renamed(result, Names(labels={"age": "years"})).rows
    assert [row.rule for row in rows] == [rule.describe("years") for rule in rules]


def test_a_difference_in_means_of_a_binary_outcome_is_one_in_risk():
    result = jt.rct.t_test(FRAME, outcome="ill", arm="arm", standard="Placebo")
    assert "difference in the risk of ill" in renamed(result, Names()).fit.account.meaning


def test_a_doubt_is_said_once_on_the_page_and_in_the_terminal(capsys):
    FRAME[:12].to_csv("trial.csv", index=False)
    assert run([*RISKS, "--margin", "0.1", "--better", "lower", "--report", "out.html"]) == 0
    printed = " ".join(capsys.readouterr().out.split())
    table = jt.rct.proportions(FRAME[:12], outcome="ill", arm="arm", standard="Placebo")
    finding = table.findings[0]["finding"]
    assert (prose().count(finding), printed.count(finding)) == (1, 1)


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("log(age) + I(age^2)", ["the log of years", "years squared"]),
        ("poly(age, 2)", [f"a polynomial in years, part {part}" for part in (1, 2)]),
        ("age * C(ill)", ["years", "ill = 1", "years by ill = 1"]),
        ("I(age > 60)", ["years > 60"]),
    ],
)
def test_terms_are_put_into_words(formula, words):
    trial = jt.Trial.from_frame(FRAME, y="sbp", arm="arm", standard="Placebo", covariates=formula)
    spoken = terms.in_words(trial.source, Names(labels={"age": "years"}).label)
    assert [spoken[column] for column in trial.source.covariates] == words


def test_no_sentence_names_a_patient():
    frame = FRAME.set_axis(pd.Index([f"MRN{i}" for i in range(120)], name="patient id"))
    trial = jt.Trial.from_frame(frame, y="sbp", arm="arm", standard="Placebo")
    names = Names(identifiers=tuple(frame.index))
    rows = np.arange(120) < 2
    assert "MRN" not in names.trial(trial).source.rows(rows)
    assert "MRN" not in names.finding(f"Column 'sbp' has 999 in {trial.source.rows(rows)}.")


def test_codes_are_not_names_and_two_columns_never_share_a_label():
    assert Arms.labelled(0, 1).on_new == "the new treatment"
    assert Names(labels={"a": "score", "b": "score"}).label("b") == "score (b)"


def test_no_cell_of_text_is_a_formula_and_numbers_stay_numbers():
    texts = ["=A1", "+1", "-2", "@SUM(A1)", "\t=A1", Numeral("-3.2 (1.1)")]
    table = Table(columns=["=x"], rows=[[value] for value in [*texts, -1.5, Numeral("-0.40")]])
    cells = [row[0] for row in csv.reader(as_csv(table).decode("utf-8-sig").splitlines())]
    assert cells == ["'=x", *(f"'{text}" for text in texts), "-1.5", "-0.40"]


@pytest.mark.parametrize(
    "command", [[*RISKS, "--report", "out.html", "--figures", "."], ["demo", "--save", "new.csv"]]
)
def test_a_full_disk_changes_no_file(command, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    Path("out.html").write_text("earlier")
    monkeypatch.setattr(os, "fsync", full)
    assert run(command) == 1
    assert sorted(os.listdir()) == ["out.html", "trial.csv"]
    assert Path("out.html").read_text() == "earlier"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--name", "ill=relapse"], "is for a report"),
        (["--name", "relapse", "--report", "out.html"], "COLUMN=TEXT"),
        (["--figures", "trial.csv"], "cannot be written"),
    ],
)
def test_a_bad_flag_is_refused(flags, message, capsys):
    assert run([*RISKS, *flags]) == 1
    assert message in capsys.readouterr().err
