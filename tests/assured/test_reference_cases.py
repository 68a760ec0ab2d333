"""Every case in the reference file, which was computed independently in R."""

import json

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxtrials as jt
from tests.shared_data import SHARED, shared_path

# Several cases apply a model to data that it does not suit.
pytestmark = pytest.mark.filterwarnings("ignore::jaxtrials.JaxtrialsWarning")

FILE = SHARED / "reference" / "cases.json"
CASES = {case["name"]: case for case in json.loads(FILE.read_text())} if FILE.exists() else {}


def model_of(case):
    options = dict(case.get("options", {}))
    if powers := options.pop("powers", None):
        options["u"] = lambda z: [z**k for k in powers]
    if reference := options.pop("log_reference", None):
        options["transform"] = lambda x: jnp.log((x + 1) / reference)
    if knot := options.pop("knot", None):
        options["time_basis"] = lambda t: (1, jnp.maximum(0, t - knot))
    return getattr(jt, case["model"])(**options)


def trial_of(case):
    frame = pd.read_csv(shared_path(f"reference/{case['file']}"))
    allocation = getattr(jt, case["rule"])(case["cutoff"])
    if arm := case.get("arm"):
        treats = allocation.treats(frame[case["columns"]["x"]])
        frame = frame[frame[arm["column"]] == np.where(treats, arm["new"], arm["standard"])]
    return jt.Trial.from_frame(
        frame, **case["columns"], allocation=allocation, positive=case.get("positive")
    )


@pytest.mark.parametrize("name", CASES or ["absent"])
def test_reference_case(name):
    shared_path("reference/cases.json")
    case = CASES[name]
    model, trial, expected = model_of(case), trial_of(case), dict(case["expected"])
    assert (trial.n_standard, trial.n_new) == (expected.pop("n_standard"), expected.pop("n_new"))
    if "error" in expected:
        with pytest.raises(jt.EstimationError, match=expected["error"]):
            jt.fit(model, trial)
        return
    found = {}
    for variance, key in (("sandwich", "se"), ("model", "se_model")):
        if key in expected:
            fit = jt.fit(model, trial, variance=variance)
            found |= fit.params | {f"{p}_{key}": se for p, se in fit.stderr.items()} | {key: fit.se}
    for key, value in expected.items():
        np.testing.assert_allclose(found[key], value, rtol=1e-6, err_msg=key)
