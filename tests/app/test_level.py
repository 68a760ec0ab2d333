"""--level sets every interval that a command gives, and every output names it."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxtrials as jt
from jaxtrials.app.cli import run

pytestmark = pytest.mark.filterwarnings("ignore::jaxtrials.JaxtrialsWarning")

RULE = "--x x --y y --above 0 --model auxiliary-regression"
ARMS = "--arm arm --standard control"
COMMANDS = {
    "analyze": f"analyze {RULE} --by sex --margin 1 --better lower --bootstrap 100 --seed 0",
    "diagnose": f"diagnose {RULE}",
    "compare": f"compare {RULE}",
    "backtest": f"backtest {RULE} {ARMS}",
    "t test": f"rct {ARMS} --outcome y",
    "proportions": f"rct {ARMS} --outcome cured --by sex",
}


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, 250))
    return pd.DataFrame(
        {
            "x": x,
            "y": x + noise,
            "cured": 1 * (noise > 0),
            "arm": rng.choice(["control", "drug"], 250),
            "sex": rng.choice(["f", "m"], 250),
        }
    )


@pytest.fixture
def command(frame, tmp_path, capsys):
    frame.to_csv(tmp_path / "trial.csv", index=False)

    def call(words, *further):
        name, *flags = words.split()
        code = run([name, str(tmp_path / "trial.csv"), *flags, *further])
        return code, *capsys.readouterr()

    return call


@pytest.mark.parametrize("name", COMMANDS)
def test_the_summary_and_the_report_name_no_other_level(name, command, tmp_path):
    report = tmp_path / "report.html"
    code, out, _ = command(COMMANDS[name], "--level", "0.8", "--report", str(report))
    assert code == 0
    for text in (out, report.read_text()):
        levels = re.findall(r"([\d.]+)%\s+(?:interval|band|set|bootstrap|confidence)", text)
        assert set(levels) == {"80"}


def test_the_limits_are_those_of_that_level(command, frame):
    _, out, _ = command(f"{COMMANDS['t test']} --level 0.8 --margin 1 --better lower --json")
    result = json.loads(out)
    drug = frame["arm"] == "drug"
    limits = stats.ttest_ind(frame["y"][drug], frame["y"][~drug]).confidence_interval(0.8)
    assert result["level"] == 0.8
    assert result["conf_int"] == pytest.approx(list(limits))
    assert result["non_inferiority"]["conf_int"] == pytest.approx(list(limits))


def test_a_percentage_is_refused_and_the_level_does_not_outlast_the_command(command, frame):
    code, _, err = command(COMMANDS["t test"], "--level", "90")
    assert code == 1
    assert "--level" in err

    command(COMMANDS["t test"], "--level", "0.8")
    result = jt.rct.t_test(frame, outcome="y", arm="arm", standard="control")
    assert result.to_dict()["level"] == 0.95


def test_stored_intervals_keep_their_own_level(frame):
    trial = jt.Trial.from_frame(frame, x="x", y="y", allocation=jt.above(0))
    with jt.reporting_level(0.8):
        groups = jt.subgroups(jt.AuxiliaryRegression(), trial, by=frame["sex"])
    assert "with 80% intervals" in jt.from_json(groups.to_json()).summary()
    row = groups.to_frame().iloc[0]
    assert row["high"] - row["effect"] == pytest.approx(stats.norm.ppf(0.9) * row["se"])
