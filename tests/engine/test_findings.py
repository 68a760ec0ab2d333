"""Every result has flags and findings, and passes them to what is computed from it."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest

import jaxtrials as jt

pytestmark = pytest.mark.filterwarnings("ignore::jaxtrials.JaxtrialsWarning")

RNG = np.random.default_rng(0)
LEVEL, NOISE, LATER_NOISE = RNG.normal(size=(3, 250))
X = 2 * LEVEL + NOISE
Y = 2 * LEVEL + LATER_NOISE
# No model here reads an exposure, which is a finding of every fit.
TRIAL = jt.Trial(x=X, y=Y, exposure=np.ones(250), allocation=jt.above(1))
MODEL = jt.NormalUV(sigma=1)


def fit():
    return jt.fit(MODEL, TRIAL)


def bootstrap():
    return jt.bootstrap(MODEL, TRIAL, key=jax.random.key(0), replicates=100)


def doubled(params):
    return 2 * params["effect"]


RESULTS = {
    "fit": fit,
    "derived": lambda: fit().derive(doubled),
    "derived twice": lambda: fit().derive(doubled).derive(doubled),
    "derived from JSON": lambda: jt.from_json(fit().to_json()).derive(doubled),
    "non-inferiority": lambda: fit().derive(doubled).non_inferiority(margin=1, better="lower"),
    "bootstrap": bootstrap,
    "derived bootstrap": lambda: bootstrap().derive(doubled),
    "bootstrap's non-inferiority": lambda: bootstrap().non_inferiority(margin=1, better="lower"),
    "sensitivity": lambda: jt.sensitivity(MODEL, TRIAL, sigma=[1.0]),
    "confidence set": lambda: jt.confidence_set(MODEL, TRIAL),
    "diagnosis": lambda: jt.diagnose(MODEL, TRIAL),
}


@pytest.mark.parametrize("name", RESULTS)
def test_a_doubt_reaches_every_result_once(name):
    result = RESULTS[name]()
    for copy in (result, jt.from_json(result.to_json()), pickle.loads(pickle.dumps(result))):
        assert copy.flags.count("unused_column") == 1
        assert copy.to_dict()["flags"] == copy.flags
        assert copy.to_dict()["findings"] == copy.findings
        assert " ".join(copy.summary().split()).count("does not use the trial's exposure") == 1


def test_a_survival_curve_has_its_fits_findings():
    times = np.ceil(RNG.exponential(10, 250))
    trial = TRIAL.replace(y=times, event=np.ones(250))
    survival = jt.fit(jt.DiscreteCox(horizon=5), trial)
    assert "unused_column" in survival.curve.flags


def test_a_result_with_no_doubt_has_empty_lists():
    size = jt.design.sample_size_means(effect=3, sd=8, power=0.8)
    assert (size.flags, size.findings) == ([], [])
    assert "inherited" not in size.to_dict()["state"]


def test_a_result_of_several_fits_says_whose_finding_it_is():
    frame = pd.DataFrame({"x": X, "y": Y})
    models = {"naive": jt.NaiveChange(), "uv": MODEL}
    backtest = jt.backtest(models, frame, x="x", y="y", allocation=jt.above(1))
    (naive,) = [each for each in backtest.findings if each["flag"] == "naive"]
    assert naive["finding"].startswith("naive, x > 1: ")


def test_the_two_results_that_had_a_findings_method_keep_it():
    frame = pd.DataFrame({"x": X, "y": Y})
    backtest = jt.backtest(jt.NaiveChange(), frame, x="x", y="y", allocation=jt.above(1))
    assert backtest.findings() == jt.Backtest.findings(backtest) == backtest.comparison_blocks()

    table = jt.rct.proportions_from_counts(standard=(1, 5), new=(2, 5))
    assert [check.name for check in table.findings()] == table.flags != []
    assert [each["flag"] for each in table.findings] == table.flags
