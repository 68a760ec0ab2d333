import json
import shlex

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxtrials as jt
from jaxtrials.app.cli import run
from jaxtrials.app.commands import demo
from jaxtrials.app.model_flags import ModelFlags
from jaxtrials.assured.registry import MODELS
from tests.catalogue import measurement_trial, rate_trial

TRIAL = measurement_trial()
BASE = "--x before --y after --above 1"


@pytest.fixture
def analyze(tmp_path, capsys):
    def call(flags, **changes):
        columns = {"before": TRIAL.x, "after": TRIAL.y, "arm": np.where(TRIAL.treated, "T", "C")}
        pd.DataFrame(columns | changes).to_csv(tmp_path / "trial.csv", index=False)
        code = run(["analyze", str(tmp_path / "trial.csv"), *flags.split()])
        return code, *capsys.readouterr()

    return call


def test_the_demo_shows_the_truth_a_wrong_naive_answer_and_a_right_one(capsys, tmp_path):
    assert run(["demo", "--save", str(tmp_path / "my trial.xlsx")]) == 0
    lines = capsys.readouterr().out.splitlines()
    naive, uv = (
        [float(word) for word in next(x for x in lines if x.startswith(label)).split()[-2:]]
        for label in ("  naive comparison", "  u,v estimate")
    )
    assert naive[1] < uv[0] < -8 < uv[1]
    assert run(shlex.split(lines[-1])[1:]) == 0
    assert capsys.readouterr().out in "\n".join(lines)


def test_the_demo_saves_labelled_data_and_overwrites_nothing(tmp_path, capsys):
    trial, path = demo.simulated_trial(0), tmp_path / "trial.csv"
    demo._save(trial, path)
    saved = pd.read_csv(path)
    np.testing.assert_allclose(saved[["screening", "followup"]].T, [trial.x, trial.y], rtol=1e-14)
    assert set(saved.source) == {"simulated"}
    path.write_text("real patients")
    refusals = {"trial.csv": "never overwritten", "a.txt": "neither", "no/a.csv": "a folder"}
    for name, message in refusals.items():
        assert run(["demo", "--save", str(tmp_path / name)]) == 1
        assert message in " ".join(capsys.readouterr().err.split())
    assert [file.read_text() for file in tmp_path.iterdir()] == ["real patients"]


def test_json_is_the_librarys_answer_with_dropped_rows_counted(analyze):
    flags = "--model naive-change --arm arm --standard C --bootstrap 200 --seed 3 --json"
    code, out, _ = analyze(f"{BASE} {flags}", after=[np.nan, *TRIAL.y[1:]])
    kept = TRIAL.subset(np.arange(240) > 0)
    boot = jt.bootstrap(jt.NaiveChange(), kept, replicates=200, key=jax.random.key(3))
    result = json.loads(out)
    assert (code, result["n_dropped"], result["n_new"]) == (0, 1, kept.n_new)
    assert (result["effect"], result["conf_int"]) == (boot.effect, list(boot.fit.conf_int()))
    assert result["bootstrap"]["se"] == boot.se


def test_a_formula_and_an_exposure_reach_the_model(analyze):
    trial = rate_trial()
    columns = {
        "before": trial.x,
        "after": trial.y,
        "t": trial.exposure,
        "age": trial.covariates[:, 0],
    }
    flags = "--x before --y after --above 0.5 --model poisson-rate --exposure t --covariates age"
    _, out, _ = analyze(f"{flags} --json", **columns)
    np.testing.assert_allclose(json.loads(out)["effect"], jt.fit(jt.PoissonRate(), trial).effect)


def test_every_named_model_is_built_from_its_flags():
    flags = ModelFlags(
        list(MODELS),
        sigma=2,
        powers="1,3",
        drift=1,
        c="estimate",
        horizon=9,
        knot=4,
        log=True,
        degree=2,
    )
    models = dict(zip(MODELS, flags.models(), strict=True))
    assert len({type(model) for model in models.values()}) == len(MODELS)
    uv, cox = models["normal-uv"], models["discrete-cox"]
    assert (uv.u(2.0), uv.drift(5.0), uv.sigma) == ([2, 8], [1, 5], 2)
    np.testing.assert_allclose(cox.transform(jnp.expm1(3.0)), [3, 9], rtol=1e-6)
    np.testing.assert_allclose(cox.time_basis(6.0), [1, 2])
    assert models["auxiliary-regression"].c is None


@pytest.mark.parametrize(
    ("flags", "changes", "message"),
    [
        (f"{BASE} --sigma 1", {}, "--sigma would be ignored by smooth"),
        (f"{BASE} --model normal", {}, "'normal-uv'"),
        (f"{BASE} --model normal-uv --horizon 3", {}, "--horizon would be ignored"),
        (f"{BASE} --model normal-uv --sigma -1", {}, "sigma is -1"),
        (f"{BASE} --model discrete-cox", {}, "needs --horizon"),
        (f"{BASE} --model normal-uv --below 2", {}, "one rule"),
        ("--x before --y after --model normal-uv", {}, "--at-or-above"),
        ("--x befor --y after --above 1 --model normal-uv", {}, "'before'"),
        (f"{BASE} --model normal-uv", {"after": ["high", *TRIAL.y[1:]]}, "line 2"),
        (f"{BASE} --model normal-uv", {"after": [*TRIAL.y[1:], np.inf]}, "line 241"),
        (f"{BASE} --model normal-uv --arm arm --standard T", {}, "contradicts the allocation"),
    ],
)
def test_bad_input_gives_a_message_and_a_failing_exit(analyze, flags, changes, message):
    code, out, err = analyze(flags, **changes)
    assert (code, out) == (1, "")
    assert message in err
    assert "Traceback" not in err
