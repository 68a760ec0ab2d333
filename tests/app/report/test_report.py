import base64
import dataclasses
import hashlib
import json
import os
import re
import shlex
import types
from html.parser import HTMLParser
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest

import jaxtrials as jt
from jaxtrials.app.cli import run
from jaxtrials.app.output import OutputFlags
from jaxtrials.app.population_flags import PopulationFlags
from jaxtrials.app.report import pictures
from jaxtrials.app.report.page import Origin, render
from jaxtrials.engine.display import Rounding
from tests.app.test_stored import FILES, text_of
from tests.catalogue import measurement_trial

TRIAL = measurement_trial()
X, Y = r"$x_1$", r"<b>$\y$ & {{7*7}}"
FRAME = pd.DataFrame({X: TRIAL.x, Y: TRIAL.y, "arm": ["<i>", "drug"] * 120, "ill": TRIAL.y > 0})
ASSURED = ["--x", X, "--y", Y, "--above", "1", "--model", "auxiliary-regression"]
ARMS = ["--arm", "arm", "--standard", "<i>"]
COUNTS = jt.rct.proportions_from_counts(standard=(1, 9), new=(4, 9))


class Page(HTMLParser):
    """What a browser would see."""

    def __init__(self):
        super().__init__()
        self.tags, self.links, self.texts = set(), [], {"": ""}
        self.section, self.tag = "", ""
        self.source = Path("out.html").read_text("utf-8")
        self.unfolded = re.sub("<details>.*?</details>", "", self.source, flags=re.DOTALL)
        self.feed(self.source)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.tag = tag
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        if self.tag == "h2":
            self.section, self.tag = data, ""
        self.texts[self.section] = self.texts.get(self.section, "") + data


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(pictures, "_DOTS_PER_INCH", 20)
    FRAME.to_csv("my <u>trial.csv", index=False)


@pytest.fixture
def report(capsys):
    def call(command, *flags):
        assert run([command, "my <u>trial.csv", *flags, "--json", "--report", "out.html"]) == 0
        page = Page()
        assert not page.tags & {"b", "i", "u", "script", "link"}
        for link in page.links:
            assert base64.b64decode(link.removeprefix("data:image/png;base64,"))[1:4] == b"PNG"
        return page, json.loads(capsys.readouterr().out)

    return call


@pytest.mark.parametrize(("version", "said"), [("0.1.7", "0.1.7"), (None, "(version unknown)")])
def test_a_report_of_a_stored_result_names_the_version_that_computed_it(version, said):
    stored = jt.from_json(COUNTS.to_dict() | {"jaxtrials_version": version})
    page = render(stored, Origin("jaxtrials rct", "trial.csv", None, None), None)
    assert page.count(f"jaxtrials {said}") == 2
    assert f"jaxtrials {jt.__version__}" not in page


def test_a_report_has_every_part_and_its_command_makes_it_again(report):
    FRAME.assign(**{Y: FRAME[Y].where(FRAME.index > 2)}).to_csv("my <u>trial.csv", index=False)
    settings = dict(matplotlib.rcParams)
    page, result = report("analyze", *ASSURED, "--bootstrap", "100", "--variance", "model")
    assert dict(matplotlib.rcParams) == settings
    assert f"effect on mean {Y}, among the treated?" in page.texts[""]
    interval = "interval {:.2f} to {:.2f}".format(*result["conf_int"])
    assert interval in page.texts["Effect"]
    assert f"treatment {-result['conf_int'][0]:.2f} lower" in page.texts["Tipping point"]
    assert "--model smooth" in result["remarks"][0]
    assert not re.search(r"--\w", "".join(list(page.texts.values())[:-1]))
    assert f"3 rows were dropped for missing values (3 in {Y})" in page.texts["Patients"]
    assert f"linear in {X}" in page.texts["Assumptions"]
    assert "Placebo cutoffs: " in page.texts["Diagnostics"]
    assert "100 bootstrap resamples of patients" in page.texts["Methods"]
    lead = page.source.partition("<h2>")[0]
    assert lead.index(interval) < lead.index("reason to doubt") < lead.index("two diamonds")
    for folded in ("Placebo cutoffs", "percentile"):
        assert (folded in page.source, folded in page.unfolded) == (True, False)
    assert len(page.links) == 2
    origin = page.texts["To reproduce"]
    assert hashlib.sha256(Path("my <u>trial.csv").read_bytes()).hexdigest() in origin
    assert f"jaxtrials {jt.__version__}, jax " in origin

    first = Path("out.html").read_bytes()
    Path("out.html").unlink()
    assert run(shlex.split(re.search("jaxtrials analyze.*", origin)[0])[1:]) == 0
    assert Path("out.html").read_bytes() == first


def test_a_flag_that_only_the_full_checks_raise_heads_the_page(report):
    FRAME.assign(**{Y: TRIAL.y + TRIAL.x**2}).to_csv("my <u>trial.csv", index=False)
    page, result = report("analyze", *ASSURED)
    assert not {"placebo", "lack_of_fit"} & set(result["flags"])
    assert "Placebo cutoffs: At the false cutoff" in page.texts[""]
    # This check is a note: it is in plain view, but does not bear on the verdict.
    assert ("Fit of the model" in page.unfolded, "Fit of the model" in page.texts[""]) == (
        True,
        False,
    )
    assert "Compare other models" not in page.source
    assert "found a problem" not in "".join(page.texts.values())
    assert "No row was dropped" in page.texts["Patients"]


