import json
import shlex

import jax
import pytest

import jaxtrials as jt
from jaxtrials.app.cli import run
from tests.rct.trials import ARMS, TERMS, simulated

FRAME = simulated(0).assign(status=lambda f: f.event.map({0: "alive", 1: "dead"}))


@pytest.fixture
def rct(tmp_path, capsys):
    FRAME.to_csv(tmp_path / "trial.csv", index=False)

    def call(flags, arms="--arm arm --standard Placebo"):
        code = run(["rct", str(tmp_path / "trial.csv"), *shlex.split(f"{arms} {flags}")])
        return code, *capsys.readouterr()

    return call


@pytest.mark.parametrize(
    ("flags", "function", "options"),
    [
        ("--outcome y", "t_test", {}),
        ("--outcome y --change-from age", "t_test", {"baseline": "age"}),
        (f"--outcome y --covariates '{TERMS}'", "ancova", {"covariates": TERMS}),
        ("--outcome event", "proportions", {}),
        ("--outcome status --positive dead", "proportions", {"positive": "dead"}),
        (f"--outcome event --covariates '{TERMS}'", "logistic", {"covariates": TERMS}),
        ("--outcome event --analysis logistic", "logistic", {}),
    ],
)
def test_each_analysis_matches_the_library(rct, flags, function, options):
    expected = getattr(jt.rct, function)(FRAME, outcome=flags.split()[1], **ARMS, **options)
    code, out, err = rct(flags + " --json")
    found = json.loads(out)
    assert (code, err, found["analysis"]) == (0, "", function.replace("_", "-"))
    figures = [expected.effect, expected.se, *expected.conf_int()]
    assert [found["effect"], found["se"], *found["conf_int"]] == pytest.approx(figures)
    assert (found["n_standard"], found["n_new"]) == (expected.n_standard, expected.n_new)
    assert rct(flags)[1] == jt.from_json(out).summary() + "\n"


def test_the_variance_and_the_seed_reach_the_analysis(rct):
    flags = f"--outcome y --covariates '{TERMS}' --variance sandwich --bootstrap 400 --json"
    found = json.loads(rct(flags + " --seed 7")[1])
    options = {"variance": "sandwich", "replicates": 400, "key": jax.random.key(7)}
    expected = jt.rct.ancova(FRAME, outcome="y", **ARMS, covariates=TERMS, **options)
    assert [found["se"], found["bootstrap"]["se"]] == pytest.approx(
        [expected.se, expected.bootstrap.se]
    )
    assert "Drew --seed" in rct(flags)[2]


def test_a_risk_difference_can_be_bootstrapped(rct):
    found = json.loads(rct("--outcome event --bootstrap 400 --seed 1 --json")[1])
    assert found["bootstrap"]["se"] == pytest.approx(found["se"], rel=0.15)
    assert found["bootstrap"]["conf_int"]["bca"] == pytest.approx(found["conf_int"], abs=0.04)


def test_the_baseline_table_stands_alone_or_beside_an_analysis(rct):
    table = "--baseline-table 'age + C(site)'"
    alone = json.loads(rct(f"{table} --json")[1])
    assert [row["variable"] for row in alone["rows"]] == ["age", "site", "site", "site"]
    for outcome in ("y", "event"):
        beside = json.loads(rct(f"{table} --outcome {outcome} --json")[1])
        assert beside["baseline_table"]["rows"] == alone["rows"]
        assert rct(f"{table} --outcome {outcome}")[1].startswith(rct(table)[1])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "Give --outcome"),
        ("--baseline-table age --covariates age", "--covariates needs --outcome"),
        ("--outcome status", "Name the event with --positive"),
        ("--outcome y --seed 1", "Add --bootstrap"),
        ("--outcome y --covariates ''", "--covariates is empty"),
        ("--outcome y --covariates site --change-from age", "--change-from has no part"),
        ("--outcome event --variance jackknife", "--variance has no part"),
        ("--outcome y --variance robust", "Choose one of"),
        ("--outcome y --analysis anova", "Choose one of"),
        ("--outcome y --analysis proportions", "is not 0 or 1 in lines 2, 3"),
        ("--outcome y --covariates 'I(print(1))'", "cannot be read"),
        ("--outcome weight", "no column 'weight'"),
    ],
)
def test_bad_input_gets_one_clear_error(rct, flags, message):
    code, out, err = rct(flags)
    assert (code, out) == (1, "")
    assert message in err


def test_the_standard_arm_is_never_guessed(rct):
    code, _, err = rct("--outcome y", arms="--arm arm")
    assert code == 1
    assert "(--standard)" in err


def test_clusters_reach_each_regression(rct):
    for outcome, model in [("y", jt.rct.LinearRegression), ("event", jt.rct.LogisticRegression)]:
        trial = jt.Trial.from_frame(FRAME, y=outcome, **ARMS, cluster="site")
        with pytest.warns(jt.JaxtrialsWarning, match="about 3 clusters"):
            expected = jt.fit(model(), trial)
        _, out, err = rct(f"--outcome {outcome} --cluster site --json")
        assert "--variance corrected" in " ".join(err.split())
        found = json.loads(out)
        assert [found["se"], *found["conf_int"]] == pytest.approx(
            [expected.se, *expected.conf_int()]
        )
    assert "allow for 3 clusters" in rct("--outcome y --cluster site --bootstrap 400 --seed 1")[1]
    assert "ignores --cluster" in rct("--outcome y --cluster site --variance model")[2]
    assert "no part" in rct("--outcome event --cluster site --analysis proportions")[2]


def test_several_labels_may_be_the_event(rct, tmp_path):
    page = tmp_path / "report.html"
    found = json.loads(rct(f"--outcome site --positive 1 --positive 3 --json --report {page}")[1])
    assert found["events_new"] + found["events_standard"] == (FRAME.site != 2).sum()
    assert "site = 1 or 3" in page.read_text()


def test_an_arm_written_once_is_filled_down(rct, tmp_path):
    expected = json.loads(rct("--outcome y --json")[1])["effect"]
    blocks = FRAME.sort_values("arm")
    blocks.assign(arm=blocks.arm.mask(blocks.arm.duplicated())).to_csv(tmp_path / "trial.csv")
    assert f"blank in {len(FRAME) - 2} rows" in rct("--outcome y")[2]
    found = json.loads(rct("--outcome y --fill-down arm --json")[1])
    assert found["effect"] == pytest.approx(expected)
