import json

import numpy as np
import pandas as pd
import pytest
from statsmodels.duration.survfunc import SurvfuncRight

import jaxtrials as jt
from jaxtrials.app.cli import run
from tests.catalogue import measurement_trial
from tests.shared_data import shared_path

TRIAL = measurement_trial().replace(auxiliary=None)
FRAME = pd.DataFrame({"x": TRIAL.x, "y": TRIAL.y, "arm": np.arange(240) % 2})
KNOWN = "--model normal-uv --sigma 1"


@pytest.fixture
def command(tmp_path, capsys):
    def call(name, flags, frame=FRAME):
        frame.to_csv(tmp_path / "trial.csv", index=False)
        arguments = f"--x x --y y --above 1 {flags}".split()
        return run([name, str(tmp_path / "trial.csv"), *arguments]), *capsys.readouterr()

    return call


def test_one_backtest_has_all_the_json_of_analyze_on_the_rows_kept(command):
    flags = f"{KNOWN} --arm arm --standard 0 --bootstrap 100 --seed 1 --json"
    kept = FRAME[FRAME.arm == TRIAL.treated]
    analysis = json.loads(command("analyze", flags, kept)[1])
    backtest = json.loads(command("backtest", flags)[1])
    for key in analysis.keys() - {"kind", "state", "flow", "patients"}:  # Those are the whole's.
        assert backtest[key] == analysis[key]
    assert backtest["gap"] == backtest["effect"] - backtest["randomised"]
    assert jt.from_json(backtest).rows[0].analysis.se == analysis["bootstrap"]["se"]


def test_models_and_cutoffs_repeat_and_only_a_lone_failure_is_an_error(command):
    code, out, _ = command("backtest", f"{KNOWN} --model logistic-risk --above 0 --json")
    assert code == 0
    assert [(r["cutoff"], r["failure"] is None) for r in json.loads(out)["rows"]] == [
        (1, True),
        (1, False),
        (0, True),
        (0, False),
    ]
    code, out, error = command("backtest", "--model logistic-risk")
    assert (code, out, "is not 0 or 1" in error) == (1, "", True)


def test_backtest_prints_both_survivals_of_actg175(capsys):
    flags = (
        "--x cd40 --y days --at-or-below 300 --arm arms --standard 0 --new 1 "
        "--model discrete-cox --event cens --log --knot 364 --horizon 900"
    )
    assert run(["backtest", str(shared_path("data/actg175.csv")), *flags.split()]) == 0
    text = " ".join(capsys.readouterr().out.split())
    assert "survival to time 900 is 0.5154, beside the randomised 0.5251" in text
    assert "randomised 0.2017 0.05032" in text


def test_diagnose_gives_the_checks_and_the_sensitivity(command):
    code, out, _ = command("diagnose", f"{KNOWN} --vary-sigma 1 --vary-c 0.5 --json")
    result = json.loads(out)
    assert (code, result["flags"]) == (0, [])
    assert "placebo" in [check["name"] for check in result["checks"]]
    sigma, c = result["sensitivity"]["rows"]
    assert (sigma["effect"], c["value"]) == (result["effect"], 0.5)
    assert "The effect at other values of sigma" in command("diagnose", KNOWN)[1]


def test_compare_chooses_the_models_or_takes_them(command):
    code, out, _ = command("compare", "", FRAME.assign(y=100 * FRAME.y))
    assert (code, "AuxiliaryRegression" in out, "Left out" in out) == (0, True, True)
    rows = json.loads(command("compare", f"{KNOWN} --model naive-change --json")[1])["rows"]
    assert [row["model"] for row in rows] == ["NormalUV(sigma=1)", "NaiveChange"]
    code, _, error = command("compare", "--method conditional")
    assert (code, "Name the models with --model" in error) == (1, True)


@pytest.mark.slow
def test_the_default_analyses_the_survival_of_actg175(tmp_path, capsys):
    frame = pd.read_csv(shared_path("data/actg175.csv")).query("arms <= 1")
    assured = frame[(frame.cd40 <= 300) == (frame.arms == 1)]
    assured.to_csv(path := tmp_path / "assured.csv", index=False)
    flags = "--x cd40 --y days --event cens --horizon 900 --at-or-below 300 --json"
    assert run(["analyze", str(path), *flags.split(), "--report", str(tmp_path / "out.html")]) == 0
    fit, treated = jt.from_json(capsys.readouterr().out), assured[assured.arms == 1]
    curve = SurvfuncRight(treated.days, treated.cens)
    assert fit.params["observed"] == pytest.approx(curve.surv_prob[curve.surv_times <= 900][-1])
    low, high = fit.conf_int()
    assert low < 0.2017 < high  # The randomised answer, above.