def test_diagnose_adds_the_sensitivity_or_says_why_there_is_no_estimate(report):
    page, _ = report("diagnose", *ASSURED)
    assert "if the projection were off" in page.texts["Tipping point"]
    FRAME.assign(**{X: 2.0 * TRIAL.treated}).to_csv("my <u>trial.csv", index=False)
    page, result = report("diagnose", *ASSURED)
    assert "no_estimate" in result["flags"]
    assert "There is no estimate" in page.texts["Effect"]
    assert "adds nothing" in page.texts["Diagnostics"]


@pytest.mark.parametrize(("command", "flags"), [("backtest", ARMS), ("compare", [])])
def test_several_models_have_a_forest_and_each_its_diagnostics(report, command, flags):
    page, result = report(command, *ASSURED, *flags, "--model", "logistic-risk")
    assert f"{result['rows'][0]['effect']:.2f}" in page.texts["Effect"]
    assert "is not 0 or 1" in page.texts["Effect"]
    assert re.search("LogisticRisk.*there is no", page.texts[""])
    assert "Heaping of patients" in page.texts["Assumptions and diagnostics"]
    assert len(page.links) == 2


def test_a_lone_backtest_ends_with_its_verdict_and_gives_its_fit_once(report):
    page, _ = report("backtest", *ASSURED)
    assert "in this untreated cohort?" in page.texts[""]
    assert "The gap is" in page.texts["Effect"]
    assert "is estimated at" not in page.texts["Effect"]
    assert "is estimated at" in page.texts["Assumptions and diagnostics"]


@pytest.mark.parametrize(
    ("flags", "plots", "section", "words"),
    [
        (["--outcome", Y, "--covariates", f"`{X}`"], 3, "Further figures", "slopes are equal"),
        (["--outcome", "ill", "--covariates", f"`{X}`"], 4, "Further figures", "Brier"),
        (["--outcome", "ill", "--baseline-table", f"`{X}`"], 1, "Patients", "std. difference"),
        (["--baseline-table", f"`{X}`"], 0, "Patients", "std. difference"),
    ],
)
def test_each_randomised_analysis(report, flags, plots, section, words):
    page, result = report("rct", *ARMS, *flags)
    assert (len(page.links), words in page.texts[section]) == (plots, True)
    if plots:
        effect = Rounding(result["se"], result["analysis"] == "proportions").amount(
            result["effect"]
        )
        assert effect in page.texts["Effect"]
        assert "randomised" in page.texts["Assumptions"]
        assert f"{effect} (95% interval" in page.texts[""]
        assert ("Newcombe RG" in page.texts["Methods"]) == ("--covariates" not in flags)


def test_a_margin_subgroups_and_the_flow_agree_with_the_file(report):
    frame = FRAME.assign(site=["<b>", "<b>", "Hull", "Hull"] * 60, age=np.arange(240.0))
    frame.loc[:4, Y], frame.loc[5:6, X], frame.loc[7, "age"] = np.nan, np.nan, np.nan
    frame.to_csv("my <u>trial.csv", index=False)
    further = ["--by", "site", "--margin", "2", "--better", "lower", "--baseline-table", "age"]
    page, result = report("analyze", *ASSURED, *further)
    new, used = frame[frame[X] > 1], frame.dropna(subset=[X, Y])
    text = " ".join(page.texts["Patients"].split())
    for box in (
        "data: 240",
        f"of {X}): 2",
        f"New treatment: {len(new)}",
        f"{new.age.mean():.0f} (",
    ):
        assert box in text
    assert f"Lost (no value of {Y}): {new[Y].isna().sum()} Analysed: {result['n_new']}" in text
    hull = used[used.site == "Hull"]
    alone = jt.fit(jt.AuxiliaryRegression(), jt.Trial(hull[X], hull[Y], jt.above(1)))
    assert result["subgroups"]["rows"][1]["effect"] == pytest.approx(alone.effect)
    assert "equal in <b>, Hull" in page.texts["Subgroups"]
    assert jt.from_json(result["non_inferiority"]).conf_int == tuple(result["conf_int"])
    assert "Non-inferiority is shown" in page.texts["Non-inferiority"]
    assert "Cochran WG" in page.texts["Methods"]


def test_risks_are_in_percentage_points_and_subgroups_have_newcombes_intervals(report):
    FRAME.assign(old=FRAME.index > 99).to_csv("my <u>trial.csv", index=False)
    further = ["--by", "old", "--margin", "0.25", "--better", "higher"]
    page, result = report("rct", *ARMS, "--outcome", "ill", *further)
    assert f"{100 * result['effect']:.1f} percentage points (95%" in page.texts[""]
    assert "above the margin of -25 " in page.texts["Non-inferiority"]
    young = jt.rct.proportions(FRAME[:100], outcome="ill", arm="arm", standard="<i>")
    row = result["subgroups"]["rows"][0]
    assert (row["group"], row["low"], row["high"]) == ("no", *young.conf_int())


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--outcome", "ill", "--margin", "1"], "--better"),
        (["--baseline-table", "ill", "--by", "ill"], "--by needs"),
    ],
)
def test_a_further_flag_that_cannot_be_answered_is_refused(flags, message, capsys):
    assert run(["rct", "my <u>trial.csv", *ARMS, *flags]) == 1
    assert message in capsys.readouterr().err


def test_a_sample_size_has_its_paragraph_and_curves():
    flags = ["--standard", "0.8", "--margin", "0.1", "--better", "higher", "--report", "out.html"]
    assert run(["sample-size", *flags]) == 0
    page = Page()
    for words in ("randomise 504 patients", "show non-inferiority", "level 0.025"):
        assert words in page.texts["For the protocol"]
    assert (len(page.links), "SHA-256" in page.source) == (2, False)


@pytest.mark.parametrize("name", ["error_curve", "cutoffs", "best_design"])
def test_a_plan_has_its_paragraph_unless_no_size_is_advised(name):
    result = jt.from_json(text_of(FILES[0].with_name(f"{name}-1.json.gz")))
    plan = getattr(result, "best", None) or getattr(result, "plan", result)
    origin = Origin("jaxtrials plan", "", None, 0)
    about = PopulationFlags("binary", ["1,2"], risk=0.2, slope=0.5).described()
    page = render(result, origin, about)
    for words in (f"recruit {plan.n_total} patients", "mean 1, sd 2; the standard risk is 0.2;"):
        assert words in page
    page = render(dataclasses.replace(plan, bias=1e3), origin, about)
    assert ("No size is advised" in page, "We will recruit" in page) == (True, False)


def test_the_seed_that_rct_draws_is_in_the_command(report):
    flags = [*ARMS, "--outcome", Y, "--covariates", f"`{X}`", "--bootstrap", "100"]
    page, result = report("rct", *flags)
    seed = re.search(r"--seed (\d+)", page.texts["To reproduce"])[1]
    assert run(["rct", "my <u>trial.csv", *flags, "--seed", seed, "--report", "out.html"]) == 0
    assert f"standard error {result['bootstrap']['se']:.2f}." in Page().texts["Appendix"]


@pytest.mark.parametrize(
    ("path", "reason"),
    [
        ("data.html", "overwrite the data"),
        ("folder.html/../data.html", "overwrite the data"),
        ("soft.html", "overwrite the data"),
        ("hard.html", "overwrite the data"),
        ("my <u>trial.csv", "does not end in .html"),
        ("folder.html", "is not a file"),
        ("nowhere/out.html", "cannot be written"),
    ],
)
def test_a_bad_path_fails_before_the_file_is_read(path, reason, capsys):
    Path("data.html").write_text("no table")
    Path("folder.html").mkdir()
    os.symlink("data.html", "soft.html")
    os.link("data.html", "hard.html")
    assert run(["analyze", "data.html", *ASSURED, "--report", path]) == 1
    assert reason in capsys.readouterr().err
    assert Path("data.html").read_text() == "no table"


def test_a_failed_analysis_neither_makes_a_report_nor_spoils_an_old_one():
    Path("old.html").write_text("old")
    for path in ("old.html", "new.html"):
        assert run(["analyze", "absent.csv", *ASSURED, "--report", path]) == 1
    assert (Path("old.html").read_text(), Path("new.html").exists()) == ("old", False)


def flags_for(file):
    context = types.SimpleNamespace(params={"file": file, "outcome": "y"}, obj=("rct", file))
    return OutputFlags(context, report=Path("out.html"))


def test_the_hash_is_never_that_of_other_data():
    flags = flags_for("my <u>trial.csv")
    Path("my <u>trial.csv").write_text("edited")
    with pytest.raises(jt.InputError, match="changed during the analysis"):
        flags.write(COUNTS)
    os.mkfifo("pipe")
    flags_for("pipe").write(COUNTS)
    assert "came from a stream" in Page().texts["To reproduce"]


def test_a_plot_that_fails_is_explained_and_the_page_is_still_written(monkeypatch):
    def arms(result, ax):
        raise jt.InputError("Too many <b>times.")

    monkeypatch.setattr(jt.plots, "arms", arms)
    with pytest.warns(jt.JaxtrialsWarning, match="could not be drawn"):
        flags_for("my <u>trial.csv").write(COUNTS)
    assert "The arms plot could not be drawn. Too many <b>times." in Page().texts[""]


def test_characters_that_the_font_lacks_give_one_warning(capsys):
    frame = FRAME.assign(arm=np.where(FRAME.arm == "drug", "新薬", "<i>"))
    frame.to_csv("trial.csv", index=False)
    flags = [*ARMS, "--outcome", Y, "--covariates", f"`{X}`", "--report", "out.html"]
    assert run(["rct", "trial.csv", *flags]) == 0
    error = capsys.readouterr().err
    assert (error.count("font lacks"), "Glyph" in error) == (1, False)
    assert "新薬" in Page().texts["Patients"]
